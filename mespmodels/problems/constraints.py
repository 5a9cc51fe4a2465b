"""Side constraints as people mean them. Pass any of these, or a list of them, as `constraints=`.

Variables are named by label or index, and coefficients are a sequence or a mapping by label.
A constraint copies its arguments when it is made.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mespmodels import gate
from mespmodels.formulations.core.arrays import Sparse, Vector, indicator
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.spacing import Spacing
from mespmodels.formulations.core.tolerances import EPS, LARGEST_ALLOWANCE
from mespmodels.gate import Data, Given, Labels, Names
from mespmodels.problems.checks import whole_number
from mespmodels.problems.sites import chord_for, on_sphere

__all__ = ["Constraint", "at_least", "at_most", "budget", "equal", "exactly", "linear", "min_distance"]


@dataclass(frozen=True)
class Constraint:
    r"""Rows of $Ax \le b$, as the functions of this module return them.

    Attributes
    ----------
    rows : callable
        Makes A and b, once the problem's labels are known.
    counts_runs : bool
        Whether the rows keep their meaning when x counts replicated runs.

    Examples
    --------
    >>> mm.MESP(np.eye(3), s=2, constraints=mm.constraints.at_most(1, [0, 1])).A.toarray()
    array([[1., 1., 0.]])
    """

    rows: Callable[[Labels], tuple[Sparse, Vector]]
    counts_runs: bool = True
    _spacing: Callable[[Labels], Spacing] | None = None  # the same condition, without listing its pairs


def linear(A: Data, b: Data) -> Constraint:
    r"""Any rows $Ax \le b$, where $x_i$ is 1 if variable $i$ is chosen.

    Parameters
    ----------
    A : array, sparse matrix, DataFrame, or mappings by label
        A row for each constraint. A DataFrame's columns are labels; a variable that is not named counts 0.
    b : number or sequence
        A limit for each row.

    Returns
    -------
    Constraint
        For a problem's `constraints=`, where a wrong shape or label raises InputError.

    Examples
    --------
    >>> rule = mm.constraints.linear([[0, 1, 1]], [1])
    >>> mm.solve(mm.MESP(np.diag([1.0, 2.0, 4.0]), s=2, constraints=rule)).indices
    (0, 2)
    """
    return _signed(_coefficients(A), b, 1)


Coefficients: TypeAlias = Callable[[Labels], Sparse]


@dataclass(frozen=True)
class _Rows:
    """The left side of some rows, waiting for the problem's labels."""

    matrix: Coefficients
    names: tuple[Hashable, ...] | None = None
    precision: float = EPS
    loosely: bool = False  # whether the names are only those of Series, which b need not use


def _coefficients(A: Data) -> _Rows:
    if sparse.issparse(A):
        matrix = sparse.csr_array(A.reshape(1, -1) if A.ndim == 1 else A, copy=True)
        entries = gate.numbers(matrix.data, "A")
        matrix.data = entries.values.copy()
        return _Rows(partial(_as_it_is, matrix), None, entries.precision)
    if isinstance(A, list | tuple) and any(hasattr(row, "keys") or hasattr(row, "name") for row in A):
        rows = [gate.numbers(row, "a row of A") for row in A]
        names = tuple(None if gate.is_frame(row) else getattr(row, "name", None) for row in A)
        named = None not in names and len(set(names)) == len(names)
        precision = max(row.precision for row in rows)
        return _Rows(partial(_vectors, rows, "a row of A", False), names if named else None, precision, loosely=True)
    table = gate.numbers(A, "A")
    if table.values.ndim == 1:
        return _Rows(partial(_vectors, [table], "A", False), None, table.precision)
    return _Rows(partial(_columns, table), table.rows, table.precision)


def _as_it_is(matrix: Sparse, labels: Labels) -> Sparse:
    return matrix


def _vectors(rows: list[Given], role: str, complete: bool, labels: Labels) -> Sparse:
    return sparse.csr_array(np.array([labels.vector(row, role, complete=complete) for row in rows]))


def _columns(table: Given, labels: Labels) -> Sparse:
    if table.values.ndim != 2:
        raise InputError(f"A has shape {table.values.shape}. Give it a row for each constraint.")
    return sparse.csr_array(labels.arranged(table, "A", 1, complete=False))


def _members(group: Names, labels: Labels) -> Sparse:
    return sparse.csr_array(indicator(labels.positions(group, "the group"), len(labels))[None])


def _group(members: Names) -> _Rows:
    return _Rows(partial(_members, gate.items(members, "the group")))


def _signed(left: _Rows, limits: Data, *signs: int) -> Constraint:
    """left . x <= limits for the sign 1, and >= for -1."""
    return Constraint(partial(_signed_rows, left, gate.numbers(limits, "b").flat(), signs))


def _signed_rows(left: _Rows, limits: Given, signs: tuple[int, ...], labels: Labels) -> tuple[Sparse, Vector]:
    A, b = left.matrix(labels), limits.values.ravel()
    if limits.rows is not None and limits.rows != left.names:
        used = not left.loosely or not set(limits.rows).isdisjoint(left.names or ())
        names = Labels.of(left.names if used else None, A.shape[0])
        if not names.positional or set(limits.rows) == set(names):
            b = names.vector(limits, "b", complete=True)
    if A.shape != (len(b), len(labels)):
        raise InputError(
            f"A has shape {A.shape}, but b has {len(b)} entries and there are {len(labels)} variables. "
            "Give A one row for each entry of b and one column for each variable."
        )
    slack = np.zeros(len(b))
    if max(left.precision, limits.precision) > EPS:
        # What rounding to the user's type can have added to a row that was just met. `size` bounds its terms' sum.
        size = np.abs(b) + np.minimum(abs(A).sum(axis=1) + A.sum(axis=1), abs(A).sum(axis=1) - A.sum(axis=1))
        slack = (left.precision * size + limits.precision * np.abs(b)) / 2
    b = np.concatenate([sign * b + slack if slack.any() else sign * b for sign in signs])
    return sparse.vstack([sign * A for sign in signs]), b


def equal(coefficients: Data, value: Data) -> Constraint:
    r"""The equation $a^\top x = \text{value}$.

    Parameters
    ----------
    coefficients : sequence, mapping by label, or matrix
        The vector $a$; a matrix gives several equations.
    value : number or sequence
        One for each equation.

    Returns
    -------
    Constraint
        For a problem's `constraints=`.

    Examples
    --------
    >>> both_or_neither = mm.constraints.equal({0: 1, 2: -1}, 0)
    >>> mm.solve(mm.MESP(np.diag([1.0, 2.0, 4.0]), s=2, constraints=both_or_neither)).indices
    (0, 2)
    """
    return _signed(_coefficients(coefficients), value, 1, -1)


def budget(costs: Data, limit: float) -> Constraint:
    """The chosen variables cost at most `limit` in all.

    Parameters
    ----------
    costs : sequence, Series or mapping by label
        Every variable needs a cost. `mespmodels.io.read_costs` reads them from a file.
    limit : float
        The budget, in the same units.

    Returns
    -------
    Constraint
        For a problem's `constraints=`, where a missing cost raises InputError.

    Examples
    --------
    >>> rule = mm.constraints.budget([10, 20, 50], limit=60)
    >>> mm.solve(mm.MESP(np.diag([1.0, 2.0, 4.0]), s=2, constraints=rule)).indices
    (0, 2)
    """
    given = gate.numbers(costs, "costs")
    row = _Rows(partial(_vectors, [given], "costs", True), None, given.precision)
    return _signed(row, gate.numbers(limit, "The budget"), 1)


def at_least(k: int, group: Names) -> Constraint:
    """At least k of a group are chosen.

    Parameters
    ----------
    k : int
        The fewest.
    group : sequence
        Labels or indices.

    Returns
    -------
    Constraint
        For a problem's `constraints=`.

    Examples
    --------
    >>> mm.solve(mm.MESP(np.diag([1.0, 2.0, 4.0]), s=1, constraints=mm.constraints.at_least(1, [0, 1]))).indices
    (1,)
    """
    return _signed(_group(group), whole_number(k, "k", 0), -1)


def at_most(k: int, group: Names) -> Constraint:
    """At most k of a group are chosen.

    Parameters
    ----------
    k : int
        The most.
    group : sequence
        Labels or indices.

    Returns
    -------
    Constraint
        For a problem's `constraints=`.

    Examples
    --------
    >>> mm.solve(mm.MESP(np.diag([1.0, 2.0, 4.0]), s=2, constraints=mm.constraints.at_most(1, [1, 2]))).indices
    (0, 2)
    """
    return _signed(_group(group), whole_number(k, "k", 0), 1)


def exactly(k: int, group: Names) -> Constraint:
    """Exactly k of a group are chosen.

    Parameters
    ----------
    k : int
        How many.
    group : sequence
        Labels or indices.

    Returns
    -------
    Constraint
        For a problem's `constraints=`.

    Examples
    --------
    >>> mm.solve(mm.MESP(np.diag([1.0, 2.0, 4.0]), s=2, constraints=mm.constraints.exactly(2, [0, 1]))).indices
    (0, 1)
    """
    return _signed(_group(group), whole_number(k, "k", 0), 1, -1)


def min_distance(coordinates: Data, distance: float, *, geographic: bool = False) -> Constraint:
    """No two chosen sites are closer than `distance`.

    Parameters
    ----------
    coordinates : array or DataFrame
        A row for each variable, or one number for each along a line. A DataFrame is matched by its index.
    distance : float
        In the units of the coordinates. Sites exactly this far apart may both be chosen.
    geographic : bool
        Whether the columns are latitude and longitude in degrees; the distance is then in kilometres.

    Returns
    -------
    Constraint
        For a problem's `constraints=`.

    Examples
    --------
    >>> rule = mm.constraints.min_distance([[0, 0], [9, 0], [10, 0]], 5)
    >>> mm.solve(mm.MESP(np.diag([1.0, 2.0, 4.0]), s=2, constraints=rule)).indices
    (0, 2)
    """
    sites, radius = gate.places(coordinates, geographic=geographic), gate.numbers(distance, "The distance")
    if radius.values.ndim or radius.values < 0:
        raise InputError(f"min_distance needs one distance, of at least 0, not {distance!r}.")
    spacing = partial(_spacing, sites, radius, geographic)
    return Constraint(partial(_spacing_rows, spacing), counts_runs=False, _spacing=spacing)


def _spacing(sites: Given, distance: Given, geographic: bool, labels: Labels) -> Spacing:
    points, radius = labels.arranged(sites, "min_distance's table of coordinates"), float(distance.values)
    if geographic:
        points, radius = on_sphere(points), chord_for(radius)
    rounding = max(1e-12, distance.precision) * radius + 2 * sites.precision * np.abs(points).max()
    return Spacing(points, radius, radius - min(rounding, radius * LARGEST_ALLOWANCE))


def _spacing_rows(spacing: Callable[[Labels], Spacing], labels: Labels) -> tuple[Sparse, Vector]:
    return spacing(labels).rows()


def rules_in(constraints: Constraint | Iterable[Constraint] | None) -> list[Constraint]:
    given = [] if constraints is None else list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    if len(rules := [entry for entry in given if isinstance(entry, Constraint)]) < len(given):
        raise InputError("`constraints` takes what the functions of mespmodels.constraints return, or a list of those.")
    return rules


def stacked(constraints: Constraint | Iterable[Constraint] | None, labels: Labels) -> tuple[Sparse, Vector]:
    parts = [(sparse.csr_array((0, len(labels))), np.zeros(0)), *(rule.rows(labels) for rule in rules_in(constraints))]
    A = sparse.csr_array(sparse.vstack([A for A, _ in parts], format="csr", dtype=float))
    A.sum_duplicates()
    A.eliminate_zeros()
    return A, np.concatenate([b for _, b in parts])
