"""Writing a proof: one line of JSON for each step of the search. docs/certificates.md gives the format."""

import base64
import gzip
import json
import os
import shutil
import tempfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from mespmodels.engines.base import Witness
from mespmodels.files import replacing
from mespmodels.formulations.core.arrays import State
from mespmodels.formulations.core.errors import InputError
from mespmodels.proofs.checker import FORMAT

_SYMBOLS = np.frombuffer(b"01.", np.uint8)  # FREE is -1


class Lines:
    """Steps held in memory, as a worker collects them."""

    def __init__(self) -> None:
        self._lines: list[bytes] = []

    def record(self, before: State, after: State | None, branch: int, witness: Witness | None) -> None:
        step = {"node": _SYMBOLS[before].tobytes().decode(), **{k: _plain(k, v) for k, v in (witness or {}).items()}}
        if after is not None:
            fixed = np.flatnonzero(after != before)
            step |= {"fixed": np.column_stack([fixed, after[fixed]]).tolist(), "branch": int(branch)}
        self._lines.append(json.dumps(step, separators=(",", ":")).encode() + b"\n")

    def extend(self, lines: bytes) -> None:
        self._lines.append(lines)

    def take(self) -> bytes:
        lines, self._lines = b"".join(self._lines), []
        return lines


def _plain(key: str, value: Any) -> Any:
    if key == "log_weights":
        return base64.b64encode(value.astype("<f4").tobytes()).decode()
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


class Journal(Lines):
    """Steps on their way to disk. Beside a checkpoint they outlive the process, so that a resumed run can go on."""

    def __init__(self, target: Path, beside: Path | None, kept_bytes: int = 0) -> None:
        super().__init__()
        self.target = target
        self.failure: str | None = None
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

    def flush(self, durable: bool = False) -> int | None:
        """Write what is held. Returns the journal's length, or None once a write has failed."""
        lines = self.take()
        if self.failure is None:
            try:
                while lines:
                    lines = lines[self._stream.write(lines) :]
                if durable:
                    os.fsync(self._stream.fileno())
            except OSError as error:
                self.failure = error.strerror
        return None if self.failure else self._stream.seek(0, os.SEEK_END)

    def publish(self, claim: dict[str, Any]) -> None:
        """Write the certificate. Raises OSError if it, or an earlier step, could not be written."""
        if self.flush() is None:
            raise OSError(0, self.failure)
        self._stream.seek(0)
        with replacing(self.target) as raw, gzip.GzipFile("", "wb", 3, raw, mtime=0) as packed:
            packed.write(json.dumps(claim, allow_nan=False).encode() + b"\n")
            shutil.copyfileobj(self._stream, packed)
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
