"""A table of factors and a formula, made into a model matrix by formulaic.

formulaic evaluates factors as Python, so each is first checked to hold only arithmetic and contrasts.
"""

import ast
import pickle
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Self

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from formulaic.transforms import basis_spline, stateful_transform
from numpy.typing import ArrayLike

from mespmodels.formulations.core.errors import InputError, unknown
from mespmodels.gate import Frame, Series, is_frame
from mespmodels.problems.experiments.formula_terms import Terms, margin_left_out_by_r
from mespmodels.problems.experiments.formula_traps import ALIAS, FITTED, MATHEMATICS, R_SPELLINGS, trap_in_factor
from mespmodels.text import listed, printable

_BASES = ["I", *FITTED]
_CONTRASTS = "C Treatment Sum Helmert Poly Diff".split() + [
    f"contr.{name}" for name in "treatment sum helmert poly diff SAS".split()
]
_CALLS = {*MATHEMATICS, *(f"np.{name}" for name in MATHEMATICS), *_BASES, *_CONTRASTS}
_VALUES = {"pi", "np.pi", *_CONTRASTS} - {"C"}
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod, ast.FloorDiv, ast.UAdd, ast.USub)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_ALLOWED = (
    "A formula may use arithmetic, log, exp, sqrt and the like, I, poly, bs, center, scale, and C with a contrast."
)
# Quoted text, an operator, a name in backticks, or a name that is neither called nor a keyword argument.
_WORDS = re.compile(r"""'[^']*'|"[^"]*"|%in%|`([^`]*)`|(?<![\w.])([^\W\d][\w.]*+)(?!\s*(?:\(|=(?!=)))""")


class Formula:
    """A formula fitted to the candidates, so that other runs get the same levels, centres and knots.

    formulaic sees the columns under aliases, so one may be named `C`, `I` or `flow rate`. A category that no candidate
    has is a level only if the runs `done` have it, or with `every_category`.
    """

    def __init__(
        self,
        text: str,
        frame: Frame,
        functions: Mapping[str, Callable[..., ArrayLike]],
        done: Frame | None = None,
        every_category: bool = False,
    ) -> None:
        if not isinstance(text, str):
            raise InputError(f'The formula must be text, such as "a + b + a:b", not a {type(text).__name__}.')
        if not is_frame(frame) or not frame.size:
            raise InputError("The candidates must be a DataFrame with a row for each and a column for each factor.")
        self._names, self._functions = [str(name) for name in frame.columns], dict(functions)
        if repeated := {name for name in self._names if self._names.count(name) > 1}:
            raise InputError(f"Several columns are named {listed(sorted(repeated))}. Give each factor its own name.")
        self._aliases = [f"_factor{k}_" for k in range(len(self._names))]
        self._numeric: list[bool] = [
            pd.api.types.is_any_real_numeric_dtype(kind) for kind in frame.infer_objects().dtypes
        ]
        self._used: set[str] = set()
        self._coded: set[str] = set()  # what stands in C()
        self._compared: list[tuple[str, object]] = []  # what is compared with a constant, and that constant
        self._truths: dict[str, str] = {}  # comparisons, by the expression that makes levels of them
        terms = self._terms(text)
        self._levels = {
            k: self._levels_of(k, frame.iloc[:, k], done, every_category)
            for k, alias in enumerate(self._aliases)
            if alias in self._used and not self._numeric[k]
        }
        self._check_comparisons()
        recipe = formulaic.SimpleFormula([Term(map(_factor, term or ["1"])) for term in terms])
        table = self._table(frame, "the candidates")
        coded = table.select_dtypes("number").filter(sorted(self._coded))
        self._coded_numbers = {alias: sorted(set(column)) for alias, column in coded.items()}
        built = self._built(recipe, table, "the candidates")
        self._spec, self.matrix = built.model_spec, self._named(built, frame, "the candidates")
        self._check_coding(terms)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __getstate__(self) -> dict[str, object]:
        """A problem must reach its workers, which need no formula, even if a function of the user's cannot."""
        try:
            pickle.dumps(self._functions)
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"_functions": dict.fromkeys(self._functions, _left_behind)}
        return vars(self)

    @property
    def factors(self) -> list[str]:
        """The columns that it uses."""
        return [name for name, alias in zip(self._names, self._aliases, strict=True) if alias in self._used]

    def rows_for(self, runs: Frame, role: str) -> Frame:
        """The rows of the model matrix for other runs."""
        if not len(runs):
            return self.matrix.iloc[:0]
        table = self._table(runs, role)
        try:
            built = self._built(self._spec, table, role)
        except InputError:
            for alias, levels in self._coded_numbers.items():
                self._require_levels(table[alias].set_axis(runs.index), self._shown(alias), levels, role)
            raise
        return self._named(built, runs, role)

    def _terms(self, text: str) -> list[tuple[str, ...]]:
        aliased = _WORDS.sub(self._aliased, text)
        response = re.match(r"""[^~'"]*~""", aliased)
        if response and (column := ALIAS.search(response[0])):
            raise InputError(
                f"{self._shown(column[0])} stands left of ~, but is a column of the candidates. "
                "A design has no response yet: give only the right side."
            )
        try:
            parsed = Terms(aliased[response.end() if response else 0 :].strip(), self._aliases, self._is_numeric)
        except InputError as error:
            raise InputError(self._shown(str(error))) from None
        except (RecursionError, MemoryError):  # the second is how Python's parser says so
            raise InputError("The formula is nested too deeply. Write it with fewer brackets.") from None
        spelled = {}
        for source in dict.fromkeys(factor for term in parsed.terms for factor in term):
            self._check(tree := ast.parse(source, mode="eval").body)
            if trap := trap_in_factor(source, tree):
                raise InputError(self._shown(trap))
            if _is_comparison(tree):
                spelled[source] = f"C({source}, levels=[False, True])"
                self._truths[spelled[source]] = source
        for doubt in parsed.doubts:
            warnings.warn(self._shown(doubt), RuntimeWarning, stacklevel=4)
        return [tuple(spelled.get(factor, factor) for factor in term) for term in parsed.terms]

    def _aliased(self, word: re.Match[str]) -> str:
        name = word[2] if word[1] is None else word[1]
        if name in self._names:
            return self._aliases[self._names.index(name)]
        if word[1] is not None or ALIAS.fullmatch(word[0]):
            raise unknown("factor in the formula:", name, self._names)
        return word[0]

    def _is_numeric(self, factor: str) -> bool:
        if factor in self._aliases:
            return self._numeric[self._aliases.index(factor)]
        return not factor.startswith("C(") and not _is_comparison(ast.parse(factor, mode="eval").body)

    def _check_comparisons(self) -> None:
        """R converts one side to the other's type, where pandas would find them unequal throughout."""
        for alias, constant in self._compared:
            if alias not in self._aliases:
                continue
            levels = self._levels.get(self._aliases.index(alias), [0.0])
            if levels and not any(_may_equal(level, constant) for level in levels):
                raise InputError(
                    f"{self._shown(alias)} is compared with {constant!r}, but holds another type. "
                    f"Write it as its values are written, as in {self._shown(alias)} == {levels[-1]!r}."
                )

    def _check_coding(self, terms: list[tuple[str, ...]]) -> None:
        for part in self._spec.structure:
            if not part.columns:
                raise InputError(
                    f"{self._shown(':'.join(factor.expr for factor in part.term.factors))} gives the model no column, "
                    "as when a factor has only one level. Drop the term, or add candidates at another level."
                )
        kinds = self._spec.encoder_state
        categorical = {factor for factor, (kind, _) in kinds.items() if kind is Factor.Kind.CATEGORICAL}
        if lacking := margin_left_out_by_r(terms, categorical):
            term, margin = (self._shown(":".join(factors) or "1") for factors in lacking)
            raise InputError(
                f"{term} stands without {margin}, so in R the model would depend on which level comes first. "
                f"Add + {margin}."
            )

    def _check(self, node: ast.expr, *, argument: bool = False) -> None:
        """Refuse all but what is listed. Text and lists can only be arguments, so arithmetic is on numbers."""
        match node:
            case ast.Constant(value=value) if argument or isinstance(value, int | float):
                pass
            case ast.List(elts=entries) | ast.Tuple(elts=entries) if argument:
                for entry in entries:
                    self._check(entry, argument=True)
            case ast.Name(id=name) if ALIAS.fullmatch(name):
                self._used.add(name)
            case ast.Name() | ast.Attribute() if ast.unparse(node) in _VALUES:
                pass
            case ast.Name() | ast.Call() if (name := ast.unparse(node).split("(")[0]) in R_SPELLINGS.keys() - {
                *self._functions
            }:
                raise InputError(f"{name} is R's spelling, and is not allowed here. Write {R_SPELLINGS[name]}.")
            case ast.Name(id=name):
                raise unknown("factor in the formula:", name, self._names)
            case ast.BinOp(op=ast.BitXor()):
                raise InputError(f"In {self._shown(ast.unparse(node))}, ^ is not a power. Write **, as in I(a**2).")
            case ast.BinOp(left=left, op=operator, right=right) if isinstance(operator, _OPERATORS):
                self._check(left)
                self._check(right)
            case ast.UnaryOp(op=operator, operand=operand) if isinstance(operator, _OPERATORS):
                self._check(operand)
            case ast.Compare(left=left, ops=[comparison], comparators=[right]) if isinstance(comparison, _COMPARISONS):
                self._check(left, argument=True)
                self._check(right, argument=True)
                sides = ((left, right), (right, left))
                self._compared += [(ast.unparse(a), b.value) for a, b in sides if isinstance(b, ast.Constant)]
            case ast.Call(func=called, args=given, keywords=named) if ast.unparse(called) in {
                *_CALLS,
                *self._functions,
            }:
                if ast.unparse(called) == "C" and given:
                    self._coded.add(ast.unparse(given[0]))
                for entry in (*given, *(keyword.value for keyword in named)):
                    self._check(entry, argument=ast.unparse(called) != "I")
            case _:
                raise InputError(f"{self._shown(ast.unparse(node))} is not allowed in a formula. {_ALLOWED}")

    def _levels_of(self, k: int, column: Series, done: Frame | None, every_category: bool) -> list[object]:
        name, declared = self._names[k], isinstance(column.dtype, pd.CategoricalDtype)
        levels: list[object] = pd.Categorical(column).categories.tolist()
        if not every_category:
            others = [] if done is None else [runs for heading, runs in done.items() if str(heading) == name]
            seen = {level for runs in (column, *others) for level in runs.tolist()}
            levels = [level for level in levels if level in seen]
        if declared or self._aliases[k] in self._coded or not levels:
            return levels
        remedy = f"Make it numeric, or write C({printable(name)}) to take its values as levels."
        if pd.api.types.infer_dtype(column).startswith(("date", "time")):
            raise InputError(f"{name!r} holds dates or times, which R would fit as a slope. {remedy}")
        numbers = pd.to_numeric(pd.Series(levels, dtype=object).astype(str), errors="coerce").notna()
        if numbers.mean() > 0.5:
            odd = [level for level, number in zip(levels, numbers, strict=True) if not number]
            raise InputError(f"{name!r} looks like numbers but holds text, such as {[*odd, *levels][0]!r}. {remedy}")
        return levels

    def _table(self, frame: Frame, role: str) -> Frame:
        """The factors in use under their aliases: numbers as floats, so that no power overflows, the rest as levels."""
        names, table = [str(name) for name in frame.columns], pd.DataFrame(index=range(len(frame)))
        for name in self.factors:
            if names.count(name) != 1:
                raise InputError(f"{role} needs one column named {name!r}, since the formula uses it.")
            k, column = self._names.index(name), frame.iloc[:, names.index(name)].infer_objects()
            if column.isna().any():
                rows = listed(map(repr, frame.index[column.isna()].tolist()))
                raise InputError(f"{name!r} is missing in {role}, at row {rows}. Fill it in, or drop those rows.")
            cells = list(zip(frame.index.tolist(), column.tolist(), strict=True))
            if self._numeric[k]:
                if odd := [(row, cell) for row, cell in cells if isinstance(cell, bool) or not isinstance(cell, Real)]:
                    # One word turns a file's whole column into text, so name the word.
                    row, cell = min(odd, key=lambda place: pd.notna(pd.to_numeric(str(place[1]), errors="coerce")))
                    raise InputError(
                        f"{name!r} holds numbers in the candidates, but not in {role}: row {row!r} has {cell!r}. "
                        "Make them agree."
                    )
                table[self._aliases[k]] = column.to_numpy(float)
                continue
            self._require_levels(column, name, self._levels[k], role)
            table[self._aliases[k]] = pd.Categorical(column.tolist(), categories=self._levels[k])
        return table

    @staticmethod
    def _require_levels(column: Series, name: str, levels: Sequence[object], role: str) -> None:
        for row, cell in zip(column.index.tolist(), column.tolist(), strict=True):
            if cell not in levels:
                raise InputError(
                    f"In {role}, at row {row!r}, {name!r} has the level {cell!r}, which is not among the candidates' "
                    f"levels ({listed(levels)}). Correct it, or add it to the candidates and exclude those."
                )

    def _built(self, recipe: formulaic.Formula | formulaic.ModelSpec, table: Frame, role: str) -> Frame:
        context = {**MATHEMATICS, "pi": np.pi, "bs": _b_splines, **self._functions}
        options = {"na_action": "ignore"} if isinstance(recipe, formulaic.Formula) else {}
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
                return recipe.get_model_matrix(table, context=context, **options)
        except Exception as error:  # whatever the arithmetic of a term raised
            raise InputError(
                f"The formula cannot be worked out for {role}: {self._shown(str(error))} "
                "Check that arithmetic is on numeric factors, and that levels are the candidates'."
            ) from None

    def _named(self, built: Frame, frame: Frame, role: str) -> Frame:
        names = [self._shown(re.sub(r"(?<=\d)\.0\]", "]", str(name))) for name in built.columns]
        values = np.asarray(built, dtype=float)
        for row, column in np.argwhere(~np.isfinite(values)):
            raise InputError(
                f"{names[column]} is not finite in {role}, at row {frame.index.tolist()[row]!r}. "
                "Drop that row, or keep the term within its domain."
            )
        return pd.DataFrame(values, index=frame.index, columns=names)

    def _shown(self, text: str) -> str:
        for coded, comparison in self._truths.items():
            text = text.replace(f"{coded}[T.True]", comparison).replace(coded, comparison)
        return printable(ALIAS.sub(lambda alias: self._names[int(alias[1]) % len(self._names)], text))


def _left_behind(*given: object, **named: object) -> ArrayLike:
    raise InputError("it could not be pickled with the problem. Define it with def, at the top of a module.")


def _may_equal(level: object, constant: object) -> bool:
    if isinstance(level, bool | str):
        return type(level) is type(constant)
    return not (isinstance(level, Real) and isinstance(constant, str))


def _factor(source: str) -> Factor:
    return Factor(source, eval_method="literal" if source == "1" else "lookup" if source.isidentifier() else "python")


def _is_comparison(node: ast.expr) -> bool:
    """R takes one for a factor with two levels."""
    match node:
        case ast.Call(func=ast.Name(id="I"), args=[inner]):
            return _is_comparison(inner)
    return isinstance(node, ast.Compare)


@stateful_transform  # type: ignore[untyped-decorator]
def _b_splines(
    x: ArrayLike,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    *others: object,
    _state: dict[str, object],
    **options: object,
) -> object:
    """As R's: the knots may come in any order, and the end pieces extend to runs beyond the candidates."""
    options.setdefault("extrapolation", "extend" if _state else "raise")
    return basis_spline(
        x, df, None if knots is None else np.sort(knots, axis=None).tolist(), *others, _state=_state, **options
    )
