"""Typed values out of one line of JSON. Nothing else in the checker meets what `json` returns."""

import base64
import math
from collections.abc import Collection

import numpy as np

from mespmodels.proofs.checker.data import Rejected
from mespmodels.proofs.checker.entries import Array


class Fields:
    """A JSON object. Each method returns one key's value, or rejects it for its type, shape or range.

    Types are compared with `is`, because Python takes `true` for an integer, and NumPy takes it for a mask.
    """

    def __init__(self, raw: object, where: str) -> None:
        if type(raw) is not dict:
            raise Rejected(f"{where} is not a JSON object")
        self._raw: dict[str, object] = raw
        self._where = where

    def __contains__(self, key: str) -> bool:
        return key in self._raw

    def wrong(self, key: str, wanted: str) -> Rejected:
        return Rejected(f"{self._where} is malformed: '{key}' must be {wanted}")

    def flag(self, key: str) -> bool:
        if type(value := self._raw.get(key)) is not bool:
            raise self.wrong(key, "true or false")
        return value

    def text(self, key: str, among: Collection[str] | None = None) -> str:
        if type(value := self._raw.get(key)) is not str or (among is not None and value not in among):
            raise self.wrong(key, "text" if among is None else f"one of {', '.join(among)}")
        return value

    def integer(self, key: str, least: int = 0, most: int = 2**31) -> int:
        if type(value := self._raw.get(key)) is not int or not least <= value <= most:
            raise self.wrong(key, f"an integer from {least} to {most}")
        return value

    def number(self, key: str, least: float = -1e300, most: float = 1e300) -> float:
        value = self._raw.get(key)
        if not ((type(value) is int or type(value) is float) and least <= value <= most):
            raise self.wrong(key, f"a number from {least:g} to {most:g}")
        return float(value)

    def spelled(self, key: str) -> float:
        """A number written as text, so that it may be infinite."""
        try:
            value = float(self.text(key))
        except ValueError:
            value = math.nan
        if math.isnan(value):
            raise self.wrong(key, "a number, written as text")
        return value

    def indices(self, key: str, below: int, count: int | None = None, distinct: bool = False) -> Array:
        values = np.array(self._list(key, {int}, "integers", count), dtype=object)
        if not all(0 <= value < below for value in values) or (distinct and len(set(values)) < len(values)):
            raise self.wrong(key, f"{'distinct ' * distinct}integers from 0 to {below - 1}")
        return values.astype(np.intp)

    def index_lists(self, key: str, below: int) -> list[list[int]]:
        lists = [entry for entry in self._list(key, {list}, "lists") if type(entry) is list]
        if not all(type(index) is int and 0 <= index < below for entry in lists for index in entry):
            raise self.wrong(key, f"lists of integers from 0 to {below - 1}")
        return lists

    def texts(self, key: str) -> list[str]:
        return [str(entry) for entry in self._list(key, {str}, "texts")]

    def numbers(self, key: str, count: int | None = None) -> Array:
        if not np.isfinite(values := self._floats(key, count)).all():
            raise self.wrong(key, "a list of finite numbers")
        return values

    def hints(self, key: str, count: int) -> Array:
        """Part of a dual point. A method that failed may leave NaN there, and zero is as valid as any number."""
        values = self._floats(key, count)
        return np.where(np.isfinite(values), values, 0.0)

    def packed(self, key: str, count: int, dtype: str = "<f4") -> Array:
        """Floats in base64. They need not be finite."""
        try:
            return np.frombuffer(base64.b64decode(self.text(key), validate=True), dtype).astype(float).reshape(count)
        except ValueError:
            raise self.wrong(key, f"{count} numbers in base64") from None

    def columns(self, key: str, *names: str) -> "Fields":
        """A list with an entry for each name, as an object."""
        return Fields(dict(zip(names, self._list(key, {list}, "lists", len(names)), strict=True)), self._where)

    def rows(self, key: str, *names: str) -> "Fields":
        """A list of lists that each have an entry for each name, as an object of columns."""
        rows = [row for row in self._list(key, {list}, "lists") if type(row) is list]
        if any(len(row) != len(names) for row in rows):
            raise self.wrong(key, f"a list of [{', '.join(names)}]")
        return Fields({name: [row[k] for row in rows] for k, name in enumerate(names)}, self._where)

    def objects(self, key: str) -> list["Fields"]:
        return [Fields(entry, self._where) for entry in self._list(key, {dict}, "objects")]

    def _floats(self, key: str, count: int | None) -> Array:
        try:
            return np.array(self._list(key, {int, float}, "numbers", count), dtype=float)
        except OverflowError:
            raise self.wrong(key, "within the range of double precision") from None

    def _list(self, key: str, types: set[type], what: str, count: int | None = None) -> list[object]:
        values = self._raw.get(key)
        if type(values) is not list or not set(map(type, values)) <= types or count not in (None, len(values)):
            raise self.wrong(key, f"a list of {what}" if count is None else f"a list of {count} {what}")
        return values
