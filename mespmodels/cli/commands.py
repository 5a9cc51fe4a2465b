"""Running a command: it returns its answer, and `run` prints that and writes its files."""

import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from mespmodels.cli import bounds, solving, verifying
from mespmodels.cli.answers import Answer, say
from mespmodels.config import Config
from mespmodels.files import writable
from mespmodels.formulations.core.errors import InputError
from mespmodels.io.source import file_and_part
from mespmodels.text import jsonable

PICTURE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")
_COMMANDS = {
    "solve": solving.solve,
    "evaluate": solving.evaluate,
    "demo": solving.demo,
    "bound": bounds.bound,
    "compare": bounds.compare,
    "backends": bounds.backends,
    "verify": verifying.verify,
}


def run(flags: Namespace) -> int:
    _check_outputs(flags)
    with _output_diverted(), warnings.catch_warnings(), ExitStack() as stack:
        if flags.command in ("solve", "compare", "demo"):
            from mespmodels.jit.compiler import on_compiling

            note = "Compiling the search kernels. This happens once, and takes some seconds."
            stack.enter_context(on_compiling(cache(lambda: say(note))))
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        flags.config = Config.load(flags.config)
        answer = _COMMANDS[flags.command](flags)
    text = json.dumps(jsonable(answer.data), allow_nan=False) if flags.json else answer.text
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    finally:
        _write_files(answer)
    return answer.exit_status


def _write_files(answer: Answer) -> None:
    for path, write in answer.files.items():
        if path is not None:
            try:
                write(path)
            except (OSError, InputError) as error:
                say(f"Warning: {path} was not written: {error}")


def _check_outputs(flags: Namespace) -> None:
    given = vars(flags)
    inputs = [given.get(name) for name in ("file", "constraints", "costs", "groups", "graph", "prior", "sites", "done")]
    if (given.get("formula") or "").startswith("@"):
        inputs.append(flags.formula[1:])
    for name in ("plot", "csv", "trace"):
        if path := given.get(name):
            writable(path, name)
            if os.path.realpath(path) in [os.path.realpath(file_and_part(entry)[0]) for entry in inputs if entry]:
                raise InputError(f"--{name} would overwrite the input {path}. Name another file.")
    if given.get("plot") and not flags.plot.lower().endswith(PICTURE_SUFFIXES):
        raise InputError(f"The name given to --plot must end in one of {', '.join(PICTURE_SUFFIXES)}.")


@contextmanager
def _output_diverted() -> Iterator[None]:
    """Whatever a solver prints, in Python or in C, goes to standard error."""
    sys.stdout.flush()
    kept, stream = os.dup(1), sys.stdout
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    try:
        yield
    finally:
        sys.stdout = stream
        os.dup2(kept, 1)
        os.close(kept)
