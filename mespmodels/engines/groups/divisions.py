"""A node of lists outside the compiled search: as a frontier and a checkpoint keep it, in the problem's own indices."""

import hashlib
import zlib
from dataclasses import dataclass

import numpy as np

from mespmodels.engines.base import Division
from mespmodels.formulations.core.arrays import Indices, Vector
from mespmodels.formulations.core.errors import InputError

VERSION = 1
_HEAD = np.dtype([("version", "<u4"), ("lists", "<u4"), ("weighted", "<u4"), ("share", "<f8")])
_WEIGHT = np.dtype([("list", "<u4"), ("variable", "<u4"), ("weight", "<f8")])


@dataclass(frozen=True)
class Part:
    """The picks that a state leaves to be made. The last three fields have an entry for each member of each list."""

    share: float  # of the whole tree
    counts: Indices
    owners: Indices
    members: Indices
    weights: Vector

    def encoded(self, n: int) -> Division:
        """Compressed: a head, the counts, the weights that are not zero, and a bit for each list and variable."""
        weighted = np.flatnonzero((self.weights > 0) & (self.weights < np.inf))  # an overflow only loses a hint
        head = np.array((VERSION, len(self.counts), len(weighted), self.share), _HEAD)
        weights = np.empty(len(weighted), _WEIGHT)
        weights["list"], weights["variable"] = self.owners[weighted], self.members[weighted]
        weights["weight"] = self.weights[weighted]
        held = np.zeros(len(self.counts) * n, bool)
        held[self.owners * n + self.members] = True
        pieces = head, self.counts.astype("<u4"), weights, np.packbits(held)
        return Division(zlib.compress(b"".join(piece.tobytes() for piece in pieces), 1))

    @staticmethod
    def decoded(division: Division, n: int) -> "Part":
        try:
            return _parsed(zlib.decompress(division.code), n)
        except (ValueError, zlib.error) as error:
            raise InputError(
                f"A node of the checkpoint cannot be read: {error}. Delete the checkpoint to start afresh."
            ) from None


def _parsed(raw: bytes, n: int) -> Part:
    version, lists, weighted, share = np.frombuffer(raw, _HEAD, 1).item()
    if version != VERSION:
        raise ValueError(f"its groups have format version {version}")
    counts = np.frombuffer(raw, "<u4", lists, _HEAD.itemsize).astype(np.intp)
    hints = np.frombuffer(raw, _WEIGHT, weighted, _HEAD.itemsize + 4 * lists)
    bits = np.frombuffer(raw, np.uint8, offset=_HEAD.itemsize + 4 * lists + hints.nbytes)
    if not (lists and counts.all() and len(bits) == -(-lists * n // 8) and 0 <= share <= 1):
        raise ValueError("its groups are malformed")
    keys = np.flatnonzero(np.unpackbits(bits, count=lists * n).view(bool))
    hinted = hints["list"].astype(np.intp) * n + hints["variable"]
    places, weights = np.searchsorted(keys, hinted), np.zeros(len(keys))
    if not ((places < len(keys)).all() and ((hints["weight"] > 0) & (hints["weight"] < np.inf)).all()):
        raise ValueError("its weights are malformed")
    weights[places] = hints["weight"]
    owners = np.repeat(np.arange(lists), np.diff(np.searchsorted(keys, n * np.arange(lists + 1))))
    return Part(share, counts, owners, keys - owners * n, weights)


def name(division: Division) -> str:
    """What a proof calls the node."""
    return hashlib.sha256(division.code).hexdigest()[:20]
