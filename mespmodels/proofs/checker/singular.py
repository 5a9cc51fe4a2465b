"""The step that finds only singular subsets in a node."""

import numpy as np

from mespmodels.proofs.checker.data import IN, OUT, Rejected, pivoted_logdet
from mespmodels.proofs.checker.entries import Array, Padded
from mespmodels.proofs.checker.nodes import Bounds, Evidence, Reduction, uniform


class Singular(Evidence):
    def bounds(self, mesp: Reduction, state: Array) -> Bounds:
        require_singular(mesp, state)
        return uniform(-np.inf)


def require_singular(mesp: Reduction, state: Array) -> None:
    state = mesp.own(state)
    chosen, live = np.flatnonzero(state == IN), np.flatnonzero(state != OUT)
    if mesp.data.design is None:
        formed, s = mesp.data.C, mesp.data.s
        entries, order = (mesp.entries, s) if formed is None else (Padded(formed, 0.0), len(live))
        best = pivoted_logdet(entries.diagonal[live], lambda j: entries.block(live[j : j + 1], live)[0], s, order)[0]
        possible = best > -np.inf and mesp.data.value(chosen) > -np.inf
    else:
        known = mesp.data.rows_of(chosen, mesp.data.rebased)
        lengths = np.linalg.norm(known, axis=0)
        rank = np.linalg.matrix_rank(known / np.where(lengths > 0, lengths, 1)) if len(known) else 0
        possible = rank + mesp.data.s - len(chosen) >= known.shape[1] and mesp.data.value(live) > -np.inf
    if possible:
        raise Rejected("a node said to hold only singular subsets may hold others")
