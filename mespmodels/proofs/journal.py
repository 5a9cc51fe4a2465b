"""Writing a proof: one line of JSON for each step of the search. docs/certificates.md gives the format."""

import base64
import gzip
import json
import os
import tempfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from mespmodels.files import replacing
from mespmodels.formulations.core.errors import InputError
from mespmodels.proofs.checker import FORMAT
from mespmodels.search.events import ROOT, Extents, Listener, Step

CHUNK = 1 << 20
_SYMBOLS = np.frombuffer(b"01.", np.uint8)  # FREE is -1


class Lines(Listener):
    """Steps held in memory, as a worker collects them."""

    def __init__(self) -> None:
        self._lines: list[bytes] = []

    def stepped(self, step: Step) -> None:
        before, after = step.node.state, step.after
        if step.outcome == "paused" and after is before and step.bound >= step.node.bound:
            return
        witness = step.verdict.witness if step.verdict else None
        line = {"node": _SYMBOLS[before].tobytes().decode(), **{k: _plain(k, v) for k, v in (witness or {}).items()}}
        if after is not None:
            fixed = np.flatnonzero(after != before)
            line |= {"fixed": np.column_stack([fixed, after[fixed]]).tolist(), "branch": int(step.branch)}
        self.relayed(step.engine, json.dumps(line, separators=(",", ":")).encode() + b"\n")

    def relayed(self, engine: str, proof: bytes) -> None:
        self._lines.append(proof)

    def take(self) -> bytes:
        lines, self._lines = b"".join(self._lines), []
        return lines


def _plain(key: str, value: object) -> object:
    if key == "log_weights" and isinstance(value, np.ndarray):
        return base64.b64encode(value.astype("<f4").tobytes()).decode()
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


class Journal(Lines):
    """Steps on their way to disk. Beside a checkpoint they outlive the process, so that a resumed run can go on.

    All engines write to one file. A certificate takes the stretches that lead to one engine's open nodes.
    """

    def __init__(self, target: Path, beside: Path | None, kept: Extents) -> None:
        super().__init__()
        self.target, self._extents = target, {ROOT: list(kept)}
        self._length = kept_bytes = max((end for _, end in kept), default=0)
        self._failure: OSError | None = None
        if target.exists() and target.stat().st_size and not is_certificate(target):
            raise InputError(f"{target} exists and is not a certificate. It was left as it is. Name another file.")
        self._stream: IO[bytes]
        if beside is None:
            self._stream = tempfile.TemporaryFile(dir=target.parent, buffering=0)  # noqa: SIM115
            return
        path = beside.with_name(beside.name + ".proof")
        if path.resolve() == target.resolve() or (path.exists() and not _holds_steps(path)):
            raise InputError(
                f"The proof so far goes beside the checkpoint, in {path}, but that name is taken. "
                "Nothing was changed. Name the checkpoint differently."
            )
        if kept_bytes and (not path.is_file() or path.stat().st_size < kept_bytes):
            raise InputError(
                f"The proof so far, {path}, is missing or cut short. Restore it, or resume without a certificate."
            )
        self._stream = path.open("a+b", buffering=0)
        self._stream.truncate(kept_bytes)

    def relayed(self, engine: str, proof: bytes) -> None:
        super().relayed(engine, proof)
        extents, start = self._extents[engine], self._length
        self._length += len(proof)
        extents.append((extents.pop()[0] if extents and extents[-1][1] == start else start, self._length))

    def forked(self, engine: str, source: str) -> None:
        self._extents[engine] = list(self._extents[source])

    def rested(self) -> None:
        lines = self.take()
        try:
            while lines and self._failure is None:
                lines = lines[self._stream.write(lines) :]
        except OSError as error:
            self._failure = error

    def extents(self, engine: str, durable: bool) -> Extents:
        """Where the engine's proof lies in the file. Raises OSError if a step could not be written."""
        self.rested()
        if durable and self._failure is None:
            try:
                os.fsync(self._stream.fileno())
            except OSError as error:
                self._failure = error
        if self._failure is not None:
            raise self._failure
        return list(self._extents[engine])

    def publish(self, claim: dict[str, Any], engine: str) -> None:
        extents = self.extents(engine, durable=False)
        with replacing(self.target) as raw, gzip.GzipFile("", "wb", 3, raw, mtime=0) as packed:
            packed.write(json.dumps(claim, allow_nan=False).encode() + b"\n")
            for start, end in extents:
                for place in range(self._stream.seek(start), end, CHUNK):
                    packed.write(self._stream.read(min(CHUNK, end - place)))
            packed.write(b'{"end":true}\n')

    def close(self) -> None:
        self._stream.close()


def _holds_steps(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            return b'{"node":'.startswith(stream.read(8))
    except OSError:
        return False


def is_certificate(path: Path) -> bool:
    try:
        with gzip.open(path) as stream:
            return FORMAT.encode() in stream.read(60)
    except (OSError, EOFError):
        return False
