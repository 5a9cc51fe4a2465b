"""Raw polynomials against exact arithmetic: python tests/soak_conditioning.py [COUNT [FIRST_SEED]]"""

import itertools
import math
import sys
import tempfile
import warnings
from collections import Counter
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import soak_designs

import mespmodels as mm

exactly = np.frompyfunc(Fraction, 1, 1)


def exact_logdet(M):
    """Of a symmetric matrix of fractions; -inf unless it is definite."""
    determinant = Fraction(1)
    while len(M):
        if M[0, 0] <= 0:
            return -np.inf
        determinant, M = determinant * M[0, 0], M[1:, 1:] - np.outer(M[1:, 0] / M[0, 0], M[0, 1:])
    return math.log(determinant.numerator) - math.log(determinant.denominator)


def random_polynomial(rng):
    """A problem, the exact rows of its candidates, and the exact information that it starts with."""
    degree = int(rng.choice([2, 3, 3, 4, 4, 4, 5]))
    n, first = int(rng.integers(degree + 2, degree + 5)), rng.choice([rng.integers(1900, 2030), rng.integers(50, 500)])
    steps = np.sort(rng.choice(n + int(rng.choice([0, 5, 30])), n, replace=False))
    years = first + steps * rng.choice([1.0, 1, 1, 0.5, 5, 7 / 12])
    if rng.random() < 0.15:  # one far candidate leaves the others nearly dependent by themselves
        years[0] = rng.choice([0, first // 2])
    made = years[1] + rng.integers(-3, 9, rng.choice([0, 0, 0, 2])).astype(float)
    s = int(np.clip(degree + rng.integers(0, 4) - len(made), 1, n - 1))
    rows, done = (np.vander(at, degree + 1, increasing=True) for at in (years, made))
    prior = [None, None, None, np.eye(degree + 1), np.diag(rows[-1] ** 2) * 1e-14, np.outer(rows[1], rows[1])]
    options = soak_designs.random_conditions(rng, n, s) | {"prior": prior[rng.integers(len(prior))]}
    options["replicates"] = 2 if n < 7 and rng.random() < 0.4 else False
    if years[0] < years[1] - 20 and rng.random() < 0.6:
        options |= {"include": [], "exclude": [0]} if rng.random() < 0.5 else {"A": np.eye(1, n), "b": [0]}
    if rng.random() < 0.5:
        problem = mm.DOptimal(rows, s, done=done, **options)
        rows, done = exactly(rows), exactly(done)
    else:
        powers = " + ".join(f"I(year**{k})" for k in range(1, degree + 1))
        formula = rng.choice([powers, f"poly(year, {degree}, raw=True)"])
        problem = mm.DOptimal.from_formula(
            str(formula), pd.DataFrame({"year": years}), s, done=pd.DataFrame({"year": made}), **options
        )
        rows, done = (exactly(at)[:, None] ** np.arange(degree + 1).astype(object) for at in (years, made))
    return problem, rows, done.T @ done + (0 if options["prior"] is None else exactly(options["prior"]))


def trial(seed):
    """Returns how the problem ended."""
    rng = np.random.default_rng(seed)
    try:
        problem, rows, known = random_polynomial(rng)
    except mm.InputError:
        return "refused"
    choose = itertools.combinations_with_replacement if problem.replicated else itertools.combinations
    terms = [np.outer(row, row) for row in rows]
    designs = filter(problem.is_feasible, choose(range(problem.n), problem.s))
    values = {runs: exact_logdet(known + sum(terms[i] for i in runs)) for runs in designs}
    best = max(values.values(), default=-np.inf)
    bound = str(rng.choice(["auto", "auto", "auto", "natural", "linx", "pivot"]))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*rounding may")
        proof = None if problem.replicated or bound == "natural" or rng.random() < 0.5 else Path(folder, "proof")
        with soak_designs.small_steps(rng, alone=rng.random() < 0.5):
            result = mm.solve(problem, bound=bound, heuristics=bool(rng.random() < 0.3), certificate=proof)
        assert result.upper_bound >= best - 1e-8, (result.upper_bound, best)
        assert result.status in ("optimal", "infeasible", "rounding_limit")
        if result.status == "optimal":
            assert abs(result.value - values[result.indices]) <= 2.5e-7, (result.value, values[result.indices])
            assert values[result.indices] >= best - 1e-6
        elif result.indices:
            assert abs(result.value - values[result.indices]) <= result.gap
        assert proof is None or (verdict := mm.verify(problem, proof)), verdict.message
    return result.status


if __name__ == "__main__":
    count, first = [*map(int, sys.argv[1:]), *(2000, 0)[len(sys.argv) - 1 :]]
    ends = Counter()
    for seed in range(first, first + count):
        try:
            ends[trial(seed)] += 1
        except Exception as error:
            ends["failed"] += 1
            print(f"seed {seed}: {error!r}", flush=True)
    print(dict(ends))
    sys.exit(bool(ends["failed"]))
