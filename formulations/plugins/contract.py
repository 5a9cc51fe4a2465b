"""What a plug-in's methods must return, checked as they are called so that a mistake is reported as its own."""

import inspect
from collections.abc import Callable
from functools import partial
from numbers import Real

import numpy as np

from mespmodels.formulations.core.base import Declaration, Formulation, Keywords
from mespmodels.formulations.core.errors import MespError
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.majorant import Majorant, Tangent
from mespmodels.formulations.plugins.blame import blame, constructed, described


def _is_number(found: object) -> bool:
    return isinstance(found, Real) or (isinstance(found, np.ndarray) and not found.ndim)


def _majorant_fault(found: object, n: int) -> str | None:
    if not isinstance(found, Majorant):
        return described(found)
    if not _is_number(found.constant):
        return f"a Majorant whose constant is {described(found.constant)}"
    if not isinstance(found.scores, np.ndarray) or found.scores.shape != (n,):
        return f"a Majorant whose scores are {described(found.scores)}"
    return None


def _tangent_fault(found: object, n: int) -> str | None:
    if not isinstance(found, Tangent):
        return described(found)
    if not _is_number(found.value):
        return f"a Tangent whose value is {described(found.value)}"
    fault = _majorant_fault(found.majorant, n)
    return fault and f"a Tangent with {fault}"


def _hessian_fault(found: object, n: int) -> str | None:
    return None if isinstance(found, np.ndarray) and found.shape == (n, n) else described(found)


def _declaration_fault(found: object, n: int) -> str | None:
    import cvxpy as cp

    if not isinstance(found, Declaration):
        return described(found)
    objective = found.objective
    if not _is_number(objective) and not (isinstance(objective, cp.Expression) and objective.is_scalar()):
        return f"a Declaration whose objective is {described(objective)} and no scalar expression"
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


def _guarded(formulation: Formulation, name: str, *arguments: object) -> object:
    kind, n = type(formulation), formulation.instance.n
    fault_of, expected = _EXPECTED[name]
    try:
        found = inspect.getattr_static(kind, name).__get__(formulation, kind)(*arguments)
    except (MespError, np.linalg.LinAlgError):
        raise
    except Exception as error:
        fault = f"its {name}() raised {type(error).__name__}: {error}"
        raise blame(kind, f"{fault}. It must return {expected.format(n=n)}") from error
    if wrong := fault_of(found, n):
        raise blame(kind, f"its {name}() returned {wrong}. It must return {expected.format(n=n)}")
    return found


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("mespmodels.")


def is_only_declared(kind: type[Formulation]) -> bool:
    return kind.defines("declare") and not (kind.defines("tangent") or kind.defines("majorant"))


def made(kind: type[Formulation], instance: Instance, keywords: Keywords) -> Formulation:
    """The formulation of the instance. A plug-in's comes with its methods guarded, or derived from its `declare`."""
    if is_only_declared(kind):
        from mespmodels.formulations.plugins.declared import Declared

        return Declared(kind, instance, keywords)
    if is_ours(kind):
        return kind(instance, **keywords)
    if not (kind.defines("tangent") or kind.defines("majorant")):
        raise blame(kind, "it gives no majorant. It must define tangent(x), declare(x) or majorant(point)")
    formulation = constructed(kind, instance, keywords)
    for name in _EXPECTED:
        if any(name in vars(base) for base in kind.__mro__ if not is_ours(base) or name == "compute"):
            setattr(formulation, name, partial(_guarded, formulation, name))
    return formulation
