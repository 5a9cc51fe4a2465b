"""What an experiment's answer adds: a run sheet, and its efficiency."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from mespmodels.gate import Frame
from mespmodels.problems.doptimal import DOptimal
from mespmodels.results.findings import Findings


@dataclass(frozen=True, eq=False)
class DesignFindings(Findings):
    problem: DOptimal

    @cached_property
    def d_efficiency(self) -> float | None:
        return self.problem.d_efficiency(list(self.record.selected)) if self.record.indices else None

    @property
    def d_criterion(self) -> float | None:
        return self.problem.d_criterion(self.record.value) if self.record.indices else None

    @property
    def is_experiment(self) -> bool:
        return self.problem.replicated or self.problem.factors is not None or len(self.problem.done) > 0

    @property
    def factors(self) -> Frame | None:
        return self.problem.factors

    def figures(self) -> list[tuple[str, str]]:
        if self.d_efficiency is None:
            return []
        return [
            ("efficiency", f"{self.d_efficiency:.2%} (D-efficiency, against the best approximate design)"),
            ("D", f"{self.d_criterion:.6g} (det^(1/parameters) / runs)"),
        ]

    def fields(self) -> dict[str, object]:
        header, *rows = self.sheet()
        return {
            "d_efficiency": self.d_efficiency,
            "d_criterion": self.d_criterion,
            "terms": self.problem.terms,
            "counts": Counter(self.record.selected),
            "run_sheet": [dict(zip(header, row, strict=True)) for row in rows],
        }

    def gap_in_words(self) -> str:
        gap = self.record.gap
        return (
            f"The best design may be this one, and is at most {gap:.3g} better: this one is at "
            f"least {math.floor(1e4 * math.exp(-gap / len(self.problem.terms))) / 100}% as D-efficient."
        )
