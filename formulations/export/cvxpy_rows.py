"""The coefficients of an affine cvxpy expression, checked against cvxpy's own evaluation."""

import warnings
from collections.abc import Iterator
from contextlib import suppress

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from scipy import sparse

from mespmodels.formulations.core.arrays import Expression, Sparse, Vector
from mespmodels.formulations.core.errors import InputError

FAR = 2.0**200  # out here a constant is lost in rounding, and dividing by it is exact
AGREEMENT = 1e-11


def substituted(expression: Expression, replacements: dict[int, Expression]) -> Expression:
    """The expression with the leaves of these ids replaced."""
    if isinstance(expression, cp.Variable | cp.Parameter):
        return replacements.get(expression.id, expression)
    if not expression.args:
        return expression
    return expression.copy([substituted(argument, replacements) for argument in expression.args])


def _value(expression: Expression, given: dict[int, Vector]) -> Vector | Sparse:
    """By cvxpy's own arithmetic, atom by atom: `value` would broadcast those that come back in another shape."""
    if not isinstance(expression, Atom) or not expression.size:
        return given.get(id(expression), expression.value)
    value = expression.numeric([_value(argument, given) for argument in expression.args])
    return np.reshape(value.toarray() if sparse.issparse(value) else np.asarray(value), expression.shape, order="F")


def coefficients(expression: Expression, variables: list[Expression]) -> Sparse:
    """R such that the expression, by columns, is R (1, z); z is the variables, each by rows."""
    sizes = [variable.size for variable in variables]

    def evaluated(z: Vector) -> Vector:
        parts = zip(variables, np.split(z, np.cumsum(sizes)), strict=False)
        given = {id(variable): part.reshape(variable.shape) for variable, part in parts}
        return np.ravel(_value(expression, given), order="F").astype(float)

    def readings() -> Iterator[Sparse]:
        with suppress(Exception):  # whatever cvxpy cannot compile, it may still evaluate
            compiled = _compiled(expression, variables)
            if compiled.shape == (expression.size, 1 + sum(sizes)):  # else an atom brought variables of its own
                yield compiled
        origin = evaluated(np.zeros(sum(sizes)))
        slopes = ((evaluated(FAR * np.eye(1, sum(sizes), j)[0]) - origin) / FAR for j in range(sum(sizes)))
        yield sparse.vstack([sparse.csr_array(column[None]) for column in (origin, *slopes)]).T.tocsr()

    rng = np.random.default_rng(0)
    points = [rng.random(sum(sizes)), FAR * rng.uniform(-1, 1, sum(sizes))]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = [evaluated(point) for point in points]
        if not np.isfinite(expected).all():
            raise InputError(f"The constraint on {expression} has numbers that are not finite. Leave those out.")
        for rows in readings():
            if all(_agrees(rows, point, value) for point, value in zip(points, expected, strict=True)):
                return rows
    raise InputError(f"No linear rows agree with cvxpy's values of {expression}. Write the constraint as A @ x <= b.")


def _agrees(rows: Sparse, point: Vector, value: Vector) -> bool:
    z = np.append(1.0, point)
    return bool((np.abs(rows @ z - value) <= AGREEMENT * (abs(rows) @ np.abs(z))).all())


def _compiled(expression: Expression, variables: list[Expression]) -> Sparse:
    """As a solver gets it, with one plain vector for the variables."""
    ends = np.cumsum([variable.size for variable in variables])
    plain = cp.Variable(int(ends[-1]))
    replacements = {parameter.id: cp.Constant(parameter.value) for parameter in expression.parameters()}
    for variable, end in zip(variables, ends, strict=True):
        replacements[variable.id] = cp.reshape(plain[end - variable.size : end], variable.shape, order="C")
    body = cp.vec(substituted(expression, replacements), order="F")
    data = cp.Problem(cp.Minimize(0), [body <= 0]).get_problem_data(cp.SCS)[0]
    return sparse.csr_array(sparse.hstack([sparse.csr_array(-data["b"][:, None]), data["A"]]))
