"""What a formulation is: one relaxation of one instance, which turns any point into a valid majorant.

A bound's module holds its textbook page: its model (`declare`), its value and its majorant (`tangent`). What the
search for a scale asks is in `Scalable`, and what back ends ask is in `Solvable`.
"""

import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, TypeAlias

import numpy as np

from mespmodels.formulations.core.arrays import Expression, Indices, Vector
from mespmodels.formulations.core.cuts import Cuts
from mespmodels.formulations.core.declaration import ConicModel, Declaration
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.majorant import Majorant, Tangent
from mespmodels.formulations.core.point import Point
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.core.scalable import Scalable
from mespmodels.formulations.core.solvable import Solvable
from mespmodels.formulations.core.split import Split, logdet_prox

__all__ = ["ClosedForm", "ConicModel", "Declaration", "Formulation", "Keywords", "Point", "Split", "logdet_prox"]

Keywords: TypeAlias = Mapping[str, Any]  # a bound's own arguments, as the user gave them


class Formulation(Scalable, Solvable):
    """One relaxation of one instance. Subclass it to add a bound; docs/plugins.md lists what to define.

    Parameters
    ----------
    instance : Instance
        The problem on plain arrays. Keyword-only arguments that a subclass's `__init__` takes after it are the bound's
        own keywords: `bound`, `formulate`, `compare` and the config's `[bounds.NAME]` pass them on, and `__init__`
        raises InputError for a bad value.

    Examples
    --------
    >>> formulation = mm.formulate(mm.MESP(np.eye(4) + 1, 2), "ddfact-aug").formulation
    >>> formulation.keywords(), "smooth" in formulation.capabilities
    (('kappa', 'factor'), True)
    """

    kinds: ClassVar[tuple[str, ...]] = ("MESP",)
    per_variable: ClassVar[tuple[str, ...]] = ()  # keywords whose one value is a sequence; see `keywords_at_node`
    configured_as: ClassVar[tuple[str, ...]] = ()  # bounds whose configured back end serves this one too, nearest first
    any_size = False  # whether the objective is a relaxation for every s, and not only the instance's
    mathematics: str = ""
    latex: str = ""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.region = instance, instance.region
        self.scaling, self.log_scale, self.levels, self.workspace = "none", np.zeros(0), np.zeros(0), {}
        self.notes: dict[str, object] = {}  # reported with the parameters

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"workspace": {}}  # a solver's state can be neither copied nor sent

    # A bound defines `declare`, `tangent` or both.

    def declare(self, x: Expression) -> Declaration:
        """The relaxation in cvxpy's terms, exact at every x."""
        raise NotImplementedError

    def tangent(self, x: Vector) -> Tangent:
        """The objective's value at a point of the unit box, and its tangent there as a majorant."""
        raise NotImplementedError

    # A bound with variables of its own may say how to judge a point.

    def majorant(self, point: Point) -> Majorant:
        """The certificate, valid at any point. The library trusts it: if it is wrong, so is the proof."""
        return self.tangent(point.x).majorant

    def value(self, point: Point) -> float:
        """The relaxation's objective."""
        return self.tangent(point.x).value

    def is_feasible(self, point: Point) -> bool:
        """Whether the point's extras nearly meet the bound's own constraints, so that it can show convergence."""
        return True

    # What a `Bound` reports.

    def parameters(self) -> dict[str, object]:
        """The present scale and the like, in the notation of `mathematics`."""
        return {}

    def dual(self, point: Point) -> dict[str, object]:
        """Dual variables beyond those of the box, the count and the rows."""
        return {}

    @property
    def shows_dual(self) -> bool:
        """Whether `dual` is cheap enough to compute with every bound."""
        return self.region.n <= 300

    @classmethod
    def origin(cls) -> str:
        """Where the bound was written, for an error message."""
        return f"{cls.__module__}.{cls.__name__}"

    # What the library may change.

    @classmethod
    def keywords(cls) -> tuple[str, ...]:
        """The names of the bound's own parameters."""
        arguments = inspect.signature(cls.__init__).parameters.values()
        return tuple(argument.name for argument in arguments if argument.kind is argument.KEYWORD_ONLY)

    @classmethod
    def keywords_at_node(cls, keywords: Keywords, kept: Indices) -> Keywords:
        """The keywords at a node that has only the `kept` variables. Define it if one has an entry for each."""
        return keywords

    def restrict_to(self, region: Region) -> None:
        """Bound other subsets of the same instance from now on."""
        self.region = region

    def restrict_by(self, cuts: Cuts | None) -> None:
        """Use these rows in x and X, in place of any earlier ones."""
        if cuts is not None:
            raise InputError(f"The {self.name} bound has no matrix X to put cuts on. Use the bqp bound by itself.")


class ClosedForm(Formulation):
    """A bound that is a majorant already, so that its model is a linear program. A subclass defines `compute`.

    Parameters
    ----------
    instance : Instance
        As for `Formulation`.

    Examples
    --------
    >>> mm.formulate(mm.MESP(np.diag([1, np.e]), 1), "diagonal").formulation.compute().scores.round(6)
    array([0., 1.])
    """

    _found: tuple[Region, Majorant] | None = None

    def compute(self) -> Majorant:
        """A majorant that holds on every subset of `self.region`."""
        raise NotImplementedError

    def majorant_now(self) -> Majorant:
        """`compute`, once for each region."""
        if self._found is None or self._found[0] is not self.region:
            self._found = self.region, self.compute()
        return self._found[1]

    def tangent(self, x: Vector) -> Tangent:
        majorant = self.majorant_now()
        return Tangent(majorant.constant + float(majorant.scores @ x), majorant)

    def declare(self, x: Expression) -> Declaration:
        majorant = self.majorant_now()
        return Declaration(majorant.constant + majorant.scores @ x)
