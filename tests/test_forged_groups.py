"""A `groups` step that was tampered with passes only if what its certificate claims is true."""

import base64
import copy

import numpy as np
import pytest
from groups_trials import BOUNDS, crowded, hand_back_every_node, never_form, ranked_values, use_only
from test_forged_proofs import EXTREMES, mutate, pick, proof_of, verdict_on

import mespmodels as mm
from mespmodels.proofs.checker.groups import MOVES


def lie_about(problem):
    """The claim that the runner-up is best, which needs the least from a forged step."""
    second = mm.solve(problem, top=2).top[1]
    return {"indices": list(second.indices), "value": repr(second.value), "upper_bound": repr(second.value)}


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("in_parts", [False, True])
def test_a_mutant_passes_only_if_its_claim_is_true(bound, in_parts, rng, monkeypatch):
    use_only(monkeypatch, bound)
    if in_parts:
        hand_back_every_node(monkeypatch)
    elif bound == "low rank":
        never_form(monkeypatch)
    F = crowded(rng, 10, 4) + 0.05 * rng.standard_normal((10, 4))
    problem = mm.MESP(mm.Covariance.from_factor(F, noise=0.01), 3, A=[np.arange(10) % 4], b=[5])
    best, lie = ranked_values(problem, F @ F.T + 0.01 * np.eye(10))[0], lie_about(problem)
    claim, *steps, end = proof_of(problem, bound="groups")
    assert verdict_on(problem, [claim, *steps, end])
    assert not verdict_on(problem, [claim | lie, *steps, end])
    donors, mutated, passed = [move for step in steps for move in step.get("moves", [])], set(), 0
    for _ in range(100):
        lines = copy.deepcopy([claim | lie if rng.random() < 0.7 else claim, *steps, end])
        moves = [move for line in lines for move in line.get("moves", [])]
        for _ in range(rng.integers(1, 3)):
            target = pick(rng, moves if rng.random() < 0.7 else lines[1:-1])
            mutated.add(str(target.get("move")))
            if isinstance(target.get("mixes"), str) and len(target["mixes"]) > 10 and rng.random() < 0.5:
                mixes = np.frombuffer(base64.b64decode(target["mixes"]), "<f8").copy()
                mixes[rng.random(len(mixes)) < rng.random()] = pick(rng, EXTREMES)
                target["mixes"] = base64.b64encode(mixes.tobytes()).decode()
            elif target:
                mutate(rng, target, donors)
        if verdict := verdict_on(problem, lines):
            passed += 1
            assert verdict.upper_bound >= best - 1e-7, lines
    assert mutated >= {*MOVES} - {"tree" if bound == "low rank" else "phantoms"}
    assert passed


def phantoms(*mixes, given=()):
    packed = base64.b64encode(np.array(mixes, "<f8").tobytes()).decode()
    return {"move": "phantoms", "given": list(given), "support": [4] * len(mixes), "count": len(mixes), "mixes": packed}


def tree(lists, parents):
    return {"move": "tree", "lists": lists, "parents": parents}


def split(**changes):
    return {"move": "split", "list": 0, "most": 1, "last": 0, "gaps": [4]} | changes


CLOSE = {"move": "close"}


@pytest.mark.parametrize(
    ("moves", "parts", "cause"),
    [
        ([CLOSE], [], "may hold a subset above"),
        ([], [], "does not name each part"),
        ([], ["rest"], "1 nodes are left"),
        ([], [""], "'parts'"),
        ([split(), tree([0] * 3, [[], [0], [0, 1]]), CLOSE], ["with 4"], "1 nodes are left"),
        ([split(), tree([0] * 3, [[], [0], [0, 1]]), CLOSE, CLOSE], [], "may hold a subset above"),
        ([split(most=4)], [], "'most'"),
        ([split(last=2)], [], "'last'"),
        ([split(list=1)], [], "does not have"),
        ([split(last=1), split(list=1, most=2)], [], "does not have"),
        ([phantoms(given=[0]), CLOSE], [], "leaves a choice"),
        ([phantoms(1e200), CLOSE], [], "floating point"),
        ([phantoms(np.nan), CLOSE], [], "floating point"),
        ([phantoms(1e12), CLOSE], [], "may hold a subset above"),
        ([split(last=1), phantoms(1.0) | {"noises": [2]}, CLOSE], [], "pools noise"),
        ([phantoms(1.0) | {"noises": [4]}, CLOSE], [], "'noises'"),
        ([tree([0], [[]]), CLOSE], [], "a slot for each pick"),
        ([tree([0] * 3, [[], [1], [0]]), CLOSE], [], "'parents'"),
        ([tree([0] * 3, [[1], [0], [0]]), CLOSE], [], "'parents'"),
        ([tree([0] * 3, [[], [0], [1, 1]]), CLOSE], [], "'parents'"),
        ([tree([0] * 3, [[], [0], [True]]), CLOSE], [], "'parents'"),
        ([split(last=1), tree([0, 0], [[], [0]]), tree([1], [[]]), CLOSE], [], "leaves a choice"),
        ([{"move": "guess"}], [], "'move'"),
    ],
)
def test_a_forged_move_is_named(moves, parts, cause):
    problem = mm.MESP(np.diag([1.0, 1, 1, 1, 5, 1]), 3)
    worth = repr(problem.evaluate([0, 1, 2]))
    lie = {"indices": [0, 1, 2], "value": worth, "upper_bound": worth}
    step = {"node": "......", "kind": "groups", "part": "", "moves": moves, "parts": parts}
    assert cause in verdict_on(problem, [proof_of(problem)[0] | lie, step, {"end": True}]).message


def test_the_picks_of_one_list_cannot_share_a_noise(monkeypatch):
    """If they could, one phantom would explain both, and close a node that holds the optimum."""
    never_form(monkeypatch)
    problem = mm.MESP(mm.Covariance.from_factor(np.zeros((5, 1)), noise=[0.5, 0.5, 1, 1, 1]), 2)
    worth = repr(problem.evaluate([0, 2]))
    moves = [phantoms(10.0) | {"noises": [1]}, CLOSE]
    step = {"node": ".....", "kind": "groups", "part": "", "moves": moves, "parts": []}
    lie = proof_of(problem, bound="groups")[0] | {"indices": [0, 2], "value": worth, "upper_bound": worth}
    assert "pools noise" in verdict_on(problem, [lie, step, {"end": True}]).message
