"""Constraints, costs, groups and graphs from tables keyed by the problem's labels."""

from collections.abc import Hashable, Sequence
from typing import TypedDict, Unpack

import numpy as np

from mespmodels.formulations.core.arrays import Matrix
from mespmodels.formulations.core.errors import InputError, unknown
from mespmodels.gate import Labels
from mespmodels.io import cells, formats, source
from mespmodels.io.dataset import Options, Remarks
from mespmodels.io.formats.stored import choose
from mespmodels.io.kinds import matrices
from mespmodels.io.reading import as_table, blaming, report
from mespmodels.io.source import Source
from mespmodels.io.table import Column, Table
from mespmodels.problems.constraints import Constraint, linear
from mespmodels.text import counted, listed

Graph = Matrix | list[tuple[Hashable, ...]] | list[list[int]]  # an adjacency matrix, or edges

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


class Format(TypedDict, total=False):
    """What every reader here takes besides the file and the labels; each is as for `read`."""

    sheet: str | None
    encoding: str | None
    decimal: str | None
    quiet: bool


class _SideFile:
    def __init__(self, path: Source, given: Format) -> None:
        for key in given.keys() - Format.__annotations__.keys():
            raise unknown("reader option", key, Format.__annotations__)
        self._path, self._given, self.remarks = path, given, Remarks()
        self._content = source.load(path)
        self.stored = formats.contents(self._content, source.name_of(path), Options()) or {}

    def array(self, name: str) -> Matrix | None:
        content = self.stored[name].load()
        return content if isinstance(content, np.ndarray) else None

    def only_array(self) -> Matrix | None:
        return self.array(choose(self.stored, Options(sheet=self._given.get("sheet")))) if self.stored else None

    def table(self, header: bool | None = None) -> Table:
        given, self.remarks = self._given, Remarks()
        options = Options(
            header=header, sheet=given.get("sheet"), encoding=given.get("encoding"), decimal=given.get("decimal")
        )
        content = formats.parse(self._content, source.name_of(self._path), options, self.remarks)
        self.remarks.warnings = [warning for warning in self.remarks.warnings if not warning.startswith("--header")]
        return content if isinstance(content, Table) else as_table(content, options)

    def report(self, found: str) -> None:
        report(self._path, found, self.remarks, self._given.get("quiet", False))


def _named(names: Labels, written: Sequence[str], role: str, repeats: bool = False) -> list[Hashable]:
    try:
        return [names[i] for i in names.positions(names.from_text(written), role, repeats=repeats)]
    except InputError as error:
        if all(_is_variable(names, cell) for cell in set(written)):
            raise
        raise InputError(f"{error} If it was dropped from the data, drop it here too, or use --exclude.") from None


def _is_variable(names: Labels, cell: str) -> bool:
    [item] = names.from_text([cell])
    return item in names or (isinstance(item, int) and item < len(names))


def read_constraints(path: Source, labels: Sequence[Hashable], **options: Unpack[Format]) -> Constraint:
    """Read the rows of Ax <= b, from a table with one constraint a row or from a file of arrays named A and b.

    The table has a column for each variable that takes part, headed by its label, and the limit last or headed
    b, rhs or limit. A column of <=, >= and = gives the sense, which is <= without it. Blank is 0.

    Parameters
    ----------
    path : path or open file
        A table in any format that `read` takes.
    labels : sequence
        The problem's labels, or range(n).
    **options
        `sheet`, `encoding`, `decimal` and `quiet`, as for `read`.

    Returns
    -------
    Constraint
        For the `constraints` of a problem.

    Raises
    ------
    InputError
        If the table has another shape, or names an unknown variable.

    Examples
    --------
    >>> from io import StringIO
    >>> rows = mm.io.read_constraints(StringIO("p,q,sense,rhs\\n1,1,<=,1"), ["p", "q", "r"], quiet=True)
    >>> mm.MESP(np.eye(3), 2, labels="pqr", constraints=rows).is_feasible(["p", "q"])
    False
    """
    names = Labels.of(labels, len(labels))
    with blaming(path):
        file = _SideFile(path, options)
        if {"A", "b"} <= file.stored.keys():
            constraint = linear(file.array("A"), file.array("b"))
        elif any(file.array(name) is not None for name in file.stored):
            raise InputError(f"It must hold arrays named A and b, but has: {', '.join(file.stored)}.")
        else:
            constraint = _tabulated(file, names)
        file.report(f"{counted(len(constraint.rows(names)[1]), 'row')} of Ax <= b")
    return constraint


def _tabulated(file: _SideFile, names: Labels) -> Constraint:
    headed = any(c.text[0].lower() in _LIMIT_NAMES for c in file.table(header=False).columns)
    table = file.table(header=headed or None)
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


def _keyed_pair(file: _SideFile, names: Labels, headings: tuple[str, ...]) -> tuple[Table, Column]:
    """A table whose first column names variables, and its second column or the one with a fitting heading."""
    table = file.table(header=False)
    if not _is_variable(names, table.columns[0].text[0]):
        table = file.table(header=True)
    fitting = [column for column in table.columns[1:] if cells.plain_name(column.name or "") in headings]
    if len(table.columns) != 2 and not fitting:
        raise InputError(f"It needs labels in its first column, and one more column or one headed {headings[0]}.")
    return table, (fitting or table.columns[1:])[0]


def read_costs(path: Source, labels: Sequence[Hashable], **options: Unpack[Format]) -> dict[Hashable, float]:
    """Read rows of label and cost.

    Parameters
    ----------
    path : path or open file
        A table in any format that `read` takes.
    labels : sequence
        The problem's labels, or range(n).
    **options
        `sheet`, `encoding`, `decimal` and `quiet`, as for `read`.

    Returns
    -------
    dict
        The cost of each label, for `constraints.budget`.

    Raises
    ------
    InputError
        If the table has another shape, or names an unknown variable.

    Examples
    --------
    >>> from io import StringIO
    >>> mm.io.read_costs(StringIO("site,cost\\na,2.5\\nb,4"), ["a", "b"], quiet=True)
    {'a': 2.5, 'b': 4.0}
    """
    names = Labels.of(labels, len(labels))
    with blaming(path):
        table, costs = _keyed_pair(file := _SideFile(path, options), names, ("cost", "price"))
        keys = _named(names, table.columns[0].text, "its first column")
        values = table.numbers([costs], complete=True)[:, 0]
    file.report(f"{counted(len(keys), 'cost')} in {table.title(costs)}, from {values.min():g} to {values.max():g}")
    return dict(zip(keys, values.tolist(), strict=True))


def read_groups(path: Source, labels: Sequence[Hashable], **options: Unpack[Format]) -> dict[str, list[Hashable]]:
    """Read rows of label and group. A variable may be in several groups, or in none.

    Parameters
    ----------
    path : path or open file
        A table in any format that `read` takes.
    labels : sequence
        The problem's labels, or range(n).
    **options
        `sheet`, `encoding`, `decimal` and `quiet`, as for `read`.

    Returns
    -------
    dict
        The labels in each group.

    Raises
    ------
    InputError
        If the table has another shape, or names an unknown variable.

    Examples
    --------
    >>> from io import StringIO
    >>> mm.io.read_groups(StringIO("a,north\\nb,north"), ["a", "b"], quiet=True)
    {'north': ['a', 'b']}
    """
    names, groups = Labels.of(labels, len(labels)), dict[str, list[Hashable]]()
    with blaming(path):
        table, column = _keyed_pair(file := _SideFile(path, options), names, ("group", "region"))
        for label, group in zip(
            _named(names, table.columns[0].text, "its first column", True), column.text, strict=True
        ):
            if group and label not in groups.setdefault(group, []):
                groups[group].append(label)
    if alike := cells.spelled_alike(groups):
        file.remarks.warnings.append(
            f"These count as different groups: {listed(alike)}. If they are one, spell them alike."
        )
    file.report(
        f"{counted(len(groups), 'group')}, {listed(f'{name} ({len(members)})' for name, members in groups.items())}"
    )
    return groups


def read_graph(path: Source, labels: Sequence[Hashable], **options: Unpack[Format]) -> Graph:
    """Read a graph, from rows of two labels or from an adjacency matrix.

    Parameters
    ----------
    path : path or open file
        A table in any format that `read` takes.
    labels : sequence
        The problem's labels, or range(n).
    **options
        `sheet`, `encoding`, `decimal` and `quiet`, as for `read`.

    Returns
    -------
    list of pairs, or array
        The edges, for `Clustering`.

    Raises
    ------
    InputError
        If the table has another shape, or names an unknown variable.

    Examples
    --------
    >>> from io import StringIO
    >>> mm.io.read_graph(StringIO("a,b\\nb,c"), ["a", "b", "c"], quiet=True)
    [('a', 'b'), ('b', 'c')]
    """
    with blaming(path):
        edges = _edges(file := _SideFile(path, options), Labels.of(labels, len(labels)))
    if isinstance(edges, list):
        file.report(f"a list of {counted(len(edges), 'edge')}")
        return edges
    if not np.isin(edges, (0, 1)).all():
        file.remarks.warnings.append("Every entry but 0 counts as an edge. Turn distances into ones and zeros first.")
    file.report(f"an adjacency matrix with {counted(int(np.count_nonzero(np.triu(edges, 1))), 'edge')}")
    return edges


def _edges(file: _SideFile, names: Labels) -> Graph:
    if (array := file.only_array()) is not None:
        stored = np.atleast_2d(array)
        whole = stored.astype(int) if (stored % 1 == 0).all() else stored
        return stored if stored.shape == (len(names), len(names)) else whole.tolist()
    table = file.table(header=False)
    if len(table.columns) >= max(len(names), 3) and (found := matrices.from_table(file.table(), file.remarks)):
        matrix, own = found
        order = names.positions(names.from_text(own), "its labels").argsort() if own else np.arange(len(matrix))
        return matrix[np.ix_(order, order)]
    if len(table.columns) != 2:
        raise InputError(f"It must have two columns of labels, or be a {len(names)} x {len(names)} adjacency matrix.")
    if not table.named and not any(_is_variable(names, column.text[0]) for column in table.columns):
        table = table.rows(slice(1, None))
    return list(zip(*(_named(names, column.text, "an edge", True) for column in table.columns), strict=True))
