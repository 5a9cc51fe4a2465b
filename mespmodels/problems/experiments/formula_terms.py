"""The terms that a formula stands for, by R's grammar, from which formulaic's differs in several places.

Factors stand under their aliases. Where R would drop something without a word, this refuses or warns.
"""

import ast
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple, TypeAlias

from mespmodels.formulations.core.errors import InputError

Term: TypeAlias = tuple[str, ...]  # a Python expression for each factor; none for the intercept

MOST_TERMS = 20_000
_LEVELS = (("+", "-"), ("*", "/"), ("%in%",), (":",))  # the loosest first
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|%in%|\*\*|[^\W\d][\w.]*\s*\(|[\w.]+|\S""")


class _Part(NamedTuple):
    terms: list[Term]
    text: str

    @property
    def variable(self) -> list[Term]:
        return [term for term in self.terms if term]


class Terms:
    """Reads the right side of a formula into `terms`, lowest order first, and `doubts` to warn of."""

    def __init__(self, text: str, columns: Sequence[str], is_numeric: Callable[[str], bool]) -> None:
        self._text, self._columns, self._is_numeric = text, columns, is_numeric
        self._tokens, self._at = list(_TOKEN.finditer(text)), 0
        self._intercept, self._removing = True, False
        self.doubts: list[str] = []
        if not self._tokens:
            raise InputError('The formula is empty. Write one like "a + b + a:b".')
        terms = self._part(0).variable
        if self._next:
            raise self._unreadable()
        self.terms: list[Term] = [()] * self._intercept + sorted(terms, key=len)
        if not self.terms:
            raise InputError(f'The formula {text!r} leaves no term. Write one like "a + b + a:b".')

    @property
    def _next(self) -> str:
        return self._tokens[self._at][0] if self._at < len(self._tokens) else ""

    def _take(self) -> str:
        if not (token := self._next):
            raise self._unreadable()
        self._at += 1
        return token

    def _since(self, first: int) -> str:
        return self._text[self._tokens[first].start() : self._tokens[self._at - 1].end()]

    def _unreadable(self) -> InputError:
        if self._next in ("<", ">", "=", "!"):
            return InputError(f"Cannot read the formula {self._text!r}. A comparison goes inside I(), as in I(a > 3).")
        cause = f"{self._next} is out of place" if self._next else "it ends too soon"
        return InputError(
            f'Cannot read the formula {self._text!r}: {cause}. It must be one sum of terms, such as "a + b + a:b".'
        )

    def _part(self, level: int) -> _Part:
        if level == len(_LEVELS):
            return self._power()
        first, left = self._at, self._part(level + 1)
        while self._next in _LEVELS[level]:
            operator = self._take()
            right = self._removed(lambda: self._part(level + 1)) if operator == "-" else self._part(level + 1)
            left = _Part(_distinct(self._joined(left, operator, right, self._since(first))), self._since(first))
        return left

    def _removed(self, read: Callable[[], _Part]) -> _Part:
        """In R a 1 or a 0 sets the intercept wherever it stands, and each minus over it reverses that."""
        self._removing = not self._removing
        part = read()
        self._removing = not self._removing
        return part

    def _joined(self, left: _Part, operator: str, right: _Part, whole: str) -> list[Term]:
        if operator == "+":
            return left.terms + right.terms
        if operator == "-":
            gone = set(map(frozenset, right.terms))
            if right.variable and gone.isdisjoint(map(frozenset, left.variable)):
                self.doubts.append(
                    f"In {whole}, - {right.text} removes nothing. For a difference, write it inside I(), as I(a - b)."
                )
            return [term for term in left.terms if frozenset(term) not in gone]
        if not (left.variable and right.variable):
            raise InputError(f"{whole} has no factor on one side of {operator}. For arithmetic, write I({whole}).")
        if operator == ":" and () in left.terms + right.terms:
            raise InputError(f"R ignores the 1 in {whole}. Write a:b for the products alone, or b + a:b for both.")
        outer, inner = left.variable, right.variable
        if operator == "/":
            return outer + _products([_product(*outer)], inner)
        if operator == "%in%":
            return _products([_product(*inner)], outer)
        self._check_crossing(outer, inner, whole)
        return (outer + inner) * (operator == "*") + _products(outer, inner)

    def _check_crossing(self, outer: list[Term], inner: list[Term], whole: str) -> None:
        for factor in filter(self._is_numeric, sorted(set(_product(*outer)) & set(_product(*inner)))):
            remedy = f"{whole} crosses {factor} with itself, which gives no power. For one, write I({factor}**2)."
            if all(factor in term for term in outer + inner):
                raise InputError(remedy)
            self.doubts.append(remedy)

    def _power(self) -> _Part:
        first = self._at
        if self._next in ("+", "-"):
            part = self._power() if self._take() == "+" else self._removed(self._power)
            if self._tokens[first][0] == "+":
                return part
            if part.variable:
                raise InputError(f"{self._since(first)} has nothing before it to remove from. Write I(-{part.text}).")
            return _Part([], self._since(first))
        base = self._atom()
        if self._next not in ("**", "^"):
            return base
        self._take()
        power, terms = self._take(), base.variable
        if len(terms) < 2 or not power.isdecimal() or not int(power):
            remedy = f"I({base.text.replace(':', '*')}**{power})"
            raise InputError(f"Outside I(), {self._since(first)} crosses terms, and gives no power. Write {remedy}.")
        for _ in range(min(int(power), len(terms)) - 1):
            terms = _products(terms, base.variable)
        if len(terms) == len(base.variable) and int(power) > 1:
            self.doubts.append(f"{self._since(first)} adds no term. For a power, write it inside I(), as I(a**2).")
        return _Part(terms, self._since(first))

    def _atom(self) -> _Part:
        first = self._at
        if not re.match(r"[\w.({]", self._next):
            raise self._unreadable()
        if (token := self._take()) == "(":
            terms = self._part(0).terms
            if self._next != ")":
                raise self._unreadable()
            self._take()
        elif token == ".":
            terms = [(column,) for column in self._columns]
        elif token in ("0", "1"):
            self._intercept = (token == "1") != self._removing
            terms = [()] * (token == "1")
        elif token[0] in ".0123456789":
            raise InputError(
                f"The number {token} stands among the terms of {self._text!r}. "
                "Arithmetic goes inside I(), as in I(2 * a) or I((a - 20)**2)."
            )
        else:
            depth = int(token[-1] in "({")
            while depth:
                depth += ((token := self._take())[-1] in "({") - (token in ")}")
            terms = self._factor(self._since(first))
        return _Part(terms, self._since(first))

    def _factor(self, source: str) -> list[Term]:
        try:
            tree = ast.parse(source[1:-1].strip() if source[0] == "{" else source.replace("(.)", "(...)"), mode="eval")
        except (SyntaxError, ValueError):
            raise InputError(f"Cannot read {source} in the formula. Inside a call, write as in Python.") from None
        match tree.body:
            case ast.Call(func=ast.Name(id="quad"), args=[_, *_] as given, keywords=[]):
                return self._quadratic([ast.unparse(entry) for entry in given])
        return [(ast.unparse(tree),)]

    def _quadratic(self, factors: list[str]) -> list[Term]:
        """Main effects, their products in pairs, and the squares of those that are numbers."""
        mains: list[Term] = [(factor,) for factor in (self._columns if factors == ["..."] else factors)]
        squares = [ast.unparse(ast.parse(f"I(({factor})**2)")) for (factor,) in mains if self._is_numeric(factor)]
        return _products(mains, mains) + [(square,) for square in squares]


def _product(*terms: Term) -> Term:
    return tuple(dict.fromkeys(factor for term in terms for factor in term))


def _products(outer: list[Term], inner: list[Term]) -> list[Term]:
    return _distinct(_product(first, second) for first in outer for second in inner)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
        if len(found) > MOST_TERMS:
            raise InputError(f"The formula makes too many products, over {MOST_TERMS:,}. Lower its powers.")
    return list(found.values())


def margin_left_out_by_r(terms: Sequence[Term], categorical: set[str]) -> tuple[Term, Term] | None:
    """A term, and a margin of it that the model matrix spans here and would not in R.

    A term with a categorical factor spans the term without it, unless the factor is coded by contrasts. R uses
    contrasts whenever that margin is part of any earlier term, so its model can depend on the order of the levels.
    """

    def margins(term: Term, dropped: set[str]) -> Iterator[frozenset[str]]:
        return (frozenset(term) - set(some) for k in range(len(dropped) + 1) for some in combinations(dropped, k))

    in_r: set[frozenset[str]] = set()
    stand_in = () not in terms  # for the intercept: the first categorical factor keeps all its levels
    for place, term in enumerate(terms):
        own = [factor for factor in term if factor in categorical]
        whole = {f for f in own if len(term) > 1 and not any(set(term) - {f} <= set(t) for t in terms[:place])}
        if stand_in and own:
            appearance = _product(*terms)
            whole, stand_in = whole | {min(own, key=appearance.index)}, False
        in_r.update(margins(term, whole))
    for term in terms:
        for margin in sorted(set(margins(term, categorical.intersection(term))) - in_r, key=sorted):
            return term, tuple(factor for factor in term if factor in margin)
    return None
