"""Where tasks run: in local processes, on a Dask cluster, or on any concurrent.futures executor.

A task is function(shared, *arguments), where `shared` is the same for the whole pool and travels once.
Local workers are plain subprocesses. Unlike those of multiprocessing they never import the caller's main
module, so they need no `__main__` guard. Unlike those of loky they do not import from the working folder,
one can die without breaking the rest, and none outlives a parent that is killed.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeAlias, TypeVar

from mespmodels.formulations.core.errors import InputError
from mespmodels.parallel.plugins import Plugins, packed_with_plugins
from mespmodels.text import printable

T = TypeVar("T")
Executor: TypeAlias = Any  # a concurrent.futures.Executor, or a distributed.Client, which is optional and has no types

POLL_SECONDS = 0.002
COUNT_SECONDS = 2.0  # between two counts of a cluster's workers
SILENCE_SECONDS = 40.0  # a scheduler is lost when it leaves MOST_SILENCES counts in a row unanswered for this long
MOST_SILENCES = 3
NO_WORKERS = "The cluster has no workers"

_START_WORKER = "import sys; sys.path[:] = sys.argv[1:]; from mespmodels.parallel.worker import serve; serve()"
_THREAD_COUNTS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class Pool(ABC):
    """No method waits for another process, so that one that hangs cannot hold up a limit or a checkpoint."""

    def __init__(self, shared: object) -> None:
        self._shared = shared

    @abstractmethod
    def size(self) -> int:
        """How many tasks can run at once, now."""

    @abstractmethod
    def submit(self, function: Callable[..., T], *arguments: object) -> Future[T]:
        """Start function(shared, *arguments)."""

    @property
    def vacant(self) -> bool:
        """Whether it is known to have no worker just now."""
        return False

    def check(self) -> None:  # noqa: B027  (most pools report through their futures alone)
        """Raise if the tasks under way will never end."""

    def close(self) -> None:  # noqa: B027  (an executor belongs to the caller)
        pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def map(
        self,
        function: Callable[..., T],
        tasks: Iterable[tuple[object, ...]],
        waiting: Callable[[], None] = lambda: None,
    ) -> Iterator[T]:
        """The results in order. A task that the pool loses, or has no worker for, runs here."""
        started = [(arguments, self._start(function, arguments)) for arguments in tasks]
        warned = False
        try:
            for arguments, future in started:
                try:
                    while not (future.done() or self.vacant):
                        self.check()
                        waiting()
                        time.sleep(POLL_SECONDS)
                    if (excuse := None if future.done() else NO_WORKERS) is None:
                        outcome = future.result()
                except Exception as error:  # if it is the task's own fault, it recurs below
                    excuse = f"A worker failed ({described(error)})"
                if excuse is not None:
                    future.cancel()
                    outcome = function(self._shared, *arguments)
                    if not warned:
                        warned = True
                        warnings.warn(f"{excuse}, so a task ran in this process.", RuntimeWarning, stacklevel=3)
                yield outcome
        finally:
            for _, future in started:
                future.cancel()

    def _start(self, function: Callable[..., T], arguments: tuple[object, ...]) -> Future[T]:
        try:
            return self.submit(function, *arguments)
        except Exception as error:  # a closed client or a broken executor
            refused: Future[T] = Future()
            refused.set_exception(error)
            return refused


def described(error: BaseException) -> str:
    """An error's kind and message, for a warning."""
    return printable(f"{type(error).__name__}: {error}".removesuffix(": "))


def _import_path() -> list[str]:
    """The caller's, but with the working folder last: a module there can be found, and shadows nothing."""
    home = Path(__file__).resolve().parents[2]
    entries = [entry for entry in sys.path if isinstance(entry, str)]
    return sorted(entries, key=lambda entry: entry in ("", os.curdir) and not os.path.samefile(os.curdir, home))


class LocalPool(Pool):
    def __init__(self, shared: object, workers: int) -> None:
        super().__init__(shared)
        self._packed, self._closed = packed_with_plugins(shared), False
        self._tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._processes: list[subprocess.Popen[bytes]] = []
        self._lock = threading.Lock()
        self._threads = [threading.Thread(target=self._tend, daemon=True) for _ in range(workers)]
        for thread in self._threads:
            thread.start()

    def size(self) -> int:
        return len(self._threads)

    def submit(self, function: Callable[..., T], *arguments: object) -> Future[T]:
        future: Future[T] = Future()
        self._tasks.put((future, function, arguments))
        return future

    def _spawn(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise EOFError("the pool is closed")
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START_WORKER, *_import_path()],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL if sys.__stderr__ is None else None,  # as in a program without a console
                env=os.environ | dict.fromkeys(_THREAD_COUNTS, "1"),
                # Set apart, a worker does not get the terminal's Ctrl-C; the parent handles that.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
            self._processes.append(process)
            return process

    def _tend(self) -> None:
        """Keep one worker busy, and replace it if it dies."""
        process = None
        for future, function, arguments in iter(self._tasks.get, None):
            if not future.set_running_or_notify_cancel():
                continue
            try:
                packed = None if process else self._packed
                process = process or self._spawn()
                assert process.stdin is not None
                assert process.stdout is not None
                pickle.dump(pickle.dumps((function, packed, arguments)), process.stdin)
                process.stdin.flush()
                succeeded, outcome = pickle.load(process.stdout)
            except Exception as error:  # reported through the future
                if process:
                    process.kill()
                process, succeeded, outcome = None, False, error
            (future.set_result if succeeded else future.set_exception)(outcome)

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for process in self._processes:
            process.kill()
        for _ in self._threads:
            self._tasks.put(None)
        for thread in self._threads:
            thread.join()
        for process in self._processes:
            with suppress(OSError), process:
                pass  # leaving the block closes the pipes and reaps the process


class DaskPool(Pool):
    """A client's own calls wait for the scheduler, so they are left to its event loop and to a thread."""

    def __init__(self, shared: object, client: Executor) -> None:
        super().__init__(shared)
        self._client = client
        self._sent: object = None
        self._size: int | None = None
        self._lost: Exception | None = None
        self._closed = threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        silences = 0
        while silences < MOST_SILENCES and not self._closed.is_set():
            try:
                threads = self._client.nthreads(callback_timeout=SILENCE_SECONDS)
                self._size, silences = sum(threads.values()), 0
            except Exception as error:  # whichever way the connection fails
                silences += 1
                self._lost = error if silences == MOST_SILENCES else None
            self._closed.wait(COUNT_SECONDS)

    def size(self) -> int:
        return self._size or 1

    @property
    def vacant(self) -> bool:
        return self._size == 0

    def check(self) -> None:
        if self._lost is not None or self._client.status != "running":
            raise ConnectionError("the Dask scheduler cannot be reached") from self._lost

    def submit(self, function: Callable[..., T], *arguments: object) -> Future[T]:
        self.check()
        if self._sent is None:
            # As a task's result, unlike scattered data, it is rebuilt if the worker that holds it dies.
            self._sent = self._client.submit(pickle.loads, packed_with_plugins(self._shared), pure=False)
        remote = self._client.submit(_unpacking, function, self._sent, pickle.dumps(arguments), pure=False)
        import asyncio

        return asyncio.run_coroutine_threadsafe(self._fetch(remote), self._client.loop.asyncio_loop)

    async def _fetch(self, remote: Any) -> Any:
        try:
            return await remote
        except CancelledError as error:  # asyncio would turn it into one that is no Exception
            raise ConnectionError(f"the scheduler dropped a task: {error}") from None
        finally:
            remote.release()

    def close(self) -> None:
        self._closed.set()


def _unpacking(function: Callable[..., T], shared: object, packed: bytes) -> T:
    # Packed, so that Dask does not search the arguments for keys of its own.
    return function(shared, *pickle.loads(packed))


class ExecutorPool(Pool):
    def __init__(self, shared: object, executor: Executor, workers: int) -> None:
        super().__init__(shared)
        self._executor, self._workers, self._plugins = executor, workers, Plugins.here()

    def size(self) -> int:
        return self._workers

    def submit(self, function: Callable[..., T], *arguments: object) -> Future[T]:
        future: Future[T] = self._executor.submit(partial(self._plugins.call, function), self._shared, *arguments)
        return future


def check_executor(executor: Executor) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError("executor must be a distributed.Client or a concurrent.futures executor.")


def open_pool(shared: object, workers: int, executor: Executor) -> Pool:
    check_executor(executor)
    if executor is None:
        return LocalPool(shared, workers)
    return DaskPool(shared, executor) if hasattr(executor, "nthreads") else ExecutorPool(shared, executor, workers)
