"""What an experiment's answer adds: a run sheet, its efficiency, and its standard errors."""

import math
import random
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from mespmodels.formulations.core.arrays import Vector
from mespmodels.gate import Frame
from mespmodels.problems.doptimal import DOptimal
from mespmodels.problems.experiments.runs import unused_name
from mespmodels.results.findings import Findings, Table


@dataclass(frozen=True, eq=False)
class DesignFindings(Findings):
    problem: DOptimal

    @cached_property
    def d_efficiency(self) -> float | None:
        return self.problem.d_efficiency(list(self.record.selected)) if self.record.indices else None

    @property
    def d_criterion(self) -> float | None:
        return self.problem.d_criterion(self.record.value) if self.record.indices else None

    @cached_property
    def standard_errors(self) -> Vector | None:
        runs = self.problem.design[list(self.record.indices)]
        return self.problem.model.standard_errors(runs) if len(runs) else None

    @property
    def is_experiment(self) -> bool:
        problem, is_shuffled = self.problem, self.record.run_seed is not None
        return problem.replicated or problem.factors is not None or len(problem.done) > 0 or is_shuffled

    def sheet(self) -> Table:
        header, *rows = super().sheet()
        if self.record.run_seed is None:
            return [header, *rows]
        counts = Counter(self.record.indices).values()
        runs = [(*row[:-1], 1) for row, count in zip(rows, counts, strict=True) for _ in range(count)]
        # Of Python's random methods, only this one is promised to repeat in later versions.
        dice = random.Random(self.record.run_seed)
        runs.sort(key=lambda _: dice.random())
        return [(unused_name("run", header), *header), *((k, *run) for k, run in enumerate(runs, 1))]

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
        (header, *rows), errors = self.sheet(), self.standard_errors
        return {
            "d_efficiency": self.d_efficiency,
            "d_criterion": self.d_criterion,
            "terms": self.problem.terms,
            "standard_errors": None if errors is None else dict(zip(self.problem.terms, errors, strict=True)),
            "run_seed": self.record.run_seed,
            "counts": Counter(self.record.selected),
            "run_sheet": [dict(zip(header, row, strict=True)) for row in rows],
        }

    def gap_in_words(self) -> str:
        gap = self.record.gap
        return (
            f"The best design may be this one, and is at most {gap:.3g} better: this one is at "
            f"least {math.floor(1e4 * math.exp(-gap / len(self.problem.terms))) / 100}% as D-efficient."
        )
