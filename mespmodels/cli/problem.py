"""From the command line's flags to a problem."""

from argparse import Namespace
from collections.abc import Callable, Hashable
from dataclasses import fields
from typing import TypeVar

import numpy as np

from mespmodels import io
from mespmodels.cli import planning
from mespmodels.cli.design import build_design, design_flags, read_factors
from mespmodels.formulations.core.errors import InputError, unknown
from mespmodels.gate import Data, Labels
from mespmodels.io.source import file_and_part
from mespmodels.problems import constraints
from mespmodels.problems.base import Options, Problem
from mespmodels.problems.clustering import Clustering
from mespmodels.problems.gmesp import GMESP
from mespmodels.problems.mesp import MESP
from mespmodels.problems.mutual import MutualInformation
from mespmodels.problems.remote import RemoteSampling
from mespmodels.problems.sites import is_placed
from mespmodels.text import listed

T = TypeVar("T")


def reader_options(flags: Namespace) -> dict[str, Data]:
    """The keywords for `io.read` and `io.read_design`."""
    given = vars(flags) | {"unplaced": flags.exclude}
    options = {field.name: given[field.name] for field in fields(io.Options)}
    for flag in design_flags(flags):
        if flags.kind not in (None, "design"):
            raise InputError(f"{flag} makes FILE a design, but --as says {flags.kind}. Drop one of the two.")
        options["kind"] = "design"
    return options


def read_dataset(flags: Namespace) -> io.Dataset:
    if any(flag is not None for flag in (flags.fit, flags.area, flags.spacing)):
        if designed := design_flags(flags):
            raise InputError(f"{designed[0]} makes FILE a design, but --fit and --area are for sites. Drop one.")
        return planning.read_network(flags, reader_options(flags))
    if flags.formula is not None or flags.factor:
        return read_factors(flags, reader_options(flags))
    return io.read(flags.file, **reader_options(flags))


def labels_of(dataset: io.Dataset) -> Labels:
    return Labels.of(dataset.labels, dataset.n)


def _side_table(read: Callable[..., T], written: str, flags: Namespace, labels: Labels) -> T:
    path, sheet = file_and_part(written)
    return read(path, labels, sheet=sheet, encoding=flags.encoding, decimal=flags.decimal)


def stated_conditions(flags: Namespace, dataset: io.Dataset) -> Options:
    labels = labels_of(dataset)
    rows = [_side_table(io.read_constraints, flags.constraints, flags, labels)] if flags.constraints else []
    if (flags.costs is None) != (flags.budget is None):
        raise InputError("--costs and --budget come together. Give both or neither.")
    if flags.costs:
        rows.append(constraints.budget(_side_table(io.read_costs, flags.costs, flags, labels), flags.budget))
    if bool(flags.groups) != bool(flags.at_least or flags.at_most):
        raise InputError("--groups comes with --at-least or --at-most. Give both or neither.")
    if flags.groups:
        groups = _side_table(io.read_groups, flags.groups, flags, labels)
        for make, quotas in ((constraints.at_least, flags.at_least), (constraints.at_most, flags.at_most)):
            rows += [make(k, members) for quota in quotas for k, members in _quota(quota, groups)]
    include, exclude, kept = (
        labels.from_text(flags.include),
        labels.from_text(flags.exclude),
        planning.kept(flags, dataset),
    )
    if flags.min_distance is not None:
        if (points := dataset.coordinates) is None:
            raise InputError("--min-distance needs coordinates. Give --sites, or read FILE as sites, with --range.")
        if dataset.distortion:
            raise InputError(dataset.distortion)
        placed = is_placed(points)
        barred = [*dataset.blank, *labels.positions(exclude, "exclude")]
        if lacking := [labels[i] for i in np.setdiff1d(np.flatnonzero(~placed), barred)]:
            raise InputError(
                f"--min-distance needs coordinates for {listed(lacking)}. Give --sites, or --exclude them."
            )
        # A site with no place is never chosen, so any place will do for it.
        points = np.where(placed[:, None], points, points[placed.argmax()])
        rule = constraints.min_distance(points, flags.min_distance, geographic=dataset.geographic)
        if kept:
            rule, near = planning.spaced_from_kept(points, kept, flags.min_distance, dataset.geographic)
            exclude += [labels[i] for i in np.setdiff1d(near, barred)]
        rows.append(rule)
    if kept:
        include = [labels[i] for i in np.union1d(kept, labels.positions(include, "include"))]
    return Options(include=include, exclude=exclude, constraints=rows)


def _quota(text: str, groups: dict[str, list[Hashable]]) -> list[tuple[int, list[Hashable]]]:
    name, _, count = (part.strip() for part in text.rpartition("="))
    if not count.isdecimal():
        raise InputError(f"A quota is a whole number, or GROUP=NUMBER, not {text!r}.")
    if name and name not in groups:
        raise unknown("group", name, groups)
    return [(int(count), members) for group, members in groups.items() if name in ("", group)]


def build(flags: Namespace, dataset: io.Dataset, s: int, conditions: Options | None = None) -> Problem:
    labels = labels_of(dataset)
    options = conditions or stated_conditions(flags, dataset)
    options["labels"] = labels
    if dataset.blank:
        needed = {*labels.positions(options["include"], "include", repeats=True)}
        needed |= {*labels.positions(labels.from_text(flags.targets), "targets")}
        if unknowable := [labels[i] for i in dataset.blank if i in needed]:
            raise InputError(f"FILE has no data for {listed(unknowable)}. Take that out of --include and --targets.")
        barred = {*dataset.blank, *labels.positions(options["exclude"], "exclude")}
        options["exclude"] = [labels[i] for i in sorted(barred)]
    kinds = {
        "a design": dataset.kind == "design",
        "-t": flags.t is not None,
        "--targets": flags.targets,
        "--graph": flags.graph,
        "--mutual-information": flags.mutual_information,
    }
    if len(asked := [name for name, given in kinds.items() if given]) > 1:
        raise InputError(f"{' and '.join(asked)} state different problems. Keep one.")
    if dataset.kind == "design":
        return build_design(flags, dataset, s, options)
    if flags.mutual_information:
        return MutualInformation(dataset.covariance, s, **options)
    if flags.t is not None:
        return GMESP(dataset.covariance, s, flags.t, **options)
    if flags.targets:
        return RemoteSampling(dataset.covariance, s, labels.from_text(flags.targets), **options)
    if flags.graph:
        return Clustering(dataset.covariance, s, _side_table(io.read_graph, flags.graph, flags, labels), **options)
    return MESP(dataset.covariance, s, **options)
