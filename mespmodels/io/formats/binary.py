"""The formats other than plain text, told apart by their first bytes."""

import io
import re
import zipfile
from contextlib import ExitStack
from pathlib import Path

from mespmodels.formulations.core.errors import InputError
from mespmodels.io import source
from mespmodels.io.dataset import Options, Remarks
from mespmodels.io.formats import (
    arrays,
    foreign,
    geotiff,
    hdf5,
    layers,
    matlab,
    netcdf,
    parquet,
    r_objects,
    workbooks,
)
from mespmodels.io.formats.encoding import as_utf8
from mespmodels.io.formats.stored import Content, Stored, choose, mind_unused, reading


def in_parts(file: Path, head: bytes, options: Options, remarks: Remarks) -> Content | None:
    """Of a grid, only the part that the options name is read. None for any other file."""
    with ExitStack() as opened:
        stored = _grids(head, file, options, remarks, opened)
        return None if stored is None else _chosen(stored, options, remarks)


def parse(content: bytes, name: str, options: Options, remarks: Remarks) -> Content | None:
    """None if it is text after all."""
    if (stored := _grids(content, io.BytesIO(content), options, remarks, ExitStack())) is not None:
        return _chosen(stored, options, remarks)
    if (stored := _layers(content, options, remarks)) is not None:
        return _chosen(stored, options, remarks, "layer")
    if book := _workbook(content):
        mind_unused(options, remarks, "select", "delimiter", "encoding", "layer")
        return workbooks.read(book(content), options, remarks)
    stored = _arrays(content, name, options, remarks)
    return None if stored is None else _chosen(stored, options, remarks)


def contents(content: bytes, name: str, options: Options) -> dict[str, Stored] | None:
    stored = _grids(content, io.BytesIO(content), options, Remarks(), ExitStack())
    return _arrays(content, name, options, Remarks()) if stored is None else stored


def _chosen(stored: dict[str, Stored], options: Options, remarks: Remarks, flag: str = "variable") -> Content:
    name = choose(stored, options, flag)
    mind_unused(options, remarks, "delimiter", "skip", "header", *["select"] * (not stored[name].has_axes))
    remarks.notes += [f"{flag} {name}"] if name.strip(".") else []
    return stored[name].load()


def _grids(
    head: bytes, file: Path | io.BytesIO, options: Options, remarks: Remarks, opened: ExitStack
) -> dict[str, Stored] | None:
    """The formats that can be read in parts."""
    if head.startswith(b"MATLAB 7.3"):
        return matlab.version_73(file, options, opened)
    if hdf5.is_hdf5(head):
        return hdf5.contents(file, options, remarks, opened)
    if netcdf.is_classic(head):
        return netcdf.classic(file, head[3], options, remarks, opened)
    if geotiff.is_tiff(head):
        return geotiff.contents(file, options, remarks, opened)
    return None


def _layers(content: bytes, options: Options, remarks: Remarks) -> dict[str, Stored] | None:
    if layers.is_database(content):
        return layers.in_database(content, options, remarks)
    return layers.in_archive(content, options, remarks) if layers.shapefiles(_members(content)) else None


def _arrays(content: bytes, name: str, options: Options, remarks: Remarks) -> dict[str, Stored] | None:
    if content.startswith(b"\x93NUMPY"):
        return arrays.npy(content)
    if any(member.endswith(".npy") for member in _members(content)):
        return arrays.npz(content)
    if re.match(rb"MATLAB \d\.\d MAT", content) or (name.lower().endswith(".mat") and b"\x00" in content[:20]):
        return matlab.classic(content, options)
    if content.startswith(b"PAR1") and b"\x00" in content[:4096]:
        return parquet.contents(content, options, remarks)
    if r_objects.is_r_data(content):
        return r_objects.contents(content, options, remarks)
    if re.match(rb"(?i)\W*%%matrixmarket", content[:200].replace(b"\0", b"")):
        return arrays.matrix_market(as_utf8(content, options.encoding, Remarks()).lstrip())
    return None


def _members(content: bytes) -> list[str]:
    if not content.startswith(b"PK\x03\x04"):
        return []
    with reading("it as a zip archive"):
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    source.require_bytes(sum(member.file_size for member in members))
    return [member.filename for member in members]


def _workbook(content: bytes) -> type[workbooks.Book] | None:
    members = _members(content)
    if "xl/workbook.xml" in members:
        return workbooks.Xlsx
    if "content.xml" in members and b"opendocument.text" not in content[:200]:
        return workbooks.Ods
    if content.startswith(b"\xd0\xcf\x11\xe0") and any(
        n.encode("utf-16-le") in content for n in ("Workbook", "Book\0")
    ):
        return workbooks.Xls
    if members and not any(member.endswith(".npy") for member in members):
        raise InputError(foreign.about_archive(members))
    return None
