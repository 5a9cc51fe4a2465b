"""Every example in the docs runs and prints what is shown, and the notebook and the script in examples/ run."""

import re
import runpy
from pathlib import Path

import pages
import pytest
from conftest import ROOT

import mespmodels as mm
from mespmodels.formulations import registry
from mespmodels.solvers import dispatch

PAGES = [ROOT / "README.md", *sorted(pages.DOCS.rglob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_examples_print_what_is_shown_and_links_resolve(page, monkeypatch):
    monkeypatch.setattr(dispatch, "_registered", dispatch.backends())
    monkeypatch.setattr(registry, "_registered", registry.formulations())
    text, real = page.read_text(encoding="utf-8"), pages.with_real_output(page)
    if not pages.agrees(text, real):
        assert text == real, "Run `make tutorials`, and check that the words still fit the output."
    for name in pages.pictures(page):
        assert Path(name).is_file(), f"No example draws {name}."
    for target in re.findall(r"\]\((?!http)([^)#]+)", re.sub(r"\$[^$`]+\$", "", text)):
        assert (page.parent / target).exists(), target


def test_only_effort_and_rounding_may_differ_from_what_is_shown():
    shown = "value  -1.250\neffort  2 nodes, 0.01 s\nElm Hill\n"
    assert pages.agrees(shown, "value  -1.251\neffort  3 nodes, 9.50 s\nElm Hill\n")
    for old, new in [("250", "252"), ("-", ""), ("Elm", "Fern"), ("Elm Hill\n", "")]:
        assert not pages.agrees(shown, shown.replace(old, new))


def test_the_citation_names_this_release():
    assert f"\nversion: {mm.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_table_of_back_ends_is_true():
    rows = re.findall(
        r"^\| `([a-z-]+)` \|[^|`]*\|(.*)\|$", (ROOT / "docs" / "formulations.md").read_text(), re.MULTILINE
    )
    stated = {
        name: [cell.strip() == "yes" for cell in cells.split("|")]
        for name, cells in rows
        if name in registry.formulations()
    }
    backends = [dispatch.lookup(name) for name in ("native", "admm", "ipopt", "scs")]
    assert stated == {
        name: [not kind.offers().isdisjoint(b.needs) for b in backends]
        for name, kind in registry.formulations().items()
    }


def test_the_network_designers_script(capsys):
    runpy.run_path(str(ROOT / "examples" / "design_network.py"), run_name="__main__")
    assert "Proved optimal" in capsys.readouterr().out
    assert Path("network.png").exists()


def test_the_researchers_notebook():
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "examples" / "compare_bounds.ipynb", 4)
    nbclient.NotebookClient(notebook, timeout=300).execute()
    kinds = {kind for cell in notebook.cells for output in cell.get("outputs", []) for kind in output.get("data", {})}
    assert {"text/html", "image/png"} <= kinds
    assert "worker failed" not in str(notebook.cells)  # workers get the bound that the notebook declares
