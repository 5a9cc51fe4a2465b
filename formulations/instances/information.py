"""Remote sampling's objective: ldet C[S,S] - ldet (C[S,S] given the targets)."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular

from mespmodels.formulations.core import linalg, tolerances
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Indices, Matrix, State, Vector, flipped
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.majorant import Majorant
from mespmodels.formulations.core.pencil import Pencil
from mespmodels.formulations.instances.entropy import determinant_swap_gains, regression

# Keeps heuristics going through singular subsets.
_RIDGE = 1e-9
_INVERTING_RIDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Information(Instance):
    """`joint` is the covariance of the n variables followed by independent targets."""

    joint: Matrix

    kind = "RemoteSampling"
    default_bounds = ("remote",)

    @property
    def targets(self) -> Indices:
        return np.arange(self.n, len(self.joint))

    def _logdet(self, *groups: Indices) -> float:
        members = np.concatenate(groups)
        return linalg.logdet(self.joint[np.ix_(members, members)])

    def _information(self, subset: Indices) -> float:
        alone = self._logdet(subset)
        if alone == -np.inf:
            return -np.inf
        return alone + self._logdet(self.targets) - self._logdet(subset, self.targets)

    def value(self, subset: Indices) -> float:
        value = self._information(subset)
        if value == np.inf:
            raise InputError(
                f"The variables at positions {subset.tolist()} determine a combination of the targets "
                "exactly, so the information is infinite. Add measurement noise to the diagonal (a nugget)."
            )
        return value

    def restrict(self, state: State) -> tuple["Information", Indices]:
        live = np.flatnonzero(state != OUT)
        kept = np.concatenate([live, self.targets])
        return Information(self.region.restrict(state, live), self.joint[np.ix_(kept, kept)]), live

    def pencil(self, state: State) -> tuple[Pencil, Indices]:
        """The objective over the free variables, given the chosen. Raises LinAlgError if rounding hides its size.

        The numerator's variances are padded and the denominator's shaved, so that rounding cannot lower a value.
        """
        chosen, free = np.flatnonzero(state == IN), np.flatnonzero(state == FREE)
        k, given = len(self.targets), len(self.targets) + len(chosen)
        members = np.concatenate([self.targets, chosen, free])
        joint = linalg.correlation(self.joint[np.ix_(members, members)])
        padding = 2 * tolerances.padding(self.s + k, self.s + k) * np.diag(np.diagonal(joint))
        rest = np.arange(given, len(members))
        numerator, gained = linalg.schur(joint + padding, np.arange(k, given), rest)
        L = np.linalg.cholesky((joint - padding)[:given, :given])
        explained = solve_triangular(L, joint[:given, given:], lower=True, check_finite=False)
        denominator = (joint - padding)[given:, given:] - explained.T @ explained
        lost = 2 * float(np.log(np.diagonal(L)[k:]).sum())
        allowance = tolerances.roundoff(self.s, abs(gained) + abs(lost) + self.s)
        return Pencil(numerator, denominator, self.s - len(chosen), gained - lost + allowance), free

    @cached_property
    def twins(self) -> Indices:
        """A number for each variable, shared by those that are multiples of each other; -1 for a constant."""
        n, scales = self.n, linalg.deviations(self.joint)[: self.n]
        least = (1 - tolerances.zero_pivot(2) / 16) * scales
        first = np.array([(np.abs(self.joint[i, :n]) >= least * scales[i]).argmax() for i in range(n)], dtype=np.intp)
        return np.where(np.diagonal(self.joint)[:n] > 0, first, -1)

    def inverse_pencil(self, state: State) -> tuple[Pencil, Indices]:
        """As `pencil`, but scoring the free variables that are left out.

        Singular candidates get a ridge: A / B is at most the largest eigenvalue, so it is at most what it becomes
        when B gains a ridge and A that multiple of the same.
        """
        pencil, free = self.pencil(state)
        with suppress(np.linalg.LinAlgError):
            return pencil.complemented(), free
        assert pencil.denominator is not None
        largest, ridge = float(self._spectrum(state)[1].max(initial=1.0)), _INVERTING_RIDGE * np.eye(len(free))
        ridged = replace(pencil, numerator=pencil.numerator + largest * ridge, denominator=pencil.denominator + ridge)
        return ridged.complemented(), free

    def complemented(self) -> "LeftOut":
        return LeftOut(self.region.complemented(), self.joint)

    def _spectrum(self, state: State) -> tuple[float, Vector, Vector]:
        """What all live variables tell; and the eigenvalues of the pencil, from above and from below, ascending.

        They are taken on the targets' side, where there are few. Raises LinAlgError if rounding hides them.
        """
        chosen, free, k = np.flatnonzero(state == IN), np.flatnonzero(state == FREE), len(self.targets)
        try:
            L = self._shaved_factor(chosen, free)
        except np.linalg.LinAlgError:
            # Variables that the others determine add nothing.
            given = linalg.schur(self.joint, chosen, free)[0] / np.outer(*[linalg.deviations(self.joint)[free]] * 2)
            _, order, rank, _ = lapack.dpstrf(given, tol=tolerances.zero_pivot(len(chosen) + len(free)), lower=1)
            rank = rank if np.diagonal(given).max(initial=0.0) > tolerances.zero_pivot(len(state)) else 0
            L = self._shaved_factor(chosen, free[order[:rank] - 1])
        first = len(L) - k
        remaining = L[first:, first:]
        logs = np.log(np.diagonal(remaining) * linalg.deviations(self.joint)[self.targets])
        told = self._logdet(self.targets) - 2 * float(logs.sum())
        inverse = np.linalg.inv(remaining)
        gains = inverse @ L[first:, len(chosen) : first]
        singular = np.sort(np.append(np.linalg.svd(gains, compute_uv=False), np.zeros(max(k - gains.shape[1], 0))))
        error = tolerances.roundoff(len(L), float(np.linalg.norm(inverse)) * (1 + singular.max(initial=0.0)) * k**0.5)
        allowance = tolerances.roundoff(k, 4 * float(np.abs(logs).sum()) + abs(told) + k)
        return told + allowance, 1 + (singular + error) ** 2, 1 + np.maximum(singular - error, 0) ** 2

    def _shaved_factor(self, *groups: Indices) -> Matrix:
        """Of these variables and then the targets, at variances so far below 1 that rounding cannot raise a pivot."""
        members = np.concatenate([*groups, self.targets])
        joint = linalg.correlation(self.joint[np.ix_(members, members)])
        joint.flat[:: len(joint) + 1] *= 1 - tolerances.padding(len(joint), len(joint))
        return np.linalg.cholesky(joint)

    def quick_majorant(self) -> Majorant:
        """The spectral bound: of the pencil's eigenvalues, only as many count as there are variables to choose."""
        try:
            told, _, least = self._spectrum(self.region.state)
        except np.linalg.LinAlgError:
            return Majorant.flat(np.inf, self.n)
        uncounted = least[: max(len(least) - self.region.left, 0)]
        return Majorant.flat(told - float(np.log(uncounted).sum()), self.n)

    @cached_property
    def _noisy_pair(self) -> tuple[Matrix, Matrix]:
        noisy = self.joint + _RIDGE * np.diag(linalg.deviations(self.joint) ** 2)
        return noisy[: self.n, : self.n], linalg.schur(noisy, self.targets, np.arange(self.n))[0]

    def addition_scores(self, subset: Indices) -> Vector:
        before, after = (regression(C, subset, 0.0)[2] for C in self._noisy_pair)
        return np.log(before) - np.log(after)

    def swap_gains(self, subset: Indices) -> Matrix:
        before, after = (determinant_swap_gains(C, subset, 0.0) for C in self._noisy_pair)
        return before - after

    def all_singular(self, state: State) -> bool:
        live = np.flatnonzero(state != OUT)
        rank = len(linalg.pivoted_factor(self.joint[np.ix_(live, live)])[1])
        return rank < self.s or self._logdet(np.flatnonzero(state == IN)) == -np.inf


@dataclass(frozen=True, eq=False)
class LeftOut(Instance):
    """The same objective as a function of the variables that are left out, for complementary bounds."""

    joint: Matrix

    kind = Information.kind
    default_bounds = Information.default_bounds

    @cached_property
    def _chosen(self) -> Information:
        return Information(self.region.complemented(), self.joint)

    def _others(self, subset: Indices) -> Indices:
        return np.setdiff1d(np.arange(self.n), subset)

    def value(self, subset: Indices) -> float:
        return self._chosen.value(self._others(subset))

    def restrict(self, state: State) -> tuple["LeftOut", Indices]:
        restricted, kept = self._chosen.restrict(flipped(state))
        return restricted.complemented(), kept

    def pencil(self, state: State) -> tuple[Pencil, Indices]:
        return self._chosen.inverse_pencil(flipped(state))

    def inverse_pencil(self, state: State) -> tuple[Pencil, Indices]:
        return self._chosen.pencil(flipped(state))

    def quick_majorant(self) -> Majorant:
        return self._chosen.quick_majorant().complemented()

    def addition_scores(self, subset: Indices) -> Vector:
        raise NotImplementedError("heuristics work on the variables that are chosen")

    def swap_gains(self, subset: Indices) -> Matrix:
        raise NotImplementedError("heuristics work on the variables that are chosen")
