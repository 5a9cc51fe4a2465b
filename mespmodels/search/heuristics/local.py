"""Good subsets early: greedy choice, rounding of relaxed points, swaps that keep feasibility, and regions."""

from functools import cached_property

import numpy as np

from mespmodels.engines.base import MEMORY, Verdict
from mespmodels.engines.common.side_rows import SideRows
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Flags, Indices, Matrix, State, Vector, indicator
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.instances.entropy import Entropy, regression
from mespmodels.formulations.instances.entropy_sum import EntropySum
from mespmodels.search.driver import Ledger
from mespmodels.search.events import Listener
from mespmodels.search.heuristics import swaps
from mespmodels.search.heuristics.regions import REGION_WORK, Regions

# Heuristics get this share of the search's work at first, and less as the search drags on.
SHARE = 0.15
# They get more while the end is expected to lie so many times further off than the search has come.
DISTANT, DISTANT_SHARE = 30.0, 0.4
REWARD = 4.0  # rounds that one improvement pays for
FIRST_BATCH_WORK, BATCH_WORK, CALL_WORK = 0.0015, 0.005, 0.1
GRACE = 0.3  # seconds past a limit in which a descent may still end
LARGEST_DENSE_ROWS = 3_000_000
HIGHS_SECONDS = 0.7
REFUSED_ENTRIES = 4_000_000  # a greedy choice gives up once the picks that it was refused have read so many


class Heuristics(Listener):
    def __init__(self, ledger: Ledger, seed: int, memory: float = MEMORY) -> None:
        self._ledger, self._incumbents, self._seconds_left = ledger, ledger.incumbents, ledger.seconds_left
        self._instance = instance = ledger.incumbents.instance
        self._region = region = instance.region
        self._rows = SideRows(region)
        self._random = np.random.default_rng(seed)
        self._search_work = self._balance = 0.0
        self._rounds, self._descended = 0, -np.inf
        self.greedy_value: float | None = None
        self._rounded_last: Vector | None = None
        self._regions, self._kick_every = None, 2 + max(min(region.s, region.n - region.s) // 30, region.n // 500)
        if isinstance(instance, Entropy | EntropySum) and Regions.suit(instance):
            self._regions = Regions(instance, self._random, self._seconds_left, memory / 10)
        compiled = isinstance(instance, Entropy) and len(region.b) * region.n <= LARGEST_DENSE_ROWS
        compiled &= not region.spacings
        self._uses = np.ascontiguousarray(region.A.toarray().T) if compiled else None

    def start(self, hints: list[Indices]) -> None:
        """Find a first subset. Hints are good subsets of other sizes."""
        order = [indicator(hint, self._region.n) for hint in hints]
        starts = [self._greedy(preference) for preference in [None, *order]]
        if starts[0] is not None and self._seconds_left() > -GRACE:
            value = self._instance.value(np.sort(starts[0]))
            self.greedy_value = value if value > -np.inf and self._region.admits(starts[0]) else None
        if all(subset is None for subset in starts) and self._rows.restrictive and self._seconds_left() > 0:
            starts = [self._feasible_point()]
        for subset in starts:
            self._improve(subset, FIRST_BATCH_WORK)
        self._fill_ranking()

    def bounded(self, state: State, verdict: Verdict) -> None:
        """Called for every node; acts when the search has done enough work to pay for it."""
        self._search_work += verdict.work
        distant = self._ledger.outlook > DISTANT * (1 + self._search_work)
        self._balance += verdict.work * (DISTANT_SHARE if distant else SHARE / np.sqrt(1 + self._search_work))
        floor = max(self._balance - CALL_WORK - verdict.work, 0.0)
        while self._balance >= floor and self._seconds_left() > 0:
            before, value = self._balance, self._incumbents.value
            self._round(state, verdict.x)
            cost = max(before - self._balance, 1e-4)
            self._balance = before - cost
            if self._incumbents.value > value + 1e-9 > -np.inf:
                self._balance, floor = self._balance + REWARD * cost, floor + REWARD * cost

    def finish(self) -> None:
        """Leave the best subset where no single swap improves it."""
        if self._incumbents.value > self._descended:
            self._rounds = 0
            self._improve(self._incumbents.leader, effort=0.0)

    def _round(self, state: State, x: Vector | None) -> None:
        self._rounds += 1
        leader = self._incumbents.leader
        regions = self._regions if self._search_work > 2 * REGION_WORK else None  # one would outlast a short search
        if x is not None and (leader is None or (self._rounds % 3 == 1 and self._worth_rounding())):
            noise = 0.3 * self._random.random(len(state)) if self._rounded_last is x else 0.0
            self._rounded_last = x
            self._improve(self._rounded(np.where(state == FREE, x, state) * (1 + noise)))
        elif leader is not None and regions is not None and self._rounds % self._kick_every:
            improved, work = regions.improve(leader)
            self._incumbents.offer(improved)
            self._balance -= work
        else:
            self._improve(leader)

    def _worth_rounding(self) -> bool:
        """A large subset is dear to descend from, and a rounded point seldom catches up with the regions."""
        return self._kick_every < 4 or self._rounds < 3 or self._rounds % (2 * self._kick_every) < 3

    def _fill_ranking(self) -> None:
        """Nothing can be pruned until there are as many subsets as were asked for."""
        leader = self._incumbents.leader
        if leader is None or self._incumbents.cutoff > -np.inf or self._seconds_left() <= 0:
            return
        gains = np.nan_to_num(self._instance.swap_gains(leader), nan=-np.inf)
        gains[:, leader] = -np.inf
        for swap in np.argsort(-gains, axis=None)[: 2 * self._incumbents.capacity + 5].tolist():
            if self._seconds_left() > 0:
                self._incumbents.offer(np.append(np.delete(leader, swap // self._region.n), swap % self._region.n))

    def _rounded(self, x: Vector) -> Indices | None:
        self._balance -= 1e-4
        return self._greedy(x) if self._rows.restrictive else self._region.best_vertex(x)

    def _greedy(self, preference: Vector | None) -> Indices | None:
        """Add the best variable that the rows allow, one at a time; `preference` outranks the objective."""
        state, s = self._region.state.copy(), self._region.s
        walk, told = self._instance.greedy_scores(), np.zeros(len(state), dtype=bool)
        scores, patience = next(walk), REFUSED_ENTRIES // len(state)
        self._balance -= 5e-5 * s
        if not self._rows.propagate(state):
            return None
        while (left := s - np.count_nonzero(state == IN)) > 0:
            for new in np.flatnonzero((state == IN) & ~told).tolist():
                told[new] = True
                scores = walk.send(new) if self._seconds_left() > -GRACE else scores
            free = np.flatnonzero(state == FREE)
            if len(free) < left:
                return None
            if preference is not None:
                free = free[preference[free] == preference[free].max()]
            best, trial = free[scores[free].argmax()], state.copy()
            trial[best], state[best] = IN, OUT
            if self._rows.propagate(trial):
                state = trial
                continue
            if not self._region.spacings:  # the rows would refuse its like too, one at a time
                state[(self._usage == self._usage[best]) & (state == FREE)] = OUT
            if (patience := patience - 1) < 0 or not self._rows.propagate(state):
                return None
        return np.flatnonzero(state == IN)

    @cached_property
    def _usage(self) -> Vector:
        """A number for each variable, the same for those whose entries in the rows are."""
        return np.asarray(np.random.default_rng(0).random(len(self._region.b)) @ self._region.unit_rows[0])

    def _feasible_point(self) -> Indices | None:
        """HiGHS only proposes: the point is checked, and its word on infeasibility is not taken."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        region = self._region
        rows = [
            LinearConstraint(np.ones(region.n), region.s, region.s),
            LinearConstraint(region.unit_rows[0], ub=region.unit_rows[1]),
        ]
        seconds = max(min(HIGHS_SECONDS, self._seconds_left()), 0.01)
        options = {"time_limit": seconds, "presolve": region.n <= 1000}  # which is quadratic, and heeds no limit
        answer = milp(
            np.zeros(region.n),
            constraints=rows,
            integrality=1,
            bounds=Bounds(region.lower, region.upper),
            options=options,
        )
        return None if answer.x is None else np.flatnonzero(answer.x > 0.5)

    def _improve(self, subset: Indices | None, effort: float = BATCH_WORK) -> None:
        if subset is None or not self._region.admits(subset):
            return
        self._incumbents.offer(subset)
        if 0 < self._region.left < len(self._region.free):
            before = self._incumbents.value
            is_leader = any(tuple(np.sort(subset)) == best for _, best in self._incumbents.ranked[:1])
            self._incumbents.offer(
                self._descend(subset) if self._uses is None else self._walk(subset, self._uses, effort)
            )
            if is_leader or self._incumbents.value > before:
                self._descended = self._incumbents.value

    def _walk(self, subset: Indices, uses: Matrix, effort: float) -> Indices:
        """Best swaps until none is left, then as many kicks as the effort pays for."""
        instance, region = self._instance, self._region
        assert isinstance(instance, Entropy)
        swap_work = 1e-9 * instance.s * (instance.n + instance.s) + 5e-8 * len(region.b) * instance.n**0.5
        setup_work = 1e-4 + swap_work * (3 + instance.s / 30)
        kicks = min(int(effort / (swap_work * (8 + instance.s / 4))), 4 * instance.n)
        # A compiled call cannot be interrupted, so a long descent takes several.
        most_swaps = min(20 + 4 * instance.s, max(10, int(CALL_WORK / swap_work)))
        allowed = region.state == FREE, uses, region.b
        while setup_work < self._seconds_left() + GRACE:
            self._balance -= setup_work + swap_work * kicks * (8 + instance.s / 4)
            try:
                precision, coefficients, remaining = regression(instance.C, subset, instance.padding)
            except np.linalg.LinAlgError:
                break
            start, dice = (np.hstack([coefficients, precision]), remaining), self._random.random((kicks, 8))
            before, subset = (
                subset,
                swaps.improve((instance.C, instance.padding), subset, start, allowed, dice, most_swaps),
            )
            changed = int(np.count_nonzero(subset != before))
            self._balance -= 2 * swap_work * changed
            if most_swaps > 4 * instance.s or changed < most_swaps / 4:
                break
        return subset

    def _descend(self, subset: Indices) -> Indices:
        """Best swaps for any objective, from a random kick if the subset is already the leader."""
        region, subset = self._region, subset.copy()
        value = self._instance.value(subset)
        kicks = 2 if self._rounds and value == self._incumbents.value else 0
        while self._seconds_left() > -GRACE:
            gains = self._instance.swap_gains(subset)
            self._balance -= 1e-3 + 5e-8 * gains.size
            if kicks:
                gains = np.where(np.isfinite(gains), self._random.random(gains.shape), -np.inf)
            gains[barred_swaps(region, subset)] = -np.inf
            place, new = divmod(int(np.nan_to_num(gains, nan=-np.inf).argmax()), gains.shape[1])
            swapped = np.append(np.delete(subset, place), new) if gains[place, new] > 1e-10 else None
            if swapped is None or ((reached := self._instance.value(swapped)) <= value + 1e-12 and not kicks):
                break
            subset, value, kicks = swapped, reached, max(kicks - 1, 0)
        return subset


def barred_swaps(region: Region, subset: Indices) -> Flags:
    """Whether the region forbids that variable j replace subset[i]."""
    barred = np.zeros((len(subset), region.n), bool)
    barred[:, subset] = barred[:, region.state == OUT] = barred[region.state[subset] == IN] = True
    if len(region.b):
        A, entries = region.A, region.A.tocoo()
        room, uses = region.b - A @ indicator(subset, region.n), A[:, subset]
        # Only an entry that would not fit beside the whole subset, or in a row that a member relieves, can bar.
        tight = np.flatnonzero((entries.data > room[entries.row]) | ((uses < 0).sum(axis=1) > 0)[entries.row])
        rows, columns, sizes = entries.row[tight], entries.col[tight], entries.data[tight]
        for place in range(len(subset)):
            freed = room + uses @ indicator(np.array(place), len(subset))
            overdrawn = np.flatnonzero(freed < 0)
            barred[place, columns[sizes > freed[rows]]] = True
            for row in overdrawn:
                barred[place] |= A[[row]].toarray()[0] > freed[row]
    for spacing in region.spacings:
        balls = [spacing.near(member) for member in subset.tolist()]
        crowded = np.bincount(np.concatenate(balls), minlength=region.n)
        for place, ball in enumerate(balls):
            blocked = crowded > 0
            blocked[ball] = crowded[ball] > 1
            barred[place] |= blocked
    return barred
