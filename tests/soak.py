"""A long comparison with enumeration, outside CI: python tests/soak.py [COUNT [FIRST_SEED]]

Each seed makes one problem and solves it with several engines, back ends and faulty back ends.
A failure prints its seed; add that seed to test_soak.py.
"""

import sys
import tempfile
import traceback
import warnings
from pathlib import Path
from unittest import mock

import groups_trials
import numpy as np
import pencil_trials
import pytest
import soak_conditioning
import soak_designs
from detours import change_engines_at_random, climb_every_rung
from families import check_result, optimum, random_problem
from saboteurs import FAULTS, Saboteur

import mespmodels as mm
from mespmodels.solvers import dispatch

ENGINES = ["auto", "linx", "ddfact", "ddfact-aug", "pivot", "window", "groups"]
MODELS = [
    "linx",
    "ddfact",
    "dfact",
    "ddfact-aug",
    "dfact-aug",
    "spectral",
    "diagonal",
    "tridiagonal",
    "linx+ddfact",
    "bqp",
    "window",
    "nlp",
]
KINDS = {
    "MESP": (ENGINES, MODELS),
    "Clustering": (ENGINES, MODELS),
    "DOptimal": (["auto", "natural", "linx", "pivot", "window"], ["natural", "linx", "ddfact"]),
    "GMESP": (["auto", "ddfact"], ["ddfact", "dfact", "ddfact-aug", "dfact-aug", "spectral", "diagonal"]),
    "MutualInformation": (["auto", "linx"], ["linx", "window"]),
    "RemoteSampling": (["auto"], ["remote"]),
}
# Badly scaled data can keep a solver busy for long, and an early stop must be valid anyway.
BRIEF = {
    "solvers": {
        "scs": {"max_iters": 300},
        "admm": {"max_iterations": 100},
        "ipopt": {"max_iter": 40},
        "clarabel": {"max_iter": 40},
    }
}


def trial(seed):
    rng = np.random.default_rng(seed)
    kind = rng.choice([*KINDS, "MESP", "MESP"])
    problem, (engines, models) = random_problem(rng, kind, largest=10), KINDS[kind]
    best = optimum(problem)
    if best == np.inf:
        try:
            mm.solve(problem)
        except mm.InputError:
            return
        raise AssertionError("infinite information went unnoticed")

    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        if rng.random() < 0.6:
            change_engines_at_random(patch, rng)
        if rng.random() < 0.6:
            climb_every_rung(patch)
        for bound in engines:
            provable = kind in ("MESP", "Clustering", "DOptimal") and bound != "natural"
            proof = Path(folder, "proof") if provable and rng.random() < 0.3 else None
            limit = int(rng.integers(0, 6)) if rng.random() < 0.2 else None
            result = mm.solve(
                problem, bound=bound, heuristics=bool(rng.random() < 0.3), node_limit=limit, certificate=proof
            )
            check_result(problem, result, best, finished=limit is None)
            assert proof is None or (verdict := mm.verify(problem, proof)), verdict.message

    model, backend = rng.choice(models), rng.choice(["auto", "auto", "admm", "ipopt", "scs", "clarabel"])
    try:
        found = mm.bound(problem, str(model), backend=str(backend), config=BRIEF)
    except mm.MespError:
        pass  # a refusal or a reported failure is no wrong answer
    else:
        assert found.value >= best - 1e-8, (model, backend, found.value, best)

    if rng.random() < 0.2:
        with mock.patch.dict(dispatch._registered, saboteur=Saboteur(rng.choice(FAULTS))), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            check_result(problem, mm.solve(problem, bound=models[0], backend="saboteur", heuristics=False), best)


def main(count=10_000, first=0):
    failures = 0
    for seed in range(first, first + count):
        try:
            trial(seed)
            groups_trials.trial(seed)
            if seed % 4 == 0:
                pencil_trials.trial(seed)
            elif seed % 4 == 1:
                soak_designs.trial(seed)
            elif seed % 4 == 2:
                soak_conditioning.trial(seed)
        except Exception:
            failures += 1
            print(f"seed {seed}:\n{traceback.format_exc(limit=-3)}", flush=True)
    print(f"{count - failures} passed, {failures} failed")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
