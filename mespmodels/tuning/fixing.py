"""Fixing by duals, repeated: each variable that is fixed tightens the bounds, which may then fix more."""

from collections.abc import Sequence

import numpy as np

from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import FREE, IN, OUT, State
from mespmodels.formulations.core.errors import InputError, PluginError
from mespmodels.formulations.core.instance import Instance
from mespmodels.solvers.base import Request
from mespmodels.tuning.recipe import Method, Recipe


def fixed_point(instance: Instance, bounds: Sequence[tuple[Recipe, Method]], lower_bound: float) -> State:
    """What holds in every subset worth at least `lower_bound`, once none of the bounds can fix any more."""
    state, idle, turn = instance.region.state.copy(), 0, 0
    while idle < len(bounds):
        free, left = state == FREE, instance.region.with_state(state).left
        if not 0 <= left <= free.sum():
            raise _too_high(lower_bound)
        if left in (0, free.sum()):
            state[free] = IN if left else OUT
            if instance.value(np.flatnonzero(state == IN)) < lower_bound - tolerances.OPTIMAL_GAP:
                raise _too_high(lower_bound)
            break
        (recipe, method), turn, idle = bounds[turn % len(bounds)], turn + 1, idle + 1
        try:
            node, kept = instance.restrict(state)
            found, _ = method.solve(recipe.at_node(state, kept).build(node), Request())
        except PluginError:
            raise
        except (
            InputError,
            np.linalg.LinAlgError,
        ):  # the caller has built it on the whole problem; this is too singular
            continue
        forced = found.majorant.forced_bounds(state[kept], node.s)
        ones, zeros = ((side < lower_bound - tolerances.OPTIMAL_GAP) & free[kept] for side in forced)
        if (ones & zeros).any():
            raise _too_high(lower_bound)
        state[kept[ones]], state[kept[zeros]] = IN, OUT
        idle = 0 if ones.any() or zeros.any() else idle
    return state


def _too_high(lower_bound: float) -> InputError:
    return InputError(f"The bounds show that no subset is worth {lower_bound}. Pass the value of a feasible subset.")
