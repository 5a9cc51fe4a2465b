"""The maximum-entropy clustering problem."""

from dataclasses import replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mespmodels import gate
from mespmodels.formulations.core.arrays import Flags
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.core.spacing import exclusion_rows
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.gate import Data, Labels
from mespmodels.problems.base import Options
from mespmodels.problems.mesp import MESP


class Clustering(MESP):
    r"""Choose the s variables of largest joint entropy among those that are all joined to each other.

    $$\max\ \{\operatorname{ldet} C[S,S] : S \text{ is a clique of } s \text{ vertices}\}.$$

    Parameters
    ----------
    C : array or DataFrame
        A positive semidefinite covariance matrix. A DataFrame gives the labels.
    s : int
        How many to choose.
    edges : list of pairs, matrix or networkx graph
        The variables that may be chosen together: pairs of labels or indices, a symmetric adjacency matrix, or an
        undirected graph.
    **options
        `labels`, `include`, `exclude`, `A`, `b` and `constraints`, as for `MESP`.

    Raises
    ------
    InputError
        If the graph is directed or names an unknown variable; and as `MESP` does.

    Examples
    --------
    >>> mm.solve(mm.Clustering(np.diag([1.0, 2.0, 4.0]), s=2, edges=[(0, 1), (0, 2)])).indices
    (0, 2)
    """

    adjacency: Flags

    def __init__(self, C: Data, s: int, edges: Data, **options: Unpack[Options]) -> None:
        super().__init__(C, s, **options)
        adjacency = _adjacency(edges, self.labels)
        np.fill_diagonal(adjacency, False)
        adjacency.flags.writeable = False
        self._set(adjacency=adjacency)

    def _needs_matrix(self, s: int) -> bool:
        return True

    def _build(self, region: Region) -> Entropy:
        conflicts = np.argwhere(np.triu(~self.adjacency, 1))
        return replace(self._formed(region.with_rows(*exclusion_rows(conflicts, self.n))), conflicts=conflicts)

    def _defining_arrays(self) -> list[ArrayLike]:
        return [self.C, self.adjacency]


def _adjacency(edges: Data, labels: Labels) -> Flags:
    n = len(labels)
    if hasattr(edges, "is_directed"):
        if edges.is_directed():
            raise InputError("The graph is directed. Pass graph.to_undirected(), or keep only the mutual edges.")
        labels.positions(list(edges.nodes), "the graph")
        edges = list(edges.edges())
    if gate.is_frame(edges) and n > 1 and (table := gate.as_pandas(edges)).shape == (n, n + 1):
        edges = table.set_index(table.columns[0])  # a table without an index has the labels in a column
    if isinstance(edges, dict) and not sparse.issparse(edges) and 0 in filter(np.isscalar, edges.values()):
        raise InputError("edges is a dict with values of 0, and only its keys would count. Pass a list of the pairs.")
    if isinstance(edges, list | tuple) and any(len(gate.index_of(row) or ()) > 2 for row in edges):
        raise InputError("edges is a list of labelled rows. Pass them as one table, as pandas.DataFrame(rows).")
    if not hasattr(edges, "shape"):
        try:
            edges = [tuple(entry) if not isinstance(entry, str) else (entry,) for entry in edges]
        except TypeError:
            raise InputError("edges must be a list of pairs, an adjacency matrix or a networkx graph.") from None
    shape = edges.shape if hasattr(edges, "shape") else (len(edges), len(edges[0]) if edges else 2)
    if shape == (n, n) and (n != 2 or sparse.issparse(edges) or np.isin(np.asarray(edges), (0, 1)).all()):
        joined: Flags = labels.matrix(edges, "the adjacency matrix") != 0
        if (joined != joined.T).any():
            i, j = np.argwhere(joined != joined.T)[0]
            raise InputError(f"The adjacency matrix is not symmetric, first at row {i}, column {j}. Mirror its edges.")
        return joined
    pairs = gate.as_pandas(edges).to_numpy(object).tolist() if gate.is_frame(edges) else edges
    if (len(shape) != 2 and shape != (0,)) or sparse.issparse(pairs) or any(len(pair) != 2 for pair in pairs):
        raise InputError(f"edges must be a list of pairs, a {n} x {n} adjacency matrix or a networkx graph.")
    ends = labels.positions([end for pair in pairs for end in pair], "edges", repeats=True)
    adjacency = np.zeros((n, n), dtype=bool)
    adjacency[ends[::2], ends[1::2]] = adjacency[ends[1::2], ends[::2]] = True
    return adjacency
