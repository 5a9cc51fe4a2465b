"""A formulation as a Pyomo model, with the components x, value, cardinality, side, added, relaxation and objective.

Pyomo has no log-determinant. The block `relaxation` ties `value` to x either as a grey box, or algebraically:
the matrix inside ldet is set equal to LL', for a triangular L whose diagonal then gives the value.
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy import sparse

from mespmodels.formulations.core.arrays import Constraint, Expression, Indices, PyomoModel, Sparse, Vector
from mespmodels.formulations.core.base import Formulation
from mespmodels.formulations.core.region import Region

LEAST_PIVOT = 1e-12  # keeps the logarithm of L's diagonal defined


class GreyBox(ExternalGreyBoxModel):  # type: ignore[misc]
    """The relaxation's value as the one output. Pyomo takes a box to have Hessians if it has the method for them."""

    has_hessian = False

    def __init__(self, formulation: Formulation) -> None:
        self.formulation, self._multiplier = formulation, 1.0
        self._x: Vector = np.zeros(0)

    def __getstate__(self) -> dict[str, object]:
        """Without the last tangent, which may hold a local function."""
        return {name: value for name, value in vars(self).items() if name != "_tangent"}

    def input_names(self) -> list[str]:
        return [f"x[{i}]" for i in range(self.formulation.region.n)]

    def output_names(self) -> list[str]:
        return ["value"]

    def set_input_values(self, input_values: Vector) -> None:
        self._x = np.clip(input_values, 0, 1)
        self._tangent = self.formulation.tangent(self._x)

    def set_output_constraint_multipliers(self, multipliers: Vector) -> None:
        self._multiplier = float(multipliers[0])

    def evaluate_outputs(self) -> Vector:
        return np.array([self._tangent.value])

    def evaluate_jacobian_outputs(self) -> Sparse:
        n = len(self._x)
        return sparse.coo_matrix((self._tangent.majorant.scores, (np.zeros(n, int), np.arange(n))), shape=(1, n))


class GreyBoxWithHessian(GreyBox):
    has_hessian = True

    def evaluate_hessian_outputs(self) -> Sparse:
        lower = np.tril_indices(len(self._x))
        return sparse.coo_matrix((self._multiplier * self.formulation.hessian(self._x)[lower], lower))


def build(formulation: Formulation, region: Region, *, algebraic: bool = False) -> PyomoModel:
    """The model of maximising the formulation's objective over the region. It has no rules, so it can be pickled."""
    start = formulation.start()
    model = pyo.ConcreteModel(name=formulation.name)
    model.x = pyo.Var(
        range(region.n),
        bounds=dict(enumerate(zip(region.lower.tolist(), region.upper.tolist(), strict=True))),
        initialize=dict(enumerate(np.clip(start, region.lower, region.upper).tolist())),
    )
    model.value = pyo.Var()
    model.cardinality = pyo.Constraint(expr=pyo.quicksum(model.x.values()) == region.s)
    model.side, model.added = pyo.ConstraintList(), pyo.ConstraintList()
    for row in inequalities(model, region.A, region.b):
        model.side.add(row)
    if algebraic:
        _add_cholesky_block(model, formulation, start)
    else:
        box = (GreyBoxWithHessian if "hessian" in formulation.capabilities else GreyBox)(formulation)
        model.relaxation = ExternalGreyBoxBlock()
        model.relaxation.set_external_model(box, inputs=list(model.x.values()), outputs=[model.value])
    model.objective = pyo.Objective(expr=model.value, sense=pyo.maximize)
    return model


def _add_cholesky_block(model: PyomoModel, formulation: Formulation, start: Vector) -> None:
    form = formulation.log_det_form(start)  # its matrix is the identity at the start
    slopes, order = form.slopes(), len(form.base)
    model.relaxation = block = pyo.Block()
    block.entries = pyo.Set(initialize=[(i, j) for i in range(order) for j in range(i + 1)])
    block.L = L = pyo.Var(
        block.entries,
        bounds={(i, j): (LEAST_PIVOT if i == j else None, None) for i, j in block.entries},
        initialize={(i, j): float(i == j) for i, j in block.entries},
    )
    block.cholesky = pyo.Constraint(block.entries)
    for i, j in block.entries:
        product = pyo.quicksum(L[i, k] * L[j, k] for k in range(j + 1))
        block.cholesky[i, j] = product - _linear(model, np.arange(len(start)), slopes[i, j]) == float(form.base[i, j])
    logdet = 2 * pyo.quicksum(pyo.log(L[i, i]) for i in range(order))
    linear = _linear(model, np.arange(len(start)), form.linear)
    block.definition = pyo.Constraint(expr=model.value - form.weight * logdet - linear == form.constant)
    model.value.set_value(form.constant + float(form.linear @ start))


def _linear(model: PyomoModel, variables: Indices, coefficients: Vector) -> Expression:
    terms = [float(a) * model.x[int(j)] for j, a in zip(variables, coefficients, strict=True) if a]
    return pyo.quicksum(terms) if terms else 0 * model.x[0]


def inequalities(model: PyomoModel, A: Sparse, b: Vector) -> list[Constraint]:
    A = sparse.csr_array(A)
    spans = map(slice, A.indptr[:-1], A.indptr[1:])
    return [_linear(model, A.indices[span], A.data[span]) <= float(limit) for span, limit in zip(spans, b, strict=True)]
