"""What a user may change in how a tree is grown, and a node as the user's functions see it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

import numpy as np

from mespmodels.engines.base import Context, Engine
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Indices, State, Vector
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.majorant import Majorant
from mespmodels.search.events import Step

STRONG_CANDIDATES = 6


class SearchNode:
    """A node of a search, as the functions given for `branching` and `on_node` see it.

    Indices are the model's variables: the problem's own, except that a design with replicates has one for each run.

    Attributes
    ----------
    bound : float
        No subset in the node is worth more, but for any that the search has already found.
    depth : int
        The node's distance from the root.

    Examples
    --------
    >>> seen = []
    >>> _ = mm.solve(mm.MESP(np.eye(5) + 1, 2), bound="linx", on_node=seen.append)
    >>> seen[0].depth, seen[0].chosen.tolist()
    (0, [])
    """

    def __init__(self, _step: Step) -> None:
        self._state: State = _step.node.state if _step.after is None else _step.after
        self._verdict, self.bound, self.depth = _step.verdict, _step.bound, _step.node.depth

    def __repr__(self) -> str:
        return f"SearchNode(depth={self.depth}, bound={self.bound:.6f}, {len(self.chosen)} in, {len(self.free)} free)"

    @property
    def free(self) -> Indices:
        """The variables that are still undecided, after the node's own fixings."""
        return np.flatnonzero(self._state == FREE)

    @property
    def chosen(self) -> Indices:
        """The variables that are fixed in."""
        return np.flatnonzero(self._state == IN)

    @cached_property
    def x(self) -> Vector | None:
        """The relaxation's point, over all variables; None where the node closed early, or no relaxation was solved."""
        if self._verdict is None or self._verdict.x is None:
            return None
        return np.where(self._state == FREE, self._verdict.x, self._state).astype(float)

    @cached_property
    def majorant(self) -> Majorant:
        """An affine bound on the node's feasible subsets. It is flat where the engine's bound has no other form."""
        if self._verdict is None or self._verdict.majorant is None:
            return Majorant.flat(self.bound, len(self._state))
        return self._verdict.majorant()


@dataclass(frozen=True)
class Steering:
    fixing: bool = True
    order: str = "best"
    branching: str | Callable[[SearchNode], int] = "auto"

    @property
    def asked(self) -> list[str]:
        """The options that differ from their defaults."""
        return [name for name, default in vars(Steering()).items() if vars(self)[name] != default]

    def branch(self, step: Step, engine: Engine, context: Context, s: int) -> tuple[int, float]:
        """The variable to split the step's node on, and the work that choosing it took."""
        node, verdict = SearchNode(step), step.verdict
        assert verdict is not None
        assert step.after is not None
        free = node.free
        if callable(self.branching):
            chosen = self.branching(node)
            if isinstance(chosen, bool) or not isinstance(chosen, Integral) or chosen not in free:
                raise InputError(f"The branching function returned {chosen!r}. It must return one of node.free.")
            return int(chosen), 0.0
        if self.branching == "dual" and verdict.forced is not None:
            return int(free[verdict.forced[:, free].min(axis=0).argmin()]), 0.0
        if node.x is None:  # no relaxation was solved, so there is nothing to go by
            return verdict.branch, 0.0
        fractional = free[np.argsort(np.abs(node.x[free] - 0.5), kind="stable")]
        if self.branching != "strong":
            return int(fractional[0]), 0.0
        drops, work = np.full((STRONG_CANDIDATES, 2), 1e-9), 0.0
        left = s - len(node.chosen)
        for place, variable in enumerate(fractional[:STRONG_CANDIDATES]):
            for side in (OUT, IN):
                child, bound = step.after.copy(), context.cutoff
                child[variable] = side
                if 0 < left - side < len(free) - 1 and not context.expired():
                    trial = engine.examine(child, verdict.warm, context)
                    bound, work = max(trial.bound, context.cutoff), work + trial.work
                drops[place, side] = np.clip(np.nan_to_num(step.bound - bound), 1e-9, 1e9)
        return int(fractional[drops.prod(axis=1).argmax()]), work
