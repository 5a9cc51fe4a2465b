"""An affine function that lies above a concave cvxpy expression everywhere.

Weights are carried down the expression's tree. An affine atom passes them on exactly; a curved one is replaced by a
tangent, which may be taken at any point of its domain. Beside each weight goes its size: what it would be if nothing
cancelled, which bounds the rounding.
"""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom

from mespmodels.formulations.core.arrays import Expression, Matrix
from mespmodels.formulations.plugins import atoms
from mespmodels.formulations.plugins.atoms import NoTangent, Unreadable


class Plane:
    """constant + the sum of slopes * variables, plus the weighted `curved` atoms until `flatten` removes them."""

    def __init__(self) -> None:
        self.constant, self.size = 0.0, 0.0
        self.slopes: dict[int, Matrix] = {}  # by the variable's id
        self.sizes: dict[int, Matrix] = {}
        self.curved: list[tuple[Expression, Matrix, Matrix]] = []
        self.longest = 0  # the most terms of any one sum

    def add(self, expression: Expression, weight: Matrix, size: Matrix | None = None) -> None:
        """Add the sum of weight * expression."""
        size = np.abs(weight) if size is None else size
        self.longest = max(self.longest, *expression.shape, 1)
        if atoms.is_a(expression, cp.Variable):
            self.slopes[expression.id] = self.slopes.get(expression.id, 0.0) + weight
            self.sizes[expression.id] = self.sizes.get(expression.id, 0.0) + size
        elif atoms.is_constant(expression):
            self._shift(weight, size, atoms.constant_value(expression))
        elif not atoms.is_a(expression, Atom):
            raise Unreadable(f"cvxpy gives no derivative of {type(expression).__name__}. Write that part with atoms")
        elif atoms.is_affine(expression):
            self._add_affine(expression, weight, size)
        elif size.any():
            if not (
                (expression.is_atom_concave() and weight.min() >= 0)
                or (expression.is_atom_convex() and weight.max() <= 0)
            ):
                raise NoTangent(type(expression).__name__)
            self.curved.append((expression, weight, size))

    def _shift(self, weight: Matrix, size: Matrix, value: Matrix) -> None:
        if not (weight.ndim or value.ndim):  # as most are, and numpy is slow on single numbers
            self.constant += float(weight) * float(value)
            self.size += float(size) * abs(float(value))
            return
        self.constant += float((weight * value).sum())
        self.size += float((size * np.abs(value)).sum())

    def _add_affine(self, atom: Expression, weight: Matrix, size: Matrix) -> None:
        name, first = atoms.name_of(atom), atom.args[0]
        if name == "addexpression":
            for term in atom.args:
                self.add(term, atoms.summed_to(weight, term.shape), atoms.summed_to(size, term.shape))
        elif name == "negexpression":
            self.add(first, -weight, size)
        elif name == "sum":
            kept = () if atom.axis is None or atom.keepdims else atom.axis
            self.add(first, *(np.broadcast_to(np.expand_dims(w, kept), first.shape) for w in (weight, size)))
        elif name in atoms.PRODUCTS and (adjoint := atoms.product_adjoint(atom)):
            varying, factor, back = adjoint
            self.add(varying, back(factor, weight), back(np.abs(factor), size))
        elif name in atoms.REARRANGING:
            for argument, *shares in zip(atom.args, *atoms.rearranged_back(atom, weight, size), strict=True):
                self.add(argument, *(share.reshape(argument.shape) for share in shares))
        else:
            origin = [atoms.constant_value(a) if atoms.is_constant(a) else np.zeros(a.shape) for a in atom.args]
            self._shift(weight, size, np.reshape(atom.numeric(origin), atom.shape))
            for place, jacobian in atoms.jacobians(atom, origin).items():
                self.add(atom.args[place], *_carried(jacobian, weight, size, origin[place].shape))

    def flatten(self, known: dict[int, Matrix]) -> None:
        """Replace each curved atom by its tangent, where the variables have these values."""
        while self.curved:
            atom, weight, size = self.curved.pop()
            name, arguments = atoms.name_of(atom), [atoms.evaluate(argument, known) for argument in atom.args]
            if not all(np.isfinite(argument).all() for argument in arguments):
                raise NoTangent(type(atom).__name__)
            if name == "log_det":
                # ldet A <= tr(R A R') - m - 2 ldet R holds for any R, so this does not rely on R being accurate.
                R = atoms.whitener(arguments[0])
                self._shift(weight, size, -1 - 2 * np.log(np.diagonal(R)))
                self.add(atom.args[0], weight * (R.T @ R), size * (np.abs(R.T) @ np.abs(R)))
            elif name in atoms.ENTRYWISE:
                _, height, slope, _ = atoms.entrywise(atom, arguments[0])
                self._shift(weight, size, height)
                self.add(atom.args[0], weight * slope, size * np.abs(slope))
            else:
                arguments, value, jacobians = atoms.checked_tangent(atom, arguments)
                self._shift(weight, size, value)
                for place, jacobian in jacobians.items():
                    slope, slope_size = _carried(jacobian, weight, size, arguments[place].shape)
                    self._shift(-slope, slope_size, arguments[place])
                    self.add(atom.args[place], slope, slope_size)


def _carried(jacobian: Matrix, weight: Matrix, size: Matrix, shape: tuple[int, ...]) -> tuple[Matrix, Matrix]:
    return (
        (jacobian @ weight.ravel("F")).reshape(shape, order="F"),
        (abs(jacobian) @ size.ravel("F")).reshape(shape, order="F"),
    )
