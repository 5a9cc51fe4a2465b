"""Stopping where a table would probably be misread as observations, or as sites."""

import numpy as np

from mespmodels.formulations.core.errors import InputError
from mespmodels.io import cells, roles
from mespmodels.io.roles import coordinates, headings
from mespmodels.io.table import Table


def refuse_other_layouts(table: Table) -> None:
    assigned = roles.assign(table)
    numeric = [column for column, role in assigned.items() if role.kind in ("measurement", "unknown")]
    keys = [c for c, role in assigned.items() if c.is_text or role.kind in ("label", "identifier")]
    stations = [column for column in keys if headings.is_station(column.name or "")]
    timed = any(role.kind == "time" for role in assigned.values())
    names = [column.name or "" for column in table.columns]
    # Years could also be the codes of stations, unless each row has a name.
    named = not timed and any(column.is_text and column.is_distinct for column in keys)
    if 2 * sum(map(headings.is_moment if named else cells.is_date, names)) > len(names):
        raise InputError(
            "Its headings are dates, so its rows seem to be stations. Give --transpose, or else --as observations."
        )
    suspects = stations if len(numeric) > 1 else [c for c in keys if c.is_text or c in stations]
    if repeats := [c for c in suspects if 1 < len(set(c.text)) <= len(c.text) / 2]:
        raise InputError(
            f"{table.title(min(repeats, key=lambda c: c not in stations))} repeats, so it seems to hold one reading "
            "a row. Give --long STATION,TIME,VALUE with the names of those columns, or else --as observations."
        )
    if columns := coordinates.paired(table):
        raise InputError(
            f"It has the coordinates {' and '.join(map(table.title, columns))}, so it seems to list sites. "
            "Give --kernel and --range, or else --as observations."
        )
    if timed:
        return
    if distinct := [c for c in stations if len(set(c.text)) == len(c.text)]:
        raise InputError(
            f"Each row has its own {table.title(distinct[0])}, so the rows seem to be stations. "
            "Give --transpose to choose among the rows, or --as observations to choose among the columns."
        )
    if len(table.lines) <= len(numeric):
        raise InputError(
            f"It has {len(table.lines)} rows and {len(numeric)} columns of numbers, so it is not a square matrix. "
            "Give --transpose if its rows are stations, --as observations if they are times, or --as design."
        )


def refuse_distances(table: Table) -> None:
    n = len(table.lines)
    numeric = [column.numbers for column in table.columns if not column.is_text][-n:]
    if len(numeric) == n > 2 and not any(column[j] for j, column in enumerate(numeric)):
        D = np.column_stack(numeric)
        if np.allclose(D, D.T, rtol=1e-4) or not (np.triu(D) > 0).any() or not (np.tril(D) > 0).any():
            raise InputError(
                "It is square with a diagonal of zeros, so it seems to hold distances. "
                "Give --as distances, or else name the coordinates with --columns."
            )
