"""What every problem has: labels, a size, forced variables and side constraints."""

import copy
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Self, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from mespmodels import gate
from mespmodels.formulations.core.arrays import IN, OUT, Indices, Matrix, Sparse, Vector, all_free
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.core.rows import tightened
from mespmodels.formulations.core.sources import CovarianceSource, DenseSource
from mespmodels.formulations.core.spacing import Spacing
from mespmodels.gate import Data, Labels, Names
from mespmodels.problems import checks
from mespmodels.problems.constraints import Constraint, linear, rules_in, stacked
from mespmodels.problems.covariance import Covariance
from mespmodels.text import counted, listed


class Options(TypedDict, total=False):
    """The keyword arguments that every problem takes."""

    labels: Iterable[Hashable] | None
    include: Names
    exclude: Names
    A: Data
    b: Data
    constraints: Constraint | list[Constraint] | None


class Problem(ABC):
    r"""What every kind of problem has. A problem is immutable; make one with a subclass such as `MESP`.

    Attributes
    ----------
    s : int
        How many are to be chosen.
    labels : sequence
        The variables' names, or else their indices.
    include, exclude : tuple of int
        The indices of the variables that are forced in, and out.
    A, b : sparse matrix and array
        Every side constraint, as $Ax \le b$; but a minimum distance that would take over 300,000 rows has none, in a
        `MESP` on a `Covariance`.

    Examples
    --------
    >>> problem = mm.MESP(np.diag([1.0, 0.5, 4.0]), s=2, exclude=[2])
    >>> problem.n, problem.is_feasible([0, 2]), round(problem.evaluate([0, 2]), 3)
    (3, False, 1.386)
    """

    s: int
    labels: Labels
    include: tuple[int, ...]
    exclude: tuple[int, ...]
    A: Sparse
    b: Vector

    _spacings: tuple[Spacing, ...] = ()  # minimum distances that are not among the rows

    objective_name = "log-determinant"
    replicated = False  # whether a variable may be chosen more than once

    def _state(self, labels: Labels, s: int, options: Options) -> None:
        for key in options.keys() - Options.__annotations__.keys():
            raise TypeError(f"{type(self).__name__}() got an unexpected keyword argument {key!r}")
        include = labels.positions(options.get("include"), "include", repeats=self.replicated)
        exclude = labels.positions(options.get("exclude"), "exclude")
        if len(both := np.intersect1d(include, exclude)):
            names = listed(repr(labels[i]) for i in both)
            raise InputError(f"Both included and excluded: {names}. Remove each from one of the two lists.")
        if (options.get("A") is None) != (options.get("b") is None):
            raise InputError("A and b come together, for Ax <= b. Give both or neither.")
        rows = [] if options.get("A") is None else [linear(options["A"], options["b"])]
        A, b = stacked([*rows, *self._as_rows(rules_in(options.get("constraints")), labels)], labels)
        b.flags.writeable = A.data.flags.writeable = False
        self._set(
            labels=labels, include=tuple(sorted(include.tolist())), exclude=tuple(sorted(exclude.tolist())), A=A, b=b
        )
        self._resize(s)

    def _as_rows(self, rules: list[Constraint], labels: Labels) -> list[Constraint]:
        """The constraints that become rows. A kind of problem may keep others in `_spacings`."""
        return rules

    def _resize(self, s: int) -> None:
        self._set(s=checks.whole_number(s, "s", 1, np.inf if self.replicated else self.n))
        if len(self.include) > self.s:
            raise InputError(
                f"{len(self.include)} variables are included, but s is {self.s}. Raise s or include fewer."
            )
        if not self.replicated and (left := self.n - len(self._barred())) < self.s:
            raise InputError(f"Only {left} variables are not excluded, but s is {self.s}. Lower s or exclude fewer.")
        self._check_size()

    def _set(self, **attributes: object) -> None:
        self.__dict__.update(attributes)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable. Make a new one, or use with_size.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __setstate__(self, state: dict[str, object]) -> None:
        self._set(**state)
        for array in (*state.values(), self.A.data):  # a copy of an array forgets that it was read-only
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

    def _barred(self) -> tuple[int, ...]:
        return self.exclude

    @abstractmethod
    def _check_size(self) -> None: ...

    @abstractmethod
    def _build(self, region: Region) -> Instance: ...

    @abstractmethod
    def _defining_arrays(self) -> list[ArrayLike]:
        """The user's data. Checkpoints are tied to their hash, so the list must never change."""

    @property
    def n(self) -> int:
        """How many variables, or candidates, there are to choose from."""
        return len(self.labels)

    @cached_property
    def instance(self) -> Instance:
        """The problem on plain arrays, as formulations and engines take it."""
        state = all_free(self.n)
        state[list(self.include)], state[list(self._barred())] = IN, OUT
        region = replace(Region.plain(self.n, self.s), state=state, spacings=self._spacings)
        return self._build(region.with_rows(self.A, tightened(self.A, self.b)))

    def with_size(self, s: int) -> Self:
        """The same problem for another s, without checking the data again.

        Parameters
        ----------
        s : int
            The new size.

        Returns
        -------
        Problem
            Of the same kind, with the same constraints.

        Raises
        ------
        InputError
            If the size does not suit the problem.

        Examples
        --------
        >>> mm.MESP(np.eye(4), s=1).with_size(3)
        MESP(n=4, s=3)
        """
        resized = copy.copy(self)
        resized.__dict__.pop("instance", None)
        resized._resize(s)
        return resized

    def to_variables(self, positions: Indices) -> Indices:
        """The variables of `instance` that stand for some positions. They differ only for replicated runs.

        Parameters
        ----------
        positions : array of int
            Indices of the problem's candidates.

        Returns
        -------
        array of int
            Indices into `instance`.
        """
        return positions

    def to_positions(self, variables: Iterable[int]) -> tuple[int, ...]:
        """The inverse of `to_variables`.

        Parameters
        ----------
        variables : iterable of int
            Indices into `instance`.

        Returns
        -------
        tuple of int
            Indices of the problem's candidates.
        """
        return tuple(variables)

    def _subset(self, subset: Names) -> Indices:
        positions = np.sort(self.labels.positions(subset, "the subset", repeats=self.replicated, count=self.s))
        if len(positions) != self.s:
            raise InputError(
                f"The subset has {counted(len(positions), 'variable')}, but s is {self.s}. "
                f"Give {self.s}, or score it on problem.with_size({len(positions)})."
            )
        return positions

    def evaluate(self, subset: Names) -> float:
        """The objective of a subset, whether or not it meets the constraints.

        Parameters
        ----------
        subset : sequence
            The labels or indices of s variables.

        Returns
        -------
        float
            Computed from the problem's own data; -inf if the subset is singular.

        Raises
        ------
        InputError
            If the subset has another size, or names an unknown variable.

        Examples
        --------
        >>> round(mm.MESP(np.diag([1.0, 1.0, np.e]), s=2).evaluate([0, 2]), 6)
        1.0
        """
        return self.instance.value(self._subset(subset))

    def is_feasible(self, subset: Names) -> bool:
        """Check a subset against the side constraints and the forced variables.

        Parameters
        ----------
        subset : sequence
            The labels or indices of s variables.

        Returns
        -------
        bool
            Whether it meets them all.

        Examples
        --------
        >>> mm.MESP(np.eye(3), s=2, include=[0]).is_feasible([1, 2])
        False
        """
        return self.instance.region.admits(self._subset(subset))

    def entropy(self, value: float) -> float | None:
        r"""The Gaussian entropy that a value of the objective stands for.

        Parameters
        ----------
        value : float
            A log-determinant.

        Returns
        -------
        float or None
            $(\text{value} + s\log 2\pi e)/2$ nats for `MESP` and `Clustering`, and None for the other problems.
        """
        return None

    def doubt(self, positions: Indices) -> float:
        """How far a subset's value may be from that of the user's own numbers, if they were rounded on the way.

        Parameters
        ----------
        positions : array of int
            Indices of the problem's candidates.

        Returns
        -------
        float
            A first-order estimate. It is 0 unless this is a design; see docs/numerics.md.
        """
        return 0.0

    def fingerprint(self) -> str:
        """The SHA-256 of the data, size and constraints, in hexadecimal. It ties a checkpoint to its problem."""
        return self._digest(self._defining_arrays())

    def _answers_to(self, fingerprint: str) -> bool:
        """Whether a checkpoint with that fingerprint is for this problem."""
        return fingerprint == self.fingerprint()

    def _digest(self, arrays: list[ArrayLike]) -> str:
        digest = hashlib.sha256(type(self).__name__.encode())
        rows = [self.A.indptr, self.A.indices, self.A.data, self.b]
        for entry in [[self.s], self.include, self.exclude, *rows, *arrays]:
            array = np.ascontiguousarray(entry, dtype="<f8")
            digest.update(str(array.shape).encode())
            digest.update(array.ravel().data)
        return digest.hexdigest()

    def __repr__(self) -> str:
        sizes = {"included": len(self.include), "excluded": len(self.exclude), "rows": len(self.b)}
        extras = "".join(f", {name}={size}" for name, size in sizes.items() if size)
        return f"{type(self).__name__}(n={self.n}, s={self.s}{extras})"


class CovarianceProblem(Problem):
    source: CovarianceSource
    _covariance: Covariance | None = None  # the user's, unless it is a matrix
    _places: gate.Places | None = None

    def _take(self, C: Data, options: Options) -> Labels:
        self._set(_places=C.places if isinstance(C, Covariance) else None)
        if isinstance(C, Covariance) and not isinstance(C.source, DenseSource):
            self._set(_covariance=C, source=C.source)
            return Labels.of(options.get("labels"), C.n, C._own_labels)
        given = C._as_given() if isinstance(C, Covariance) else gate.square(C, "C")
        matrix = checks.square(given, "C")
        labels = Labels.of(options.get("labels"), len(matrix), given.rows)
        checked = checks.semidefinite(matrix, "C", labels, given.precision)
        self._set(_checked=checked, source=DenseSource(checked.matrix, checked.deficit))
        return labels

    @cached_property
    def _checked(self) -> checks.Semidefinite:
        assert self._covariance is not None
        return checks.semidefinite(self._covariance.to_numpy(), "C", range(self.source.n))

    @property
    def C(self) -> Matrix:
        """The matrix, checked and read-only. That of a `Covariance` is formed on first use, if it fits."""
        matrix = self._checked.matrix
        matrix.flags.writeable = False  # a copy of an array forgets that it was read-only
        return matrix

    @property
    def rank(self) -> int:
        """The numerical rank of the matrix."""
        return self._checked.rank

    @property
    def _deficit(self) -> float:
        return self._checked.deficit

    def _rank_up_to(self, most: int) -> int:
        return min(self.rank, most)

    def _check_size(self) -> None:
        if self.s > (rank := self._rank_up_to(self.s)):
            raise InputError(
                f"s is {self.s}, above the rank of C, which is {rank}, so every subset is singular. "
                f"Choose s at most {rank}, or add measurement noise to the diagonal (a nugget)."
            )

    def _defining_arrays(self) -> list[ArrayLike]:
        return [self.C]


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a problem, not a {type(problem).__name__}. Wrap the data, as in mm.MESP(C, s=10).")
