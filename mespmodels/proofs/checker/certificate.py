"""A whole file: its claim, and that its steps cover every subset."""

import gzip
import json
import sys
import zlib
from collections.abc import Iterator
from os import PathLike

import numpy as np

from mespmodels.proofs.checker.claim import Claim
from mespmodels.proofs.checker.data import IN, Data, Rejected
from mespmodels.proofs.checker.fields import Fields
from mespmodels.proofs.checker.groups import Groups, undivided
from mespmodels.proofs.checker.lists import Lists
from mespmodels.proofs.checker.nodes import Reduction
from mespmodels.proofs.checker.steps import Step, read_state


def _lines(path: str | PathLike[str]) -> Iterator[Fields]:
    try:
        with gzip.open(path) as stream:
            for number, line in enumerate(stream, 1):
                yield Fields(json.loads(line), f"line {number}")
    except (OSError, EOFError, zlib.error, ValueError, RecursionError) as error:
        raise Rejected(f"the file is damaged or cut short, or is not a certificate ({error})") from None


def read_claim(path: str | PathLike[str]) -> Claim:
    for line in _lines(path):
        return Claim(line)
    raise Rejected("the file is empty")


def check(data: Data, path: str | PathLike[str]) -> Claim:
    """The certificate's claim, if it proves it. Otherwise raises Rejected."""
    claim, lines = read_claim(path), _lines(path)
    next(lines)
    try:
        with np.errstate(all="ignore"):
            claim.check(data)
            _check_steps(Reduction(data, claim), lines)
    except np.linalg.LinAlgError as error:
        raise Rejected(f"it cannot be replayed in floating point ({error})") from None
    return claim


def _check_steps(mesp: Reduction, lines: Iterator[Fields]) -> None:
    root = mesp.own(mesp.data.state).astype(np.int8)
    has_variance = (mesp.entries.diagonal[root == IN] > 0).all()
    settled = not has_variance or mesp.variances(root).bound(mesp.left(root)) <= mesp.limit
    open_nodes = set() if settled else {root.tobytes()}
    open_parts: dict[tuple[str, str], list[Lists]] = {}
    for line in lines:
        if "end" in line and line.flag("end"):
            break
        if "kind" in line and line.text("kind") == "groups":
            _check_groups(mesp, line, open_nodes, open_parts)
            continue
        step = Step(line, mesp)
        # A step on a node that is already settled adds nothing, and is passed over.
        if step.state.tobytes() in open_nodes:
            open_nodes.remove(step.state.tobytes())
            open_nodes.update(child.tobytes() for child in step.check(mesp))
    else:
        raise Rejected("the file is cut short")
    if next(lines, None) is not None:
        raise Rejected("the file goes on after its end")
    if left := len(open_nodes) + len(open_parts):
        raise Rejected(f"its steps do not cover every subset: {left} nodes are left without a bound")


def _check_groups(
    mesp: Reduction, line: Fields, open_nodes: set[bytes], open_parts: dict[tuple[str, str], list[Lists]]
) -> None:
    step, state = Groups(line, mesp), read_state(line, mesp)
    key = sys.intern(line.text("node"))  # parts are many, and share it
    starts: list[Lists | None] = [*open_parts.pop((key, step.part), [])]
    if not step.part and state.tobytes() in open_nodes:
        open_nodes.remove(state.tobytes())
        starts = [undivided(mesp, state)]
    for start in starts:
        for name, part in step.check(mesp, start):
            open_parts.setdefault((key, name), []).append(part)
