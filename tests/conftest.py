import importlib.util
import json
import os
import sys
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import mespmodels as mm
from mespmodels import display
from mespmodels.cli import main

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ["MESP_DATA"]).resolve() if os.environ.get("MESP_DATA") else None


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run one case of each test that is not marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("quick"):
        return
    cases = {}
    for item in items:
        if not item.get_closest_marker("slow"):
            cases.setdefault(item.nodeid.partition("[")[0], []).append(item)
    # The name picks the case, so that tests with the same parameters do not all take the first.
    sample = [group[zlib.crc32(name.encode()) % len(group)] for name, group in cases.items()]
    config.hook.pytest_deselected(items=list(set(items).difference(sample)))
    items[:] = sample


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """No workers where only one core may be used. xdist counts the machine's, and each worker repeats every import."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, round(quota / period))
    return cores if cores > 1 else 0


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """A test that is told to install Ipopt is skipped, unless Ipopt is required."""
    try:
        return (yield)
    except Exception as error:
        missing = "pip install cyipopt" in str(error) and importlib.util.find_spec("cyipopt") is None
        if missing and not os.environ.get("REQUIRE_IPOPT"):
            pytest.skip("Ipopt is not installed")
        raise


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test runs in an empty folder, with none of the user's settings."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(display, "LONG_SECONDS", np.inf)  # or a slow machine would print more than a fast one
    for name in [name for name in os.environ if name.startswith("MESP_")]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="session", autouse=True)
def kernels_compile_once():
    """An array in another layout, or a writeable one, makes a user wait for the compiler in mid-search."""
    yield
    for home in [name for name in sys.modules if name.startswith("mespmodels.")]:
        for name, kernel in vars(sys.modules[home]).items():
            if type(kernel).__name__ == "CPUDispatcher" and type(kernel._cache).__name__ == "KernelCache":
                forms = 2 if kernel.__module__.endswith("groups.search") else 1  # one for each of its bounds
                assert len(kernel.signatures) <= forms, (home, name, kernel.signatures)


@pytest.fixture(scope="session")
def data():
    if DATA is None or not (DATA / "benchmark").is_dir():
        pytest.skip("MESP_DATA does not name a folder with the benchmark data")
    return DATA


@pytest.fixture(scope="session")
def benchmark_matrix(data):
    return lambda n: mm.io.read(data / "benchmark" / f"data{n}.mat", quiet=True).values


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def mesp(capfd):
    """Run the command line in this process; returns the exit status, standard output and standard error."""

    def run(*arguments):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        return status, *capfd.readouterr()

    return run


@pytest.fixture
def mesp_json(mesp):
    def run(*arguments, status=0):
        returned, out, err = mesp(*arguments, "--json")
        assert returned == status, err
        return json.loads(out, parse_constant=lambda name: pytest.fail(f"{name} is not strict JSON"))

    return run


@pytest.fixture
def short_units(monkeypatch):
    """Send even a short search to the workers, and let it report many times, however fast the machine."""
    from mespmodels import run
    from mespmodels.parallel import crew

    monkeypatch.setattr(run, "SOLO_SECONDS", 0.0)
    monkeypatch.setattr(run, "TICK_SECONDS", 0.002)
    monkeypatch.setattr(crew, "UNIT_SECONDS", 0.01)
    greeted = crew.Crew.ready.fget
    monkeypatch.setattr(crew.Crew, "ready", property(lambda self: greeted(self) or not (self.breakdown or self.silent)))
