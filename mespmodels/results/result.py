"""The answer to a problem, as users meet it: the record, with a name for each way to read it."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from mespmodels.files import FileName
from mespmodels.formulations.core.errors import InputError
from mespmodels.gate import Data, Frame, Labels, Names, Series
from mespmodels.problems.base import CovarianceProblem
from mespmodels.problems.checks import whole_number
from mespmodels.problems.doptimal import DOptimal
from mespmodels.results import maps, presentation
from mespmodels.results.designs import DesignFindings
from mespmodels.results.findings import Findings
from mespmodels.results.networks import NetworkFindings
from mespmodels.results.record import Record


@dataclass(frozen=True, eq=False)
class Result(Record):
    r"""The answer of `solve`. Print it to read it in words.

    Attributes
    ----------
    status : str
        "optimal" or "infeasible", which are proved; or "gap_limit", "time_limit", "node_limit" or "interrupted";
        or "rounding_limit", where a design is so ill-conditioned that double precision cannot settle it.
    indices, selected : tuple
        The best subset, as sorted positions and as labels; empty if there is none. Replicated runs repeat.
    value : float
        Its objective, computed from the problem's data; -inf if there is no subset.
    upper_bound : float
        No feasible subset is worth more, whatever the status.
    gap : float
        The upper bound less the value. The best determinant is at most $e^\text{gap}$ times the one found.
    nodes, seconds
        The effort, with that of earlier runs on the same checkpoint.
    method : str
        How it was solved.
    top : tuple of Ranked
        The best subsets, best first. Their ranking is proved if the status is "optimal".
    history : tuple of Progress
        The value and the bound over time.
    notes : tuple of str
        Anything that went wrong on the way.
    problem : Problem
        What was solved.
    trace : dict or None
        The columns of `tree`.
    run_seed : int or None
        The seed of a design's random run order; see `shuffled`.
    greedy_value : float or None
        The value of the greedy choice, where the heuristics made one.
    today : tuple of int
        The positions of today's network, if one was given; see `beside`.

    Examples
    --------
    >>> result = mm.solve(mm.MESP(np.diag([1.0, 0.5, np.e]), s=2, labels=["a", "b", "c"]))
    >>> result.status, result.selected, round(result.value, 6)
    ('optimal', ('a', 'c'), 1.0)
    """

    @cached_property
    def _findings(self) -> Findings:
        record = Record(**{name: vars(self)[name] for name in Record.__dataclass_fields__ if name in vars(self)})
        if isinstance(self.problem, DOptimal):
            return DesignFindings(record, self.problem)
        if isinstance(self.problem, CovarianceProblem):
            return NetworkFindings(record, self.problem)
        return Findings(record)

    def _network(self, wanted: str) -> NetworkFindings:
        if not isinstance(self._findings, NetworkFindings):
            raise InputError(f"{wanted} is for a problem on a covariance, and not for a {type(self.problem).__name__}.")
        return self._findings

    @property
    def entropy(self) -> float | None:
        """The chosen variables' Gaussian entropy in nats, where the objective is ldet C[S,S]."""
        return self._findings.entropy

    @property
    def contributions(self) -> tuple[float, ...]:
        """What each chosen variable adds to the value given the others; for MESP, its log conditional variance."""
        return self._findings.contributions

    @property
    def dropped(self) -> tuple[Hashable, ...]:
        """The labels that are not chosen, in the problem's order; empty if there is no subset."""
        chosen = set(self.indices)
        return tuple(label for i, label in enumerate(self.problem.labels) if chosen and i not in chosen)

    @property
    def remaining_variance(self) -> Series | None:
        """Each variable's variance given the chosen ones, as a Series by label; None for a design, or no subset."""
        if not (isinstance(self._findings, NetworkFindings) and self.indices):
            return None
        return self.problem.labels.series(self._findings.remaining, "remaining_variance")

    def beside(self, today: Names) -> Self:
        """The same result, reported beside today's network: what to add, what to close, and what that gains.

        Parameters
        ----------
        today : labels or indices
            The variables that are measured now, however many.

        Returns
        -------
        Result

        Examples
        --------
        >>> result = mm.solve(mm.MESP(np.diag([1.0, 2.0, 4.0]), s=2, labels="abc")).beside(["a", "b"])
        >>> result.to_dict()["added"], result.to_dict()["today"]["remaining"]
        (['c'], {'mean': 4.0, 'max': 4.0})
        """
        positions = self._network("Today's network").problem.labels.positions(today, "today")
        return replace(self, today=tuple(sorted(positions.tolist())))

    @cached_property
    def tree(self) -> Frame | None:
        """A DataFrame with a row for each node examined, if `trace=True`; docs/studying.md has the columns."""
        import pandas as pd

        return None if self.trace is None else pd.DataFrame(self.trace)

    @property
    def counts(self) -> dict[Hashable, int]:
        """How often each chosen variable is chosen, by label. Only a design with replicates has more than 1."""
        return dict(Counter(self.selected))

    @property
    def d_efficiency(self) -> float | None:
        """A design's efficiency against the best approximate design, from 0 to 1; see `DOptimal.d_efficiency`."""
        return self._findings.d_efficiency if isinstance(self._findings, DesignFindings) else None

    @property
    def d_criterion(self) -> float | None:
        """A design's information for each run; see `DOptimal.d_criterion`."""
        return self._findings.d_criterion if isinstance(self._findings, DesignFindings) else None

    @property
    def standard_errors(self) -> Series | None:
        """Those of a design's coefficients for noise of variance 1, by term; None for other problems, or no design.

        The prior and the runs done count. Multiply them by the noise's standard deviation.
        """
        if not isinstance(self._findings, DesignFindings) or (errors := self._findings.standard_errors) is None:
            return None
        return Labels(self._findings.problem.terms).series(errors, "standard_error")

    def shuffled(self, seed: int) -> Self:
        """The same design, with a run sheet that has a row for each run, in a random order.

        Parameters
        ----------
        seed : int
            The same seed gives the same order on every machine.

        Returns
        -------
        Result
            Its run sheet, printed or saved, starts with the column `run`, which counts from 1.

        Examples
        --------
        >>> mm.solve(mm.DOptimal([[1, -1], [1, 0], [1, 1]], s=4, replicates=True)).shuffled(2).run_sheet()
           run  index  label  count
        0    1      2      2      1
        1    2      2      2      1
        2    3      0      0      1
        3    4      0      0      1
        """
        if not isinstance(self.problem, DOptimal):
            raise InputError(f"A run order is for a design, and not for a {type(self.problem).__name__}.")
        return replace(self, run_seed=whole_number(seed, "The seed of the run order", 0))

    def run_sheet(self) -> Frame:
        """What to run, and how often. For a random order, call `shuffled` first.

        Returns
        -------
        DataFrame
            A row for each chosen candidate: its `index` and `label`, its factors if the problem came from a
            formula, and its `count`. Where a factor has one of those names, the added column gains underscores.

        Examples
        --------
        >>> mm.solve(mm.DOptimal([[1, -1], [1, 0], [1, 1]], s=4, replicates=True)).run_sheet()
           index  label  count
        0      0      0      2
        1      2      2      2
        """
        return presentation.frame(self._findings.sheet())

    def explanation(self) -> str:
        """Whether the subset is proved best, and what the gap means."""
        return presentation.explanation(self._findings)

    def __str__(self) -> str:
        return presentation.text(self._findings)

    def _repr_html_(self) -> str:
        return presentation.html(self._findings)

    def to_dict(self) -> dict[str, Data]:
        """The figures in the types of strict JSON: a number that is not finite is None.

        Examples
        --------
        >>> mm.solve(mm.MESP(np.diag([0.5, 1.0, 1.0]), 2, labels="abc")).to_dict()["selected"]
        ['b', 'c']
        """
        return presentation.fields(self._findings)

    def to_json(self, path: FileName | None = None) -> str:
        """The result as strict JSON, with the fields of `to_dict`.

        Parameters
        ----------
        path : path, optional
            A file to write it to.

        Returns
        -------
        str
            The text.
        """
        return presentation.json_text(self.to_dict(), path)

    def to_frame(self) -> Frame:
        """A DataFrame with one row for each chosen variable; for a formula, replicates or runs done, the run sheet.

        Sites come with their coordinates, if the problem was stated by a Covariance that has them.

        Examples
        --------
        >>> mm.solve(mm.MESP(np.diag([0.5, 1.0, 1.0]), 2, labels="abc")).to_frame()["label"].tolist()
        ['b', 'c']
        """
        return presentation.frame(self._findings.table())

    def to_csv(self, path: FileName | None = None) -> str:
        """The table of `to_frame` as CSV. A label that a spreadsheet would run as a formula gets an apostrophe.

        Parameters
        ----------
        path : path, optional
            A file to write it to.

        Returns
        -------
        str
            The text.
        """
        return presentation.csv_text(self._findings.table(), path)

    def to_geo(self, path: FileName, sites: Data = None) -> None:
        """Save every site for a map, in its own reference system, with `chosen` and `remaining_variance`.

        Parameters
        ----------
        path : path
            It ends in .geojson, .gpkg or .csv, and is replaced whole or not at all.
        sites : Dataset, array or DataFrame, optional
            The coordinates, as for `plots.site_map`. A problem has its own if it was stated by a Dataset's
            `covariance`, or by `Covariance.from_kernel`.

        Raises
        ------
        InputError
            If the coordinates are not known, or there is no subset.

        Examples
        --------
        >>> mm.solve(mm.MESP(mm.Covariance.from_kernel([[0, 0], [1, 0], [5, 0]], range=2), 2)).to_geo("plan.csv")
        >>> from pathlib import Path
        >>> print(Path("plan.csv").read_text())
        index,label,x,y,chosen,remaining_variance
        0,0,0.0,0.0,True,0.0
        1,1,1.0,0.0,False,0.62...
        2,2,5.0,0.0,True,0.0
        <BLANKLINE>
        """
        maps.write(self._network("A map"), path, sites)
