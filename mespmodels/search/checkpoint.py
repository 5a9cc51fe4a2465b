"""Checkpoints: the open nodes and the incumbents, in the format that docs/long-runs.md describes.

Warm starts are left out, so the format does not depend on any engine.
"""

import hashlib
import json
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import TypeVar

import numpy as np

from mespmodels.engines.base import Division, Node
from mespmodels.files import replacing
from mespmodels.formulations.core.arrays import FREE, IN
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.region import Region
from mespmodels.search.events import Extents, Listener

MAGIC = b"mespmodels checkpoint"
VERSION = 2
_REMEDY = "It was left as it is. Name another file, or delete this one to start afresh."

T = TypeVar("T")


@dataclass(frozen=True)
class Checkpoint:
    fingerprint: str
    gap: float
    top: int
    subsets: list[list[int]]
    closed_bound: float
    nodes: int
    seconds: float
    proof: Extents | None  # the parts of the proof's journal that lead to these nodes
    open_nodes: list[Node]

    def save(self, path: Path) -> None:
        states: dict[bytes, int] = {}
        codes = [node.warm.code if isinstance(node.warm, Division) else b"" for node in self.open_nodes]
        numbers = [states.setdefault(node.state.tobytes(), len(states)) for node in self.open_nodes]
        header = {name: value for name, value in vars(self).items() if name != "open_nodes"}
        header |= {"closed_bound": repr(self.closed_bound), "open_count": len(codes), "state_count": len(states)}
        bounds = np.array([node.bound for node in self.open_nodes], "<f8").tobytes()
        places = np.array([numbers, [len(code) for code in codes]], "<u4").tobytes()
        payload = zlib.compress(b"".join([bounds, places, *states, *codes]), 1)
        content = b"%s %d\n%s\n%s" % (MAGIC, VERSION, json.dumps(header).encode(), payload)
        with replacing(path) as stream:
            stream.write(content + hashlib.sha256(content).digest())

    @staticmethod
    def load(path: Path, is_own: Callable[[str], bool], region: Region) -> "Checkpoint":
        """Every field is checked here, so that the search meets nothing that it could not have written."""
        try:
            stored = path.read_bytes()
        except OSError as error:
            raise InputError(f"Cannot read the checkpoint {path}: {error.strerror}. {_REMEDY}") from None
        content = stored[:-32]
        if not content.startswith(MAGIC) or hashlib.sha256(content).digest() != stored[-32:]:
            raise InputError(f"{path} is damaged, or is not a checkpoint. {_REMEDY}")
        try:
            first, second, payload = content.split(b"\n", 2)
            if (version := int(first[len(MAGIC) :])) > VERSION:
                raise InputError(f"The checkpoint {path} is of a later release. Upgrade mespmodels to resume it.")
            header = _typed(json.loads(second), dict, "the header")
            if not is_own(_typed(header.get("fingerprint"), str, "fingerprint")):
                raise _mismatch(path, "is for other data, or another s or other constraints")
            return _parsed(version, header, payload, region)
        except InputError:
            raise
        except (ValueError, zlib.error, RecursionError) as error:
            raise InputError(f"The checkpoint {path} is damaged: {error}. {_REMEDY}") from None

    def require_match(self, path: Path, gap: float, top: int, proving: bool) -> None:
        objections = {
            f"set nodes aside under the looser gap {self.gap:g}": self.gap > gap,
            f"kept only the best {self.top}": self.top < top,
            "kept no proof, so it cannot give a certificate": proving and self.proof is None,
        }
        for objection, applies in objections.items():
            if applies:
                raise _mismatch(path, objection)


def _mismatch(path: Path, objection: str) -> InputError:
    return InputError(
        f"The checkpoint {path} {objection}. It was left as it is. Repeat the original request, or name another file."
    )


def _typed(value: object, kind: type[T], name: str) -> T:
    if type(value) is not kind:  # not isinstance: true is no integer
        raise ValueError(f"{name} is not of type {kind.__name__}")
    return value


def _whole(value: object, name: str, least: int = 0, below: int = 2**62) -> int:
    if not least <= (number := _typed(value, int, name)) < below:
        raise ValueError(f"{name} is out of range")
    return number


def _amount(value: object, name: str) -> float:
    number = float(_whole(value, name)) if type(value) is int else _typed(value, float, name)
    if not number >= 0:
        raise ValueError(f"{name} is out of range")
    return number


def _parsed(version: int, header: dict[str, object], payload: bytes, region: Region) -> Checkpoint:
    _whole(version, "the version", 1)
    subsets = [
        [_whole(index, "an index", 0, region.n) for index in _typed(subset, list, "a subset")]
        for subset in _typed(header.get("subsets"), list, "subsets")
    ]
    if not all(len(subset) == region.s and region.admits(np.array(subset, np.intp)) for subset in subsets):
        raise ValueError("a subset is not feasible")
    if not (closed_bound := float(_typed(header.get("closed_bound"), str, "closed_bound"))) <= inf:
        raise ValueError("closed_bound is not a number")
    top = _whole(header.get("top"), "top", 1)
    if closed_bound > -inf and len({frozenset(subset) for subset in subsets}) < top:
        raise ValueError("it set nodes aside, and lacks the subsets that allowed that")
    extents, proof = header.get("proof"), None
    if version == 1 and header.get("journal_bytes") is not None:
        extents = [[0, header["journal_bytes"]]]
    if extents is not None:
        pairs = [_typed(extent, list, "an extent") for extent in _typed(extents, list, "proof")]
        proof = [(_whole(a, "an extent"), _whole(b, "an extent", a)) for a, b in pairs]
    count = _whole(header.get("open_count"), "open_count")
    distinct = None if version == 1 else _whole(header.get("state_count"), "state_count", 0, count + 1)
    return Checkpoint(
        str(header["fingerprint"]),
        _amount(header.get("gap"), "gap"),
        top,
        subsets,
        closed_bound,
        _whole(header.get("nodes"), "nodes"),
        _amount(header.get("seconds"), "seconds"),
        proof,
        _nodes(zlib.decompress(payload), count, distinct, region),
    )


def _nodes(payload: bytes, count: int, distinct: int | None, region: Region) -> list[Node]:
    """In version 1, where `distinct` is None, each node has a state of its own and no division."""
    start = (8 if distinct is None else 16) * count
    end = start + region.n * (count if distinct is None else distinct)
    if end > len(payload):
        raise ValueError("open nodes are missing")
    bounds, states = np.frombuffer(payload, "<f8", count), np.frombuffer(payload[start:end], np.int8)
    numbers, lengths = np.arange(count), np.zeros(count, np.intp)
    if distinct is not None:
        numbers, lengths = np.frombuffer(payload[8 * count : start], "<u4").astype(np.intp).reshape(2, count)
    rows, fixed = states.reshape(-1, region.n), region.state != FREE
    if end + lengths.sum() != len(payload) or not np.array_equal(np.unique(numbers), np.arange(len(rows))):
        raise ValueError("its open nodes do not match their count")
    if np.isnan(bounds).any() or ((rows < FREE) | (rows > IN)).any() or (rows[:, fixed] != region.state[fixed]).any():
        raise ValueError("an open node is not one of this problem")
    own, ends = [row.copy() for row in rows], (end + lengths.cumsum()).tolist()
    return [
        Node(own[number], bound, Division(payload[stop - length : stop]) if length else None)
        for number, bound, length, stop in zip(numbers.tolist(), bounds.tolist(), lengths.tolist(), ends, strict=True)
    ]


class Saver(Listener):
    """Saves the search every so many seconds. A failure is told to `complain`, and the search goes on."""

    def __init__(
        self, path: Path, every: float, snapshot: Callable[[], Checkpoint], complain: Callable[[str], None]
    ) -> None:
        self._path, self._every, self._snapshot, self._complain = path, every, snapshot, complain
        self._saved_at = time.perf_counter()

    def rested(self) -> None:
        if time.perf_counter() - self._saved_at >= self._every:
            self.save()

    def save(self) -> None:
        try:
            self._snapshot().save(self._path)
        except (OSError, MemoryError) as error:
            cause = error.strerror if isinstance(error, OSError) else "out of memory"
            self._complain(f"The checkpoint {self._path} could not be written ({cause}); any earlier one is whole.")
        self._saved_at = time.perf_counter()
