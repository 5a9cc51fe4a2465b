"""Formats that are not read, each named as what it is."""

import re

from mespmodels.formulations.core.errors import InputError
from mespmodels.io import source
from mespmodels.text import listed

_CSV = "Export its table as CSV."
_POINTS = "Export its places as GeoPackage or GeoJSON, as ogr2ogr does."
_RASTER = "Convert it to GeoTIFF, as gdal_translate does."
_UNPACK = "Unpack it first."
_DOSAGES = "Export the dosages as a table, as plink --recode A does."

_BINARY = [
    (rb"\x80[\x02-\x05]", "a pickle", "Those are never loaded, because they can run code. Save it as .npy or CSV."),
    (rb"%PDF-", "a PDF document", _CSV),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "a picture", "Give the file of numbers that it was drawn from."),
    (rb"GRIB.{3}[\x01\x02]", "a GRIB file", "Convert it to NetCDF, as cdo -f nc copy does."),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", "Convert it to HDF5, as h4toh5 does."),
    (rb"\x00\x00\x27\x0a", "one part of an ESRI shapefile", "Give the path of its .shp, or a zip of all its parts."),
    (rb"SQLite format 3\x00", "an SQLite database", _CSV),
    (rb".{4}Standard (Jet|ACE) DB", "an Access database", _CSV),
    (rb"\$FL[23]", "an SPSS data file (.sav)", _CSV),
    (rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB", "a SAS data set", _CSV),
    (rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00", "a Stata data set", _CSV),
    (rb"ARROW1\x00|FEA1\x00", "an Arrow or Feather file", "Save it as Parquet."),
    (rb"\x6c\x1b\x01", "a PLINK .bed file", _DOSAGES),
    (rb"BCF\x02", "a BCF file of variants", _DOSAGES),
    (rb"BAM\x01|CRAM[\x02\x03]", "a file of aligned reads", "Give a table of counts."),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7-Zip or RAR archive", _UNPACK),
    (rb".{257}ustar[\x00 ]", "a tar archive", _UNPACK),
    (rb"\xd0\xcf\x11\xe0", "an Office document, or a workbook with a password", "Save its table as .xlsx or CSV."),
]
_BY_SUFFIX = {".dbf": "a dBASE table", ".jmp": "a JMP table", ".fst": "an fst table", ".spc": "an SPC spectrum"}
_TEXT = [
    (rb"(?s:.*)%%MatrixMarket matrix", "Matrix Market with text before its banner", "Remove that text."),
    (rb"##fileformat=VCF", "a VCF file of variants", _DOSAGES),
    (rb">.*\n[A-Za-z*-]{20,}\n", "a FASTA file of sequences", "Give a table of numbers."),
    (rb"##TITLE ?=.*\n##JCAMP", "a JCAMP-DX spectrum", "Export the spectra as one table, with a row for each."),
    (rb"ncols\s+\d+\s+nrows\s", "an ESRI ASCII grid", _RASTER),
    (rb"netcdf \S+ \{", "the text form of NetCDF (CDL)", "Convert it with ncgen."),
    (rb"(<\?xml[^>]*>\s*)?<(kml|gpx)\b", "a KML or GPX file", _POINTS),
    (rb"<(!doctype html|html|table)\b", "a web page (HTML)", "Check that the download worked, or save it as CSV."),
    (rb"<\?xml", "an XML document", _CSV),
    (rb"\{\\rtf", "an RTF document", _CSV),
    (rb"version https://git-lfs", "a Git LFS pointer, and not the data", "Fetch the file with: git lfs pull"),
    (rb'\{\s*"[^"\n]*"\s*:|\[\s*[\[{]', "JSON, but not GeoJSON", _CSV),
]


def refuse_binary(content: bytes, name: str) -> None:
    _refuse(content, _BINARY, re.DOTALL)
    if source.is_packed(content):
        raise InputError(f"It is compressed several times over. {_UNPACK}")
    for suffix, what in _BY_SUFFIX.items():
        if name.lower().endswith(suffix) and b"\x00" in content[:200]:
            raise InputError(f"It is {what}, which is not read. {_CSV}")


def refuse_text(text: bytes) -> None:
    _refuse(text[:2000].lstrip(), _TEXT, re.IGNORECASE)


def _refuse(content: bytes, known: list[tuple[bytes, str, str]], flags: re.RegexFlag) -> None:
    for mark, what, remedy in known:
        if re.match(mark, content, flags):
            raise InputError(f"It is {what}, which is not read. {remedy}")


def about_archive(members: list[str]) -> str:
    for ending, what, remedy in (
        ("workbook.bin", "a binary Excel workbook (.xlsb)", "Save it as .xlsx."),
        ("word/document.xml", "a Word document", _CSV),
        ("content.xml", "an OpenDocument text", _CSV),
        (".iwa", "an Apple Numbers document", _CSV),
        (".kml", "a KMZ file", _POINTS),
    ):
        if any(member.endswith(ending) for member in members):
            return f"It is {what}, which is not read. {remedy}"
    return f"It is a zip archive of {listed(members, 3)}. {_UNPACK}"
