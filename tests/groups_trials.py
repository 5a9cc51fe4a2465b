"""The groups engine against enumeration, on problems crowded with exact and near duplicates."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
import pytest
from families import side_conditions

import mespmodels as mm
from mespmodels.engines.groups import engine
from mespmodels.problems import mesp

BOUNDS = ("low rank", "trees")


def crowded(rng, n, columns):
    """Rows in a few clusters, of which some are exact copies."""
    centres = rng.standard_normal((int(rng.integers(n // 3, n)), columns))
    rows = centres[np.append(np.arange(len(centres)), rng.integers(0, len(centres), n - len(centres)))]
    return rng.permutation(rows + rng.standard_normal(rows.shape) * rng.choice([0, 0, 1e-9, 1e-4, 0.1], (n, 1)))


def crowded_problem(rng, constrained=None):
    """A problem, and its matrix as made without the library."""
    n, s = int(rng.integers(15, 22)), int(rng.integers(2, 6))
    if rng.random() < 0.6:
        k = int(rng.integers(s, 9))
        F = crowded(rng, n, k) * rng.choice([1, 0.4]) ** np.arange(k) * rng.choice([1, 1, 1e-20, 1e20])
        noise = rng.choice([0, 0, 1e-3, 0.3, 3]) * (F**2).mean() * rng.uniform(0, 2, n) ** rng.integers(2)
        C, covariance = F @ F.T + np.diag(noise), mm.Covariance.from_factor(F, noise=noise)
    else:
        sites, nugget = crowded(rng, n, 2), rng.choice([1e-4, 0.1])
        C = np.exp(-np.linalg.norm(sites[:, None] - sites, axis=2) / 2) + nugget * np.eye(n)
        covariance = mm.Covariance.from_kernel(sites, range=2, nugget=nugget)
    constrained = rng.random() < 0.5 if constrained is None else constrained
    return mm.MESP(C if rng.random() < 0.3 else covariance, s, **(side_conditions(rng, n, s) if constrained else {})), C


def ranked_values(problem, C):
    subsets = np.array(list(itertools.combinations(range(problem.n), problem.s)))
    x, A = np.eye(problem.n)[subsets].sum(axis=1), problem.A.toarray()
    feasible = (x @ A.T <= problem.b + 1e-13 * (np.abs(A).sum(axis=1) + np.abs(problem.b))).all(axis=1)
    subsets = subsets[feasible & x[:, list(problem.include)].all(axis=1) & ~x[:, list(problem.exclude)].any(axis=1)]
    blocks = C[subsets[:, :, None], subsets[:, None]]
    values = np.linalg.slogdet(blocks)[1]
    # What is nearly singular has no value that this could confirm.
    return -np.sort(-values[values > np.log(np.diagonal(blocks, axis1=1, axis2=2)).sum(axis=1) - 18])


def use_only(patch, bound):
    """Where that bound applies."""
    listed = engine.group_entrants

    def entrants(*arguments):
        return [entrant for entrant in listed(*arguments) if bound in entrant.name] or listed(*arguments)

    for kind in ("entropy", "implicit"):
        patch.setattr(f"mespmodels.engines.kinds.{kind}.group_entrants", entrants)


def hand_back_every_node(patch):
    patch.setattr(engine, "SHORTEST_TURN", 1e-9)
    patch.setattr(engine, "LONGEST_TURN", 1e-9)


def never_form(patch):
    patch.setattr(mesp.MESP, "_needs_matrix", lambda self, s: self._covariance is None)


def trial(seed):
    rng = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        if rng.random() < 0.5:
            never_form(patch)
        if rng.random() < 0.3:
            hand_back_every_node(patch)
        use_only(patch, BOUNDS[seed % 2])
        problem, C = crowded_problem(rng)
        values, top = ranked_values(problem, C), int(rng.choice([1, 1, 4]))
        if 0 < len(values) < top:
            return
        proof = Path(folder, "proof") if rng.random() < 0.5 else None
        options = {"bound": "groups", "heuristics": False, "top": top, "certificate": proof}
        if rng.random() < 0.3:
            options["checkpoint"] = Path(folder, "checkpoint")
            early = mm.solve(problem, node_limit=int(rng.integers(1, 9)), **options)
            assert early.upper_bound >= values.max(initial=-np.inf) - 1e-8
            assert proof is None or (verdict := mm.verify(problem, proof)), verdict.message
        result = mm.solve(problem, **options)
        assert proof is None or (verdict := mm.verify(problem, proof)), verdict.message
    if len(values):
        assert result.status == "optimal"
        assert result.upper_bound >= values[0] - 1e-8
        np.testing.assert_allclose([ranked.value for ranked in result.top], values[:top], rtol=0, atol=1.1e-6)
    else:
        assert result.status == "infeasible" or result.value < np.log(np.diagonal(C)[list(result.indices)]).sum() - 17
