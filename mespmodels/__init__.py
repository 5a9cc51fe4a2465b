"""Maximum-entropy sampling: choose s of n correlated variables, and prove the choice."""

from importlib import import_module as _import_module
from pathlib import Path as _Path
from typing import TYPE_CHECKING, Any

from mespmodels.former_paths import keep_importable as _keep_importable
from mespmodels.pyomo_factory import offer_to_pyomo as _offer_to_pyomo

__version__ = "0.1.0"
_keep_importable()
_offer_to_pyomo()

# In a checkout, formulations/ and solvers/ sit beside this folder instead of inside it.
if not (_Path(__file__).parent / "formulations").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))

if TYPE_CHECKING:
    from mespmodels import plots as plots
    from mespmodels.bounding import Bound, Model, bound, fix, formulate
    from mespmodels.comparing import compare
    from mespmodels.config import Config
    from mespmodels.formulations.core.errors import BackendError, InputError, MespError
    from mespmodels.formulations.plugins.relaxation import relaxation
    from mespmodels.formulations.registry import register_formulation
    from mespmodels.planning.fitting import fit_kernel
    from mespmodels.planning.resampling import stability
    from mespmodels.problems.clustering import Clustering
    from mespmodels.problems.covariance import Covariance
    from mespmodels.problems.doptimal import DOptimal
    from mespmodels.problems.gmesp import GMESP
    from mespmodels.problems.mesp import MESP
    from mespmodels.problems.mutual import MutualInformation
    from mespmodels.problems.remote import RemoteSampling
    from mespmodels.proofs.verification import verify
    from mespmodels.results import Result
    from mespmodels.solvers.dispatch import register_backend
    from mespmodels.solving import solve, sweep

__all__ = [
    "GMESP",
    "MESP",
    "BackendError",
    "Bound",
    "Clustering",
    "Config",
    "Covariance",
    "DOptimal",
    "InputError",
    "MespError",
    "Model",
    "MutualInformation",
    "RemoteSampling",
    "Result",
    "bound",
    "compare",
    "fit_kernel",
    "fix",
    "formulate",
    "register_backend",
    "register_formulation",
    "relaxation",
    "solve",
    "stability",
    "sweep",
    "verify",
]

# Names load on first use, so that `mesp --help` does not wait for NumPy.
_HOMES = {
    "bounding": ("Bound", "Model", "bound", "fix", "formulate"),
    "comparing": ("compare",),
    "config": ("Config",),
    "formulations.core.errors": ("BackendError", "InputError", "MespError"),
    "formulations.plugins.relaxation": ("relaxation",),
    "formulations.registry": ("register_formulation",),
    "planning.fitting": ("fit_kernel",),
    "planning.resampling": ("stability",),
    "problems.clustering": ("Clustering",),
    "problems.covariance": ("Covariance",),
    "problems.doptimal": ("DOptimal",),
    "problems.gmesp": ("GMESP",),
    "problems.mesp": ("MESP",),
    "problems.mutual": ("MutualInformation",),
    "problems.remote": ("RemoteSampling",),
    "proofs.verification": ("verify",),
    "results": ("Result",),
    "solvers.dispatch": ("register_backend",),
    "solving": ("solve", "sweep"),
}
_MODULES = {
    "candidates": "planning.candidates",
    "constraints": "problems.constraints",
    "datasets": "datasets",
    "heuristics": "heuristics",
    "io": "io",
    "plots": "plots",
    "reductions": "problems.reductions",
    "testing": "testing",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return _import_module(f"{__name__}.{_MODULES[name]}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
