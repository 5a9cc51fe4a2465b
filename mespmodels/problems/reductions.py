"""The maps between MESP, D-optimal design and GMESP.

They are due to Li, Fampa, Lee, Qiu, Xie and Yao; Ponte, Fampa and Lee; and Lee and Lind.
Each keeps n and the labels, and carries subsets, values and constraints both ways.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.linalg import solve_triangular

from mespmodels.formulations.core import linalg, tolerances
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.instances.design import gram_logdet
from mespmodels.gate import Names
from mespmodels.problems.base import Options, Problem
from mespmodels.problems.doptimal import DOptimal
from mespmodels.problems.gmesp import GMESP
from mespmodels.problems.mesp import MESP

__all__ = ["Reduction", "complement", "to_data_fusion", "to_doptimal", "to_gmesp", "to_mesp"]


@dataclass(frozen=True)
class Reduction:
    """Two equivalent problems, and the maps between them.

    Attributes
    ----------
    source, problem : Problem
        The problem that was given, and its image.
    offset : float
        A subset's value in `source` is this plus its image's value in `problem`.
    complemented : bool
        Whether `problem` chooses what `source` leaves out.

    Examples
    --------
    >>> reduction = mm.reductions.complement(mm.MESP(np.diag([1.0, 1.0, np.e]), s=1))
    >>> image = mm.solve(reduction.problem)
    >>> reduction.backward(image.selected), round(reduction.backward_value(image.value), 6)
    ((2,), 1.0)
    """

    source: Problem
    problem: Problem
    offset: float
    complemented: bool

    def forward(self, subset: Names) -> tuple[Hashable, ...]:
        """Carry a subset from `source` to `problem`.

        Parameters
        ----------
        subset : sequence
            Labels or indices.

        Returns
        -------
        tuple
            The labels of its image.
        """
        labels = self.source.labels
        positions = np.sort(labels.positions(subset, "the subset"))
        return tuple(
            labels[i] for i in (np.setdiff1d(np.arange(len(labels)), positions) if self.complemented else positions)
        )

    def backward(self, subset: Names) -> tuple[Hashable, ...]:
        """Carry a subset from `problem` to `source`.

        Parameters
        ----------
        subset : sequence
            Labels or indices.

        Returns
        -------
        tuple
            The labels of the subset whose image it is.
        """
        return self.forward(subset)

    def forward_value(self, value: float) -> float:
        """Carry a value or a bound from `source` to `problem`.

        Parameters
        ----------
        value : float
            In `source`.

        Returns
        -------
        float
            It, less `offset`.
        """
        return value - self.offset

    def backward_value(self, value: float) -> float:
        """Carry a value or a bound from `problem` to `source`.

        Parameters
        ----------
        value : float
            In `problem`.

        Returns
        -------
        float
            It, plus `offset`.
        """
        return value + self.offset


def _carried(source: Problem, complemented: bool) -> tuple[int, Options]:
    if complemented and source.s == source.n:
        raise InputError(
            "With s = n nothing is left out, so there is no complementary problem. Evaluate the whole set."
        )
    include, exclude = ([source.labels[i] for i in group] for group in (source.include, source.exclude))
    if not complemented:
        return source.s, Options(labels=source.labels, include=include, exclude=exclude, A=source.A, b=source.b)
    b = source.b - source.A @ np.ones(source.n)
    return source.n - source.s, Options(labels=source.labels, include=exclude, exclude=include, A=-source.A, b=b)


def _require(source: Problem, kind: type[Problem], definite: bool = False) -> None:
    if type(source) is not kind:
        raise InputError(f"This reduction takes a {kind.__name__}, not a {type(source).__name__}.")
    if source.replicated:
        raise InputError(
            "A MESP chooses each variable once, so a design with replicates has no reduction. Solve it as it is."
        )
    if (region := source.instance.region).cuts is not None or region.spacings:
        raise InputError(
            "A reduction carries constraints as rows, and this problem has cuts on X or a minimum distance that is too "
            "large to list. Solve it as it is."
        )
    if definite and (rank := cast(MESP, source).rank) < source.n:
        raise InputError(f"This reduction needs a definite C, but its rank is {rank} of {source.n}. Use to_doptimal.")


def to_mesp(source: DOptimal, *, complemented: bool | None = None) -> Reduction:
    r"""A design problem as a MESP.

    With the design $A$ and the prior $B$ there are two maps. The MESP on $I + AB^{-1}A^\top$ chooses the same
    candidates, and needs a definite $B$. That on $I - A(B + A^\top A)^{-1}A^\top$ chooses those to leave out.

    Parameters
    ----------
    source : DOptimal
        Without replicates. Its runs done are part of $B$.
    complemented : bool, optional
        False for the first map, and True for the second. By default the first, where the prior is firm enough.

    Returns
    -------
    Reduction
        Its `problem` is the MESP.

    Raises
    ------
    InputError
        If the source is of another kind or has replicates, or the map that is asked for does not exist.

    Examples
    --------
    >>> mm.reductions.to_mesp(mm.DOptimal([[1, -1], [1, 0], [1, 1]], s=2)).problem
    MESP(n=3, s=1)
    """
    _require(source, DOptimal)
    if not (complemented is None or isinstance(complemented, bool | np.bool_)):
        raise InputError(f"complemented takes True, False or None, not {complemented!r}.")
    reduced, flipped = source.instance.as_entropy(padded=False, flipped=bool(complemented))
    if flipped and complemented is not None and not complemented:
        raise InputError(
            "The map that chooses the same candidates needs a definite prior, and one firm enough that rounding does "
            "not drown it. Use complemented=True."
        )
    s, options = _carried(source, flipped)
    return Reduction(source, MESP(reduced.C, s, **options), reduced.offset, flipped)


def to_gmesp(source: DOptimal) -> Reduction:
    r"""A design problem as the GMESP on the hat matrix $A(A^\top A)^{-1}A^\top$, with t the number of parameters.

    $A_S^\top A_S$ and $(AA^\top)[S,S]$ have the same positive eigenvalues. The hat matrix is $AA^\top$ once the
    columns of $A$ are made orthonormal, so it does not depend on the parameters' units.

    Parameters
    ----------
    source : DOptimal
        Without replicates, a prior or runs done.

    Returns
    -------
    Reduction
        Its `problem` is a GMESP that chooses the same subset.

    Raises
    ------
    InputError
        If the source is of another kind, or has replicates, a prior or runs done.

    Examples
    --------
    >>> mm.solve(mm.reductions.to_gmesp(mm.DOptimal([[1, -1], [1, 0], [1, 2], [1, 5]], s=3)).problem).indices
    (0, 1, 3)
    """
    _require(source, DOptimal)
    if source.instance.prior_rows.any():
        raise InputError("A GMESP has no place for a prior or for runs done. Use to_mesp, or include those runs.")
    rows = source.instance.candidates
    orthonormal = solve_triangular(linalg.triangular_factor(rows), rows.T, trans="T").T
    s, options = _carried(source, False)
    return Reduction(source, GMESP(orthonormal @ orthonormal.T, s, rows.shape[1], **options), gram_logdet(rows), False)


def to_data_fusion(source: MESP) -> Reduction:
    r"""A MESP as data fusion, with the prior $I$ and the design $A$ for which $C/\lambda_{\min} = I + AA^\top$.

    Parameters
    ----------
    source : MESP
        With a definite C.

    Returns
    -------
    Reduction
        Its `problem` is a DOptimal that chooses the same subset.

    Raises
    ------
    InputError
        If the source is of another kind, or C is singular.

    Examples
    --------
    >>> mm.solve(mm.reductions.to_data_fusion(mm.MESP(np.diag([1.0, 2.0, 4.0]), s=2)).problem).indices
    (1, 2)
    """
    _require(source, MESP, definite=True)
    values, vectors = np.linalg.eigh(source.C)
    s, options = _carried(source, False)
    fusion = DOptimal(vectors * np.sqrt(values / values[0] - 1), s, np.eye(source.n), **options)
    return Reduction(source, fusion, s * float(np.log(values[0])), False)


def to_doptimal(source: MESP) -> Reduction:
    r"""A MESP as a DOptimal: the design $A$ has $C/\lambda_{\max} = I - AA^\top$, and the prior is $I - A^\top A$.

    Where C is singular and its positive eigenvalues are equal, $A$ is a basis of its null space, and there is no prior.

    Parameters
    ----------
    source : MESP
        C may be singular.

    Returns
    -------
    Reduction
        Its `problem` is a DOptimal that chooses the n - s variables to leave out.

    Raises
    ------
    InputError
        If the source is of another kind, or s is n.

    Examples
    --------
    >>> mm.solve(mm.reductions.to_doptimal(mm.MESP(np.diag([1.0, 2.0, 4.0]), s=2)).problem).indices
    (0,)
    """
    _require(source, MESP)
    values, vectors = np.linalg.eigh(source.C)
    shares = np.clip(values / values[-1], 0, 1)
    shares[: source.n - source.rank] = 0
    s, options = _carried(source, True)
    if source.rank < source.n and shares[-source.rank] >= 1 - tolerances.roundoff(source.n, 4.0):
        design = DOptimal(vectors[:, : -source.rank], s, **options)
    else:
        design = DOptimal(vectors * np.sqrt(1 - shares), s, np.diag(shares), **options)
    return Reduction(source, design, source.s * float(np.log(values[-1])), True)


def complement(source: MESP) -> Reduction:
    r"""The MESP on $C^{-1}$ that chooses the variables $T$ to leave out.

    $$\operatorname{ldet} C[S,S] = \operatorname{ldet} C + \operatorname{ldet} C^{-1}[T,T].$$

    Parameters
    ----------
    source : MESP
        With a definite C.

    Returns
    -------
    Reduction
        Its `problem` has the size n - s.

    Raises
    ------
    InputError
        If the source is of another kind, C is singular, or s is n.

    Examples
    --------
    >>> mm.solve(mm.reductions.complement(mm.MESP(np.diag([1.0, 2.0, 4.0]), s=2)).problem).indices
    (0,)
    """
    _require(source, MESP, definite=True)
    inverse, _ = linalg.inverse(source.C)
    s, options = _carried(source, True)
    return Reduction(source, MESP(inverse, s, **options), linalg.logdet(source.C), True)
