"""Which terms of a linear model the runs cannot tell apart."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from mespmodels.formulations.core.arrays import Matrix
from mespmodels.text import listed

_DEPENDENT = 1e-10  # of a column's length; it only words a refusal that has already been decided
_MOST_NAMED = 8


def aliased_terms(rows: Matrix, names: Sequence[str]) -> str:
    """Each column that earlier ones determine, with those that do, in words."""
    lengths = np.linalg.norm(rows, axis=0)
    columns, m = rows / np.where(lengths > 0, lengths, 1), len(names)
    basis, factor = np.zeros((len(rows), m)), np.zeros((m, m))
    kept: list[int] = []
    found = []
    for j, column in enumerate(columns.T):
        rank, loadings = len(kept), basis.T @ column
        loadings += basis.T @ (column - basis @ loadings)
        rest = column - basis @ loadings
        if (length := float(np.linalg.norm(rest))) > _DEPENDENT:
            basis[:, rank], factor[:, rank], factor[rank, rank] = rest / length, loadings, length
            kept.append(j)
        elif not lengths[j]:
            found.append(f"{names[j]} is zero throughout")
        else:
            weights = np.abs(solve_triangular(factor[:rank, :rank], loadings[:rank]))
            partners = [names[k] for k, weight in zip(kept, weights, strict=True) if weight > 1e-7 * weights.max()]
            found.append(f"{names[j]} is aliased with {listed(partners)}")
    more = f"; and {len(found) - _MOST_NAMED} more" if len(found) > _MOST_NAMED else ""
    return "; ".join(found[:_MOST_NAMED]) + more or "the terms are dependent to within rounding"
