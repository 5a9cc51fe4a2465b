"""What a formulation is: one relaxation of one instance, which turns any point into a valid majorant.

A bound's module holds its textbook page: its model (`declare`), its value and its majorant (`tangent`). What only one
algorithm needs, such as a Hessian or an ADMM split, is an `Extension`, and is written beside that algorithm.
"""

import inspect
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from mespmodels.formulations.core.arrays import Expression, Indices, Vector
from mespmodels.formulations.core.cuts import Cuts
from mespmodels.formulations.core.declaration import ConicModel, Declaration
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.extension import Extension
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.log_det import LogDet
from mespmodels.formulations.core.majorant import Majorant, Tangent
from mespmodels.formulations.core.point import Point
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.core.scalable import Scalable
from mespmodels.formulations.core.solvable import Solvable
from mespmodels.formulations.core.split import Split, logdet_prox

__all__ = ["ClosedForm", "ConicModel", "Declaration", "Formulation", "Point", "Split", "logdet_prox"]

_CAPABILITIES = {
    "smooth": "tangent",
    "hessian": "hessian",
    "conic": "declare",
    "algebraic": "log_det_form",
    "split": "split",
    "lifted": "lifted",
    "linear": "compute",
}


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
    (('kappa',), True)
    """

    name: str
    kinds: ClassVar[tuple[str, ...]] = ("MESP",)
    per_variable: ClassVar[tuple[str, ...]] = ()  # keywords whose one value is a sequence; see `keywords_at_node`
    configured_as: ClassVar[tuple[str, ...]] = ()  # bounds whose configured back end serves this one too, nearest first
    any_size = False  # whether the objective is a relaxation for every s, and not only the instance's
    mathematics: str = ""
    latex: str = ""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.region = instance.region
        self.scaling = "none"
        self.log_scale = np.zeros(0)
        self.levels = np.zeros(0)
        self.notes: dict[str, Any] = {}  # reported with the parameters
        self.workspace = {}

    @classmethod
    def keywords(cls) -> tuple[str, ...]:
        """The names of the bound's own parameters."""
        arguments = inspect.signature(cls.__init__).parameters.values()
        return tuple(argument.name for argument in arguments if argument.kind is argument.KEYWORD_ONLY)

    @classmethod
    def keywords_at_node(cls, keywords: Mapping[str, Any], kept: Indices) -> Mapping[str, Any]:
        """The bound's own keywords at a node of a search. Define it if one has an entry for each variable.

        Parameters
        ----------
        keywords : mapping
            Those for the whole problem.
        kept : array of int
            The variables that the node's instance still has.

        Returns
        -------
        mapping
            By default, the same keywords.
        """
        return keywords

    @classmethod
    def defines(cls, method: str) -> bool:
        """Whether the class has a method.

        Parameters
        ----------
        method : str
            Its name.

        Returns
        -------
        bool
            True if the class has its own, or a registered extension.
        """
        own, inherited = getattr(cls, method, None), getattr(Formulation, method, None)
        return own is not inherited or (isinstance(inherited, Extension) and inherited.covers(cls))

    @classmethod
    def offers(cls) -> frozenset[str]:
        """The capabilities that the class has, by the methods that it defines."""
        return frozenset(name for name, method in _CAPABILITIES.items() if cls.defines(method))

    @property
    def capabilities(self) -> frozenset[str]:
        """What back ends can work from, such as "smooth", "hessian" and "conic"."""
        return self.offers()

    def tangent(self, x: Vector) -> Tangent:
        """The objective's value at x, and its tangent there as a majorant.

        Parameters
        ----------
        x : array
            A point of the unit box.

        Returns
        -------
        Tangent
            From `Tangent.at`, or from `Tangent.outside` where the objective is not finite.
        """
        raise NotImplementedError

    def declare(self, x: Expression) -> Declaration:
        """The relaxation in cvxpy's terms, exact at every x.

        Parameters
        ----------
        x : cvxpy expression
            The n shares.

        Returns
        -------
        Declaration
            The objective, and any constraints of the bound's own.
        """
        raise NotImplementedError

    def log_det_form(self, x: Vector) -> LogDet:
        """The objective as one log-determinant, for the algebraic Pyomo model.

        Parameters
        ----------
        x : array
            A point inside the box.

        Returns
        -------
        LogDet
            In coordinates where its matrix is the identity at x.
        """
        raise NotImplementedError

    def majorant(self, point: Point) -> Majorant:
        """The certificate. The library trusts it: if it is wrong, so is the proof.

        Parameters
        ----------
        point : Point
            Any point whose x lies in the unit box.

        Returns
        -------
        Majorant
            Valid for every subset of the region; by default, that of `tangent`.
        """
        return self.tangent(point.x).majorant

    def value(self, point: Point) -> float:
        """The relaxation's objective.

        Parameters
        ----------
        point : Point
            From a back end.

        Returns
        -------
        float
            By default, the value of `tangent`.
        """
        return self.tangent(point.x).value

    def is_feasible(self, point: Point) -> bool:
        """Whether a point may stand as evidence that a solve converged.

        Parameters
        ----------
        point : Point
            From a back end.

        Returns
        -------
        bool
            Whether its extras nearly meet the relaxation's constraints on them.
        """
        return True

    def start(self) -> Vector:
        """The x that back ends start from; by default, the region's centre."""
        return self.region.centre()

    @property
    def shows_dual(self) -> bool:
        """Whether `dual` is cheap enough to compute with every bound."""
        return self.region.n <= 300

    def dual(self, point: Point) -> dict[str, Any]:
        """Dual variables beyond those of the box, the count and the rows.

        Parameters
        ----------
        point : Point
            The one that gave the majorant.

        Returns
        -------
        dict
            Further entries of `Bound.dual`.
        """
        return {}

    def restrict_to(self, region: Region) -> None:
        """Bound other subsets of the same instance from now on.

        Parameters
        ----------
        region : Region
            The count, the fixed variables and the rows.
        """
        self.region = region

    def restrict_by(self, cuts: Cuts | None) -> None:
        """Use these cuts, in place of any earlier ones.

        Parameters
        ----------
        cuts : Cuts or None
            Rows that are linear in x and X.

        Raises
        ------
        InputError
            If there are cuts, and the bound has no matrix X.
        """
        if cuts is not None:
            raise InputError(f"The {self.name} bound has no matrix X to put cuts on. Use the bqp bound by itself.")

    def parameters(self) -> dict[str, Any]:
        """The present scale and the like, in the notation of `mathematics`."""
        return {}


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
