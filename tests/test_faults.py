"""Whatever goes wrong in a search, the best subset and the checkpoint survive."""

import gc
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from families import check_result, field

import mespmodels as mm
from mespmodels.engines.linx.engine import LinxEngine
from mespmodels.parallel import crew, pools
from mespmodels.search.frontier import Frontier

LINX = {"bound": "linx", "heuristics": False}
FILES = {"checkpoint": "state", "certificate": "proof"}
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
SCHEDULER = """
import asyncio, distributed
async def main():
    async with distributed.Scheduler(host="127.0.0.1", port=0, dashboard_address="127.0.0.1:0") as scheduler:
        async with distributed.Worker(scheduler.address, host="127.0.0.1", nthreads=1, dashboard_address="127.0.0.1:0"):
            print(scheduler.address, flush=True)
            await scheduler.finished()
asyncio.run(main())
"""


@pytest.fixture(scope="module")
def problem():
    return mm.MESP(field(np.random.default_rng(0), 40), 19)


@pytest.fixture(scope="module")
def best(problem):
    return mm.solve(problem, **LINX)


@pytest.fixture(scope="module")
def small():
    return mm.MESP(field(np.random.default_rng(1), 16), 7)


@pytest.fixture
def cluster():
    """A client, and the process that holds its scheduler and one worker."""
    distributed = pytest.importorskip("distributed")
    with ExitStack() as stack:
        process = subprocess.Popen([sys.executable, "-c", SCHEDULER], stdout=subprocess.PIPE, text=True)
        stack.enter_context(process)
        stack.callback(process.kill)
        client = distributed.Client(process.stdout.readline().strip(), set_as_default=False)
        stack.callback(client.close)
        stack.callback(process.kill)
        yield client, process


def fail_at(monkeypatch, owner, name, call, error):
    """Make one call of a method raise."""
    method, calls = getattr(owner, name), iter(range(1, 10**9))

    def failing(*arguments, **keywords):
        if next(calls) == call:
            raise error
        return method(*arguments, **keywords)

    monkeypatch.setattr(owner, name, failing)


@pytest.mark.parametrize("fate", ["killed", pytest.param("frozen", marks=posix)])
def test_a_search_outlives_its_scheduler(problem, best, short_units, cluster, fate, monkeypatch):
    client, process = cluster
    struck = []

    def strike(now):
        if now.nodes > 10 and not struck:
            struck.append(process.kill() if fate == "killed" else process.send_signal(signal.SIGSTOP))
        assert now.upper_bound >= best.value

    collect = crew.Crew._collect

    def impatient(self, future):
        collect(self, future)
        self._patience = 0.3

    monkeypatch.setattr(crew.Crew, "_collect", impatient)
    monkeypatch.setattr(crew, "UNIT_SECONDS", 0.005)
    with pytest.warns(RuntimeWarning, match="went on in this process"):
        result = mm.solve(problem, executor=client, progress=strike, **FILES, **LINX)
    assert (result.status, result.indices) == ("optimal", best.indices)
    assert mm.verify(problem, "proof").status == "optimal"
    assert mm.solve(problem, checkpoint="state", node_limit=0).indices == best.indices

    monkeypatch.setattr(pools, "SILENCE_SECONDS", 0.1)
    monkeypatch.setattr(pools, "COUNT_SECONDS", 0.01)
    with pytest.warns(RuntimeWarning, match="in this process"):
        swept = mm.sweep(problem, [2, 3], executor=client)
    assert [r.indices for r in swept] == [r.indices for r in mm.sweep(problem, [2, 3])]


def test_tasks_are_dropped_quietly_and_a_search_starts_on_a_closed_client(small, short_units, cluster, caplog):
    with pools.DaskPool(0.3, cluster[0]) as pool:
        futures = [pool.submit(time.sleep) for _ in range(20)]
        next(as_completed(futures))
        assert any([future.cancel() for future in futures])  # noqa: C419  (every one is cancelled)
        time.sleep(0.2)
    cluster[0].close()
    del futures, pool
    gc.collect()
    assert not [record.message for record in caplog.records if record.levelname == "ERROR"]
    with pytest.warns(RuntimeWarning, match="went on in this process"):
        check_result(small, mm.solve(small, executor=cluster[0], **LINX))


def test_workers_that_never_answer_are_not_waited_for(small, short_units, monkeypatch):
    class Silent:
        def submit(self, *_):
            return Future()

    monkeypatch.setattr(crew, "PATIENCE_SECONDS", 0.1)
    with pytest.warns(RuntimeWarning, match="went on in this process"):
        check_result(small, mm.solve(small, executor=Silent(), time_limit=20, **LINX))


def test_workers_that_answer_again_get_work_again(problem, best, short_units, monkeypatch):
    class Forgetful(ThreadPoolExecutor):
        units = 0

        def submit(self, function, job, key, unit, *rest):
            self.units += bool(unit)
            future = Future() if self.units == 1 and unit else super().submit(function, job, key, unit, *rest)
            if not unit:
                future.result()
            return future

    monkeypatch.setattr(crew, "PATIENCE_SECONDS", 0.2)
    with Forgetful(1) as executor:
        result = mm.solve(problem, executor=executor, certificate="proof", time_limit=60, **LINX)
    assert (result.status, result.indices, executor.units > 1) == ("optimal", best.indices, True)
    assert mm.verify(problem, "proof").status == "optimal"


def test_workers_that_cannot_start_leave_the_search_here(small, short_units, monkeypatch):
    start = threading.Thread.start

    def refuse(thread):
        if thread.daemon:
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", refuse)
    with pytest.warns(RuntimeWarning, match="can't start new thread"):
        check_result(small, mm.solve(small, workers=2, **LINX))


def test_a_fault_of_the_task_itself_still_reaches_the_caller(small):
    with ThreadPoolExecutor(1) as executor, pytest.raises(mm.InputError, match="top"):
        mm.sweep(small, [2, 3], executor=executor, top=0)


def test_an_error_leaves_the_checkpoint_and_carries_the_best_subset(problem, best, monkeypatch):
    fail_at(monkeypatch, LinxEngine, "examine", 30, ZeroDivisionError())
    with pytest.raises(ZeroDivisionError, match="best subset so far") as caught:
        mm.solve(problem, bound="linx", **FILES)
    partial, resumed = caught.value.partial_result, mm.solve(problem, node_limit=0, **FILES, **LINX)
    assert (resumed.indices, resumed.upper_bound) == (partial.indices, partial.upper_bound)
    assert (partial.status, len(partial.indices), resumed.nodes >= 30) == ("interrupted", problem.s, True)
    assert mm.solve(problem, **FILES, **LINX).indices == best.indices
    assert mm.verify(problem, "proof").status == "optimal"


def test_an_error_in_the_progress_function_leaves_the_checkpoint(small):
    with pytest.raises(ZeroDivisionError) as caught:
        mm.solve(small, progress=lambda _: 1 / 0, checkpoint="state")
    assert (
        mm.solve(small, checkpoint="state", node_limit=0, heuristics=False).value == caught.value.partial_result.value
    )


def test_running_out_of_memory_returns_the_best_subset(problem, best, monkeypatch):
    fail_at(monkeypatch, LinxEngine, "examine", 30, MemoryError())
    with pytest.warns(RuntimeWarning, match="ran out of memory"):
        result = mm.solve(problem, bound="linx")
    assert (result.status, len(result.indices)) == ("interrupted", problem.s)
    assert result.upper_bound >= best.value


@pytest.mark.parametrize("call", [1, 2, 5, 8])
@pytest.mark.parametrize("files", [{}, FILES], ids=["bare", "files"])
def test_a_second_ctrl_c_between_two_nodes_loses_no_subtree(small, call, files, monkeypatch):
    optimum = mm.solve(small).value
    mm.solve(small, node_limit=call // 2, **files, **LINX)
    fail_at(monkeypatch, Frontier, "add_children", call, KeyboardInterrupt())
    result = mm.solve(small, **files, **LINX)
    assert (result.status, result.upper_bound >= optimum) == ("interrupted", True)
    if files:
        assert mm.verify(small, "proof")
        check_result(small, mm.solve(small, **files, **LINX))
        assert mm.verify(small, "proof").status == "optimal"


@posix
@pytest.mark.parametrize("nohup", [False, True])
def test_a_closed_terminal_saves_the_search_unless_under_nohup(small, nohup):
    heard = []
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN if nohup else lambda *_: heard.append(True))
    try:
        result = mm.solve(small, checkpoint="state", progress=lambda _: signal.raise_signal(signal.SIGHUP), **LINX)
    finally:
        signal.signal(signal.SIGHUP, before)
    assert (result.status, heard) == ("optimal" if nohup else "interrupted", [])


def test_workers_do_not_run_the_files_of_the_working_folder(monkeypatch):
    for name in ("random", "queue", "numpy", "sitecustomize"):
        Path(f"{name}.py").write_text("open('ran', 'w')")
    Path("users_own.py").write_text("def double(shared): return 2 * shared")
    monkeypatch.setattr(sys, "path", ["", *sys.path])
    monkeypatch.setitem(sys.modules, "users_own", __import__("users_own"))
    with pools.LocalPool(np.arange(2), 1) as pool:
        assert pool.submit(sys.modules["users_own"].double).result().tolist() == [0, 2]
    assert not Path("ran").exists()


def read_the_keyboard(_):
    return os.read(0, 1)


def test_a_task_cannot_read_the_workers_pipe():
    """On Windows, loading a library touches standard input, and hangs while another thread reads from it."""
    with pools.LocalPool(None, 1) as pool:
        assert pool.submit(read_the_keyboard).result(timeout=30) == b""
