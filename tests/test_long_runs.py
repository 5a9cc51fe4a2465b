"""Checkpoints, local workers and Dask."""

import errno
import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from families import field

import mespmodels as mm

LINX = {"bound": "linx"}


@pytest.fixture(scope="module")
def problem():
    """Over six hundred linx nodes."""
    return mm.MESP(field(np.random.default_rng(0), 42), 19)


@pytest.fixture(scope="module")
def best(problem):
    return mm.solve(problem, **LINX)


def command(problem, *flags):
    np.save("C.npy", problem.C)
    return [
        sys.executable,
        "-m",
        "mespmodels",
        "solve",
        "C.npy",
        "-s",
        str(problem.s),
        "--bound",
        "linx",
        "--json",
        *flags,
    ]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def same_answer(result, best):
    return (result.status, result.indices) == ("optimal", best.indices)


def test_a_run_in_pieces_gives_the_same_optimum_and_a_proof(problem, best):
    files = {"checkpoint": "state", "certificate": "proof"}
    first = mm.solve(problem, node_limit=200, heuristics=False, **files, **LINX)
    assert first.status == "node_limit"
    assert mm.verify(problem, "proof").upper_bound == first.upper_bound >= best.value
    second = mm.solve(problem, node_limit=200, **files, **LINX)
    assert (second.nodes, second.upper_bound <= first.upper_bound) == (400, True)
    assert same_answer(mm.solve(problem, **files, **LINX), best)
    assert mm.verify(problem, "proof").status == "optimal"
    assert same_answer(mm.solve(problem, node_limit=0, checkpoint="state"), best)


def test_sigkill_at_random_moments(problem, best, rng):
    solve = command(problem, "--checkpoint", "state", "--certificate", "proof")
    for _ in range(3):
        before = Path("state").read_bytes() if Path("state").exists() else None
        with subprocess.Popen([*solve, "--checkpoint-every", "0"], stdout=subprocess.DEVNULL) as process:
            wait_until(
                lambda: process.poll() == 0 or (Path("state").exists() and Path("state").read_bytes() != before)  # noqa: B023
            )
            time.sleep(rng.uniform(0, 0.1))
            process.kill()
    answer = json.loads(subprocess.run([*solve, "--workers", "2"], check=True, capture_output=True).stdout)
    assert (answer["status"], tuple(answer["indices"])) == ("optimal", best.indices)
    assert mm.verify(problem, "proof")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_signals_save_the_search_and_leave_no_process(name):
    number = signal.Signals[name]
    hard = mm.MESP(field(np.random.default_rng(0), 200), 45)
    with subprocess.Popen(command(hard, "--checkpoint", "state", "--workers", "2"), stdout=subprocess.PIPE) as process:
        wait_until(lambda: len(psutil.Process(process.pid).children()) == 2)
        workers = psutil.Process(process.pid).children()
        process.send_signal(number)
        output = process.stdout.read()
    wait_until(lambda: not any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers))
    if number != signal.SIGKILL:
        answer = json.loads(output)
        assert (process.returncode, answer["status"], len(answer["indices"])) == (130, "interrupted", 45)
        assert mm.solve(hard, checkpoint="state", node_limit=0).upper_bound == answer["upper_bound"]


def test_a_wrong_or_damaged_checkpoint_is_refused_and_untouched(problem):
    mm.solve(problem, node_limit=20, gap=0.01, checkpoint="state", **LINX)
    whole = Path("state").read_bytes()
    cases = [
        (whole, mm.MESP(problem.C * 1.0001, problem.s), {"gap": 0.01}, "other data"),
        (whole, problem.with_size(5), {"gap": 0.01}, "other data"),
        (whole, mm.MESP(problem.C, problem.s, exclude=[0]), {"gap": 0.01}, "other data"),
        (whole, problem, {}, "looser gap"),
        (whole, problem, {"gap": 0.01, "top": 2}, "only the best 1"),
        (whole, problem, {"gap": 0.01, "certificate": "proof"}, "no proof"),
        *[(content, problem, {}, "damaged") for content in (whole[:-1], whole[:80] + b"x" + whole[81:], b"")],
    ]
    for content, other, options, message in cases:
        Path("state").write_bytes(content)
        with pytest.raises(mm.InputError, match=message):
            mm.solve(other, checkpoint="state", **options)
        assert Path("state").read_bytes() == content


def test_a_full_disk_loses_neither_the_checkpoint_nor_the_result(problem, best, monkeypatch):
    files = {"checkpoint": "state", "certificate": "proof"}
    mm.solve(problem, node_limit=20, **files, **LINX)
    before = {name: Path(name).read_bytes() for name in files.values()}

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(RuntimeWarning, match="No space left"):
        result = mm.solve(problem, **files, **LINX)
    assert same_answer(result, best)
    assert {name: Path(name).read_bytes() for name in files.values()} == before
    assert not list(Path().glob(".*"))


def test_workers_share_a_search_and_survive_a_death(problem, best, short_units):
    before, killed = set(psutil.Process().children()), []

    def kill_one(now):
        if now.nodes > 100 and not killed:
            killed.append((set(psutil.Process().children()) - before).pop())
            killed[0].kill()
        assert now.upper_bound >= best.value

    result = mm.solve(problem, workers=2, progress=kill_one, heuristics=False, certificate="proof", **LINX)
    assert killed
    assert same_answer(result, best)
    assert not result.notes
    assert mm.verify(problem, "proof")
    assert set(psutil.Process().children()) <= before


def test_workers_respect_a_node_limit(problem, best, short_units):
    with ThreadPoolExecutor(2) as executor:
        result = mm.solve(problem, executor=executor, workers=2, node_limit=300, **LINX)
    assert (result.status, result.nodes) == ("node_limit", 300)
    assert result.upper_bound >= best.value


def test_a_broken_executor_leaves_the_search_to_this_process(problem, best, short_units):
    executor = ThreadPoolExecutor(1)
    with pytest.warns(RuntimeWarning, match="went on in this process"):
        result = mm.solve(problem, executor=executor, progress=lambda now: now.nodes and executor.shutdown(), **LINX)
    assert same_answer(result, best)


def test_a_script_needs_no_main_guard(problem):
    np.save("C.npy", problem.C)
    script = "import numpy, mespmodels as mm\n"
    script += "print([r.status for r in mm.sweep(mm.MESP(numpy.load('C.npy'), 3), [3, 4], workers=2)])"
    Path("script.py").write_text(script)
    assert (
        subprocess.run([sys.executable, "script.py"], check=True, capture_output=True).stdout
        == b"['optimal', 'optimal']\n"
    )


def test_dask_runs_searches_sweeps_and_tables_and_survives_a_death(problem, best, short_units, mesp_json):
    distributed = pytest.importorskip("distributed")
    quiet = {
        "dashboard_address": None,
        "host": "127.0.0.1",
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **quiet) as cluster,
        distributed.Client(cluster) as client,
    ):
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(now):
            if now.nodes > 100 and victims:
                psutil.Process(victims.pop()).kill()
            assert now.upper_bound >= best.value

        result = mm.solve(problem, executor=client, progress=kill_one, certificate="proof", **LINX)
        assert not victims
        assert same_answer(result, best)
        assert not result.notes
        assert mm.verify(problem, "proof")
        small = problem.with_size(3)
        assert [r.indices for r in mm.sweep(small, [3, 4], executor=client)] == [
            r.indices for r in mm.sweep(small, [3, 4])
        ]
        assert list(mm.compare(small, "linx,ddfact", executor=client)["value"]) == pytest.approx(
            list(mm.compare(small, "linx,ddfact")["value"])
        )
        assert mesp_json(*command(small, "--scheduler", cluster.scheduler_address)[3:])["status"] == "optimal"
