"""The factorization engine's bounds with a variable forced out, each against enumeration."""

import itertools

import numpy as np
import pytest
from families import FAMILIES, feasible_subsets, random_problem, true_value, wishart

from mespmodels.engines.base import Standalone
from mespmodels.engines.factorization.engine import FactorizationEngine
from mespmodels.engines.factorization.probing import bounds_without
from mespmodels.formulations.core import gamma
from mespmodels.formulations.core.arrays import FREE, OUT
from mespmodels.formulations.core.majorant import Majorant


@pytest.mark.parametrize("family", FAMILIES)
def test_no_subset_without_a_variable_exceeds_its_bound(family):
    for seed in range(8):
        problem = random_problem(np.random.default_rng(seed), "MESP", family, largest=8)
        region = problem.instance.region
        values = {subset: true_value(problem, subset) for subset in feasible_subsets(problem)}
        if not 0 < region.left < len(region.free):
            continue
        verdict = FactorizationEngine(problem.instance, augmented=seed % 2).examine(region.state, None, Standalone())
        for i in region.free if verdict.forced is not None else ():
            best = max((value for subset, value in values.items() if i not in subset), default=-np.inf)
            assert verdict.forced[OUT, i] >= best - 1e-9


def test_it_is_true_at_any_point_and_beats_the_scores_where_variances_differ():
    gains, subsets = [], np.array(list(itertools.combinations(range(9), 4)))
    for seed in range(40):
        rng = np.random.default_rng(seed)
        units = np.append(rng.uniform(1.5, 4, 2), np.ones(7))
        C = wishart(rng, 9, rng.choice([7, 60])) * units * units[:, None]
        x, kappa = np.append(rng.uniform(0.7, 1, 2), rng.uniform(0.2, 0.4, 7)), seed % 2 * np.linalg.eigvalsh(C)[0]
        spectrum = gamma.spectrum(C, x, 4, max(0.99 * kappa, 0))
        probed = bounds_without(spectrum, np.arange(9), 4, Majorant.flat(0.0, 9))
        values = np.linalg.slogdet(C[subsets[:, :, None], subsets[:, None]])[1]
        assert all(values[(subsets != i).all(axis=1)].max() <= probed[i] for i in range(9))
        gains.append((spectrum.sharpened().forced_bounds(np.full(9, FREE), 4)[OUT] - probed).max())
    assert np.median(gains) > 0.3
