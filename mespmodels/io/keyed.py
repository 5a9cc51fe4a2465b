"""Constraints, costs, groups and graphs from tables keyed by the problem's labels."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from mespmodels.formulations.errors import InputError
from mespmodels.io import binary, cells, matrices, source
from mespmodels.io.dataset import Options, Remarks
from mespmodels.io.reading import blaming
from mespmodels.io.table import Column, Table, read_table
from mespmodels.problems.constraints import Constraint, linear
from mespmodels.problems.labels import Labels

_LIMIT_NAMES = ("b", "rhs", "limit", "bound", "value")
_SIGNS = {
    "<=": [1],
    "≤": [1],
    "=<": [1],
    "le": [1],
    ">=": [-1],
    "≥": [-1],
    "=>": [-1],
    "ge": [-1],
    "=": [1, -1],
    "==": [1, -1],
    "eq": [1, -1],
}


def _table(content: bytes, header: bool | None = None) -> Table:
    return read_table(content, Options(header=header), Remarks())


def _named(names: Labels, written: Sequence[str], role: str, repeats: bool = False) -> list[Hashable]:
    return [names[i] for i in names.positions(names.from_text(written), role, repeats=repeats)]


def _is_variable(names: Labels, cell: str) -> bool:
    [item] = names.from_text([cell])
    return item in names or (isinstance(item, int) and item < len(names))


def read_constraints(path: Any, labels: Sequence[Hashable]) -> Constraint:
    """From .mat or .npz with A and b, or from a table with one constraint a row.

    The table has a column for each variable that takes part, headed by its label, and the limit last or headed
    b, rhs or limit. A column of <=, >= and = gives the sense, which is <= without it. Blank is 0.
    """
    names = Labels.of(labels, len(labels))
    with blaming(path):
        content = source.load(path)
        if (arrays := binary.stored_arrays(content, source.name_of(path))) is not None:
            if not {"A", "b"} <= arrays.keys():
                raise InputError(f"It must hold arrays named A and b, but has: {', '.join(arrays)}.")
            constraint = linear(arrays["A"].load(), arrays["b"].load())
        else:
            constraint = _tabulated(content, names)
        constraint.rows(names)
    return constraint


def _tabulated(content: bytes, names: Labels) -> Constraint:
    first_line = _table(content, header=False)
    table = (
        _table(content, header=True)
        if any(c.text[0].lower() in _LIMIT_NAMES for c in first_line.columns)
        else _table(content)
    )
    senses = next(
        (c for c in table.columns if c.worded.any() and (c.text[0].lower() in _SIGNS or c.name == "sense")), None
    )
    columns = [c for c in table.columns if c is not senses and (not c.is_text or _is_variable(names, c.name or ""))]
    columns = [c for c in columns if c.name or not table.named]
    if len(columns) < 2:
        raise InputError("It needs a column for each variable that takes part, and one for the limit.")
    limits = [c for c in columns if (c.name or "").lower() in _LIMIT_NAMES and c.name not in names]
    limit = limits[0] if limits else columns[-1]
    if not limits and limit.name in names and [c.name for c in columns].count(limit.name) == 1:
        raise InputError("It has no column of limits. Add one, headed rhs.")
    columns.remove(limit)
    entries = np.nan_to_num(table.numbers(columns))
    A = entries
    if table.named:
        A = np.zeros((len(entries), len(names)))
        A[:, names.positions(names.from_text([c.name or "" for c in columns]), "its headings")] = entries
    b = table.numbers([limit], complete=True)[:, 0]
    rows = []
    for row, sense in enumerate(senses.text if senses else ["<="] * len(b)):
        if sense.lower() not in _SIGNS:
            raise InputError(f"Line {table.lines[row]}: the sense {sense!r} is not one of <=, >= and =.")
        rows += [(row, sign) for sign in _SIGNS[sense.lower()]]
    which, signs = np.array(rows).T
    return linear(A[which] * signs[:, None], b[which] * signs)


def _keyed_pair(path: Any, names: Labels, headings: tuple[str, ...]) -> tuple[Table, Column]:
    """A table whose first column names variables, and its second column or the one with a fitting heading."""
    content = source.load(path)
    table = _table(content, header=False)
    if not _is_variable(names, table.columns[0].text[0]):
        table = _table(content, header=True)
    fitting = [column for column in table.columns[1:] if cells.plain_name(column.name or "") in headings]
    if len(table.columns) != 2 and not fitting:
        raise InputError(f"It needs labels in its first column, and one more column or one headed {headings[0]}.")
    return table, (fitting or table.columns[1:])[0]


def read_costs(path: Any, labels: Sequence[Hashable]) -> dict[Hashable, float]:
    """From rows of label and cost."""
    names = Labels.of(labels, len(labels))
    with blaming(path):
        table, costs = _keyed_pair(path, names, ("cost", "price"))
        keys = _named(names, table.columns[0].text, "its first column")
        return dict(zip(keys, table.numbers([costs], complete=True)[:, 0].tolist(), strict=True))


def read_groups(path: Any, labels: Sequence[Hashable]) -> dict[str, list[Hashable]]:
    """From rows of label and group. A variable may be in several groups, or in none."""
    names, groups = Labels.of(labels, len(labels)), dict[str, list[Hashable]]()
    with blaming(path):
        table, column = _keyed_pair(path, names, ("group", "region"))
        for label, group in zip(
            _named(names, table.columns[0].text, "its first column", True), column.text, strict=True
        ):
            if group and label not in groups.setdefault(group, []):
                groups[group].append(label)
    return groups


def read_graph(path: Any, labels: Sequence[Hashable]) -> Any:
    """The edges for Clustering, from rows of two labels or from an adjacency matrix."""
    names = Labels.of(labels, len(labels))
    with blaming(path):
        content = source.load(path)
        if (arrays := binary.stored_arrays(content, source.name_of(path))) is not None:
            return arrays[binary.choose(arrays, None)].load()
        table = _table(content, header=False)
        if len(table.columns) >= max(len(names), 3) and (found := matrices.from_table(_table(content), Remarks())):
            order = (
                names.positions(names.from_text(found[1]), "its labels").argsort()
                if found[1]
                else np.arange(len(found[0]))
            )
            return found[0][np.ix_(order, order)]
        if len(table.columns) != 2:
            raise InputError(
                f"It must have two columns of labels, or be a {len(names)} x {len(names)} adjacency matrix."
            )
        if not any(_is_variable(names, column.text[0]) for column in table.columns):
            table = table.rows(slice(1, None))
        return list(zip(*(_named(names, column.text, "an edge", True) for column in table.columns), strict=True))
