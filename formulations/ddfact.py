"""The factorization bound DDFact (Nikolov; Chen, Fampa and Lee) and its augmented form (Li):

    max  Gamma_t(G'Diag(Upsilon o x)G; kappa) - x'log Upsilon,     GG' = C - kappa I

t is s except in a GMESP, where only factors below 1 enter the last term (docs/gmesp.md). The plain bound has kappa = 0;
the augmented one has any kappa up to the least eigenvalue of C, which is the best and the default.
In conic form, Gamma_t is the best that t numbers can do which majorise the eigenvalues of X:

    Gamma_t(X; kappa) = max { sum log(z + kappa) :  z_1 >= ... >= z_t,  sum z = tr X,
                              (the sum of the j largest eigenvalues of X) <= z_1 + ... + z_j  for j < t }.
"""

from numbers import Real
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mespmodels.formulations.core import gamma, linalg, tolerances
from mespmodels.formulations.core.arrays import Expression, Indices, Matrix, Vector
from mespmodels.formulations.core.base import Declaration, Keywords, Point
from mespmodels.formulations.core.errors import InputError, unknown
from mespmodels.formulations.core.gamma_model import gamma_in_cvxpy
from mespmodels.formulations.core.majorant import Majorant, Tangent
from mespmodels.formulations.instances.entropy import CovarianceInstance
from mespmodels.formulations.transforms.scaling import VarianceScaling

_FACTORS = ("cholesky", "spectral", "sqrt")
_KAPPA_AND_SCALES = "Scaling variables one by one changes which kappa are valid. Leave out `kappa` or `scaling`."


def _factor_of(C: Matrix, given: str | ArrayLike) -> Matrix:
    if isinstance(given, str):
        if given not in _FACTORS:
            raise unknown("factor", given, _FACTORS)
        F = linalg.pivoted_factor(C)[0]
        if given == "cholesky":
            return F
        left, lengths, _ = np.linalg.svd(F, full_matrices=False)
        return np.asarray(left * lengths if given == "spectral" else left * lengths @ left.T)
    remedy = f"Give one of {', '.join(_FACTORS)}, or a matrix F with {len(C)} rows and FF' = C."
    try:
        F = np.asarray(given).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"factor is not a matrix of real numbers. {remedy}") from None
    if F.ndim != 2 or len(F) != len(C):
        raise InputError(f"factor has shape {F.shape}. {remedy}")
    units = linalg.deviations(C)
    if not (miss := float(np.abs((F @ F.T - C) / units / units[:, None]).max())) <= 1e-8:
        raise InputError(
            f"FF' differs by {miss:.3g}, at unit variances, from the matrix that the bound works on, which under a "
            f"complement or a mask is the inverse or the masked one. {remedy}"
        )
    return F


class DDFact(VarianceScaling):
    name = "ddfact"
    kinds = ("MESP", "GMESP")
    configured_as: ClassVar[tuple[str, ...]] = ("ddfact",)
    per_variable = ("factor",)
    augmented = False
    chosen_kappa: float | None = None
    mathematics = "Gamma_t(F'Diag(Upsilon o x)F) - x'log Upsilon,  where FF' = C"
    latex = r"\Gamma_t\big(F^\top\mathrm{Diag}(\Upsilon\circ x)F\big)-x^\top\log\Upsilon"

    def __init__(self, instance: CovarianceInstance, *, factor: str | ArrayLike | None = None) -> None:
        super().__init__(instance)
        self._chosen_factor = None if factor is None else _factor_of(instance.C, factor)
        self.unscaled, self.t, self.offset = instance.padded, instance.t, instance.offset
        self._rank_source, self._scales_applied = instance.C, 0
        self._apply(np.zeros(instance.n))

    def _apply(self, logs: Vector, shrinking: Vector | None = None) -> None:
        """`log_upsilon` is what the last term takes off: in a GMESP at most 0, and at most `logs`."""
        self._roots = roots = np.exp(logs / 2)
        self.log_upsilon = logs if shrinking is None else np.minimum(-shrinking, np.minimum(logs, 0))
        self.C = self.unscaled * roots * roots[:, None] if logs.any() else self.unscaled
        self.kappa = linalg.eigenvalue_floor(self.C) if self.augmented else 0.0
        if self.chosen_kappa is not None:
            if np.ptp(logs):
                raise InputError(_KAPPA_AND_SCALES)
            self.kappa = min(self.kappa, self.chosen_kappa * float(np.exp(logs[0])))
        self._scales_applied += 1

    @property
    def revision(self) -> int:
        return self._scales_applied

    @classmethod
    def keywords_at_node(cls, keywords: Keywords, kept: Indices) -> Keywords:
        """A given F is no factor of a node's matrix, and every factor gives the same bound."""
        return {key: value for key, value in keywords.items() if key != "factor" or isinstance(value, str)}

    def factor(self) -> Matrix:
        """G, with at least t columns."""
        if self._chosen_factor is None and self.kappa:
            values, vectors = np.linalg.eigh(self.C)
            shifted: Matrix = vectors * np.sqrt(np.maximum(values - self.kappa, 0))
            return shifted
        F = linalg.pivoted_factor(self._rank_source)[0] if self._chosen_factor is None else self._chosen_factor
        G = F * self._roots[:, None]
        if self.kappa:  # the same singular vectors, so that G tends to F as kappa does to 0
            left, lengths, right = np.linalg.svd(G, full_matrices=False)
            G = left * np.sqrt(np.maximum(lengths**2 - self.kappa, 0)) @ right
        return np.pad(G, ((0, 0), (0, max(0, self.t - G.shape[1]))))

    def declare(self, x: Expression) -> Declaration:
        import cvxpy as cp

        t, unit = self.t, self.spectrum(self.start()).delta  # in this unit the eigenvalues that matter are near 1
        G, kappa = self.factor() / np.sqrt(unit), self.kappa / unit
        X = G.T @ cp.diag(x) @ G
        rest = self.offset + t * np.log(unit) - self.log_upsilon @ x
        if G.shape[1] == t:
            return Declaration(cp.log_det(X + kappa * np.eye(t)) + rest)
        objective, constraints = gamma_in_cvxpy(X, (G**2).sum(axis=1) @ x, t, kappa)
        return Declaration(objective + rest, constraints)

    def majorant(self, point: Point) -> Majorant:
        """From x, or from the solver's own Theta where that is the more accurate."""
        candidates = [self.tangent(point.x).majorant]
        if "Theta" in point.extras:
            candidates.append(self._majorant_from(point.extras["Theta"]))
        return min(candidates, key=self.region.priced_bound) if len(candidates) > 1 else candidates[0]

    def _majorant_from(self, Theta: Matrix) -> Majorant:
        G, n = self.factor(), self.instance.n
        values = np.linalg.eigvalsh((Theta + Theta.T) / 2)
        least = values[: self.t] - tolerances.roundoff(len(values), float(values[-1]))
        # Whatever the factor misses of C counts as part of kappa.
        missed = np.linalg.norm(self.C - self.kappa * np.eye(n) - G @ G.T) + tolerances.roundoff(n, np.trace(self.C))
        constant = self.offset - self.t + float(((self.kappa + missed) * least - np.log(least)).sum())
        scores = (G @ Theta * G).sum(axis=1) + tolerances.roundoff(n, float(values[-1])) * np.diagonal(self.C)
        return Majorant(constant, scores - self.log_upsilon)

    def spectrum(self, x: Vector) -> gamma.Spectrum:
        return gamma.spectrum(self.C, x, self.t, self.kappa, self.offset)

    def tangent(self, x: Vector) -> Tangent:
        tangent = self.spectrum(x).tangent
        majorant = Majorant(tangent.majorant.constant, tangent.majorant.scores - self.log_upsilon)
        return Tangent(tangent.value - float(self.log_upsilon @ x), majorant, tangent.curvature)

    def start(self) -> Vector:
        region = self.region
        if region.n <= 4 * region.s or region.n <= 200:
            return region.centre()
        # A point costs the cube of its support, so a large instance starts from a few variables.
        free = region.free[np.argsort(-np.diagonal(self.C)[region.free])[: 3 * region.s]]
        x = region.lower.copy()
        x[free] = region.left / max(len(free), 1)
        return x

    def dual(self, point: Point) -> dict[str, object]:
        """The closed-form Theta, whose scores are diag(F Theta F')."""
        G, delta = self.factor(), self.spectrum(point.x).delta
        values, vectors = np.linalg.eigh(G.T @ (G * point.x[:, None]))
        return {"Theta": vectors / np.maximum(values + self.kappa, delta) @ vectors.T, "F": G, "delta": delta}

    def cone_orders(self) -> list[int]:
        return [2 * self.instance.n, self.instance.n]

    def initial_log_scale(self) -> Vector:
        if self.scaling == "general" and self.chosen_kappa is not None:
            raise InputError(_KAPPA_AND_SCALES)
        return super().initial_log_scale()

    def parameters(self) -> dict[str, object]:
        return {"t": self.t, "kappa": self.kappa, "Upsilon": self._roots**2}


class AugmentedDDFact(DDFact):
    """The augmented factorization bound.

    Parameters
    ----------
    instance : CovarianceInstance
    kappa : float, optional
        From 0, which gives DDFact, to the least eigenvalue of C, which gives the lowest bound and is the default.
    factor : str or matrix, optional
        F with FF' = C, or "cholesky", "spectral" or "sqrt". It sets the models and the dual point, not the value.

    Examples
    --------
    >>> mm.bound(mm.MESP(np.eye(4) + 1, 2), "ddfact-aug", kappa=0.5).parameters["kappa"]
    0.5
    """

    name = "ddfact-aug"
    augmented = True
    mathematics = "Gamma_t(G'Diag(Upsilon o x)G; kappa) - x'log Upsilon,  where GG' = C - kappa I"
    latex = r"\Gamma^+_t\big(G^\top\mathrm{Diag}(\Upsilon\circ x)G;\kappa\big)-x^\top\log\Upsilon"

    def __init__(
        self, instance: CovarianceInstance, *, kappa: float | None = None, factor: str | ArrayLike | None = None
    ) -> None:
        if kappa is not None:
            if isinstance(kappa, bool) or not isinstance(kappa, Real) or not kappa >= 0:
                raise InputError(f"kappa must be a number of at least 0, not {kappa!r}.")
            self.chosen_kappa = float(kappa)
        super().__init__(instance, factor=factor)
        # The least eigenvalue as a user computes it lies a little above the floor that is used.
        if kappa is not None and kappa > self.kappa * (1 + 1e-9) + 4 * tolerances.roundoff(
            instance.n, np.trace(self.C)
        ):
            raise InputError(
                f"kappa = {kappa:g} is above {self.kappa:.10g}, the least eigenvalue of the matrix that the bound "
                "works on, so it would give no bound. Choose at most that, or leave it out."
            )
