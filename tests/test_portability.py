"""Other people's machines: caches that fail, no compiler, notebooks, logs, and the habits of Windows."""

import errno
import importlib.util
import io
import os
import signal
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numba
import numpy as np
import pytest
from conftest import ROOT
from families import field
from numba.core import caching

import mespmodels as mm
from mespmodels import files
from mespmodels.jit.compiler import on_compiling
from mespmodels.parallel import pools
from mespmodels.search import limits

KERNEL = """
from mespmodels.jit.compiler import compiled

@compiled
def triple(x):
    return 3 * x
"""


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """Import a tiny kernel afresh, as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "tiny.py").write_text(KERNEL)

    def load():
        spec = importlib.util.spec_from_file_location("tiny", tmp_path / "tiny.py")
        monkeypatch.setitem(sys.modules, "tiny", importlib.util.module_from_spec(spec))
        spec.loader.exec_module(sys.modules["tiny"])
        return sys.modules["tiny"].triple

    return load


def compiles(triple, x=2):
    events = []
    with on_compiling(lambda: events.append(True)):
        assert repr(triple(x)) == repr(3 * x)
    return bool(events)


def refusing(number):
    def refuse(*_, **__):
        raise OSError(number, os.strerror(number))

    return refuse


def zero_the_machine_code(content):
    return content[:600] + bytes(200) + content[800:]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [("nbi", lambda b: b[:40]), ("nbi", lambda b: b""), ("nbc", lambda b: b[:99]), ("nbc", zero_the_machine_code)],
    ids=["index cut", "index empty", "data cut", "data zeroed"],
)
def test_a_damaged_cache_is_compiled_again_and_mended(kernel, suffix, damage):
    assert [compiles(kernel()), compiles(kernel())] == [True, False]
    (file,) = Path("__pycache__").glob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [compiles(kernel()), compiles(kernel())] == [True, False]


def test_a_full_disk_under_the_cache_is_a_warning_and_never_runs_other_code(kernel, monkeypatch):
    assert compiles(kernel(), 2)
    next(Path("__pycache__").glob("*.nbi")).unlink()
    with monkeypatch.context() as patch:
        # The new index fits on the disk, and names the data file that was written for integers.
        patch.setattr(caching.IndexDataCacheFile, "_save_data", refusing(errno.ENOSPC))
        with pytest.warns(RuntimeWarning, match="No space left.*NUMBA_CACHE_DIR"):
            assert compiles(kernel(), 0.5)
    assert compiles(kernel(), 0.5)


@pytest.mark.parametrize("filled", [False, True])
def test_a_read_only_install_without_a_home_runs_and_reads_what_it_came_with(kernel, filled, monkeypatch):
    if filled:
        kernel()(2)
    monkeypatch.setattr(os, "makedirs", refusing(errno.EROFS))
    monkeypatch.setattr(tempfile, "TemporaryFile", refusing(errno.EROFS))
    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", refusing(errno.EROFS))
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        assert compiles(kernel()) != filled
    assert ["Read-only" in str(warning.message) for warning in heard] == ([] if filled else [True])


def test_a_time_limit_that_a_compilation_may_overrun_is_announced_first(kernel, rng):
    problem = mm.MESP(field(rng, 8), 3)
    mm.solve(problem)
    triple, callers_own, signatures = kernel(), numba.njit(lambda: 1), []
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda *_: signatures.append(len(triple.signatures))
        assert not mm.solve(problem, progress=lambda _: triple(0.5)).notes
        assert not mm.solve(problem, time_limit=20, progress=lambda _: callers_own()).notes
        (note,) = mm.solve(problem, time_limit=20, progress=lambda _: triple(2)).notes
    assert "may overrun the time limit" in note
    assert signatures == [1]


def test_the_search_is_right_without_the_compiler():
    script = """
import numpy as np, mespmodels as mm
from families import check_result, field
rng = np.random.default_rng(0)
for rows in ({}, {"A": np.arange(9), "b": 14}):
    problem = mm.MESP(field(rng, 9), 4, **rows)
    for bound in ("auto", "linx", "pivot", "ddfact"):
        check_result(problem, mm.solve(problem, bound=bound, heuristics=bound == "auto", certificate="proof"))
        assert mm.verify(problem, "proof").status == "optimal"
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": str(ROOT / "tests")}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_notebook_shows_progress_without_ipywidgets():
    import nbclient
    import nbformat

    source = """
import sys
sys.modules["ipywidgets"] = None
import mespmodels as mm
mm.solve(mm.MESP([[2, 1], [1, 3]], 1), progress=True);
"""
    shown = []

    class Watching(nbclient.NotebookClient):
        def process_message(self, message, *rest):
            if message["msg_type"].endswith("display_data"):
                shown.append(message["content"]["data"]["text/plain"])
            return super().process_message(message, *rest)

    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)])
    Watching(notebook, timeout=300).execute()
    assert shown[0].startswith("s = 1   best 1.098612")
    assert [output["data"] for output in notebook.cells[0].outputs] == [{"text/plain": ""}]


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_log_gets_plain_lines_of_progress(encoding, monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.TextIOWrapper(io.BytesIO(), encoding, newline="\n"))
    mm.solve(mm.MESP(np.diag([2.0, 3.0]), 1), progress=True)
    assert sys.stderr.buffer.getvalue().startswith(b"s = 1   best 1.098612")


@pytest.mark.parametrize("terminal", [False, True])
def test_a_display_that_breaks_does_not_end_the_search(terminal, monkeypatch):
    class Breaking(io.StringIO):
        def isatty(self):
            return terminal

        def write(self, text):
            return refusing(errno.EIO)() if "best" in text + self.getvalue() else super().write(text)

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", Breaking())
    assert mm.solve(mm.MESP(np.diag([2.0, 3.0]), 1), progress=True).indices == (1,)


def test_a_file_that_a_reader_holds_for_a_moment_is_still_replaced(monkeypatch):
    attempts = iter([refusing(errno.EACCES), refusing(errno.EACCES), os.replace])
    monkeypatch.setattr(os, "replace", lambda *paths: next(attempts)(*paths))
    with files.replacing(Path("state")) as stream:
        stream.write(b"new")
    assert {path.name: path.read_bytes() for path in Path().iterdir()} == {"state": b"new"}


def test_a_folder_that_only_claims_to_be_writable_is_refused_beforehand(monkeypatch):
    assert (files.writable("state", "checkpoint"), os.listdir()) == (Path("state"), [])
    monkeypatch.setattr(Path, "touch", refusing(errno.EACCES))
    with pytest.raises(mm.InputError, match="Cannot write the checkpoint"):
        files.writable("state", "checkpoint")


def test_only_signals_that_the_system_has_are_caught(monkeypatch):
    monkeypatch.delattr(signal, "SIGHUP", raising=False)
    assert {number.name for number in limits.ending_signals()} - {"SIGBREAK"} == {"SIGTERM"}


def test_on_windows_workers_get_a_console_group_of_their_own(monkeypatch):
    asked = {}

    def start(_, **options):
        asked.update(options)
        raise OSError

    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 512, raising=False)
    monkeypatch.setattr(subprocess, "Popen", start)
    with pools.LocalPool(None, 1) as pool:
        pool.submit(print).exception()
    assert asked["creationflags"] == 512
