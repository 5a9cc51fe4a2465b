"""The engines for a MESP whose matrix is not formed."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from mespmodels.engines.base import Engine, Entrant
from mespmodels.engines.factorization.engine import spectrum_work
from mespmodels.engines.groups.engine import MOST_CHECKED, group_entrants
from mespmodels.engines.kinds import entropy
from mespmodels.engines.rows.engine import RowsEngine
from mespmodels.engines.rows.survivors import OnSurvivors
from mespmodels.engines.rows.working_set import pass_work
from mespmodels.engines.strategy import Strategy
from mespmodels.engines.structure.engine import SAMPLE, detect
from mespmodels.formulations.core.arrays import Indices, State
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.core.sources import fits
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.formulations.instances.implicit import ImplicitEntropy

BOUNDS = ((), ("ddfact",), ("ddfact-aug",), ("groups",))  # those that need no matrix
MATRIX_BYTES = 64  # for each entry, in all the copies that the engines make
MATRIX_WORK = 1.5e-7  # nominal seconds for each entry, to make those copies in fresh memory and start on them


def entrants(instance: ImplicitEntropy, strategy: Strategy) -> list[Entrant]:
    groups, region = group_entrants(instance, strategy) if strategy.bounds in ((), ("groups",)) else [], instance.region
    if (strategy.proving or strategy.bounds) and any(
        entrant.first_work(len(region.free), region.left) < np.inf for entrant in groups
    ):
        return groups
    if strategy.proving and not fits(instance.n):
        raise InputError(
            f"The matrix of {instance.n:,} variables does not fit, so a certificate needs the bound groups, on a "
            f"factor or on at most {MOST_CHECKED:,} sites under a kernel. Name that bound, exclude sites, or solve "
            "without a certificate."
        )
    if strategy.proving or strategy.bounds not in BOUNDS:
        return entropy.entrants(instance.formed(), strategy)

    def first_work(free: int, left: int) -> float:
        return (
            0.01
            + 3 * spectrum_work(2 * left, 2 * left)
            + pass_work(instance.source.entry_work, instance.s + 2 * left, free)
        )

    rows = Entrant("branch and bound: ddfact-aug on a working set", lambda _: RowsEngine(instance), first_work)
    if strategy.bounds:
        return [rows, *groups]  # under a kernel, groups wait until few enough variables are left for their table
    return [*groups, rows, *_special(instance, strategy), *_on_survivors(instance, strategy)]


def _on_survivors(instance: ImplicitEntropy, strategy: Strategy) -> list[Entrant]:
    entry_work = instance.source.entry_work + MATRIX_WORK

    @lru_cache(maxsize=1)  # engines that start from one root share its matrix
    def formed(root: bytes) -> tuple[dict[str, Entrant], Indices]:
        survivors, kept = instance.restrict(np.frombuffer(root, np.int8))
        return entropy.general_entrants(survivors.formed(), strategy), kept

    def build(name: str, root: State) -> Engine:
        listed, kept = formed(root.tobytes())
        return OnSurvivors(listed[name].build(root[kept]), kept, entry_work * len(kept) ** 2)

    def first_work(own: Callable[[int, int], float], free: int, left: int) -> float:
        order = free + instance.s - left
        if MATRIX_BYTES * order**2 > strategy.memory:
            return np.inf
        return own(free, left) + entry_work * order**2

    # What an engine is called, and what it costs, does not depend on the data.
    kinds = entropy.general_entrants(Entropy(Region.plain(1, 1), np.ones((1, 1))), strategy)
    return [
        Entrant(f"{kind.name}, after screening", partial(build, name), partial(first_work, kind.first_work))
        for name, kind in kinds.items()
        if name != "ddfact-aug-comp"  # few are chosen
    ]


def _special(instance: ImplicitEntropy, strategy: Strategy) -> list[Entrant]:
    """A structure that needs no search shows in any block too, so the matrix is formed only if a sample has one."""
    if len(instance.region.b) or instance.region.spacings or MATRIX_BYTES * instance.n**2 > strategy.memory:
        return []
    sample = instance.source.restricted(np.arange(min(SAMPLE, instance.n)))
    if not fits(instance.n) or detect(Entropy.of(Region.plain(sample.n, 1), sample), strategy.gap) is None:
        return []
    special = detect(instance.formed(), strategy.gap)
    return [Entrant(special[1], lambda _: special[0])] if special else []
