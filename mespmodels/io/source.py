"""From a path or a stream to bytes, within stated limits."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO

from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.memory import free_memory

MOST_BYTES = 2_000_000_000
MOST_ROWS = 30_000_000
MOST_CELLS = 400_000_000
SHAPEFILE = b"\x00\x00\x27\x0a"
SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_ALWAYS_FREE = 50_000_000  # bytes, for which nobody is asked

_PACKINGS: dict[str, tuple[bytes, Callable[[IO[bytes]], io.BufferedIOBase]]] = {
    "gzip": (rb"\x1f\x8b", lambda packed: gzip.GzipFile(fileobj=packed)),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.BZ2File),
    "xz": (rb"\xfd7zXZ\x00", lzma.LZMAFile),
}

Source = str | os.PathLike[str] | IO[bytes] | IO[str]


def name_of(source: Source) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else Path(source).name
    return "the stream"


def require_within(amount: int, limit: int, unit: str) -> None:
    if amount > limit:
        raise InputError(f"It has {amount:,} {unit} or more, beyond the limit of {limit:,}. Read a part of it.")


def require_cells(count: int, unit: str = "cells", bytes_each: int = 32) -> None:
    """Call this before allocating. A number is held some four times over on its way to a covariance."""
    require_within(count, MOST_CELLS, unit)
    _require_room(count, unit, bytes_each)


def require_bytes(count: int) -> None:
    require_within(count, MOST_BYTES, "bytes")
    _require_room(count, "bytes", 2)


def _require_room(count: int, unit: str, bytes_each: int) -> None:
    if (needed := count * bytes_each) > _ALWAYS_FREE and needed > (free := free_memory()):
        raise InputError(
            f"It has {count:,} {unit} or more, which need about {needed / 1e9:.2g} GB, beyond the limit of "
            f"{free / 1e9:.2g} GB of free memory. Read a part of it, or free some memory."
        )


def on_disk(source: Source) -> Path | None:
    """The path of a regular file, which can be read in parts and more than once."""
    if isinstance(source, str | os.PathLike) and source != "-" and os.path.isfile(source):
        return Path(source).absolute()
    return None


def head(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            return stream.read(4096)
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path {path}.") from None


def zipped(members: dict[str, bytes]) -> bytes:
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def file_and_part(written: str) -> tuple[str, str | None]:
    """FILE:NAME names a sheet of a workbook or an object in a file, unless a file has that very name."""
    path, _, part = written.rpartition(":")
    return (path, part) if os.path.isfile(path) and not os.path.exists(written) else (written, None)


def load(source: Source) -> bytes:
    """The content of a path, of "-" (standard input) or of an open file, unpacked if it is compressed."""
    try:
        if source == "-":
            content = _limited(sys.stdin.buffer)
        elif isinstance(source, str | os.PathLike):
            require_bytes(os.stat(source).st_size)
            with open(source, "rb") as stream:
                content = _limited(stream)
            if content.startswith(SHAPEFILE):
                content = _with_siblings(Path(source))
            if content.startswith(b"SQLite") and os.path.isfile(log := f"{source}-wal") and os.path.getsize(log):
                raise InputError(
                    f"Some of its edits are still in {Path(log).name}. Close the program that has it open."
                )
        elif hasattr(source, "read"):
            content = _limited(source)
        else:
            raise InputError(f"A {type(source).__name__} is not a path or an open file.")
    except OSError as error:
        raise InputError(f"{error.strerror or error}. Check the path {source}.") from None
    content = _unpacked(_unpacked(content))  # an R file is compressed already, and may be so again
    if not content or content.isspace():
        raise InputError("It is empty. Check that it was saved.")
    return content


def _with_siblings(path: Path) -> bytes:
    """A shapefile is several files, which travel on as one archive."""
    parts = [
        part for part in path.parent.iterdir() if part.stem == path.stem and part.suffix.lower() in SHAPEFILE_PARTS
    ]
    require_bytes(sum(part.stat().st_size for part in parts))
    return zipped({part.name: part.read_bytes() for part in parts} or {f"{path.stem}.shp": b""})


def is_packed(content: bytes) -> bool:
    return any(re.match(mark, content) for mark, _ in _PACKINGS.values())


def _unpacked(content: bytes) -> bytes:
    for name, (mark, opened) in _PACKINGS.items():
        if re.match(mark, content):
            try:
                stream = opened(io.BytesIO(content))
                # Little can unpack to very much, so measure what may be too large before keeping any of it.
                if name != "gzip" or len(content) > 1_000_000:
                    while stream.read(1 << 24):
                        require_bytes(stream.tell())
                    stream.seek(0)
                return _limited(stream)
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"Its {name} data is damaged ({error}). Get the file again.") from None
    return content


def _limited(stream: IO[bytes] | IO[str] | io.BufferedIOBase) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(1 << 26):
        chunks.append(chunk.encode() if isinstance(chunk, str) else chunk)
        size += len(chunk)
        require_bytes(size)
    return b"".join(chunks)
