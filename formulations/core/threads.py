"""One BLAS thread while the library works, since that is fastest on small matrices."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import LibController

_lock = threading.Lock()
_callers_counts: list[list[int]] = []  # one entry for each solve under way, all the same


@cache
def _libraries() -> list["LibController"]:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set(counts: list[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        if library.get_num_threads() != count:
            # threadpoolctl lets only the first thread that set OpenBLAS's count change it, for as long as that
            # thread lives. A passing thread leaves no such claim; if one stands already, it may be this thread's.
            setter = threading.Thread(target=library.set_num_threads, args=(count,))
            with suppress(RuntimeError):  # a container's limit on threads
                setter.start()
                setter.join()
        if library.get_num_threads() != count:
            library.set_num_threads(count)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is global, so the caller's comes back only when the last solve in any thread ends."""
    with _lock:
        _callers_counts.append(
            _callers_counts[0] if _callers_counts else [lib.get_num_threads() for lib in _libraries()]
        )
        _set([1] * len(_libraries()))
    try:
        yield
    finally:
        with _lock:
            counts = _callers_counts.pop()
            if not _callers_counts:
                _set(counts)
