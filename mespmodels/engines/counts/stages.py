"""Targets that fall toward the cutoff in stages, so that a depth-first search also lowers the upper bound."""

from math import log

import numpy as np

GROWTH = 3.5  # of the work, from one stage to the next
FIRST_STEP = 1 / 12  # of the gap
LEAST_STEP = 1e-3
NEAR = 600.0  # nominal seconds; an end so close is gone for directly


class Stages:
    def __init__(self) -> None:
        self.target, self._step = np.inf, 0.0
        self._work = self._earlier_work = 0.0

    def charge(self, work: float) -> None:
        self._work += work

    def lower(self, bound: float, cutoff: float, seconds_left: float = np.inf) -> None:
        """Begin the next stage below this bound, with a step that should multiply the work by GROWTH."""
        if self._earlier_work:
            rate = log(max(self._work / self._earlier_work, 1.01))
            self._step *= min(max(log(GROWTH) / rate, 0.6), 1.6)
        self._step = max(self._step or FIRST_STEP * (bound - cutoff), LEAST_STEP)
        # A stage that the time limit cuts short lowers nothing.
        share = log(min(max(0.6 * seconds_left / max(self._work, 1e-9), 1.5), GROWTH), GROWTH)
        self.target = min(self.target, bound) - share * self._step
        self._work, self._earlier_work = 0.0, self._work

    def target_for(self, bound: float, others: float, cutoff: float, seconds_left: float) -> float:
        """The target for a node with this bound, when the highest of the other open nodes is `others`."""
        if cutoff == -np.inf or bound == np.inf or self.target == -np.inf:
            return -np.inf
        if others <= self.target:
            stages_left = (self.target - cutoff) / self._step if self._earlier_work else np.inf
            if self._work and stages_left * log(GROWTH) < log(max(min(NEAR, seconds_left / 4), 1e-9) / self._work):
                self.target = -np.inf
            else:
                self.lower(max(bound, others), cutoff, seconds_left)
        elif np.inf > others > self.target + 1.5 * self._step:  # nodes from a checkpoint, or from another worker
            self.target = others - self._step
        return self.target
