"""What a plug-in's methods must return, checked as they are called so that a mistake is reported as its own."""

from collections.abc import Callable
from numbers import Real

import numpy as np

from mespmodels.formulations.core.base import Declaration, Formulation, Keywords
from mespmodels.formulations.core.errors import MespError, PluginError
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.majorant import Majorant, Tangent


def _described(found: object) -> str:
    return f"an array of shape {found.shape}" if isinstance(found, np.ndarray) else f"a {type(found).__name__}"


def _is_number(found: object) -> bool:
    return isinstance(found, Real) or (isinstance(found, np.ndarray) and not found.ndim)


def _majorant_fault(found: object, n: int) -> str | None:
    if not isinstance(found, Majorant):
        return _described(found)
    if not _is_number(found.constant):
        return f"a Majorant whose constant is {_described(found.constant)}"
    if not isinstance(found.scores, np.ndarray) or found.scores.shape != (n,):
        return f"a Majorant whose scores are {_described(found.scores)}"
    return None


def _tangent_fault(found: object, n: int) -> str | None:
    if not isinstance(found, Tangent):
        return _described(found)
    if not _is_number(found.value):
        return f"a Tangent whose value is {_described(found.value)}"
    fault = _majorant_fault(found.majorant, n)
    return fault and f"a Tangent with {fault}"


def _hessian_fault(found: object, n: int) -> str | None:
    return None if isinstance(found, np.ndarray) and found.shape == (n, n) else _described(found)


def _declaration_fault(found: object, n: int) -> str | None:
    import cvxpy as cp

    if not isinstance(found, Declaration):
        return _described(found)
    objective = found.objective
    if not _is_number(objective) and not (isinstance(objective, cp.Expression) and objective.is_scalar()):
        return f"a Declaration whose objective is {_described(objective)} and no scalar expression"
    if not _is_number(objective) and not objective.is_concave():
        return "a Declaration whose objective is not concave by cvxpy's rules"
    if not isinstance(found.constraints, list) or not all(
        isinstance(constraint, cp.Constraint) and constraint.is_dcp() for constraint in found.constraints
    ):
        return "a Declaration whose constraints are not a list of convex cvxpy constraints"
    return None


_MAJORANT = "Majorant(constant, scores), with an array of {n} scores"
_EXPECTED: dict[str, tuple[Callable[[object, int], str | None], str]] = {
    "tangent": (_tangent_fault, "Tangent.at(x, value, gradient, allowance), with a gradient of {n} numbers"),
    "majorant": (_majorant_fault, _MAJORANT),
    "compute": (_majorant_fault, _MAJORANT),
    "hessian": (_hessian_fault, "an array of shape ({n}, {n})"),
    "declare": (_declaration_fault, "Declaration(objective, constraints), with a concave cvxpy objective of x"),
}


def _blame(kind: type[Formulation], fault: str) -> PluginError:
    return PluginError(f"The plug-in bound {kind.name!r} ({kind.__module__}.{kind.__name__}) has a mistake: {fault}.")


def _guarded(formulation: Formulation, name: str) -> Callable[..., object]:
    kind, method, n = type(formulation), getattr(formulation, name), formulation.instance.n
    fault_of, expected = _EXPECTED[name]

    def guarded(*arguments: object) -> object:
        try:
            found = method(*arguments)
        except (MespError, np.linalg.LinAlgError):
            raise
        except Exception as error:
            fault = f"its {name}() raised {type(error).__name__}: {error}"
            raise _blame(kind, f"{fault}. It must return {expected.format(n=n)}") from error
        if wrong := fault_of(found, n):
            raise _blame(kind, f"its {name}() returned {wrong}. It must return {expected.format(n=n)}")
        return found

    return guarded


def _is_ours(defined: object) -> bool:
    return str(getattr(defined, "__module__", "")).startswith("mespmodels.")


def made(kind: type[Formulation], instance: Instance, keywords: Keywords) -> Formulation:
    """The formulation of the instance; a plug-in's comes with its methods guarded."""
    if _is_ours(kind):
        return kind(instance, **keywords)
    if not (kind.defines("tangent") or kind.defines("majorant")):
        raise _blame(kind, "it gives no majorant. It must define tangent(x) or majorant(point), or be a ClosedForm")
    try:
        formulation = kind(instance, **keywords)
    except (MespError, np.linalg.LinAlgError):
        raise
    except Exception as error:
        fault = f"its __init__ raised {type(error).__name__}: {error}"
        raise _blame(kind, f"{fault}. It must take the instance, and call super().__init__(instance) first") from error
    if not hasattr(formulation, "workspace"):
        raise _blame(kind, "its __init__ must call super().__init__(instance)")
    for name in _EXPECTED:
        if hasattr(kind, name) and (name == "compute" or not _is_ours(getattr(kind, name))):
            setattr(formulation, name, _guarded(formulation, name))
    return formulation
