"""The variables' names, and how a user's labels, indices and labelled numbers are matched to them."""

import unicodedata
import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence, Set
from dataclasses import replace
from datetime import date, datetime
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.formulations.core.errors import InputError, unknown
from mespmodels.gate.containers import Axis, Data, Given, Series, index_of, is_frame, items, numbers
from mespmodels.text import listed

Names: TypeAlias = Hashable | Iterable[Hashable]  # labels or indices in any container, or one of them bare


def _key(label: Hashable) -> Hashable:
    """What a label is matched by: a day is the same whichever library spells it."""
    if type(label) is date:
        return datetime(label.year, label.month, label.day)
    return tuple(map(_key, label)) if type(label) is tuple else label


def _places(labels: Iterable[Hashable]) -> dict[Hashable, int]:
    return {_key(label): i for i, label in enumerate(labels)}


def _reordering(keys: Sequence[Hashable], labels: Sequence[Hashable] | None) -> Indices | None:
    """Where each key is among the labels, if they are the same but for their order."""
    if labels is None or len(keys) != len(labels):
        return None
    place = _places(labels)
    found = [place.get(_key(key), -1) for key in keys]
    return np.array(found, dtype=np.intp) if -1 not in found and len(set(found)) == len(found) else None


def _misplaced(keys: Sequence[Hashable], labels: Sequence[Hashable]) -> bool:
    """Whether some text stands among both, at different places."""
    place = _places(labels)
    return any(isinstance(key, str) and place.get(key, i) != i for i, key in enumerate(keys))


class Labels(tuple[Hashable, ...]):
    """Unique names, in the order of the variables. Without names, the positions serve."""

    invented = False  # whether the user gave none
    table_index: Axis = None  # the index of the table that the names came from, which its other columns share

    @staticmethod
    def of(given: Iterable[Hashable] | None, n: int, own: Axis = None) -> "Labels":
        """The names that were given, or else the data's `own`, or else the positions."""
        if isinstance(given, Labels) and len(given) == n and (own is None or (given == own and not given.invented)):
            return given
        if given is None and own is None:
            labels = Labels(range(n))
            labels.invented = True
            return labels
        if given is None:
            labels = Labels(own or ())
        elif not isinstance(given, Iterable) or isinstance(given, set | frozenset) or is_frame(given):
            raise InputError(f"labels takes a list of the {n} variables' names, not a {type(given).__name__}.")
        else:
            labels = Labels(items(list(given) if isinstance(given, str | Set | dict) else given, "labels"))
        if len(labels) != n:
            raise InputError(f"There are {len(labels)} labels for {n} variables. Give one label for each.")
        if {*map(type, labels)} <= {int, str} and len({*labels}) == n:  # the usual case, which is quick to check
            return labels if given is None else labels._renaming(own, index_of(given))
        if odd := [label for label in labels if not isinstance(label, Hashable)]:
            raise InputError(f"{odd[0]!r} cannot be a label. Use text, numbers or tuples.")
        if repeated := [label for label, count in Counter(map(_key, labels)).items() if count > 1]:
            raise InputError(f"Duplicate labels: {listed(map(repr, repeated))}. Give each variable its own name.")
        return labels if given is None else labels._renaming(own, index_of(given))

    def _renaming(self, own: Axis, index: Axis) -> "Labels":
        named = own is not None and not Labels(own).positional
        if named and index is not None and (order := _reordering(own or (), index)) is not None:
            renamed = Labels(self[i] for i in order)
        elif named and (order := _reordering(self, own)) is not None and (np.diff(order) < 0).any():
            raise InputError(
                "labels has the data's own labels in another order. To keep those, leave labels out; "
                "to rename the variables by position, pass the data as .to_numpy()."
            )
        elif named and _misplaced(index or (), own or ()):
            raise InputError(
                "labels is indexed by only some of the data's own labels, and in another order. "
                "Make the two match; or, to rename the variables by position, pass labels as .to_numpy()."
            )
        else:
            renamed = self
        renamed.table_index = own if named or index is None else index
        return renamed

    @property
    def positional(self) -> bool:
        return self.invented or self == tuple(range(len(self)))

    @cached_property
    def _place(self) -> dict[Hashable, int]:
        return _places(self)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_place"}

    def series(self, values: Vector, name: str) -> Series:
        import pandas as pd

        return pd.Series(values, list(self), name=name, copy=True)

    def from_text(self, written: Iterable[str]) -> list[Hashable]:
        """What was typed or read, as labels where they match and otherwise, if digits, as indices."""
        texts = [unicodedata.normalize("NFC", str(text)) for text in written]
        if not texts:
            return []
        spelled = {} if self.invented else {str(label): label for label in self}
        numbered = not self.positional and any(text.isdecimal() for text in spelled)
        return [spelled.get(text, int(text) if text.isdecimal() and not numbered else text) for text in texts]

    def positions(self, given: Names, role: str, *, repeats: bool = False, count: int | None = None) -> Indices:
        """Where the items are. `count`, if known, tells a tuple of items from one label that is a tuple."""
        wanted = items(given, role)
        if wanted is None or (isinstance(wanted, list) and not wanted):
            return np.zeros(0, np.intp)
        place = self._place
        if isinstance(wanted, tuple):
            wanted = self._untupled(wanted, place, role, count)
        elif not isinstance(wanted, list):
            wanted = [wanted]
        found, indices, contested = [], [], False
        for item in wanted:
            if isinstance(item, bool) or not isinstance(item, Hashable):
                raise InputError(f"{role} takes labels or indices, not {item!r}. For a mask, use numpy.flatnonzero.")
            if (key := _key(item)) in place:
                found.append(place[key])
                contested |= self._could_be_index(item) and place[key] != item
            elif isinstance(item, int) and self._could_be_index(item):
                found.append(item)
                indices.append(item)
            elif self.positional:
                raise InputError(f"Unknown variable {item!r} in {role}: use indices from 0 to {len(self) - 1}.")
            else:
                raise unknown(f"label in {role}:", item, self)
        if indices:
            self._doubt_index(indices[0], role, contested)
        repeated = [self[i] for i, times in Counter(found).items() if times > 1]
        if repeated and not repeats:
            raise InputError(f"{role} has duplicate entries: {listed(map(repr, repeated))}. Name each variable once.")
        return np.array(found, dtype=np.intp)

    def _could_be_index(self, item: Hashable) -> bool:
        return isinstance(item, int) and 0 <= item < len(self)

    def _untupled(
        self, given: tuple[Hashable, ...], place: dict[Hashable, int], role: str, count: int | None
    ) -> list[Hashable]:
        if not all(isinstance(item, Hashable) for item in given) or _key(given) not in place or (count or 1) > 1:
            return list(given)
        if count is None and all(_key(item) in place or self._could_be_index(item) for item in given):
            raise InputError(
                f"{role} is {given!r}, which is both a label and a list of variables. "
                f"For the label write [{given!r}], and for the list write {list(given)!r}."
            )
        return [given]

    def _doubt_index(self, index: int, role: str, contested: bool) -> None:
        """Among labels that are whole numbers, one that is absent looks just like an index."""
        whole = [label for label in self if isinstance(label, int | float) and label % 1 == 0]
        remedy = f"For the variable at position {index} write its label, {self[index]!r}; otherwise leave {index} out."
        if contested:
            raise InputError(f"{role} mixes labels and indices, and the labels are integers too. {remedy}")
        if len(whole) == len(self):
            doubt = f"{role} has {index}, which is not among the labels, though they are integers too"
            if any(0 <= label <= len(self) for label in whole):
                raise InputError(f"{doubt}. {remedy}")
            warnings.warn(f"{doubt}: it is taken as a position. {remedy}", RuntimeWarning, stacklevel=4)

    def _readings(self, keys: tuple[Hashable, ...], role: str) -> list[Indices]:
        """Each way in which the labels of a full, ordered axis could be meant."""
        in_order = np.arange(len(self))
        by_label = None if self.invented else _reordering(keys, self)
        by_table, by_position = _reordering(keys, self.table_index), _reordering(keys, range(len(self)))
        if by_label is not None:
            return [by_label] if by_table is None else [by_label, by_table]
        if by_table is not None:  # an index that counts from 0 may be one that was reset
            return [by_table, in_order] if Labels(keys).positional else [by_table]
        if by_position is not None and (self.invented or not any(map(self._could_be_index, self))):
            return [by_position, in_order]
        try:
            return [self.positions(list(keys), role)]
        except InputError as error:
            raise InputError(f"{error} To take {role} in its present order, pass .to_numpy().") from None

    def arranged(self, given: Given, role: str, axis: int = 0, *, complete: bool = True) -> Matrix:
        """The values, with one axis in the variables' order. Unless `complete`, a variable that is not named is 0."""
        keys, values = (given.rows, given.columns)[axis], given.values
        if keys is None:
            if values.shape[axis : axis + 1] != (len(self),):
                raise InputError(
                    f"{role} has shape {values.shape}, but there are {len(self)} variables. "
                    f"Give one {('number', 'row', 'column')[(values.ndim > 1) + axis]} for each variable."
                )
            return values
        full = given.ordered and len(keys) == len(self)
        readings = self._readings(keys, role) if full else [self.positions(list(keys), role)]
        if complete and len(keys) < len(self):
            absent = [self[i] for i in np.setdiff1d(np.arange(len(self)), readings[0])]
            raise InputError(f"{role} lacks {listed(map(repr, absent))}. Give a number for every variable.")
        meanings = [np.zeros((*values.shape[:axis], len(self), *values.shape[axis + 1 :])) for _ in readings]
        for meaning, reading in zip(meanings, readings, strict=True):
            np.moveaxis(meaning, axis, 0)[reading] = np.moveaxis(values, axis, 0)
        if not np.array_equal(meanings[0], meanings[-1], equal_nan=True):
            raise InputError(
                f"{role} is labelled {listed(map(repr, keys), 5)}, which could be matched to the variables in two ways "
                f"that disagree. For its present order pass .to_numpy(); to match by label, index it by the problem's "
                f"labels ({listed(map(repr, self), 5)}) and pass a dict, or sort it so: .loc[labels].to_numpy()."
            )
        return meanings[0]

    def vector(self, given: Data, role: str, *, complete: bool = False) -> Vector:
        """One number a variable, from a sequence or by label."""
        found = numbers(given, role).flat()
        if found.values.ndim != 1:
            raise InputError(
                f"{role} has shape {found.values.shape}, but there are {len(self)} variables. Give one number each."
            )
        return self.arranged(found, role, complete=complete)

    def matrix(self, given: Data, role: str) -> Matrix:
        """A number for each pair of variables."""
        found = square(given, role)
        if found.values.shape != (len(self), len(self)):
            raise InputError(
                f"{role} has shape {found.values.shape}, but must be {len(self)} x {len(self)}. Make them match."
            )
        return self.arranged(found.holding(self.arranged(found, role)), role, 1)


def square(given: Data, name: str) -> Given:
    """A matrix with its columns in the order of its rows, and one set of labels. Other shapes pass as they are."""
    found = numbers(given, name)
    n, sides = len(np.atleast_1d(found.values)), [found.rows, found.columns]
    if found.values.shape != (n, n):
        return found
    rows, columns = (None if side is None else Labels.of(None, n, side) for side in sides)
    if rows is None or columns is None:
        return replace(found, rows=found.rows or found.columns, columns=found.rows or found.columns)
    for first, second in ((rows, columns), (list(map(str, rows)), list(map(str, columns)))):
        if (order := _reordering(first, second)) is not None:
            in_order = found.holding(found.values.take(order, 1)) if (np.diff(order) < 0).any() else found
            return replace(in_order, columns=found.rows)
    if rows.positional or columns.positional:
        names = found.columns if rows.positional else found.rows
        return replace(found, rows=names, columns=names)
    odd = [label for label in (*rows, *columns) if (label in rows) != (label in columns)]
    raise InputError(
        f"The rows and columns of {name} have different labels: {listed(map(repr, odd))}. Make them match."
    )
