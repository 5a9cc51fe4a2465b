"""The window bound; docs/window.md has its proof.

Each variable has a whitened column for "out" and one for "in", and K is their Gram matrix. A subset picks one of each
pair, and is worth a constant plus half the sum of each picked column's log variance given all earlier ones. Given
only the `width` columns in a window, a variance can only be larger, and a recursion maximises that sum exactly.
"""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Flags, Indices, Matrix, State, Vector
from mespmodels.formulations.core.base import ClosedForm
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.extension import Extension
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.majorant import Majorant
from mespmodels.formulations.core.memory import free_memory

BYTES_A_PATTERN = 24  # at each step: two terms, and the most that the later steps add


@dataclass(frozen=True)
class Plan:
    """What the bound is free to choose. Everything is in the order of the steps."""

    order: Indices
    grams: Matrix  # one K for each determinant in the objective; column 2i + side belongs to step i
    gains: Matrix  # gains[step, side]: the log length of that column, less its price
    constant: float
    windows: list[list[int]]  # the earlier steps that each step remembers, newest first; and one more for the end
    conflicts: Flags  # pairs of steps that cannot both be "in"
    prices: Vector  # of the count, and then of the rows


@dataclass(frozen=True, slots=True)
class _Probed(Majorant):
    """A majorant that also knows a bound with each variable out, and with it in."""

    ceilings: Matrix

    def forced_bounds(self, state: State, s: int) -> tuple[Vector, Vector]:
        if_out, if_in = np.minimum(Majorant.forced_bounds(self, state, s), self.ceilings)
        return if_out, if_in


class Window(ClosedForm):
    name = "window"
    kinds = ("MESP", "MutualInformation")
    mathematics = "-log|det R| + 1/2 sum_i log var(column i of R[I, C] | the columns in its window), over 0/1 choices"
    latex = r"-\log|\det R|+\tfrac12\sum_i\log\mathrm{var}\big(z_{i,x_i}\mid z_{j,x_j}:j\in W_i\big)"

    def __init__(self, instance: Instance, *, width: int = 12) -> None:
        super().__init__(instance)
        if isinstance(width, bool) or not isinstance(width, Integral) or width < 0:
            raise InputError(f"width is how many variables a window holds: a whole number from 0, not {width!r}.")
        self.width: int = int(width)
        needed = (BYTES_A_PATTERN * instance.n + 200) * 2.0 ** min(self.width, instance.n, 1000)
        if needed > 1e8 and needed > free_memory():
            raise InputError(
                f"A width of {width} needs about {needed / 1e9:.3g} GB here, more than is free. Lower it; "
                "`solve` reaches wider windows by keeping only the patterns that matter."
            )
        self._prices: Vector = np.zeros(0)

    @Extension
    def plan(self, node: Instance) -> Plan | None:
        """A good whitening, order and prices for an instance with nothing fixed (window.planning)."""
        raise NotImplementedError

    def compute(self) -> Majorant:
        state, n = self.region.state, self.region.n
        node, kept = self.instance.over(self.region).restrict(state)
        if node.s in (0, node.n):
            # Conditioning allows for rounding, and `value` does not: a node's matrix may be a computed inverse.
            settled = node.restrict(np.full(node.n, IN if node.s else OUT, state.dtype))[0]
            return Majorant.flat(settled.quick_majorant().constant, n)
        if not 0 < node.s < node.n or (plan := self.plan(node)) is None:
            return node.quick_majorant().embedded(kept, n)
        self._prices, ceilings = plan.prices, np.full((2, n), np.inf)
        ceilings[:, kept[plan.order]] = best_through(plan).T
        # The faint scores only mark the choices that attain the bound.
        path = (ceilings[IN] > ceilings[OUT]) & (state == FREE)
        return _Probed(float(ceilings[:, kept[0]].max()), tolerances.EPS * path, ceilings)

    def parameters(self) -> dict[str, object]:
        return {"width": self.width} | ({"price": float(self._prices[0]) / 2} if len(self._prices) else {})


def best_through(plan: Plan) -> Matrix:
    """For each step and side, the bound on the subsets that make that choice."""
    steps = range(len(plan.order))
    terms = [_terms(plan, step) + plan.gains[step] for step in steps]
    ahead = [np.zeros(1 << len(plan.windows[-1]))]
    for step in reversed(steps):
        ahead.append((terms[step] + ahead[-1][_successors(plan, step)]).max(axis=1))
    ahead.reverse()
    behind, through = np.zeros(1), np.empty((len(steps), 2))
    for step in steps:
        reached, successors = behind[:, None] + terms[step], _successors(plan, step)
        through[step] = (reached + ahead[step + 1][successors]).max(axis=0)
        behind = np.full(len(ahead[step + 1]), -np.inf)
        np.maximum.at(behind, successors.ravel(), reached.ravel())
    size = sum(float(np.abs(term[np.isfinite(term)]).max(initial=1)) for term in terms) + abs(plan.constant)
    return through + plan.constant + tolerances.roundoff(len(steps), size)


def _terms(plan: Plan, step: int) -> Matrix:
    """Half the log variance of the step's two columns, for each pattern. Bit k of a pattern is place k's choice."""
    window = plan.windows[step]
    columns = (2 * np.array([step, *window])[:, None] + [OUT, IN]).ravel()
    terms = np.zeros((1 << len(window), 2))
    for gram in plan.grams:
        blocks = gram[np.ix_(columns, columns)][None]
        for rest in range(2 * len(window), 0, -2):
            rows = blocks[:, rest:, :rest] / np.sqrt(np.diagonal(blocks, axis1=1, axis2=2)[:, rest:, None])
            blocks = (blocks[:, None, :rest, :rest] - rows[..., None] * rows[..., None, :]).reshape(-1, rest, rest)
        terms += np.log(np.diagonal(blocks, axis1=1, axis2=2)) / 2
    clash = sum(1 << place for place, earlier in enumerate(window) if plan.conflicts[earlier, step])
    terms[np.arange(len(terms)) & clash != 0, IN] = -np.inf
    return terms


def _successors(plan: Plan, step: int) -> Indices:
    """The next step's pattern, for each pattern and side."""
    longer = np.arange(2 << len(plan.windows[step])).reshape(-1, 2)
    for place, earlier in enumerate([step, *plan.windows[step]]):
        if earlier not in plan.windows[step + 1]:
            return (longer >> place >> 1 << place) | (longer & ((1 << place) - 1))
    return longer
