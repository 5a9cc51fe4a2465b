"""The answer to a problem, and the ways to read it."""

import csv
import io
import json
import math
import os
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mespmodels.problems.base import Problem
from mespmodels.problems.doptimal import DOptimal
from mespmodels.problems.labels import Frame
from mespmodels.problems.runs import unused_name
from mespmodels.text import counted, for_html, for_spreadsheet, html_table, jsonable, printable

_STOPS = {"time_limit": "The time limit came", "node_limit": "The node limit came", "interrupted": "It was interrupted"}


class Progress(NamedTuple):
    """A search at one moment, as `progress=` and `Result.history` give it.

    Attributes
    ----------
    seconds : float
        Since the search began.
    value : float
        Of the best subset so far; -inf if there is none.
    upper_bound : float
        On every subset.
    nodes : int
        How many have been examined.

    Examples
    --------
    >>> mm.solve(mm.MESP(np.eye(4) + 1, s=2)).history[-1].gap <= 1e-6
    True
    """

    seconds: float
    value: float
    upper_bound: float
    nodes: int

    @property
    def gap(self) -> float:
        """The upper bound less the value."""
        return 0.0 if self.upper_bound == self.value else self.upper_bound - self.value


class Ranked(NamedTuple):
    """A subset and its value, as in `Result.top` and from the heuristics.

    Attributes
    ----------
    value : float
        Its objective.
    indices, selected : tuple
        Its sorted positions, and their labels.

    Examples
    --------
    >>> [entry.indices for entry in mm.solve(mm.MESP(np.diag([1.0, 2.0, 4.0]), s=2), top=2).top]
    [(1, 2), (0, 2)]
    """

    value: float
    indices: tuple[int, ...]
    selected: tuple[Hashable, ...]


@dataclass(frozen=True, eq=False)
class Result:
    r"""The answer of `solve`. Print it to read it in words.

    Attributes
    ----------
    status : str
        "optimal" or "infeasible", which are proved; or "gap_limit", "time_limit", "node_limit" or "interrupted".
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

    Examples
    --------
    >>> result = mm.solve(mm.MESP(np.diag([1.0, 0.5, np.e]), s=2, labels=["a", "b", "c"]))
    >>> result.status, result.selected, round(result.value, 6)
    ('optimal', ('a', 'c'), 1.0)
    """

    status: str
    indices: tuple[int, ...]
    selected: tuple[Hashable, ...]
    value: float
    upper_bound: float
    gap: float
    nodes: int
    seconds: float
    method: str = field(repr=False)
    top: tuple[Ranked, ...] = field(repr=False)
    history: tuple[Progress, ...] = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    problem: Problem = field(repr=False)

    @property
    def entropy(self) -> float | None:
        """The chosen variables' Gaussian entropy in nats, where the objective is ldet C[S,S]."""
        return self.problem.entropy(self.value) if self.indices else None

    @cached_property
    def contributions(self) -> tuple[float, ...]:
        """What each chosen variable adds to the value given the others; for MESP, its log conditional variance."""
        if not self.indices:
            return ()
        return tuple(self.problem.instance.contributions(self.problem.to_variables(np.array(self.indices))).tolist())

    @property
    def counts(self) -> dict[Hashable, int]:
        """How often each chosen variable is chosen, by label. Only a design with replicates has more than 1."""
        return dict(Counter(self.selected))

    @cached_property
    def d_efficiency(self) -> float | None:
        """A design's efficiency against the best approximate design, from 0 to 1; see `DOptimal.d_efficiency`."""
        problem = self.problem
        return problem.d_efficiency(self.selected) if isinstance(problem, DOptimal) and self.indices else None

    @property
    def d_criterion(self) -> float | None:
        """A design's information for each run; see `DOptimal.d_criterion`."""
        return self.problem.d_criterion(self.value) if isinstance(self.problem, DOptimal) and self.indices else None

    def run_sheet(self) -> Frame:
        """What to run, and how often.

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
        import pandas as pd

        header, *rows = self._sheet()
        return pd.DataFrame(rows, columns=header)

    def _sheet(self) -> list[tuple[Any, ...]]:
        """The run sheet's header, then its rows."""
        runs, factors = Counter(self.indices), getattr(self.problem, "factors", None)
        names = [] if factors is None else list(factors.columns)
        settings = [] if factors is None else [column.iloc[list(runs)].tolist() for _, column in factors.items()]
        index, label, count = (unused_name(name, names) for name in ("index", "label", "count"))
        rows = zip(runs, (self.problem.labels[i] for i in runs), *settings, runs.values(), strict=True)
        return [(index, label, *names, count), *rows]

    @property
    def _is_experiment(self) -> bool:
        """Whether the answer reads best as a run sheet."""
        problem = self.problem
        return isinstance(problem, DOptimal) and (
            problem.replicated or problem.factors is not None or len(problem.done) > 0
        )

    def _table(self) -> list[tuple[Any, ...]]:
        return self._sheet() if self._is_experiment else [("index", "label", "contribution"), *self._rows()]

    def _shown_sheet(self) -> list[list[str]]:
        """Without the labels where they only repeat the indices."""
        rows = (row[:1] + row[2:] if self.problem.labels.positional else row for row in self._sheet())
        return [[f"{cell:.10g}" if isinstance(cell, float) else printable(cell) for cell in row] for row in rows]

    def explanation(self) -> str:
        """Whether the subset is proved best, and what the gap means."""
        if self.status == "infeasible":
            return "No subset meets the constraints and has a finite value. This is proved."
        if self.status == "optimal":
            ranks = f" So is the ranking of the best {len(self.top)}." if len(self.top) > 1 else ""
            rivals = (
                f"design of {counted(self.problem.s, 'run')}" if self._is_experiment else f"subset of {self.problem.s}"
            )
            return f"Proved optimal: no {rivals} is better by more than 1e-6.{ranks}"
        opening = f"{_STOPS[self.status]} before a proof." if self.status in _STOPS else "The gap asked for was met."
        if not self.indices:
            return (
                f"{opening} No feasible subset was found; if there is one, its value is at most {self.upper_bound:.6f}."
            )
        if self.gap > 700:
            return f"{opening} This is the best subset found; there is no useful bound yet."
        if isinstance(self.problem, DOptimal):
            return (
                f"{opening} The best design may be this one, and is at most {self.gap:.3g} better: this one is at "
                f"least {math.floor(1e4 * math.exp(-self.gap / len(self.problem.terms))) / 100}% as D-efficient."
            )
        each = 100 * math.expm1(self.gap / (2 * self.problem.s))
        return (
            f"{opening} The best subset may be this one, and is at most {self.gap:.3g} better: a determinant up to "
            f"{math.exp(self.gap):.4g} times as large, or {each:.2g}% in standard deviation for each variable chosen."
        )

    def _rows(self) -> list[tuple[Any, ...]]:
        return list(zip(self.indices, self.selected, self.contributions, strict=True))

    def _figures(self) -> list[tuple[str, str]]:
        figures = [("status", self.status)]
        if self.indices:
            figures.append(("value", f"{self.value:.6f} ({self.problem.objective_name})"))
        if self.entropy is not None:
            figures.append(("entropy", f"{self.entropy:.6f} nats"))
        if self.d_efficiency is not None:
            figures.append(
                ("efficiency", f"{self.d_efficiency:.2%} (D-efficiency, against the best approximate design)")
            )
            figures.append(("D", f"{self.d_criterion:.6g} (det^(1/parameters) / runs)"))
        if self.status not in ("optimal", "infeasible"):
            figures += [("upper bound", f"{self.upper_bound:.6f}"), ("gap", f"{self.gap:.6f}")]
        return [*figures, ("effort", f"{counted(self.nodes, 'node')}, {self.seconds:.2f} s"), ("method", self.method)]

    def __str__(self) -> str:
        lines = []
        if self.indices and self._is_experiment:
            sheet = self._shown_sheet()
            widths = [max(map(len, column)) for column in zip(*sheet, strict=True)]
            lines += ["  ".join(map(str.rjust, row, widths)) for row in sheet] + [""]
        elif self.indices:
            width = max(len("chosen"), *(len(printable(label)) for label in self.selected))
            lines.append(f"{'chosen':{width}}  index  adds, given the others")
            lines += [f"{printable(label):{width}}  {index:5}  {adds:10.4f}" for index, label, adds in self._rows()]
            lines.append("")
        if len(self.top) > 1:
            lines.append("rank  value        subset")
            for rank, entry in enumerate(self.top, 1):
                lines.append(f"{rank:4}  {entry.value:<11.6f}  {', '.join(map(printable, entry.selected))}")
            lines.append("")
        lines += [f"{name:12}{figure}" for name, figure in self._figures()]
        return "\n".join([*lines, "", self.explanation()])

    def _repr_html_(self) -> str:
        if self._is_experiment:
            header, *chosen = self._shown_sheet()
        else:
            header = ["chosen", "index", "adds, given the others"]
            chosen = [[str(label), str(index), f"{adds:.4f}"] for index, label, adds in self._rows()]
        names, figures = zip(*self._figures(), strict=True)
        tables = html_table(names, [figures]) + html_table(header, chosen)
        return f"<p>{for_html(self.explanation())}</p>{tables}"

    def to_dict(self) -> dict[str, Any]:
        """The figures in the types of strict JSON: a number that is not finite is None.

        Examples
        --------
        >>> mm.solve(mm.MESP(np.diag([0.5, 1.0, 1.0]), 2, labels="abc")).to_dict()["selected"]
        ['b', 'c']
        """
        names = (
            "status",
            "indices",
            "selected",
            "value",
            "upper_bound",
            "gap",
            "nodes",
            "seconds",
            "entropy",
            "contributions",
            "method",
            "notes",
        )
        extras: dict[str, object] = {"s": self.problem.s, "top": [entry._asdict() for entry in self.top]}
        if isinstance(self.problem, DOptimal):
            header, *rows = self._sheet()
            extras |= {"d_efficiency": self.d_efficiency, "d_criterion": self.d_criterion, "terms": self.problem.terms}
            extras |= {"counts": self.counts, "run_sheet": [dict(zip(header, row, strict=True)) for row in rows]}
        return dict(jsonable({name: getattr(self, name) for name in names} | extras))

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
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
        return _saved(json.dumps(self.to_dict(), allow_nan=False), path)

    def to_frame(self) -> Any:
        """A DataFrame with one row for each chosen variable; for a formula, replicates or runs done, the run sheet.

        Examples
        --------
        >>> mm.solve(mm.MESP(np.diag([0.5, 1.0, 1.0]), 2, labels="abc")).to_frame()["label"].tolist()
        ['b', 'c']
        """
        import pandas as pd

        header, *rows = self._table()
        return pd.DataFrame(rows, columns=header)

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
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
        return csv_text(self._table(), path)


class Sweep(tuple[Result, ...]):
    """The answer of `sweep`: a tuple with a `Result` for each size, smallest first. Print it for a table.

    Examples
    --------
    >>> mm.sweep(mm.MESP(np.diag([1.0, 2.0, 4.0]), s=1), [1, 2]).to_frame()["selected"].tolist()
    ['2', '1, 2']
    """

    _COLUMNS = ("s", "status", "value", "gain", "entropy", "upper_bound", "gap", "seconds", "selected")

    def _rows(self) -> list[tuple[Any, ...]]:
        rows = []
        for before, result in zip((None, *self), self, strict=False):
            s = result.problem.s
            gain = (result.value - before.value) / (s - before.problem.s) if before else math.nan
            figures = result.value, gain, result.entropy, result.upper_bound, result.gap, result.seconds
            rows.append((s, result.status, *figures, ", ".join(map(printable, result.selected))))
        return rows

    def to_frame(self) -> Any:
        """One row a size; `gain` is the rise in value for each variable added since the size before."""
        import pandas as pd

        return pd.DataFrame(self._rows(), columns=self._COLUMNS)

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The table of `to_frame` as CSV.

        Parameters
        ----------
        path : path, optional
            A file to write it to.

        Returns
        -------
        str
            The text.
        """
        return csv_text([self._COLUMNS, *self._rows()], path)

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """A list in strict JSON, with `Result.to_dict` of each size.

        Parameters
        ----------
        path : path, optional
            A file to write it to.

        Returns
        -------
        str
            The text.
        """
        return _saved(json.dumps([result.to_dict() for result in self], allow_nan=False), path)

    def __str__(self) -> str:
        lines = [f"{'s':>4}  {'status':11} {'value':>12} {'gain':>9} {'gap':>9}  chosen"]
        for s, status, value, gain, _, _, gap, _, chosen in self._rows():
            shown = f"{gain:9.4f}" if math.isfinite(gain) else " " * 9
            lines.append(f"{s:4}  {status:11} {value:12.6f} {shown} {gap:9.4f}  {chosen}")
        return "\n".join([*lines, "", "The gain is what each further variable adds to the value."])

    def _repr_html_(self) -> str:
        rows = [[f"{cell:.6g}" if isinstance(cell, float) else cell for cell in row] for row in self._rows()]
        return html_table(self._COLUMNS, rows)


def csv_text(rows: list[Any], path: str | os.PathLike[str] | None = None) -> str:
    buffer = io.StringIO()
    csv.writer(buffer).writerows([for_spreadsheet(cell) for cell in row] for row in rows)
    return _saved(buffer.getvalue(), path)


def _saved(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        Path(path).write_text(text, encoding="utf-8", newline="")
    return text
