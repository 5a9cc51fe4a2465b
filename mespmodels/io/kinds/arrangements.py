"""Tables of readings, whether wide, transposed or long, as one array with a column for each station."""

from dataclasses import replace

import numpy as np

from mespmodels.formulations.core.arrays import Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.io import cells, roles, source
from mespmodels.io.dataset import Options, Remarks
from mespmodels.io.kinds import repeats
from mespmodels.io.roles import Role, headings, labels
from mespmodels.io.table import Column, Table, of_numbers
from mespmodels.text import counted, listed

Readings = tuple[Matrix, list[str] | None]


def _variables(table: Table, assigned: dict[Column, Role], options: Options, remarks: Remarks) -> list[Column]:
    """The columns asked for, or else the measurements."""
    dropped, kept = (set(map(table.find, names)) for names in (options.drop, options.keep))
    if options.columns:
        return [column for column in map(table.find, options.columns) if column not in dropped]
    judged = {column: role for column, role in assigned.items() if column not in dropped | kept}
    for column, role in judged.items():
        if role.kind == "unknown":
            handle = table.handle(column)
            raise InputError(
                f"{table.title(column)} {role.evidence}, so it may not hold readings. "
                f"Give --drop {handle} if it does not, or --keep {handle} if it does."
            )
    left_out = {column: role for column, role in judged.items() if role.kind != "measurement"}
    if left_out:
        remarks.notes.append(
            f"left out {listed((f'{table.title(c)} ({r.evidence})' for c, r in left_out.items()), 12)}"
        )
    if guessed := [c for c, role in left_out.items() if role is roles.EVENLY_SPACED or role.kind == "total"]:
        remarks.warnings.append(
            f"Left out, as they look like times or totals: {listed(map(table.title, guessed))}. "
            "--keep makes a column a variable."
        )
    if doubtful := [
        column
        for column, role in judged.items()
        if role is roles.RISING or (column not in left_out and cells.plain_name(column.name or "") in cells.TOTALS)
    ]:
        remarks.warnings.append(
            f"Read as variables, though they look like times or totals: {listed(map(table.title, doubtful))}. "
            "--drop leaves columns out."
        )
    columns = [column for column in assigned if column not in left_out and column not in dropped]
    if not columns:
        raise InputError(
            "It has no column of numbers. Check its --delimiter and --decimal, or name columns with --columns."
        )
    return columns


def wide(table: Table, options: Options, remarks: Remarks) -> Readings:
    assigned = roles.assign(table)
    columns = _variables(table, assigned, options, remarks)
    values = _once_each(table, assigned, columns, options, remarks)
    if table.named:
        return values, [table.title(column) for column in columns]
    # Without headings a variable is its index, which counts from the first column after any dates or names.
    used = set(columns)
    first = next((c.place for c, role in assigned.items() if c in used or role.kind in ("measurement", "empty")), 0)
    places = np.array([column.place for column in columns], dtype=np.intp)
    last = int(places.max(initial=0))
    skipped = [c for c in table.columns if first <= c.place < last and c not in used]
    if (np.diff(places) < 0).any() or not all(column.is_empty for column in skipped):
        return values, list(map(str, places))
    if len(places) and places[-1] - first >= len(places):
        values, filled = np.full((len(values), places[-1] - first + 1), np.nan), values
        values[:, places - first] = filled
    return values, None


def _once_each(
    table: Table, assigned: dict[Column, Role], columns: list[Column], options: Options, remarks: Remarks
) -> Matrix:
    """The readings, with one row for each time if the rows have times of their own."""
    values = table.numbers(columns)
    times = [column for column, role in assigned.items() if role.kind == "time" and column not in columns]
    if not times:
        if options.repeats:
            raise InputError("--repeats needs a column of times, and none was found. Head it date or time.")
        return values
    group = repeats.groups(times)
    undated = np.all([np.isnan(column.numbers) & ~column.worded for column in times], axis=0)
    group = np.where(undated, len(group) + np.arange(len(group)), group)
    count = len(np.unique(group))
    if count == len(group):
        return values
    if not options.repeats:
        keys = [
            c for c, role in assigned.items() if role.kind in ("label", "identifier") and role is not roles.ROW_NUMBERS
        ]
        # Rows that differ are observations in their own right, such as replicates or the days of one year.
        moments, group = count, repeats.groups([of_numbers(None, group.astype(float)), *keys, *columns])
        count = len(np.unique(group))
        if moments < 0.9 * count:
            return values
        if moments < count and not keys:
            remarks.warnings.append(
                f"{counted(count - moments, 'row')} with an earlier row's time and other readings kept as "
                "observations. --repeats mean, first or last merges them."
            )
    return repeats.merged(values, group, options.repeats or "first", lambda _: InputError(), remarks)


def transposed(table: Table, options: Options, remarks: Remarks) -> Readings:
    assigned = roles.assign(table, rows_are_stations=True)
    among = labels.candidates(table, assigned)
    key = labels.key_column(table, among, options)
    named = [c for c in among if c.place == 0 or headings.is_name(c.name or "")]
    if key is None and named and str(named[0].name or named[0].place) not in map(str, options.drop):
        raise InputError(
            f"Duplicate labels: {labels.repeats(table, named[0])}. Give each station one row, "
            f"or --drop {table.handle(named[0])} to know them by index."
        )
    if key is not None and key is not table.columns[0]:
        remarks.notes.append(f"names from {table.title(key)}")
    # --columns takes stations. --drop and --keep take stations, and the file's own columns too.
    stations = set(key.text) if key else set()
    unclear = {str(column.place) for column, role in assigned.items() if role.kind == "unknown" and not column.name}
    given = {"drop": options.drop, "keep": options.keep}
    own = {
        flag: [name for name in map(str, names) if name not in stations and (table.headed(name) or name in unclear)]
        for flag, names in given.items()
    }
    # A table that was itself transposed may have a row of dates or other text.
    numeric = [column for column in table.columns if column is not key and not column.is_text]
    dated = 2 * np.sum([column.worded for column in numeric], axis=0) > len(numeric)
    if np.any(dated):
        remarks.notes.append(f"left out the text of {table.where(int(dated.argmax())).lower()}")
    others = {column: role for column, role in assigned.items() if column is not key}
    times = _variables(table, others, Options(drop=own["drop"], keep=own["keep"]), remarks)
    kept = ~np.broadcast_to(dated, table.lines.shape)
    values = replace(table, columns=[], lines=table.lines[kept]).numbers([column.rows(kept) for column in times])
    rows = np.flatnonzero(kept)
    pivoted = [of_numbers(key.text[i] if key else None, row, int(i)) for i, row in zip(rows, values, strict=True)]
    rest = {flag: [name for name in map(str, names) if name not in own[flag]] for flag, names in given.items()}
    return wide(Table(pivoted, np.arange(len(times))), replace(options, drop=rest["drop"], keep=rest["keep"]), remarks)


def long(table: Table, options: Options, remarks: Remarks) -> Readings:
    if len(options.long) < 3:
        raise InputError("--long takes three columns: STATION,TIME,VALUE. A time may take several.")
    if options.keep:
        raise InputError("--keep does not apply to --long, which keeps every station. Drop it.")
    station, *times, value = map(table.find, options.long)
    if cells.is_date(station.text[0]) and not cells.is_date(times[0].text[0]):
        raise InputError(f"{table.title(station)} holds dates, but --long takes the station first: STATION,TIME,VALUE.")
    for column in (station, *times):
        if "" in column.text:
            raise InputError(
                f"{table.where(column.text.index(''))} has no {table.title(column)}. Fill it in, or remove the line."
            )
    place = {name: j for j, name in enumerate(dict.fromkeys(station.text))}
    if alike := cells.spelled_alike(place):
        remarks.warnings.append(
            f"These count as different stations: {listed(alike)}. If they are one, spell them alike."
        )
    which, when = np.array([place[name] for name in station.text]), repeats.groups(times)
    n, moments = len(place), int(when.max()) + 1
    source.require_cells(n * moments, "combinations of station and time")
    slots = when * n + which

    def complaint(row: int) -> InputError:
        earlier = int((slots == slots[row]).argmax())
        apart = [c for c in table.columns if c is not value and c.text[row] != c.text[earlier] and not c.is_distinct]
        return InputError(
            f"{table.where(row)} repeats station {station.text[row]!r} at time "
            f"{' '.join(time.text[row] for time in times)!r} with another reading"
            + (f", and another {table.title(apart[0])}. Keep the rows of one, or give" if apart else ". Give")
            + " --repeats mean, first or last."
        )

    values, readings, filled = np.full((moments, n), np.nan), table.numbers([value]), np.unique(slots)
    if len(filled) < len(slots):
        values.flat[filled] = repeats.merged(readings, slots, options.repeats, complaint, remarks)[:, 0]
    else:
        values.flat[slots] = readings[:, 0]
    pivoted = Table([of_numbers(name, values[:, j], j) for name, j in place.items()], np.arange(moments))
    dropped = list(map(pivoted.find, options.drop))
    columns = [c for c in (list(map(pivoted.find, options.columns)) or pivoted.columns) if c not in dropped]
    return pivoted.numbers(columns), [pivoted.title(column) for column in columns]
