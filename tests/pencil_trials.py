"""One seeded GMESP or remote-sampling problem against enumeration, on every engine and bound of those kinds."""

from unittest import mock

import numpy as np
from families import FAMILIES, check_result, feasible_subsets, random_problem, side_conditions, true_value

import mespmodels as mm
from mespmodels.engines.enumeration import engine as enumeration
from mespmodels.engines.enumeration import stack

ENGINES = {"GMESP": ["auto", "pencil"], "RemoteSampling": ["auto", "pencil", "pivot"]}
BOUNDS = {
    "GMESP": [("pencil", "auto"), ("ddfact-aug", "general"), ("ddfact", "general")],
    "RemoteSampling": [
        *((name + side, "auto") for name in ("pencil", "spectral", "nlp") for side in ("", "-comp")),
        *((name, "general") for name in ("nlp", "nlp-comp", "remote-comp")),
    ],
}


def random_remote(rng, family=None, largest=12):
    n, k = int(rng.integers(7, largest + 1)), int(rng.integers(1, 5))
    C = FAMILIES[family or rng.choice(list(FAMILIES))](rng, n)
    targets = rng.choice(n, k, replace=False).tolist()
    s = int(rng.integers(1, max(mm.MESP(C, 1).rank - k, 1) + 1))
    return mm.RemoteSampling(C, s, targets, **(side_conditions(rng, n, s, targets) if rng.random() < 0.5 else {}))


def check_majorant(formulation, values, x):
    majorant = formulation.tangent(x).majorant
    for subset, value in values.items():
        assert not majorant.constant + majorant.scores[list(subset)].sum() < value - 1e-8, (formulation.name, subset)


def trial(seed, kind=None, family=None):
    rng = np.random.default_rng(seed)
    kind = kind or str(rng.choice(list(ENGINES)))
    problem = random_problem(rng, kind, family, largest=10) if kind == "GMESP" else random_remote(rng, family)
    if kind == "GMESP" and problem.t == problem.s:
        return  # a MESP
    values = {subset: true_value(problem, subset) for subset in feasible_subsets(problem)}
    ranked = sorted((value for value in values.values() if value > -np.inf), reverse=True)
    best = ranked[0] if ranked else -np.inf

    # Left alone, one slice of enumeration would settle every problem this small.
    with (
        mock.patch.object(stack, "SLICE", rng.choice([1e-7, 0.05])),
        mock.patch.object(enumeration, "FEW_NODES", rng.choice([0, 3])),
    ):
        for engine in ENGINES[kind]:
            top, limit = int(rng.choice([1, 1, 3])), int(rng.integers(0, 6)) if rng.random() < 0.2 else None
            try:
                result = mm.solve(problem, bound=engine, heuristics=False, top=top, node_limit=limit)
            except mm.InputError:
                assert best == np.inf
                continue
            assert best < np.inf or result.upper_bound == np.inf, "infinite information went unnoticed"
            check_result(problem, result, best, finished=limit is None)
            if limit is None:
                np.testing.assert_allclose([entry.value for entry in result.top], ranked[:top], atol=1.1e-6, rtol=0)

    name, scaling = BOUNDS[kind][rng.integers(len(BOUNDS[kind]))]
    try:
        model = mm.formulate(problem, name, scaling=scaling)
        found = model.bound()
    except mm.MespError:
        return  # a refusal or a reported failure is no wrong answer
    assert found.value >= best - 1e-8, (name, scaling, found.value, best)
    region = model.formulation.region
    if 0 <= region.left <= len(region.free):
        check_majorant(model.formulation, values, region.project(rng.normal(size=problem.n)))
