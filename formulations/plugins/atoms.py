"""What the library knows of cvxpy's atoms. They go by name, since their classes move between cvxpy's releases."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from scipy import sparse

from mespmodels.formulations.core import linalg
from mespmodels.formulations.core.arrays import Expression, Matrix, Vector

FLOOR = 1e-12  # where a slope is infinite, the tangent is taken this far inside the domain
# As shares of an argument: the step that tests a derivative; and for an atom with kinks, the move that parts all ties,
# and a step too short to reach one again.
STEP, PARTING, SHORT_STEP = 1e-5, 1e-6, 1e-9

PRODUCTS = ("mulexpression", "multiply", "divexpression")
REARRANGING = frozenset(
    "broadcast_to concatenate diag_mat diag_vec hstack index promote reshape special_index transpose upper_tri vstack "
    "nonneg_wrap nonpos_wrap nsd_wrap psd_wrap symmetric_wrap".split()
)
_LINEAR = REARRANGING | {"addexpression", "negexpression", "sum"}
ENTRYWISE = frozenset({"log", "log1p", "entr", "exp", "power"})
SMOOTH = ENTRYWISE | frozenset(
    "geomean geo_mean huber kl_div log_det log_sum_exp logistic matrixfrac quad_over_lin quadform rel_entr tr_inv "
    "von_neumann_entr xexp".split()
)


class Unreadable(Exception):
    """The declaration has a part that no bound can be derived from. The message says which, and the remedy."""


class NoTangent(np.linalg.LinAlgError):
    """An atom has no tangent at this point."""


class WrongTangent(NoTangent):
    """Well inside an atom's domain, cvxpy's derivative disagrees with its values."""


def name_of(expression: Expression) -> str:
    return _name(type(expression).__name__)


@cache
def _name(kind: str) -> str:
    return kind.lower().removesuffix("approx")


def is_a(expression: Expression, kind: type) -> bool:
    """As `isinstance`, which is slow on cvxpy's abstract classes."""
    return kind in type(expression).__mro__


def is_constant(expression: Expression) -> bool:
    """cvxpy's own test caches at a price that a tree which is read once never earns back."""
    waiting = [expression]
    for part in waiting:
        if (kind := type(part)) is cp.Variable:
            return False
        if Atom in kind.__mro__:
            waiting += part.args
        elif kind is not cp.Constant and not part.is_constant():
            return False
    return True


def is_affine(atom: Expression) -> bool:
    """In its arguments."""
    if not is_a(atom, AffAtom):
        return False
    if (name := name_of(atom)) in PRODUCTS:
        return is_constant(atom.args[1]) or (name != "divexpression" and is_constant(atom.args[0]))
    return name in _LINEAR or bool(atom.is_atom_affine())


def constant_value(expression: Expression) -> Matrix:
    value = _stored(expression)
    if type(value) is not np.ndarray:
        value = value.toarray() if sparse.issparse(value) else np.asarray(value)
    if value.dtype.kind == "c":
        raise Unreadable("it has complex numbers. Write it in real ones")
    return np.asarray(value, dtype=float)


def _stored(constant: Expression) -> Any:
    """Not an atom's `value`: that of upper_tri lacks the atom's shape, and would broadcast wrongly."""
    value = constant.numeric(list(map(_stored, constant.args))) if is_a(constant, Atom) else constant.value
    if value is None:
        raise Unreadable("it has a cvxpy Parameter without a value. Use a keyword of the function instead")
    return value if np.shape(value) == constant.shape else np.reshape(value, constant.shape)


def evaluate(expression: Expression, known: dict[int, Matrix]) -> Matrix:
    """The value, given each variable's under its `id`. `known` gains the others; the user's objects are untouched."""
    if is_a(expression, cp.Variable):
        return known[expression.id]
    if (key := -id(expression)) not in known:
        if is_constant(expression):
            value = constant_value(expression)
        else:
            arguments = [evaluate(argument, known) for argument in expression.args]
            value = _numeric(expression, arguments)
        known[key] = np.asarray(value, dtype=float).reshape(expression.shape)
    return known[key]


@contextmanager
def _asking_cvxpy(atom: Expression) -> Iterator[None]:
    try:
        yield
    except (NotImplementedError, TypeError, IndexError, AttributeError) as error:
        raise Unreadable(
            f"cvxpy gives no derivative of its atom {type(atom).__name__}. Write that part with other atoms"
        ) from error
    except ValueError as error:
        raise NoTangent(type(atom).__name__) from error


def _numeric(atom: Expression, arguments: list[Matrix]) -> Matrix:
    if name_of(atom) in ENTRYWISE:
        return entrywise(atom, arguments[0])[0]
    with _asking_cvxpy(atom):
        return np.asarray(atom.numeric(arguments))


def entrywise(atom: Expression, u: Matrix) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """The value at u; and a nearby point inside the domain, as the tangent's height at 0, its slope, and f''."""
    name = name_of(atom)
    if name == "exp":
        value = np.exp(u)
        return value, value * (1 - u), value, value
    if name in ("log", "log1p"):
        shift = float(name == "log1p")
        inside = np.where(u + shift > 0, u + shift, FLOOR)
        return np.log(np.maximum(u + shift, 0)), np.log(inside) - 1 + shift / inside, 1 / inside, -1 / inside**2
    if name == "entr":
        inside = np.maximum(u, FLOOR)
        return -np.maximum(u, 0) * np.log(np.maximum(u, 1e-300)), inside, -np.log(inside) - 1, -1 / inside
    p = float(atom.p.value)
    if p in (0, 1):
        return u**p, np.full(u.shape, 1 - p), np.full(u.shape, p), np.zeros(u.shape)
    inside = u if p > 1 and p % 2 == 0 else np.where(u > 0, u, FLOOR)
    value = inside**p if p < 0 or inside is u else np.maximum(u, 0) ** p
    return value, (1 - p) * inside**p, p * inside ** (p - 1), p * (p - 1) * inside ** (p - 2)


def whitener(A: Matrix) -> Matrix:
    """A triangular R with R A R' = I; for the nearest definite matrix, if A is not."""
    A = (A + A.T) / 2
    try:
        return linalg.inverse_factor(A)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(A)
        return linalg.inverse_factor(vectors * np.maximum(values, 1e-9 * np.abs(values).max()) @ vectors.T)


def jacobians(atom: Expression, arguments: list[Matrix]) -> dict[int, sparse.csr_array]:
    """cvxpy's own derivatives, by the place of each argument that varies. Entries run down the columns."""
    spread = isinstance(atom, Elementwise)  # cvxpy differentiates these wrongly where their arguments broadcast
    values = [np.broadcast_to(at, atom.shape) for at in arguments] if spread else arguments
    fresh = {place: cp.Variable(values[place].shape) for place, given in enumerate(atom.args) if not is_constant(given)}
    for place, variable in fresh.items():
        variable.save_value(values[place])
    with _asking_cvxpy(atom):
        found = atom.copy([fresh[k] if k in fresh else cp.Constant(at) for k, at in enumerate(values)]).grad
    if any(found[variable] is None for variable in fresh.values()):
        raise NoTangent(type(atom).__name__)
    return {k: _gathered(as_sparse(found[v], v.size), v.shape, arguments[k]) for k, v in fresh.items()}


def _gathered(derivative: sparse.csr_array, shape: tuple[int, ...], argument: Matrix) -> sparse.csr_array:
    """In the argument's own entries, from that in their copies."""
    if argument.shape == shape:
        return derivative
    owners = np.broadcast_to(np.arange(argument.size).reshape(argument.shape, order="F"), shape).ravel("F")
    return sparse.csr_array(sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners))))) @ derivative)


def as_sparse(derivative: object, rows: int) -> sparse.csr_array:
    """cvxpy gives a derivative as a number, an array or a sparse matrix."""
    return sparse.csr_array(derivative if sparse.issparse(derivative) else np.reshape(derivative, (rows, -1)))  # type: ignore[call-overload]


def checked_tangent(
    atom: Expression, arguments: list[Matrix]
) -> tuple[list[Matrix], Matrix, dict[int, sparse.csr_array]]:
    """A point at or beside the arguments, and a curved atom's value and derivatives there.

    They are tested against its values nearby, since a wrong one would give a false bound. At a kink a wrong one can
    pass that test, so none is taken there.
    """
    random, step = np.random.default_rng(0), STEP
    varying = [place for place, given in enumerate(atom.args) if not is_constant(given)]
    if name_of(atom) not in SMOOTH:
        step = SHORT_STEP
        arguments = [at + PARTING * _move(at, random.random) if k in varying else at for k, at in enumerate(arguments)]
    value, found = np.reshape(_numeric(atom, arguments), atom.shape), jacobians(atom, arguments)
    side = 1 if atom.is_atom_concave() else -1
    moves = {place: step * _move(arguments[place], random.standard_normal) for place in varying}
    rise = sum(moves[place].ravel("F") @ found[place] for place in found)
    spread = sum(np.abs(moves[place].ravel("F")) @ abs(found[place]) for place in found)
    for sign in (1, -1):
        moved = _numeric(atom, [at + sign * moves[k] if k in moves else at for k, at in enumerate(arguments)])
        excess = side * (np.ravel(moved, "F") - value.ravel("F") - sign * rise)
        if (excess > 1e-12 / step * spread + 1e-12 * (1 + np.abs(value.ravel("F")))).any():
            steady = np.allclose(np.ravel(moved, "F"), value.ravel("F"), rtol=1e-2, atol=1e-2)
            raise (WrongTangent if steady else NoTangent)(type(atom).__name__)
    return arguments, value, found


def _move(at: Matrix, draw: Callable[[tuple[int, ...]], Matrix]) -> Matrix:
    """Of the argument's own size, and symmetric if that is."""
    move, symmetric = draw(at.shape), at.ndim == 2 and at.shape == at.T.shape and np.allclose(at, at.T)
    return np.asarray((move + move.T if symmetric else move) * (np.abs(at) + np.abs(at).mean() + 1e-9))


def product_adjoint(atom: Expression) -> tuple[Expression, Matrix, Callable[[Matrix, Matrix], Matrix]] | None:
    """For a product with a constant: the other factor, the constant, and how the two carry a weight back."""
    left, right = atom.args
    name, on_left = name_of(atom), is_constant(left)
    varying, factor = (right, constant_value(left)) if on_left else (left, constant_value(right))
    if name != "mulexpression" or not factor.ndim or not varying.shape:
        return varying, 1 / factor if name == "divexpression" else factor, lambda c, w: summed_to(c * w, varying.shape)
    if factor.ndim > 2 or len(varying.shape) > 2:
        return None
    if on_left:
        factor = factor.reshape(-1, factor.shape[-1])
        return varying, factor, lambda c, w: (c.T @ w.reshape(len(c), -1)).reshape(varying.shape)
    factor = factor.reshape(len(factor), -1)
    return varying, factor, lambda c, w: (w.reshape(-1, c.shape[1]) @ c.T).reshape(varying.shape)


def summed_to(weight: Matrix, shape: tuple[int, ...]) -> Matrix:
    """The adjoint of broadcasting."""
    if weight.shape == shape:
        return weight
    weight = np.asarray(weight.sum(axis=tuple(range(weight.ndim - len(shape)))))
    return np.asarray(weight.sum(axis=tuple(k for k, size in enumerate(shape) if size == 1), keepdims=True))


def rearranged_back(atom: Expression, *weights: Matrix) -> list[list[Vector]]:
    """For an atom that only moves entries: each weight's share for each argument. It is run on their numbers."""
    ends = np.cumsum([1, *(argument.size for argument in atom.args)])
    numbers = [np.arange(ends[k], ends[k + 1], dtype=float).reshape(a.shape) for k, a in enumerate(atom.args)]
    sources = np.asarray(atom.numeric(numbers)).astype(np.intp).ravel()
    shares = [np.asarray(np.bincount(sources, weight.ravel(), ends[-1]), dtype=float) for weight in weights]
    return [np.split(share, ends[:-1])[1:] for share in shares]
