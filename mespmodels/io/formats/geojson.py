"""GeoJSON. It is parsed as JSON, so that its points need no extra, and no link in it is followed."""

import json
import re

from mespmodels.formulations.core.errors import InputError
from mespmodels.io import source, systems
from mespmodels.io.dataset import Options, Remarks
from mespmodels.io.formats import shapes, typed
from mespmodels.io.formats.stored import reading
from mespmodels.io.table import Table

_TYPE = rb'"type"\s*:\s*"(Feature|FeatureCollection|MultiPoint|(Multi)?Polygon)"'


def is_geojson(text: bytes) -> bool:
    return bool(
        re.match(rb"\s*((//|#|```).*\s*){0,9}\{", text)
        and re.search(_TYPE, text)
        and not re.search(rb'"Topology"', text[:200])
    )


def read(text: bytes, options: Options, remarks: Remarks) -> Table:
    remarks.notes.append("GeoJSON")
    with reading("it as GeoJSON"):
        if re.match(rb"\{.*\}\s*\n\{", text):  # a feature on each line
            text = b'{"features": [%s]}' % b",".join(line for line in text.splitlines() if line.strip())
        document = json.loads(text)
        if (features := document.get("features")) is None:
            features = [document if "geometry" in document else {"geometry": document}]
            if (lone := features[0]["geometry"] or {}).get("type") == "MultiPoint":
                features = [{"geometry": {"type": "Point", "coordinates": point}} for point in lone["coordinates"]]
        records = [
            ({"id": feature["id"]} if "id" in feature else {}) | (feature.get("properties") or {})
            for feature in features
        ]
        names = list(dict.fromkeys(name for record in records for name in record))
        source.require_cells(len(records) * len(names))
        columns = [typed.column(name, [row.get(name) for row in records], options, j) for j, name in enumerate(names)]
        # The standard has degrees only, but older files name a system.
        crs = None if options.crs else systems.DEGREES
        if stated := document.get("crs"):
            about = stated.get("properties") or {}
            if (crs := about.get("name") or ("code" in about and f"EPSG:{about['code']}") or None) is None:
                if options.crs is None and options.geographic is None:
                    raise InputError(
                        "Its crs member names no reference system, and links are not followed. Give --crs."
                    )
            elif re.search(r"CRS:?84$", crs):
                crs = systems.DEGREES
        return shapes.to_table(
            columns, [feature.get("geometry") or None for feature in features], crs, options, remarks
        )
