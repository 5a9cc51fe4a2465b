"""What a back end is: something that proposes a point for a formulation."""

import copy
import ctypes
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar, cast

import numpy as np

from mespmodels.formulations.core.arrays import Indices
from mespmodels.formulations.core.base import Formulation, Point
from mespmodels.formulations.core.errors import InputError, unknown

ROUGH = 0.1  # a node that stays open needs its bound only to this share of its height

T = TypeVar("T")
Options: TypeAlias = Mapping[str, object]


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


def _no_limit() -> float:
    return np.inf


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
    options: Options = field(default_factory=dict)
    seconds_left: Callable[[], float] = _no_limit
    may_rescale: bool = False
    cutoff: float = -np.inf
    session: Session | None = None

    def leeway(self, value: float) -> float:
        """How far above the relaxation's optimum, which is about `value`, a bound may lie if its node stays open."""
        return ROUGH * max(value - self.cutoff, 0.0) if self.cutoff > -np.inf else 0.0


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

    name: str = ""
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


def own_limits(backend: str, request: Request, iterations: int, *, others: tuple[str, ...] = ()) -> tuple[int, float]:
    """The iteration limit and tolerance of one of the library's own back ends, which reads its `others` itself."""
    limits = {"max_iterations": float(iterations), "tolerance": request.tolerance}
    for key, value in request.options.items():
        if key in limits:
            if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not float(value) >= 0:
                raise InputError(f"The {backend} option {key} must be a number of at least 0, not {value!r}.")
            limits[key] = float(value)
        elif key not in others:
            raise unknown(f"option of the {backend} back end", key, (*limits, *others))
    return int(min(limits["max_iterations"], 2**62)), limits["tolerance"]


_accepted: dict[tuple[str, str, str], object] = {}
_trying = threading.Lock()  # a trial takes over the process's output


def accepted(solver: str, options: Options, trial: Callable[[str, object], None]) -> dict[str, object]:
    """The options in the types that an outside solver takes. Each is first tried alone, so that a bad one is named."""
    for key, value in options.items():
        if (solver, key, repr(value)) not in _accepted:
            _accepted[solver, key, repr(value)] = _tried(solver, key, value, trial)
    return {key: copy.deepcopy(_accepted[solver, key, repr(value)]) for key, value in options.items()}


def _tried(solver: str, key: str, value: object, trial: Callable[[str, object], None]) -> object:
    from pyomo.common.tee import capture_output

    spellings = [value.item() if isinstance(value, np.generic) else value]
    if isinstance(spellings[0], int | float | str) and not isinstance(spellings[0], bool):
        with suppress(ValueError):
            number = float(spellings[0])
            spellings = [] if np.isnan(number) else [*spellings, number, *([int(number)] if number % 1 == 0 else [])]
    reasons = []
    for spelling in spellings:
        with _trying, capture_output(capture_fd=True) as printed:
            try:
                trial(key, copy.deepcopy(spelling))
                return spelling
            except (KeyboardInterrupt, SystemExit):
                raise
            except BaseException as error:  # a panic of Clarabel's is no Exception
                failure = error
            finally:
                if os.name == "posix":
                    ctypes.CDLL(None).fflush(None)
        explained = isinstance(failure, Exception) and printed.getvalue().strip()
        reasons.append(" ".join((explained or str(failure)).split())[:300].rstrip("."))
    # One spelling may fail for its type, and another for its range.
    reason = ". Or: ".join(dict.fromkeys(reasons)) or "it is no number"
    raise InputError(f"{solver} refused its options, at {key} = {value!r}: {reason}. Mend or remove that option.")
