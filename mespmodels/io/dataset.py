"""What a reader is told, and what it returns."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from mespmodels.formulations.core.arrays import Matrix, Vector
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.sources import DenseSource
from mespmodels.gate import Places
from mespmodels.io.source import Source
from mespmodels.problems.covariance import Covariance
from mespmodels.problems.sites import Kernel

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")


@dataclass(frozen=True)
class Options:
    """The keywords of `read`. Each is the command-line flag of the same name, and None means: work it out.

    Attributes
    ----------
    kind : {"covariance", "pairs", "observations", "sites", "distances", "features", "design"}
        What the file holds; the flag is --as.
    variable, sheet : str
        Which array, R object or NetCDF variable, and which sheet of a workbook.
    select : list of "NAME=VALUE", or dict
        One level, member or other position along each of these axes of a grid.
    layer : str
        Which layer of a GeoPackage, or which shapefile of an archive.
    crs : str or int
        The coordinates' reference system, where the file does not say: whatever pyproj takes, such as "EPSG:32633".
    encoding, delimiter, decimal, header, skip
        How a table is written, and how many lines to pass over at its top.
    na : list
        Further marks for a missing value.
    columns, drop, keep : list of str
        Use only these, leave these out, and take these as variables whatever they look like.
    label : str
        The column that names the rows.
    transpose, long, repeats
        For observations: rows are stations; the columns of station, time and value; and "mean", "first" or
        "last", for readings that differ at one station and time.
    pairwise, shrink, standardize : bool
        As for `estimate`.
    repair : bool
        Apply `nearest_psd`.
    kernel, range, angle, sill, nugget, geographic
        As for `Kernel`. For features, the nugget is the noise of `Covariance.from_factor`.
    sites, site_columns
        A file of coordinates for the variables of a matrix or of observations, and its columns of coordinates.
    unplaced : list of str
        Sites that may lack coordinates, because the problem will exclude them. The flag is --exclude.

    Examples
    --------
    >>> mm.io.Options(kind="sites", range=40).range
    40
    """

    kind: str | None = None
    variable: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip: int = 0
    na: Sequence[str | float] = ()
    columns: Sequence[str] = ()
    drop: Sequence[str] = ()
    transpose: bool = False
    long: Sequence[str] = ()
    pairwise: bool = False
    shrink: bool = False
    standardize: bool = False
    repair: bool = False
    kernel: str | None = None
    range: float | Sequence[float] | None = None
    sill: float | None = None
    nugget: float | None = None
    geographic: bool | None = None
    label: str | None = None
    keep: Sequence[str] = ()
    repeats: str | None = None
    sites: Source | None = None
    site_columns: Sequence[str] = ()
    unplaced: Sequence[str] = ()
    angle: float | None = None
    select: Sequence[str] | Mapping[str, object] = ()
    layer: str | None = None
    crs: str | int | None = None


class Implied(Options):
    """Options whose kind follows from another flag, as from --pairwise, and so settles no doubt about the file."""


def states_observations(options: Options) -> bool:
    return options.kind == "observations" and not isinstance(options, Implied)


@dataclass
class Remarks:
    """What a reader did that its user should know: notes go in the summary line, warnings after it."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _taking_values(kind: type[T]) -> type[T]:
    """Let `values=` stand for `data=`. As a field, it would make every `replace` form the matrix."""
    initialise = kind.__init__

    @wraps(initialise)
    def renaming(self: T, *given: object, **named: object) -> None:
        if "values" in named:
            named["data"] = named.pop("values")
        initialise(self, *given, **named)

    kind.__init__ = renaming  # type: ignore[method-assign,assignment]
    return kind


@_taking_values
@dataclass(frozen=True, eq=False)
class Dataset:
    """What `read` found in a file.

    Attributes
    ----------
    kind : {"covariance", "observations", "sites", "features", "design"}
        What the file held.
    data : array or Covariance
        As it was read. Use `covariance` or `values`.
    labels : sequence or None
        The names of the variables or candidates.
    summary : str
        The line on what was read and what was left out.
    warnings : tuple of str
        What the user should check.
    parameters : sequence or None
        A design's column names.
    coordinates : array or None
        A row for each variable, with NaN where its place is not known.
    kernel : Kernel or None
        What made the covariance of a list of sites.
    geographic : bool
        Whether the coordinates are latitude and longitude, in that order.
    gridded : bool
        Whether the variables are the cells of a grid.
    blank : tuple of int
        Variables of which the file says nothing. They hold their places with zero variance, so that every index
        is the file's own.
    crs : str or None
        The reference system that the file or the option `crs` gives, as pyproj takes it.
    xy : array or None
        The coordinates in that system, with easting or longitude first.
    columns : dict of str to array
        For a list of sites, its other columns of numbers.
    distortion : str or None
        Why distances between the coordinates are not those on the ground, if they are not.
    readings : array or None
        For observations, a row for each time and a column for each variable, with NaN for what is missing.

    Examples
    --------
    >>> network = mm.datasets.example_network()
    >>> network.kind, network.values.shape, network.coordinates.shape
    ('sites', (60, 60), (60, 2))
    """

    kind: str
    data: Matrix | Covariance = field(repr=False)
    labels: Sequence[Hashable] | None = field(repr=False)
    summary: str
    warnings: tuple[str, ...] = ()
    parameters: Sequence[Hashable] | None = field(default=None, repr=False)
    coordinates: Matrix | None = field(default=None, repr=False)
    kernel: Kernel | None = None
    geographic: bool = False
    gridded: bool = False
    blank: tuple[int, ...] = ()
    crs: str | None = field(default=None, repr=False)
    xy: Matrix | None = field(default=None, repr=False)
    columns: Mapping[str, Vector] = field(default_factory=dict, repr=False)
    distortion: str | None = field(default=None, repr=False)
    readings: Matrix | None = field(default=None, repr=False)

    @property
    def n(self) -> int:
        """How many variables, or candidates, there are."""
        return len(self.data)

    @property
    def covariance(self) -> Covariance:
        """The covariance with its labels, as problems take it. No matrix is formed for it."""
        if self.kind == "design":
            raise InputError("A design has candidates, and no covariance. Pass its to_frame() to DOptimal.")
        found = self.data if isinstance(self.data, Covariance) else Covariance(DenseSource(self.data))
        return replace(found, labels=self.labels, places=self.places)

    @property
    def places(self) -> Places | None:
        """The coordinates in the file's own reference system, as `Result.to_geo` takes them."""
        if self.coordinates is None:
            return None
        plain = self.coordinates[:, ::-1] if self.geographic else self.coordinates
        if self.xy is None or self.xy.shape != plain.shape:
            return Places(plain, self.geographic, self.crs)
        return Places(self.xy, self.geographic and np.allclose(self.xy, plain, atol=0.1, equal_nan=True), self.crs)

    @cached_property
    def values(self) -> Matrix:
        """The covariance matrix, formed on first use if it fits; or for a design, a row for each candidate."""
        return self.data.to_numpy() if isinstance(self.data, Covariance) else self.data

    def to_frame(self) -> "pd.DataFrame":
        """The values with their labels, as problems take them.

        Returns
        -------
        DataFrame
            Indexed by label, with the labels or a design's parameters as its columns.

        Examples
        --------
        >>> mm.datasets.example_network().to_frame().loc["Elm Hill", "Elm Hill"].item()
        1.0
        """
        import pandas as pd

        columns = self.parameters if self.kind == "design" else self.labels
        return pd.DataFrame(self.values, index=self.labels, columns=columns, copy=False)
