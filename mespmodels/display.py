"""The live progress line."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mespmodels.results import Progress


@contextmanager
def live_progress(title: str) -> Iterator[Callable[[Progress], None]]:
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    with Live(console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False) as live:

        def show(now: Progress) -> None:
            figures = f"best {now.value:.6f}   bound {now.upper_bound:.6f}   gap {now.gap:.4f}   nodes {now.nodes:,}"
            live.update(Text(f"{title}   {figures}   {now.seconds:.0f} s"), refresh=True)

        yield show
