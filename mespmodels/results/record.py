"""What a search leaves behind: data, and nothing that interprets it."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from mespmodels.problems.base import Problem


class Progress(NamedTuple):
    """A search at one moment, as `progress=` and `Result.history` give it.

    Attributes
    ----------
    seconds : float
        Since the search began.
    value : float
        Of the best subset so far; -inf if there is none.
    upper_bound : float
        On every subset.
    nodes : int
        How many have been examined.

    Examples
    --------
    >>> mm.solve(mm.MESP(np.eye(4) + 1, s=2)).history[-1].gap <= 1e-6
    True
    """

    seconds: float
    value: float
    upper_bound: float
    nodes: int

    @property
    def gap(self) -> float:
        """The upper bound less the value."""
        return 0.0 if self.upper_bound == self.value else self.upper_bound - self.value


class Ranked(NamedTuple):
    """A subset and its value, as in `Result.top` and from the heuristics.

    Attributes
    ----------
    value : float
        Its objective.
    indices, selected : tuple
        Its sorted positions, and their labels.

    Examples
    --------
    >>> [entry.indices for entry in mm.solve(mm.MESP(np.diag([1.0, 2.0, 4.0]), s=2), top=2).top]
    [(1, 2), (0, 2)]
    """

    value: float
    indices: tuple[int, ...]
    selected: tuple[Hashable, ...]


@dataclass(frozen=True, eq=False)
class Record:
    """The fields of `Result`, which describes them."""

    status: str
    indices: tuple[int, ...]
    selected: tuple[Hashable, ...]
    value: float
    upper_bound: float
    gap: float
    nodes: int
    seconds: float
    method: str = field(repr=False)
    top: tuple[Ranked, ...] = field(repr=False)
    history: tuple[Progress, ...] = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    problem: Problem = field(repr=False)
    trace: dict[str, list[object]] | None = field(default=None, repr=False, kw_only=True)
    run_seed: int | None = field(default=None, repr=False, kw_only=True)
    greedy_value: float | None = field(default=None, repr=False, kw_only=True)
    today: tuple[int, ...] = field(default=(), repr=False)
