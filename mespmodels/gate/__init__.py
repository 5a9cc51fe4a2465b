"""The one way in for the arrays, tables and labels that a user passes.

Each is copied at once, with its labels, its missing entries and its precision. `Labels` then aligns it.
"""

from mespmodels.gate.containers import (
    Data,
    Frame,
    Given,
    Series,
    as_pandas,
    index_of,
    is_frame,
    items,
    like,
    numbers,
    readings,
    scalar,
)
from mespmodels.gate.labels import Labels, Names, square
from mespmodels.gate.places import Places, places

__all__ = [
    "Data",
    "Frame",
    "Given",
    "Labels",
    "Names",
    "Places",
    "Series",
    "as_pandas",
    "index_of",
    "is_frame",
    "items",
    "like",
    "numbers",
    "places",
    "readings",
    "scalar",
    "square",
]
