"""What the user asked of the search."""

from dataclasses import dataclass, field

from mespmodels.engines.base import MEMORY
from mespmodels.formulations.core import tolerances
from mespmodels.tuning.recipe import Method, Recipe


@dataclass(frozen=True)
class Strategy:
    bounds: tuple[str, ...] = ()  # empty for the automatic choice; several for a mix
    method: Method = field(default_factory=Method)
    gap: float = tolerances.OPTIMAL_GAP
    proving: bool = False
    recipe: Recipe | None = None  # a model's own scaling, mask and parameters, to be solved at every node
    memory: float = MEMORY
