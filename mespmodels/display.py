"""Listeners that follow a search: its history, and the progress line in a terminal, a notebook or a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from math import exp, inf
from typing import Self

from mespmodels.results import Progress, Result
from mespmodels.search.driver import Ledger
from mespmodels.search.events import Listener
from mespmodels.search.limits import Limits

MOST_HISTORY = 2000
NOTEBOOK_SECONDS = 0.5
LOG_SECONDS = 10.0  # between lines at first; later a fifth of the time so far
LONG_SECONDS = 5.0  # after which a run reports without being asked
OUT_OF_REACH = 3600.0  # seconds that a proof is expected still to need

Show = Callable[[str], None]


class History(Listener):
    def __init__(self, now: Callable[[], Progress], tell: Callable[[Progress], object]) -> None:
        self._now, self._tell = now, tell
        self.points: list[Progress] = []

    def rested(self) -> None:
        self.points = [*self.points[:: 2 if len(self.points) > MOST_HISTORY else 1], self._now()]
        self._tell(self.points[-1])


class Display(Listener):
    """With `live` it shows from the start. Either way a long run says how to stop, and if its proof is out of reach."""

    def __init__(self, now: Callable[[], Progress], ledger: Ledger, limits: Limits, live: bool) -> None:
        self._now, self._ledger, self._limits, self._live = now, ledger, limits, live
        self._cleanup, self._said = ExitStack(), set[str]()
        self._show: Show | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def rested(self) -> None:
        long = self._limits.elapsed >= LONG_SECONDS
        if not (self._live or long) or sys.stderr is None:
            return
        now = self._now()
        with suppress(OSError, ValueError):  # a closed terminal or a full log must not end the search
            self._show = self._show or self._cleanup.enter_context(status_line())
            self._show(self._figures(now))
            for topic, advice in self._advice(now).items() if long else ():
                if topic not in self._said:
                    self._said.add(topic)
                    print(advice, file=sys.stderr, flush=True)

    def _figures(self, now: Progress) -> str:
        instance = self._ledger.incumbents.instance
        figures = [f"s = {instance.s}", f"best {now.value:.6f}", f"bound {now.upper_bound:.6f}", f"gap {now.gap:.4f}"]
        if instance.dimension and now.gap < inf:
            figures.append(f"efficiency at least {int(1000 * exp(-now.gap / instance.dimension)) / 10}%")
        return "   ".join([*figures, f"nodes {now.nodes:,}", f"{now.seconds:.0f} s"])

    def _advice(self, now: Progress) -> dict[str, str]:
        advice = {"stop": "Ctrl-C stops the search, and keeps the best subset so far and its bound."}
        far = self._ledger.outlook > OUT_OF_REACH and self._limits.elapsed >= 2 * LONG_SECONDS
        if far and 0 < now.gap < inf and self._limits.seconds_left() > OUT_OF_REACH:
            advice["reach"] = (
                "At this rate a proof is out of reach. To end sooner, set --time-limit, or accept a gap such as "
                f"--gap {1.05 * now.gap:.2g} (in Python, time_limit= or gap=)."
            )
        return advice


def sweep_report(done: list[Result], sizes: int) -> Callable[[], None]:
    """A function that says how far a long sweep has come, when that is due. Its searches may each be short."""
    began, advice = time.monotonic(), ["Ctrl-C stops the sweep, and keeps the sizes that are done."]
    show = _at_most_every(LOG_SECONDS, lambda text: print(text, *advice, sep="\n", file=sys.stderr, flush=True), 0.2)

    def report() -> None:
        if (seconds := time.monotonic() - began) < LONG_SECONDS or len(done) == sizes or sys.stderr is None:
            return
        latest = [f"s = {last.problem.s}   best {last.value:.6f}   gap {last.gap:.4f}" for last in done[-1:]]
        with suppress(OSError, ValueError):
            show("   ".join([f"{len(done)} of {sizes} sizes done", *latest, f"{seconds:.0f} s"]))
        advice.clear()

    return report


def status_line() -> AbstractContextManager[Show]:
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return _notebook_line()
    return _stream_line()


@contextmanager
def _notebook_line() -> Iterator[Show]:
    """An output that updates in place. Every front end has that, while rich's own needs ipywidgets."""
    from IPython.display import DisplayHandle

    handle, shown = DisplayHandle(), False

    def show(text: str) -> None:
        nonlocal shown
        (handle.update if shown else handle.display)({"text/plain": text}, raw=True)
        shown = True

    try:
        yield _at_most_every(NOTEBOOK_SECONDS, show)
    finally:
        if shown:
            handle.update({"text/plain": ""}, raw=True)


@contextmanager
def _stream_line() -> Iterator[Show]:
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    console = Console(stderr=True, force_jupyter=False)
    if not console.is_interactive:  # a log, or an editor's console: nothing there can be redrawn
        yield _at_most_every(LOG_SECONDS, lambda text: print(text, file=console.file, flush=True), slowing=0.2)
        return
    live = Live(console=console, transient=True, auto_refresh=False, redirect_stdout=False)
    live.start()
    try:
        yield lambda text: live.update(Text(text), refresh=True)
    finally:
        with suppress(OSError):
            live.stop()


def _at_most_every(seconds: float, show: Show, slowing: float = 0.0) -> Show:
    began = due = time.monotonic()

    def sparing(text: str) -> None:
        nonlocal due
        if (now := time.monotonic()) >= due:
            due = now + max(seconds, slowing * (now - began))
            show(text)

    return sparing
