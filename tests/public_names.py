"""What counts as public: all that `mm` offers, what that returns, and what a plug-in builds on."""

import inspect
from functools import cached_property
from pkgutil import resolve_name
from types import ModuleType

import mespmodels as mm

# Users meet these as results or as base classes, and not as attributes of `mm`.
REACHED = """
    problems.base.Problem results.Sweep results.Progress results.Ranked bounding.Fixing
    proofs.verification.Verification planning.fitting.FittedKernel search.steering.SearchNode
    formulations.base.Formulation formulations.base.ClosedForm formulations.base.Point formulations.base.Declaration
    formulations.majorant.Majorant formulations.majorant.Tangent formulations.core.log_det.LogDet
    solvers.base.Backend solvers.base.Request
""".split()


def _offered(module):
    own = [name for name, value in vars(module).items() if getattr(value, "__module__", None) == module.__name__]
    return [name for name in getattr(module, "__all__", own) if not name.startswith("_")]


def functions_and_classes():
    """Each by the dotted name that a user writes, without the package's."""
    found = {name: resolve_name(f"mespmodels.{name}") for name in REACHED}
    for name in dir(mm):
        value = getattr(mm, name)
        if isinstance(value, ModuleType):
            found |= {f"{name}.{inner}": getattr(value, inner) for inner in _offered(value)}
        else:
            found[name] = value
    return {name: value for name, value in found.items() if callable(value)}


def members(kind):
    """The public methods and properties of a class, with those that it inherits from the package."""
    for name in dir(kind):
        home = next(base for base in kind.__mro__ if name in vars(base))
        member = vars(home)[name]
        is_field = name in getattr(kind, "__dataclass_fields__", ())
        if name.startswith("_") or is_field or not home.__module__.startswith("mespmodels"):
            continue
        if isinstance(member, property | cached_property) or inspect.isroutine(member):
            yield name, home
