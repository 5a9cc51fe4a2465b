"""What a back end hands to a formulation."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mespmodels.formulations.core.arrays import Vector


@dataclass(frozen=True)
class Point:
    """What a back end proposes. Nothing in it has to be accurate, or even feasible, and only `x` is needed.

    Attributes
    ----------
    x : array
        The n shares.
    value : float
        The objective that the solver reported.
    multipliers : array or None
        Of the region's rows.
    extras : dict
        Further variables that the formulation asked for.
    converged : bool
        The solver's own opinion, which steers a scale search. `Bound.converged` comes from the certificate.
    iterations : int
        How many the solver took.
    history : dict
        Columns with an entry for each iteration, for `Bound.residuals`.

    Examples
    --------
    >>> from mespmodels.formulations.base import Point
    >>> Point(np.full(4, 0.5)).iterations
    0
    """

    x: Vector
    value: float = np.nan
    multipliers: Vector | None = None
    extras: dict[str, Any] = field(default_factory=dict)
    converged: bool = True
    iterations: int = 0
    history: dict[str, Vector] = field(default_factory=dict, repr=False)
