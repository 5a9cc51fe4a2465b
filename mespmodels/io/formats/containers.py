"""The tables that lie in pieces in R's lists and MATLAB's structs: vectors of one length, side by side."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mespmodels.gate.headings import by_heading
from mespmodels.io.formats import shapes
from mespmodels.io.formats.stored import Stored
from mespmodels.io.table import Column, Table

WHOLE = "."  # the name of what has none: the file's only object, or its loose vectors together


class Piece(NamedTuple):
    """A vector that may be a column."""

    name: str
    length: int
    numeric: bool
    load: Callable[[], Column]


def tables(path: str, pieces: list[Piece], beside: Sequence[Stored] = (), *, loose: bool = False) -> dict[str, Stored]:
    """A table for each length that several vectors of numbers share.

    `loose` vectors that are as long as a side of one of the arrays `beside` them only describe that array.
    """
    sides = {side for item in beside if loose and sum(size > 1 for size in item.shape) > 1 for side in item.shape}
    lengths = dict.fromkeys(piece.length for piece in pieces if piece.length > 1)
    groups = [[piece for piece in pieces if piece.length == length] for length in lengths]
    groups = [group for group in groups if sum(piece.numeric for piece in group) > 1]
    return {
        (path or WHOLE) + f"[{group[0].length}]" * (len(groups) > 1): Stored(
            (group[0].length, len(group)),
            partial(_table, group),
            placed=shapes.name_a_place([piece.name for piece in group]) and not _are_axes(group, beside),
            auxiliary=group[0].length in {2, *sides},  # a pair is a setting, such as the limits of an axis
            gathered=sum(piece.length for piece in group if piece.numeric),
        )
        for group in groups
    }


def _are_axes(pieces: list[Piece], beside: Sequence[Stored]) -> bool:
    """Whether the coordinates may be the sides of a square grid, and not pairs: all in order, beside such an array."""
    if not any(item.shape.count(pieces[0].length) > 1 for item in beside):
        return False
    steps = (np.diff(piece.load().numbers) for piece in pieces if by_heading(piece.name))
    return all((each > 0).all() or (each < 0).all() for each in steps)


def _table(pieces: list[Piece]) -> Table:
    columns = [replace(piece.load(), name=piece.name or None, place=j) for j, piece in enumerate(pieces)]
    return Table(columns, np.arange(pieces[0].length) + 1, "Row")
