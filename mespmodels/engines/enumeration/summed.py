"""Enumeration for mutual information. Where all subsets nearly tie, no relaxation tells them apart sooner."""

import numpy as np

from mespmodels.engines.base import Context, Engine, Entrant, Verdict, Warm
from mespmodels.engines.common.schur import condition
from mespmodels.engines.common.side_rows import SideRows
from mespmodels.engines.enumeration.stack import Pair, Stack, enumeration_work
from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import FREE, IN, State
from mespmodels.formulations.instances.entropy_sum import EntropySum

WORTH_STARTING = 3600.0  # nominal seconds; it lowers no bound before it ends


class SumEnumeration(Engine):
    def __init__(self, instance: EntropySum) -> None:
        self._instance, self._rows = instance, SideRows(instance.region)

    def examine(self, state: State, warm: Warm, context: Context) -> Verdict:
        left, matrices, offset = self._instance.s - int(np.count_nonzero(state == IN)), [], 0.0
        names = np.flatnonzero(state == FREE)
        for part in self._instance.parts:
            C, _, _, gained = condition(part.C, state, part.padding, 1.0)
            log_unit = round(float(np.log2(np.maximum(np.diagonal(C), 1e-300)).mean()))  # keeps products in range
            matrices.append(np.ldexp(C, -log_unit))
            terms = np.array([part.offset, gained, left * log_unit * np.log(2)])
            offset += float(terms.sum()) + tolerances.roundoff(8 * self._instance.s, 1 + float(np.abs(terms).sum()))
        if not np.isfinite(offset):
            return Verdict(np.inf)
        pair = Pair(matrices[0], matrices[1], offset, names, left, np.arange(len(names)), product=True)
        verdict = Stack(pair, self._rows, state).advance(context)
        verdict.outlook = enumeration_work(len(names), left) if context.highest_open == -np.inf else None
        return verdict


def enumeration_entrant(instance: EntropySum) -> Entrant:
    def first_work(free: int, left: int) -> float:
        work = enumeration_work(free, left)
        return min(work, 5e-3) if work < WORTH_STARTING else np.inf

    return Entrant("enumeration", lambda _: SumEnumeration(instance), first_work)
