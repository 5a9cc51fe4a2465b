"""A Sphinx extension for docstrings that are written to be read in `help`: $...$ for mathematics, and docs/ by path."""

import inspect
import re
import sys
import textwrap

from sphinx.application import Sphinx

import mespmodels as mm
from mespmodels.formulations.core.base import Formulation
from mespmodels.formulations.core.extension import Extension

_DISPLAYED = re.compile(r"^( *)\$\$(.+?)\$\$$", re.MULTILINE | re.DOTALL)
_LITERAL_OR_INLINE = re.compile(r"(``.+?``|`.+?`|^ *(?:>>>|\.\.\.) [^\n]*)|\$([^$]+)\$", re.MULTILINE | re.DOTALL)
_PAGE = re.compile(r"\bdocs/([\w/-]+)\.md")


def as_restructured_text(docstring: str) -> str:
    def displayed(match: re.Match[str]) -> str:
        return f"\n{match[1]}.. math::\n\n{textwrap.indent(' '.join(match[2].split()), match[1] + '   ')}\n"

    def inline(match: re.Match[str]) -> str:
        return match[1] or rf"\ :math:`{match[2]}`\ "

    typeset = _LITERAL_OR_INLINE.sub(inline, _DISPLAYED.sub(displayed, docstring))
    return _PAGE.sub(r":doc:`/\1`", re.sub(r"(^|\s)\\ (?=:math:)", r"\1", typeset))


def _convert(app: Sphinx, what: str, name: str, value: object, options: object, lines: list[str]) -> None:
    lines[:] = as_restructured_text("\n".join(lines)).split("\n")


def _is_tuple_field(app: Sphinx, what: str, name: str, value: object, skip: bool, options: object) -> bool | None:
    """The class's own docstring describes these."""
    return (getattr(value, "__doc__", None) or "").startswith("Alias for field number") or None


def setup(app: Sphinx) -> dict[str, bool]:
    # autodoc imports modules by name, and mm.constraints and mm.reductions are only attributes.
    for name in dir(mm):
        if inspect.ismodule(module := getattr(mm, name)):
            sys.modules[f"mespmodels.{name}"] = module
    for _, member in inspect.getmembers(Formulation):
        if isinstance(member, Extension):
            member.__signature__ = inspect.signature(member._fallback)
    app.connect("autodoc-process-docstring", _convert, priority=400)  # before napoleon
    app.connect("autodoc-skip-member", _is_tuple_field)
    return {"parallel_read_safe": True}
