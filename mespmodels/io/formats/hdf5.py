"""HDF5: plain arrays and tables of records here, and arrays with named axes (NetCDF-4) through `netcdf`."""

import io
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mespmodels.formulations.core.errors import InputError
from mespmodels.io import extras, source
from mespmodels.io.dataset import Options, Remarks
from mespmodels.io.formats import cf, netcdf, typed
from mespmodels.io.formats.stored import Content, Stored, reading

if TYPE_CHECKING:
    import h5py


def is_hdf5(content: bytes) -> bool:
    return any(content.startswith(b"\x89HDF\r\n\x1a\n", start) for start in (0, 512, 1024, 2048))


def members(file: "h5py.File") -> dict[str, "h5py.Group | h5py.Dataset"]:
    """Every group and array by its path. No other file is ever opened."""
    import h5py

    found = {}

    def note(path: str) -> None:
        link = file.get(path, getlink=True)
        item = file[path] if isinstance(link, h5py.HardLink) else None
        borrowed = isinstance(item, h5py.Dataset) and (item.is_virtual or item.external)
        if borrowed or isinstance(link, h5py.ExternalLink):
            raise InputError(f"Its member {path} is kept in another file. Give that file, or save a whole copy.")
        if item is not None:
            found[path] = item

    paths: list[bytes] = []
    file.id.links.visit(paths.append)
    for path in paths:
        note(path.decode())
    return found


def contents(file: Path | io.BytesIO, options: Options, remarks: Remarks, opened: ExitStack) -> dict[str, Stored]:
    extras.require("Reading an HDF5 or NetCDF-4 file", "h5py", "h5netcdf", "xarray")
    import h5py

    found, groups = {}, set()
    with reading("it as HDF5"):
        stream = opened.enter_context(file.open("rb")) if isinstance(file, Path) else file
        everything = members(opened.enter_context(h5py.File(stream, "r")))
        if any("pandas_type" in item.attrs for item in everything.values()):
            raise InputError("It is a pandas HDFStore, which may hold pickles. Save the table with to_parquet.")
        for path, item in everything.items():
            if not isinstance(item, h5py.Dataset) or not item.shape:
                continue
            if item.is_scale:
                # xarray loads every axis as it opens a file.
                source.require_within(item.size, source.MOST_ROWS, "entries on one axis")
                source.require_cells(item.size, "entries on one axis")
            elif "DIMENSION_LIST" in item.attrs:
                groups.add(path.rpartition("/")[0])
            elif item.dtype.names and item.ndim == 1:
                found[path] = Stored((len(item), len(item.dtype.names)), partial(_records, item, options))
            elif item.dtype.kind in "biufc":
                found[path] = Stored(item.shape, partial(_array, item))
        for group in sorted(groups):
            data = netcdf.in_group(stream, group, opened)
            stored = netcdf.variables(data, options, remarks)
            found |= {f"{group}/{name}".lstrip("/"): item for name, item in stored.items()}
    return found


def _records(dataset: "h5py.Dataset", options: Options) -> Content:
    import pandas as pd

    source.require_bytes(dataset.nbytes)
    return typed.from_frame(pd.DataFrame(dataset[()]), options)


def _array(dataset: "h5py.Dataset") -> Content:
    return cf.unpacked(dataset[()], dict(dataset.attrs), netcdf=False)
