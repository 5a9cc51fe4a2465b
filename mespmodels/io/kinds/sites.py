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
from mespmodels.io.table import Column, Table
from mespmodels.problems.covariance import Covariance, kernel_source, require_within_limit
from mespmodels.problems.sites import Kernel, doubt_about_range, is_placed
from mespmodels.text import counted, listed

NO_KERNEL: list[float] = []  # as the range, asks for the places alone, to which a kernel is yet to be fitted


def from_table(table: Table, options: Options, remarks: Remarks) -> Dataset:
    if options.range is not NO_KERNEL:
        kernel_of(options, geographic=False)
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
    unplaced = ~is_placed(located.points)
    for row in np.intersect1d(np.flatnonzero(unplaced & ~_excused(names, len(unplaced), options)), kept):
        column = located.columns[int(np.isnan(located.points[row]).argmax())]
        others = [names[i] if names else i for i in np.flatnonzero(unplaced)]
        raise InputError(
            f"{table.where(row)}, {table.title(column)}: site {names[row] if names else int(row)!r} has no "
            f"coordinates. Fill them in, or leave out with --exclude each site that has none: {listed(others)}."
        )
    where = ", ".join(map(table.title, located.columns))
    dataset = with_kernel(located.points[kept], located.geographic, where, options, remarks)
    return replace(dataset, labels=selection.names(names, len(table.lines), kept))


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


def with_kernel(points: Matrix, geographic: bool, where: str, options: Options, remarks: Remarks) -> Dataset:
    kernel = None if options.range is NO_KERNEL else kernel_of(options, geographic=geographic)
    require_within_limit(len(points))
    placed = is_placed(points)
    if not placed.any():
        raise InputError("No site with coordinates is left. Check --columns and --drop.")
    _warn_of_placeholders(points[placed], remarks)
    summary = f"{counted(len(points), 'site')} at {where} ({'degrees; range in km' if geographic else 'planar'})"
    blank = tuple(np.flatnonzero(~placed).tolist())
    bare = Dataset("sites", points[:, :0], None, summary, coordinates=points, geographic=geographic, blank=blank)
    if kernel is None:
        return bare
    if not kernel.nugget and len(np.unique(points[placed], axis=0)) < placed.sum():
        remarks.warnings.append(
            "Some sites share their coordinates, so at most one of each can be chosen. --nugget tells them apart."
        )
    remarks.warnings += filter(None, [doubt_about_range(kernel, points[placed])])
    return replace(bare, data=Covariance(kernel_source(kernel, points)), summary=f"{summary}; {kernel}", kernel=kernel)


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
    located = places.locate(
        table, assigned, Options(columns=options.site_columns, geographic=options.geographic), remarks
    )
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
        matched = {key.text[row]: located.points[row] for row in rows if row >= 0}
        for cell, point in zip(key.text, located.points, strict=True):
            if not np.array_equal(matched.get(cell, point), point, equal_nan=True):
                raise InputError(f"It puts {cell!r} in several places. Keep one row for each site.")
    points = np.where(rows[:, None] >= 0, located.points[rows], np.nan)
    lacking = ~is_placed(points) & ~_excused(names, n, options) & ~np.isin(np.arange(n), dataset.blank)
    if lacking.any():
        raise InputError(
            f"It has no coordinates for {listed(repr(names[i]) if names else i for i in np.flatnonzero(lacking))}. "
            "Add them, or leave those out with --exclude."
        )
    units = "degrees" if located.geographic else "planar"
    remarks.notes.insert(0, f"sites at {', '.join(map(table.title, located.columns))} ({units}), matched {how}")
    return replace(dataset, coordinates=points, geographic=located.geographic, gridded=False)


def _rows_of(names: list[str], column: Column) -> Indices:
    """For each name its row, or -1. A looser spelling counts only where it leaves no doubt."""
    exact = {cell: row for row, cell in enumerate(column.text)}
    spare = exact.keys() - {"", *names}
    spellings = Counter(map(cells.loosely, [*spare, *names]))
    loose = {cells.loosely(cell): exact[cell] for cell in spare if spellings[cells.loosely(cell)] == 2}
    return np.array([exact.get(name, loose.get(cells.loosely(name), -1)) for name in names])
