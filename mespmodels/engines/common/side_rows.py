"""The rows of Ax <= b in the form that the kernels read."""

import numpy as np

from mespmodels.engines.common import propagation as rows
from mespmodels.formulations.core.arrays import IN, OUT, Indices, Matrix, State, Vector
from mespmodels.formulations.core.region import Region


class SideRows:
    def __init__(self, region: Region) -> None:
        self.count, self._s = len(region.b), region.s
        A = region.A
        owner = np.repeat(np.arange(self.count), np.diff(A.indptr))
        by_value = np.lexsort((A.data, owner))
        self._sparse = A.indptr.astype(np.intp), A.indices[by_value].astype(np.intp), A.data[by_value]
        self._b, self._spacings = region.b.copy(), region.spacings
        self.restrictive = bool(self.count or self._spacings)

    def propagate(self, state: State) -> bool:
        """Fix, in place, what the rows imply. False if the node has no feasible subset."""
        for spacing in self._spacings:
            for site in np.flatnonzero(state == IN).tolist():
                if (state[near := spacing.near(site)] == IN).any():
                    return False
                state[near] = OUT
        return not self.count or rows.propagate(*self._sparse, self._b, self._s, state)

    def binding(self, state: State, free: Indices, entries: int = 2_000_000) -> tuple[Indices, Matrix, Vector]:
        """The numbers, entries and room of rows that can still bind; ignoring some only weakens a bound."""
        if not self.count:
            return np.zeros(0, np.intp), np.zeros((0, len(free))), np.zeros(0)
        return rows.binding(*self._sparse, self._b, state, free, entries // len(free))
