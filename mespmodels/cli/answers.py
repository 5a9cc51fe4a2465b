"""What the commands share: the answer that each returns, notes, pictures and a cluster."""

import io
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from mespmodels.files import save
from mespmodels.formulations.core.errors import BackendError, InputError
from mespmodels.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NO_ANSWER, INTERRUPTED = 1, 130


@dataclass
class Answer:
    text: str
    data: object
    exit_status: int = 0
    files: Mapping[str | None, Callable[[str], object]] = field(default_factory=dict)  # written after the answer is out


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def executor_for(flags: Namespace) -> Iterator[object]:
    with ExitStack() as stack:
        client = None
        if flags.scheduler:
            try:
                from distributed import Client

                client = stack.enter_context(Client(flags.scheduler, timeout=10, set_as_default=False))
            except ImportError:
                raise BackendError("--scheduler needs Dask. Install it with: pip install 'dask[distributed]'") from None
            except (OSError, ValueError) as error:
                raise InputError(f"Cannot reach the scheduler {flags.scheduler}: {error}. Check its address.") from None
        yield client


def picture(draw: Callable[[], "Figure"]) -> Callable[[str], None]:
    """Drawn only if it is asked for, since matplotlib is slow to import."""

    def write(path: str) -> None:
        draw().savefig(content := io.BytesIO(), format=path.rpartition(".")[2].lower())
        save(path, content.getvalue())

    return write
