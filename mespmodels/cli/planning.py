"""The flags that plan a network: --fit, --area, --add, --close and --resample."""

import re
import warnings
from argparse import Namespace
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING

import numpy as np

import mespmodels as mm
from mespmodels import io
from mespmodels.cli.answers import picture, say
from mespmodels.formulations.core.arrays import Indices, Matrix
from mespmodels.formulations.core.errors import InputError, unknown
from mespmodels.gate import Data, Labels
from mespmodels.io import estimation, repair
from mespmodels.io.dataset import Remarks
from mespmodels.io.reading import read_sites
from mespmodels.problems.base import Problem
from mespmodels.problems.constraints import Constraint, min_distance
from mespmodels.problems.covariance import Covariance, kernel_source, standardized
from mespmodels.problems.sites import chord_for, is_placed, on_sphere
from mespmodels.results import Result
from mespmodels.text import counted, printable

if TYPE_CHECKING:
    from mespmodels.planning.fitting import FittedKernel

MOST_UNCHOSEN_SHOWN = 15
QUICK_FIT = 1500  # measurements


@dataclass(frozen=True, eq=False)
class Network(io.Dataset):
    """FILE's sites, under a kernel that may have been fitted, and then the `new` ones of --area."""

    fit: "FittedKernel | None" = field(default=None, repr=False)
    new: int = 0


def read_network(flags: Namespace, options: dict[str, Data]) -> Network:
    if (flags.area is None) != (flags.spacing is None):
        raise InputError("--area and --spacing come together. Give both or neither.")
    if flags.fit is None and flags.range is None:
        raise InputError("New sites need a kernel, and FILE must be a list of sites. Give --range or --fit.")
    if flags.area is not None:
        options["unplaced"] = [label for label in flags.exclude if not re.fullmatch(r"(new)+-\d+", label)]
    sites = io.read(flags.file, **options) if flags.fit is None else _without_kernel(flags, options)
    network = Network(**{each.name: vars(sites)[each.name] for each in fields(sites)})
    if flags.fit is not None:
        network = replace(network, fit=(fit := _fitted(flags, sites)), kernel=fit)
    if network.kernel is None or network.coordinates is None:
        raise InputError("New sites need FILE's coordinates, but it has none. Give a list of sites.")
    kernel = network.kernel
    if flags.area is not None:
        network = _with_area(network, flags.area, flags.spacing)
    assert network.coordinates is not None
    source = kernel_source(kernel, network.coordinates)
    return replace(network, data=Covariance(standardized(source) if flags.standardize else source))


def _without_kernel(flags: Namespace, options: dict[str, Data]) -> io.Dataset:
    for name in ("range", "sill", "nugget", "angle"):
        if options[name] is not None:
            raise InputError(f"--fit finds the range, the sill and the nugget of a round kernel. Leave --{name} out.")
    if flags.kind not in (None, "sites"):
        raise InputError(f"--fit applies to sites, but the file is to be read as {flags.kind}. Drop one of the two.")
    return read_sites(flags.file, **options)


def _fitted(flags: Namespace, sites: io.Dataset) -> "FittedKernel":
    from mespmodels.planning.fitting import MOST_SITES, fit_kernel

    if not sites.columns:
        raise InputError(f"--fit needs a column of numbers beside the coordinates, but {flags.file} has none.")
    if flags.fit not in sites.columns:
        raise unknown("column of numbers for --fit:", flags.fit, sites.columns)
    assert sites.coordinates is not None
    placed = is_placed(sites.coordinates)
    values = sites.columns[flags.fit][placed]
    if QUICK_FIT < (count := int(np.isfinite(values).sum())) <= MOST_SITES:
        say(f"Fitting to {count:,} measurements, which can take minutes. The time grows as the cube of their number.")
    with warnings.catch_warnings(record=True, action="always") as doubts:
        fit = fit_kernel(sites.coordinates[placed], values, flags.kernel or "exponential", sites.geographic)
    span = "from {:g} to {:g}".format(*fit.range_interval).replace("to inf", "upward")
    say(f"Fitted to {flags.fit} at {counted(fit.sites, 'site')}: {fit}. The data allow a range {span}.")
    for doubt in doubts:
        say(f"Warning: {doubt.message}")
    for mark in (-99, -999, -9999, -99999):
        if np.nanmin(values) == mark:
            say(f"Warning: {mark} occurs in {flags.fit}. If it marks a missing value, give --na={mark}.")
    return fit


def _with_area(network: Network, path: str, spacing: float) -> Network:
    from mespmodels.planning import areas

    assert network.coordinates is not None
    coordinates, xy = areas.beside(network, path, spacing)
    old, prefix = Labels.of(network.labels, network.n), "new-"
    while any(str(label).startswith(prefix) for label in old):  # as when a plan of ours is extended
        prefix = f"new{prefix}"
    new = areas.names(len(coordinates), prefix)
    apart = f"{spacing:g}{' km' * network.geographic} apart"
    say(f"Read {path}: {counted(len(new), 'new site')}, {apart}, from {new[0]} on.")
    return replace(
        network,
        labels=[*old, *new],
        coordinates=np.vstack([network.coordinates, coordinates]),
        xy=None if network.xy is None else np.vstack([network.xy, xy]),
        gridded=False,
        columns={name: np.append(values, np.full(len(new), np.nan)) for name, values in network.columns.items()},
        new=len(new),
    )


def existing(dataset: io.Dataset) -> list[int]:
    """The positions of FILE's own sites, but for those of which it says nothing."""
    count = dataset.n - (dataset.new if isinstance(dataset, Network) else 0)
    return sorted({*range(count)} - {*dataset.blank})


def kept(flags: Namespace, dataset: io.Dataset) -> list[int]:
    """The sites that --add keeps."""
    if vars(flags).get("add") is None:
        return []
    labels = Labels.of(dataset.labels, dataset.n)
    return sorted({*existing(dataset)} - {*labels.positions(labels.from_text(flags.exclude), "exclude").tolist()})


def spaced_from_kept(points: Matrix, kept: list[int], distance: float, geographic: bool) -> tuple[Constraint, Indices]:
    """A least distance that today's sites need not keep among themselves: a rule, and the new sites too near them."""
    from scipy.spatial import KDTree

    if geographic:
        points, distance = on_sphere(points), chord_for(distance)
    heights = np.zeros(len(points))
    heights[kept] = 2 * distance * np.arange(1, len(kept) + 1)  # on a further axis, out of every site's way
    near = KDTree(points[kept]).query(points)[0] < distance * (1 - 1e-12)
    return min_distance(np.column_stack([points, heights]), distance), np.setdiff1d(np.flatnonzero(near), kept)


def sizes(flags: Namespace, dataset: io.Dataset) -> int | list[int] | range:
    """What -s would be for --add or --close."""
    asked: int | list[int] | range = next(given for given in (flags.s, flags.add, flags.close) if given is not None)
    if flags.s is not None:
        return asked
    if dataset.kind == "design":
        raise InputError("--add and --close are for a network. For a design give -s, with --done for the runs made.")
    if flags.add is not None and flags.area is None:
        raise InputError("--add takes new sites from --area. To add some of FILE's, give -s and --include.")
    if flags.close is not None and flags.area is not None:
        raise InputError("--close only closes. To move sites into --area, give -s.")
    if "remaining_variance" in dataset.columns:
        say(
            "Warning: FILE looks like a map from --output, and all its sites count as today's, chosen or not. "
            "For the chosen alone, give the table that --csv saved."
        )
    count = len(existing(dataset) if flags.add is None else kept(flags, dataset))
    flag, most = ("--add", dataset.new) if isinstance(dataset, Network) and dataset.new else ("--close", count - 1)
    each = [asked] if isinstance(asked, int) else list(asked)
    if not 0 <= min(each) <= max(each) <= most:
        raise InputError(f"{flag} must be from 0 to {most:,} here, not {min(each) if min(each) < 0 else max(each)}.")
    found = sorted(count - k if flags.add is None else count + k for k in each)
    return found[0] if isinstance(asked, int) else found


def today(flags: Namespace, dataset: io.Dataset, labels: Labels) -> list[Hashable]:
    """The network to report beside, if the flags imply one."""
    if flags.area is not None or flags.close is not None:
        return [labels[i] for i in existing(dataset)]
    return [] if dataset.kind == "design" else labels.from_text(flags.start)


def fitted_fields(dataset: io.Dataset) -> dict[str, object]:
    if not isinstance(dataset, Network) or (fit := dataset.fit) is None:
        return {}
    figures = {"range": fit.range, "sill": fit.sill, "nugget": fit.nugget, "range_interval": fit.range_interval}
    return {"fit": {"kernel": fit.name, **figures, "doubts": fit.doubts}}


def variogram(dataset: io.Dataset) -> Callable[[str], None] | None:
    fit = dataset.fit if isinstance(dataset, Network) else None
    return None if fit is None else picture(lambda: mm.plots.variogram(fit))


def resampled(
    flags: Namespace,
    dataset: io.Dataset,
    result: Result,
    stated: Callable[[io.Dataset], Problem],
    solved: Callable[[Problem], Result],
) -> tuple[str, dict[str, object], bool]:
    """The words and the fields on stability, and whether Ctrl-C cut it short. A failure must not lose the answer."""
    from mespmodels.planning import resampling

    assert dataset.readings is not None
    read = np.asarray(~np.isnan(dataset.readings).all(axis=0))
    options = io.Options(pairwise=flags.pairwise, shrink=flags.shrink, standardize=flags.standardize)

    def of_sample(rows: Matrix) -> Problem:
        C = estimation.covariance(rows[:, read], read, None, options, Remarks())
        return stated(replace(dataset, data=repair.repaired(C.to_numpy(), Remarks()) if flags.repair else C))

    readings = dataset.readings if flags.pairwise else resampling.complete_rows(dataset.readings)
    try:
        shares, count, cut = resampling.shares(readings, of_sample, solved, flags.resample, flags.seed or 0, True)
    except (InputError, KeyboardInterrupt) as error:
        cut = isinstance(error, KeyboardInterrupt)
        say(f"Warning: --resample gave no shares. {'It was interrupted in the first sample.' if cut else error}")
        return "", {"stability": None, "resamples": 0}, cut
    labels, chosen = result.problem.labels, {*result.indices}
    ranked = [i for i in np.argsort(-shares, kind="stable").tolist() if shares[i] or i in chosen]
    hidden = {*[i for i in ranked if i not in chosen][MOST_UNCHOSEN_SHOWN:]}
    lines = ["", "", f"share of {counted(count, 'bootstrap sample')} that choose it"]
    for i in (i for i in ranked if i not in hidden):
        lines.append(f"{shares[i]:5.0%}  {printable(labels[i])}{'' if i in chosen else '  (not chosen above)'}")
    lines += [f"       and {len(hidden):,} more"] * bool(hidden)
    lines += ["", f"On average a sample keeps {shares[list(chosen)].sum():.1f} of the {len(chosen)} chosen."]
    return "\n".join(lines), {"stability": dict(zip(labels, shares.tolist(), strict=True)), "resamples": count}, cut
