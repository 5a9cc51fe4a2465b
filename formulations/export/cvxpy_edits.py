"""A user's cvxpy constraints, read as rows on x or as cuts on x and X."""

from dataclasses import dataclass
from typing import NoReturn

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality, NonNeg, Zero
from scipy import sparse

from mespmodels.formulations.core.arrays import Constraint, Expression, Sparse, Vector
from mespmodels.formulations.core.cuts import Cuts
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.export.cvxpy_rows import coefficients, substituted


class Multiplier(cp.Variable):  # type: ignore[misc]
    """The x of a dual bound. Rows on it can be added to the model, but it is no variable of the dual problem."""

    def canonicalize(self) -> NoReturn:
        raise InputError(
            "In a dfact model x is a multiplier, so a cvxpy constraint on it would not reach the problem. Add a linear "
            "one with model.add_constraint, or formulate ddfact, which has the same value and x as its variable."
        )


@dataclass(frozen=True)
class Unknowns:
    """What a constraint may mention: x, and the variable behind X, which is that of 1 - x if `flipped`."""

    x: Expression
    X: Expression | None = None
    flipped: bool = False


class AddedConstraint:
    """One constraint. It is read again whenever one of its parameters has changed."""

    def __init__(self, constraint: Constraint, unknowns: Unknowns) -> None:
        self.constraint, self._unknowns = constraint, unknowns
        linear = isinstance(constraint, Equality | Inequality | NonNeg | Zero) and constraint.expr.is_affine()
        used = {id(variable) for variable in constraint.variables()} if linear else set()
        own = {id(variable) for variable in (unknowns.x, unknowns.X) if isinstance(variable, cp.Variable)}
        if not used or not used <= own or constraint.expr.is_complex():
            raise InputError(
                "Only a linear constraint on this model's x (and X, in bqp) can be added, such as "
                "model.x[0] + model.x[1] <= 1. For any other, build a cvxpy problem from model.objective and "
                "model.constraints; its value is the solver's, and is not certified."
                + " This model's x is an expression; to add rows on it, formulate the bound on a cvxpy.Variable."
                * bool(unknowns.x.args)
            )
        self.is_cut = id(unknowns.X) in used
        self._signs = (
            (1, -1) if isinstance(constraint, Equality | Zero) else (-1,) if isinstance(constraint, NonNeg) else (1,)
        )
        self.count = len(self._signs) * constraint.expr.size
        self._parameters = constraint.parameters()
        self._read: tuple[list[bytes], Sparse] | None = None
        if all(parameter.value is not None for parameter in self._parameters):
            self.rows()

    def rows(self) -> Sparse:
        """R, such that the constraint is R (1, x) <= 0; for a cut, R W.ravel() <= 0."""
        for parameter in self._parameters:
            if parameter.value is None:
                raise InputError(f"The parameter {parameter.name()!r} of an added constraint has no value. Set one.")
        values = [parameter.value for parameter in self._parameters]
        key = [(value.toarray() if sparse.issparse(value) else np.asarray(value)).tobytes() for value in values]
        if self._read is None or self._read[0] != key:
            rows = self._coefficients()
            self._read = key, sparse.vstack([sign * rows for sign in self._signs], format="csr")
        return self._read[1]

    def _coefficients(self) -> Sparse:
        x, X, n = self._unknowns.x, self._unknowns.X, self._unknowns.x.size
        if not self.is_cut:
            return coefficients(self.constraint.expr, [x])
        both = coefficients(self.constraint.expr, [x, X] if isinstance(x, cp.Variable) else [cp.Variable(n), X])
        rows = both[:, : n + 1]
        entries, shape = both[:, n + 1 :].tocoo(), (both.shape[0], (n + 1) ** 2)
        places = (entries.col // n + 1) * (n + 1) + entries.col % n + 1
        on_X = Cuts(sparse.csr_array((entries.data, (entries.row, places)), shape))
        rows.resize(shape)
        return rows + (on_X.complemented() if self._unknowns.flipped else on_X).rows

    def symbolic_rows(self) -> list[tuple[Expression, Expression]]:
        """The rows as A x <= b, with the constraint's parameters left in A and b."""
        x = self._unknowns.x
        if not self._parameters:
            rows = self.rows().toarray()
            return [(rows[:, 1:], -rows[:, 0])]
        origin, *images = (
            cp.vec(substituted(self.constraint.expr, {x.id: cp.Constant(point)}), order="F")
            for point in np.vstack([np.zeros(x.size), np.eye(x.size)])
        )
        A = cp.vstack([image - origin for image in images]).T
        return [(sign * A, -sign * origin) for sign in self._signs]

    def load_dual(self, multipliers: Vector | None) -> None:
        """Set `dual_value` from the multipliers of `rows`, with cvxpy's signs."""
        dual = None
        if multipliers is not None:
            sides = multipliers.reshape(len(self._signs), -1)
            dual = (sides[0] - sides[1:].sum(axis=0)).reshape(self.constraint.expr.shape, order="F")[()]
        self.constraint.dual_variables[0].save_value(dual)


def checked_x(x: object, n: int) -> list[Constraint]:
    """The constraints that a user's own x carries as attributes."""
    if not isinstance(x, cp.Expression) or x.shape != (n,) or not x.is_affine() or x.is_constant() or x.is_complex():
        shape = f" of shape {x.shape}" if isinstance(x, cp.Expression | np.ndarray) else ""
        raise InputError(
            f"x must be cvxpy.Variable({n}), or an affine expression of that shape, not a {type(x).__name__}{shape}."
        )
    if not isinstance(x, cp.Variable):
        return []
    for name, value in x.attributes.items():
        if value is not None and value is not False and name not in ("nonneg", "pos", "boolean", "integer", "bounds"):
            raise InputError(f"x has the attribute {name}, which a bound cannot take. Use a plain cvxpy.Variable({n}).")
    if x.attributes.get("bounds") is None:
        return []
    lower, upper = (end if isinstance(end, cp.Expression) else np.clip(end, -1, 2) for end in x.bounds)
    return [x >= lower, x <= upper]
