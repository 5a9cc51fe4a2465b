"""The back ends by name, and the choice among them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mespmodels.formulations.core.base import Formulation, Point
from mespmodels.formulations.core.errors import BackendError, InputError, PluginError, unknown
from mespmodels.formulations.core.memory import free_memory
from mespmodels.formulations.registry import load_plugins
from mespmodels.solvers.admm.backend import ADMM
from mespmodels.solvers.base import Backend, Options, Request
from mespmodels.solvers.certify import Certified, certify
from mespmodels.solvers.conic.backend import SCS, Clarabel, Conic
from mespmodels.solvers.ipopt.backend import Ipopt
from mespmodels.solvers.native.backend import Native

INAPPLICABLE = "it does not apply"  # by these words a baseline tells such a cell from one that failed

_registered: dict[str, Backend] = {backend.name: backend for backend in (Native(), ADMM(), Ipopt(), SCS(), Clarabel())}


def register_backend(backend: Backend | type[Backend], *, replace: bool = False) -> Backend | type[Backend]:
    """Make a Backend, or a subclass that takes no arguments, available under its `name`. Works as a decorator.

    Parameters
    ----------
    backend : Backend or type
        docs/plugins.md says what it must define.
    replace : bool
        Whether it may take the place of another of the same name.

    Returns
    -------
    Backend or type
        `backend` itself.

    Raises
    ------
    InputError
        If it is no Backend, or the name is taken.

    Examples
    --------
    >>> from mespmodels.solvers.conic.backend import SCS
    >>> mm.register_backend(SCS()).name
    'scs'
    """
    made = backend() if isinstance(backend, type) and issubclass(backend, Backend) else backend
    if not isinstance(made, Backend) or not made.name:
        raise InputError("A back end must derive from mespmodels.solvers.base.Backend and have a `name`.")
    if type(_registered.get(made.name, made)) is not type(made) and not replace:
        raise InputError(f"A back end named {made.name!r} exists. Choose another name, or pass replace=True.")
    _registered[made.name] = made
    return backend


def backends() -> dict[str, Backend]:
    load_plugins("mespmodels.backends", register_backend)
    return dict(_registered)


def lookup(name: object) -> Backend:
    known = backends()
    if isinstance(name, str):
        if found := known.get(name) or known.get(name.lower()):
            return found
        from cvxpy.settings import SOLVERS

        if name.upper() in SOLVERS:
            return Conic(name.upper())
    raise unknown("back end", name, ["auto", *known])


def _obstacle(backend: Backend, formulation: Formulation) -> str | None:
    if objection := backend.objection(formulation):
        return f"{INAPPLICABLE}, since {objection}"
    if not backend.available():
        return f"it is not installed. Install it with: {backend.install}"
    needed = backend.memory(formulation)
    if needed > 1e8 and needed > (free := free_memory()):
        return f"it would need about {needed / 1e9:,.0f} GB, and {free / 1e9:.1f} GB are free"
    return None


@dataclass
class Dispatcher:
    """Solves one formulation with the named back end, or under `auto` with the cheapest that works."""

    formulation: Formulation
    choice: str = "auto"
    options: Mapping[str, Options] = field(default_factory=dict)

    def __post_init__(self) -> None:
        formulation = self.formulation
        self._why = None
        if self.choice != "auto":
            self.backend, self._others, self._why = lookup(self.choice), [], "it was asked for by name"
            if obstacle := _obstacle(self.backend, formulation):
                others = ", ".join(backend.name for backend in self._able(self._ranked()))
                advice = f" Back ends that can: {others}." if others else ""
                raise BackendError(f"{self.backend.name} cannot solve {formulation.name} here: {obstacle}.{advice}")
            return
        self._others = self._ranked()
        if not self._others:
            raise BackendError(f"No back end can solve {formulation.name}, which needs tangent(x) or declare(x).")
        if not self._move_on():
            raise BackendError(f"No back end can solve {formulation.name} at this size. Try the ddfact bound.")

    def _ranked(self) -> list[Backend]:
        suited = [backend for backend in backends().values() if not backend.objection(self.formulation)]
        return sorted(suited, key=lambda backend: backend.cost(self.formulation))

    def _able(self, candidates: list[Backend]) -> Iterator[Backend]:
        """Lazily, since looking for a package or at the free memory takes as long as a node of a search."""
        return (backend for backend in candidates if not _obstacle(backend, self.formulation))

    def _move_on(self) -> bool:
        if (backend := next(self._able(self._others), None)) is not None:
            self.backend, self._others = backend, self._others[self._others.index(backend) + 1 :]
        return backend is not None

    @property
    def reason(self) -> str:
        if self._why is not None:
            return self._why
        names = ", ".join(backend.name for backend in (self.backend, *self._able(self._others)))
        return (
            f"it is the fastest that can solve {self.formulation.name} at n = {self.formulation.region.n} (of {names})"
        )

    def _proposed(self, request: Request) -> Point:
        name = self.backend.name
        with np.errstate(all="ignore"):
            point = self.backend.solve(self.formulation, replace(request, options=self.options.get(name, {})))
        if not isinstance(point, Point):
            raise PluginError(
                f"The plug-in back end {name!r} has a mistake: its solve() returned a "
                f"{type(point).__name__}. It must return Point(x), with {self.formulation.region.n} numbers."
            )
        return point if name in ("native", "admm") else replace(point, multipliers=None)

    def solve(self, request: Request, *, exact_prices: bool = True) -> Certified:
        mistake = None
        while True:
            try:
                return certify(self.formulation, self._proposed(request), exact_prices=exact_prices)
            except PluginError as error:
                mistake = mistake or error
                failure = str(mistake).rstrip(".")
                if not self._move_on():
                    raise mistake from mistake.__cause__
            except InputError:
                raise
            except BaseException as error:  # any solver's own failure; it is reported as that, with its cause
                if not isinstance(error, Exception) and type(error).__name__ != "PanicException":  # Clarabel's
                    raise
                cause = str(error) if isinstance(error, BackendError) else f"{type(error).__name__}: {error}"
                failure = f"{self.backend.name} failed on {self.formulation.name}: {cause.rstrip('.')}"
                if not self._move_on():
                    raise mistake or BackendError(f"{failure}. Try another back end.") from error
            self._why = f"{failure}; {self.backend.name} was next"
