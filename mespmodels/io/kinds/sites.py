"""Lists of sites: as a covariance through a kernel, or as the places of another file's variables."""

from collections import Counter
from dataclasses import replace

import numpy as np

from mespmodels.formulations.core.arrays import Flags, Indices, Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.gate import Labels
from mespmodels.io import cells, roles
from mespmodels.io.dataset import Dataset, Options, Remarks
from mespmodels.io.kinds import places, selection
from mespmodels.io.roles import coordinates, headings, labels
from mespmodels.io.systems import Positions
from mespmodels.io.table import Column, Table
from mespmodels.problems.covariance import Covariance, kernel_source, require_within_limit
from mespmodels.problems.sites import Kernel, doubt_about_range, is_placed
from mespmodels.text import counted, listed


def from_table(table: Table, options: Options, remarks: Remarks) -> Dataset:
    kernel_of(options, geographic=False)
    return with_kernel(listed_in(table, options, remarks), options, remarks)


def listed_in(table: Table, options: Options, remarks: Remarks) -> Dataset:
    """The sites, as yet without a covariance."""
    assigned = roles.assign(table, rows_are_stations=True)
    # --drop takes columns, and the labels of sites.
    texts = {cell for column in labels.candidates(table, assigned) for cell in column.text}
    texts |= set(table.find(options.label).text) if options.label else set()
    sites = [name for name in map(str, options.drop) if name in texts and not table.headed(name)]
    ignored = [table.find(name) for name in [*options.drop, options.label] if name is not None and name not in sites]
    located = places.locate(table, {c: role for c, role in assigned.items() if c not in ignored}, options, remarks)
    key = _key(table, assigned, located.columns, options, remarks)
    names = None if key is None else key.text
    if names is None and (skipped := np.flatnonzero(np.diff(table.lines) > 1)).size:
        remarks.warnings.append(
            f"The sites go by index, which does not count the blank after {table.where(skipped[0]).lower()}."
        )
    kept = selection.kept(names, len(table.lines), replace(options, columns=(), drop=sites))
    unplaced = ~is_placed(located.xy)
    for row in np.intersect1d(np.flatnonzero(unplaced & ~_excused(names, len(unplaced), options)), kept):
        column = located.columns[int(np.isnan(located.xy[row]).argmax())]
        others = [names[i] if names else i for i in np.flatnonzero(unplaced)]
        raise InputError(
            f"{table.where(row)}, {table.title(column)}: site {names[row] if names else int(row)!r} has no "
            f"coordinates. Fill them in, or leave out with --exclude each site that has none: {listed(others)}."
        )
    dataset = placed_at(located.at(kept, options, remarks), located.titles(table), remarks)
    measured = [c for c in table.columns if c not in (*located.columns, key) and not (c.is_text or c.is_empty)]
    columns = {table.title(column): column.numbers[kept] for column in measured}
    return replace(dataset, labels=selection.names(names, len(table.lines), kept), columns=columns)


def kernel_of(options: Options, *, geographic: bool) -> Kernel:
    if options.range is None:
        raise InputError(
            "Sites need --range: the distance at which the exponential kernel's correlation falls to 0.37. "
            "If a column holds measurements, --fit COLUMN finds it."
        )
    sill, ranges = 1.0 if options.sill is None else options.sill, tuple(np.ravel(options.range))
    return Kernel(
        options.kernel or "exponential", ranges, sill, options.nugget or 0.0, geographic, options.angle or 0.0
    )


def placed_at(positions: Positions, where: str, remarks: Remarks) -> Dataset:
    require_within_limit(n := len(positions.xy))
    placed = is_placed(positions.xy)
    if not placed.any():
        raise InputError("No site with coordinates is left. Check --columns and --drop.")
    _warn_of_placeholders(positions.xy[placed], remarks)
    summary = f"{counted(n, 'site')} at {where} ({positions.units}{'; range in km' * positions.geographic})"
    blank = tuple(np.flatnonzero(~placed).tolist())
    return positions.given_to(Dataset("sites", np.zeros((n, 0)), None, summary, blank=blank), remarks)


def with_kernel(sites: Dataset, options: Options, remarks: Remarks) -> Dataset:
    assert sites.coordinates is not None
    kernel, points = kernel_of(options, geographic=sites.geographic), sites.coordinates[is_placed(sites.coordinates)]
    if not kernel.nugget and len(np.unique(points, axis=0)) < len(points):
        remarks.warnings.append(
            "Some sites share their coordinates, so at most one of each can be chosen. --nugget tells them apart."
        )
    remarks.warnings += filter(None, [doubt_about_range(kernel, points)])
    C = Covariance(kernel_source(kernel, sites.coordinates))
    return replace(sites, data=C, kernel=kernel, summary=f"{sites.summary}; {kernel}")


def _warn_of_placeholders(points: Matrix, remarks: Remarks) -> None:
    """A site at (0, 0) or (-999, -999) is far from all the others, and so would always be chosen."""
    for mark in (0, -99, -999, -9999, -99999):
        odd = (points == mark).all(axis=1) if mark == 0 else (points == mark).any(axis=1)
        if odd.any() and (~odd).sum() > 2:
            others = points[~odd]
            if np.linalg.norm(points[odd][0] - others.mean(axis=0)) > 3 * np.ptp(others, axis=0).max():
                remarks.warnings.append(
                    f"{counted(int(odd.sum()), 'site')} at {mark} far from the rest. If that marks missing "
                    f"coordinates, give --na={mark}."
                )


def _key(
    table: Table, assigned: dict[Column, roles.Role], used: list[Column], options: Options, remarks: Remarks
) -> Column | None:
    among = [c for c in labels.candidates(table, assigned, used) if not coordinates.split(c)]
    first = table.columns[0]
    if first not in used and first.is_whole and not first.counts_rows and assigned[first].kind != "coordinate":
        among += [first] if all(map(str.isdecimal, first.text)) and first.is_distinct else []
    key = labels.key_column(table, among, options)
    if key is None and (named := [c for c in among if c.place == 0 or headings.is_name(c.name or "")]):
        remarks.warnings.append(
            f"The sites go by their rows, counted from 0, since {labels.repeats(table, named[0])}. "
            "--label takes a column of distinct names."
        )
    if key is not None and (key is not first or not key.is_text):
        remarks.notes.append(f"names from {table.title(key)}")
    return key


def _excused(names: list[str] | None, n: int, options: Options) -> Flags:
    known = Labels.of(names, n)
    return np.isin(np.arange(n), known.positions(known.from_text(options.unplaced), "exclude", repeats=True))


def attach(dataset: Dataset, table: Table, options: Options, remarks: Remarks) -> Dataset:
    """The dataset with the coordinates that a table of sites gives its variables."""
    assigned, n = roles.assign(table, rows_are_stations=True), dataset.n
    own = Options(columns=options.site_columns, geographic=options.geographic, crs=options.crs)
    located = places.locate(table, assigned, own, remarks)
    names = None if dataset.labels is None else list(map(str, dataset.labels))
    if names is None:
        if len(table.lines) != n:
            raise InputError(
                f"The variables have no labels, so it needs a row for each, in order: {n}, and not {len(table.lines)}."
            )
        rows, how = np.arange(n), "in order"
    else:
        matches = {column: _rows_of(names, column) for column in table.columns if column not in located.columns}
        key = max(matches, key=lambda column: int((matches[column] >= 0).sum()), default=None)
        if key is None or (matches[key] < 0).all():
            raise InputError(f"No column holds the variables' labels, such as {names[0]!r}. Add one.")
        rows, how = matches[key], f"by {table.title(key)}"
        matched = {key.text[row]: located.xy[row] for row in rows if row >= 0}
        for cell, point in zip(key.text, located.xy, strict=True):
            if not np.array_equal(matched.get(cell, point), point, equal_nan=True):
                raise InputError(f"It puts {cell!r} in several places. Keep one row for each site.")
    positions = located.at(rows, options, remarks)
    lacking = ~is_placed(positions.xy) & ~_excused(names, n, options) & ~np.isin(np.arange(n), dataset.blank)
    if lacking.any():
        raise InputError(
            f"It has no coordinates for {listed(repr(names[i]) if names else i for i in np.flatnonzero(lacking))}. "
            "Add them, or leave those out with --exclude."
        )
    remarks.notes.insert(0, f"sites at {located.titles(table)} ({positions.units}), matched {how}")
    return replace(positions.given_to(dataset, remarks), gridded=False)


def _rows_of(names: list[str], column: Column) -> Indices:
    """For each name its row, or -1. A looser spelling counts only where it leaves no doubt."""
    exact = {cell: row for row, cell in enumerate(column.text)}
    spare = exact.keys() - {"", *names}
    spellings = Counter(map(cells.loosely, [*spare, *names]))
    loose = {cells.loosely(cell): exact[cell] for cell in spare if spellings[cells.loosely(cell)] == 2}
    return np.array([exact.get(name, loose.get(cells.loosely(name), -1)) for name in names])
