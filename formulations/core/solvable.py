"""What only some algorithm needs of a bound. Each `Extension` names the module that has it for the built-in ones."""

from functools import cache, cached_property
from typing import Any

from mespmodels.formulations.core.arrays import Expression, Matrix, PyomoModel, Vector
from mespmodels.formulations.core.declaration import ConicModel, renumber
from mespmodels.formulations.core.extension import Extension
from mespmodels.formulations.core.log_det import LogDet
from mespmodels.formulations.core.point import Point
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.core.split import Split

_CAPABILITIES = {
    "smooth": "tangent",
    "hessian": "hessian",
    "conic": "declare",
    "algebraic": "log_det_form",
    "split": "split",
    "lifted": "lifted",
    "linear": "compute",
}


class Solvable:
    """Back ends are matched to a bound by the methods that it defines."""

    name: str
    region: Region
    levels: Vector  # parameters of the conic model alone; see `levels_at`
    workspace: dict[str, Any]  # what back ends keep between solves

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        renumber(state.values())

    @classmethod
    def defines(cls, method: str) -> bool:
        """Whether the class has its own method of that name, or a registered extension."""
        formulation = next(kind for kind in reversed(cls.__mro__) if Solvable in kind.__bases__)
        own, inherited = getattr(cls, method, None), getattr(formulation, method, None)
        return own is not inherited or (isinstance(inherited, Extension) and inherited.covers(cls))

    @classmethod
    @cache
    def offers(cls) -> frozenset[str]:
        """The capabilities that the class has, by the methods that it defines."""
        return frozenset(name for name, method in _CAPABILITIES.items() if cls.defines(method))

    @property
    def capabilities(self) -> frozenset[str]:
        """What back ends can work from, such as "smooth", "hessian" and "conic"."""
        return self.offers()

    def start(self) -> Vector:
        """The x that back ends start from; by default, the region's centre."""
        return self.region.centre()

    def log_det_form(self, x: Vector) -> LogDet:
        """The objective as one log-determinant, in coordinates where its matrix is the identity at x."""
        raise NotImplementedError

    def cone_orders(self) -> list[int]:
        """The orders of the semidefinite cones that the conic model expands to."""
        return []

    @property
    def revision(self) -> int:
        """Changes whenever a constant of the conic model does, so that the model is built anew."""
        return 0

    @cached_property
    def x(self) -> Expression:
        """The cvxpy variable of `conic_model`."""
        import cvxpy as cp

        return cp.Variable(self.region.n, name="x")

    @Extension
    def hessian(self, x: Vector) -> Matrix:
        """The objective's second derivatives (native.hessians)."""
        raise NotImplementedError

    @Extension
    def split(self, x: Vector) -> Split:
        """The objective as ADMM wants it, well conditioned near x (admm.splits)."""
        raise NotImplementedError

    @Extension
    def matrix_gradient(self, point: Point) -> Matrix:
        """The objective's derivative in C, at a solution, for the search for a mask (sensitivities)."""
        raise NotImplementedError

    @Extension
    def levels_at(self, x: Vector) -> Vector:
        """The constants that `conic_model` holds fixed, if it is to equal the relaxation near x (conic.models)."""
        return self.levels

    @Extension
    def conic_model(self) -> ConicModel:
        """The cvxpy problem that back ends solve, with its parameters up to date (conic.models)."""
        raise NotImplementedError

    @Extension
    def build_conic_model(self) -> ConicModel:
        """A new such problem (conic.models)."""
        raise NotImplementedError

    @Extension
    def pyomo_model(self) -> PyomoModel:
        """The bound as a Pyomo model, for a back end that wants one (ipopt)."""
        raise NotImplementedError

    @property
    def has_pyomo_model(self) -> bool:
        """Whether `pyomo_model` has been built."""
        return "pyomo" in self.workspace
