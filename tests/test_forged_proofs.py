"""A certificate that was tampered with passes only if what it claims is true."""

import base64
import copy
import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from families import feasible_subsets, field, true_value, wishart

import mespmodels as mm
from mespmodels.proofs.checker.groups import MOVES
from mespmodels.proofs.checker.steps import KINDS

STRANGERS = [True, False, None, "1", "", [], {}, [[0.0]], [True], -1, 0, 1, 2, 63, 0.5, 1.0, 10**400]
EXTREMES = [np.nan, np.inf, -np.inf, 5e-324, 1e-310, 1e-160, 1e17, -1e17, 1e160, 1.7e308, 0.0, -1.0]


def verdict_on(problem, lines):
    Path("forged").write_bytes(gzip.compress("".join(json.dumps(line) + "\n" for line in lines).encode(), 1))
    return mm.verify(problem, "forged")


def proof_of(problem, **options):
    mm.solve(problem, certificate="proof", heuristics=False, **options)
    return [json.loads(line) for line in gzip.decompress(Path("proof").read_bytes()).splitlines()]


def proofs(rng):
    """Small problems and their proofs, which between them have every kind of step."""
    A = rng.integers(0, 5, (2, 11)) * 0.3
    rows = {"A": A, "b": A[:, :5].sum(axis=1) + 0.4}
    for problem in (mm.MESP(field(rng, 11), 5, **rows), mm.DOptimal(rng.standard_normal((11, 3)), 5, **rows)):
        for bound in ("linx", "ddfact-aug", "pivot", "window"):
            yield problem, proof_of(problem, bound=bound)
    problem = mm.MESP(field(rng, 11), 3, A=A, b=rows["b"] * 0.6)
    yield problem, proof_of(problem, bound="groups")
    # With a slot for each pick and all of them joined, a tree is exact.
    problem, tree = mm.MESP(field(rng, 7), 3), {"move": "tree", "lists": [0, 0, 0], "parents": [[], [0], [0, 1]]}
    step = {"node": "." * 7, "kind": "groups", "part": "", "parts": [], "moves": [tree, {"move": "close"}]}
    yield problem, [proof_of(problem)[0], step, {"end": True}]
    # Splitting on variable 0 leaves one node that a step of the given kind closes, and one for the pivot search.
    C = wishart(rng, 7)
    twins = C[np.ix_(*[[0, 0, *range(1, 6)]] * 2)]
    apart = {"A": [[1, 1, 1, 1, 0, 0, 0], [1, -1, -1, -1, 0, 0, 0]], "b": [1.5, 0.25]}
    for problem, step in (
        (mm.MESP(C, 3, **apart), {"kind": "refutation", "rows": [0, 1], "multipliers": [1.0, 1.0]}),
        (mm.MESP(C, 3, **apart), {"kind": "propagation"}),
        (mm.MESP(twins, 3, include=[1]), {"kind": "singular"}),
        (mm.MESP(C * np.outer(*[[1e-3, 1, 1, 1, 1, 1, 1]] * 2), 3), {"kind": "variances"}),
    ):
        rest = ("1" if problem.include else ".") + "....."
        split = {"node": "." + rest, "fixed": [], "branch": 0}
        search = {"node": "0" + rest, "kind": "pivot", "complement": False}
        yield problem, [proof_of(problem)[0], split, {"node": "1" + rest} | step, search, {"end": True}]


def places(holder):
    """Every (container, key) under a line."""
    for key in holder if isinstance(holder, dict) else range(len(holder)):
        yield holder, key
        if isinstance(holder[key], dict | list):
            yield from places(holder[key])


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def mutate(rng, line, donors):
    """Change one key of the line, at any depth."""
    key = pick(rng, list(line))
    inner = list(places(line[key])) if isinstance(line[key], dict | list) else []
    holder, key = pick(rng, inner) if inner and rng.random() < 0.7 else (line, key)
    old, how = holder[key], rng.integers(8)
    if how == 0:
        del holder[key]
    elif how == 1:
        holder[key] = copy.deepcopy(pick(rng, [*STRANGERS, [old]]))
    elif how == 2:
        line.update(copy.deepcopy({k: v for k, v in pick(rng, donors).items() if k != "node"}))
    elif key == "log_weights" and isinstance(old, str) and len(old) > 8:
        weights = np.frombuffer(base64.b64decode(old), "<f4").copy()
        weights[rng.random(len(weights)) < rng.random()] = pick(rng, [np.nan, np.inf, -np.inf, 700, -700, 40, -40, 0])
        holder[key] = base64.b64encode(weights.tobytes()).decode()
    elif key == "mixes" and isinstance(old, str) and len(old) > 8:
        mixes = np.frombuffer(base64.b64decode(old), "<f8").copy()
        mixes[rng.random(len(mixes)) < rng.random()] = pick(rng, EXTREMES)
        holder[key] = base64.b64encode(mixes.tobytes()).decode()
    elif key == "node" and isinstance(old, str) and old:
        place = rng.integers(len(old))
        holder[key] = old[:place] + pick(rng, ["0", "1", ".", "x", ""]) + old[place + 1 :]
    elif isinstance(old, str):
        holder[key] = pick(rng, [*KINDS, *MOVES, "optimal", "infeasible", "-inf", "inf", "nan"])
    elif isinstance(old, list):
        holder[key] = pick(rng, [old[1:], old + old[:1], old[::-1], [pick(rng, EXTREMES)] * len(old)])
    elif isinstance(old, float):
        holder[key] = pick(rng, [*EXTREMES, -old, 2 * old])
    elif isinstance(old, int):
        holder[key] = pick(rng, [bool(old), not old, old + 1, old - 1, -old - 1, old % 99 + 0.5])


@pytest.mark.parametrize("seed", range(2))
def test_a_mutant_passes_only_if_its_claim_is_true(seed):
    rng, mutated, passed = np.random.default_rng(seed), set(), 0
    for problem, (claim, *steps, end) in proofs(rng):
        assert verdict_on(problem, [claim, *steps, end])
        mutated.update(move["move"] for step in steps for move in step.get("moves", ()))
        values = {subset: true_value(problem, subset) for subset in feasible_subsets(problem)}
        best = max(values.values())
        # The runner-up is the lie that needs the least from a forged step.
        second = max((subset for subset in values if values[subset] < best - 1e-5), key=values.get)
        worth = repr(float(values[second]))
        lie = {"indices": list(second), "value": worth, "upper_bound": worth}
        for _ in range(45):
            lines = copy.deepcopy([claim | lie if rng.random() < 0.7 else claim, *steps, end])
            for _ in range(rng.integers(1, 4)):
                if line := pick(rng, lines):
                    mutated.add(str(line.get("kind")))
                    mutate(rng, line, steps)
            if verdict := verdict_on(problem, lines):
                passed += 1
                assert verdict.upper_bound >= best - 1e-7, lines
                assert not verdict.indices or verdict.value == pytest.approx(values[tuple(sorted(verdict.indices))])
                assert verdict.status != "optimal" or verdict.value >= best - 1.1e-6
    assert mutated >= {*KINDS, *MOVES, "groups", "None", "MESP", "DOptimal"}
    assert passed


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        ({"kind": "variances", "fixed": [[True, 0]], "branch": -1}, "line 2 is malformed: 'variable'"),
        ({"kind": "variances", "fixed": [[-1, 0]], "branch": -1}, "'variable'"),
        ({"fixed": [], "branch": True}, "'branch'"),
        ({"kind": "refutation", "rows": [0], "multipliers": [[0.0]]}, "'multipliers'"),
        ({"kind": "refutation", "rows": [False], "multipliers": [1]}, "'rows'"),
        ({"kind": "refutation", "rows": [0], "multipliers": [5e-324]}, "bounded only by inf"),
        ({"kind": "pivot", "complement": "no"}, "'complement'"),
        ({"kind": "guess"}, "'kind'"),
        ({"node": "....é"}, "'node'"),
    ],
)
def test_a_forged_step_is_named(step, cause):
    problem = mm.MESP(np.diag([1.0, 1e-4, 2, 3, 4]), 2, A=[[0.6] * 4 + [0.7]], b=[1.4])
    lie = {"indices": [0, 2], "value": repr(float(np.log(2))), "upper_bound": repr(float(np.log(2)))}
    lines = [proof_of(problem)[0] | lie, {"node": "....."} | step, {"node": "00000"}, {"end": True}]
    assert cause in verdict_on(problem, lines).message


@pytest.mark.parametrize(
    "change", [{"version": True}, {"indices": [1.0, 2]}, {"status": "Optimal"}, {"include": [True]}, {"exclude": [-1]}]
)
def test_a_malformed_claim_is_named(change):
    problem = mm.MESP(np.diag([1.0, 2, 3]), 2)
    claim, *rest = proof_of(problem)
    assert f"line 1 is malformed: '{next(iter(change))}'" in verdict_on(problem, [claim | change, *rest]).message
