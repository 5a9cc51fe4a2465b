"""Candidate experiments, one in each row."""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from mespmodels.formulations.core.arrays import Vector
from mespmodels.formulations.core.errors import InputError
from mespmodels.gate import Labels
from mespmodels.io import cells, roles
from mespmodels.io.dataset import Dataset, Options, Remarks
from mespmodels.io.roles import headings, labels, patterns
from mespmodels.io.table import Column, Table
from mespmodels.text import counted, listed

if TYPE_CHECKING:
    import pandas as pd


def _is_factor(column: Column) -> bool:
    """Text, or numbers beside levels such as 'control'. A word that occurs once among numbers is a slip."""
    if column.declared == "factor":
        return True
    words = column.words(len(column.worded))
    if not words or patterns.is_qualified(words):
        return False
    return column.is_text or all(words.count(word) > 1 for word in set(words))


def parts(table: Table, options: Options, levels: Collection[Column] = ()) -> tuple[Column | None, list[Column]]:
    """The column of labels, and the others that are asked for. Those in `levels` only look empty."""
    asked, dropped, kept = (list(map(table.find, names)) for names in (options.columns, options.drop, options.keep))
    # A parameter may well be called "time" or count the rows, so only a name, or text, can be the key.
    among = [
        column
        for column in labels.candidates(table, roles.assign(table), [*asked, *kept])
        if _is_named_key(table, column) or (column.is_text and not headings.has(column.name, headings.FACTORS))
    ]
    key = labels.key_column(table, among, options)
    columns = asked or [c for c in table.columns if c is not key and (c in levels or not (c.is_empty and table.named))]
    return key, [column for column in columns if column not in dropped]


def _is_named_key(table: Table, column: Column) -> bool:
    if not column.name:
        return table.named or column.is_text or column.declared == "label"
    return column.declared == "label" or headings.is_name(column.name)


def from_table(table: Table, options: Options, remarks: Remarks) -> Dataset:
    key, columns = parts(table, options)
    factors = list(filter(_is_factor, columns))
    for column in factors:
        levels = list(dict.fromkeys(filter(None, column.text)))
        # One level, or a remark of its own on each row, distinguishes no runs that the model could use.
        idle = len(set(column.text)) == 1 or (
            key and column.is_distinct and not headings.has(column.name, headings.FACTORS)
        )
        if options.columns or not idle:
            raise InputError(
                f"{table.title(column)} is a text factor, with the levels {listed(map(repr, levels), 5)}, and a design "
                f"takes numbers. Give a --formula, or --drop {table.handle(column)} to leave it out"
                + (f", or --label {table.handle(column)} if it names the rows." if column.is_distinct else ".")
            )
    columns = [column for column in columns if column not in factors]
    if not columns:
        raise InputError("It has no column of numbers. Check its --delimiter, --columns and --drop.")
    dropped = list(map(table.find, options.drop))
    if unused := [table.title(column) for column in table.columns if column not in [key, *columns, *dropped]]:
        remarks.notes.append(f"left out {listed(unused, 12)}")
    if key is not None and key.name:
        remarks.notes.append(f"names from {table.title(key)}")
    for column in [] if options.columns else columns:
        if is_bookkeeping(column.name or "", column.numbers) and column not in map(table.find, options.keep):
            raise InputError(
                f"{table.title(column)} looks like an identifier, and would be fitted as a slope. "
                f"Give --drop {table.handle(column)} if it is one, or else --keep {table.handle(column)}."
            )
    values = table.numbers(columns, complete=True)
    parameters = [table.title(column) for column in columns] if table.named else None
    summary = f"a design of {counted(len(values), 'candidate')} and {counted(len(columns), 'parameter')}"
    return Dataset("design", values, None if key is None else key.text, summary, parameters=parameters)


def is_bookkeeping(name: str, values: Vector) -> bool:
    """Whether a column of numbers looks like an identifier."""
    named = headings.is_identifier(name) or cells.plain_name(name) in headings.ROW_NUMBERS
    return named and bool((values == np.round(values)).all()) and len(np.unique(values)) > 2


def to_frame(table: Table, options: Options, remarks: Remarks) -> "pd.DataFrame":
    import pandas as pd

    marks = {"", "NA", *map(str, options.na)}  # "none" and "-" are often levels
    kept = list(map(table.find, options.keep))
    levels = [column for column in kept if column.is_empty and set(column.text) - marks]
    key, columns = parts(table, options, levels)
    # Text that merely happens not to repeat may be a factor, so it stays a column too.
    if key is not None and not (options.label or options.columns or _is_named_key(table, key)):
        dropped = list(map(table.find, options.drop))
        columns = [column for column in table.columns if column in [key, *columns] and column not in dropped]
    names = [column.name or f"x{column.place}" for column in columns]
    Labels.of(names, len(names))
    factors = [c for c in columns if _is_factor(c) or c in levels or (c in kept and c.words(1))]
    if factors:
        remarks.notes.append(f"text factors {listed(map(table.title, factors))}")
    for column in factors:
        if alike := cells.spelled_alike(column.text):
            remarks.warnings.append(
                f"These count as different levels: {listed(alike)}. If they are one, spell them alike."
            )
    data = [
        [None if cell in marks else cell for cell in column.text]
        if column in factors
        else table.numbers([column])[:, 0]
        for column in columns
    ]
    index = None if key is None else pd.Index(key.text)
    return pd.DataFrame(dict(zip(names, data, strict=True)), index=index)
