"""Each bound as ADMM takes it: a spectral function of a matrix that is affine in x."""

from dataclasses import replace

import numpy as np

from mespmodels.formulations.core.arrays import Vector
from mespmodels.formulations.core.base import Formulation, Split
from mespmodels.formulations.core.split import logdet_prox
from mespmodels.formulations.ddfact import DDFact
from mespmodels.formulations.linx import Linx
from mespmodels.formulations.natural import Natural
from mespmodels.formulations.nlp import NLP
from mespmodels.formulations.transforms.complement import Complement


@Formulation.split.register
def _log_det(formulation: Linx | Natural | NLP, x: Vector) -> Split:
    return Split.of(formulation.log_det_form(x))


@Formulation.split.register
def _ddfact(ddfact: DDFact, x: Vector) -> Split:
    delta = ddfact.spectrum(x).delta
    G = ddfact.factor() / np.sqrt(delta)

    def prox(eigenvalues: Vector, rho: float) -> Vector:
        return gamma_prox(eigenvalues[::-1], rho, ddfact.t, ddfact.kappa / delta)[::-1]

    return Split(np.zeros((G.shape[1],) * 2), G, np.eye(len(x)), prox, -ddfact.log_upsilon)


@Formulation.split.register
def _complement(complement: Complement, x: Vector) -> Split:
    split = complement.inner.split(1 - x)
    base = split.base + split.vectors.T @ (split.vectors * split.pairing.sum(axis=1)[:, None])
    return replace(split, base=base, pairing=-split.pairing, linear=-split.linear)


def gamma_prox(descending: Vector, rho: float, t: int, kappa: float) -> Vector:
    """The z that maximise Gamma_t(z; kappa) - rho/2 * |z - descending|^2.

    Entries above the water level move as under a logarithm; the others all rise by 1 / (rho delta).
    """
    alone = logdet_prox(descending + kappa, rho)
    places, members = np.arange(t, 0, -1), len(descending) - np.arange(t)
    totals = descending[::-1].cumsum()[::-1][:t] + places * kappa
    levels = (totals + np.sqrt(totals**2 + 4 * places * members / rho)) / (2 * places)
    covered = levels >= alone[:t]
    covered[-1] = True
    above = int(covered.argmax())
    return np.concatenate([alone[:above] - kappa, descending[above:] + 1 / (rho * levels[above])])
