"""A weighted average of relaxations over the same x (Chen, Fampa, Lambert and Lee).

Every average is a bound, and the best one is often below each part. The weights lead `log_scale`, so one
search sets them together with the parts' own scales.
"""

from dataclasses import replace

import numpy as np

from mespmodels.formulations.core.arrays import Expression, Indices, Vector
from mespmodels.formulations.core.base import Declaration, Formulation, Point
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.majorant import Majorant, Tangent
from mespmodels.formulations.core.region import Region


class Mix(Formulation):
    def __init__(self, instance: Instance, parts: list[Formulation]) -> None:
        super().__init__(instance)
        self.parts = parts
        self.name = "+".join(part.name for part in parts)
        self.scaling = ", ".join(part.scaling for part in parts)
        self.mathematics = "the weighted average of\n" + "\n".join(f"  {p.name}: {p.mathematics}" for p in parts)
        self.latex = "+".join(rf"\alpha_{k + 1}\big[{part.latex}\big]" for k, part in enumerate(parts))
        self.any_size = all(part.any_size for part in parts)
        self.weigh(np.ones(len(parts)))

    def weigh(self, weights: Vector) -> None:
        """Take these weights, and each part's present scale."""
        self.rescale(np.concatenate([weights, *(part.log_scale for part in self.parts)]))

    @property
    def capabilities(self) -> frozenset[str]:
        shared = frozenset.intersection(*(part.capabilities for part in self.parts))
        separable = all(part.capabilities & {"split", "lifted"} for part in self.parts)
        return shared & {"smooth", "hessian", "conic", "linear"} | ({"separable"} if separable else set())

    def weighted(self) -> list[tuple[float, Formulation]]:
        return [(weight, part) for weight, part in zip(self.weights, self.parts, strict=True) if weight > 0]

    def views(self, point: Point) -> list[Point]:
        extras = point.extras.get("parts") or [{}] * len(self.parts)
        return [replace(point, extras=own) for own in extras]

    def tangent(self, x: Vector) -> Tangent:
        return Tangent.mix([part.tangent(x) for _, part in self.weighted()], self.weights[self.weights > 0])

    def declare(self, x: Expression) -> Declaration:
        declared = {k: self.parts[k].declare(x) for k in np.flatnonzero(self.weights).tolist()}

        def refresh() -> None:
            for declaration in declared.values():
                declaration.refresh()

        objective = sum(self.weights[k] * declaration.objective for k, declaration in declared.items())
        constraints = [constraint for declaration in declared.values() for constraint in declaration.constraints]
        return Declaration(objective, constraints, refresh, lambda: self.extras_of(declared))

    def extras_of(self, solved: dict[int, Declaration]) -> dict[str, object]:
        extras: list[dict[str, object]] = [{} for _ in self.parts]
        for k, declaration in solved.items():
            # A part's own multipliers come scaled by its weight.
            found, weight = declaration.read(), self.weights[k]
            if "X" in found:
                extras[k] = {"X": found["X"], "slack": found["slack"] / weight}
            elif "duals" in found:
                extras[k] = found | {"duals": [None if dual is None else dual / weight for dual in found["duals"]]}
        return {"parts": extras}

    def majorant(self, point: Point) -> Majorant:
        used, views = np.flatnonzero(self.weights), self.views(point)
        return Majorant.mix([self.parts[k].majorant(views[k]) for k in used], self.weights[used])

    def values(self, point: Point) -> Vector:
        return np.array([part.value(view) for part, view in zip(self.parts, self.views(point), strict=True)])

    def value(self, point: Point) -> float:
        used = self.weights > 0
        return float(self.weights[used] @ self.values(point)[used])

    def is_feasible(self, point: Point) -> bool:
        views = self.views(point)
        return all(self.parts[k].is_feasible(views[k]) for k in np.flatnonzero(self.weights))

    def cone_orders(self) -> list[int]:
        return [order for part in self.parts for order in part.cone_orders()]

    def restrict_to(self, region: Region) -> None:
        self.region = region
        for part in self.parts:
            part.restrict_to(region)

    def rescale(self, log_scale: Vector) -> None:
        self.log_scale = log_scale
        shares, *scales = np.split(log_scale, np.cumsum([len(self.parts), *(len(p.log_scale) for p in self.parts)]))
        shares = shares if shares.any() else np.ones(len(shares))
        self.total, self.weights = float(shares.sum()), shares / shares.sum()
        for part, scale in zip(self.parts, scales, strict=False):
            if not np.array_equal(scale, part.log_scale):
                part.rescale(scale)

    @property
    def revision(self) -> int:
        return hash((*(part.revision for part in self.parts), *(self.weights > 0).tolist()))

    def scale_limits(self) -> list[tuple[float, float]]:
        # A lifted part of no weight would be left unsolved, and the search needs its value.
        shares = [(0.0 if "smooth" in part.capabilities else 0.01, 1.0) for part in self.parts]
        return shares + [limit for part in self.parts for limit in part.scale_limits()]

    def scale_owners(self) -> Indices:
        return np.concatenate([np.full(len(self.parts), -1), *(part.scale_owners() for part in self.parts)])

    def parameters(self) -> dict[str, object]:
        own = {
            f"{part.name}.{key}": value
            for part in self.parts
            for key, value in (part.parameters() | part.notes).items()
        }
        return {"weights": self.weights, **own}
