"""numba's cache of machine code, made so that no fault of it stops a solve or runs damaged code."""

import pickle
import warnings
import zlib
from collections.abc import Hashable
from contextlib import suppress
from functools import cache
from importlib import import_module

import numba
from numba.core import caching, serialize
from numba.core.runtime import rtsys

_InTreeLocator = getattr(caching, "InTreeCacheLocator", None) or caching._InTreeCacheLocator  # private in old numba


class _ReadOnlyLocator(_InTreeLocator):  # type: ignore[misc, valid-type]
    """The last resort. numba passes over a folder that it cannot write to, even one filled when it was installed."""

    def ensure_cache_path(self) -> None:
        pass


class _Impl(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (*caching.CompileResultCacheImpl._locator_classes, _ReadOnlyLocator)


class _SealedFiles:
    """Each entry carries its key and a checksum, since numba's index can outlive the data that it was written for."""

    def __init__(self, files: caching.IndexDataCacheFile) -> None:
        self._files, self.flush = files, files.flush

    def save(self, key: Hashable, entry: object) -> None:
        content = serialize.dumps((numba.__version__, key, entry))
        self._files.save(key, (zlib.crc32(content), content))

    def load(self, key: Hashable) -> object:
        sealed = self._files.load(key)
        if sealed is None or sealed[0] != zlib.crc32(sealed[1]):
            return None
        if b"_numba_hashsecret" in sealed[1]:
            import_module("numba.cpython.hashing")
        version, stored_key, entry = pickle.loads(sealed[1])
        return entry if (version, stored_key) == (numba.__version__, key) else None


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """What cannot be read is compiled again, and what cannot be written is used all the same."""

    _impl_class = _Impl

    def __init__(self, function: object) -> None:
        super().__init__(function)
        self._cache_file: _SealedFiles = _SealedFiles(self._cache_file)

    def load_overload(self, signature: object, context: object) -> object:
        try:
            # numba would first load all that it needs to compile, which is a sixth of a short run. Machine code needs
            # only the runtime's symbols, and those of hashing if it hashes.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()  # saving reads the index first
            return None

    def save_overload(self, signature: object, machine_code: object) -> None:
        try:
            super().save_overload(signature, machine_code)
        except Exception as error:  # a full disk, a read-only folder, or a damaged index that could not be cleared
            _warn_once(self.cache_path, getattr(error, "strerror", None) or "its index is damaged")


@cache
def _warn_once(folder: str, cause: str) -> None:
    warnings.warn(
        f"The compiled kernels cannot be kept in {folder} ({cause}), so each run compiles them again. "
        "Set NUMBA_CACHE_DIR to a folder that is writable and has room.",
        RuntimeWarning,
        stacklevel=1,
    )
