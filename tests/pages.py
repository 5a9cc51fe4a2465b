"""Runs the examples on a page of the manual. As a script, it rewrites the output and the pictures that pages show.

Blocks run in order, in one namespace. A `text` block straight after a `python` block is what that prints, and the lines
under a command in a `console` block are what it prints. A block that opens with a file's name, as a comment, is saved.
"""

import io
import re
import shlex
import subprocess
import sys
import tempfile
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

from PIL import Image

from mespmodels import display
from mespmodels.cli import main

DOCS = Path(__file__).resolve().parent.parent / "docs"
TUTORIALS = sorted((DOCS / "tutorials").glob("*.md"))
_BLOCK = re.compile(r"^```(python|toml|console)\n(.*?)^```\n(\n```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)
_EFFORT = re.compile(r"(?<=^effort).*|(?<= passed in ).*", re.MULTILINE)
_DECIMAL = re.compile(r"(-?\d+\.\d+)")


def _printed(action):
    with redirect_stdout(output := io.StringIO()), redirect_stderr(output):
        action()
    return "".join(f"{line.rstrip()}\n" for line in output.getvalue().splitlines())


def _command(line):
    program, *arguments = shlex.split(line, comments=True)
    if program == "mesp":
        statuses = []
        output = _printed(lambda: statuses.append(main(arguments)))
        assert statuses == [0], output
        return output
    assert program == "pytest", f"The tests cannot run {line!r}."
    done = subprocess.run([sys.executable, "-m", "pytest", *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def with_real_output(page):
    """The page's text after running it in the working folder. A tutorial shows all that its code prints."""
    namespace, shows_all = {"__name__": "example"}, page in TUTORIALS

    def run(match):
        language, block, shown = match.groups()
        if saved := re.match(r"# (mesp\.toml|test_\w+\.py)\n", block):
            Path(saved[1]).write_text(block, encoding="utf-8")
        elif language == "python":
            output = _printed(lambda: exec(compile(block, page.name, "exec"), namespace))
            if shown or shows_all:
                return f"```python\n{block}```\n" + (f"\n```text\n{output}```\n" if output else "")
        elif language == "console":
            commands = re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", block, re.MULTILINE)
            outputs = [_command(line) for line, _ in commands]
            lines = [f"$ {line}\n{new if old else ''}" for (line, old), new in zip(commands, outputs, strict=True)]
            return f"```console\n{''.join(lines)}```\n{shown or ''}"
        return match[0]

    return _BLOCK.sub(run, page.read_text(encoding="utf-8"))


def agrees(shown, real):
    """Whether two texts are the same, but for the effort spent and the rounding of a last or a fifth decimal."""
    first, second = (_DECIMAL.split(re.sub(" +", " ", _EFFORT.sub("", text))) for text in (shown, real))
    return first[::2] == second[::2] and all(
        abs(float(a) - float(b)) < 1.5 * 10.0 ** -min(len(a.partition(".")[2]), 5)
        for a, b in zip(first[1::2], second[1::2], strict=True)
    )


def pictures(page):
    """Those that the page's own code draws, in the working folder."""
    return re.findall(r"\]\(pictures/([^)]+)\)", page.read_text(encoding="utf-8")) if page in TUTORIALS else []


def refresh(page):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        text = with_real_output(page)
        for name in pictures(page):
            Image.open(name).convert("RGB").quantize(128).save(page.parent / "pictures" / name, optimize=True)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    display.LONG_SECONDS = float("inf")
    for path in sys.argv[1:] or [DOCS / "index.md", *TUTORIALS]:
        refresh(Path(path).resolve())
