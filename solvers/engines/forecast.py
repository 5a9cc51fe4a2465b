"""How large a relaxation's tree will be, from the drops that its branchings have given so far."""

from math import exp, sqrt

TRUSTED_AFTER = 6


class Drops:
    """Running means of how far the bound falls on each side of a branching: out, then in."""

    def __init__(self, if_out: float, if_in: float) -> None:
        self._means, self._samples = [if_out, if_in], 0

    @property
    def trusted(self) -> bool:
        return self._samples >= TRUSTED_AFTER

    def observe(self, side: int, fall: float, closed: bool) -> None:
        # A node that closed was not solved to the end, so its fall may be larger than it seems.
        if not closed or fall > self._means[side]:
            weight = max(0.02, 2 / (self._samples + 4))
            self._means[side] += weight * (min(max(fall, 0.0), 1.0) - self._means[side])
        self._samples += 1

    def tree_size(self, gap: float) -> float:
        """It grows as exp(rate * gap), where exp(-rate * drop) sums to 1 over the sides (Le Bodic and Nemhauser)."""
        small, large = max(min(self._means), 1e-3), max(*self._means, 1e-3)
        rate = 0.69 / large
        for _ in range(5):
            slow, fast = exp(-rate * small), exp(-rate * large)
            rate += (slow + fast - 1) / (small * slow + large * fast)
        return 2 * sqrt(large / small) * exp(min(rate * gap, 500.0))
