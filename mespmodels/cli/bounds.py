"""The commands about bounds: bound, compare and backends."""

from argparse import Namespace
from contextlib import suppress

import numpy as np

import mespmodels as mm
from mespmodels import bounding, io
from mespmodels.cli import problem as stating
from mespmodels.cli.answers import NO_ANSWER, Answer, executor_for, picture
from mespmodels.formulations import registry
from mespmodels.gate import Data
from mespmodels.results import csv_text
from mespmodels.solvers import dispatch
from mespmodels.text import printable


def _number_or_name(text: str) -> str | float:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _keywords(flags: Namespace) -> dict[str, Data]:
    """The bounds' own parameters that were given."""
    return {name: value for name in ("width", "kappa") if (value := vars(flags)[name]) not in (None, [])}


def bound(flags: Namespace) -> Answer:
    problem = stating.build(flags, stating.read_dataset(flags), flags.s)
    mask = flags.mask
    if mask not in (None, "auto"):
        read = io.read(mask, kind="covariance")
        mask = read.values
        if read.labels:
            order = problem.labels.positions(problem.labels.from_text(map(str, read.labels)), "the mask").argsort()
            mask = mask[order][:, order]
    found = bounding.bound(
        problem,
        flags.bound or problem.instance.default_bounds[0],
        backend=flags.backend,
        scaling=_number_or_name(flags.scaling),
        complement=flags.complement,
        mask=mask,
        config=flags.config,
        **_keywords(flags),
    )
    lines = [
        f"bound       {printable(found.name)}",
        f"value       {found.value:.6f} (certified; the solver reported {found.primal_value:.6f})",
        f"back end    {printable(found.backend)}: {printable(found.reason)}",
        f"seconds     {found.seconds:.3f}",
    ]
    if found.value == -np.inf:
        return Answer("No subset meets the constraints.", found.to_dict(), NO_ANSWER)
    if not found.converged:
        lines.append("The solver stopped short of its tolerance, so the bound is valid but may not be tight.")
    return Answer("\n".join(lines), found.to_dict())


def compare(flags: Namespace) -> Answer:
    sizes = [flags.s] if isinstance(flags.s, int) else flags.s
    problem = stating.build(flags, stating.read_dataset(flags), sizes[-1])
    keywords: dict[str, Data] = {name: [*map(_number_or_name, texts)] for name, texts in _keywords(flags).items()}
    with executor_for(flags) as executor:
        table = mm.compare(
            problem,
            flags.bound or None,
            flags.backend or None,
            s=sizes,
            scalings=[_number_or_name(text) for text in flags.scaling or ()] or None,
            time_limit=flags.time_limit,
            workers=flags.workers,
            executor=executor,
            config=flags.config,
            **keywords,
        )
    records = table.astype(object).where(table.notna(), None).to_dict("records")
    varied = [key for key in ("scaling", "keywords") if table[key].nunique() > 1]
    names = [" ".join(filter(None, [cell["bound"], *(cell[key] for key in varied)])) for cell in records]
    width = max(map(len, ["bound", *names]))
    lines = [f"{'s':>4}  {'bound':{width}}  {'back end':9} {'value':>13} {'gap':>10} {'fixed':>5} {'seconds':>8}"]
    for name, cell in zip(names, records, strict=True):
        figures = "{value:13.6f} {gap:10.6f} {fixed:5} {seconds:8.3f}" if cell["gap"] is not None else " {error}"
        lines.append(printable(f"{cell['s']:4}  {name:{width}}  {cell['backend']:9} {figures.format(**cell)}"))
    if not table["proved"].all():
        lines.append("\nSome gaps are to the best subset found within the time limit, not to a proved optimum.")
    rows = [list(table.columns), *(list(cell.values()) for cell in records)]
    return Answer(
        "\n".join(lines),
        records,
        0,
        {flags.plot: picture(lambda: mm.plots.bound_gaps(table)), flags.csv: lambda path: csv_text(rows, path)},
    )


def backends(flags: Namespace) -> Answer:
    import cvxpy

    known = dispatch.backends()
    others = [dispatch.lookup(name) for name in cvxpy.installed_solvers() if name.lower() not in known]
    rows = [
        {
            "name": backend.name,
            "available": backend.available(),
            "description": backend.description,
            "install": backend.install,
            "bounds": [
                name for name, kind in registry.formulations().items() if not kind.offers().isdisjoint(backend.needs)
            ],
        }
        for backend in [*known.values(), *(other for other in others if other.available())]
    ]
    lines = []
    for row in rows:
        state = row["description"] if row["available"] else f"not installed: {row['install']}"
        lines += [printable(f"{row['name']:10}{state}"), printable(f"{'':10}solves {', '.join(row['bounds'])}")]  # type: ignore[arg-type]
    return Answer("\n".join(lines), rows)
