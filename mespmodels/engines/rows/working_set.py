"""The factorization bound of a node, solved on a working set of variables and priced on any others.

For any one subset, only the included variables, the working set and the subset take part in the argument. Their
block, padded, is semidefinite and at least the exact one, so the dense bound's reasoning applies to it unchanged.
"""

import numpy as np
from scipy.linalg import solve_triangular

from mespmodels.engines.base import Context
from mespmodels.engines.factorization.engine import spectrum_work
from mespmodels.formulations.core import gamma, tolerances
from mespmodels.formulations.core.arrays import IN, Indices, Matrix, State, Vector
from mespmodels.formulations.core.majorant import Majorant, Tangent
from mespmodels.formulations.instances.implicit import ImplicitEntropy
from mespmodels.solvers.native.gradient import ascend

ALIKE = 0.3  # a squared cosine, in the dual point's metric
MOST_STEPS = 40


class Expired(Exception):
    """Time ran out during a pass."""


class WorkingSet:
    """The best point found on `members`, which are free at `state`, and the majorant that it gives."""

    def __init__(
        self,
        instance: ImplicitEntropy,
        state: State,
        members: Indices,
        x: Vector,
        multipliers: Vector,
        accuracy: float,
        context: Context,
    ) -> None:
        self._context = context
        self._source = source = instance.source
        self._region, self._given = instance.region, np.flatnonzero(state == IN)
        order = len(members) + instance.s
        self._padding = tolerances.padding(order, instance.s) + source.slack(order)
        self._factor = np.linalg.cholesky(self._padded(self._given))
        explained = self._explained(source.block(self._given, members))
        C = self._padded(members) - explained.T @ explained
        offset = instance.offset + 2 * float(np.log(np.diagonal(self._factor)).sum())
        region, kappa = instance.region.restrict(state, members), source.floor
        latest: list[gamma.Spectrum] = []

        def tangent_at(x: Vector) -> Tangent:
            latest[:] = [gamma.spectrum(C, x, region.s, kappa, offset)]
            return latest[0].tangent

        self.work, lowest, best = 3e-4 + source.entry_work * len(members) ** 2, np.inf, None
        start = region.project(np.where(x > 0, x, -1e-3))
        for steps, iterate in enumerate(ascend(tangent_at, region, start, multipliers[region.origins]), 1):
            self.work += spectrum_work(len(members), int(np.count_nonzero(iterate.x)))
            bound = region.bound(region.charge(iterate.tangent.majorant, iterate.multipliers))
            if iterate.tangent is latest[0].tangent and (best is None or bound < lowest):
                lowest, best = bound, (latest[0], iterate)
            if abs(lowest - iterate.merit) + iterate.violation < accuracy or steps >= MOST_STEPS or context.expired():
                break
        assert best is not None
        self._spectrum, iterate = best
        self._explains = explained[:, self._spectrum.support]
        self.members, self.x, self.value = members[iterate.x > 0], iterate.x[iterate.x > 0], iterate.merit
        self.multipliers = np.zeros(len(multipliers))
        self.multipliers[region.origins] = iterate.multipliers

    def _padded(self, variables: Indices) -> Matrix:
        block = self._source.block(variables, variables)
        block.flat[:: len(block) + 1] *= 1 + self._padding
        return block

    def _explained(self, covariances: Matrix) -> Matrix:
        if not len(covariances):
            return covariances
        return np.asarray(solve_triangular(self._factor, covariances, lower=True, check_finite=False))

    def majorant(self, among: Indices) -> Majorant:
        """Over `among`, which is sorted and has the included variables and the members. The rows are charged."""
        source = self._source if len(among) == self._source.n else self._source.restricted(among)
        given, needed = len(self._given), np.searchsorted(among, np.append(self._given, self.members))
        scores = np.empty(source.n)
        for span in source.spans(len(needed)):
            if span.start and self._context.expired():
                raise Expired
            rows, variances = source.rows(needed, span), source.diagonal[span] * (1 + self._padding)
            if given:
                explained = self._explained(rows[:given])
                rows = rows[given:] - self._explains.T @ explained
                variances -= np.einsum("ij,ij->j", explained, explained)
            scores[span] = self._spectrum.scores_of(rows, variances)
        self.work += pass_work(source.entry_work, len(needed), source.n)
        scores[needed[given:]] = self._spectrum.tangent.majorant.scores[self._spectrum.support]
        majorant = self._spectrum.sharpened(scores)
        majorant.scores[needed[:given]] = 0.0
        if not self.multipliers.any():
            return majorant
        charged = self._region.charge(majorant.embedded(among, self._source.n), self.multipliers)
        return Majorant(charged.constant, charged.scores[among])

    def newcomers(self, candidates: Indices, most: int, accuracy: float) -> Indices:
        """Those worth taking in, if together they hold the bound up by more than `accuracy`."""
        among = np.unique(np.concatenate([self._given, self.members, candidates]))
        scores = self.majorant(among).scores
        own, left = np.isin(among, self.members), round(float(self.x.sum()))
        best_own = np.sort(scores[own])[-left:]
        better = np.flatnonzero(~own & ~np.isin(among, self._given) & (scores > best_own[0]))
        if np.sort(np.append(best_own, scores[better]))[-left:].sum() - best_own.sum() <= accuracy:
            return better[:0]
        return self._unlike(among[better[np.argsort(-scores[better])]], most)

    def _unlike(self, ranked: Indices, most: int) -> Indices:
        """Some of the variables, best first, skipping those that would do the same work as an earlier one."""
        source, spectrum = self._source.restricted(ranked), self._spectrum
        explained = self._explained(self._source.block(self._given, ranked))
        images = spectrum.projector @ (self._source.block(self.members, ranked) - self._explains.T @ explained)
        images = np.vstack([explained, images * np.sqrt(spectrum.delta)])
        lengths = source.diagonal - np.einsum("ij,ij->j", images, images)
        open_to, taken = np.ones(len(ranked), bool), list[int]()
        while len(taken) < most and open_to.any():
            taken.append(i := int(open_to.argmax()))
            row = source.rows(np.array([i]))[0] - images[:, i] @ images
            open_to &= row * row < ALIKE * lengths[i] * lengths
            open_to[i] = False
        self.work += pass_work(source.entry_work, len(self.members) + 2 * len(taken), len(ranked)) + 3e-5 * len(taken)
        return ranked[taken]


def pass_work(entry_work: float, rows: int, n: int) -> float:
    return 1e-4 + n * (rows * (entry_work + 2e-11 * rows) + 3e-8)
