"""A problem as the compiled search sees it under each bound, in a numbering of its own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mespmodels.engines.groups import table
from mespmodels.engines.groups.factor import Factor, workspace
from mespmodels.engines.groups.rows import Rows
from mespmodels.engines.groups.table import Table
from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import FREE, IN, Indices, Matrix, State, Vector
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.core.sources import CovarianceSource, FactorSource
from mespmodels.formulations.instances.entropy import TINY, Entropy
from mespmodels.formulations.instances.implicit import ImplicitEntropy
from mespmodels.jit.lanes import WIDE

Mesp = Entropy | ImplicitEntropy

NEGLIGIBLE_VARIANCE = 1e-12  # the share that a factor found for a matrix may leave out
PROOF_MARGIN = 4.0  # times the allowances, so that a checker with its own reaches the same conclusions


@dataclass(frozen=True)
class View:
    names: Indices  # the problem's index of each variable here
    absorbed: Indices  # chosen variables that are already conditioned on
    offset: float
    factor: Factor | None
    table: Table | None
    side: Rows
    work: float  # that making it took


def _by_columns(region: Region, names: Indices, taken: Indices) -> Rows:
    """The rows over the variables `names`, once those `taken` have had their share."""
    A, b, s, none = region.A, region.b, region.s, np.zeros(0, np.intp)
    if not len(b):
        return Rows(none, none, np.zeros(0), np.zeros(0), np.zeros((3, 0)), none)
    allowance = 2 * tolerances.roundoff(2 * s, 1.0) * (np.abs(b) + s * abs(A).max(axis=1).toarray().ravel())
    columns = A.tocsc()
    room, columns = b + allowance - columns[:, taken].sum(axis=1), columns[:, names]
    columns.sum_duplicates()
    sparse = columns.indptr.astype(np.intp), columns.indices.astype(np.intp), columns.data.astype(float)
    return Rows(*sparse, room, np.zeros((3, len(b))), np.zeros(len(b), np.intp))


def factor_view(instance: Mesp, most_rank: int, proving: bool) -> View:
    """For every state. Raises InputError if the covariance has no factor, and a higher rank than `most_rank`."""
    source, names = instance.source, np.arange(instance.n)
    if isinstance(source, FactorSource):
        F, noise, error, work = source.F, source.noise, 0.0, 1e-9 * source.F.size
    else:
        (F, error), noise = _found_factor(source, most_rank), np.zeros(source.n)
        work = source.n**2 * (source.entry_work + 5e-9)
    if proving:  # a checker pads the matrix, or each block that it forms
        error += instance.padding / instance.s + source.entry_error
    F = np.ascontiguousarray(F).view()
    F.flags.writeable = False  # one type, so that the kernel compiles once
    # A proof about a formed matrix must hold for a checker that is given the matrix alone.
    pooled = bool(noise.any()) and not (proving and isinstance(instance, Entropy))
    factor = workspace(F, noise, pooled, error, PROOF_MARGIN if proving else 1.0, instance.s)
    return View(names, names[:0], instance.offset, factor, None, _by_columns(instance.region, names, names[:0]), work)


def _found_factor(source: CovarianceSource, most_rank: int) -> tuple[Matrix, float]:
    """By pivoted Cholesky; and how far FF' is from C in any entry, at unit variances."""
    deviations = np.sqrt(np.maximum(source.diagonal, TINY))
    columns, left = np.zeros((most_rank + 1, source.n)), source.diagonal / deviations**2
    for rank in range(most_rank + 1):
        pivot = int(left.argmax())
        if left[pivot] <= NEGLIGIBLE_VARIANCE + source.deficit:
            break
        row = source.rows(np.array([pivot]))[0] / deviations / deviations[pivot]
        columns[rank] = (row - columns[:rank, pivot] @ columns[:rank]) / np.sqrt(left[pivot])
        left = left - columns[rank] ** 2
    else:
        raise InputError(f"The low-rank bound needs a covariance of rank at most {most_rank}.")
    F, error = columns[: max(rank, 1)].T, 0.0
    for span in source.spans(source.n):
        misfit = source.rows(np.arange(source.n)[span]) / deviations
        misfit /= deviations[span, None]
        misfit -= F[span] @ F.T
        error = max(error, float(misfit.max()), -float(misfit.min()))
    return F * deviations[:, None], error + source.entry_error + tolerances.roundoff(rank + 4, 0.5)


def table_view(instance: Mesp, state: State, expired: Callable[[], bool]) -> View | None:
    """For one state: the correlations of its free variables, given those that it has chosen. None if time ran out."""
    from scipy.linalg import solve_triangular

    source, chosen, free = instance.source, np.flatnonzero(state == IN), np.flatnonzero(state == FREE)
    m, left, padding = len(free), instance.s - len(chosen), PROOF_MARGIN * instance.padding
    block = source.block(chosen, chosen)
    lower = np.linalg.cholesky(block + np.diag(padding * np.diagonal(block) + TINY))
    explained = solve_triangular(lower, source.block(chosen, free), lower=True) if len(chosen) else np.zeros((0, m))
    variances = np.maximum(source.diagonal[free] * (1 + padding) - (explained**2).sum(axis=0), TINY)
    variances *= 1 + table.padding(left)
    scales, correlations = variances**-0.5, np.empty((m, m), np.float32)
    for first in range(0, m, height := max(2**17 // m, 1)):
        if first and expired():
            return None
        span = slice(first, first + height)
        entries = source.block(free[span], free)
        if len(chosen):
            entries -= explained[:, span].T @ explained
        entries *= scales
        np.multiply(entries, scales[span, None], out=correlations[span], casting="same_kind")
    order = _alike_together(correlations, np.arange(m))
    R = np.zeros((m, m + WIDE), np.float32)
    for place, row in enumerate(order):
        if place % 1024 == 1023 and expired():
            return None
        correlations[row].take(order, out=R[place, :m], mode="clip")

    terms = np.append(2 * np.log(np.diagonal(lower)), left * np.log(variances.max()))
    offset = instance.offset + float(terms.sum()) + tolerances.roundoff(instance.s, float(np.abs(terms).sum()))
    scaled = np.maximum(variances[order] / variances.max(), table.LEAST).astype(np.float32)
    side = _by_columns(instance.region, free[order], chosen)
    return View(free[order], chosen, offset, None, table.workspace(R, scaled, left), side, table_work(source, m))


def table_work(source: CovarianceSource, free: int) -> float:
    return 1e-5 * free + (source.entry_work + 1.5e-8) * free**2


def _alike_together(correlations: Matrix, members: Indices) -> Indices:
    """An order as of a k-d tree's leaves: halve between two unlike members, again and again."""
    if len(members) <= WIDE // 2:
        return members

    def closeness(pole: int) -> Vector:
        return np.asarray(np.abs(correlations[pole, members]) + table.LEAST)

    one = closeness(members[closeness(members[0]).argmin()])
    members = members[np.argsort(one / closeness(members[one.argmin()]), kind="stable")]
    half = len(members) // 2
    return np.concatenate([_alike_together(correlations, side) for side in (members[:half], members[half:])])
