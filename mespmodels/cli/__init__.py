"""The `mesp` command. Nothing heavy is imported until a command runs."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence
from importlib import util

from mespmodels.cli.arguments import parser
from mespmodels.formulations.core.errors import MespError
from mespmodels.text import printable

BAD_INPUT, INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    if argv is None:
        # The process is ours, and scanning the objects that numba's import makes would take a third of a short run.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    try:
        if argv is None:
            _defer_numpy_tools()
        from mespmodels.cli.commands import run

        return run(arguments)
    except MespError as error:
        print(f"Error: {printable(error)}", file=sys.stderr)
        return BAD_INPUT
    except MemoryError:
        print("Error: the machine ran out of memory. Use fewer variables or rows.", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("Interrupted before there was an answer.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as with `| head`; Python would complain again when it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def _defer_numpy_tools() -> None:
    """SciPy touches every name in NumPy, and so imports its tools for Fortran and tests: a tenth of a short run."""
    import numpy

    for name in ("numpy.f2py", "numpy.testing"):
        if name not in sys.modules and (spec := util.find_spec(name)) and spec.loader:
            spec.loader = util.LazyLoader(spec.loader)
            sys.modules[name] = vars(numpy)[name.removeprefix("numpy.")] = util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[name])
