"""The tables that lie in pieces in R's lists and MATLAB's structs: vectors of one length, side by side."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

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


def tables(path: str, pieces: list[Piece], beside: Iterable[Stored] = ()) -> dict[str, Stored]:
    """A table for each length that several vectors of numbers share.

    Vectors that are as long as a side of one of the arrays `beside` them only describe that array.
    """
    sides = {side for item in beside if sum(size > 1 for size in item.shape) > 1 for side in item.shape}
    lengths = dict.fromkeys(piece.length for piece in pieces if piece.length > 1)
    groups = [[piece for piece in pieces if piece.length == length] for length in lengths]
    groups = [group for group in groups if sum(piece.numeric for piece in group) > 1]
    return {
        (path or WHOLE) + f"[{group[0].length}]" * (len(groups) > 1): Stored(
            (group[0].length, len(group)),
            partial(_table, group),
            placed=shapes.name_a_place([piece.name for piece in group]),
            auxiliary=group[0].length in {2, *sides},  # a pair is a setting, such as the limits of an axis
        )
        for group in groups
    }


def _table(pieces: list[Piece]) -> Table:
    columns = [replace(piece.load(), name=piece.name, place=j) for j, piece in enumerate(pieces)]
    return Table(columns, np.arange(pieces[0].length) + 1, "Row")
