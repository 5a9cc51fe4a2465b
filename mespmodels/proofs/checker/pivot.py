"""The step that settles a node by pivot search."""

import numpy as np

from mespmodels.proofs.checker.data import IN, Rejected
from mespmodels.proofs.checker.entries import EPS, Array
from mespmodels.proofs.checker.fields import Fields
from mespmodels.proofs.checker.nodes import Bounds, Evidence, Reduction, Size, forward_substitution, uniform

BATCH_ENTRIES = 400_000


class Pivot(Evidence):
    def __init__(self, line: Fields, size: Size) -> None:
        self._complement = line.flag("complement")

    def bounds(self, mesp: Reduction, state: Array) -> Bounds:
        replay(mesp, state, self._complement)
        return uniform(-np.inf)


def replay(mesp: Reduction, state: Array, complement: bool) -> None:
    """Search the whole node by pivoted Cholesky, pruning by the product of the largest variances."""
    node = mesp.node(state, mesp.padding)
    S, offset, left, rows, room = node.S, node.offset, node.left, node.rows, node.room
    m = len(S)
    if complement:
        R = forward_substitution(np.linalg.cholesky(S), np.eye(m))
        inverse = R.T @ R
        rounding = EPS * m * m * float(np.sqrt(np.diagonal(inverse) @ np.diagonal(S)))
        S, left = inverse * (1 + EPS * m * (m + 2) * np.eye(m)), m - left
        offset, rows, room = (offset - 2 * np.log(np.diagonal(R)).sum() + rounding, -rows, room - rows.sum(axis=1))
    if not (np.isfinite(offset) and np.isfinite(S).all()):
        raise Rejected("a pivot search cannot be replayed in floating point")
    floors = rows.min(axis=1)
    uses, room = rows - floors[:, None], room - floors * left + EPS * m * np.abs(rows).sum(axis=1)
    # A batch holds, for each partial subset: its value, members, Cholesky rows, open variances and room.
    stack = [(np.array([offset]), np.zeros((1, 0), int), np.zeros((1, 0, m)), np.diagonal(S)[None].copy(), room[None])]
    while stack:
        batch = stack.pop()
        most = max(1, BATCH_ENTRIES // (m * (left + 2) * 4 + uses.size))
        if len(batch[0]) > most:
            stack.append(tuple(part[most:] for part in batch))  # type: ignore[arg-type]
        value, members, factor, variances, room = (part[:most] for part in batch)
        need = left - members.shape[1]
        variances = np.where((uses[None] <= room[:, :, None]).all(axis=1), variances, 0)
        order = np.argsort(-variances, axis=1, kind="stable")
        logs = np.log(np.maximum(np.take_along_axis(variances, order, axis=1), 1e-300))
        if not (logs < np.inf).all():
            raise Rejected("a pivot search cannot be replayed in floating point")
        sums = np.hstack([np.zeros((len(value), 1)), logs.cumsum(axis=1)])
        promising = (value[:, None] + sums[:, need:] - sums[:, :-need] > mesp.limit) & (logs[:, need - 1 :] > -690)
        parent, rank = np.nonzero(promising)
        pivot = order[parent, rank]
        members = np.column_stack([members[parent], pivot])
        if need == 1:
            for picked in members:
                chosen = state == IN
                chosen[node.free] = np.isin(np.arange(m), picked) != complement
                mesp.leaf(chosen)
        elif len(parent):
            factor = factor[parent]
            row = S[pivot] - np.einsum("bk,bkm->bm", factor[np.arange(len(pivot)), :, pivot], factor)
            row /= np.sqrt(variances[parent, pivot])[:, None]
            later = order.argsort(axis=1)[parent] > rank[:, None]
            rest = np.where(later & (variances[parent] > 0), np.maximum(variances[parent] - row**2, 1e-290), 0)
            grown = np.concatenate([factor, row[:, None]], axis=1)
            stack.append((value[parent] + logs[parent, rank], members, grown, rest, room[parent] - uses.T[pivot]))
