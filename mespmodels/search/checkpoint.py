"""Checkpoints: the open nodes and the incumbents, in the format that docs/long-runs.md describes.

Warm starts are left out, so the format does not depend on any engine.
"""

import hashlib
import json
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mespmodels.engines.base import Node
from mespmodels.files import replacing
from mespmodels.formulations.core.errors import InputError

MAGIC = b"mespmodels checkpoint"
VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    fingerprint: str
    gap: float
    top: int
    subsets: list[list[int]]
    closed_bound: float
    nodes: int
    seconds: float
    journal_bytes: int | None  # how much of the proof journal these nodes account for
    open_nodes: list[Node]

    def save(self, path: Path) -> None:
        header = {name: value for name, value in vars(self).items() if name != "open_nodes"}
        header |= {"closed_bound": repr(self.closed_bound), "open_count": len(self.open_nodes)}
        bounds = np.array([node.bound for node in self.open_nodes], dtype="<f8").tobytes()
        payload = zlib.compress(bounds + b"".join(node.state.tobytes() for node in self.open_nodes), 1)
        content = b"%s %d\n%s\n%s" % (MAGIC, VERSION, json.dumps(header).encode(), payload)
        with replacing(path) as stream:
            stream.write(content + hashlib.sha256(content).digest())

    @staticmethod
    def load(path: Path) -> "Checkpoint":
        remedy = "It was left as it is. Name another file, or delete this one to start afresh."
        try:
            stored = path.read_bytes()
        except OSError as error:
            raise InputError(f"Cannot read the checkpoint {path}: {error.strerror}. {remedy}") from None
        content = stored[:-32]
        if not content.startswith(MAGIC) or hashlib.sha256(content).digest() != stored[-32:]:
            raise InputError(f"{path} is damaged, or is not a checkpoint. {remedy}")
        first, second, payload = content.split(b"\n", 2)
        if int(first[len(MAGIC) :]) != VERSION:
            raise InputError(f"The checkpoint {path} was written by a later release. Upgrade mespmodels to resume it.")
        header, payload = json.loads(second), zlib.decompress(payload)
        count = header.pop("open_count")
        bounds = np.frombuffer(payload, "<f8", count).tolist()
        states = np.frombuffer(payload, np.int8, offset=8 * count).reshape(count, -1 if count else 0)
        header["closed_bound"] = float(header["closed_bound"])
        return Checkpoint(
            **header, open_nodes=[Node(state.copy(), bound) for state, bound in zip(states, bounds, strict=True)]
        )

    def require_match(self, path: Path, fingerprint: str, gap: float, top: int, proving: bool) -> None:
        objections = {
            "is for other data, or another s or other constraints": self.fingerprint != fingerprint,
            f"set nodes aside under the looser gap {self.gap:g}": self.gap > gap,
            f"kept only the best {self.top}": self.top < top,
            "kept no proof, so it cannot give a certificate": proving and self.journal_bytes is None,
        }
        for objection, applies in objections.items():
            if applies:
                raise InputError(
                    f"The checkpoint {path} {objection}. It was left as it is. "
                    "Repeat the original request, or name another file."
                )
