"""What a back end is: something that proposes a point for a formulation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import numpy as np

from mespmodels.formulations.core.arrays import Indices
from mespmodels.formulations.core.base import Formulation, Point
from mespmodels.formulations.core.errors import InputError, unknown

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Session:
    """What back ends keep from node to node of one search. It only saves time, so a copy starts empty."""

    variables: Indices = field(default_factory=lambda: np.zeros(0, np.intp))  # the node's, as the root's indices
    _kept: dict[type, object] = field(default_factory=dict)

    def at(self, variables: Indices) -> "Session":
        return Session(variables, self._kept)

    def keep(self, kind: type[T]) -> T:
        """The search's one object of this class, made on first use."""
        if kind not in self._kept:
            self._kept[kind] = kind()
        return cast(T, self._kept[kind])

    def __reduce__(self) -> tuple[type, tuple[Indices]]:
        return Session, (self.variables,)


@dataclass(frozen=True)
class Request:
    """What a back end is asked for.

    Attributes
    ----------
    start : Point or None
        An earlier point, to start from.
    tolerance : float
        How far the certified bound may lie above the relaxation's optimum.
    options : mapping
        The user's `[solvers.NAME]` for this back end.
    seconds_left : callable
        Gives the time until the limit.
    may_rescale : bool
        Whether a back end that can is welcome to improve the scale as it goes.
    cutoff : float
        In a search, a bound at or below it closes the node, so a back end may stop there.
    session : Session or None
        In a search, where a back end may keep things from node to node: `session.keep(cls)` is its one `cls()`, and
        `session.variables` are the node's variables, as indices of the whole problem.

    Examples
    --------
    >>> from mespmodels.solvers.base import Request
    >>> Request().seconds_left()
    inf
    """

    start: Point | None = None
    tolerance: float = 1e-6
    options: Mapping[str, Any] = field(default_factory=dict)
    seconds_left: Callable[[], float] = lambda: np.inf
    may_rescale: bool = False
    cutoff: float = -np.inf
    session: Session | None = None


class Backend(ABC):
    """A solver that proposes points. It is not trusted: the bound and `converged` come from the certificate.

    A subclass sets `name` and `needs`, and defines `solve`; see docs/plugins.md.

    Attributes
    ----------
    name : str
        What `backend=` and the config call it.
    needs : tuple of str
        The formulation must have one of these capabilities.
    install : str
        The command that makes the back end available.
    description : str
        Its line in `mesp backends`.

    Examples
    --------
    >>> from mespmodels.formulations.base import Point
    >>> from mespmodels.solvers.base import Backend, Request
    >>> class Centre(Backend):
    ...     name, needs = "centre", ("smooth",)
    ...     def solve(self, formulation, request):
    ...         return Point(formulation.region.centre())
    >>> Centre().solve(mm.formulate(mm.MESP(np.eye(4), 2), "linx").formulation, Request()).x
    array([0.5, 0.5, 0.5, 0.5])
    """

    name: str
    needs: tuple[str, ...] = ()
    install: str = ""
    description: str = ""

    def available(self) -> bool:
        """Whether what it needs is installed."""
        return True

    def objection(self, formulation: Formulation) -> str | None:
        """Why this back end cannot solve the formulation, if it cannot.

        Parameters
        ----------
        formulation : Formulation
            The bound that is to be solved.

        Returns
        -------
        str or None
            The reason, as a clause for an error message.
        """
        if formulation.capabilities.isdisjoint(self.needs):
            return f"it needs a {' or '.join(self.needs)} model, and {formulation.name} offers none"
        return None

    def memory(self, formulation: Formulation) -> float:
        """What a solve needs. The dispatcher refuses one that would not fit.

        Parameters
        ----------
        formulation : Formulation
            The bound that is to be solved.

        Returns
        -------
        float
            A rough count of bytes.
        """
        return 0.0

    def cost(self, formulation: Formulation) -> float:
        """How long a solve takes. It is used only to rank back ends under `auto`.

        Parameters
        ----------
        formulation : Formulation
            The bound that is to be solved.

        Returns
        -------
        float
            Rough seconds; by default infinity, which ranks last.
        """
        return np.inf

    @abstractmethod
    def solve(self, formulation: Formulation, request: Request) -> Point:
        """Propose a point.

        Parameters
        ----------
        formulation : Formulation
            The bound to maximise over its `region`.
        request : Request
            The start, the tolerance, the user's options and the time left.

        Returns
        -------
        Point
            The nearer it is to the optimum, the tighter the bound.

        Raises
        ------
        BackendError
            If there is no point to propose.
        """


def own_limits(backend: str, request: Request, iterations: int) -> tuple[int, float]:
    """The iteration limit and tolerance of one of the library's own back ends."""
    for key, value in request.options.items():
        if key not in ("max_iterations", "tolerance"):
            raise unknown(f"option of the {backend} back end", key, ("max_iterations", "tolerance"))
        if isinstance(value, bool) or not isinstance(value, int | float) or not value >= 0:
            raise InputError(f"The {backend} option {key} must be a number of at least 0, not {value!r}.")
    return int(request.options.get("max_iterations", iterations)), request.options.get("tolerance", request.tolerance)
