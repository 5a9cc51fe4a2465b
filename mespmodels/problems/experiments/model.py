"""A linear model's information, and how far double precision can be trusted with it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from mespmodels.formulations.core import exact, linalg, tolerances
from mespmodels.formulations.core.arrays import Flags, Matrix, Vector
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.instances.design import gram_logdet, gram_pivots
from mespmodels.problems.experiments.aliasing import aliased_terms

CENTRE = "For powers of a factor far from zero, such as a year, centre it or write poly(year, 4)."


@dataclass(frozen=True, eq=False)
class LinearModel:
    """Every row is in the user's terms, but for those that `rebased` returns."""

    terms: tuple[str, ...]
    design: Matrix
    usable: Flags  # the candidates that may be run
    prior: Matrix | None
    done: Matrix
    precision: float  # of the type that the design came in

    @cached_property
    def prior_rows(self) -> Matrix:
        """Their Gram matrix is the prior."""
        return self.done[:0] if self.prior is None else np.ascontiguousarray(linalg.refined_factor(self.prior).T)

    @cached_property
    def known_rows(self) -> Matrix:
        return np.vstack([self.prior_rows, self.done])

    @cached_property
    def known_rank(self) -> int:
        """Never too low, since it limits the replicates that are searched."""
        return min(len(self.terms), len(self.prior_rows) + len(np.unique(self.done, axis=0)))

    def _with_known(self, rows: Matrix) -> Matrix:
        return np.vstack([self.known_rows, rows])

    @cached_property
    def least_pivot(self) -> float:
        """The least share of its length that a term has apart from the others, over all usable candidates."""
        return float(gram_pivots(self._with_known(self.design[self.usable]))[0][-1])

    @cached_property
    def basis(self) -> Matrix | None:
        """New parameters for nearly dependent terms, which change no value. Raises InputError for dependent ones."""
        if (least := self.least_pivot) > max(tolerances.DOUBTFUL_PIVOT, 4 * self.precision):
            return None
        rows = self._with_known(self.design[self.usable])
        # What rounding could have left of a dependent column does not count, unless nothing was rounded.
        is_exact = self.precision == tolerances.EPS and exact.unrounded(rows).all()
        is_clear = is_exact or least > tolerances.zero_length(len(self.terms), self.precision)
        if is_clear and len(rows) >= len(self.terms):
            with np.errstate(all="ignore"):
                T = exact.orthogonaliser(rows)
                if np.abs(T).max() < 1e150 and gram_logdet(exact.product(rows, T)) > -np.inf:
                    return T
        others = " and the prior" * bool(len(self.prior_rows)) + " and the runs done" * bool(len(self.done))
        raise InputError(
            f"No design is nonsingular: the candidates{others} together have rank below the {len(self.terms)} "
            f"parameters: {aliased_terms(rows, self.terms)}. Drop those terms, or add candidates or a prior."
            + f" Rounding may be the cause. {CENTRE}"
            * (not is_exact)
        )

    def rebased(self, rows: Matrix) -> Matrix:
        return rows if self.basis is None else exact.product(rows, self.basis)

    def require_estimable(self, s: int) -> None:
        m, known, known_rows = len(self.terms), self.known_rank, self.rebased(self.known_rows)
        if s >= m:
            return
        if len(self.done):
            lengths = np.linalg.norm(known_rows, axis=0)
            known = int(np.linalg.matrix_rank(known_rows / np.where(lengths > 0, lengths, 1)))
        if s + known < m:
            held = f" and {'what is known,' if len(self.done) else 'a prior'} of rank {known}" * (known > 0)
            raise InputError(
                f"No design is nonsingular: {m} parameters{held} need s of at least {m - known}, not {s}. "
                "Raise s, or give a stronger prior."
            )
        strengths = np.linalg.norm(self.prior_rows, axis=0)
        faint = (strengths > 0) & (strengths < tolerances.FAINTEST_PRIOR * np.abs(self.design).max(axis=0))
        if faint.any() and gram_logdet(known_rows[len(self.prior_rows) :]) == -np.inf:
            raise InputError(
                f"With s below the {m} parameters a design rests on the prior, but the prior is so weak that rounding "
                f"cannot tell it from none. Raise s to {m}, or give a stronger prior."
            )

    def value(self, runs: Matrix) -> float:
        """ldet of the information of these runs and of what is known."""
        rows = self._with_known(runs)
        if (value := gram_logdet(self.rebased(rows))) == -np.inf or self.basis is None:
            return value
        return gram_logdet(exact.product(rows, exact.orthogonaliser(rows)))  # without the rounding of the rebased rows

    def _factors(self, runs: Matrix) -> tuple[Matrix, Matrix]:
        """Q and W, where W W' is the inverse of the information and Q holds its rows times W."""
        rows = self._with_known(runs)
        T: Matrix = np.eye(len(self.terms))
        if gram_pivots(rows)[0][-1] < tolerances.DOUBTFUL_PIVOT:
            rows = exact.product(rows, T := exact.orthogonaliser(rows))
        Q, R = np.linalg.qr(rows)
        return Q, T @ solve_triangular(R, np.eye(len(R)))

    def standard_errors(self, runs: Matrix) -> Vector:
        if self.value(runs) == -np.inf:
            return np.full(len(self.terms), np.inf)
        errors: Vector = np.linalg.norm(self._factors(runs)[1], axis=1)
        return errors

    def doubt(self, runs: Matrix, computed: bool) -> float:
        """How far the value of these runs moves, to first order, if each number that we rounded is off by a unit.

        Those are the rebased rows, the prior's factor, and the model matrix if it was `computed` from a formula.
        """
        if not computed and self.basis is None and self.prior is None:
            return 0.0
        rows, (Q, W) = self._with_known(runs), self._factors(runs)
        slopes, shift = np.zeros(len(self.terms)), 0.0
        if computed:
            rounded = ~exact.unrounded(np.vstack([self.design, self.done]))
            slopes += rounded * np.abs(Q @ W.T * rows)[len(self.prior_rows) :].sum(axis=0)
        if self.basis is not None:
            rebased = self.rebased(rows)
            basis, R = np.linalg.qr(rebased)
            slopes += np.abs(solve_triangular(R, basis.T).T * rebased).sum(axis=0)
        if self.prior is not None:
            shift = abs(float((linalg.factor_residual(self.prior, self.prior_rows.T) @ W * W).sum()))
        return 2 * tolerances.EPS * float(slopes.sum()) + 2 * shift
