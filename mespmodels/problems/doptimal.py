"""D-optimal design and data fusion."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mespmodels import gate
from mespmodels.formulations.core.arrays import Indices, Matrix
from mespmodels.formulations.core.counts import Counts
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.core.rows import tightened
from mespmodels.formulations.core.tolerances import DOUBTFUL_PIVOT
from mespmodels.formulations.instances.design import Design
from mespmodels.gate import Data, Frame, Labels, Names
from mespmodels.problems.base import Options, Problem
from mespmodels.problems.constraints import rules_in
from mespmodels.problems.experiments import runs
from mespmodels.problems.experiments.approximate import approximate_optimum
from mespmodels.problems.experiments.model import LinearModel
from mespmodels.problems.experiments.runs import Replicates
from mespmodels.text import counted, listed, printable

if TYPE_CHECKING:
    from mespmodels.problems.experiments.formula import Formula

MOST_POSSIBLE_RUNS = 50_000_000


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
    _precision: float
    _parameters: Labels
    _formula: "Formula | None" = None
    objective_name = "log-determinant of the information"

    def __init__(
        self,
        design: Data,
        s: int,
        prior: Data = None,
        *,
        replicates: Replicates = False,
        done: Data = None,
        **options: Unpack[Options],
    ) -> None:
        given = gate.numbers(design, "design")
        points = runs.moderate(given.values, "design")
        labels = Labels.of(options.get("labels"), len(points), given.rows)
        parameters = Labels(given.columns or range(points.shape[1]))
        parameters.invented = given.columns is None
        self._set(
            design=points,
            prior=None if prior is None else runs.checked_prior(prior, parameters),
            done=runs.model_rows(done, points, labels, parameters, "done"),
            replicates=runs.checked_replicates(replicates, labels),
            terms=tuple(f"column {name}" if parameters.invented else printable(name) for name in parameters),
            factors=None,
            _parameters=parameters,
            _precision=given.precision,
        )
        self._set(replicated=bool((self.replicates != 1).any()))
        if self.replicated and not all(rule.counts_runs for rule in rules_in(options.get("constraints"))):
            raise InputError("Replicates are at distance 0 from each other. Drop replicates, or min_distance.")
        self._state(labels, s, options)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        frame: Frame,
        s: int,
        prior: Data = None,
        *,
        replicates: Replicates = False,
        done: Data = None,
        functions: Mapping[str, Callable[..., ArrayLike]] | None = None,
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
        from mespmodels.problems.experiments.formula import Formula

        frame, made = gate.as_pandas(frame), gate.as_pandas(done)
        made = runs.settings_in(made, frame.columns, "done") if gate.is_frame(frame) else None
        formulated = Formula(formula, frame, functions or {}, made)
        if prior is not None and len(gate.square(prior, "the prior").values) > formulated.matrix.shape[1]:
            formulated = Formula(formula, frame, functions or {}, made, every_category=True)
        rows = done if made is None else formulated.rows_for(made, "done")
        problem = cls(formulated.matrix, s, prior, replicates=replicates, done=rows, **options)
        problem._set(factors=frame, _formula=formulated)
        return problem

    @cached_property
    def model(self) -> LinearModel:
        """The arithmetic on rows of the model matrix, for the library's own use."""
        return LinearModel(self.terms, self.design, self._limits()[1] > 0, self.prior, self.done, self._precision)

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
        self.model.require_estimable(self.s)
        if self.replicated and (possible := self._counts().size) > MOST_POSSIBLE_RUNS:
            raise InputError(
                f"There are {possible:,} possible runs, too many to search. Give replicates a lower limit."
            )

    def _counts(self) -> Counts:
        """More runs of one candidate than this would leave too few for the other parameters."""
        fewest, most = self._limits()
        useful = self.s - max(self.design.shape[1] - self.model.known_rank - 1, 0)
        return Counts(np.maximum(np.minimum(most, useful), np.maximum(fewest, 1)))

    @cached_property
    def instance(self) -> Design:
        """The problem on plain arrays, as formulations and engines take it."""
        counts = self._counts()
        region = Region.plain(counts.size, self.s).with_state(counts.state(*self._limits()))
        A = self.A[:, counts.owners] if self.replicated and len(self.b) else self.A
        return self._build(region.with_rows(A, tightened(self.A, self.b)))

    def _build(self, region: Region) -> Design:
        model, counts = self.model, self._counts() if self.replicated else None
        return Design(region, model.rebased(self.design), model.rebased(model.known_rows), counts, model.basis)

    def to_variables(self, positions: Indices) -> Indices:
        counts = self.instance.counts
        times = np.minimum(np.bincount(positions, minlength=self.n), counts.most)
        return counts.variables(np.repeat(np.arange(self.n), times))

    def to_positions(self, variables: Iterable[int]) -> tuple[int, ...]:
        return tuple(self.instance.counts.owner_of(np.fromiter(variables, np.intp)).tolist())

    def evaluate(self, subset: Names) -> float:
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
        return self.model.value(self.design[self._subset(subset)])

    def rows_for(self, frame: Data) -> Matrix:
        """The rows of the model matrix for a run sheet.

        Parameters
        ----------
        frame : DataFrame, array or list
            As for `evaluate_runs`.

        Returns
        -------
        array
            A row for each run, and a column for each of `terms`.
        """
        role = "the run sheet"
        if self._formula is not None and self.factors is not None:
            settings = runs.settings_in(gate.as_pandas(frame), self.factors.columns, role)
            frame = frame if settings is None else self._formula.rows_for(settings, role)
        return runs.model_rows(frame, self.design, self.labels, self._parameters, role)

    def evaluate_runs(self, frame: Data) -> float:
        """The objective of a run sheet, with the prior and the runs done, whether or not its rows are candidates.

        Parameters
        ----------
        frame : DataFrame, array or list
            Any number of runs, in any form that `done` takes: with a formula, a table of its factors. A column
            `count` repeats its row.

        Returns
        -------
        float
            The log-determinant of the information; -inf if it is singular.

        Raises
        ------
        InputError
            If a cell does not fit the model; the message names its row and its column.

        Examples
        --------
        >>> problem = mm.DOptimal.from_formula("dose", mm.candidates.factorial(dose=[0, 5, 10]), s=2)
        >>> round(problem.evaluate_runs(mm.candidates.factorial(dose=[2, 4])), 3)
        1.386
        """
        return self.model.value(self.rows_for(frame))

    def doubt(self, positions: Indices) -> float:
        if len(positions):
            return self.model.doubt(self.design[positions], computed=self._formula is not None)
        # No design was found. Unless the constraints are to blame, some may only have looked singular.
        is_frail = self.model.least_pivot < DOUBTFUL_PIVOT**1.5 and self.instance.region.refutation() is None
        return np.inf if is_frail else 0.0

    def is_feasible(self, subset: Names) -> bool:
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
        times, (fewest, most) = np.bincount(self._subset(subset), minlength=self.n), self._limits()
        if (times < fewest).any() or (times > most).any():
            return False
        region = self.instance.region
        return not len(region.b) or bool((region.A[:, self.instance.counts.starts] @ times <= region.b).all())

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

    def d_efficiency(self, subset: Names) -> float:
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
        usable, instance = self.model.usable | (shares > 0), self.instance
        ideal = approximate_optimum(instance.candidates[usable], instance.prior_rows, self.s, shares[usable])
        return min(float(np.exp((value - ideal) / self.design.shape[1])), 1.0)

    def _defining_arrays(self) -> list[ArrayLike]:
        extras = [self.replicates, self.done] if self.replicated or len(self.done) else []
        return [self.design, [] if self.prior is None else self.prior, *extras]
