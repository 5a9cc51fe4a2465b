"""From bytes to a typed table, an array or a field. A format is known by its content, whatever the file is called."""

import re

from mespmodels.io import source
from mespmodels.io.dataset import Options, Remarks
from mespmodels.io.formats import delimited, foreign
from mespmodels.io.formats.encoding import as_utf8
from mespmodels.io.formats.stored import Content, Stored, mind_unused


def read(path: source.Source, options: Options, remarks: Remarks) -> Content:
    """What the file holds, or the part of it that the options name."""
    if (file := source.on_disk(path)) and not _is_plain(head := source.head(file)):
        from mespmodels.io.formats import binary

        if (part := binary.in_parts(file, head, options, remarks)) is not None:
            return part
    return parse(source.load(path), source.name_of(path), options, remarks)


def parse(content: bytes, name: str, options: Options, remarks: Remarks) -> Content:
    if not _is_plain(content):
        from mespmodels.io.formats import binary

        if (found := binary.parse(content, name, options, remarks)) is not None:
            return found
    foreign.refuse_binary(content, name)
    text = as_utf8(content, options.encoding, remarks)
    mind_unused(options, remarks, "select", "sheet", "variable", "layer")
    if b"{" in text[:4096]:
        from mespmodels.io.formats import geojson

        if geojson.is_geojson(text):
            return geojson.read(text, options, remarks)
    foreign.refuse_text(text)
    return delimited.read(text, options, remarks)


def contents(content: bytes, name: str, options: Options) -> dict[str, Stored] | None:
    """The arrays and tables of a file by name, or None if it is text, a workbook or layers of a map."""
    if _is_plain(content):
        return None
    from mespmodels.io.formats import binary

    return binary.contents(content, name, options)


def _is_plain(content: bytes) -> bool:
    """Plain text starts without the other formats' modules. Of those, only R's and Matrix Market can be text."""
    head = content[:4096]
    return b"\0" not in head and not re.match(rb"RD[XAB]|A\r?\n|\W*(?i:%%matrixmarket)|MATLAB", head)
