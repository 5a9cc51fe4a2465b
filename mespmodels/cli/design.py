"""From the command line's flags to a D-optimal design."""

import re
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path

import numpy as np

from mespmodels import io
from mespmodels.cli.arguments import names
from mespmodels.formulations.core.errors import InputError
from mespmodels.gate import Data, Frame, Labels
from mespmodels.io import formats
from mespmodels.io.dataset import Remarks
from mespmodels.io.kinds.designs import is_bookkeeping
from mespmodels.io.reading import as_table, blaming
from mespmodels.io.source import file_and_part
from mespmodels.planning.factorial import factorial
from mespmodels.problems.base import Options
from mespmodels.problems.doptimal import DOptimal
from mespmodels.problems.experiments.runs import count_column, is_bare_sheet
from mespmodels.text import from_spreadsheet, listed

_MAKE_A_DESIGN = ("prior", "formula", "factor", "replicates", "done", "runs", "shuffle")
_FOR_OTHER_FILES = ("kind", "encoding", "decimal", "na", "repair", "unplaced")


@dataclass(frozen=True, eq=False)
class Factors(io.Dataset):
    """Candidates that a formula has yet to turn into numbers, so `values` has no columns."""

    frame: Frame = field(default=None, repr=False)


def design_flags(flags: Namespace) -> list[str]:
    """The flags given that make FILE a design."""
    return [f"--{name}" for name in _MAKE_A_DESIGN if vars(flags).get(name) is not None]


def read_factors(flags: Namespace, options: dict[str, Data]) -> Factors:
    frame = _factorial(flags, options) if flags.factor else io.read_design(flags.file, **options)
    labels = None if Labels.of(frame.index, len(frame)).positional else frame.index.tolist()
    return Factors("design", np.zeros((len(frame), 0)), labels, "", frame=frame)


def _factorial(flags: Namespace, options: dict[str, Data]) -> Frame:
    if flags.formula is None:
        raise InputError('--factor needs a model. Give --formula, such as "." for main effects or "quad(.)".')
    for option in fields(io.Options):
        if option.name not in _FOR_OTHER_FILES and options[option.name] not in (option.default, None, []):
            raise InputError(f"--{option.name.replace('_', '-')} is for reading FILE, and --factor takes its place.")
    levels: dict[str, Sequence[str | float]] = {}
    for written in flags.factor:
        name, _, values = (part.strip() for part in written.partition("="))
        if not (name and names(values)):
            raise InputError(f"--factor takes a name and its levels, as in temp=20,40,60, not {written!r}.")
        if name in levels:
            raise InputError(f"--factor {name} is given twice. List all its levels in one.")
        levels[name] = _levels(names(values))
    return factorial(**levels)


def _levels(written: list[str]) -> Sequence[str | float]:
    try:
        numbers = [float(level) for level in written]
    except ValueError:
        return written
    return [int(level) for level in numbers] if all(x % 1 == 0 and abs(x) < 1e15 for x in numbers) else numbers


def build_design(flags: Namespace, dataset: io.Dataset, s: int, options: Options) -> DOptimal:
    prior, replicates = _prior(flags), False if flags.replicates is None else flags.replicates
    frame, done = _candidates(dataset), None if flags.done is None else read_runs(flags.done, flags, dataset)
    if isinstance(dataset, Factors):
        formula = _formula(flags.formula)
        if re.search(r"(?<![\w.])\.(?![\w.])", formula) and not (flags.columns or flags.factor):
            _refuse_identifiers(frame.drop(columns=flags.keep, errors="ignore"))
        return DOptimal.from_formula(formula, frame, s, prior, replicates=replicates, done=done, **options)
    return DOptimal(frame, s, prior, replicates=replicates, done=done, **options)


def _candidates(dataset: io.Dataset) -> Frame:
    return dataset.frame if isinstance(dataset, Factors) else dataset.to_frame()


def _refuse_identifiers(frame: Frame) -> None:
    for name, values in frame.select_dtypes("number").items():
        if is_bookkeeping(name, values.to_numpy()):
            raise InputError(
                f"{name} looks like an identifier, and the formula's . would fit it as a slope. "
                f"Give --drop {name} if it is one, or else --keep {name}."
            )


def _formula(written: str) -> str:
    if not written.startswith("@"):
        return written
    try:
        lines = Path(written[1:]).read_text(encoding="utf-8-sig").splitlines()
    except (OSError, UnicodeDecodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
        raise InputError(f"Cannot read the formula in {written[1:]}: {cause}. Check the file.") from None
    return " ".join(line for line in lines if not line.lstrip().startswith("#"))


def _prior(flags: Namespace) -> Data:
    if not flags.prior:
        return None
    path, sheet = file_and_part(flags.prior)
    prior = io.read(path, kind="covariance", sheet=sheet, repair=flags.repair)
    if prior.blank:
        raise InputError(f"{path}: some rows of the prior are missing (nan). Write 0 where nothing is known.")
    return prior.values if prior.labels is None else prior.to_frame()


def read_runs(written: str, flags: Namespace, dataset: io.Dataset) -> Data:
    """A table like FILE, or a run sheet that was saved for it. Its rows are numbered from 1, for messages."""
    (path, sheet), candidates = file_and_part(written), _candidates(dataset)
    options: dict[str, Data] = {name: vars(flags)[name] for name in ("encoding", "decimal", "na")} | {"sheet": sheet}
    levels = candidates.select_dtypes(exclude="number").columns.tolist()
    headings = _headings(path, options)
    try:
        runs = io.read_design(path, keep=[name for name in headings if name in levels], **options)
    except InputError:  # a lone word looks like a slip, but may be a level, a label or a remark among the responses
        numeric = {*candidates.columns, count_column(candidates.columns)} - {*levels}
        runs = io.read_design(path, keep=[name for name in headings if name not in numeric], **options)
    runs.index = range(1, len(runs) + 1)
    if {"count", "contribution"} & set(runs.columns) and is_bare_sheet(runs.assign(label=0), candidates.columns):
        labels = Labels.of(dataset.labels, len(candidates))
        if "label" not in runs.columns:  # they are distinct, and so were taken for the rows' names
            cells = io.read_design(path, label="label", quiet=True, **options).index
        else:
            cells = [_as_written(cell, labels) for cell in runs["label"].tolist()]
        return runs.assign(label=labels.from_text(str(from_spreadsheet(cell)) for cell in cells))
    if isinstance(dataset, Factors):
        runs = runs.map(from_spreadsheet).rename(columns=from_spreadsheet)
        numbered = runs.select_dtypes("number").columns.intersection(levels)
        return runs.assign(**{name: runs[name].map("{:.15g}".format, na_action="ignore") for name in numbered})
    if dataset.parameters is None:
        if runs.columns.str.fullmatch(r"x\d+").all():
            return io.read_design(path, columns=flags.columns, drop=flags.drop, quiet=True, **options).to_numpy()
        raise InputError(f"{path} has the headings {listed(runs.columns)}, but FILE has none. Give both or neither.")
    # Other columns, such as the response, are of no use here.
    return runs[[name for name in runs.columns if name in (*candidates.columns, count_column(candidates.columns))]]


def _headings(path: str, options: dict[str, Data]) -> list[str]:
    settings = io.Options(kind="design", **options)
    with blaming(path):
        table = as_table(formats.read(path, settings, Remarks()), settings)
    return [column.name for column in table.columns if column.name]


def _as_written(cell: object, labels: Labels) -> object:
    """A label such as 007 that was read as a number."""
    if not isinstance(cell, float):
        return cell
    alike = [label for label in labels if _levels([str(label)]) == [cell]]
    if len(alike) > 1:
        raise InputError(f"The labels {listed(alike)} read as one number in a run sheet. Rename them.")
    return alike[0] if alike else f"{cell:.15g}"
