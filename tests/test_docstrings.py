"""Every public name has a NumPy-style docstring and a place in the reference, and every example in a docstring runs."""

import doctest
import inspect
import re
from contextlib import chdir
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from public_names import functions_and_classes, members

import mespmodels as mm
from mespmodels.formulations import registry
from mespmodels.results import Sweep
from mespmodels.solvers import dispatch

PUBLIC = functions_and_classes()
MEMBERS = {
    f"{home.__name__}.{name}": (home, name)
    for kind in PUBLIC.values()
    if inspect.isclass(kind)
    for name, home in members(kind)
}
# Plug-ins define these methods and users do not call them, so a line beside the signature is enough.
FOR_PLUG_INS = ("mespmodels.formulations.core.", "mespmodels.solvers.base")
MODULES_WITH_EXAMPLES = [
    ".".join(["mespmodels", *path.relative_to(ROOT).with_suffix("").parts[folder == "mespmodels" :]])
    for folder in ("mespmodels", "formulations", "solvers")
    for path in sorted((ROOT / folder).rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


def sections(docstring):
    _, *parts = re.split(r"^([A-Z][A-Za-z ]+)\n-{3,}\n", docstring, flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described(section):
    """The names that head an entry with a description under it."""
    heads = re.findall(r"^(\S[^:\n]*?)(?: :.*)?\n +\S", section, re.MULTILINE)
    return {name.strip(" *") for head in heads for name in head.split(",")}


def omissions(value, docstring, *, needs_example):
    """What a reader of `help` would miss."""
    if not docstring or docstring.startswith(f"{getattr(value, '__name__', '')}("):  # what dataclasses make up
        return ["a docstring"]
    found, missing = sections(docstring), []
    if needs_example and ">>> " not in found.get("Examples", ""):
        missing.append("an example")
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception | Sweep)):
        return missing
    signature = inspect.signature(value)
    arguments = {name for name in signature.parameters if name not in ("self", "cls") and not name.startswith("_")}
    stated = described(found.get("Parameters", ""))
    missing += [f"an argument {name}, which it describes" for name in sorted(stated - arguments)] * all(
        parameter.kind is not parameter.VAR_KEYWORD for parameter in signature.parameters.values()
    )
    if inspect.isclass(value):
        stated |= described(found.get("Attributes", ""))
    elif arguments and signature.return_annotation is not None and "Returns" not in found:
        missing.append("Returns")
    return missing + [f"a description of {name}" for name in sorted(arguments - stated)]


def test_every_public_function_and_class_is_documented():
    assert {"MESP", "io.read", "constraints.budget", "reductions.to_mesp", "plots.site_map"} <= PUBLIC.keys()
    lacking = {
        name: omissions(it, inspect.cleandoc(it.__doc__ or ""), needs_example=True) for name, it in PUBLIC.items()
    }
    assert not {name: missing for name, missing in lacking.items() if missing}


def test_every_public_method_and_property_is_documented():
    assert {"Result.entropy", "Problem.evaluate", "Backend.solve", "Solvable.hessian"} <= MEMBERS.keys()
    lacking = {}
    for title, (home, name) in MEMBERS.items():
        member = getattr(home, name)
        function = getattr(member, "_fallback", member)  # of an Extension
        docstring = inspect.getdoc(member)
        if not (docstring and not sections(docstring) and home.__module__.startswith(FOR_PLUG_INS)):
            lacking[title] = omissions(function, docstring, needs_example=False)
    assert not {name: missing for name, missing in lacking.items() if missing}


def test_omissions_are_noticed():
    def scaled(values, factor) -> float:
        """Scale.

        Parameters
        ----------
        values : array
        gain : float
            How much.
        """

    assert omissions(scaled, None, needs_example=True) == ["a docstring"]
    assert omissions(scaled, inspect.getdoc(scaled), needs_example=True) == [
        "an example",
        "an argument gain, which it describes",
        "Returns",
        "a description of factor",
        "a description of values",
    ]


def test_the_reference_lists_every_public_name():
    pages = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    assert sorted(re.findall(r"^\.\. auto\w+:: mespmodels\.(\S+)", pages, re.MULTILINE)) == sorted(PUBLIC)


@pytest.mark.parametrize("name", MODULES_WITH_EXAMPLES)
def test_examples(name, monkeypatch):
    monkeypatch.setattr(dispatch, "_registered", dispatch.backends())
    monkeypatch.setattr(registry, "_registered", registry.formulations())
    module = import_module(name.removesuffix(".__init__"))
    # Each example sees what a user has, and none of the module's own imports.
    examples = [test for test in doctest.DocTestFinder().find(module, globs={"np": np, "mm": mm}) if test.examples]
    source = inspect.getsource(module)
    assert sum(len(test.examples) for test in examples) == len(re.findall(r"^ *>>> ", source, re.MULTILINE))
    report, runner = [], doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    for number, test in enumerate(examples):
        (folder := Path(str(number))).mkdir()
        with chdir(folder):
            runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)
