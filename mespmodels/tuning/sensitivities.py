"""How each bound's objective changes with its scale and with C, for the scale search and the mask search.

At an optimal point these are the bound's own derivatives too.
"""

from typing import cast

import numpy as np

from mespmodels.formulations.bqp import BQP
from mespmodels.formulations.core.arrays import IN, Matrix, Vector
from mespmodels.formulations.core.base import Formulation, Point
from mespmodels.formulations.ddfact import DDFact
from mespmodels.formulations.instances.entropy import TINY, CovarianceInstance
from mespmodels.formulations.linx import Linx
from mespmodels.formulations.linx_sum import LinxSum
from mespmodels.formulations.spectral import Spectral
from mespmodels.formulations.transforms.complement import Complement
from mespmodels.formulations.transforms.mix import Mix


@Formulation.scale_gradient.register
def _linx_by_scale(linx: Linx, point: Point) -> Vector:
    _, inside, outside = linx.lengths(point.x)
    by_a, by_b = point.x * (inside - 1) / 2, (1 - point.x) * (outside - 1) / 2
    if linx.scaling == "double":
        return np.concatenate([by_a, by_b])
    return -2 * by_b if linx.scaling == "general" else np.array([by_a.sum()])[: len(linx.log_scale)]


@Formulation.scale_gradient.register
def _linx_sum_by_scale(total: LinxSum, point: Point) -> Vector:
    return np.concatenate([part.scale_gradient(point) for part in total.parts])


@Formulation.matrix_gradient.register
def _linx_by_matrix(linx: Linx, point: Point) -> Matrix:
    R, images = linx.whitened(point.x)
    half: Matrix = R.T @ images * (np.exp(linx.log_a) * point.x) / 2
    return half + half.T


@Formulation.scale_gradient.register
def _bqp_by_scale(bqp: BQP, point: Point) -> Vector:
    R = bqp.inverse_factor(point)
    by_variable: Vector = 2 * (1 - point.x) * (1 - (R**2).sum(axis=0))
    return by_variable if bqp.scaling == "general" else np.array([by_variable.sum() / 2])[: len(bqp.log_scale)]


@Formulation.matrix_gradient.register
def _bqp_by_matrix(bqp: BQP, point: Point) -> Matrix:
    R, upsilon = bqp.inverse_factor(point), np.exp(bqp.log_upsilon)
    gradient: Matrix = R.T @ R * point.extras["X"] * upsilon * upsilon[:, None]
    return gradient


@Formulation.scale_gradient.register
def _ddfact_by_scale(ddfact: DDFact, point: Point) -> Vector:
    if not len(ddfact.log_scale):
        return np.zeros(0)
    by_row: Vector = (_by_scaled_matrix(ddfact, point.x) * ddfact.C).sum(axis=1)
    return ddfact.by_scale(by_row, point.x)


@Formulation.matrix_gradient.register
def _ddfact_by_matrix(ddfact: DDFact, point: Point) -> Matrix:
    roots = np.exp(ddfact.log_upsilon / 2)
    gradient: Matrix = _by_scaled_matrix(ddfact, point.x) * roots * roots[:, None]
    return gradient


def _by_scaled_matrix(ddfact: DDFact, x: Vector) -> Matrix:
    found = ddfact.spectrum(x)
    gradient = np.diag(x / found.delta)
    lost = found.directions * (1 / found.delta - 1 / found.leading) @ found.directions.T
    gradient[np.ix_(found.support, found.support)] -= lost
    if ddfact.kappa and ddfact.chosen_kappa is None:
        least = np.linalg.eigh(ddfact.C)[1][:, 0]
        by_kappa = ddfact.t / found.delta - found.kappa_slope - np.trace(gradient)
        gradient += by_kappa * np.outer(least, least)
    return gradient


@Formulation.matrix_gradient.register
def _spectral_by_matrix(spectral: Spectral, point: Point) -> Matrix:
    C, (node, kept) = cast(CovarianceInstance, spectral.instance).padded, spectral.node()
    gradient = np.zeros(C.shape)
    # The variables that are fixed in give ldet of their block, and the others are conditioned on them.
    chosen = np.setdiff1d(np.flatnonzero(spectral.region.state == IN), kept)
    precision = gradient[np.ix_(chosen, chosen)] = np.linalg.inv(C[np.ix_(chosen, chosen)])
    if not 0 < node.t <= node.n:
        return gradient
    shrink = np.exp(-spectral.majorant_now().scores[kept] / 2)
    values, vectors = np.linalg.eigh(node.padded * shrink * shrink[:, None])
    directions = np.zeros((len(C), node.t))
    directions[kept] = vectors[:, -node.t :] * shrink[:, None] / np.sqrt(np.maximum(values[-node.t :], TINY))
    directions[chosen] = -precision @ C[chosen] @ directions
    return gradient + directions @ directions.T


@Formulation.scale_gradient.register
def _complement_by_scale(complement: Complement, point: Point) -> Vector:
    return complement.inner.scale_gradient(complement.flip(point))


@Formulation.matrix_gradient.register
def _complement_by_matrix(complement: Complement, point: Point) -> Matrix:
    return complement.inner.matrix_gradient(complement.flip(point))


@Formulation.scale_gradient.register
def _mix_by_scale(mix: Mix, point: Point) -> Vector:
    by_weight = np.clip(mix.values(point) - mix.value(point), -1e3, 1e3) / mix.total
    by_scale = [
        weight * part.scale_gradient(view) if weight else np.zeros(len(part.log_scale))
        for weight, part, view in zip(mix.weights, mix.parts, mix.views(point), strict=True)
    ]
    return np.concatenate([by_weight, *by_scale])
