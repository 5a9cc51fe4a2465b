"""The engine for the factorization bounds, plain and augmented, of MESP and GMESP."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.linalg import lapack

from mespmodels.engines.base import Context, Engine, Verdict, Warm
from mespmodels.engines.common.schur import condition
from mespmodels.engines.factorization.probing import bounds_without
from mespmodels.engines.smooth.engine import solve_node
from mespmodels.formulations.core import gamma, linalg, tolerances
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Indices, Matrix, State, Vector
from mespmodels.formulations.core.majorant import Majorant, Tangent
from mespmodels.formulations.instances.entropy import CovarianceInstance, Entropy
from mespmodels.solvers.native.gradient import Iterate

LARGEST_FOR_KAPPA = 700
LEAST_PROBED = 0.5  # of a variable's share
FAINT_KAPPA = 1e-4
WIDEST_SUPPORT = 900  # keeps one step well under a second


@dataclass(slots=True)
class Shares:
    x: Vector
    prices: Vector | None  # of the problem's rows
    kappa: float  # still valid below this node: conditioning and deleting never lower the least eigenvalue
    size_at_kappa: int


def spectrum_work(m: int, support: int) -> float:
    return 1e-9 * (3e5 + 120 * support**2 + 0.25 * support**3 + 0.06 * m * support**2 + 3 * m * support)


def factorization_work(free: int, left: int) -> float:
    """Of a node. Where most variables are chosen, the complement has the better bound."""
    return 3 * spectrum_work(free, min(free, 3 * left // 2)) if 3 * left < 2 * free else np.inf


class FactorizationEngine(Engine):
    def __init__(self, instance: CovarianceInstance, *, augmented: bool = True, proving: bool = False) -> None:
        self._instance, self._augmented, self._proving = instance, augmented, proving
        self._rank: int | None = None

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        left = self._instance.s - int(np.count_nonzero(state == IN))
        setting_up = 7e-8 * np.count_nonzero(state == FREE) ** 2  # two large matrices, in memory never yet touched
        if setting_up + 2 * spectrum_work(len(state), left) > context.seconds_left() + 0.5:
            return Verdict(np.inf, warm=warm)  # not even one step would end in time
        node, C, kept = self._restrict(state)
        m = len(kept)
        kappa, size_at_kappa = (warm.kappa, warm.size_at_kappa) if warm else (0.0, 2 * m)
        uncounted, work = None, 2e-4 + 1e-8 * m**2
        # A kappa that is next to nothing against the variances stays so until the node is much smaller.
        faint = node.t == node.s and kappa < FAINT_KAPPA * float(np.diagonal(C).mean())
        stale = m < (0.6 if faint else 1 - m / 2000) * size_at_kappa + (node.t < node.s)
        if self._augmented and m <= LARGEST_FOR_KAPPA and stale and (node.t < node.s or not self._singular(C)):
            work += 1e-9 * (20 * m**2 + 0.1 * m**3)
            floors = _eigenvalue_floors(node)
            kappa, size_at_kappa = (
                max(kappa, linalg.eigenvalue_floor(C) if floors is None else floors[0]),
                m,
            )
            uncounted = None if floors is None else np.maximum(floors[1:] - kappa, 0)
        latest: list[gamma.Spectrum] = []

        def tangent_at(x: Vector) -> Tangent:
            latest[:] = [gamma.spectrum(C, x, node.t, kappa, node.offset, uncounted)]
            return latest[0].tangent

        def sharpened(tangent: Tangent) -> Majorant:
            return latest[0].sharpened() if node.t == node.s and tangent is latest[0].tangent else tangent.majorant

        def probe(verdict: Verdict, iterate: Iterate) -> None:
            # No checker repeats it, and a GMESP's scores cannot be rescaled.
            if verdict.forced is None or self._proving or node.t < node.s or len(node.region.free) < m:
                return
            candidates = np.flatnonzero(iterate.x > LEAST_PROBED)
            charge = node.region.charge(Majorant.flat(0.0, m), iterate.multipliers)
            without, names = bounds_without(latest[0], candidates, node.s, charge), kept[candidates]
            verdict.forced[OUT, names] = np.fmin(verdict.forced[OUT, names], without)
            verdict.work += 1e-4 + len(candidates) * m * (1e-8 + 1e-10 * node.s)

        rows = node.region.origins
        verdict, iterate = solve_node(
            tangent_at,
            node.region,
            kept,
            state,
            self._start(node, kept, warm, context.leader),
            context,
            prices=warm.prices[rows] if warm and warm.prices is not None else None,
            warm=warm is not None,
            step_work=lambda support: spectrum_work(m, support),
            sharpen=sharpened,
            probe=probe,
            widest=max(WIDEST_SUPPORT, 1.2 * node.s),
        )
        verdict.work += work
        if verdict.x is not None:
            prices = np.zeros(len(self._instance.region.b), np.float32)
            prices[rows] = iterate.multipliers
            verdict.warm = Shares(verdict.x.astype(np.float32), prices if len(rows) else None, kappa, size_at_kappa)
        if self._proving:
            verdict.witness = {
                "kind": "factorization",
                "kappa": kappa,
                "x": iterate.x,
                "rows": rows,
                "multipliers": iterate.multipliers,
            }
        return verdict

    def _restrict(self, state: State) -> tuple[CovarianceInstance, Matrix, Indices]:
        """The node, its padded matrix and its variables."""
        instance = self._instance
        if isinstance(instance, Entropy) and (state != FREE).any():
            C, free, _, gained = condition(instance.C, state, instance.padding, 1.0)
            if np.isfinite(gained):
                C.flat[:: len(C) + 1] *= 1 + tolerances.padding(len(C), instance.s)
                return Entropy(instance.region.restrict(state, free), C, instance.offset + gained), C, free
        restricted, kept = instance.restrict(state)
        node = cast(CovarianceInstance, restricted)
        return node, node.padded, kept

    def _singular(self, C: Matrix) -> bool:
        """Whether the node has more variables than the first one's rank, so that its kappa is not worth finding."""
        if self._rank is None:
            rank = int(lapack.dpstrf(linalg.correlation(C), tol=1e-9)[2])
            self._rank = rank if rank < len(C) else self._instance.n
        return len(C) > self._rank

    @staticmethod
    def _start(node: CovarianceInstance, kept: Indices, warm: Shares | None, leader: Indices | None) -> Vector:
        region = node.region
        if warm is None and region.n <= min(4 * region.s, WIDEST_SUPPORT):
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


def _eigenvalue_floors(node: CovarianceInstance) -> Vector | None:
    """In a GMESP: a floor under the matrix's eigenvalues, then under each of a subset's that does not count.

    By interlacing, a subset's j-th least eigenvalue is at least the j-th least of all live variables, and at
    least the (j - left)-th least of those already chosen.
    """
    spare, left = node.s - node.t, node.region.left
    if not spare:
        return None
    values = np.linalg.eigvalsh(node.padded)
    floors = values[:spare].copy()
    if left < spare:
        chosen = np.flatnonzero(node.region.state == IN)
        floors[left:] = np.maximum(floors[left:], np.linalg.eigvalsh(node.padded[chosen][:, chosen])[: spare - left])
    return np.maximum(np.append(values[0], floors) - tolerances.roundoff(2 * node.n, float(values[-1])), 0)
