"""Readings whose stations or grid the file itself describes."""

from dataclasses import replace

import numpy as np

from mespmodels.formulations.core.arrays import Indices, Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.io import source, systems
from mespmodels.io.dataset import Dataset, Options, Remarks
from mespmodels.io.formats.stored import Field
from mespmodels.io.kinds import observations, places, repeats, selection, sites


def from_field(field: Field, options: Options, remarks: Remarks) -> Dataset:
    if options.kind == "sites":
        return sites.with_kernel(sites_of(field, options, remarks), options, remarks)
    kept, labels = _kept(field, options, remarks)
    values = _by_time(field, options, remarks)
    if len(values) == 1:
        raise InputError("It has one value at each place, and no times. Give --range to choose among the places.")
    values = values if len(kept) == values.shape[1] and not options.columns else values[:, kept]
    dataset = replace(observations.from_readings(values, labels, options, remarks), gridded=field.gridded)
    if field.xy is None or options.sites is not None:
        return dataset
    return _positions(field, field.xy[kept], options, remarks).given_to(dataset, remarks)


def sites_of(field: Field, options: Options, remarks: Remarks) -> Dataset:
    kept, labels = _kept(field, options, remarks)
    if field.xy is None or np.isnan(xy := field.xy[kept]).any():
        raise InputError("It lacks coordinates for some or all of its stations. Drop --range to use its readings.")
    positions = _positions(field, xy, options, remarks)
    if positions.crs is None and not positions.geographic and options.geographic is None:
        places.doubt_degrees("Its x and y", xy, True, options, remarks)
    dataset = sites.placed_at(positions, "the file's coordinates", remarks)
    return replace(dataset, labels=labels, gridded=field.gridded)


def _kept(field: Field, options: Options, remarks: Remarks) -> tuple[Indices, list[str] | None]:
    if options.kind not in (None, "observations", "sites") or options.long or options.label or options.keep:
        raise InputError(
            "It holds readings on named axes, so it is observations, or sites with --range. "
            "Drop --as, --long, --label and --keep."
        )
    if options.transpose or (options.repeats and field.log is None):
        raise InputError("Its axes say which is time, so --transpose and --repeats do not apply. Drop them.")
    if not field.n:
        raise InputError("Every cell of its grid is masked. Check --variable.")
    if field.gridded:
        remarks.notes.append("the cells of a grid, without those that are masked")
    kept = selection.kept(field.labels, field.n, options)
    return kept, selection.names(field.labels, field.n, kept)


def _positions(field: Field, xy: Matrix, options: Options, remarks: Remarks) -> systems.Positions:
    crs = systems.stated(field.crs, options)
    if field.in_degrees and crs and not systems.is_geographic(crs):
        raise InputError("Its coordinates are latitude and longitude, so --crs does not fit them. Drop it.")
    return systems.positions(xy, crs, field.in_degrees or bool(options.geographic), options, remarks)


def _by_time(field: Field, options: Options, remarks: Remarks) -> Matrix:
    """Readings that have times of their own share a row only if they share a time."""
    if (log := field.log) is None:
        return field.values
    moments, when = np.unique(log.times, return_inverse=True)
    source.require_cells(len(moments) * field.n, "combinations of station and time")
    slots = when * field.n + log.stations

    def complaint(row: int) -> InputError:
        station = field.labels[log.stations[row]] if field.labels else int(log.stations[row])
        return InputError(
            f"Station {station!r} has several readings at the time {log.times[row]:.15g}. "
            "Give --repeats mean, first or last."
        )

    values = np.full((len(moments), field.n), np.nan)
    values.flat[np.unique(slots)] = repeats.merged(log.readings[:, None], slots, options.repeats, complaint, remarks)
    remarks.notes.append("stations paired by time")
    return values
