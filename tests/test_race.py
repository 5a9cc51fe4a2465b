"""The choice of engine, and the checkpoints that it leaves."""

import hashlib
import json
import shutil
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from detours import change_engines_at_random
from families import check_result, field, optimum, random_problem

import mespmodels as mm
from mespmodels.engines.base import Engine, Entrant, Node, Verdict
from mespmodels.engines.window import engine as window
from mespmodels.search import race
from mespmodels.search.driver import Ledger
from mespmodels.search.incumbents import Incumbents

FILES = {"checkpoint": "state", "certificate": "proof"}


class Plodder(Engine):
    """Settles the root after so much work, and says `outlook` meanwhile."""

    def __init__(self, needed, outlook):
        self._needed, self._outlook = needed, outlook

    def examine(self, state, warm, context):
        work = min(context.allowance, self._needed)
        self._needed -= work
        bound = 1e6 if self._needed > 0 else context.cutoff
        return Verdict(bound, work=work, unfinished=self._needed > 0, outlook=self._outlook)


@pytest.mark.parametrize("needed", [0.01, 1.0, 300.0])
@pytest.mark.parametrize("liars", [1, 4])
def test_wrong_guesses_cost_a_bounded_factor(needed, liars):
    ledger = Ledger(Incumbents(mm.MESP(np.eye(4), 2).instance, 1e-6))
    ledger.incumbents.offer(np.arange(2))
    engines = [*(Plodder(np.inf, 1e-9) for _ in range(liars)), Plodder(needed, 1e30)]
    entrants = [Entrant(str(k), lambda _, engine=engine: engine, lambda *_: 1e-3) for k, engine in enumerate(engines)]
    running = race.Race(entrants, ledger)
    running.open([Node(ledger.incumbents.instance.region.state, np.inf)])
    running.run(lambda: ledger.work > 3 * needed / race.SHARE)
    assert (running.over, running.method) == (True, str(liars))


def test_the_window_is_not_judged_by_the_bound_that_it_starts_from(monkeypatch):
    examine, outlooks = window.WindowEngine.examine, []

    def watched(engine, *arguments):
        verdict = examine(engine, *arguments)
        if verdict.unfinished and engine._climb.ladder.first_bound is None:
            outlooks.append(verdict.outlook)
        return verdict

    monkeypatch.setattr(window.WindowEngine, "examine", watched)
    monkeypatch.setattr(window, "SLICE", 1e-9)  # ends turns before the first table, as a large field does
    mm.solve(mm.MESP(field(np.random.default_rng(0), 100), 30), node_limit=40)
    assert outlooks
    assert None not in outlooks


def test_a_run_repeats_exactly():
    problem = mm.MESP(field(np.random.default_rng(2), 70), 14)
    first, second = (mm.solve(problem, trace=True).tree.drop(columns="seconds") for _ in range(2))
    assert first["method"].nunique() > 1
    assert first.equals(second)


@pytest.mark.parametrize("seed", range(12))
def test_a_race_in_legs_keeps_a_proof_and_a_falling_bound(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    change_engines_at_random(monkeypatch, rng)
    problem = random_problem(rng) if seed % 2 else mm.MESP(field(rng, 13), 6)
    best, bound = optimum(problem), np.inf
    for nodes in (2, 5, 9, None):
        result = mm.solve(problem, node_limit=nodes, heuristics=False, **FILES)
        check_result(problem, result, best, finished=nodes is None)
        assert mm.verify(problem, "proof").upper_bound == result.upper_bound <= bound
        bound = result.upper_bound


def test_workers_race_too(short_units, monkeypatch):
    problem = mm.MESP(field(np.random.default_rng(0), 20), 8)
    best = mm.solve(problem)
    change_engines_at_random(monkeypatch, np.random.default_rng(0))
    with ThreadPoolExecutor(2) as threads:
        result = mm.solve(problem, executor=threads, workers=2, heuristics=False, certificate="proof")
    assert (result.status, result.indices, result.notes) == ("optimal", best.indices, ())
    assert mm.verify(problem, "proof").status == "optimal"


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_still_resumes(version):
    stored = ROOT / "tests" / "stored"
    problem = mm.MESP(np.loadtxt(stored / "matrix.txt"), 7, A=np.arange(16), b=45)
    for suffix in ("", ".proof"):
        shutil.copy(stored / f"checkpoint-{version}{suffix}", f"state{suffix}")
    assert mm.solve(problem, node_limit=0, **FILES).nodes == 4
    check_result(problem, mm.solve(problem, **FILES))
    assert mm.verify(problem, "proof").status == "optimal"


JUNK = [True, False, None, -1, 10**30, 0.5, float("nan"), "1", [], [[1]], [True], {}]


def spoilt(value, rng):
    """The value with one part, at any depth, of another type or out of range."""
    if isinstance(value, list) and value and rng.random() < 0.8:
        place = rng.integers(len(value))
        return [spoilt(entry, rng) if k == place else entry for k, entry in enumerate(value)]
    return JUNK[rng.integers(len(JUNK))]


def test_a_checkpoint_with_a_spoilt_field_is_refused_or_still_true(rng):
    problem = mm.MESP(field(rng, 12), 5, exclude=[0])
    best, refused = optimum(problem), 0
    mm.solve(problem, bound="ddfact", node_limit=6, **FILES)
    first, second, payload = Path("state").read_bytes()[:-32].split(b"\n", 2)
    header, nodes, proof = json.loads(second), zlib.decompress(payload), Path("state.proof").read_bytes()
    count = header["open_count"]
    mutants = [(header | {key: spoilt(header[key], rng)}, nodes) for key in header for _ in range(12)]
    mutants += [({key: header[key] for key in header if key != missing}, nodes) for missing in header]
    # A checksum vouches for the nodes' meaning. What no search could have written is refused even so.
    for place, junk in [(0, np.float64("nan").tobytes()), (8 * count, b"\xff"), (12 * count, b"\1")]:
        mutants.append((header, nodes[:place] + junk + nodes[place + len(junk) :]))
    mutants += [(header, nodes[:-1] + b"\7"), (header, nodes[:-1]), (header, nodes + b"\0")]
    mutants.append((header, nodes[: 16 * count] + b"\1" + nodes[16 * count + 1 :]))
    for fields, body in mutants:
        content = b"\n".join([first, json.dumps(fields).encode(), zlib.compress(body)])
        Path("state").write_bytes(content + hashlib.sha256(content).digest())
        Path("state.proof").write_bytes(proof)
        try:
            result = mm.solve(problem, checkpoint="state", heuristics=False)
        except mm.InputError:
            refused += 1
            assert Path("state").read_bytes()[:-32] == content
        else:
            check_result(problem, result, best, finished=result.status != "gap_limit")
    assert refused > len(mutants) / 2
