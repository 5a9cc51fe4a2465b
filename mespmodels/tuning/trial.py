"""A quick test of a declared bound's claim before a search: at a subset, it must reach that subset's value.

It is tried on the whole problem and on small nodes, at several scales. Only a certified ceiling counts as evidence.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mespmodels.formulations import registry
from mespmodels.formulations.core.arrays import FREE, IN, Indices, State, indicator
from mespmodels.formulations.core.base import Formulation, Point
from mespmodels.formulations.core.errors import BackendError, InputError, PluginError
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.formulations.plugins.blame import blame
from mespmodels.formulations.plugins.contract import is_only_declared
from mespmodels.solvers.base import Request
from mespmodels.solvers.dispatch import Dispatcher
from mespmodels.tuning.recipe import Recipe

SLACK = 1e-6
MOST_SUBSETS = 1000  # a problem with no more has all of them tried
SAMPLE, SOLVED_SAMPLE = 30, 3  # subsets for each node and scale; the fewer, where each needs a solver
SMALL_NODES = ((3, 4), (1, 3))  # how many variables of the greedy subset stay free, and how many others
HALVINGS = 16
SCALE_SHIFTS = (0.0, 1.5, -1.5)


def try_declared(instance: Instance, recipe: Recipe) -> None:
    """Raise an error that points at the user's code, if a declared part of the recipe is seen to be no bound."""
    for name in recipe.names:
        if is_only_declared(kind := registry.lookup(name)[0]):
            mask = recipe.mask if isinstance(recipe.mask, np.ndarray) else None
            scaling = recipe.scaling if len(recipe.names) == 1 else "auto"
            if fault := _fault(instance.formed(), replace(recipe, names=(name,), mask=mask, scaling=scaling)):
                raise blame(kind, fault)


def _fault(instance: Instance, recipe: Recipe) -> str | None:
    random, region = np.random.default_rng(0), instance.region
    if not 0 < region.left < len(region.free):
        return None
    if not (isinstance(instance, Entropy) and instance.conflicts is not None):
        instance = instance.over(Region.plain(region.n, region.s).with_state(region.state))
    greedy = _greedy(instance)
    for state in (region.state, *(_small_node(region, greedy, *sizes, random) for sizes in SMALL_NODES)):
        for subset, ceiling, formulation in _ceilings(instance, recipe, state, greedy, random):
            if (value := instance.value(subset)) > ceiling + SLACK * (1 + 1e-3 * abs(value)):
                found = f"it reaches at most {ceiling:.6f}" if ceiling > -np.inf else "its constraints cannot be met"
                given = [f", {key} = {v:.4g}" for key, v in formulation.parameters().items() if isinstance(v, float)]
                return (
                    f"it is not a valid bound, since it lies below the objective. The subset {subset.tolist()} is "
                    f"worth {value:.6f}, and there {found} (n = {formulation.region.n}{''.join(given)})"
                )
    return None


def _greedy(instance: Instance) -> Indices:
    region, scores = instance.region, instance.greedy_scores()
    waiting, chosen, score = list(np.flatnonzero(region.state == IN)), np.zeros(region.n, bool), next(scores)
    for _ in range(region.s):
        new = (
            waiting.pop()
            if waiting
            else np.where((region.state == FREE) & ~chosen, np.nan_to_num(score), -np.inf).argmax()
        )
        chosen[new] = True
        if chosen.sum() < region.s:
            score = scores.send(int(new))
    return np.flatnonzero(chosen)


def _small_node(region: Region, greedy: Indices, inside: int, outside: int, random: np.random.Generator) -> State:
    state = indicator(greedy, region.n).astype(np.int8)
    free = random.permutation(region.free)
    state[np.concatenate([free[state[free] == 1][:inside], free[state[free] == 0][:outside]])] = FREE
    return state


def _ceilings(
    instance: Instance, recipe: Recipe, state: State, greedy: Indices, random: np.random.Generator
) -> Iterator[tuple[Indices, float, Formulation]]:
    """Some subsets of a node, each with the most that the relaxation allows it."""
    try:
        node, kept = instance.restrict(state)
        formulation = recipe.at_node(state, kept).build(node)
    except PluginError as error:
        if isinstance(error.__cause__, np.linalg.LinAlgError):
            return
        raise PluginError(
            f"{error} That was on a node of the search, with {len(kept)} variables. Take every size from C, and list "
            "in per_variable any keyword that has an entry for each variable."
        ) from error.__cause__
    except (InputError, np.linalg.LinAlgError):  # too singular; the search puts a weaker bound in its place
        return
    region, start, smooth = node.region, formulation.log_scale, "smooth" in formulation.capabilities
    free, taken = region.free, np.setdiff1d(np.flatnonzero(state == IN), kept)
    if not 0 < region.left < len(free) or (not smooth and len(free) > sum(SMALL_NODES[0])):
        return
    for shift in SCALE_SHIFTS if len(start) else (0.0,):
        if shift:
            formulation.rescale(np.clip(start + shift, *np.transpose(formulation.scale_limits())))
        count = max(1, min(SAMPLE, int(3e7 / region.n**3))) if smooth else SOLVED_SAMPLE
        picks = [
            free[np.isin(kept[free], greedy)],
            *(random.permutation(free)[: region.left] for _ in range(count - 1)),
        ]
        if math.comb(len(free), region.left) <= (MOST_SUBSETS if smooth and not shift and region.n <= 50 else count):
            picks = list(map(np.array, itertools.combinations(free, region.left)))
        for pick in picks:
            local = np.sort(np.concatenate([np.flatnonzero(region.state == IN), pick]))
            if region.admits(local):
                ceiling = (_by_tangent if smooth else _by_solver)(formulation, region, local)
                yield np.union1d(taken, kept[local]), ceiling, formulation


def _by_tangent(formulation: Formulation, region: Region, subset: Indices) -> float:
    x = indicator(subset, region.n)

    def ceiling(pull: float) -> float:
        majorant = formulation.tangent(x + pull * (region.centre() - x)).majorant
        return majorant.constant + float(majorant.scores[subset].sum()) if majorant.constant < np.inf else np.inf

    for pull in (0.0, 1e-9):
        if (lowest := ceiling(pull)) < np.inf:
            return lowest
    # The subset is outside the relaxation's domain, and tangents fall steeply near its edge.
    outside, inside = 0.0, 1.0
    for _ in range(HALVINGS):
        found = ceiling(pull := (outside + inside) / 2)
        outside, inside, lowest = (outside, pull, min(lowest, found)) if found < np.inf else (pull, inside, lowest)
    return lowest


def _by_solver(formulation: Formulation, region: Region, subset: Indices) -> float:
    x = indicator(subset, region.n)
    formulation.restrict_to(region.with_state(x.astype(np.int8)))
    for backend in ("clarabel", "scs"):
        try:
            found = Dispatcher(formulation, backend).solve(Request(Point(x)))
            return np.inf if found.anchor is None else found.value
        except PluginError:
            raise
        except BackendError as error:
            if "'infeasible'" not in str(error):
                return np.inf
    return -np.inf
