"""Matrices whose MESP needs no search: paths and spiders in C or its inverse, and exchangeable variables."""

import numpy as np

from mespmodels.engines.base import Context, Engine, Entrant, Verdict, Warm
from mespmodels.engines.common.adapters import Flipped
from mespmodels.formulations.core import linalg, paths, tolerances
from mespmodels.formulations.core.arrays import FREE, IN, Matrix, State
from mespmodels.formulations.instances.entropy import Entropy

SAMPLE = 80
ABANDONED_WORK = 1.0  # nominal seconds


class Recursion(Engine):
    """Dynamic programming; `offset` includes a bound on the effect of every entry taken for zero."""

    def __init__(self, C: Matrix, components: list[paths.Spider], s: int, offset: float) -> None:
        self._C, self._components, self._s, self._offset = C.copy(), components, s, offset
        # The recursion's backward error is a few roundings an entry, whatever the size.
        self._C.flat[:: len(C) + 1] *= 1 + tolerances.padding(4, paths.MOST_LEGS)

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        try:
            value, subset = paths.best_subset(self._C, self._components, state, self._s, context.expired)
        except paths.Abandoned:
            return Verdict(np.inf, work=ABANDONED_WORK, outlook=np.inf)
        if value == -np.inf:
            return Verdict(value)
        context.offer(subset)
        size = abs(self._offset) + float(np.abs(np.log(np.diagonal(self._C)[subset])).sum()) + abs(value)
        undecided = subset[state[subset] == FREE]
        return Verdict(
            self._offset + value + tolerances.roundoff(self._s, size), branch=int(undecided[0]), outlook=1e-9
        )


class Exchangeable(Engine):
    """Equal variances and equal covariances: every subset has the same submatrix."""

    def __init__(self, instance: Entropy) -> None:
        self._instance = instance

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        subset = self._instance.region.with_state(state).best_vertex(np.zeros(len(state)))
        context.offer(subset)
        return Verdict(self._instance.value(subset), branch=int(subset[state[subset] != IN][0]), outlook=1e-9)


def special_entrants(instance: Entropy, gap: float) -> list[Entrant]:
    special = detect(instance, gap)
    return [Entrant(special[1], lambda _: special[0])] if special else []


def detect(instance: Entropy, gap: float) -> tuple[Engine, str] | None:
    """An engine that solves the instance directly, and what it does in words."""
    C, n = instance.C, instance.n
    if len(instance.region.b) or n < 2:
        return None
    off_diagonal = C.ravel()[1:].reshape(n - 1, n + 1)[:, :-1]
    if C[0, 1] and np.ptp(np.diagonal(C)) == 0 and np.ptp(C[0, 1:]) == 0 and np.ptp(off_diagonal) == 0:
        return Exchangeable(instance), "symmetry: all subsets tie"
    if (components := paths.spiders(C != 0)) is not None:
        return Recursion(C, components, instance.s, instance.offset), _describe(components, "the matrix")
    # Any block of a matrix whose inverse is a forest of spiders has a sparse inverse too, which is quick to rule out.
    for size in sorted({min(n, SAMPLE), n}):
        try:
            R = linalg.inverse_factor(C[:size, :size])
        except np.linalg.LinAlgError:
            return None
        P = R.T @ R
        support = np.abs(linalg.correlation(P)) > tolerances.NEGLIGIBLE_ENTRY
        if np.count_nonzero(support) > (paths.MOST_LEGS + 1) * size:
            return None
    if (components := paths.spiders(support)) is None:
        return None
    P *= support
    error = _sparsening_error(C, P)
    if not error < gap / 4:
        return None
    offset = instance.offset + linalg.logdet(C) + error
    return Flipped(Recursion(P, components, n - instance.s, offset)), _describe(components, "the inverse")


def _sparsening_error(C: Matrix, P: Matrix) -> float:
    """A bound on |ldet P[T,T] - ldet inv(C)[T,T]| over all T, by interlacing the eigenvalues of CP."""
    n, scale = len(C), linalg.deviations(C)
    C, P = linalg.correlation(C), P * scale * scale[:, None]
    residual = C @ P - np.eye(n)
    # CP is similar to a symmetric matrix, so its distance from I bounds the norm of its eigenvalues' deviations.
    rounding = tolerances.roundoff(paths.MOST_LEGS, float(np.linalg.norm(np.abs(C) @ np.abs(P))))
    deviation = float(np.linalg.norm(residual)) + rounding
    return float(np.sqrt(n)) * deviation / (1 - deviation) if deviation < 0.5 else np.inf


def _describe(components: list[paths.Spider], where: str) -> str:
    if any(spider.body is not None for spider in components):
        shape = "a spider" if len(components) == 1 else "a union of paths and spiders"
    else:
        shape = "tridiagonal, in some order"
    return f"dynamic programming: {where} is {shape}"
