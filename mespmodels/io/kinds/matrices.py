"""Recognising a symmetric matrix: square, labelled or not, one triangle, or a bare stream of numbers."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mespmodels.formulations.core import linalg
from mespmodels.formulations.core.arrays import Flags, Matrix, Vector
from mespmodels.formulations.core.errors import InputError
from mespmodels.gate import Labels
from mespmodels.io import cells
from mespmodels.io.dataset import Remarks
from mespmodels.io.table import Column, Table, from_array
from mespmodels.text import listed

Labelled = tuple[Matrix, Sequence[str] | None]


def nearly_symmetric(M: Matrix) -> bool:
    """Symmetric but for rounding and a few mistakes, which a later check will point out."""
    corner = M[:300, :300]
    with np.errstate(invalid="ignore"):
        close = np.abs(corner - corner.T) <= 0.02 * np.sqrt(np.abs(np.outer(np.diagonal(corner), np.diagonal(corner))))
        # Readings that vary little about a large mean, such as pressures, are all close to each other.
        if (
            len(corner) > 1
            and np.median(np.abs(corner - corner.T)[np.triu_indices(len(corner), 1)]) > 0.1 * corner.std()
        ):
            return False
    return bool(close.mean() > 0.9 and np.isclose(corner, corner.T, rtol=0.02, atol=0).mean() > 0.75)


def from_stream(numbers: Vector, remarks: Remarks, *, packed: bool = True) -> Matrix | None:
    """n*n numbers, or if `packed` the n(n+1)/2 of a triangle, in the one order that makes them a covariance."""
    n = math.isqrt(len(numbers))
    if n > 1 and n * n == len(numbers):
        M = numbers.reshape(n, n)
        if nearly_symmetric(np.nan_to_num(M)) and not (np.diagonal(M) < 0).any():
            remarks.notes.append(f"a stream of {M.size:,} numbers")
            return M
    n = math.isqrt(2 * len(numbers))
    if not packed or n < 4 or n * (n + 1) != 2 * len(numbers):
        return None
    fitting = []
    for triangle in (np.tril_indices(n), np.triu_indices(n)):
        M = np.zeros((n, n))
        M[triangle] = M[triangle[::-1]] = numbers
        fitting += [M] if could_be_covariance(M) and np.linalg.eigvalsh(linalg.correlation(M))[0] > -0.01 else []
    if len(fitting) != 1:
        return None
    remarks.notes.append(f"a triangle as a stream of {len(numbers):,} numbers")
    return fitting[0]


def could_be_covariance(M: Matrix) -> bool:
    return bool((np.diagonal(M) > 0).all() and np.abs(linalg.correlation(M)).max() <= 1.02)


def from_table(table: Table, remarks: Remarks, label: str | None = None) -> Labelled | None:
    """The matrix and its labels, or None if the table does not have the shape of one."""
    table = _with_blank_variables(table)
    n, columns = len(table.lines), table.columns
    if label is not None:
        named = table.find(label)
        columns = [named, *(c for c in columns if c is not named and not c.is_text and (c.name or not table.named))]
    elif not table.named and len(columns) > n:
        columns = [column for column in columns if not column.is_empty or len(columns) == n + columns[0].is_text]
    headings = {column.name for column in columns}
    keys = [c for c in columns if c.is_text and len(columns) > n and set(c.text) <= headings]
    numeric = [c for c in columns if not c.is_text and (not c.is_empty or (keys and c.name in keys[0].text))]
    if keys and len(numeric) == n:
        used = {keys[0], *numeric}
        if extras := [table.title(c) for c in columns if c not in used]:
            remarks.notes.append(f"left out {listed(extras)}")
        columns = [keys[0], *numeric]
    elif len(columns) == n + 2 and columns[0].counts_rows and columns[1].is_text:
        columns = columns[1:]
    if len(columns) == n + 1 and (label is not None or _could_be_labels(columns[0], columns[1:])):
        key, columns = columns[0], columns[1:]
    elif len(columns) == n and not columns[0].is_text:
        key = None
    else:
        return _unshaped(table, remarks)
    if any(column.is_text for column in columns):
        return None
    heading = [column.name or "" for column in columns] if any(column.name for column in columns) else None
    labels = heading if key is None else key.text
    if labels is not None:
        Labels.of(labels, n)
    if key is not None and heading is not None:
        order = _matching(key.text, heading)
        if order is None and not nearly_symmetric(_mirrored(table.numbers(columns))):
            return None
        if (
            order is None
            and label is None
            and not key.counts_rows
            and not all(re.fullmatch(r"[VX]?\d+", name) for name in heading)
        ):
            odd = [name for name in (*key.text, *heading) if (name in key.text) != (name in heading)]
            raise InputError(f"Its rows and columns have different labels: {listed(map(repr, odd))}. Make them match.")
        columns = [columns[j] for j in order] if order else columns
        labels = heading if order is None and key.counts_rows and label is None else labels
    return filled(table, columns, remarks), labels


def _with_blank_variables(table: Table) -> Table:
    """A blank row and the blank column that matches it are a variable, which later indices must count."""
    places, rows = np.array([column.place for column in table.columns]), table.lines - table.lines[0]
    if table.named or not np.array_equal(places, rows) or places[-1] + 1 == len(places):
        return table
    if any(column.worded.any() for column in table.columns):
        return table
    M = np.full((places[-1] + 1,) * 2, np.nan)
    M[np.ix_(rows, places)] = table.numbers(table.columns)
    return replace(from_array(M), lines=table.lines[0] + np.arange(len(M)), unit=table.unit)


def filled(table: Table, columns: list[Column], remarks: Remarks) -> Matrix:
    """The square of numbers. It may lack one triangle, and all the covariances of a variable, but nothing else."""
    M = completed(table.numbers(columns), remarks)
    if (holes := _holes(M)).any():
        j, i = divmod(int(holes.T.argmax()), len(M))
        raise table.complaint(columns[j], i, "is not a finite number. Mend that cell.")
    return M


def lacking(M: Matrix) -> Flags:
    """The variables that have no covariance with any other."""
    known = ~np.isnan(M)
    np.fill_diagonal(known, False)
    alone = np.asarray(~(known.any(axis=0) | known.any(axis=1)))
    return alone & ~alone.all()


def _holes(M: Matrix) -> Flags:
    blank: Flags = np.isnan(M)
    if blank.any():
        alone = lacking(M)
        blank[alone] = blank[:, alone] = False
    return blank


def _mirrored(M: Matrix) -> Matrix:
    return np.nan_to_num(completed(M, Remarks()))


def _could_be_labels(key: Column, others: list[Column]) -> bool:
    if key.is_text:
        return not all(map(cells.is_date, key.text[:20]))
    names = [column.name for column in others]
    whole = bool((key.numbers == np.round(key.numbers)).all()) and len(set(key.text)) == len(key.text)
    return set(key.text) == set(names) or (
        whole and nearly_symmetric(_mirrored(np.column_stack([c.numbers for c in others])))
    )


def _matching(rows: list[str], columns: list[str]) -> list[int] | None:
    """For each row's label, its column. R turns "a b" into "a.b" and "1" into "X1" in headings."""
    for spelling in (str, cells.loosely):
        place = {spelling(name): j for j, name in enumerate(columns)}
        if len(place) == len(rows) and set(place) == set(map(spelling, rows)):
            return [place[spelling(name)] for name in rows]
    return None


def completed(M: Matrix, remarks: Remarks) -> Matrix:
    """A matrix with one triangle left blank, mirrored."""
    blank = np.isnan(M)
    if not blank.any():
        return M
    n = len(M)
    # Without placeholders, the rows of an upper triangle start at the left margin.
    if (blank == (np.add.outer(np.arange(n), np.arange(n)) >= n)).all():
        M = np.array([np.roll(row, i) for i, row in enumerate(M)])
        blank = np.isnan(M)
    there = int((~lacking(M)).sum())
    if there > 1 and (blank ^ blank.T).sum() == there * (there - 1):
        remarks.notes.append("one triangle, mirrored")
        return np.where(blank, M.T, M)
    return M


def _unshaped(table: Table, remarks: Remarks) -> Labelled | None:
    """A stream of n*n numbers, wrapped at any width."""
    if table.named or any(column.worded.any() for column in table.columns):
        return None
    numbers = table.numbers(table.columns).ravel()
    missing = np.isnan(numbers)
    if missing.any():
        # A value written as missing keeps its place. The end of a short line has none.
        numbers = numbers[~missing | (np.array([column.text for column in table.columns], object).T.ravel() != "")]
    M = from_stream(numbers, remarks, packed=1 in (len(table.columns), len(table.lines)) or len(numbers) < len(missing))
    return None if M is None else (M, None)


def refuse_if_cut_short(table: Table) -> None:
    """A matrix that has lost rows or columns must not pass for observations."""
    key = table.columns[0] if table.columns[0].is_text else None
    columns = [column for column in table.columns if not column.is_text]
    size = min(len(columns), len(table.lines))
    shared = key is not None and 2 * len(set(key.text) & {column.name for column in columns}) > size
    corner = np.column_stack([column.numbers[:size] for column in columns[:size]]) if size >= 3 else None
    if corner is not None and size > 3 and np.isnan(corner[np.triu_indices(size, 1)]).all():
        corner = _mirrored(corner)
    if shared or (corner is not None and np.ptp(corner) > 0 and nearly_symmetric(corner)):
        raise InputError(
            f"It looks like a covariance matrix but is not square: {len(table.lines)} rows and {len(columns)} columns "
            "of numbers. Restore what is missing, or give --as observations."
        )
