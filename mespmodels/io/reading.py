"""The one reader: it works out what a file holds, and says what it did."""

import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import TYPE_CHECKING

import numpy as np

from mespmodels.formulations.core import linalg
from mespmodels.formulations.core.arrays import Matrix
from mespmodels.formulations.core.errors import InputError, unknown
from mespmodels.formulations.core.sources import ALWAYS_FORMED, DenseSource
from mespmodels.gate import Labels
from mespmodels.io import formats, repair, source
from mespmodels.io.dataset import Dataset, Implied, Options, Remarks
from mespmodels.io.formats import typed
from mespmodels.io.formats.stored import Content, Field
from mespmodels.io.kinds import (
    ambiguity,
    covariances,
    designs,
    distances,
    features,
    matrices,
    observations,
    packages,
    pairs,
    repeats,
    sites,
)
from mespmodels.io.kinds.fields import from_field, sites_of
from mespmodels.io.source import Source
from mespmodels.io.table import Table, from_array
from mespmodels.problems import checks
from mespmodels.problems.covariance import Covariance, require_within_limit, standardized
from mespmodels.text import counted, printable

if TYPE_CHECKING:
    import pandas as pd

KINDS = ("covariance", "pairs", "observations", "sites", "distances", "features", "design")
_FLAGS_OF = {
    "observations": ("transpose", "long", "pairwise", "shrink", "repeats"),
    "sites": ("kernel", "range", "angle", "sill", "nugget"),
}
_LISTS = ("na", "columns", "drop", "long", "keep", "site_columns", "unplaced", "select")
_SHARES_FLAGS = {"distances": "sites"}


@contextmanager
def blaming(path: Source) -> Iterator[None]:
    """Put the file's name in front of any complaint about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source.name_of(path)}: {error}") from None


def read(path: Source, *, quiet: bool = False, **options: object) -> Dataset:
    """Read a matrix, a table of observations, a list of sites or a design.

    Parameters
    ----------
    path : path, "-" or open file
        Text, a workbook, or a file of NumPy, MATLAB, R, NetCDF, HDF5, Parquet or a GIS. "-" is standard input.
    quiet : bool
        Unless it is set, standard error gets one line on what was read, and one for each warning.
    **options
        The fields of `Options`, which are the command line's flags.

    Returns
    -------
    Dataset
        The covariance or the design, with its labels, and its coordinates if it has any.

    Raises
    ------
    InputError
        If the file cannot be read, or could be read in two ways. The message names the option that settles it.

    Examples
    --------
    >>> from io import StringIO
    >>> sites = mm.io.read(StringIO("name,lat,lon\\nAlder,53°30'N,7°45'W\\nBirch,52°N,7°W"), range=150, quiet=True)
    >>> sites.labels, sites.coordinates.tolist()
    (['Alder', 'Birch'], [[53.5, -7.75], [52.0, -7.0]])
    """
    settings, remarks = _checked(options), Remarks()
    with blaming(path):
        dataset = _interpret(formats.read(path, settings, remarks), settings, remarks)
        if dataset.labels is not None:
            Labels.of(dataset.labels, dataset.n)
        dataset = _adjusted(dataset, settings, remarks)
    if settings.sites is not None:
        dataset = _with_sites(dataset, settings.sites, settings, remarks)
    elif dataset.coordinates is None:
        unused = [flag for flag in ("geographic", "crs") if vars(settings)[flag] is not None]
        remarks.warnings += [f"--{flag} was not used, since there are no coordinates." for flag in unused]
    return _reported(path, dataset, remarks, quiet)


def read_sites(path: Source, *, quiet: bool = False, **options: object) -> Dataset:
    """As `read` reads sites, but with no kernel: the data have a row for each site, and no columns."""
    settings, remarks = _checked(options | {"kind": "sites"}), Remarks()
    with blaming(path):
        content = formats.read(path, settings, remarks)
        if isinstance(content, Field):
            dataset = sites_of(content, settings, remarks)
        else:
            dataset = sites.listed_in(as_table(content, settings), settings, remarks)
    return _reported(path, dataset, remarks, quiet)


def _reported(path: Source, dataset: Dataset, remarks: Remarks, quiet: bool) -> Dataset:
    summary = report(path, dataset.summary, remarks, quiet)
    return replace(dataset, summary=summary, warnings=tuple(map(printable, remarks.warnings)))


def read_design(path: Source, *, quiet: bool = False, **options: object) -> "pd.DataFrame":
    """Read a table of experiments as it stands, with its text factors as text.

    Parameters
    ----------
    path : path, "-" or open file
        A table in any format that `read` takes, with one run in each row.
    quiet : bool
        As for `read`.
    **options
        The fields of `Options` that say how the table is written, and `columns`, `drop`, `keep` and `label`.

    Returns
    -------
    DataFrame
        Numbers as floats and factors as strings, with NaN for what is missing. The index holds the rows' labels,
        or else counts from 0. A column headed as a name or an identifier, or given as `label`, becomes the index
        alone; other text stays a column even if it serves as the index. A column j with no heading is named xj.

    Raises
    ------
    InputError
        If the file holds no table, or a column of numbers has a cell that is not one.

    Examples
    --------
    >>> from io import StringIO
    >>> runs = mm.io.read_design(StringIO("run,soil,dose\\nA,clay,10\\nB,clay,20\\nC,loam,10"), quiet=True)
    >>> runs.loc["C"].tolist()
    ['loam', np.float64(10.0)]
    """
    if options.get("kind") not in (None, "design"):
        raise InputError(f"A design cannot be read as {options['kind']}. Drop --as.")
    settings, remarks = _checked(options | {"kind": "design"}), Remarks()
    with blaming(path):
        frame = designs.to_frame(as_table(formats.read(path, settings, remarks), settings), settings, remarks)
    report(path, f"{counted(len(frame), 'run')} in {counted(frame.shape[1], 'column')}", remarks, quiet)
    return frame


def report(path: Source, found: str, remarks: Remarks, quiet: bool) -> str:
    """The line on what was read. Unless `quiet`, it goes to standard error with the warnings."""
    summary = printable("; ".join([f"Read {source.name_of(path)}: {found}", *remarks.notes]) + ".")
    if not quiet:
        print(summary, *(f"Warning: {printable(warning)}" for warning in remarks.warnings), sep="\n", file=sys.stderr)
    return summary


def _checked(given: dict[str, object]) -> Options:
    for key in given.keys() - {field.name for field in fields(Options)}:
        raise unknown("reader option", key, [field.name for field in fields(Options)])
    if isinstance(select := given.get("select"), Mapping):
        given["select"] = [f"{name}={value}" for name, value in select.items()]
    for key in given.keys() & set(_LISTS):
        listing = given[key]
        given[key] = (
            listing.split(",") if isinstance(listing, str) else np.atleast_1d(np.array(listing, object)).tolist()
        )
    plain = {key: value.item() if isinstance(value, np.generic) else value for key, value in given.items()}
    options = Options(**plain)  # type: ignore[arg-type]
    checks.whole_number(options.skip, "skip", 0)
    if options.kind not in (None, *KINDS):
        raise unknown("kind of file", options.kind, KINDS)
    if options.decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be . or , and not {options.decimal!r}.")
    if options.repeats not in (None, *repeats.RULES):
        raise unknown("rule for repeats", options.repeats, repeats.RULES)
    if options.site_columns and options.sites is None:
        raise InputError("--site-columns names columns of the file given to --sites. Give that too.")
    for kind, flags in _FLAGS_OF.items():
        for flag in flags:
            if np.size(value := vars(options)[flag]) and value is not None and value is not False:
                if (options.kind, flag) == ("features", "nugget"):
                    continue
                if options.kind and _SHARES_FLAGS.get(options.kind, options.kind) != kind:
                    raise InputError(
                        f"--{flag} applies to {kind}, but the file is to be read as {options.kind}. "
                        "Drop one of the two."
                    )
                options = options if options.kind else replace(Implied(**vars(options)), kind=kind)
    if options.sites is not None and options.kind in ("sites", "design"):
        raise InputError(f"--sites places a matrix or observations, but the file is read as {options.kind}. Drop it.")
    return options


def as_table(content: Content, options: Options) -> Table:
    if isinstance(content, Field):
        raise InputError("It holds readings on named axes, and not a table. Choose another --variable or file.")
    if isinstance(content, np.ndarray):
        if content.ndim > 2 or not content.size:
            raise InputError(
                f"Its array has the shape {content.shape}. Save a matrix, or a table with a row for each time; "
                "a grid can be NetCDF, whose axes have names."
            )
        if content.ndim == 2 and not options.transpose:
            require_within_limit(content.shape[1], "If they are times, give --transpose.")
        return from_array(typed.without_marks(content, options))
    if content.uneven:
        raise InputError(content.uneven)
    return content


def _interpret(content: Content, options: Options, remarks: Remarks) -> Dataset:
    if isinstance(content, Field):
        return from_field(content, options, remarks)
    if options.kind == "distances":
        table = content if isinstance(content, Table) else as_table(content, options)
        return distances.from_table(table, options, remarks)
    if options.kind in (None, "covariance", "pairs") and (dataset := _as_matrix(content, options, remarks)):
        return dataset
    table = as_table(content, options)
    if options.kind == "covariance":
        raise InputError(
            f"It is not a square matrix: it has {len(table.lines)} rows and {len(table.columns)} columns. Check --as."
        )
    if options.kind is None and not options.columns:
        ambiguity.refuse_other_layouts(table)
    if options.kind == "sites" and not options.columns:
        ambiguity.refuse_distances(table)
    kinds = {"sites": sites.from_table, "features": features.from_table, "design": designs.from_table}
    return kinds.get(options.kind or "", observations.from_table)(table, options, remarks)


def _as_matrix(content: Table | Matrix, options: Options, remarks: Remarks) -> Dataset | None:
    if isinstance(content, np.ndarray) and options.kind != "pairs" and options.label is None and content.size:
        values = typed.without_marks(content, options)
        M = matrices.from_stream(values.ravel(), remarks) if values.size == max(values.shape) > 1 else values
        if M is not None and M.shape == (len(M), len(M)):
            return covariances.from_square(M, None, options, remarks)
    table = content if isinstance(content, Table) else as_table(content, options)
    if options.kind == "pairs" or (not table.uneven and pairs.are_listed(table)):
        # --columns names the list's own three columns, or else variables.
        own = len(options.columns) == 3 and (
            len(table.columns) > 3 or all(map(table.headed, map(str, options.columns)))
        )
        found = pairs.matrix(as_table(table, options), list(map(table.find, options.columns if own else ())), remarks)
        return covariances.from_square(*found, replace(options, columns=()) if own else options, remarks)
    if statistic := packages.statistic_column(table):
        return covariances.from_square(*packages.matrix(table, statistic, options, remarks), options, remarks)
    if square := matrices.from_table(table, remarks, options.label):
        return covariances.from_square(*square, options, remarks)
    matrices.refuse_if_cut_short(table)
    return None


def _adjusted(dataset: Dataset, options: Options, remarks: Remarks) -> Dataset:
    if dataset.kind == "design":
        remarks.warnings += ["--standardize does not apply to a design, and was not used."] * options.standardize
        return dataset
    implicit = dataset.n > ALWAYS_FORMED and not isinstance(dataset.covariance.source, DenseSource)
    if options.repair and implicit:
        remarks.notes.append("semidefinite as it is, so nothing was repaired")
    elif options.repair:
        dataset = replace(dataset, data=repair.repaired(checks.square(dataset.values, "The matrix"), remarks))
    if options.standardize and dataset.kind != "observations":
        scaled = Covariance(standardized(dataset.covariance.source)) if implicit else linalg.correlation(dataset.values)
        dataset = replace(dataset, data=scaled)
        remarks.notes.append("each row scaled to variance 1" if dataset.kind == "features" else "standardized")
    return dataset


def _with_sites(dataset: Dataset, path: Source, options: Options, remarks: Remarks) -> Dataset:
    path, part = source.file_and_part(os.fspath(path)) if isinstance(path, str | os.PathLike) else (path, None)
    own = Remarks()
    shared = Options(kind="sites", sheet=part, encoding=options.encoding, decimal=options.decimal)
    shared = replace(shared, crs=options.crs, geographic=options.geographic)
    with blaming(path):
        try:
            dataset = sites.attach(dataset, as_table(formats.read(path, shared, own), shared), options, own)
        except InputError as error:
            raise InputError(_for_sites(str(error))) from None
    remarks.notes.append(f"from {source.name_of(path)}: {', '.join(own.notes)}")
    remarks.warnings += [f"{source.name_of(path)}: {_for_sites(warning)}" for warning in own.warnings]
    return dataset


def _for_sites(message: str) -> str:
    """With the flags that reach the file of sites."""
    return re.sub(r"with --(variable|layer).*", "as FILE:NAME.", message.replace("--columns", "--site-columns"))
