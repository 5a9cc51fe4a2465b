"""A declaration of x alone, read into arrays: log-determinants, entrywise functions and an affine part.

Values, tangents and Hessians then take a few matrix products. An affine array is kept as its layers: layer 0 is its
constant, and layer 1 + i its slope in x_i. A matrix such as C Diag(x) C is kept as that product, which is n times
smaller and says that each slope has low rank.
"""

from dataclasses import dataclass
from functools import lru_cache

import cvxpy as cp
import numpy as np

from mespmodels.formulations.core import linalg, tolerances
from mespmodels.formulations.core.arrays import Expression, Matrix, Vector
from mespmodels.formulations.core.log_det import LogDet
from mespmodels.formulations.core.majorant import Majorant, Tangent
from mespmodels.formulations.plugins import atoms
from mespmodels.formulations.plugins.plane import Plane

MOST_ENTRIES = 3e7  # of one array's layers
MOST_VECTORS = 4000  # beyond n, since a Hessian holds the product of each pair


class _OtherForm(Exception):
    """The expression is not such a sum, or is too large to be kept as one."""


@dataclass(slots=True)
class _Product:
    """base + left Diag(w) right', where w is affine in x."""

    base: Matrix | None
    left: Matrix
    layers: Matrix
    right: Matrix

    def scaled(self, factor: float) -> "_Product":
        return _Product(None if self.base is None else factor * self.base, self.left, factor * self.layers, self.right)


@lru_cache(maxsize=32)
def _own_layers(n: int) -> Matrix:
    """Those of x itself, which all readings share."""
    layers = np.eye(n + 1, n, -1)
    layers.flags.writeable = False
    return layers


def _read(expression: Expression, x: Expression) -> Matrix | _Product:
    n = x.shape[0]
    if atoms.is_a(expression, cp.Variable):
        if expression.id != x.id:
            raise _OtherForm
        return _own_layers(n)
    if atoms.is_constant(expression):
        return _constant_layers(atoms.constant_value(expression), n)
    if not atoms.is_affine(expression):
        raise _OtherForm
    name, arguments = atoms.name_of(expression), expression.args
    if name == "addexpression":
        return _sum(expression, x)
    if name in atoms.PRODUCTS and (found := _times_constant(expression, x)) is not None:
        return found
    if len(arguments) == 1:
        inner = _read(arguments[0], x)
        if name == "negexpression":
            return inner.scaled(-1) if isinstance(inner, _Product) else -inner
        if name.endswith("_wrap") or (name == "reshape" and arguments[0].shape == expression.shape):
            return inner
        if name == "diag_vec" and not expression.k:
            unit = _own_layers(expression.shape[0])[1:]
            return _Product(None, unit, _layers(inner).reshape(n + 1, -1), unit)
        if name == "transpose" and isinstance(inner, _Product) and expression.axes is None:
            return _Product(None if inner.base is None else inner.base.T, inner.right, inner.layers, inner.left)
        return _layer_by_layer(expression, {0: _layers(inner)}, n)
    varying = {place: _layers(_read(a, x)) for place, a in enumerate(arguments) if not atoms.is_constant(a)}
    return _layer_by_layer(expression, varying, n)


def _room(n: int, entries: int) -> None:
    if (n + 1) * entries > MOST_ENTRIES:
        raise _OtherForm


def _constant_layers(value: Matrix, n: int) -> Matrix:
    _room(n, value.size)
    layers = np.zeros((n + 1, *value.shape))
    layers[0] = value
    return layers


def _layers(form: Matrix | _Product) -> Matrix:
    if not isinstance(form, _Product):
        return form
    _room(len(form.layers), len(form.left) * max(form.right.shape))
    layers: Matrix = (form.left * form.layers[:, None, :]) @ form.right.T
    layers[0] += 0 if form.base is None else form.base
    return layers


def _sum(atom: Expression, x: Expression) -> Matrix | _Product:
    constants, parts = [], []
    for term in atom.args:
        if atoms.is_constant(term):
            constants.append(atoms.constant_value(term))
        elif term.shape == atom.shape:
            parts.append(_read(term, x))
        else:
            raise _OtherForm
    products = [part for part in parts if isinstance(part, _Product)]
    if len(products) < len(parts):
        layers = sum(map(_layers, parts[1:]), _layers(parts[0]).copy())
        layers[0] += sum(constants)
        return np.asarray(layers)
    constants += [part.base for part in products if part.base is not None]
    sides = zip(*((p.left, p.layers, p.right) for p in products), strict=True)
    left, layers, right = (np.concatenate(side, axis=1) for side in sides)
    return _Product(sum(constants, np.zeros(atom.shape)) if constants else None, left, layers, right)


def _times_constant(atom: Expression, x: Expression) -> Matrix | _Product | None:
    name, on_left = atoms.name_of(atom), atoms.is_constant(atom.args[0])
    factor, varying = atoms.constant_value(atom.args[not on_left]), atom.args[on_left]
    if name != "mulexpression":
        if varying.shape != atom.shape:
            return None
        factor, form = 1 / factor if name == "divexpression" else factor, _read(varying, x)
        if isinstance(form, _Product) and factor.min() == factor.max():
            return form.scaled(float(factor.flat[0]))
        return _layers(form) * factor
    if not (0 < factor.ndim <= 2 and 0 < len(varying.shape) <= 2):
        return None
    form = _read(varying, x)
    if isinstance(form, _Product) and factor.ndim == 2:
        base = None if form.base is None else factor @ form.base if on_left else form.base @ factor
        if on_left:
            return _Product(base, factor @ form.left, form.layers, form.right)
        return _Product(base, form.left, form.layers, factor.T @ form.right)
    _room(x.size, atom.size)
    layers = _layers(form)
    return layers @ factor if not on_left else layers @ factor.T if layers.ndim == 2 else factor @ layers


def _layer_by_layer(atom: Expression, varying: dict[int, Matrix], n: int) -> Matrix:
    _room(n, atom.size)
    origin = [atoms.constant_value(a) if atoms.is_constant(a) else np.zeros(a.shape) for a in atom.args]
    found = [atom.numeric([varying[k][i] if k in varying else a for k, a in enumerate(origin)]) for i in range(n + 1)]
    layers = np.array(found, dtype=float).reshape(n + 1, *atom.shape)
    layers[1:] -= np.reshape(atom.numeric(origin), atom.shape)  # what its constant arguments add by themselves
    return layers


@dataclass(slots=True)
class Determinant:
    """weight * ldet(base + V Diag(w) V'), where w is affine in x. The declared matrix is within `missed` of that."""

    weight: float
    base: Matrix | None
    V: Matrix
    layers: Matrix
    missed: float = 0.0
    _last: tuple[bytes, Matrix, Matrix] | None = None

    @staticmethod
    def of(weight: float, form: Matrix | _Product) -> "Determinant":
        if isinstance(form, _Product):
            lengths = np.einsum("ij,ij->j", form.right, form.right)
            ratios = np.einsum("ij,ij->j", form.left, form.right) / np.maximum(lengths, 1e-300)
            # Columns that are multiples of each other to the last digits differ by the user's own rounding.
            if (np.abs(form.left - ratios * form.right) <= 16 * tolerances.EPS * np.abs(form.left)).all():
                base = None if form.base is None else (form.base + form.base.T) / 2
                return Determinant(weight, base, form.right, form.layers * ratios)
        layers = _layers(form)
        layers = (layers + layers.transpose(0, 2, 1)) / 2  # as cvxpy does
        values, vectors = np.linalg.eigh(layers[1:])
        noise = tolerances.roundoff(values.shape[1], 1.0) * np.abs(values).max(axis=1)
        owners, places = np.nonzero(np.abs(values) > noise[:, None])
        if len(owners) > len(layers) + MOST_VECTORS:
            raise _OtherForm
        slopes = np.zeros((len(layers), len(owners)))
        slopes[owners + 1, np.arange(len(owners))] = values[owners, places]
        return Determinant(weight, layers[0], vectors[owners, :, places].T, slopes, 2 * float(noise.sum()))

    def whitened(self, x: Vector) -> tuple[Matrix, Matrix]:
        """R, which takes the matrix at x to the identity; and RV."""
        if self._last is None or self._last[0] != x.tobytes():
            w = self.layers[0] + x @ self.layers[1:]
            if self.base is None and w.min() >= 0 and len(w) >= len(self.V):
                R = linalg.whitener(self.V * np.sqrt(w))
            else:
                R = linalg.inverse_factor((self.V * w) @ self.V.T + (0 if self.base is None else self.base))
            self._last = x.tobytes(), R, R @ self.V
        return self._last[1:]

    def value(self, x: Vector) -> float:
        return -2 * self.weight * float(np.log(np.abs(self.whitened(x)[0].diagonal())).sum())

    def plane(self, x: Vector) -> tuple[float, Vector, float]:
        """The value; the layers of a plane above it, from ldet A <= tr(R A R') - m - 2 ldet R; their rounding."""
        R, images = self.whitened(x)
        value, magnitudes = -2 * float(np.log(np.abs(R.diagonal())).sum()), np.abs(R)
        plane = self.layers @ np.einsum("ij,ij->j", images, images)
        plane[0] += value - len(R)
        share, spread = tolerances.roundoff(len(R) + 16, 1.0), magnitudes @ np.abs(self.V)
        rounding = np.einsum("ij,ij->j", spread, 3 * np.abs(images) + share * spread)
        size = abs(value) + len(R) + float((np.abs(self.layers) @ rounding).sum())
        if self.base is not None:
            plane[0] += float(np.vdot(R @ self.base, R))
            size += float(np.vdot(magnitudes @ np.abs(self.base), magnitudes))
        allowance = share * size + (self.missed and self.missed * float(np.vdot(R, R)))
        return self.weight * value, self.weight * plane, self.weight * allowance

    def hessian(self, x: Vector) -> Matrix:
        images, slopes = self.whitened(x)[1], self.layers[1:]
        return np.asarray((slopes @ (images.T @ images) ** 2) @ (-self.weight * slopes.T))


@dataclass(slots=True)
class Entrywise:
    """The sum of weights * f(u), where u is affine in x."""

    atom: Expression
    weights: Vector
    layers: Matrix

    def value(self, x: Vector) -> float:
        return float(self.weights @ atoms.entrywise(self.atom, self.layers[0] + x @ self.layers[1:])[0])

    def plane(self, x: Vector) -> tuple[float, Vector, float]:
        value, height, slope, _ = atoms.entrywise(self.atom, self.layers[0] + x @ self.layers[1:])
        plane = self.layers @ (self.weights * slope)
        plane[0] += self.weights @ height
        size = np.abs(self.weights) @ (np.abs(height) + np.abs(slope) * np.abs(self.layers).sum(axis=0))
        return float(self.weights @ value), plane, tolerances.roundoff(len(value) + len(x), float(size))

    def hessian(self, x: Vector) -> Matrix:
        slopes = self.layers[1:]
        bends = atoms.entrywise(self.atom, self.layers[0] + x @ slopes)[3]
        return np.asarray((slopes * (self.weights * bends)) @ slopes.T)


@dataclass(slots=True)
class Terms:
    curved: list[Determinant | Entrywise]
    affine: Vector  # as layers
    allowance: float

    @staticmethod
    def of(objective: Expression, x: Expression) -> "Terms | None":
        """None unless the objective is such a sum, and so concave."""
        plane, n = Plane(), x.shape[0]
        curved: list[Determinant | Entrywise] = []
        try:
            plane.add(objective, np.ones(objective.shape))
            if plane.slopes.keys() - {x.id}:
                return None
            for atom, weight, _ in plane.curved:
                if (name := atoms.name_of(atom)) == "log_det":
                    curved.append(Determinant.of(float(weight), _read(atom.args[0], x)))
                elif name in atoms.ENTRYWISE:
                    used, layers = weight.ravel() != 0, _layers(_read(atom.args[0], x)).reshape(n + 1, -1)
                    curved.append(Entrywise(atom, weight.ravel()[used], layers[:, used]))
                else:
                    return None
        except (_OtherForm, np.linalg.LinAlgError):
            return None
        affine = np.zeros(n + 1)
        affine[0], size = plane.constant, plane.size
        if plane.slopes:
            affine[1:], size = plane.slopes[x.id], size + float(plane.sizes[x.id].sum())
        if not np.isfinite(size):
            raise atoms.Unreadable("it has numbers that are not finite")
        return Terms(curved, affine, tolerances.roundoff(4 * plane.longest, size))

    def tangent(self, x: Vector, offset: float) -> Tangent:
        value, plane, allowance = offset + float(self.affine[0] + self.affine[1:] @ x), self.affine, self.allowance
        try:
            for term in self.curved:
                own, layers, rounding = term.plane(x)
                value, plane, allowance = value + own, plane + layers, allowance + rounding
        except np.linalg.LinAlgError:
            return Tangent.outside(len(x))
        if not np.isfinite(value):
            return Tangent.outside(len(x))
        allowance = allowance if allowance < tolerances.LARGEST_ALLOWANCE else np.inf
        return Tangent(value, Majorant(offset + float(plane[0]) + allowance, plane[1:]))

    def value(self, x: Vector) -> float:
        try:
            return float(self.affine[0] + self.affine[1:] @ x) + sum(term.value(x) for term in self.curved)
        except np.linalg.LinAlgError:
            return -np.inf

    def cone_orders(self) -> list[int]:
        return [2 * len(term.V) for term in self.curved if isinstance(term, Determinant)]

    def hessian(self, x: Vector) -> Matrix:
        first, *rest = [term.hessian(x) for term in self.curved] or [np.zeros((len(x), len(x)))]
        return sum(rest, first)

    @property
    def determinant(self) -> Determinant | None:
        """The one curved term, if there is just one and it is a log-determinant."""
        return self.curved[0] if len(self.curved) == 1 and isinstance(self.curved[0], Determinant) else None

    def log_det_form(self, x: Vector, offset: float) -> LogDet:
        term = self.determinant
        assert term is not None
        R, images = term.whitened(x)
        base = (images * term.layers[0]) @ images.T + (0 if term.base is None else R @ term.base @ R.T)
        places, owners = np.nonzero(term.layers[1:].T)
        slopes = term.layers[owners + 1, places]
        constant = offset + float(self.affine[0]) + term.value(x)
        vectors = (images[:, places] * np.sqrt(np.abs(slopes))).T
        return LogDet(base, vectors, owners, np.sign(slopes), self.affine[1:], constant, term.weight)
