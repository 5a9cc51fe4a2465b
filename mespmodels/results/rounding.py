"""What a result may claim, when the search was on numbers that were rounded on the way from the user's."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mespmodels.formulations.core.tolerances import LARGEST_ALLOWANCE, OPTIMAL_GAP
from mespmodels.problems.experiments.model import CENTRE
from mespmodels.results.result import Result


def allowing_for_rounding(result: Result, note: Callable[[str], None]) -> Result:
    problem, status = result.problem, result.status
    subsets = [entry.indices for entry in result.top] or [()] * (status == "infeasible")
    doubt = max((problem.doubt(np.array(subset, np.intp)) for subset in subsets), default=0.0)
    if doubt < OPTIMAL_GAP / 1000:
        return result
    if status in ("optimal", "infeasible") and max(result.gap, OPTIMAL_GAP / 2) + 2 * doubt > OPTIMAL_GAP:
        status = "rounding_limit"
    is_trusted = doubt < LARGEST_ALLOWANCE
    if status == "rounding_limit" or 4 * doubt > OPTIMAL_GAP:
        effect = f"move the value by {doubt:.1g}, and the bound allows for that" if is_trusted else "decide the answer"
        note(f"The terms are so nearly dependent that rounding may {effect}. {CENTRE}")
    top = tuple(entry._replace(value=problem.evaluate(list(entry.selected))) for entry in result.top)
    value = top[0].value if top else -np.inf
    bound = max(result.upper_bound + doubt, value) if is_trusted else np.inf
    return replace(result, status=status, top=top, value=value, upper_bound=bound, gap=bound - value)
