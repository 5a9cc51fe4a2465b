"""The engine for the factorization bounds, plain and augmented, of MESP and GMESP."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from mespmodels.formulations import gamma, linalg
from mespmodels.formulations.arrays import FREE, IN, Indices, State, Vector
from mespmodels.formulations.instances.entropy import CovarianceInstance
from mespmodels.formulations.majorant import Tangent
from mespmodels.solvers.engines.base import Context, Engine, Verdict, lift
from mespmodels.solvers.native.gradient import ascend

WARM_STEPS, COLD_STEPS = 25, 200
PATIENCE = 2.0
LARGEST_FOR_KAPPA = 700
WIDEST_SUPPORT = 900  # keeps one step well under a second


@dataclass(slots=True)
class Shares:
    x: Vector
    prices: Vector | None  # of the problem's rows
    kappa: float  # still valid below this node: conditioning and deleting never lower the least eigenvalue
    size_at_kappa: int
    estimate: float


def spectrum_work(m: int, support: int) -> float:
    return 1e-9 * (1.2e5 + 80 * support**2 + 0.25 * support**3 + 0.06 * m * support**2 + 3 * m * support)


class FactorizationEngine(Engine):
    def __init__(self, instance: CovarianceInstance, *, augmented: bool = True, proving: bool = False) -> None:
        self._instance, self._augmented, self._proving = instance, augmented, proving

    def examine(self, state: State, warm: Any, context: Context) -> Verdict:
        if 2 * spectrum_work(len(state), self._instance.s - int(np.count_nonzero(state == IN))) > context.seconds_left() + 0.5:
            return Verdict(np.inf, warm=warm)  # not even one step would end in time
        restricted, kept = self._instance.restrict(state)
        node = cast(CovarianceInstance, restricted)
        C, region, work = node.padded, node.region, 1.5e-4 + 1e-8 * len(kept) ** 2
        kappa, size_at_kappa = (warm.kappa, warm.size_at_kappa) if warm else (0.0, 2 * len(kept))
        if self._augmented and len(kept) <= LARGEST_FOR_KAPPA and len(kept) < (1 - len(kept) / 3000) * size_at_kappa:
            kappa, size_at_kappa = max(kappa, linalg.eigenvalue_floor(C)), len(kept)
            work += 1e-9 * (20 * len(kept) ** 2 + 0.1 * len(kept) ** 3)
        spectra: list[gamma.Spectrum] = []

        def tangent_at(x: Vector) -> Tangent:
            spectra[:] = [gamma.spectrum(C, x, node.t, kappa, node.offset)]
            return spectra[0].tangent

        rows = region.origins
        prices = warm.prices[rows] if warm and warm.prices is not None else None
        start = self._start(node, kept, warm, context.leader)
        bound, estimate, best = np.inf, -np.inf, None
        for steps, iterate in enumerate(ascend(tangent_at, region, start, prices, max(WIDEST_SUPPORT, 1.2 * node.s)), 1):
            work += spectrum_work(len(kept), len(spectra[0].support))
            majorant = spectra[0].sharpened() if node.t == node.s else iterate.tangent.majorant
            majorant = region.charge(majorant, iterate.multipliers)
            if (tried := region.bound(majorant)) < bound or best is None:
                bound, best = tried, (majorant, iterate)
            estimate = iterate.merit if len(rows) else max(estimate, iterate.merit)
            doubt = abs(bound - estimate) + iterate.violation
            settled = doubt < 1e-7 or estimate - context.cutoff > PATIENCE * doubt
            if bound <= context.cutoff or settled or steps >= (WARM_STEPS if warm else COLD_STEPS):
                break
            if context.seconds_left() < spectrum_work(len(kept), len(spectra[0].support)):
                break
        assert best is not None
        majorant, iterate = best
        verdict = lift(majorant, iterate.x, kept, state, self._instance.s, context.cutoff)
        verdict.work = work
        if verdict.x is not None:
            prices = np.zeros(len(self._instance.region.b), np.float32)
            prices[rows] = iterate.multipliers
            verdict.warm = Shares(
                verdict.x.astype(np.float32), prices if len(rows) else None, kappa, size_at_kappa, estimate
            )
        if self._proving:
            verdict.witness = {
                "kind": "factorization",
                "kappa": kappa,
                "x": iterate.x,
                "rows": rows,
                "multipliers": iterate.multipliers,
            }
        return verdict

    @staticmethod
    def _start(node: CovarianceInstance, kept: Indices, warm: Shares | None, leader: Indices | None) -> Vector:
        region = node.region
        if warm is None and region.n <= 4 * region.s:
            return region.centre()
        if warm is not None:
            x = warm.x[kept].astype(float)
        else:
            x = np.isin(kept, leader).astype(float) if leader is not None else np.zeros(len(kept))
        # Spreading a shortfall over every variable would make the support, and so each step, large.
        idle = np.flatnonzero((x == 0) & (region.state == FREE))
        missing = max(0, region.left + 2 - (len(region.free) - len(idle)))
        x[idle[np.argsort(-np.diagonal(node.C)[idle])[missing:]]] = -2
        return region.project(x)
