import importlib.util
import json
import os
from pathlib import Path

import numpy as np
import pytest

import mespmodels as mm
from mespmodels import display
from mespmodels.cli import main

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ["MESP_DATA"]).resolve() if os.environ.get("MESP_DATA") else None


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
    """Send even a short search to the workers."""
    from mespmodels import run
    from mespmodels.parallel import crew

    monkeypatch.setattr(run, "SOLO_SECONDS", 0.0)
    monkeypatch.setattr(crew, "UNIT_SECONDS", 0.05)
    greeted = crew.Crew.ready.fget
    monkeypatch.setattr(crew.Crew, "ready", property(lambda self: greeted(self) or not (self.breakdown or self.silent)))
