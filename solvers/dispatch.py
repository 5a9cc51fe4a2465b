"""The back ends by name, and the choice among them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mespmodels.formulations.core.base import Formulation, Point
from mespmodels.formulations.core.errors import BackendError, InputError, PluginError, unknown
from mespmodels.formulations.core.memory import free_memory
from mespmodels.formulations.registry import load_plugins
from mespmodels.solvers.admm.backend import ADMM
from mespmodels.solvers.base import Backend, Request
from mespmodels.solvers.certify import Certified, certify
from mespmodels.solvers.conic.backend import SCS, Clarabel, Conic
from mespmodels.solvers.ipopt.backend import Ipopt
from mespmodels.solvers.native.backend import Native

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
    if not isinstance(made, Backend) or not getattr(made, "name", ""):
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
        return objection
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
    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        formulation = self.formulation
        if self.choice != "auto":
            named = lookup(self.choice)
            if obstacle := _obstacle(named, formulation):
                others = [backend.name for backend in self._able()]
                advice = f" Back ends that can: {', '.join(others)}." if others else ""
                raise BackendError(f"{named.name} cannot solve {formulation.name} here: {obstacle}.{advice}")
            self._queue, self.reason = [named], "it was asked for by name"
            return
        self._queue = self._able()
        if not self._queue:
            if all(backend.objection(formulation) for backend in backends().values()):
                raise BackendError(f"No back end can solve {formulation.name}, which needs tangent(x) or declare(x).")
            raise BackendError(f"No back end can solve {formulation.name} at this size. Try the ddfact bound.")
        names = ", ".join(backend.name for backend in self._queue)
        self.reason = f"it is the fastest that can solve {formulation.name} at n = {formulation.region.n} (of {names})"

    def _able(self) -> list[Backend]:
        able = [backend for backend in backends().values() if not _obstacle(backend, self.formulation)]
        return sorted(able, key=lambda backend: backend.cost(self.formulation))

    @property
    def backend(self) -> Backend:
        return self._queue[0]

    def solve(self, request: Request, *, exact_prices: bool = True) -> Certified:
        mistake = None
        while True:
            backend = self.backend
            try:
                with np.errstate(all="ignore"):
                    point = backend.solve(
                        self.formulation, replace(request, options=self.options.get(backend.name, {}))
                    )
                if not isinstance(point, Point):
                    raise PluginError(
                        f"The plug-in back end {backend.name!r} has a mistake: its solve() returned a "
                        f"{type(point).__name__}. It must return Point(x), with {self.formulation.region.n} numbers."
                    )
                if backend.name not in ("native", "admm"):
                    point = replace(point, multipliers=None)
                return certify(self.formulation, point, exact_prices=exact_prices)
            except PluginError as error:
                mistake = mistake or error
                if len(self._queue) == 1:
                    raise mistake from mistake.__cause__
                self._queue.pop(0)
                self.reason = f"{str(mistake).rstrip('.')}; {self.backend.name} was next"
            except InputError:
                raise
            except Exception as error:  # any solver's own failure; it is reported as that, with its cause
                cause = str(error) if isinstance(error, BackendError) else f"{type(error).__name__}: {error}"
                failure = f"{backend.name} failed on {self.formulation.name}: {cause.rstrip('.')}"
                if len(self._queue) == 1:
                    raise mistake or BackendError(f"{failure}. Try another back end.") from error
                self._queue.pop(0)
                self.reason = f"{failure}; {self.backend.name} was next"
