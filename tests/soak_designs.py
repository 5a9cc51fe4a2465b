"""Random designs and symmetric problems against enumeration: python tests/soak_designs.py [COUNT [FIRST_SEED]]"""

import itertools
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import numpy as np

import mespmodels as mm
from mespmodels.engines.counts import engine as counts
from mespmodels.engines.kinds import design
from mespmodels.engines.pivot import engine as pivot
from mespmodels.engines.symmetry import engine as symmetric


def _counts_alone(instance, strategy, entrants=design.entrants):
    listed = entrants(instance, strategy)
    return [entrant for entrant in listed if "counts" in entrant.name] or listed


def random_points(rng):
    """Candidates with symmetry, but for one family."""
    match rng.choice(["normal", "line", "square", "cube", "blocks", "raw"]):
        case "normal":
            m = rng.integers(1, 6)
            return rng.standard_normal((rng.integers(m + 1, 10), m)) * np.exp(rng.normal(0, 3, m))
        case "line":
            return np.vander(np.linspace(-1, 1, rng.integers(5, 10)), rng.integers(2, 5))
        case "cube":
            return np.array([(1, *point) for point in itertools.product([-1.0, 1], repeat=3)])
        case "blocks":
            return np.array([np.eye(5)[i, :4] - np.eye(5)[j, :4] for i, j in itertools.combinations(range(5), 2)])
        case family:
            levels = [-1.0, 0, 1] if family == "square" else [1000.0, 1010, 1020]
            rows = np.array([(1, a, b, a * b, a * a, b * b) for a, b in itertools.product(levels, repeat=2)])
            return rows[:, : rng.choice([3, 4, 6])]


def random_conditions(rng, n, s):
    """Some keep all the symmetry, some a part of it, and some none."""
    options = {}
    if rng.random() < 0.2:
        options["include"] = [int(rng.integers(n))]
    elif rng.random() < 0.2:
        options["exclude"] = [int(rng.choice([n // 2, rng.integers(n)]))]
    if rng.random() < 0.35:
        A = rng.integers(-1, 4, (rng.integers(1, 3), n)) / rng.choice([1, 10])
        A = [A, A + A[:, ::-1], np.vstack([A, A[:, ::-1]])][rng.integers(3)]
        options |= {"A": A, "b": np.full(len(A), round(A.mean() * s * rng.uniform(0.7, 1.2), 1))}
    return options


def random_design(rng):
    while True:
        points = random_points(rng)
        n, m = points.shape
        s = int(np.clip(m + rng.integers(-2, 4), 1, 6))
        prior = [None, None, 1e-6 * np.eye(m), points.T @ points / 20, points[:1].T @ points[:1]][rng.integers(5)]
        replicates = [False, False, True, 2, rng.integers(0, 4, n)][rng.integers(5)]
        done = rng.integers(n, size=rng.integers(1, 2 * m + 1)).tolist() if rng.random() < 0.2 else None
        try:
            return mm.DOptimal(points, s, prior, replicates=replicates, done=done, **random_conditions(rng, n, s))
        except mm.InputError:
            continue


def random_grid(rng):
    """A field on a grid or a ring, perhaps with some signs turned, or disturbed by less or more than a gap."""
    if rng.random() < 0.3:
        angles = np.arange(n := rng.integers(8, 13)) * 2 * np.pi / n
        sites = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        sites = np.array(list(itertools.product(range(3), range(rng.integers(3, 5))))) / 2
    C = np.exp(-((np.linalg.norm(sites[:, None] - sites, axis=2) / rng.uniform(0.3, 2)) ** rng.choice([1, 1.5])))
    n, s = len(C), int(rng.integers(2, len(C) - 1))
    scales = rng.choice([-1, 1], n) * (1 + rng.choice([0, 0, 0, 1e-14, 1e-9, 1e-5]) * rng.random(n))
    return mm.MESP(C * np.outer(scales, scales), s, **random_conditions(rng, n, s))


def ranking(problem):
    """The value of every feasible choice, best first, from the problem's data alone."""
    choose = itertools.combinations_with_replacement if problem.replicated else itertools.combinations
    choices = np.array(list(choose(range(problem.n), problem.s)))
    x = (choices[:, :, None] == np.arange(problem.n)).sum(axis=1)
    fewest = np.bincount(np.array(problem.include, int), minlength=problem.n)
    allowed = (x >= fewest) & (x <= getattr(problem, "replicates", 1))
    feasible = allowed.all(axis=1) & ~x[:, list(problem.exclude)].any(axis=1)
    choices = choices[feasible & (x @ problem.A.T.toarray() <= problem.b + 1e-9).all(axis=1)]
    if isinstance(problem, mm.MESP):
        return -np.sort(-np.linalg.slogdet(problem.C[choices[:, :, None], choices[:, None]])[1])
    known = problem.model.known_rows
    Q, R = np.linalg.qr(np.vstack([problem.design, known]))
    rows = np.concatenate([Q[choices], np.broadcast_to(Q[problem.n :], (len(choices), *known.shape))], axis=1)
    singular = np.linalg.svd(rows, compute_uv=False)
    values = 2 * np.log(singular[singular[:, -1] > 1e-10]).sum(axis=1) + 2 * np.log(np.abs(np.diagonal(R))).sum()
    return -np.sort(-values)


@contextmanager
def small_steps(rng, alone):
    """Let a tiny problem meet what a large one does: symmetry, slices that run out, and changes of engine."""
    patches = [
        (symmetric, "WORTH_LOOKING", -1.0),
        (counts, "SLICE", rng.choice([1e-5, 1e-4, 0.1])),
        (counts, "TRIAL_NODES", rng.choice([1, 10])),
        (counts, "LOADING_WORK", 0.0),
        (pivot, "SLICE", 1e-6),
        (pivot, "OPENING_WORK", 0.0),
        (pivot, "LONGEST_HOLD", rng.choice([0.0, 0.0, 3e-4])),
    ]
    if alone:
        patches.append((design, "entrants", _counts_alone))
    with ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        yield


def check(problem, result, values, top=1, gap=1e-6):
    best = values[0] if len(values) else -np.inf
    assert result.upper_bound >= best - 1e-8, (result.upper_bound, best)
    for entry in result.top:
        assert problem.is_feasible(entry.selected)
        assert abs(problem.evaluate(entry.selected) - entry.value) < 1e-8
    if result.status != "node_limit":
        assert result.status in (("optimal", "gap_limit")[: 1 + (gap > 1e-6)] if len(values) else ["infeasible"])
        assert len({entry.indices for entry in result.top}) == len(values[:top])
        assert np.allclose([entry.value for entry in result.top], values[:top], rtol=0, atol=gap + 1e-8)


def trial(seed):
    """One problem, solved in one go and again in legs from a checkpoint."""
    rng = np.random.default_rng(seed)
    problem = random_design(rng) if rng.random() < 0.7 else random_grid(rng)
    values, top, gap = ranking(problem), int(rng.choice([1, 1, 1, 4])), float(rng.choice([1e-6, 1e-6, 1e-6, 0.1]))
    bounds = ["auto", "auto", "linx", "pivot"] if isinstance(problem, mm.MESP) else ["auto"] * 8 + ["natural", "pivot"]
    options = {"top": top, "gap": gap, "bound": str(rng.choice(bounds)), "heuristics": bool(rng.random() < 0.25)}
    with small_steps(rng, alone=rng.random() < 0.6), tempfile.TemporaryDirectory() as folder:
        check(problem, mm.solve(problem, **options), values, top, gap)
        for limit in (int(rng.integers(1, 8)), int(rng.integers(1, 30)), None) if rng.random() < 0.3 else ():
            result = mm.solve(problem, node_limit=limit, checkpoint=Path(folder, "search"), **options)
            check(problem, result, values, top, gap)


if __name__ == "__main__":
    count, first = [*map(int, sys.argv[1:]), *(2000, 0)[len(sys.argv) - 1 :]]
    for seed in range(first, first + count):
        try:
            trial(seed)
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    print(f"{count} passed")
