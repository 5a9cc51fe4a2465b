"""What can be said of the answer to any problem. A kind of problem says more in a subclass."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mespmodels.gate import Frame
from mespmodels.problems.experiments.runs import unused_name
from mespmodels.results.record import Record
from mespmodels.text import printable

Table: TypeAlias = list[tuple[object, ...]]  # a header, then the rows


def times_as_large(gain: float) -> str:
    """What a positive gain in ldet does to a determinant, with digits enough to tell the ratio from 1."""
    digits = 4 if gain >= 1e-3 else 2 - math.floor(math.log10(max(gain, 1e-12)))
    return f"{math.exp(gain):.{digits}g} times as large"


@dataclass(frozen=True, eq=False)
class Findings:
    record: Record

    @property
    def entropy(self) -> float | None:
        return self.record.problem.entropy(self.record.value) if self.record.indices else None

    @cached_property
    def contributions(self) -> tuple[float, ...]:
        problem, indices = self.record.problem, self.record.indices
        if not indices:
            return ()
        return tuple(problem.instance.contributions(problem.to_variables(np.array(indices))).tolist())

    @property
    def is_experiment(self) -> bool:
        """Whether the answer reads best as a run sheet."""
        return False

    @property
    def factors(self) -> Frame | None:
        """The settings that a run sheet shows for each candidate."""
        return None

    def sheet(self) -> Table:
        runs, factors = Counter(self.record.indices), self.factors
        names = [] if factors is None else list(factors.columns)
        settings = [] if factors is None else [column.iloc[list(runs)].tolist() for _, column in factors.items()]
        index, label, count = (unused_name(name, names) for name in ("index", "label", "count"))
        rows = zip(runs, (self.record.problem.labels[i] for i in runs), *settings, runs.values(), strict=True)
        return [(index, label, *names, count), *rows]

    def table(self) -> Table:
        if self.is_experiment:
            return self.sheet()
        rows = zip(self.record.indices, self.record.selected, self.contributions, strict=True)
        return [("index", "label", "contribution"), *rows]

    def changes(self) -> list[list[str]]:
        """A table to show in place of the chosen, where most of those are no news."""
        return []

    def named(self, indices: Sequence[int]) -> str:
        """A subset on one line."""
        return ", ".join(printable(self.record.problem.labels[i]) for i in indices)

    def figures(self) -> list[tuple[str, str]]:
        """What is shown after the value, each with its name."""
        return [] if self.entropy is None else [("entropy", f"{self.entropy:.6f} nats")]

    def fields(self) -> dict[str, object]:
        """What is added to the JSON."""
        return {}

    def caveats(self) -> list[str]:
        """Sentences that follow the explanation."""
        return []

    def gap_in_words(self) -> str:
        gap = self.record.gap
        each = 100 * math.expm1(gap / (2 * self.record.problem.s))
        return (
            f"The best subset may be this one, and is at most {gap:.3g} better: a determinant up to "
            f"{times_as_large(gap)}, or {each:.2g}% in standard deviation for each variable chosen."
        )
