"""An answer as words, HTML, JSON, CSV or a DataFrame. Nothing here knows a kind of problem."""

import csv
import io
import json
from collections.abc import Iterable

from mespmodels.files import FileName, save
from mespmodels.gate import Frame
from mespmodels.results.findings import Findings, Table, times_as_large
from mespmodels.results.record import Record
from mespmodels.text import counted, for_html, for_spreadsheet, html_table, jsonable, printable

_STOPS = {
    "time_limit": "The time limit came",
    "node_limit": "The node limit came",
    "interrupted": "It was interrupted",
    "rounding_limit": "Double precision ran out",
}
_FIELDS = "status indices selected value upper_bound gap nodes seconds method notes greedy_value".split()


def explanation(findings: Findings) -> str:
    record, s = findings.record, findings.record.problem.s
    if record.status == "infeasible":
        return "No subset meets the constraints and has a finite value. This is proved."
    if record.status == "optimal":
        ranks = f" So is the ranking of the best {len(record.top)}." if len(record.top) > 1 else ""
        rivals = f"design of {counted(s, 'run')}" if findings.is_experiment else f"subset of {s}"
        return f"Proved optimal: no {rivals} is better by more than 1e-6.{ranks}"
    opening = f"{_STOPS[record.status]} before a proof." if record.status in _STOPS else "The gap asked for was met."
    if not record.indices:
        return (
            f"{opening} No feasible subset was found; if there is one, its value is at most {record.upper_bound:.6f}."
        )
    if record.gap > 700:
        return f"{opening} This is the best subset found; there is no useful bound yet.{_against_greedy(record)}"
    return f"{opening} {findings.gap_in_words()}{_against_greedy(record)}"


def _against_greedy(record: Record) -> str:
    if record.greedy_value is None:
        return ""
    if (gain := record.value - record.greedy_value) < 1e-6:
        return " It is no better than the greedy choice, made one at a time."
    ratio = f": a determinant {times_as_large(gain)}" if gain < 700 else ""
    return f" It is {gain:.3g} better than the greedy choice, made one at a time{ratio}."


def _figures(findings: Findings) -> list[tuple[str, str]]:
    record = findings.record
    figures = [("status", record.status)]
    if record.indices:
        figures += [("value", f"{record.value:.6f} ({record.problem.objective_name})"), *findings.figures()]
    if record.status not in ("optimal", "infeasible"):
        figures += [("upper bound", f"{record.upper_bound:.6f}"), ("gap", f"{record.gap:.6f}")]
    return [*figures, ("effort", f"{counted(record.nodes, 'node')}, {record.seconds:.2f} s"), ("method", record.method)]


def _shown(findings: Findings) -> list[list[str]]:
    """The table of the chosen, as text. A run sheet omits the labels where they only repeat the indices."""
    record = findings.record
    if findings.is_experiment:
        label = 1 if record.run_seed is None else 2
        rows = (row[:label] + row[label + record.problem.labels.positional :] for row in findings.sheet())
        return [[f"{cell:.10g}" if isinstance(cell, float) else printable(cell) for cell in row] for row in rows]
    if changes := findings.changes():
        return changes
    chosen = zip(record.selected, record.indices, findings.contributions, strict=True)
    header = ["chosen", "index", "adds, given the others"]
    return [header, *([printable(label), str(index), f"{adds:.4f}"] for label, index, adds in chosen)]


def text(findings: Findings) -> str:
    record, lines = findings.record, []
    if record.indices:
        table = _shown(findings)
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        if findings.is_experiment:
            lines += ["  ".join(map(str.rjust, row, widths)) for row in table]
        elif table[0][0] != "chosen":
            lines += ["  ".join([label.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]) for label, *rest in table]
        else:
            lines += [f"{label:{widths[0]}}  {index:>5}  {adds:>10}" for label, index, adds in table]
        lines.append("")
    if len(record.top) > 1:
        lines.append("rank  value        subset")
        for rank, entry in enumerate(record.top, 1):
            lines.append(f"{rank:4}  {entry.value:<11.6f}  {findings.named(entry.indices)}")
        lines.append("")
    lines += [f"{name:12}{figure}" for name, figure in _figures(findings)]
    return "\n".join([*lines, "", explanation(findings), *findings.caveats()])


def html(findings: Findings) -> str:
    header, *chosen = _shown(findings)
    names, figures = zip(*_figures(findings), strict=True)
    words = " ".join([explanation(findings), *findings.caveats()])
    return f"<p>{for_html(words)}</p>{html_table(names, [figures])}{html_table(header, chosen)}"


def fields(findings: Findings) -> dict[str, object]:
    record = findings.record
    found = {name: vars(record)[name] for name in _FIELDS}
    found |= {"entropy": findings.entropy, "contributions": findings.contributions, "s": record.problem.s}
    return dict(jsonable(found | {"top": [entry._asdict() for entry in record.top]} | findings.fields()))


def frame(table: Table) -> Frame:
    import pandas as pd

    return pd.DataFrame(table[1:], columns=table[0])


def json_text(value: object, path: FileName | None) -> str:
    return _saved(json.dumps(value, allow_nan=False), path)


def csv_text(rows: Iterable[Iterable[object]], path: FileName | None = None) -> str:
    buffer = io.StringIO()
    csv.writer(buffer).writerows([for_spreadsheet(cell) for cell in row] for row in rows)
    return _saved(buffer.getvalue(), path)


def _saved(content: str, path: FileName | None) -> str:
    if path is not None:
        save(path, content.encode())
    return content
