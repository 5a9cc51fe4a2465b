"""The examples of every released manual still run, and the names of its reference are still there.

tests/stored/manual-RELEASE.md has a release's examples. Those that today's files repeat are run by test_documentation.
"""

import json
import re
import runpy
from functools import reduce
from pathlib import Path

import pages
import pytest
from conftest import ROOT
from families import check_result, wishart

import mespmodels as mm
from mespmodels.formulations import registry
from mespmodels.solvers import dispatch

MANUALS = {
    path.stem.removeprefix("manual-"): path.read_text(encoding="utf-8")
    for path in sorted((ROOT / "tests" / "stored").glob("manual-*.md"))
}
EXAMPLES = {
    (release, name): re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    for release, manual in MANUALS.items()
    for name, text in re.findall(r"^## FILE (\S+)\n(.*?)(?=^## [FR][A-Z]+|\Z)", manual, re.DOTALL | re.MULTILINE)
}
PLUGIN = "examples/plugin/mesp_example_plugin.py"


@pytest.fixture(autouse=True)
def private_registries(monkeypatch):
    monkeypatch.setattr(dispatch, "_registered", dispatch.backends())
    monkeypatch.setattr(registry, "_registered", registry.formulations())


def today(name):
    text = (ROOT / name).read_text(encoding="utf-8") if (ROOT / name).is_file() else ""
    if text and name.endswith(".ipynb"):
        return "".join(f"{''.join(cell['source'])}\n" for cell in json.loads(text)["cells"])
    return text


def outdated():
    """Each file's examples, up to the last that today's file lacks."""
    seen = {}
    for (release, name), blocks in EXAMPLES.items():
        text = today(name)
        kept = [
            all(line in text for line in block.splitlines()) if language == "console" else block in text
            for language, block in blocks
        ]
        if name != PLUGIN and not all(kept):
            needed = blocks[: len(kept) - kept[::-1].index(False)]
            seen.setdefault(tuple(needed), pytest.param(needed, id=f"{release}-{name}"))
    return list(seen.values())


def test_both_releases_are_stored():
    assert {(release, name) for release in ("605c624", "1f7afb8") for name in ("README.md", PLUGIN)} <= set(EXAMPLES)


@pytest.mark.parametrize("blocks", outdated())
def test_released_examples_run(blocks, monkeypatch):
    """Rendering pictures and starting pytest would take much of the time, and other tests do both."""

    def in_this_process(line, command=pages._command):
        if not line.startswith("pytest"):
            return command(line)
        tests = [test for name, test in runpy.run_path(line.split()[-1]).items() if name.startswith("test_")]
        assert tests
        for test in tests:
            test()
        return ""

    monkeypatch.setattr(pages, "_command", in_this_process)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    page = Path("released.md")
    page.write_text("".join(f"```{language}\n{block}```\n" for language, block in blocks), encoding="utf-8")
    pages.with_real_output(page)


@pytest.mark.parametrize("release", MANUALS)
def test_the_released_plug_in_searches(release, rng):
    exec(EXAMPLES[release, PLUGIN][0][1], plugin := {"__name__": "released_plugin"})
    mm.register_formulation(plugin["Trace"])
    mm.register_backend(plugin["SLSQP"])
    problem = mm.MESP(wishart(rng, 6), 3)
    check_result(problem, mm.solve(problem, bound="trace", backend="slsqp", heuristics=False))


def test_the_names_of_each_released_reference_are_there():
    names = [name for manual in MANUALS.values() for name in manual.partition("## REFERENCE")[2].split()]
    assert names
    for name in names:
        home, _, last = name.rpartition(".")
        try:
            exec(f"from {home} import {last}")
        except ModuleNotFoundError:  # an attribute of `mm`, such as mm.constraints
            reduce(getattr, name.split(".")[1:], mm)
