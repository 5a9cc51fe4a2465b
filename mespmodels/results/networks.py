"""What a network's answer adds: the variance that remains, and the changes from today's network."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from mespmodels.formulations.core import linalg
from mespmodels.formulations.core.arrays import Vector
from mespmodels.gate import Places
from mespmodels.problems.base import CovarianceProblem
from mespmodels.results.findings import Findings, Table
from mespmodels.text import counted, printable

CAVEAT = "A proof is of the value, not of the remaining variance, which another subset may leave lower."
MOST_KEPT_SHOWN = 20


def remaining_variance(problem: CovarianceProblem, subset: Sequence[int]) -> Vector:
    """Each variable's variance given a subset, which may be singular. Only the subset's rows are formed."""
    source = problem.source
    chosen, left = np.array(subset, dtype=np.intp), source.diagonal.copy()
    factor, independent = linalg.pivoted_factor(source.block(chosen, chosen))
    for span in source.spans(len(independent)) if len(independent) else ():
        rows = source.rows(chosen[independent], span)
        explained = solve_triangular(factor[independent], rows, lower=True, check_finite=False)
        left[span] -= np.einsum("ij,ij->j", explained, explained)
    left[chosen] = 0
    return np.maximum(left, 0)


class Summary(NamedTuple):
    """Of the remaining variance, over the variables that are not chosen; NaN if there are none."""

    mean: float = math.nan
    max: float = math.nan

    @staticmethod
    def of(remaining: Vector, subset: Sequence[int]) -> "Summary":
        rest = np.delete(remaining, list(subset))
        return Summary(float(rest.mean()), float(rest.max())) if len(rest) else Summary()

    def __str__(self) -> str:
        return f"mean {self.mean:.4g}, worst {self.max:.4g}"


@dataclass(frozen=True, eq=False)
class NetworkFindings(Findings):
    problem: CovarianceProblem

    @property
    def places(self) -> Places | None:
        return self.problem._places

    @cached_property
    def remaining(self) -> Vector:
        return remaining_variance(self.problem, self.record.indices)

    @property
    def summary(self) -> Summary:
        return Summary.of(self.remaining, self.record.indices) if self.record.indices else Summary()

    @cached_property
    def remaining_today(self) -> Vector:
        return remaining_variance(self.problem, self.record.today)

    @property
    def summary_today(self) -> Summary:
        if len(self.record.today) == self.problem.n:
            return Summary()
        return Summary.of(self.remaining_today, self.record.today)

    def _only_in(self, first: Sequence[int], second: Sequence[int]) -> tuple[Hashable, ...]:
        return tuple(self.problem.labels[i] for i in sorted({*first} - {*second})) if second else ()

    @property
    def added(self) -> tuple[Hashable, ...]:
        return self._only_in(self.record.indices, self.record.today)

    @property
    def closed(self) -> tuple[Hashable, ...]:
        return self._only_in(self.record.today, self.record.indices)

    @property
    def news(self) -> str:
        """What a reader wants listed: the few that are "added" or "closed", where that is all that changes."""
        if self.record.indices and bool(self.added) != bool(self.closed):
            return "added" if self.added else "closed"
        return "chosen"

    def _keeps_many(self, indices: Sequence[int]) -> bool:
        return len({*indices} & {*self.record.today}) > MOST_KEPT_SHOWN

    def named(self, indices: Sequence[int]) -> str:
        if not self._keeps_many(indices):
            return super().named(indices)
        today = self.record.today
        changes = {"add": self._only_in(indices, today), "close": self._only_in(today, indices)}
        words = [f"{verb} {', '.join(map(printable, sites))}" for verb, sites in changes.items() if sites]
        return "; ".join(words) or "today's"

    def table(self) -> Table:
        header, *rows = super().table()
        if (places := self.places) is None:
            return [header, *rows]
        xy = places.xy[list(self.record.indices)].tolist()
        return [(*header, *places.headings), *((*row, *point) for row, point in zip(rows, xy, strict=True))]

    def changes(self) -> list[list[str]]:
        if self.news == "chosen" and not (self.added and self._keeps_many(self.record.indices)):
            return []
        chosen, today, places = {*self.record.indices}, {*self.record.today}, self.places
        changed = sorted(chosen - today or today - chosen)
        last = "variance today" if self.added else "remaining variance"
        figures = self.remaining_today if self.added else self.remaining
        rows = [["add" if self.added else "close", "index", *(places.headings if places else ()), last]]
        for i in changed:
            point = [f"{each:.8g}" for each in places.xy[i]] if places else []
            rows.append([printable(self.problem.labels[i]), str(i), *point, f"{figures[i]:.4g}"])
        return rows

    def figures(self) -> list[tuple[str, str]]:
        figures, today = super().figures(), self.record.today
        if not math.isnan(self.summary.mean):
            others = self.problem.n - len(self.record.indices)
            figures.append(("remaining", f"{self.summary} (variance of the {others:,} not chosen)"))
        if today and not math.isnan(self.summary_today.mean):
            figures.append(("today", f"{self.summary_today} (with {counted(len(today), 'site')})"))
        changes = {"add": self.added, "close": self.closed} if self.news == "chosen" else {}
        return figures + [(name, ", ".join(map(printable, sites))) for name, sites in changes.items() if sites]

    def fields(self) -> dict[str, object]:
        fields: dict[str, object] = {"remaining": self.summary._asdict()}
        if today := self.record.today:
            before = {"selected": [self.problem.labels[i] for i in today], "remaining": self.summary_today._asdict()}
            fields |= {"today": before, "added": self.added, "closed": self.closed}
        return fields

    def caveats(self) -> list[str]:
        return [] if math.isnan(self.summary.mean) else [CAVEAT]
