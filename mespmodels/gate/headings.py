"""Which axis a column's heading names, the same for a file and for a table in memory."""

import re
import unicodedata
from functools import lru_cache
from typing import Literal, NamedTuple

Axis = Literal["latitude", "longitude", "x", "y"]
DECLARED, HEADED, MENTIONED, LETTERED = range(4)  # kinds of evidence, from the strongest

_NAMES: dict[Axis, str] = {
    "latitude": "latitude|latitud|latitudine|lat|ylat|breite|breitengrad|breedtegraad|широта|纬度|緯度|위도",
    "longitude": "longitude|longitud|longitudine|long|lon|lng|xlon|xlong|länge|laenge|längengrad|laengengrad"
    "|lengtegraad|долгота|经度|経度|경도",
    "x": "x|easting|eastings|east|utme|rechtswert|ostwert",
    "y": "y|northing|northings|north|utmn|hochwert|nordwert",
}
_GLOBE = r"dec|decimal|dd|dms|deg|degrees?|d|va|site|station|stn|gps|geo|geogr|geographische|wgs|nad|measure|[nsew]|\d"
_PLANE = "coord|coords|coordinate|location|loc|pos|position|point|utm|proj|site|station|m|km|ft"
_PATTERNS = {
    axis: re.compile(f"(?:{around})*(?:{names})(?:{around})*")
    for axis, names in _NAMES.items()
    for around in [_PLANE if axis in ("x", "y") else _GLOBE]
}
_MENTIONS: dict[str, Axis] = {"lat": "latitude", "latitude": "latitude", "easting": "x", "northing": "y"}
_MENTIONS |= {"lon": "longitude", "lng": "longitude", "longitude": "longitude"}


class Clue(NamedTuple):
    axis: Axis
    strength: int


@lru_cache(maxsize=64)  # each heading is asked about many times running
def plain_name(name: str) -> str:
    """A heading in lower case, without units in brackets, spaces or punctuation, for matching against known words."""
    return re.sub(r"[\W_]+", "", re.sub(r"[(\[].*[)\]]", "", unicodedata.normalize("NFKC", name).lower()))


def heading_words(name: str) -> list[str]:
    """The words and numbers of a heading, in lower case and without units: SiteID_2 (m) gives site, id, 2."""
    bare = re.sub(r"[(\[].*[)\]]", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).lower())


@lru_cache(maxsize=1000)
def by_heading(name: str) -> Clue | None:
    plain = plain_name(name)
    for axis, pattern in _PATTERNS.items():
        if len(plain) < 40 and pattern.fullmatch(plain):
            # East and North are as often the names of stations.
            return Clue(axis, LETTERED if plain in ("east", "north") else HEADED)
    axes = {_MENTIONS[word] for word in heading_words(name) if word in _MENTIONS}
    return Clue(axes.pop(), MENTIONED) if len(axes) == 1 else None
