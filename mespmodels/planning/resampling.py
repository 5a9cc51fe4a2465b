"""How much a choice owes to the accidents of the readings that its covariance came from."""

import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import NamedTuple, Unpack

import numpy as np

from mespmodels import gate
from mespmodels.config import Config
from mespmodels.display import status_line
from mespmodels.formulations.core.arrays import Matrix, Vector
from mespmodels.formulations.core.errors import InputError
from mespmodels.gate import Data, Labels, Series
from mespmodels.gate.grids import cells
from mespmodels.problems.base import Options, Problem
from mespmodels.problems.checks import whole_number
from mespmodels.problems.covariance import Covariance
from mespmodels.problems.mesp import MESP
from mespmodels.results import Result
from mespmodels.solving import solve

_BAR = 20


def stability(
    readings: Data,
    s: int,
    resamples: int = 100,
    seed: int = 0,
    *,
    shrink: bool = False,
    standardize: bool = False,
    time_limit: float | None = None,
    progress: bool = False,
    **options: Unpack[Options],
) -> Series:
    """The share of bootstrap samples in which each variable is among the best s.

    Each sample draws as many of the complete observations as there are, with replacement, and its MESP is solved.
    A share near 1 or 0 is settled by the data; one between could have gone either way. Ctrl-C returns the shares so
    far, with a warning.

    Parameters
    ----------
    readings : array, DataFrame or xarray.DataArray
        A row for each observation, and a column for each variable, as for `Covariance.from_observations`.
    s : int
        How many to choose.
    resamples : int
        How many samples to draw.
    seed : int
        The same seed gives the same samples.
    shrink, standardize : bool
        As for `mespmodels.io.estimate`.
    time_limit : float, optional
        In seconds, for each sample. Its best subset then counts, proved or not.
    progress : bool
        Whether to show a bar on standard error.
    **options
        `labels`, `include`, `exclude`, `A`, `b` and `constraints`, as for `MESP`.

    Returns
    -------
    Series
        By label. The shares sum to s.

    Raises
    ------
    InputError
        As `MESP` does; and if no sample has enough distinct observations for s variables.

    Examples
    --------
    >>> readings = np.random.default_rng(0).normal(size=(50, 4)) * [9, 1, 1, 0.1]
    >>> shares = mm.stability(readings, s=2, resamples=20)
    >>> shares[[0, 3]].tolist(), bool(0 < shares[1] < 1)
    ([1.0, 0.0], True)
    """
    given = gate.readings(cells(readings, "readings"), "readings")
    options["labels"] = labels = Labels.of(options.get("labels"), given.values.shape[1], given.columns)

    def stated(rows: Matrix) -> Problem:
        return MESP(Covariance.from_observations(rows, shrink=shrink, standardize=standardize), s, **options)

    stated(given.values)  # so that a fault of the arguments is not blamed on a sample
    time_limit = Config.load(None).get("search", "time_limit", time_limit)
    found = shares(
        complete_rows(given.values),
        stated,
        lambda problem: solve(problem, time_limit=time_limit, progress=False),
        resamples,
        seed,
        progress,
    )
    return labels.series(found.shares, "share")


def complete_rows(readings: Matrix) -> Matrix:
    """Those with a reading of every variable that has any."""
    gaps = np.isnan(readings)
    return readings[np.flatnonzero(gaps.sum(axis=1) == gaps.all(axis=0).sum())]


class Shares(NamedTuple):
    shares: Vector
    samples: int  # that they are shares of
    interrupted: bool


def shares(
    readings: Matrix,
    stated: Callable[[Matrix], Problem],
    solved: Callable[[Problem], Result],
    resamples: int,
    seed: int,
    progress: bool,
) -> Shares:
    resamples, random = whole_number(resamples, "resamples", 1), np.random.default_rng(whole_number(seed, "seed", 0))
    chosen: list[tuple[int, ...]] = []
    failures, unproved, began = list[str](), 0, time.monotonic()
    with suppress(KeyboardInterrupt), status_line() if progress else nullcontext(lambda text: None) as show:
        for done in range(resamples):
            show(_bar(done, resamples, time.monotonic() - began))
            try:
                result = solved(stated(readings[random.integers(len(readings), size=len(readings))]))
            except InputError as error:
                failures.append(str(error))
                continue
            if result.status == "interrupted":
                break
            if result.indices:
                chosen.append(result.indices)
                unproved += result.status != "optimal"
            else:
                failures.append(result.explanation())
    if not chosen and len(failures) < resamples:
        raise KeyboardInterrupt
    if failures:
        cause = "A sample has only about 63% of the distinct observations; if that is too few, --shrink helps."
        message = f"{len(failures)} of the {resamples} samples gave no subset, and do not count. {cause} The first: "
        if not chosen:
            raise InputError(message + failures[0])
        _warn(message + failures[0])
    if interrupted := len(chosen) + len(failures) < resamples:
        _warn(f"Interrupted: the shares are of {len(chosen)} samples, not {resamples}.")
    if unproved:
        _warn(f"In {unproved} of the {len(chosen)} samples, the subset that counts is the best found, and not proved.")
    return Shares(np.bincount(np.ravel(chosen), minlength=readings.shape[1]) / len(chosen), len(chosen), interrupted)


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=4)


def _bar(done: int, total: int, seconds: float) -> str:
    left = f", about {seconds / done * (total - done):.0f} s left" if done else ""
    return f"Resampling [{'#' * (_BAR * done // total):{_BAR}}] {done} of {total}{left}"
