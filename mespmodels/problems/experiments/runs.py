"""Checks on a design's arguments: its rows, its prior, how often candidates may be run, and tables of runs."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mespmodels import gate
from mespmodels.formulations.core.arrays import Indices, Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.gate import Data, Frame, Labels, Series
from mespmodels.gate.containers import index_of
from mespmodels.problems import checks
from mespmodels.text import counted, listed

Replicates: TypeAlias = bool | int | Iterable[int] | Mapping[Hashable, int]

UNLIMITED = 2**31 - 1
MOST_RUNS = 1_000_000
SHEET_COLUMNS = ("run", "index", "label", "count", "contribution")


def unused_name(name: str, taken: Iterable[Hashable]) -> str:
    """The name for a column of a run sheet, with underscores added until no factor has it."""
    return unused_name(f"{name}_", taken) if name in list(taken) else name


def count_column(factors: Iterable[Hashable]) -> str:
    return unused_name("count", factors)


def one_run_a_row(runs: Frame, factors: Iterable[Hashable], role: str) -> Frame:
    """A table of runs, with each row as often as its `count` says, if it has that column."""
    if (name := count_column(factors)) not in runs.columns:
        return runs
    if list(runs.columns).count(name) > 1:
        raise InputError(f"{role} has several columns named {name!r}. Keep one.")
    cells = zip(runs.index.tolist(), runs[name].tolist(), strict=True)
    counts = [checks.whole_number(count, f"In {role}, at row {row!r}, {name!r}", 0, MOST_RUNS) for row, count in cells]
    if sum(counts) > MOST_RUNS:
        raise InputError(f"{role} has {sum(counts):,} runs, over the limit of {MOST_RUNS:,}. Check its {name!r}.")
    return runs.iloc[np.repeat(np.arange(len(runs)), counts)].drop(columns=name)


def is_bare_sheet(runs: Frame, factors: Iterable[Hashable]) -> bool:
    """Whether this table names its runs by label alone, as the run sheet of a problem without a formula does."""
    return "label" in runs.columns and set(runs.columns) <= set(SHEET_COLUMNS) - set(factors)


def settings_in(runs: Data, factors: Iterable[Hashable], role: str) -> Frame | None:
    """The factors of each run, if that is how the runs are given."""
    return one_run_a_row(runs, factors, role) if gate.is_frame(runs) and not is_bare_sheet(runs, factors) else None


def moderate(rows: Matrix, name: str) -> Matrix:
    if rows.ndim != 2 or not rows.size:
        raise InputError(f"{name} must be a matrix with a candidate in each row, but its shape is {rows.shape}.")
    sizes = np.abs(rows).max(axis=0)
    for column in np.flatnonzero((sizes > 1e70) | ((sizes > 0) & (sizes < 1e-70))):
        raise InputError(
            f"{name} has columns of a size outside 1e-70 to 1e70, such as column {column}, which reaches "
            f"{sizes[column]:.3g} at row {np.abs(rows[:, column]).argmax()}. Change those parameters' units."
        )
    return rows


def checked_replicates(given: Replicates, labels: Labels) -> Indices:
    given = gate.scalar(given)
    if given is None or isinstance(given, bool):
        most = np.full(len(labels), UNLIMITED if given else 1)
    elif np.isscalar(given):
        most = np.full(len(labels), min(checks.whole_number(given, "replicates", 1), UNLIMITED))
    else:
        limits = labels.vector(given, "replicates", complete=True)
        for i in np.flatnonzero((limits < 0) | (limits % 1 != 0)):
            checks.whole_number(limits[i], f"replicates for {labels[i]!r}", 0)
        most = np.minimum(limits, UNLIMITED).astype(np.intp)
    most.flags.writeable = False
    return most


def checked_prior(prior: Data, parameters: Labels) -> Matrix:
    given = gate.square(prior, "the prior")
    if len(matrix := checks.square(given, "The prior")) != len(parameters):
        raise InputError(
            f"The prior has order {len(matrix)}, but the design has {len(parameters)} columns. Make them match."
        )
    if not parameters.positional:
        matrix = checks.square(parameters.matrix(given, "the prior"), "The prior")
    return checks.semidefinite(matrix, "The prior", parameters, given.precision).matrix


def _positions(column: Series, labels: Labels, role: str) -> Indices:
    try:
        return labels.positions(column.tolist(), role, repeats=True)
    except InputError:
        for row, label in zip(column.index.tolist(), column.tolist(), strict=True):
            labels.positions([label], f"the column 'label' of {role}, at row {row!r}")
        raise


def _is_row(entry: Data, labels: Labels) -> bool:
    return isinstance(entry, Mapping) or (np.ndim(entry) > 0 and not (isinstance(entry, tuple) and entry in labels))


def model_rows(runs: Data, design: Matrix, labels: Labels, parameters: Labels, role: str) -> Matrix:
    """The rows of runs that are given as rows, as a run sheet, or as a flat list of the candidates' labels."""
    if gate.is_frame(runs):
        runs = one_run_a_row(gate.as_pandas(runs), parameters, role)
        if is_bare_sheet(runs, parameters):
            return design[_positions(runs["label"], labels, role)]
        if not len(runs):
            return design[:0]
    elif not (sparse.issparse(runs) or np.ma.is_masked(runs)):
        runs = list(runs) if isinstance(runs, Iterator) else runs
        is_row = isinstance(runs, Mapping) or index_of(runs) is not None
        named = [] if is_row or runs is None else gate.items(runs, role)
        entries = named if isinstance(named, list | tuple) else [named]
        if is_row or any(isinstance(entry, float) for entry in entries):
            raise InputError(
                f"{role} takes a matrix with a run in each row, or a list of labels. Put one row in a list."
            )
        if not any(_is_row(entry, labels) for entry in entries):
            return design[labels.positions(named, role, repeats=True)]
    given = gate.numbers(runs, role)
    rows, m = moderate(given.values, role), len(parameters)
    if given.columns is None and not parameters.positional and set(given.rows or ()) == set(parameters):
        raise InputError(f"{role} has the parameters along its rows, but takes a run in each row. Transpose it.")
    if given.columns is not None and not parameters.invented and given.columns != parameters:
        if len(given.columns) != m or set(given.columns) != set(parameters):
            raise InputError(
                f"{role} has the columns {listed(given.columns)}, but needs the design's: {listed(parameters)}."
            )
        return rows[:, [given.columns.index(name) for name in parameters]]
    if rows.shape[1] != m:
        raise InputError(f"{role} has {counted(rows.shape[1], 'column')}, but the design has {m}. Make them match.")
    return rows
