"""A bound in cvxpy's terms, and the problem that is made of it."""

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from mespmodels.formulations.core.arrays import Constraint, Expression, Vector
from mespmodels.formulations.core.region import Region


@dataclass
class Declaration:
    """A formulation in cvxpy's terms. The count, the box and the rows are added by the library.

    Attributes
    ----------
    objective : cvxpy expression
        Concave in x, and to be maximised.
    constraints : list
        On any variables of the formulation's own.
    refresh : callable
        Copies the present scale and levels into the cvxpy parameters.
    read : callable
        Gives the `extras` of a solved model.
    cuts : list
        The constraints from `restrict_by`. An export states the user's own instead.

    Examples
    --------
    >>> import cvxpy
    >>> from mespmodels.formulations.base import Declaration
    >>> Declaration(cvxpy.log(cvxpy.sum(cvxpy.Variable(3)))).constraints
    []
    """

    objective: Expression
    constraints: list[Constraint] = field(default_factory=list)
    refresh: Callable[[], None] = lambda: None
    read: Callable[[], dict[str, Any]] = dict
    cuts: list[Constraint] = field(default_factory=list)


@dataclass
class ConicModel:
    problem: Expression  # a cvxpy.Problem
    declaration: Declaration
    read_x: Callable[[], Vector | None]
    region: Region
    revision: int = 0
    log_scale: Vector | None = None  # the scale that it holds at; None if its parameters follow the scale


def renumber(copies: Iterable[object]) -> None:
    """Give new ids to the cvxpy objects among these copies.

    cvxpy knows them by a count that starts anew in each process, and a copy's cached form has the original's id.
    """
    if "cvxpy" not in sys.modules:
        return
    import cvxpy as cp
    from cvxpy.lin_ops.lin_utils import get_id

    for part in copies:
        if isinstance(part, cp.Expression | cp.Constraint):
            for entry in (*part.variables(), *part.parameters(), *([part] if isinstance(part, cp.Constraint) else [])):
                entry.id = get_id()
                for name in [name for name in vars(entry) if name.startswith("_lazy")]:
                    delattr(entry, name)
