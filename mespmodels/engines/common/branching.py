"""Branching by what a relaxation's quadratic model predicts of the two children."""

from collections.abc import Callable

from mespmodels.engines.base import Verdict
from mespmodels.formulations.core.arrays import Indices, Matrix
from mespmodels.solvers.native.newton import predicted_drops


def branch_by_curvature(
    verdict: Verdict, kept: Indices, curvature: Callable[[Indices], Matrix] | None, cutoff: float, out_weight: float = 1
) -> None:
    """Name the undecided variable with the largest product of the children's drops, if the model gives any."""
    if verdict.forced is None or verdict.x is None or curvature is None:
        return
    if model := predicted_drops(verdict.x[kept], curvature):
        candidates, (if_out, if_in) = kept[model[0]], model[1]
        undecided = verdict.forced[:, candidates].min(axis=0) > cutoff
        verdict.branch = int(candidates[(if_out**out_weight * if_in * undecided).argmax()])
