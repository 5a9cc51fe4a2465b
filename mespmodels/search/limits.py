"""The reasons to stop early: time, nodes, and signals."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


def ending_signals() -> list[signal.Signals]:
    """What this system sends to end a process: on a kill, a closed terminal, or Ctrl-Break on Windows."""
    numbers = [signal.Signals[name] for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
    return [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]  # as under nohup


class Limits:
    def __init__(self, seconds: float, nodes: float, began: float) -> None:
        self._began = began
        self._seconds, self.nodes = seconds, nodes
        self._signalled: float | None = None

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    @property
    def signalled(self) -> bool:
        return self._signalled is not None

    def interrupt(self) -> None:
        if self._signalled is None:
            self._signalled = self.elapsed

    def seconds_left(self) -> float:
        return (self._seconds if self._signalled is None else self._signalled) - self.elapsed

    def reached(self, nodes: int) -> str | None:
        """The status to stop with, if any."""
        if self._signalled is not None:
            return "interrupted"
        if self.seconds_left() <= 0:
            return "time_limit"
        return "node_limit" if nodes >= self.nodes else None

    @contextmanager
    def catching(self, *numbers: signal.Signals) -> Iterator[None]:
        """Let these signals end the search in good order. A second one takes its usual course."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        previous = {number: signal.getsignal(number) for number in numbers}
        previous = {number: handler for number, handler in previous.items() if handler is not None}

        def handle(number: int, _: FrameType | None) -> None:
            self.interrupt()
            signal.signal(number, previous[signal.Signals(number)])

        for number in previous:
            signal.signal(number, handle)
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
