"""Running a command: it returns its answer, and `run` prints that and writes its files."""

import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from mespmodels.cli import bounds, lists, solving, verifying
from mespmodels.cli.answers import Answer, say
from mespmodels.config import Config
from mespmodels.files import writable
from mespmodels.formulations.core.errors import InputError
from mespmodels.io.source import file_and_part
from mespmodels.text import jsonable

PICTURE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")
_INPUT_FLAGS = "file constraints costs groups graph prior sites done area".split()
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
    listed = lists.expand(flags)
    _check_outputs(flags, [name for name, is_file in listed.items() if is_file])
    try:
        return _answered(flags)
    except InputError as error:
        if absent := [name for name, is_file in listed.items() if not is_file and f"@{name}" in str(error)]:
            raise InputError(f"{error} Nor is there a file {absent[0]} to read labels from.") from None
        raise


def _answered(flags: Namespace) -> int:
    with _output_diverted(), warnings.catch_warnings(), ExitStack() as stack:
        if flags.command in ("solve", "compare", "demo"):
            from mespmodels.jit.compiler import on_compiling

            note = "Compiling the search kernels. This happens once, and takes some seconds."
            stack.enter_context(on_compiling(cache(lambda: say(note))))
        warnings.showwarning = _show_warning
        flags.config = Config.load(flags.config)
        answer = _COMMANDS[flags.command](flags)
    text = json.dumps(jsonable(answer.data), allow_nan=False) if flags.json else answer.text
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    finally:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _write_files(answer)
    return answer.exit_status


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    say(f"Warning: {message}")


def _write_files(answer: Answer) -> None:
    for path, write in answer.files.items():
        if path is not None:
            try:
                write(path)
            except (OSError, InputError) as error:
                say(f"Warning: {path} was not written: {error}")


def _check_outputs(flags: Namespace, lists_read: list[str]) -> None:
    given = vars(flags)
    inputs = [*lists_read, *map(given.get, _INPUT_FLAGS)]
    if (given.get("formula") or "").startswith("@"):
        inputs.append(flags.formula[1:])
    taken = {os.path.realpath(file_and_part(entry)[0]): "the input" for entry in inputs if entry}
    taken |= {os.path.realpath(given[name]): f"the {name}" for name in ("checkpoint", "certificate") if given.get(name)}
    for name in ("plot", "csv", "trace", "output"):
        if (path := given.get(name)) is not None:
            writable(path, name)
            if (real := os.path.realpath(path)) in taken and not (os.path.exists(path) and not os.path.isfile(path)):
                raise InputError(f"--{name} would overwrite {taken[real]} {path}. Name another file.")
            taken[real] = f"--{name}'s"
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
