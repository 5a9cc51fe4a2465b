"""Scalings: changes of a bound's data that keep its value at every subset, and move it in between.

Each class turns the numbers that are searched, or that the user gives, into the weights that a bound reads.
"""

import numpy as np

from mespmodels.formulations.core import linalg
from mespmodels.formulations.core.arrays import Matrix, Vector
from mespmodels.formulations.core.base import Formulation
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.instance import Instance


class WeightScaling(Formulation):
    """Each variable has a weight a where it is in, and b where it is out, as in linx.

    Ordinary scaling is a = gamma, b = 1; general scaling (Chen, Fampa and Lee) is a = 1, b = 1/Upsilon^2; double
    scaling (from the research code joyshen07/mesp-scaling) frees both. A common factor of a and b cancels.

    Where s is the rank of C = Q Lambda Q', the bound falls as gamma grows (Chen, Fampa and Lee). With P a basis of
    the null space, its limit is  max  ldet Lambda + 1/2 ldet(Q'Diag(x)Q) + 1/2 ldet(P'Diag(1 - x)P).
    """

    scalings = ("none", "ordinary", "general", "double")
    default_scaling = "ordinary"

    C: Matrix

    def __init__(self, instance: Instance) -> None:
        super().__init__(instance)
        self.log_a: Vector = np.zeros(instance.n)
        self.log_b: Vector = np.zeros(instance.n)
        self._at_limit = False

    def initial_log_scale(self) -> Vector:
        n = self.instance.n
        log_gamma = -2 * np.log(typical_variance(self.C, self.instance.s))
        if self.scaling == "ordinary" and (limit := self._log_gamma_at_limit()) is not None:
            log_gamma = limit
        starts = {"ordinary": [log_gamma], "general": [log_gamma / 2] * n, "double": [log_gamma] * n + [0.0] * n}
        return np.array(starts.get(self.scaling, []))

    def rescale(self, log_scale: Vector) -> None:
        self.log_scale = log_scale
        if self.scaling == "double":
            self.log_a, self.log_b = np.split(log_scale, 2)
        elif self.scaling != "none":
            self._spread(log_scale, general=self.scaling == "general")

    def set_scale(self, scale: Vector) -> None:
        self._spread(np.log(scale), general=len(scale) > 1)

    def set_limit_scale(self) -> None:
        if (limit := self._log_gamma_at_limit()) is None:
            raise InputError(
                f"linx has a finite limit as gamma grows only where s is the rank of C, and {self.instance.s} is not, "
                "or not clearly. Give a finite scale, or leave `scaling` out."
            )
        self._spread(np.array([limit]), general=False)
        self._at_limit = True

    def _log_gamma_at_limit(self) -> float | None:
        """Where s is the rank: a gamma at which the bound is its limit. Unlike the limit, it holds for a rounded C."""
        s = self.instance.s
        if s >= len(self.C) or linalg.rank_above(self.C, 1e-9) > s:
            return None
        rest, least = np.linalg.eigvalsh(self.C)[-s - 1 :][:2]
        if not abs(rest) < 1e-6 * least:
            return None
        # The distance from the limit is of the order of 1 / (gamma least^2) + gamma rest^2.
        return -float(np.log(least) + np.log(max(abs(rest), 1e-10 * least)))

    def _spread(self, logs: Vector, general: bool) -> None:
        n = self.instance.n
        log_gamma = 2 * logs.mean() if general else logs[0]
        self.log_a, self.log_b = np.full(n, log_gamma), log_gamma - 2 * logs if general else np.zeros(n)

    def parameters(self) -> dict[str, object]:
        weights: dict[str, object] = {"a": np.exp(self.log_a), "b": np.exp(self.log_b)}
        if np.ptp(self.log_a) or self.scaling == "double":
            return weights
        if np.ptp(self.log_b):
            return {"Upsilon": np.exp((self.log_a - self.log_b) / 2), **weights}
        return {"gamma": np.inf if self._at_limit else float(np.exp(self.log_a[0] - self.log_b[0])), **weights}


class DeviationScaling(Formulation):
    """C becomes Diag(Upsilon) C Diag(Upsilon), as in bqp. Ordinary scaling is Upsilon = sqrt(gamma)."""

    scalings = ("none", "ordinary", "general")
    default_scaling = "ordinary"

    C: Matrix

    def __init__(self, instance: Instance) -> None:
        super().__init__(instance)
        self.log_upsilon: Vector = np.zeros(instance.n)

    def initial_log_scale(self) -> Vector:
        log_gamma = -np.log(typical_variance(self.C, self.instance.s))
        return np.array({"ordinary": [log_gamma], "general": [log_gamma / 2] * self.instance.n}.get(self.scaling, []))

    def rescale(self, log_scale: Vector) -> None:
        self.log_scale = log_scale
        if self.scaling != "none":
            self.log_upsilon = log_scale if self.scaling == "general" else np.full(self.instance.n, log_scale[0] / 2)

    def set_scale(self, scale: Vector) -> None:
        self.log_upsilon = np.log(scale) if len(scale) > 1 else np.full(self.instance.n, np.log(scale[0]) / 2)

    def parameters(self) -> dict[str, object]:
        upsilon = np.exp(self.log_upsilon)
        return {"Upsilon": upsilon} if np.ptp(upsilon) else {"gamma": float(upsilon[0] ** 2), "Upsilon": upsilon}


class VarianceScaling(Formulation):
    """Each variance is multiplied by its Upsilon, as in the factorization bounds."""

    scalings = ("none", "ordinary", "general")

    t: int

    def _apply(self, logs: Vector, shrinking: Vector | None = None) -> None:
        raise NotImplementedError

    def initial_log_scale(self) -> Vector:
        if self.scaling != "general":
            return np.zeros(0)  # a common factor changes nothing
        # A GMESP's bound has a kink at Upsilon = 1, so stretching and shrinking are searched apart.
        return np.zeros(self.instance.n * (1 + (self.t < self.instance.s)))

    def scale_limits(self) -> list[tuple[float, float]]:
        if self.t == self.instance.s:
            return super().scale_limits()
        return [(0.0, float(self._given.max()) if self.scaling == "given" else 30.0)] * len(self.log_scale)

    def by_scale(self, by_logs: Vector, x: Vector) -> Vector:
        """The objective's derivative in `log_scale`, from Gamma's in log Upsilon."""
        if self.t == self.instance.s:
            return by_logs - x
        if self.scaling == "given":
            return np.array([x[self._given <= self.log_scale[0]].sum() - by_logs.sum()])
        return np.concatenate([by_logs, x - by_logs])

    def rescale(self, log_scale: Vector) -> None:
        self.log_scale = log_scale
        if not len(log_scale):
            return
        if self.t == self.instance.s:
            self._apply(log_scale)
        elif self.scaling == "given":
            self._apply(self._given - log_scale[0], np.zeros(self.instance.n))
        else:
            stretching, shrinking = np.split(log_scale, 2)
            self._apply(stretching - shrinking, shrinking)

    def set_scale(self, scale: Vector) -> None:
        if self.t == self.instance.s:
            self._apply(np.log(scale) * np.ones(self.instance.n))
        elif np.ptp(scale):
            # The common factor is the multiplier of sum y = t, and is left to the scale search.
            self._given = np.log(scale / scale.min())
            self.rescale(np.zeros(1))


def typical_variance(C: Matrix, s: int) -> float:
    """A start for scale searches: about the variance of the last variable to be chosen, given the others."""
    ranked = np.sort(np.diagonal(C))[::-1]
    return max(float(ranked[min(s, int(np.count_nonzero(ranked))) - 1]) / 2, 1e-150)
