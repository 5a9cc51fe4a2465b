"""Which engines search an instance."""

from collections.abc import Callable, Sequence
from importlib import import_module

from mespmodels.engines import (
    kinds,
    lending,  # noqa: F401  (registers it)
)
from mespmodels.engines.base import Engine, Entrant
from mespmodels.engines.common.adapters import Screened
from mespmodels.engines.strategy import Strategy
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.instances.design import Design
from mespmodels.formulations.instances.eigenvalues import LeadingEigenvalues
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.formulations.instances.entropy_sum import EntropySum
from mespmodels.formulations.instances.implicit import ImplicitEntropy
from mespmodels.formulations.instances.information import Information
from mespmodels.solvers.dispatch import Dispatcher
from mespmodels.tuning.recipe import Recipe

# Each module is imported when a problem of its kind comes, to keep start-up short.
_KINDS = {
    Entropy: "entropy",
    ImplicitEntropy: "implicit",
    LeadingEigenvalues: "eigenvalues",
    EntropySum: "mutual",
    Design: "design",
    Information: "remote",
}


def entrants_for(instance: Instance, strategy: Strategy, steered: Sequence[str] = ()) -> list[Entrant]:
    """`steered` names the options that only an engine which takes one relaxation a node can honour."""
    native = strategy.recipe is None and strategy.method.backend in ("auto", "native")
    if steered or not native:
        instance = instance.formed()
    entrants = _native(instance, strategy) if native else []
    if steered and entrants:
        if strategy.bounds in (("pivot",), ("groups",)):
            raise InputError(
                f"The {strategy.bounds[0]} engine searches inside its nodes, so it cannot honour {steered[0]}=. "
                "Name a bound such as linx, or leave that option out."
            )
        entrants = [entrant for entrant in entrants if entrant.steerable][:1]
    conflicts = instance.conflicts if isinstance(instance, Entropy) and not strategy.proving else None

    def screened(engine: Engine) -> Engine:
        return Screened(instance, engine, conflicts)

    return [entrant.wrapped(screened) for entrant in entrants or [_on_models(instance, strategy)]]


def _native(instance: Instance, strategy: Strategy) -> list[Entrant]:
    name = next((name for kind, name in _KINDS.items() if isinstance(instance, kind)), "general")
    listing: Callable[[Instance, Strategy], list[Entrant]] = import_module(f"{kinds.__name__}.{name}").entrants
    return listing(instance, strategy)


def _on_models(instance: Instance, strategy: Strategy) -> Entrant:
    from mespmodels.engines.model.audit import Audited
    from mespmodels.engines.model.engine import ModelEngine
    from mespmodels.tuning.trial import try_declared

    if strategy.proving:
        raise InputError(
            "A certificate needs a MESP, or a problem that reduces to one, on the native back end with the "
            "bound auto, linx, ddfact, ddfact-aug, pivot, window or groups. Change those, or solve without one."
        )
    recipe = strategy.recipe or Recipe(strategy.bounds or instance.default_bounds[:1])
    # Whatever is wrong with the request shows here, and not as a weak bound at every node.
    models = ModelEngine(instance, recipe, strategy.method)
    backend, name = Dispatcher(models.root, strategy.method.backend).backend.name, models.root.name
    try_declared(instance, recipe)
    engine = Audited(instance, models, name)
    return Entrant(f"branch and bound: {name} on {backend}", lambda _: engine, steerable=True)
