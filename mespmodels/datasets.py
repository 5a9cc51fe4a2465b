"""Data to try the library on: a synthetic network, and the field's benchmark matrices and side constraints."""

import errno
import os
from pathlib import Path

import numpy as np

from mespmodels.files import save
from mespmodels.formulations.core.arrays import Matrix
from mespmodels.formulations.core.errors import InputError, MespError, unknown
from mespmodels.io.dataset import Dataset
from mespmodels.io.keyed import read_constraints
from mespmodels.io.reading import read
from mespmodels.problems.constraints import Constraint
from mespmodels.problems.sites import Kernel

__all__ = ["BENCHMARKS", "example_network", "fetch", "load", "load_constraints", "save_example"]

# Chen, Fampa and Lee's repository, at a fixed commit.
SOURCE = (
    "https://raw.githubusercontent.com/zhongzhuchen/"
    "On-computing-with-some-convex-relaxations-for-the-maximum-entropy-sampling-problem/"
    "843f9b17cf6742862d82a97e180f4db126a583f4/data/"
)
BENCHMARKS = {
    "data63": "8aaa2df358208228741704ac198e6bca40f9a582605c3ad763465406ac2b5bfa",
    "data90": "a49a3ab56cc8651293482c77a397e412e0dc314af3cc768d6df682565f0d3502",
    "data124": "e57f05237bf2ee888ddd608ee59aee3e12baff40d297b535d12299d3d1985212",
    "data2000": "d901de54152783bef3dc838ecf78e5901c2780e6066a4e7dcf307071e689b8d4",
}
# The same authors' repository on general scaling, where constraints63 is linconstr63.mat.
CONSTRAINTS_SOURCE = (
    "https://raw.githubusercontent.com/zhongzhuchen/MESP-General-Scaling/78975f24679a2a9298b14d0a2f317570b1acaf36/"
)
CONSTRAINTS = {
    "constraints63": "3c43e445b103dfeebabb56254ee77df4d7cf2d31b121cc5f975859ef4381191b",
    "constraints90": "cf3dbe1257a4a710716ea5a8f4796edf72d9fe9866024d7b10640e93976cbb79",
    "constraints124": "e19ff6f68ff28516657dbccdffb75c05f71fe7a19f2039792faf0cf95eae83ae",
}

_FIRST = ("Alder", "Birch", "Cedar", "Elm", "Fern", "Hazel", "Larch", "Maple", "Rowan", "Willow")
_SECOND = ("Bay", "Creek", "Ford", "Hill", "Marsh", "Ridge")


def example_network(seed: int = 0) -> Dataset:
    """A synthetic monitoring network: 60 invented stations in a region of 120 by 80 km, some of them in towns.

    Parameters
    ----------
    seed : int
        Each seed gives another network.

    Returns
    -------
    Dataset
        The stations, with the covariance exp(-distance / 40).

    Examples
    --------
    >>> mm.datasets.example_network().values.shape
    (60, 60)
    """
    random = np.random.default_rng(seed)
    towns = random.uniform((20, 15), (100, 65), (3, 2))
    near_towns = np.repeat(towns, 8, axis=0) + random.normal(0, 6, (24, 2))
    points = np.round(np.vstack([random.uniform((0, 0), (120, 80), (36, 2)), near_towns]), 1)
    names = random.permutation([f"{first} {second}" for first in _FIRST for second in _SECOND]).tolist()
    kernel = Kernel("exponential", range=40.0)
    summary = "A synthetic monitoring network: 60 invented stations; exponential kernel, range 40 km."
    return Dataset("sites", kernel.covariance(points), names, summary, coordinates=points, kernel=kernel)


def save_example(path: str | os.PathLike[str]) -> None:
    """Write the synthetic network's stations to a CSV file.

    Parameters
    ----------
    path : path
        A new file.

    Raises
    ------
    InputError
        If the file cannot be written, or exists with other content.

    Examples
    --------
    >>> mm.datasets.save_example("stations.csv")
    >>> len(mm.io.read("stations.csv", range=40, quiet=True).labels)
    60
    """
    network = example_network()
    assert network.labels is not None
    assert network.coordinates is not None
    rows = [f"{name},{x!r},{y!r}\n" for name, (x, y) in zip(network.labels, network.coordinates.tolist(), strict=True)]
    content = "".join(["station,x,y\n", *rows]).encode()
    try:
        if not os.path.lexists(path):
            save(path, content)
        elif not (os.path.isfile(path) and Path(path).read_bytes() == content):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Name a new file.") from None


def fetch(name: str, *, source: str = SOURCE, cache: str | os.PathLike[str] | None = None) -> Path:
    """The path of a benchmark file: in the folder that MESP_DATA names, or else downloaded once and cached.

    Parameters
    ----------
    name : {"data63", "data90", "data124", "data2000", "constraints63", "constraints90", "constraints124"}
        Which of Chen, Fampa and Lee's matrices or sets of side constraints.
    source : str
        The address of a folder that holds NAME.mat; by default, the authors' repositories.
    cache : path, optional
        Where downloads are kept; by default, the user's cache folder.

    Returns
    -------
    Path
        A .mat file whose checksum has been checked.

    Raises
    ------
    MespError
        If the name is unknown, the download fails, or the checksum differs.

    Examples
    --------
    >>> mm.datasets.fetch("data63").name  # doctest: +SKIP
    'data63.mat'
    """
    import pooch

    if (checksum := (BENCHMARKS | CONSTRAINTS).get(name)) is None:
        raise unknown("benchmark", name, BENCHMARKS | CONSTRAINTS)
    file_name = f"{name}.mat"
    address = f"{source.rstrip('/')}/{file_name}"
    if name in CONSTRAINTS and source == SOURCE:
        address = CONSTRAINTS_SOURCE + file_name.replace("constraints", "linconstr")
    if folder := os.environ.get("MESP_DATA"):
        for path in (Path(folder, "benchmark", file_name), Path(folder, file_name)):
            if path.is_file():
                if pooch.file_hash(path) != checksum:
                    raise MespError(f"{path} does not have the published checksum. Replace it, or unset MESP_DATA.")
                return path
    try:
        cache = cache or pooch.os_cache("mespmodels")
        return Path(pooch.retrieve(address, checksum, file_name, cache))
    except (OSError, ValueError) as error:
        raise MespError(f"Cannot fetch {file_name}: {error}. Put it in a folder and set MESP_DATA to that.") from error


def load(name: str, *, source: str = SOURCE, cache: str | os.PathLike[str] | None = None) -> Matrix:
    """The covariance matrix "data63", "data90", "data124" or "data2000".

    Parameters
    ----------
    name, source, cache
        As for `fetch`.

    Returns
    -------
    array
        The matrix.

    Raises
    ------
    MespError
        As `fetch` does.

    Examples
    --------
    >>> mm.datasets.load("data63").shape  # doctest: +SKIP
    (63, 63)
    """
    if name in CONSTRAINTS:
        raise InputError(f"{name} is not a matrix. Use load_constraints({name!r}).")
    return read(fetch(name, source=source, cache=cache), variable="C", quiet=True).values


def load_constraints(name: str, *, source: str = SOURCE, cache: str | os.PathLike[str] | None = None) -> Constraint:
    """The five rows of Ax <= b that were published for "data63", "data90" or "data124".

    Parameters
    ----------
    name : str
        The matrix's name, or the file's, such as "constraints63".
    source, cache
        As for `fetch`.

    Returns
    -------
    Constraint
        For the `constraints` of a problem.

    Raises
    ------
    MespError
        As `fetch` does.

    Examples
    --------
    >>> rows = mm.datasets.load_constraints("data63")  # doctest: +SKIP
    >>> mm.MESP(mm.datasets.load("data63"), s=20, constraints=rows)  # doctest: +SKIP
    MESP(n=63, s=20, rows=5)
    """
    if (file_name := str(name).replace("data", "constraints")) not in CONSTRAINTS:
        raise InputError(f"Side constraints were published for data63, data90 and data124, and not for {name!r}.")
    n = int(file_name.removeprefix("constraints"))
    return read_constraints(fetch(file_name, source=source, cache=cache), range(n), quiet=True)
