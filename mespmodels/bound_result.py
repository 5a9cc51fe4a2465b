"""A certified bound, and what follows from it."""

from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mespmodels.formulations.core import tolerances
from mespmodels.formulations.core.arrays import FREE, Vector
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.majorant import Majorant
from mespmodels.formulations.core.region import Region
from mespmodels.solvers.certify import Certified
from mespmodels.text import html_table, jsonable

if TYPE_CHECKING:
    from pandas import DataFrame


class Fixing(NamedTuple):
    """What `Bound.fix` decides.

    Attributes
    ----------
    zeros, ones : tuple of int
        The indices of the variables that it rules out, and of those that it rules in.

    Examples
    --------
    >>> mm.bound(mm.MESP(np.diag([1.0, 2.0, 4.0]), 2), "diagonal").fix(np.log(8)).ones
    (1, 2)
    """

    zeros: tuple[int, ...]
    ones: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Bound:
    """An upper bound on a problem's optimum, from `bound` or `Model.bound`.

    Attributes
    ----------
    value : float
        Certified: it is the largest value of `majorant`. It is -inf if no subset meets the constraints.
    primal_value : float
        The objective that the solver reported, which is not certified.
    converged : bool
        Whether the certificate shows `value` to be the relaxation's optimum to within 1e-4, and the search for the
        scale was finished. If not, the bound is valid but may not be tight.
    x : array
        The relaxation's point; with replicates, its counts.
    parameters : dict
        The values in use: the scale, kappa, a mix's weights, the mask and the like.
    majorant : Majorant
        The affine function that lies above the objective on every feasible subset.
    name, backend, reason : str
        The bound, who solved it, and why that back end.
    seconds : float
        How long it took.

    Examples
    --------
    >>> found = mm.bound(mm.MESP(np.diag([1.0, 1.0, np.e]), 2), "ddfact")
    >>> round(found.value, 4), found.converged
    (1.0, True)
    """

    name: str
    value: float
    primal_value: float
    backend: str
    reason: str
    converged: bool
    seconds: float
    x: Vector = field(repr=False)
    parameters: dict[str, Any] = field(repr=False)
    majorant: Majorant = field(repr=False)
    _region: Region = field(repr=False)
    _certified: Certified = field(repr=False)
    _own_dual: dict[str, Any] = field(repr=False)
    _replicated: bool = field(default=False, repr=False)

    def fix(self, lower_bound: float) -> Fixing:
        """The free variables that are out, and in, in every subset worth at least `lower_bound`.

        Parameters
        ----------
        lower_bound : float
            The value of a feasible subset.

        Returns
        -------
        Fixing

        Raises
        ------
        InputError
            If it is no number, or is above the bound.

        Examples
        --------
        >>> mm.bound(mm.MESP(np.diag([1.0, 2.0, 4.0]), 2), "diagonal").fix(np.log(8))
        Fixing(zeros=(0,), ones=(1, 2))
        """
        if self._replicated:
            raise InputError("fix gives zeros and ones, which do not describe replicates. Use solve.")
        if not isinstance(lower_bound, Real):
            raise InputError(f"fix takes a number, such as result.value, not a {type(lower_bound).__name__}.")
        if not lower_bound <= self.value + tolerances.OPTIMAL_GAP:
            raise InputError(f"{lower_bound} is not below the bound {self.value}. Pass the value of a feasible subset.")
        state = self._region.state
        forced = self.majorant.forced_bounds(state, self._region.s)
        ones, zeros = (
            np.flatnonzero((side < lower_bound - tolerances.OPTIMAL_GAP) & (state == FREE)) for side in forced
        )
        return Fixing(tuple(zeros.tolist()), tuple(ones.tolist()))

    @cached_property
    def dual(self) -> dict[str, Any]:
        """The dual point: tau of the count, upsilon of x >= 0, nu of x <= 1, pi of the rows, and any Theta."""
        scores = self.majorant.scores
        tau = self._region.count_price(scores)
        box = {"upsilon": np.maximum(tau - scores, 0), "nu": np.maximum(scores - tau, 0)}
        return {"tau": tau, **box, "pi": self._certified.multipliers, **self._own_dual}

    @property
    def residuals(self) -> "DataFrame":
        """ADMM's last solve, by iteration: the penalty and both residuals, and now and then the value and the bound."""
        import pandas as pd

        history = self._certified.point.history
        if not history:
            raise InputError(f"{self.backend} kept no residuals for this bound. Ask for it with backend='admm'.")
        return pd.DataFrame(history).astype({"iteration": int}).set_index("iteration")

    def to_dict(self) -> dict[str, Any]:
        """The figures in the types of strict JSON, without matrices. A number that is not finite is None."""
        shown = self.parameters.items()
        parameters = {key: value for key, value in shown if not (isinstance(value, np.ndarray) and value.ndim > 1)}
        names = ("name", "value", "primal_value", "backend", "reason", "converged", "seconds", "x")
        return dict(jsonable({name: vars(self)[name] for name in names} | {"parameters": parameters}))

    def _repr_html_(self) -> str:
        row = (self.name, f"{self.value:.6f}", self.backend, f"{self.seconds:.3g}")
        return html_table(("bound", "certified value", "back end", "seconds"), [row])
