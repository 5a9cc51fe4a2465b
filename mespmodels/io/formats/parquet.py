"""Parquet, by pyarrow, and the geometry of GeoParquet."""

import io
import json
from functools import partial
from typing import TYPE_CHECKING

from mespmodels.io import extras, source, systems
from mespmodels.io.dataset import Options, Remarks
from mespmodels.io.formats import shapes, typed
from mespmodels.io.formats.stored import Stored, reading
from mespmodels.io.table import Shape, Table

if TYPE_CHECKING:
    from pyarrow.parquet import ParquetFile

_KINDS = {kind.lower(): kind for kind in ("Point", "LineString", "Polygon")}
_KINDS |= {f"multi{name}": f"Multi{kind}" for name, kind in _KINDS.items()}


def contents(content: bytes, options: Options, remarks: Remarks) -> dict[str, Stored]:
    extras.require("Reading a Parquet file", "pyarrow")
    from pyarrow.parquet import ParquetFile

    with reading("it as Parquet"):
        file = ParquetFile(io.BytesIO(content))
        about = file.metadata
        groups = [about.row_group(k) for k in range(about.num_row_groups)]
        source.require_bytes(sum(group.total_byte_size for group in groups))
        # A column of lists has more values than rows.
        source.require_cells(sum(group.column(j).num_values for group in groups for j in range(group.num_columns)))
    return {"": Stored((about.num_rows, about.num_columns), partial(_table, file, options, remarks))}


def _geometries(file: "ParquetFile") -> dict[str, tuple[str, str | None]]:
    """The encoding and the reference system of each column of geometry, the primary one first."""
    metadata, found = file.metadata.metadata or {}, {}
    geo = json.loads(metadata.get(b"geo", b"{}"))
    for name, about in sorted(geo.get("columns", {}).items(), key=lambda item: item[0] != geo["primary_column"]):
        crs = about.get("crs", systems.DEGREES)
        found[name] = about["encoding"], json.dumps(crs) if isinstance(crs, dict) else crs
    # Parquet has a type of its own for it, and some programs mark it by nothing but its name.
    for column in file.schema:
        logical = json.loads(column.logical_type.to_json())
        if logical["Type"] in ("Geometry", "Geography"):
            crs = logical.get("crs") or systems.DEGREES
            crs = metadata[crs[9:].encode()].decode() if crs.startswith("projjson:") else crs.replace("srid:", "EPSG:")
            found.setdefault(column.path, ("WKB", crs))
        elif (logical["Type"], column.physical_type) == ("None", "BYTE_ARRAY") and column.path in ("geometry", "geom"):
            found.setdefault(column.path, ("WKB", None))
    return found


def _table(file: "ParquetFile", options: Options, remarks: Remarks) -> Table:
    table, geometries = file.read(), _geometries(file)
    if not geometries:
        return typed.from_frame(table.to_pandas(), options)
    name, (encoding, crs) = next(iter(geometries.items()))
    remarks.notes += [f"geometry from {name}"] * (len(geometries) > 1)
    found: list[Shape] = [
        cell if cell is None or encoding == "WKB" else {"type": _KINDS[encoding], "coordinates": _nested(cell)}
        for cell in table[name].to_pylist()
    ]
    frame = table.drop_columns([each for each in table.column_names if each in (*geometries, "bbox")]).to_pandas()
    return shapes.to_table(typed.columns_of(frame, options), found, crs, options, remarks, columns_first=True)


def _nested(cell: dict[str, float] | list[dict[str, float]]) -> list[object]:
    """GeoArrow's lists of records, as GeoJSON's lists of lists."""
    return [cell[axis] for axis in "xyz" if axis in cell] if isinstance(cell, dict) else list(map(_nested, cell))
