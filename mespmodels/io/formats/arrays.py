"""NumPy's .npy and .npz, and Matrix Market. Nothing is ever unpickled."""

import io
import math
import re
import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO

import numpy as np

from mespmodels.formulations.core.arrays import Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.io import source
from mespmodels.io.formats.stored import Stored, dense, reading
from mespmodels.text import counted


def npy(content: bytes) -> dict[str, Stored]:
    with reading("it as .npy"):
        return {"": _npy(lambda: io.BytesIO(content))}


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[np.generic]]:
    read_header = (
        np.lib.format.read_array_header_1_0
        if np.lib.format.read_magic(stream) == (1, 0)
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read_header(stream)
    return shape, dtype


def _npy(opened: Callable[[], IO[bytes]]) -> Stored:
    shape, dtype = _header(opened())
    if dtype.kind not in "biufc":
        raise InputError(
            f"It holds {dtype} entries, not numbers, and objects are never unpickled. Save a numeric array."
        )
    return Stored(shape, lambda: dense(np.lib.format.read_array(opened(), allow_pickle=False)))


def npz(content: bytes) -> dict[str, Stored]:
    with reading("it as .npz"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        if {"format.npy", "shape.npy", "data.npy"} <= set(members):
            from scipy.sparse import load_npz

            source.require_cells(sum(math.prod(_header(archive.open(member))[0]) for member in members), "entries")
            shape = tuple(np.load(archive.open("shape.npy")).tolist())
            return {"": Stored(shape, lambda: dense(load_npz(io.BytesIO(content))))}
        arrays = {}
        for member in members:
            try:
                arrays[member.removesuffix(".npy")] = _npy(partial(archive.open, member))
            except InputError:
                if len(members) == 1:
                    raise
        return arrays


def matrix_market(content: bytes) -> dict[str, Stored]:
    from scipy.io import mminfo, mmread

    found = re.match(rb"(?:[ \t]*(?:%.*)?\n)*", content)
    assert found is not None
    # SciPy's parser keeps the start of a number that it cannot finish, so only plain numbers may reach it.
    banner, _, comments = found[0].partition(b"\n")
    body = content[found.end() :].translate(bytes.maketrans(b"dDqQ", b"eeee"))
    body = re.sub(rb"(?<=\d)(?=[-+]\d{3}\b)", b"e", body)  # Fortran drops the letter from a long exponent
    if odd := re.search(rb"(?<!\S)(?!(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|-?nan)(?!\S))\S+", body, re.I):
        line = found[0].count(b"\n") + body.count(b"\n", 0, odd.start()) + 1
        raise InputError(f"Line {line}: {odd[0][:40].decode(errors='replace')!r} is not a number. Mend that entry.")
    text = b"\n".join([re.sub(rb"(?i)integer", b"real", banner), comments + re.sub(rb"(?<!\S)\+", b"", body)])
    with reading("it as Matrix Market"):
        rows, columns, entries, layout, *_ = mminfo(io.BytesIO(text))
    if layout == "coordinate" and entries > (lines := body.count(b"\n")):
        raise InputError(f"It declares {entries:,} entries, but has only {counted(lines, 'line')}. Get it whole.")

    def load() -> Matrix:
        matrix = mmread(io.BytesIO(text))
        if hasattr(matrix, "nnz") and matrix.tocsr().nnz < matrix.nnz:
            raise InputError(
                "It lists some entries twice, and they would be added up. List each once: "
                "a file marked symmetric holds one triangle only."
            )
        return dense(matrix)

    return {"": Stored((rows, columns), load)}
