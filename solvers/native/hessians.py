"""Second derivatives of the bounds, for Newton steps here and in Ipopt."""

from dataclasses import replace

import numpy as np

from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.formulations.core.base import ClosedForm, Formulation
from mespmodels.formulations.core.majorant import Tangent
from mespmodels.formulations.linx import Linx
from mespmodels.formulations.linx_sum import LinxSum
from mespmodels.formulations.natural import Natural
from mespmodels.formulations.nlp import NLP
from mespmodels.formulations.remote import Remote
from mespmodels.formulations.transforms.complement import Complement
from mespmodels.formulations.transforms.mix import Mix


def curved_tangent(formulation: Formulation, x: Vector) -> Tangent:
    """The tangent, with a curvature wherever the bound has one of either kind."""
    if isinstance(formulation, Mix):
        weights = formulation.weights[formulation.weights > 0]
        tangents = [curved_tangent(part, x) for _, part in formulation.weighted()]
        bends = [(w, tangent.curvature) for w, tangent in zip(weights, tangents, strict=True) if tangent.curvature]

        def mixed(chosen: Indices) -> Matrix:
            return np.asarray(sum(weight * bend(chosen) for weight, bend in bends))

        return replace(Tangent.mix(tangents, weights), curvature=mixed if len(bends) == len(tangents) else None)
    tangent = formulation.tangent(x)
    if tangent.curvature is not None or tangent.value == -np.inf or "hessian" not in formulation.capabilities:
        return tangent
    return Tangent(
        tangent.value, tangent.majorant, lambda chosen: -formulation.hessian(x).take(chosen, 0).take(chosen, 1)
    )


@Formulation.hessian.register
def _linx(linx: Linx, x: Vector) -> Matrix:
    inside, outside = linx.columns(x)
    across = (inside.T @ outside) ** 2
    hessian: Matrix = (across + across.T - (inside.T @ inside) ** 2 - (outside.T @ outside) ** 2) / 2
    return hessian


@Formulation.hessian.register
def _linx_sum(total: LinxSum, x: Vector) -> Matrix:
    hessian: Matrix = np.sum([part.hessian(x) for part in total.parts], axis=0)
    return hessian


@Formulation.scale_curvature.register
def _linx_in_gamma(linx: Linx, x: Vector) -> tuple[float, float, Vector] | None:
    if linx.scaling != "ordinary":
        return None
    R, images = linx.whitened(x)
    gamma = float(np.exp(linx.log_a[0]))
    share = gamma * (images * x) @ images.T  # the part of R L R' = I that grows with gamma
    across = gamma * np.einsum("ij,ij->j", images - share @ images, images) + np.einsum("ij,ij->j", share @ R, R)
    trace = float(np.trace(share))
    return (trace - float(x.sum())) / 2, (trace - float(np.vdot(share, share))) / 2, (across - 1) / 2


@Formulation.hessian.register
def _natural(natural: Natural, x: Vector) -> Matrix:
    points = natural.log_det_form(x).vectors
    return -((points @ points.T) ** 2)


@Formulation.hessian.register
def _nlp(nlp: NLP, x: Vector) -> Matrix:
    return nlp.left_out.hessian(1 - x)


@Formulation.hessian.register
def _remote(remote: Remote, x: Vector) -> Matrix:
    if remote.factor is None:
        return np.zeros((len(x), len(x)))
    _, noise, signal = remote.whitened(remote.factor, x)
    told = signal @ signal.T
    hessian: Matrix = -told * (told + 2 * noise @ noise.T)
    return hessian


@Formulation.hessian.register
def _linear(formulation: ClosedForm, x: Vector) -> Matrix:
    return np.zeros((len(x), len(x)))


@Formulation.hessian.register
def _complement(complement: Complement, x: Vector) -> Matrix:
    return complement.inner.hessian(1 - x)


@Formulation.hessian.register
def _mix(mix: Mix, x: Vector) -> Matrix:
    hessian: Matrix = np.sum([weight * part.hessian(x) for weight, part in mix.weighted()], axis=0)
    return hessian
