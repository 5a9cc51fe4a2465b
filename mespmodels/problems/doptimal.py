"""D-optimal design and data fusion."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, Self, Unpack

import numpy as np

from mespmodels import gate
from mespmodels.formulations.core import linalg
from mespmodels.formulations.core.arrays import Indices, Matrix
from mespmodels.formulations.core.counts import Counts
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.core.rows import tightened
from mespmodels.formulations.core.tolerances import FAINTEST_PRIOR
from mespmodels.formulations.instances.design import Design, gram_logdet
from mespmodels.problems import checks
from mespmodels.problems.aliasing import aliased_terms
from mespmodels.problems.approximate import approximate_optimum
from mespmodels.problems.base import Options, Problem
from mespmodels.problems.constraints import Constraint
from mespmodels.problems.labels import Frame, Labels, is_frame, unframed_square
from mespmodels.problems.runs import (
    Replicates,
    checked_done,
    checked_replicates,
    is_bare_sheet,
    moderate,
    one_run_a_row,
)
from mespmodels.text import counted, listed, printable

MOST_RUN_ENTRIES = 200_000_000  # possible runs times parameters


class DOptimal(Problem):
    r"""The s runs that best estimate a linear model.

    Maximises $\operatorname{ldet}(B + \sum_i x_i a_i a_i^\top)$ over whole numbers of runs $x_i$ that
    sum to s. The $a_i$ are the rows of `design`, and B is the prior plus the information of the runs `done`.

    Parameters
    ----------
    design : array or DataFrame
        The model matrix: a row for each candidate and a column for each parameter. See also `from_formula`.
    s : int
        How many new runs to make.
    prior : array or DataFrame, optional
        A semidefinite information matrix. A definite one makes this data fusion.
    replicates : bool, int, sequence or mapping by label, default False
        How often a candidate may be run: once, any number of times (True), or up to this number.
    done : array, DataFrame or list, optional
        Runs already made, as rows like those of `design`, a run sheet, or a flat list of candidates' labels, which
        may repeat. They count toward neither s, `replicates` nor the constraints.
    **options
        `labels`, `include`, `exclude`, `A`, `b` and `constraints`, as for `MESP`. With replicates, constraints
        count runs, and a candidate is run at least as often as `include` names it.

    Raises
    ------
    InputError
        If no design can estimate the model; the message names the aliased terms.

    Examples
    --------
    >>> dose = np.linspace(-1, 1, 5)
    >>> problem = mm.DOptimal(np.column_stack([dose**0, dose, dose**2]), s=6, replicates=True)
    >>> mm.solve(problem).counts
    {0: 2, 2: 2, 4: 2}
    """

    design: Matrix
    prior: Matrix | None
    done: Matrix  # the model rows of the runs already made
    replicates: Indices  # the most runs of each candidate
    terms: tuple[str, ...]
    factors: Frame | None  # the candidates as `from_formula` was given them
    _prior_rows: Matrix
    objective_name = "log-determinant of the information"

    def __init__(
        self,
        design: Any,
        s: int,
        prior: Any = None,
        *,
        replicates: Replicates = False,
        done: Any = None,
        **options: Unpack[Options],
    ) -> None:
        if is_frame(design) and (text := [name for name, column in design.items() if _holds_text(column)]):
            raise InputError(
                f"design must hold numbers, but has text in {listed(map(repr, text))}. "
                "For categorical factors, use DOptimal.from_formula."
            )
        points = moderate(checks.real_array(design, "design"), "design")
        given = options.get("labels")
        labels = Labels.of(design.index if given is None and is_frame(design) else given, len(points))
        m = points.shape[1]
        names = list(design.columns) if is_frame(design) else None
        terms = tuple(map(printable, names)) if names else tuple(f"column {j}" for j in range(m))
        self._set(design=points, prior=None, terms=terms, factors=None, _prior_rows=np.zeros((0, m)))
        if prior is not None:
            matrix = _checked_prior(prior, Labels.of(names, m))
            self._set(prior=matrix, _prior_rows=np.ascontiguousarray(linalg.refined_factor(matrix).T))
        self._set(done=checked_done(done, points, labels, names), replicates=checked_replicates(replicates, labels))
        self._set(replicated=bool((self.replicates != 1).any()))
        rules = options.get("constraints")
        for rule in rules if isinstance(rules, list | tuple) else [rules]:
            if self.replicated and isinstance(rule, Constraint) and not rule.counts_runs:
                raise InputError("Replicates are at distance 0 from each other. Drop replicates, or min_distance.")
        self._state(labels, s, options)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        frame: Frame,
        s: int,
        prior: Any = None,
        *,
        replicates: Replicates = False,
        done: Any = None,
        functions: Mapping[str, Callable[..., Any]] | None = None,
        **options: Unpack[Options],
    ) -> Self:
        """The design problem for a table of factors and a model formula.

        Parameters
        ----------
        formula : str
            The model in R's notation, such as ``"a + b + a:b + I(a**2)"``, with an intercept unless it
            says ``- 1``. It may call arithmetic and contrasts and nothing else, so it is safe to read from a file.
            ``quad(a, b)`` is the full quadratic model, and ``.`` stands for every column.
        frame : DataFrame
            A row for each candidate. Columns of text or categories get treatment coding, as does ``C(column)``.
        s, prior, replicates, **options
            As for `DOptimal`. The prior's order is that of `terms`.
        done : DataFrame or list, optional
            Runs already made: a table of the same factors, at any values of the numeric ones, or candidates' labels.
            A column `count`, as in a run sheet, repeats its row.
        functions : mapping, optional
            Further functions that the formula may call, by name.

        Returns
        -------
        DOptimal
            Its `terms` name the parameters, and its results show the factors in their run sheet.

        Raises
        ------
        InputError
            If the formula calls anything else, a factor is unknown or has a missing value, or terms are aliased.

        Examples
        --------
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"soil": ["clay"] * 3 + ["sand"] * 3, "dose": [0, 5, 10] * 2})
        >>> problem = mm.DOptimal.from_formula("soil * dose", frame, s=8, replicates=True)
        >>> problem.terms
        ('Intercept', 'soil[T.sand]', 'dose', 'soil[T.sand]:dose')
        >>> mm.solve(problem).counts
        {0: 2, 2: 2, 3: 2, 5: 2}
        """
        from mespmodels.problems.formula import Formula

        runs = one_run_a_row(done, frame.columns) if is_frame(done) and not is_bare_sheet(done, frame.columns) else None
        model = Formula(formula, frame, functions or {}, runs)
        if prior is not None and len(gate.square(prior, "the prior").values) > model.matrix.shape[1]:
            model = Formula(formula, frame, functions or {}, runs, every_category=True)
        rows = done if runs is None else model.rows_for(runs)
        problem = cls(model.matrix, s, prior, replicates=replicates, done=rows, **options)
        problem._set(factors=frame.copy())
        return problem

    @cached_property
    def _known_rows(self) -> Matrix:
        return np.vstack([self._prior_rows, self.done])

    @cached_property
    def _known_rank(self) -> int:
        """Never too low, since it limits the replicates that are searched."""
        return min(self._known_rows.shape[1], len(self._prior_rows) + len(np.unique(self.done, axis=0)))

    def _barred(self) -> tuple[int, ...]:
        return tuple(sorted({*self.exclude, *np.flatnonzero(self.replicates == 0).tolist()}))

    def _limits(self) -> tuple[Indices, Indices]:
        """The fewest and the most runs of each candidate."""
        most = self.replicates.copy()
        most[list(self.exclude)] = 0
        return np.bincount(np.array(self.include, np.intp), minlength=self.n), most

    def _check_size(self) -> None:
        fewest, most = self._limits()
        if len(over := np.flatnonzero(fewest > most)):
            names = listed(repr(self.labels[i]) for i in over)
            raise InputError(f"include names {names} more often than replicates allows. Raise it, or include fewer.")
        if most.sum() < self.s:
            raise InputError(f"replicates allows only {counted(most.sum(), 'run')}, but s is {self.s}. Lower s.")
        m, known = self.design.shape[1], self._known_rank
        others = " and the prior" * bool(len(self._prior_rows)) + " and the runs done" * bool(len(self.done))
        if gram_logdet(rows := np.vstack([self._known_rows, self.design[most > 0]])) == -np.inf:
            raise InputError(
                f"No design is nonsingular: the candidates{others} together have rank below the {m} parameters: "
                f"{aliased_terms(rows, self.terms)}. Drop those terms, or add candidates or a prior."
            )
        if len(self.done) and self.s < m:
            lengths = np.linalg.norm(self._known_rows, axis=0)
            known = int(np.linalg.matrix_rank(self._known_rows / np.where(lengths > 0, lengths, 1)))
        if self.s + known < m:
            held = "what is known, of rank" if len(self.done) else "a prior of rank"
            raise InputError(
                f"No design is nonsingular: {m} parameters and {held} {known} need s of at least "
                f"{m - known}, not {self.s}. Raise s, or give a stronger prior."
            )
        strengths = np.linalg.norm(self._prior_rows, axis=0)
        faint = (strengths > 0) & (strengths < FAINTEST_PRIOR * np.abs(self.design).max(axis=0))
        if self.s < m and faint.any() and gram_logdet(self.done) == -np.inf:
            raise InputError(
                f"With s below the {m} parameters a design rests on the prior, but the prior is so weak that rounding "
                f"cannot tell it from none. Raise s to {m}, or give a stronger prior."
            )
        if self.replicated and (runs := int(self._counts().most.sum())) * m > MOST_RUN_ENTRIES:
            raise InputError(f"There are {runs:,} possible runs, too many to hold. Give replicates a lower limit.")

    def _counts(self) -> Counts:
        """More runs of one candidate than this would leave too few for the other parameters."""
        fewest, most = self._limits()
        useful = self.s - max(self.design.shape[1] - self._known_rank - 1, 0)
        return Counts(np.maximum(np.minimum(most, useful), np.maximum(fewest, 1)))

    @cached_property
    def instance(self) -> Design:
        """The problem on plain arrays, as formulations and engines take it."""
        counts = self._counts()
        region = Region.plain(len(counts.owners), self.s).with_state(counts.state(*self._limits()))
        A = self.A[:, counts.owners] if self.replicated and len(self.b) else self.A
        return self._build(region.with_rows(A, tightened(self.A, self.b)))

    def _build(self, region: Region) -> Design:
        if not self.replicated:
            return Design(region, self.design, self._known_rows)
        counts = self._counts()
        return Design(region, self.design[counts.owners], self._known_rows, counts)

    def to_variables(self, positions: Indices) -> Indices:
        counts = self.instance.counts
        runs = np.minimum(np.bincount(positions, minlength=self.n), counts.most)
        return counts.variables(np.repeat(np.arange(self.n), runs))

    def to_positions(self, variables: Iterable[int]) -> tuple[int, ...]:
        return tuple(self.instance.counts.owners[list(variables)].tolist())

    def evaluate(self, subset: Any) -> float:
        """The objective of a design, with the prior and the runs done, whether or not it meets the constraints.

        Parameters
        ----------
        subset : sequence
            The labels or indices of s runs. With replicates, they may repeat.

        Returns
        -------
        float
            The log-determinant of the information; -inf if it is singular.
        """
        return gram_logdet(np.vstack([self._known_rows, self.design[self._subset(subset)]]))

    def is_feasible(self, subset: Any) -> bool:
        """Check a design against the constraints and the limits on replicates.

        Parameters
        ----------
        subset : sequence
            The labels or indices of s runs.

        Returns
        -------
        bool
            Whether it meets them all.
        """
        runs, (fewest, most) = np.bincount(self._subset(subset), minlength=self.n), self._limits()
        if (runs < fewest).any() or (runs > most).any():
            return False
        region = self.instance.region
        return not len(region.b) or bool((region.A[:, self.instance.counts.starts] @ runs <= region.b).all())

    def d_criterion(self, value: float) -> float:
        r"""The information for each run, $\det(M)^{1/m} / N$, where N counts the runs done too.

        Parameters
        ----------
        value : float
            A value of the objective.

        Returns
        -------
        float
            The figure that AlgDesign calls D. It depends on how factors are coded.

        Examples
        --------
        >>> problem = mm.DOptimal([[1, -1], [1, 0], [1, 1]], s=2)
        >>> round(problem.d_criterion(problem.evaluate([0, 2])), 6)
        1.0
        """
        return float(np.exp(value / self.design.shape[1])) / (self.s + len(self.done))

    def d_efficiency(self, subset: Any) -> float:
        r"""A design's D-efficiency, $(\det M / \det M^*)^{1/m}$, from 0 to 1 however factors are coded.

        $M^*$ is the information of the best approximate design, which shares the s runs among the
        candidates that are not excluded in any proportions, free of all other limits.

        Parameters
        ----------
        subset : sequence
            The labels or indices of s runs.

        Returns
        -------
        float
            0 if the design is singular.

        Examples
        --------
        >>> problem = mm.DOptimal([[1, -1], [1, 0], [1, 1]], s=2)
        >>> round(problem.d_efficiency([0, 1]), 3)
        0.5
        """
        if (value := self.evaluate(subset)) == -np.inf:
            return 0.0
        shares = np.bincount(self._subset(subset), minlength=self.n) / self.s
        usable = (self._limits()[1] > 0) | (shares > 0)
        ideal = approximate_optimum(self.design[usable], self._known_rows, self.s, shares[usable])
        return min(float(np.exp((value - ideal) / self.design.shape[1])), 1.0)

    def _defining_arrays(self) -> list[Any]:
        extras = [self.replicates, self.done] if self.replicated or len(self.done) else []
        return [self.design, [] if self.prior is None else self.prior, *extras]


def _holds_text(column: Frame) -> bool:
    if column.dtype.kind in "biufc":
        return False
    try:
        column.astype(float)
    except (TypeError, ValueError):
        return any(isinstance(entry, str) for entry in column)
    return False


def _checked_prior(prior: Any, parameters: Labels) -> Matrix:
    values, names = unframed_square(prior, "the prior")
    matrix = checks.square(values, "The prior")
    if len(matrix) != len(parameters):
        raise InputError(
            f"The prior has order {len(matrix)}, but the design has {len(parameters)} columns. Make them match."
        )
    if names is not None and not parameters.positional:
        order = parameters.positions(names, "the prior").argsort()
        matrix = checks.square(matrix[np.ix_(order, order)], "The prior")
    return checks.semidefinite(matrix, "The prior", parameters).matrix
