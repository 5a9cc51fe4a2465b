"""A model in a terminal and in a notebook."""

import numpy as np

from mespmodels.formulations.core.arrays import IN, OUT
from mespmodels.formulations.core.base import Formulation
from mespmodels.formulations.core.errors import InputError
from mespmodels.modelling.edited import Edited
from mespmodels.problems.base import Problem
from mespmodels.text import for_html, printable


def as_text(problem: Problem, edited: Edited) -> str:
    figures, formulation = _figures(edited), edited.formulation
    lines = [formulation.mathematics]
    if not formulation.mathematics.startswith("minimise"):
        rows = ",  Ax <= b" if len(formulation.region.b) else ""
        lines = [f"maximise    {formulation.mathematics}", f"subject to  sum(x) = s,  0 <= x <= 1{rows}"]
    return "\n".join([f"The {formulation.name} bound of {problem!r}", *lines, *figures])


def as_latex(formulation: Formulation) -> str:
    latex = formulation.latex
    if not latex.startswith(r"\min"):
        latex = rf"\max\;{latex}\quad\text{{s.t.}}\quad e^\top x={formulation.region.s},\;0\le x\le e,\;Ax\le b"
    return f"$${latex}$$"


def as_html(problem: Problem, edited: Edited) -> str:
    formulation = edited.formulation
    title = f"<p>The <b>{for_html(formulation.name)}</b> bound of {for_html(repr(problem))}</p>"
    body = as_latex(formulation) if formulation.latex else f"<pre>{for_html(formulation.mathematics)}</pre>"
    return f"{title}<div>{body}</div>" + "".join(f"<p>{for_html(line)}</p>" for line in _figures(edited))


def _figures(edited: Edited) -> list[str]:
    lines = []
    try:
        edited.edits.apply()
    except InputError as error:
        lines.append(printable(f"Not every edit is shown. {error}"))
    formulation, region, cuts = edited.formulation, edited.formulation.region, edited.edits.cuts
    sizes = [f"n = {region.n}", f"s = {region.s}", f"side constraints: {len(region.b)}"]
    sizes += [f"cuts: {cuts.rows.shape[0]}"] if cuts else []
    sizes += [f"fixed in: {(region.state == IN).sum()}", f"fixed out: {(region.state == OUT).sum()}"]
    if orders := formulation.cone_orders():
        sizes.append(f"semidefinite cones of order at most {', '.join(map(str, orders))}")
    values = formulation.parameters() | formulation.notes
    shown = "; ".join(f"{printable(name)} = {_brief(value)}" for name, value in values.items())
    if len(formulation.log_scale) and not edited.is_tuned:
        shown += "  (the scale is where its search will start; bound() or an export finds the best)"
    return ["; ".join([*sizes, f"scaling: {formulation.scaling}"]), *([shown] if values else []), *lines]


def _brief(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if not isinstance(value, np.ndarray) or not value.size or value.dtype.kind not in "fiu":
        return printable(value)
    if value.ndim > 1:
        return f"a {' x '.join(map(str, value.shape))} matrix"
    if len(value) > 4 and value.min() == value.max():
        return f"{value.min():.6g} throughout"
    return f"[{', '.join(f'{v:.6g}' for v in value)}]" if len(value) <= 4 else f"{value.min():.6g} to {value.max():.6g}"
