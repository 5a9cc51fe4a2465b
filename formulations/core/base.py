"""What a formulation is: one relaxation of one instance, which turns any point into a valid majorant.

A bound's module holds its textbook page: its model (`declare`), its value and its majorant (`tangent`). What only one
algorithm needs, such as a Hessian or an ADMM split, is an `Extension`, and is written beside that algorithm.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mespmodels.formulations.core.arrays import Constraint, Expression, Indices, Matrix, PyomoModel, Vector
from mespmodels.formulations.core.cuts import Cuts
from mespmodels.formulations.core.errors import InputError, unknown
from mespmodels.formulations.core.extension import Extension
from mespmodels.formulations.core.instance import Instance
from mespmodels.formulations.core.log_det import LogDet
from mespmodels.formulations.core.log_det import logdet_prox as logdet_prox
from mespmodels.formulations.core.majorant import Majorant, Tangent
from mespmodels.formulations.core.region import Region


@dataclass(frozen=True)
class Point:
    """What a back end proposes. Nothing in it has to be accurate, or even feasible, and only `x` is needed.

    Attributes
    ----------
    x : array
        The n shares.
    value : float
        The objective that the solver reported.
    multipliers : array or None
        Of the region's rows.
    extras : dict
        Further variables that the formulation asked for.
    converged : bool
        The solver's own opinion, which steers a scale search. `Bound.converged` comes from the certificate.
    iterations : int
        How many the solver took.

    Examples
    --------
    >>> from mespmodels.formulations.base import Point
    >>> Point(np.full(4, 0.5)).iterations
    0
    """

    x: Vector
    value: float = np.nan
    multipliers: Vector | None = None
    extras: dict[str, Any] = field(default_factory=dict)
    converged: bool = True
    iterations: int = 0


@dataclass
class Declaration:
    """A formulation in cvxpy's terms. The count, the box and the rows are added by the library.

    Attributes
    ----------
    objective : cvxpy expression
        Concave in x, and to be maximised.
    constraints : list
        On any variables of the formulation's own.
    refresh : callable
        Copies the present scale and levels into the cvxpy parameters.
    read : callable
        Gives the `extras` of a solved model.
    cuts : list
        The constraints from `restrict_by`. An export states the user's own instead.

    Examples
    --------
    >>> import cvxpy
    >>> from mespmodels.formulations.base import Declaration
    >>> Declaration(cvxpy.log(cvxpy.sum(cvxpy.Variable(3)))).constraints
    []
    """

    objective: Expression
    constraints: list[Constraint] = field(default_factory=list)
    refresh: Callable[[], None] = lambda: None
    read: Callable[[], dict[str, Any]] = dict
    cuts: list[Constraint] = field(default_factory=list)


@dataclass
class ConicModel:
    problem: Any
    declaration: Declaration
    read_x: Callable[[], Any]
    region: Region
    revision: int = 0
    log_scale: Vector | None = None  # the scale that it holds at; None if its parameters follow the scale


@dataclass(frozen=True)
class Split:
    """The objective  weight * (h(base + sum_j w_j v_j v_j') + linear . x)  with w = pairing @ x, up to a constant."""

    base: Matrix
    vectors: Matrix  # v_j in row j
    pairing: Matrix
    prox: Callable[[Vector, float], Vector]  # the eigenvalues that maximise h - rho/2 * distance^2
    linear: Vector
    weight: float = 1.0


_CAPABILITIES = {
    "smooth": "tangent",
    "hessian": "hessian",
    "conic": "declare",
    "algebraic": "log_det_form",
    "split": "split",
    "lifted": "lifted",
    "linear": "compute",
}


class Formulation:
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
    scalings: ClassVar[tuple[str, ...]] = ("none",)
    default_scaling: ClassVar[str] = "none"
    per_variable: ClassVar[tuple[str, ...]] = ()  # keywords whose one value is a sequence; see `keywords_at_node`
    configured_as: ClassVar[tuple[str, ...]] = ()  # bounds whose configured back end serves this one too, nearest first
    any_size = False  # whether the objective is a relaxation for every s, and not only the instance's
    mathematics: str = ""
    latex: str = ""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.region = instance.region
        self.scaling = "none"
        self.log_scale: Vector = np.zeros(0)  # what the scale search may change
        self.levels: Vector = np.zeros(0)  # parameters of the conic model alone; see `levels_at`
        self.notes: dict[str, Any] = {}  # reported with the parameters
        self.workspace: dict[str, Any] = {}  # what back ends keep between solves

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

    def cone_orders(self) -> list[int]:
        """The orders of the semidefinite cones that the conic model expands to."""
        return []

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

    # Scaling

    def choose_scaling(self, scaling: Any) -> None:
        """Take the user's `scaling=`.

        Parameters
        ----------
        scaling : str, number or array
            One of `scalings` or "auto", to be optimised; or the scale itself.

        Raises
        ------
        InputError
            If the bound has no such scaling.
        """
        if not isinstance(scaling, str):
            self.scaling, self.log_scale = "given", np.zeros(0)
            if isinstance(scaling, float) and scaling == np.inf:
                self.set_limit_scale()
            else:
                self.set_scale(_positive_scale(scaling, self.instance.n))
            return
        kind = self.default_scaling if scaling == "auto" else scaling
        if kind not in self.scalings:
            raise unknown(f"scaling of {self.name} on a {self.instance.kind}:", kind, ("auto", *self.scalings))
        self.scaling = kind
        self.rescale(self.initial_log_scale())

    def set_scale(self, scale: Vector) -> None:
        """Use a given scale.

        Parameters
        ----------
        scale : array
            One positive number, or one for each variable.

        Raises
        ------
        InputError
            If the bound has no scale.
        """
        raise InputError(f"The {self.name} bound has no scale. Leave `scaling` out.")

    def set_limit_scale(self) -> None:
        """Use the limit as the scale grows."""
        raise InputError(f"The {self.name} bound has no limit as its scale grows. Give a finite positive scale.")

    def initial_log_scale(self) -> Vector:
        """Where the search for the scale starts, under the chosen `scaling`."""
        return np.zeros(0)

    def rescale(self, log_scale: Vector) -> None:
        """Take a step of the search for the scale.

        Parameters
        ----------
        log_scale : array
            Of the length of `initial_log_scale`.
        """
        self.log_scale = log_scale

    def scale_limits(self) -> list[tuple[float, float]]:
        """The least and the most of each entry of `log_scale` that the search may try."""
        return [(value - 30, value + 30) for value in self.log_scale]

    def parameters(self) -> dict[str, Any]:
        """The present scale and the like, in the notation of `mathematics`."""
        return {}

    @property
    def revision(self) -> int:
        """Changes whenever a constant of the conic model does, so that the model is built anew."""
        return 0

    @cached_property
    def x(self) -> Expression:
        """The cvxpy variable of `conic_model`."""
        import cvxpy as cp

        return cp.Variable(self.region.n, name="x")

    # Extensions. Each names the module of mespmodels.solvers that implements it for the built-in bounds.

    @Extension
    def hessian(self, x: Vector) -> Matrix:
        """The objective's second derivatives (native.hessians).

        Parameters
        ----------
        x : array
            A point where the objective is finite.

        Returns
        -------
        array
            Of order n.
        """
        raise NotImplementedError

    @Extension
    def scale_curvature(self, x: Vector) -> tuple[float, float, Vector] | None:
        """What a Newton step in a single scale needs (native.hessians).

        Parameters
        ----------
        x : array
            A point where the objective is finite.

        Returns
        -------
        tuple or None
            The first and second derivatives in the log of the scale, and the mixed ones with x.
        """
        return None

    @Extension
    def split(self, x: Vector) -> Split:
        """The objective as ADMM wants it (admm.splits).

        Parameters
        ----------
        x : array
            The point near which it should be well conditioned.

        Returns
        -------
        Split
            A spectral function of a matrix that is affine in x.
        """
        raise NotImplementedError

    @Extension
    def scale_gradient(self, point: Point) -> Vector:
        """The objective's derivative in `log_scale` (sensitivities).

        Parameters
        ----------
        point : Point
            A solution at the present scale.

        Returns
        -------
        array
            Of the length of `log_scale`.
        """
        return np.zeros(0)

    @Extension
    def matrix_gradient(self, point: Point) -> Matrix:
        """The objective's derivative in C, for the search for a mask (sensitivities).

        Parameters
        ----------
        point : Point
            A solution under the present mask.

        Returns
        -------
        array
            Of order n.
        """
        raise NotImplementedError

    @Extension
    def levels_at(self, x: Vector) -> Vector:
        """The constants that `conic_model` holds fixed (conic_models).

        Parameters
        ----------
        x : array
            The point near which that model should equal the relaxation.

        Returns
        -------
        array
            A new value for `levels`.
        """
        return self.levels

    @Extension
    def conic_model(self) -> ConicModel:
        """The cvxpy problem that back ends solve, with its parameters up to date (conic_models)."""
        raise NotImplementedError

    @Extension
    def build_conic_model(self) -> ConicModel:
        """A new such problem (conic_models)."""
        raise NotImplementedError

    @Extension
    def pyomo_model(self) -> PyomoModel:
        """The Pyomo model that back ends solve (ipopt)."""
        raise NotImplementedError

    @property
    def has_pyomo_model(self) -> bool:
        """Whether `pyomo_model` has been built."""
        return "pyomo" in self.workspace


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


def _positive_scale(given: Any, n: int) -> Vector:
    try:
        scale = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        scale = np.zeros(0)
    if scale.shape not in ((1,), (n,)) or not (np.isfinite(scale) & (scale > 0)).all():
        raise InputError(f"A given scale must be one positive number or {n} of them; or name a kind of scaling.")
    return scale
