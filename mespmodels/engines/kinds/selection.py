"""Which engine searches an instance."""

from importlib import import_module

from mespmodels.engines import (
    kinds,
    lending,  # noqa: F401  (registers it)
)
from mespmodels.engines.base import Engine
from mespmodels.engines.common.adapters import Screened
from mespmodels.engines.kinds.general import smooth_engine
from mespmodels.engines.model.engine import ModelEngine
from mespmodels.engines.strategy import Chosen, Strategy
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.instances.base import Instance
from mespmodels.formulations.instances.design import Design
from mespmodels.formulations.instances.eigenvalues import LeadingEigenvalues
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.formulations.instances.entropy_sum import EntropySum
from mespmodels.formulations.instances.information import Information
from mespmodels.solvers.dispatch import Dispatcher
from mespmodels.tuning.recipe import Recipe

__all__ = ["Strategy", "engine_for"]

# Each is imported when a problem of its kind comes, to keep start-up short.
_KINDS = {
    Entropy: "entropy",
    LeadingEigenvalues: "eigenvalues",
    EntropySum: "mutual",
    Design: "design",
    Information: "remote",
}


def _native(instance: Instance, strategy: Strategy) -> Chosen:
    for kind, name in _KINDS.items():
        if isinstance(instance, kind):
            chosen: Chosen = getattr(import_module(f"{kinds.__name__}.{name}"), f"{name}_engine")(instance, strategy)
            return chosen
    return smooth_engine(instance, strategy)


def engine_for(instance: Instance, strategy: Strategy) -> tuple[Engine, str]:
    """The engine, and what it does in words."""
    native = strategy.recipe is None and strategy.method.backend in ("auto", "native")
    chosen = _native(instance, strategy) if native else None
    if chosen is None:
        if strategy.proving:
            raise InputError(
                "A certificate needs a MESP, or a problem that reduces to one, on the native back end with the "
                "bound auto, linx, ddfact, ddfact-aug, pivot or window. Change those, or solve without a certificate."
            )
        recipe = strategy.recipe or Recipe(strategy.bounds or instance.default_bounds[:1])
        # Whatever is wrong with the request shows here, and not as a weak bound at every node.
        formulation = recipe.build(instance)
        backend = Dispatcher(formulation, strategy.method.backend).backend.name
        chosen = (ModelEngine(instance, recipe, strategy.method), f"branch and bound: {formulation.name} on {backend}")
    conflicts = instance.conflicts if isinstance(instance, Entropy) and not strategy.proving else None
    return Screened(instance, chosen[0], conflicts), chosen[1]
