"""From the search's log to the moves of a certificate's `groups` step. There, list 0 is the first after the taken."""

import base64
from collections.abc import Iterator
from itertools import islice

import numpy as np

from mespmodels.engines.base import Witness
from mespmodels.engines.groups.lists import CLOSE, PHANTOMS, ROWS, SPLIT, Log
from mespmodels.formulations.core.arrays import Indices


def moves(log: Log, names: Indices) -> Iterator[Witness]:
    """Empties the log."""
    words, numbers = iter(log.words[: log.used[0]].tolist()), log.numbers
    log.used[:] = 0

    def take(count: int) -> list[int]:
        return list(islice(words, count))

    for word in words:
        if word in (CLOSE, ROWS):
            yield {"move": "close" if word == CLOSE else "rows"}
        elif word == SPLIT:
            g, most, last, size = take(4)
            gaps = np.diff(np.sort(names[take(size)]), prepend=0)
            yield {"move": "split", "list": g - 1, "most": most, "last": last, "gaps": gaps.tolist()}
        elif word == PHANTOMS:
            lists, size, count = take(3)
            given, support = np.flatnonzero(take(lists)[1:]).tolist(), take(2 * size)
            mixes, numbers = base64.b64encode(numbers[: size * count].astype("<f8").tobytes()), numbers[size * count :]
            move = {"move": "phantoms", "given": given, "support": names[support[::2]].tolist(), "count": count}
            yield move | {"mixes": mixes.decode()} | ({"noises": support[1::2]} if any(support[1::2]) else {})
        else:
            slots = [take(3) for _ in range(next(words))]
            parents = [[parent for parent in slot[1:] if parent >= 0] for slot in slots]
            yield {"move": "tree", "lists": [slot[0] - 1 for slot in slots], "parents": parents}
