"""Errors that point at a user's own code."""

import numpy as np

from mespmodels.formulations.core.base import Formulation, Keywords
from mespmodels.formulations.core.errors import MespError, PluginError
from mespmodels.formulations.core.instance import Instance


def described(found: object) -> str:
    if isinstance(found, np.ndarray):
        return f"an array of shape {found.shape}"
    return "None" if found is None else f"a {type(found).__name__}"


def blame(kind: type[Formulation], fault: str) -> PluginError:
    stop = "" if fault.endswith("?") else "."
    return PluginError(f"The plug-in bound {kind.name!r} ({kind.origin()}) has a mistake: {fault}{stop}")


def constructed(kind: type[Formulation], instance: Instance, keywords: Keywords) -> Formulation:
    try:
        formulation = kind(instance, **keywords)
    except (MespError, np.linalg.LinAlgError):
        raise
    except Exception as error:
        fault = f"its __init__ raised {type(error).__name__}: {error}"
        raise blame(kind, f"{fault}. It must take the instance, and call super().__init__(instance) first") from error
    if "workspace" not in vars(formulation):
        raise blame(kind, "its __init__ must call super().__init__(instance)")
    return formulation
