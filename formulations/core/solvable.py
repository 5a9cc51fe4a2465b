"""What only some algorithm needs of a bound. Each `Extension` names the module that has it for the built-in ones."""

from functools import cached_property
from typing import Any

from mespmodels.formulations.core.arrays import Expression, Matrix, PyomoModel, Vector
from mespmodels.formulations.core.declaration import ConicModel
from mespmodels.formulations.core.extension import Extension
from mespmodels.formulations.core.point import Point
from mespmodels.formulations.core.region import Region
from mespmodels.formulations.core.split import Split


class Solvable:
    name: str
    region: Region
    levels: Vector  # parameters of the conic model alone; see `levels_at`
    workspace: dict[str, Any]  # what back ends keep between solves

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
