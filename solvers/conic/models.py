"""The cvxpy problems that the conic back ends solve, in forms that are quicker than the exported ones.

Scales are parameters here, so that a search over them compiles once. Gamma is written at a fixed water level delta,
where it needs one cone instead of t - 1:

    Gamma_t(X; kappa) = max { ldet Z - tr Z + tr X / delta : Z >= (X + kappa I) / delta }
                        + k - t + t log delta + t kappa / delta.

That holds only at the right level, and the parameters only in step with each other, so users never get these forms.
"""

from dataclasses import replace
from functools import singledispatch

import numpy as np

from mespmodels.formulations.bqp import BQP
from mespmodels.formulations.core.arrays import Expression, Vector
from mespmodels.formulations.core.base import ConicModel, Declaration, Formulation
from mespmodels.formulations.ddfact import DDFact
from mespmodels.formulations.dfact import DFact
from mespmodels.formulations.export.cvxpy_model import maximised
from mespmodels.formulations.linx import Linx
from mespmodels.formulations.transforms.complement import Complement
from mespmodels.formulations.transforms.mix import Mix


@Formulation.conic_model.register
def _kept_up_to_date(formulation: Formulation) -> ConicModel:
    if not len(formulation.levels):
        formulation.levels = formulation.levels_at(formulation.start())
    model: ConicModel | None = formulation.workspace.get("conic")
    if model is None or not _is_current(model, formulation):
        model = formulation.build_conic_model()
        keep(model, formulation, any_scale=bool(model.problem.parameters()))
    model.declaration.refresh()
    return model


def keep(model: ConicModel, formulation: Formulation, *, any_scale: bool) -> None:
    """Have the conic back ends solve this model for as long as it states the formulation."""
    model.region, model.revision = formulation.region, formulation.revision
    model.log_scale = None if any_scale else formulation.log_scale.copy()
    formulation.workspace["conic"], formulation.workspace["starts"] = model, {}


def starts(formulation: Formulation) -> dict[str, object]:
    """Where cvxpy leaves the present model's last solution, for the next solve to start from."""
    kept: dict[str, object] = formulation.workspace.setdefault("starts", {})
    return kept


def _is_current(model: ConicModel, formulation: Formulation) -> bool:
    same_scale = model.log_scale is None or np.array_equal(model.log_scale, formulation.log_scale)
    return same_scale and model.region is formulation.region and model.revision == formulation.revision


@Formulation.build_conic_model.register
def _primal(formulation: Formulation) -> ConicModel:
    return maximised(parametric(formulation, formulation.x), formulation.region, formulation.x)


def parametric(formulation: Formulation, x: Expression) -> Declaration:
    # By the class that wrote `declare`, so that a subclass's own model is not passed over.
    author = next(kind for kind in type(formulation).__mro__ if "declare" in vars(kind))
    return _forms.dispatch(author if author in _forms.registry else object)(formulation, x)


@singledispatch
def _forms(formulation: Formulation, x: Expression) -> Declaration:
    return formulation.declare(x)


@_forms.register
def _linx(linx: Linx, x: Expression) -> Declaration:
    import cvxpy as cp

    n = linx.instance.n
    a, b = cp.Parameter(n, name="a", nonneg=True), cp.Parameter(n, name="b", nonneg=True)
    slope, constant = cp.Parameter(n, name="slope"), cp.Parameter(name="constant")
    # A fixed congruence keeps the matrix near the identity, which first-order solvers need.
    R, images = linx.whitened(linx.start())
    L = images @ cp.diag(cp.multiply(a, x)) @ images.T + R @ cp.diag(cp.multiply(b, 1 - x)) @ R.T

    def refresh() -> None:
        a.value, b.value, slope.value = np.exp(linx.log_a), np.exp(linx.log_b), linx.slope()
        constant.value = linx.constant(R)

    return Declaration(cp.log_det(L) / 2 + slope @ x + constant, refresh=refresh)


@_forms.register
def _bqp(bqp: BQP, x: Expression) -> Declaration:
    import cvxpy as cp

    n = bqp.instance.n
    weights, linear = cp.Parameter((n, n), symmetric=True, name="weights"), cp.Parameter(n, name="linear")

    def refresh() -> None:
        lifted = bqp.lifted()
        weights.value, linear.value = (lifted.weights + lifted.weights.T) / 2, lifted.linear

    return replace(bqp.declare_with(x, weights, linear), refresh=refresh)


@_forms.register
def _ddfact(ddfact: DDFact, x: Expression) -> Declaration:
    import cvxpy as cp

    G, t, kappa = ddfact.factor(), ddfact.t, ddfact.kappa
    k = G.shape[1]
    inverse_delta, constant = cp.Parameter(name="inverse_delta", pos=True), cp.Parameter(name="constant")
    Z = cp.Variable((k, k), symmetric=True, name="Z")
    above = Z >> inverse_delta * (G.T @ cp.diag(x) @ G + kappa * np.eye(k))

    def refresh() -> None:
        inverse_delta.value = np.exp(-ddfact.levels[0])
        constant.value = ddfact.offset + k - t + t * (ddfact.levels[0] + kappa * inverse_delta.value)

    def read() -> dict[str, object]:
        return {"Theta": (np.eye(k) - above.dual_value) * inverse_delta.value}

    linear = inverse_delta * ((G**2).sum(axis=1) @ x) - ddfact.log_upsilon @ x
    return Declaration(cp.log_det(Z) - cp.trace(Z) + linear + constant, [above], refresh, read)


@Formulation.build_conic_model.register
def _dfact(dfact: DFact) -> ConicModel:
    """At the level delta, Theta <= I / delta and its log-determinant replaces the sum over t eigenvalues."""
    import cvxpy as cp

    F, t, region = dfact.factor(), dfact.t, dfact.region
    k = F.shape[1]
    scaled = cp.Variable((k, k), symmetric=True, name="Theta")
    inverse_delta, constant = cp.Parameter(name="inverse_delta", pos=True), cp.Parameter(name="constant")
    cost, prices = dfact.prices(region.A, region.b)
    objective = -cp.log_det(scaled) + dfact.kappa * inverse_delta * cp.trace(scaled) + constant + cost
    scores = inverse_delta * cp.sum(cp.multiply(F @ scaled, F), axis=1) == prices

    def refresh() -> None:
        inverse_delta.value = np.exp(-dfact.levels[0])
        constant.value = dfact.offset - t + t * dfact.levels[0] - (k - t) * dfact.kappa * inverse_delta.value

    problem = cp.Problem(cp.Minimize(objective), [scores, scaled << np.eye(k)])
    declaration = Declaration(objective, refresh=refresh, read=lambda: {"Theta": scaled.value * inverse_delta.value})
    return ConicModel(problem, declaration, lambda: scores.dual_value, region)


@_forms.register
def _complement(complement: Complement, x: Expression) -> Declaration:
    declaration = parametric(complement.inner, 1 - x)

    def refresh() -> None:
        complement.inner.levels = complement.levels
        declaration.refresh()

    return replace(declaration, refresh=refresh)


@_forms.register
def _mix(mix: Mix, x: Expression) -> Declaration:
    import cvxpy as cp

    used = np.flatnonzero(mix.weights).tolist()
    weights, values = cp.Parameter(len(used), nonneg=True, name="weights"), cp.Variable(len(used), name="values")
    declared = {k: parametric(mix.parts[k], x) for k in used}
    constraints = [values[place] <= declared[k].objective for place, k in enumerate(used)]
    constraints += [constraint for declaration in declared.values() for constraint in declaration.constraints]
    counts = np.cumsum([len(part.levels_at(mix.start())) for part in mix.parts])

    def refresh() -> None:
        weights.value = mix.weights[used]
        for k in used:
            mix.parts[k].levels = np.split(mix.levels, counts)[k]
            declared[k].refresh()

    return Declaration(weights @ values, constraints, refresh, lambda: mix.extras_of(declared))


@Formulation.levels_at.register
def _water_level(ddfact: DDFact, x: Vector) -> Vector:
    return np.log([ddfact.spectrum(x).delta])


@Formulation.levels_at.register
def _complement_levels(complement: Complement, x: Vector) -> Vector:
    return complement.inner.levels_at(1 - x)


@Formulation.levels_at.register
def _mix_levels(mix: Mix, x: Vector) -> Vector:
    return np.concatenate([part.levels_at(x) for part in mix.parts])
