"""Writing a file so that a crash or a full disk leaves the previous one whole."""

import errno
import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

from mespmodels.formulations.core.errors import InputError

FileName: TypeAlias = str | os.PathLike[str]

RETRY_SECONDS = (0.01, 0.05, 0.2, 0.5)


def writable(path: FileName, what: str) -> Path:
    """The path, checked before any work is spent on what will go there."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The {what} takes the name of a file, not {path!r}.")
    path = Path(path)
    if path.is_dir() or not path.parent.is_dir() or not _takes_files(path.parent):
        raise InputError(f"Cannot write the {what} to {path}: name a file in a folder that exists and is writable.")
    return path


def _takes_files(folder: Path) -> bool:
    # Only trying tells: on Windows and on network drives, os.access says yes to folders that refuse.
    probe = folder / f".{uuid.uuid4().hex[:12]}.draft"
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        return error.errno in (errno.ENOSPC, errno.EDQUOT)  # there may be room by the time it is needed
    with suppress(OSError):
        probe.unlink()
    return True


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path`, once all of it is on the disk."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            _sync(stream.fileno())
        _replace(draft, path)
    finally:
        with suppress(OSError):
            draft.unlink()


def save(path: FileName, content: bytes) -> None:
    """Replace a user's file whole or not at all. A link is followed, and a pipe or a device is written to."""
    if os.path.exists(path) and not os.path.isfile(path):
        Path(path).write_bytes(content)
        return
    target = Path(os.path.realpath(path))
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
    with replacing(target) as stream:
        with suppress(OSError):
            shutil.copymode(target, stream.name)
        stream.write(content)


def _sync(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":  # there, fsync leaves the data in the drive's own cache
        import fcntl

        with suppress(OSError):  # not every file system can do more
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def _replace(draft: Path, path: Path) -> None:
    # Windows refuses while a reader, such as a virus scanner or a backup, has either file open.
    for pause in RETRY_SECONDS:
        with suppress(PermissionError):
            return os.replace(draft, path)
        time.sleep(pause)
    os.replace(draft, path)
