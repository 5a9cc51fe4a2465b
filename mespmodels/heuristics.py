"""The classical heuristics, one function each, to compare against or to start `solve` from.

Each returns a feasible subset, with `.indices`, `.selected` and `.value`. None proves it.
"""

from collections.abc import Callable

import numpy as np

from mespmodels.engines.common.side_rows import SideRows
from mespmodels.formulations.core import linalg
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Indices, Matrix, State, Vector
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.threads import one_blas_thread
from mespmodels.formulations.instances.design import Design
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.gate import Data, Labels, Names, items
from mespmodels.problems.base import Problem, require_problem
from mespmodels.problems.checks import whole_number
from mespmodels.results import Ranked
from mespmodels.search.heuristics.local import barred_swaps

__all__ = ["dual_greedy", "greedy", "local_search", "sample"]

MOST_RETREATS = 2000
MOST_DRAWS = 2000
RIDGE = 1e-10  # lets a singular set of variables be ranked


def greedy(problem: Problem) -> Ranked:
    """Add, one at a time, the variable that raises the objective most.

    In a MESP that is the one of largest variance given those chosen (Ko, Lee and Queyranne); a GMESP takes the same
    rule. A choice that the side constraints turn out not to allow is taken back.

    Parameters
    ----------
    problem : Problem
        Of any kind.

    Returns
    -------
    Ranked
        The subset's `value`, `indices` and `selected` labels.

    Raises
    ------
    InputError
        If it finds no subset that meets the constraints.

    Examples
    --------
    >>> mm.heuristics.greedy(mm.MESP(np.diag([1.0, 4.0, 2.0]), 2)).indices
    (1, 2)
    """
    require_problem(problem)
    instance = problem.instance
    walk, told = instance.greedy_scores(), np.zeros(instance.n, dtype=bool)
    scores = next(walk)

    def gains(state: State) -> Vector:
        nonlocal walk, scores
        if (told & (state != IN)).any():  # a choice was taken back
            walk, told[:] = instance.greedy_scores(), False
            scores = next(walk)
        for new in np.flatnonzero((state == IN) & ~told).tolist():
            told[new], scores = True, walk.send(new)
        return scores

    return _decided(problem, gains, IN)


def dual_greedy(problem: Problem) -> Ranked:
    """Start from all the variables, and remove one at a time the one whose loss costs least.

    In a MESP that is the one of least variance given all the others that remain.

    Parameters
    ----------
    problem : Problem
        Of any kind.

    Returns
    -------
    Ranked
        The subset's `value`, `indices` and `selected` labels.

    Raises
    ------
    InputError
        If it finds no subset that meets the constraints.

    Examples
    --------
    >>> mm.heuristics.dual_greedy(mm.MESP(np.diag([1.0, 4.0, 2.0]), 2)).indices
    (1, 2)
    """
    require_problem(problem)
    instance = problem.instance.formed()
    if isinstance(instance, Entropy):
        return _decided(problem, _Precisions(instance), OUT)

    def gains(state: State) -> Vector:
        live, found = np.flatnonzero(state != OUT), np.zeros(instance.n)
        found[live] = _removal_gains(instance, live)
        return found

    return _decided(problem, gains, OUT)


def sample(problem: Problem, x: Data, seed: int = 0) -> Ranked:
    """Draw a subset S with probability proportional to the product of x over S (Nikolov; Li and Xie).

    Forced variables are respected, and a draw that breaks a side constraint or is singular is made again.

    Parameters
    ----------
    problem : Problem
        Of any kind.
    x : array of n numbers, or a mapping by label
        Weights of at least 0, such as `bound(problem, "ddfact").x`.
    seed : int
        The same seed gives the same draw.

    Returns
    -------
    Ranked
        The subset's `value`, `indices` and `selected` labels.

    Raises
    ------
    InputError
        If too few weights are positive, or no draw is feasible.

    Examples
    --------
    >>> mm.heuristics.sample(mm.MESP(np.eye(4), 2), [0, 0.5, 0, 0.5], seed=1).indices
    (1, 3)
    """
    require_problem(problem)
    instance, weights = problem.instance, problem.labels.vector(x, "x")
    if problem.replicated:
        weights = weights[list(problem.to_positions(range(instance.n)))]
    region, random = instance.region, np.random.default_rng(whole_number(seed, "seed", 0))
    if (weights < -1e-6).any():  # a solver's zeros may be slightly negative
        raise InputError(f"x must be at least 0 throughout, but its least entry is {weights.min():g}.")
    candidates, left = region.free[weights[region.free] > 0], region.left
    if len(candidates) < left:
        raise InputError(f"x is positive on {len(candidates)} of the free variables, but {left} must be chosen.")
    # totals[i, k] is the log of the sum, over all k of the candidates from the i-th on, of their weights' product.
    logs, totals = np.log(weights[candidates]), np.full((len(candidates) + 1, left + 1), -np.inf)
    totals[:, 0] = 0
    for i in range(len(candidates) - 1, -1, -1):
        totals[i, 1:] = np.logaddexp(totals[i + 1, 1:], logs[i] + totals[i + 1, :-1])
    for _ in range(MOST_DRAWS):
        chosen, k = region.state == IN, left
        for i, die in enumerate(random.random(len(candidates))):
            if k and die < np.exp(logs[i] + totals[i + 1, k - 1] - totals[i, k]):
                chosen[candidates[i]], k = True, k - 1
        subset = np.flatnonzero(chosen)
        if region.admits(subset) and instance.value(subset) > -np.inf:
            return _scored(problem, subset)
    raise InputError(f"None of {MOST_DRAWS} draws from x was feasible and nonsingular. Use mm.solve to find a subset.")


def local_search(problem: Problem, indices: Names) -> Ranked:
    """Exchange one chosen variable for another, taking the best feasible exchange, until none helps.

    Parameters
    ----------
    problem : Problem
        Of any kind.
    indices : iterable
        A feasible subset of s variables. Integers are positions, as in `.indices`, even where the labels are
        integers too; anything else is a label.

    Returns
    -------
    Ranked
        The subset's `value`, `indices` and `selected` labels. It is at least as good as the start.

    Raises
    ------
    InputError
        If the start has the wrong size or breaks a constraint.

    Examples
    --------
    >>> mm.heuristics.local_search(mm.MESP(np.diag([1.0, 4.0, 2.0]), 2), [0, 1]).indices
    (1, 2)
    """
    require_problem(problem)
    instance, labels = problem.instance, problem.labels
    given = items(indices, "the start")
    if all(isinstance(entry, int) for entry in (given if isinstance(given, list | tuple) else [given])):
        labels = Labels.of(None, len(labels))
    subset = labels.positions(given, "the start", repeats=problem.replicated, count=problem.s)
    if len(subset) != problem.s:
        raise InputError(f"The start has {len(subset)} variables, but s is {problem.s}. Give {problem.s}.")
    subset = problem.to_variables(subset)
    if not instance.region.admits(subset):
        raise InputError("The start breaks the problem's constraints. Start from greedy(problem).indices.")
    with one_blas_thread():
        while (better := _exchanged(instance, subset)) is not None:
            subset = better
    return _scored(problem, subset)


def _scored(problem: Problem, subset: Indices) -> Ranked:
    indices = problem.to_positions(sorted(subset.tolist()))
    return Ranked(problem.instance.value(np.sort(subset)), indices, tuple(problem.labels[i] for i in indices))


def _decided(problem: Problem, gains: Callable[[State], Vector], side: int) -> Ranked:
    """Put the free variable of highest gain on that side, again and again; at a dead end, reverse the latest choice."""
    region = problem.instance.region
    rows, pending, retreats = SideRows(region), [region.state.copy()], 0
    with one_blas_thread():
        while pending and retreats <= MOST_RETREATS:
            state = pending.pop()
            alive, free = rows.propagate(state), np.flatnonzero(state == FREE)
            left = region.s - int(np.count_nonzero(state == IN))
            if alive and 0 < left < len(free):
                best, other = free[np.nan_to_num(gains(state)[free], nan=-np.inf).argmax()], state.copy()
                state[best], other[best] = side, 1 - side
                pending += [other, state]
                continue
            subset = np.flatnonzero(state != OUT if left else state == IN)
            if alive and region.admits(subset):
                return _scored(problem, subset)
            retreats += 1
    raise InputError(
        "The heuristic found no subset that meets the constraints. mm.solve finds one, or proves there is none."
    )


class _Precisions:
    """The diagonal of the inverse of C on the variables that remain, updated as they leave."""

    def __init__(self, instance: Entropy) -> None:
        self._correlation, self._variances = linalg.correlation(instance.C), linalg.deviations(instance.C) ** 2
        definite = linalg.rank_above(instance.C, RIDGE) == instance.n
        self._correlation.flat[:: instance.n + 1] += instance.padding + (0 if definite else RIDGE)
        self._members, self._gone = np.zeros(0, np.intp), np.zeros(0, dtype=bool)
        self._inverse: Matrix = np.zeros((0, 0))

    def __call__(self, state: State) -> Vector:
        live = np.flatnonzero(state != OUT)
        # Starting afresh now and then sheds both the rounding and the rows of those that have left.
        if len(live) < 0.9 * len(self._members) or not np.isin(live, self._members[~self._gone]).all():
            R = linalg.inverse_factor(self._correlation[np.ix_(live, live)])
            self._members, self._gone, self._inverse = live, np.zeros(len(live), dtype=bool), R.T @ R
        for place in np.flatnonzero((state[self._members] == OUT) & ~self._gone):
            column = self._inverse[place].copy()
            self._inverse -= np.outer(column, column / column[place])
            self._gone[place] = True
        precisions = np.zeros(len(state))
        precisions[self._members] = np.diagonal(self._inverse) / self._variances[self._members]
        return precisions


def _removal_gains(instance: Instance, live: Indices) -> Vector:
    if isinstance(instance, Design):
        return -instance.addition_scores(live)[live]  # the least leverage
    values = np.array([instance.value(np.delete(live, place)) for place in range(len(live))])
    if np.isfinite(values).any():
        return values
    # Every smaller set is still singular, so drop a variable that the others make redundant.
    return -np.array([instance.addition_scores(np.delete(live, place))[i] for place, i in enumerate(live)])


def _exchanged(instance: Instance, subset: Indices) -> Indices | None:
    """The subset after its best feasible exchange, if that raises its value."""
    value, allowed = instance.value(subset), ~barred_swaps(instance.region, subset)
    estimates = instance.swap_gains(subset)
    # An exchange whose gain was not estimated comes last, and is scored in full.
    estimates = np.where(np.isfinite(estimates), estimates, 1e-11)
    promising = np.argwhere(allowed & ((estimates > 1e-12) | (value == -np.inf)))
    for place, new in promising[np.argsort(-estimates[promising[:, 0], promising[:, 1]], kind="stable")]:
        trial = np.append(np.delete(subset, place), new)
        if instance.region.admits(trial) and instance.value(trial) > value + 1e-12:
            return trial
    return None
