"""A covariance as users state it: by observations, a factor or a kernel, with no need of its matrix."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mespmodels import gate
from mespmodels.formulations.core.arrays import Matrix
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.sources import (
    LARGEST_ORDER,
    CovarianceSource,
    DenseSource,
    FactorSource,
    KernelSource,
)
from mespmodels.formulations.core.tolerances import EPS
from mespmodels.gate import Data, Given, Labels, Places
from mespmodels.gate.grids import cells
from mespmodels.problems import checks
from mespmodels.problems.samples import FEWEST_ROWS, Sample
from mespmodels.problems.sites import Kernel, doubt_about_range, is_placed

MOST_VARIABLES = 5_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    """A covariance matrix that need never be formed, for choosing among up to five million variables.

    Make one with a `from_` method, or take the `covariance` of a file's Dataset. Every problem takes it in place of
    a matrix. `MESP` works from a few of its rows; the others form it, if it fits. See docs/many-candidates.md.

    Attributes
    ----------
    source : CovarianceSource
        What gives the entries.
    labels : sequence or None
        Their names, if the data had any.
    places : optional
        Their coordinates and reference system, if known, for `Result.to_geo`.

    Examples
    --------
    >>> C = mm.Covariance.from_kernel(np.linspace(0, 1, 100_001), range=0.3)
    >>> C
    Covariance(100,001 variables, from a kernel)
    >>> round(mm.MESP(C, s=2).evaluate([0, 100_000]), 6)
    -0.001273
    """

    source: CovarianceSource
    labels: Sequence[Hashable] | None = None
    # A checkpoint can be tied to the last bit of the matrix, which a sample and its factor round differently.
    _sample: Sample | None = None
    _precision: float = EPS  # of the type that a matrix came in
    places: Places | None = None

    def __post_init__(self) -> None:
        require_within_limit(self.n)
        variances = self.source.diagonal
        if (
            not isinstance(self.source, DenseSource)
            and ((variances > 1e140) | (variances < 1e-140))[variances != 0].any()
        ):
            raise InputError("There are variances outside 1e-140 to 1e140. Change the units of the data.")

    @classmethod
    def from_matrix(cls, C: Data) -> Self:
        """A covariance that is stored whole. The problem that takes it checks that it is semidefinite.

        Parameters
        ----------
        C : array or DataFrame
            A square matrix. A DataFrame gives the labels.

        Returns
        -------
        Covariance

        Raises
        ------
        InputError
            If C is not a square of finite numbers.

        Examples
        --------
        >>> mm.Covariance.from_matrix(np.eye(3))
        Covariance(3 variables, from a matrix)
        """
        given = gate.square(C, "C")
        return cls(DenseSource(checks.square(given, "C")), given.rows, None, given.precision)

    @classmethod
    def from_observations(cls, X: Data, *, shrink: bool = False, standardize: bool = False) -> Self:
        """The sample covariance of the N complete observations, with divisor N - 1.

        Parameters
        ----------
        X : array, DataFrame or xarray.DataArray
            A row for each observation, and a column for each variable. A variable with no readings at all has zero
            variance, and is never chosen. A DataArray with more than two axes is a grid: its observations run along
            the axis of time, or else the first. Its cells are labelled by their coordinates, and those with no
            readings are left out.
        shrink, standardize : bool
            As for `mespmodels.io.estimate`.

        Returns
        -------
        Covariance
            Of rank below N, unless it is shrunk.

        Raises
        ------
        InputError
            If there are dates, text or infinite values, or fewer than three complete observations.

        Examples
        --------
        >>> mm.Covariance.from_observations([[1, 2, 0], [2, 4, 0], [3, 3, 3]]).diagonal.round(6).tolist()
        [1.0, 1.0, 3.0]
        """
        given = cells(X, "X")
        if given.values.ndim != 2 or not given.values.size:
            raise InputError(
                f"X needs a row for each observation and a column for each variable, but its shape is "
                f"{given.values.shape}. Reshape it, or pass a grid as an xarray.DataArray."
            )
        gaps = np.isnan(given.values)
        present = np.asarray(~gaps.all(axis=0))
        complete = np.asarray(~gaps[:, present].any(axis=1) & present.any())
        if complete.sum() < FEWEST_ROWS:
            raise InputError(
                f"Only {complete.sum()} of the {len(complete)} observations are complete, too few for a covariance. "
                "Add observations, fill the gaps, or leave out the variables that have them."
            )
        sample = Sample.of(given.values[np.ix_(complete, present)], present, shrink=shrink, standardize=standardize)
        return replace(cls._of_sample(sample), labels=given.columns)

    @classmethod
    def _of_sample(cls, sample: Sample) -> Self:
        source = sample.source()
        return cls(source, None, sample if isinstance(source, FactorSource) and source.n <= LARGEST_ORDER else None)

    @classmethod
    def from_factor(cls, F: Data, noise: Data = 0.0) -> Self:
        """The covariance FF' + Diag(noise), as for spectra, markers or embeddings.

        Parameters
        ----------
        F : array or DataFrame
            A row of features for each variable. It is taken as it is, and not centred. An index gives the labels.
        noise : float, or one for each variable
            A variance. Without it, no more variables can be chosen than F has columns.

        Returns
        -------
        Covariance

        Raises
        ------
        InputError
            If F is not a table of finite numbers, or the noise is negative.

        Examples
        --------
        >>> C = mm.Covariance.from_factor([[1, 0], [0.9, 0.1], [0, 1]], noise=0.01)
        >>> mm.solve(mm.MESP(C, s=2)).indices
        (0, 2)
        """
        given = gate.numbers(F, "F")
        if given.values.ndim != 2 or not given.values.size:
            raise InputError(f"F needs a row of features for each variable, but its shape is {given.values.shape}.")
        n, variances = len(given.values), gate.numbers(noise, "noise")
        if (variances.values < 0).any():
            raise InputError(f"noise is a variance, and must be at least 0, not {variances.values.min():g}.")
        each = variances.values
        if each.ndim:
            each = Labels.of(None, n, given.rows).vector(variances, "noise", complete=True)
        return cls(FactorSource(np.ascontiguousarray(given.values), np.full(n, each)), given.rows)

    @classmethod
    def from_kernel(
        cls,
        sites: Data,
        kernel: str | Kernel = "exponential",
        range: float | tuple[float, ...] | None = None,
        sill: float = 1.0,
        nugget: float = 0.0,
        geographic: bool = False,
        *,
        angle: float = 0.0,
    ) -> Self:
        """The covariance of measurements at some sites, under a kernel.

        Parameters
        ----------
        sites : array or DataFrame
            A row of coordinates for each site, or one number for each along a line. An index gives the labels.
        kernel : str or Kernel
            A name, or a whole `mespmodels.io.Kernel` in place of it and the other arguments.
        range, sill, nugget, geographic, angle
            As for `mespmodels.io.Kernel`. The range has no default.

        Returns
        -------
        Covariance

        Raises
        ------
        InputError
            If a coordinate is not finite, or the kernel is unknown or lacks a range.

        Examples
        --------
        >>> mm.Covariance.from_kernel([[0, 0], [3, 4]], range=5, nugget=0.1).to_numpy().round(3).tolist()
        [[1.1, 0.368], [0.368, 1.1]]
        """
        if isinstance(kernel, Kernel):
            if (range, sill, nugget, geographic, angle) != (None, 1.0, 0.0, False, 0.0):
                raise InputError("A Kernel has its own range, sill, nugget, angle and coordinates. Leave those out.")
        elif range is None:
            raise InputError("A kernel needs range: the distance at which the exponential one falls to 0.37.")
        else:
            kernel = Kernel(kernel, range, sill, nugget, geographic, angle)
        given = gate.places(sites, geographic=kernel.geographic, name="sites")
        require_within_limit(len(given.values))
        if doubt := doubt_about_range(kernel, given.values):
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)
        places = Places(given.values[:, ::-1] if kernel.geographic else given.values, kernel.geographic)
        return cls(kernel_source(kernel, given.values), given.rows, places=places)

    @property
    def n(self) -> int:
        """How many variables there are."""
        return self.source.n

    def __len__(self) -> int:
        return self.n

    @property
    def shape(self) -> tuple[int, int]:
        """That of the matrix."""
        return self.n, self.n

    @property
    def diagonal(self) -> Matrix:
        """The variances."""
        return self.source.diagonal.copy()

    def to_numpy(self) -> Matrix:
        """Form the matrix.

        Returns
        -------
        array
            A new one, of order n.

        Raises
        ------
        InputError
            If it has more than 20,000 variables, or does not fit in memory.

        Examples
        --------
        >>> mm.Covariance.from_factor([[1], [2]]).to_numpy().tolist()
        [[1.0, 2.0], [2.0, 4.0]]
        """
        return self.source.formed() if self._sample is None else self._sample.matrix()

    @property
    def _own_labels(self) -> tuple[Hashable, ...] | None:
        return None if self.labels is None else tuple(self.labels)

    def _defining_arrays(self) -> list[ArrayLike]:
        """Checkpoints are tied to their hash, so the list must never change."""
        source = self.source
        assert isinstance(source, FactorSource | KernelSource)
        arrays: list[ArrayLike] = [np.nan_to_num(source.points), source.noise, source.diagonal == 0]
        if isinstance(source, KernelSource) and isinstance(kernel := source.kernel, Kernel):
            arrays += [list(kernel.name.encode()), np.ravel(kernel.range), [kernel.sill, kernel.geographic]]
        return arrays

    def _as_given(self) -> Given:
        return Given(self.to_numpy(), self._own_labels, self._own_labels, self._precision)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Matrix:
        return np.asarray(self.to_numpy(), dtype)

    def __repr__(self) -> str:
        kind = {DenseSource: "a matrix", FactorSource: "a factor", KernelSource: "a kernel"}[type(self.source)]
        return f"Covariance({self.n:,} variables, from {kind})"


def kernel_source(kernel: Kernel, coordinates: Matrix) -> KernelSource:
    """A site whose coordinates are NaN has zero variance."""
    placed = is_placed(coordinates)
    points = np.where(placed[:, None], kernel.embedded(coordinates), np.nan)
    return KernelSource(np.ascontiguousarray(points), kernel.nugget * placed, kernel)


def standardized(source: CovarianceSource) -> CovarianceSource:
    """The correlations of a factor or a kernel."""
    variances = np.where(source.diagonal > 0, source.diagonal, source.diagonal.max() or 1.0)
    if isinstance(source, FactorSource):
        return FactorSource(source.F / np.sqrt(variances)[:, None], source.noise / variances)
    assert isinstance(source, KernelSource)
    assert isinstance(source.kernel, Kernel)
    kernel = replace(source.kernel, sill=source.kernel.sill / variances[0], nugget=source.kernel.nugget / variances[0])
    return KernelSource(source.points, source.noise / variances, kernel)


def require_within_limit(n: int, remedy: str = "Thin them out.") -> None:
    if n > MOST_VARIABLES:
        raise InputError(f"There are {n:,} variables, beyond the limit of {MOST_VARIABLES:,}. {remedy}")
