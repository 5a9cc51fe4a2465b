"""A node as lists that each give a count of the picks, the stack of open nodes, and the log for a proof.

Lists may overlap. Each is in rising order. List 0 holds variables that the state has taken, and may be empty.
"""

from typing import NamedTuple

import numpy as np

from mespmodels.formulations.core.arrays import Flags, Indices, Matrix, Vector
from mespmodels.jit.compiler import bare

# What a log holds: each of these words, and then what `witness.py` reads after it.
CLOSE, SPLIT, ROWS, PHANTOMS, TREE = range(5)
# The entries of `Lists.tally`, and the columns of `Stack.facts`.
BOUND, SHARE, WORK = range(3)


class Lists(NamedTuple):
    """The node in hand. List g has the places from starts[g] to starts[g + 1]."""

    number: Indices  # one entry: how many lists there are
    counts: Indices
    starts: Indices
    members: Indices
    weights: Vector  # the low-rank bound's start
    scores: Vector  # by the last pass; higher is more promising
    mass: Vector  # where the last pass would put the list's picks; it sums to the count
    marks: Flags  # the members to keep, or the group to split off
    tally: Vector  # the node's bound, its share of the whole tree, and the nominal seconds of this search


class Stack(NamedTuple):
    """Each node is a record: the number of lists, their counts, their sizes and their members."""

    height: Indices  # one entry
    ends: Indices  # record k lies from ends[k] to ends[k + 1]
    facts: Matrix
    words: Indices
    weights: Vector  # beside the words


class Log(NamedTuple):
    """What a checker needs to follow the search. Its arrays are empty if no proof is written."""

    used: Indices  # of the words, and of the numbers
    words: Indices
    numbers: Vector


@bare
def note(log: Log, word: int) -> None:
    if len(log.words):
        log.words[log.used[0]] = word
        log.used[0] += 1


@bare
def pop(stack: Stack, node: Lists) -> None:
    top = stack.height[0] = stack.height[0] - 1
    at = stack.ends[top]
    number = node.number[0] = stack.words[at]
    for g in range(number):
        node.counts[g] = stack.words[at + 1 + g]
        node.starts[g + 1] = node.starts[g] + stack.words[at + 1 + number + g]
    members, weights = stack.words[at + 1 + 2 * number :], stack.weights[at + 1 + 2 * number :]
    for place in range(node.starts[number]):
        node.members[place], node.weights[place] = members[place], weights[place]
    node.tally[BOUND], node.tally[SHARE] = stack.facts[top, BOUND], stack.facts[top, SHARE]


@bare
def open_picks(node: Lists) -> int:
    """How many picks come from lists that leave a choice; -1 if some list is too short."""
    picks = 0
    for g in range(node.number[0]):
        spare = node.starts[g + 1] - node.starts[g] - node.counts[g]
        if spare < 0:
            return -1
        picks += node.counts[g] * (spare > 0)
    return picks


@bare
def is_settled(node: Lists, g: int) -> bool:
    return bool(node.starts[g + 1] - node.starts[g] == node.counts[g])


@bare
def keep_marked(node: Lists) -> None:
    kept = first = 0
    for g in range(node.number[0]):
        for place in range(first, node.starts[g + 1]):
            node.members[kept], node.weights[kept] = node.members[place], node.weights[place]
            node.scores[kept] = node.scores[place]
            kept += node.marks[place]
        first, node.starts[g + 1] = node.starts[g + 1], kept


@bare
def split(stack: Stack, node: Lists, log: Log, g: int, most: int) -> None:
    """Push a child for each number of list g's picks that are marked: 0, 1, ... and lastly `most` or more."""
    first, last, count = node.starts[g], node.starts[g + 1], node.counts[g]
    size, best = 0, first
    for place in range(first, last):
        size += node.marks[place]
        best = place if node.scores[place] > node.scores[best] else best
    favourite = int(node.marks[best]) if count == 1 else min(most, (count + 1) // 2)
    if len(log.words):
        for word in (SPLIT, g, most, favourite, size):
            note(log, word)
        for place in range(first, last):
            if node.marks[place]:
                note(log, node.members[place])
    for turn in range(most + 1):
        inside = favourite if turn == most else turn + (turn >= favourite)
        _push(stack, node, g, inside, inside == most)
        stack.facts[stack.height[0] - 1, SHARE] = node.tally[SHARE] / (most + 1)


@bare
def _push(stack: Stack, node: Lists, g: int, inside: int, or_more: bool) -> None:
    """The marked members give `inside` picks. They replace list g if it has none left, and else go last."""
    top, whole = stack.height[0], inside == node.counts[g]
    number = node.number[0] + (inside > 0 and not whole)
    head = stack.ends[top]
    stack.words[head], at = number, head + 1 + 2 * number
    for h in range(number):
        source = h if h < node.number[0] else g
        group = source == g and (whole or h != g)
        everyone, before = source != g or (or_more and not group), at
        for place in range(node.starts[source], node.starts[source + 1]):
            marked = source == g and node.marks[place]
            stack.words[at] = node.members[place]
            stack.weights[at] = 0.0 if marked and not group else node.weights[place]
            at += everyone or marked == group
        stack.words[head + 1 + h] = inside if group else node.counts[h] - inside * (h == g)
        stack.words[head + 1 + number + h] = at - before
    stack.facts[top, BOUND] = node.tally[BOUND]
    stack.ends[top + 1], stack.height[0] = at, top + 1


def empty_lists(s: int, places: int) -> Lists:
    return Lists(
        np.zeros(1, np.intp),
        np.zeros(s + 2, np.intp),
        np.zeros(s + 3, np.intp),
        np.zeros(places, np.uint32),
        np.zeros(places),
        np.zeros(places),
        np.zeros(places),
        np.zeros(places, bool),
        np.zeros(3),
    )
