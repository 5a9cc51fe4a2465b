"""@FILE in place of labels."""

import csv
from argparse import Namespace
from pathlib import Path

from mespmodels.cli.arguments import LABEL_FLAGS, names
from mespmodels.formulations.core.errors import InputError
from mespmodels.io import source
from mespmodels.io.dataset import Remarks
from mespmodels.io.formats.encoding import as_utf8
from mespmodels.io.reading import blaming
from mespmodels.text import from_spreadsheet


def expand(flags: Namespace) -> dict[str, bool]:
    """Put each file's labels in its place. Returns every name after an @, and whether it was a file or a label."""
    given, found = vars(flags), dict[str, bool]()
    for flag in LABEL_FLAGS:
        if given.get(flag):
            found |= {word[1:]: _is_file(word) for word in given[flag] if word.startswith("@")}
            lists = (_labels_in(word[1:], flags.encoding) if _is_file(word) else [word] for word in given[flag])
            given[flag] = [label for labels in lists for label in labels]
    return found


def _is_file(word: str) -> bool:
    return word.startswith("@") and len(word) > 1 and Path(word[1:]).exists()


def _labels_in(path: str, encoding: str | None) -> list[str]:
    """One or more labels a line; or those chosen in a table that --csv or --output saved."""
    with blaming(path):
        lines = as_utf8(source.load(path), encoding, Remarks()).decode().splitlines()
        try:
            if lines and lines[0].startswith(("index,label,", "run,index,label,")):
                labels = [label for row in csv.DictReader(lines) for label in _chosen(row)]
            else:
                labels = [label for line in lines for label in names(line)]
        except (csv.Error, ValueError) as error:
            raise InputError(f"It is no list of labels ({error}). Write one on each line.") from None
        if not labels:
            raise InputError("It lists no labels. Write one on each line.")
    return labels


def _chosen(row: dict[str, str | None]) -> list[str]:
    label, chosen = row["label"] or "", (row.get("chosen", "true") or "").lower()
    if chosen not in ("true", "false", "1", "0"):
        raise ValueError(f"chosen is {chosen!r} for {label!r}, and not true or false")
    return [from_spreadsheet(label)] * int(row.get("count") or 1) * (chosen in ("true", "1"))
