"""The spectral partition bound (Hoffman, Lee and Williams).

By Fischer's inequality, setting the covariances between blocks of variables to zero can only raise a determinant. So
the s largest of all the blocks' eigenvalues are a bound. One block gives the spectral bound, and n the diagonal one.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from numbers import Integral

import numpy as np

from mespmodels.formulations.core.arrays import Indices, Matrix, Vector
from mespmodels.formulations.core.base import Keywords
from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.instances.entropy import TINY, CovarianceInstance, Entropy
from mespmodels.formulations.spectral import Spectral

SEARCH_WORK = 0.5  # nominal seconds, counted and not timed, so that the bound repeats exactly


class SpectralPartition(Spectral):
    """The spectral bound on a block-diagonal part of C.

    Parameters
    ----------
    instance : Entropy
    blocks : list of lists of indices, optional
        The partition; a variable in no list is a block of its own. By default a local search chooses it, and the
        bound is at most the spectral and the diagonal one.

    Examples
    --------
    >>> problem = mm.MESP(np.eye(4) + 1, 3)
    >>> round(float(np.exp(mm.bound(problem, "spectral-partition", blocks=[[0, 1, 2], [3]]).value)), 6)
    8.0
    """

    name = "spectral-partition"
    kinds = ("MESP",)
    per_variable = ("blocks",)
    configured_as = ("spectral",)
    mathematics = "sum of the logs of the s largest eigenvalues of the blocks C[B,B] of a partition"
    latex = r"\sum_{\ell\le s}\log\lambda_\ell\big(\mathrm{Diag}(C[B_1,B_1],C[B_2,B_2],\dots)\big)"

    def __init__(self, instance: Entropy, *, blocks: Iterable[Iterable[int]] | None = None) -> None:
        super().__init__(instance)
        self._given = None if blocks is None else _homes(blocks, instance.n)
        self._used = np.arange(instance.n) if self._given is None else self._given

    @classmethod
    def keywords_at_node(cls, keywords: Keywords, kept: Indices) -> Keywords:
        if keywords.get("blocks") is None:
            return keywords
        return {"blocks": [np.flatnonzero(np.isin(kept, list(block))) for block in keywords["blocks"]]}

    def node(self) -> tuple[CovarianceInstance, Indices]:
        node, kept = super().node()
        if not 0 < node.s <= node.n:
            return node, kept
        if self._given is None:
            self._used = np.arange(self.instance.n)
            self._used[kept] = self.instance.n + _searched(node.padded, node.s)
        homes = self._used[kept]
        return replace(node, C=node.padded * (homes == homes[:, None]), deficit=0.0), kept

    def parameters(self) -> dict[str, object]:
        self.majorant_now()
        blocks = [np.flatnonzero(self._used == home).tolist() for home in np.unique(self._used)]
        return {"blocks": [block for block in blocks if len(block) > 1]}


def _homes(blocks: Iterable[Iterable[int]], n: int) -> Indices:
    """Each variable's block, by number."""
    remedy = f"blocks takes lists of indices from 0 to {n - 1}, each index at most once, such as [[0, 1], [2, 3]]."
    homes = np.arange(n)
    if isinstance(blocks, Iterator):  # a search reads it again at every node
        raise InputError(remedy)
    try:
        members = [(number, index) for number, block in enumerate(blocks, n) for index in block]
    except TypeError:
        raise InputError(remedy) from None
    for number, index in members:
        if isinstance(index, bool) or not isinstance(index, Integral) or not 0 <= index < n or homes[index] >= n:
            raise InputError(f"The partition cannot have {index!r} where it does. {remedy}")
        homes[index] = number
    return homes


class _Search:
    """Moves one variable, or exchanges two, for as long as that lowers the bound."""

    def __init__(self, C: Matrix, s: int) -> None:
        self._C, self._s, self._work = C, s, 0.0

    def _spectra(self, homes: Indices, changed: Iterable[int], known: Vector) -> Vector:
        """Each block's eigenvalues, at its members' places."""
        values = known.copy()
        for home in changed:
            members = np.flatnonzero(homes == home)
            values[members] = np.linalg.eigvalsh(self._C[members][:, members])
            self._work += 3e-5 + 1e-7 * len(members) ** 2 + 1e-10 * len(members) ** 3
        return values

    def _bound(self, values: Vector) -> float:
        return float(np.log(np.maximum(np.partition(values, -self._s)[-self._s :], TINY)).sum())

    @staticmethod
    def _neighbours(homes: Indices, i: int) -> Iterator[tuple[Indices, int]]:
        sizes = np.bincount(homes, minlength=len(homes) + 1)
        for home in (*np.flatnonzero(sizes), sizes.argmin()):
            if home != homes[i]:
                moved = homes.copy()
                moved[i] = home
                yield moved, int(home)
        if sizes[homes[i]] > 1:
            for j in np.flatnonzero(homes != homes[i]):
                exchanged = homes.copy()
                exchanged[i], exchanged[j] = homes[j], homes[i]
                yield exchanged, int(homes[j])

    def improved(self, homes: Indices, work: float) -> tuple[float, Indices]:
        values = self._spectra(homes, np.unique(homes), np.zeros(len(homes)))
        bound, self._work, idle, i = self._bound(values), 0.0, 0, 0
        while idle < len(homes) and self._work < work:
            idle, i = idle + 1, (i + 1) % len(homes)
            for trial, other in self._neighbours(homes, i):
                changed = self._spectra(trial, (int(homes[i]), other), values)
                if (lower := self._bound(changed)) < bound - 1e-10:
                    homes, values, bound, idle = trial, changed, lower, 0
                    break
                if self._work >= work:
                    break
        return bound, homes


def _searched(C: Matrix, s: int) -> Indices:
    """From one block, from none, and from the s largest variances as a block: the best that the search reaches."""
    alone, together = np.arange(len(C)), np.zeros(len(C), np.intp)
    largest = np.argsort(-np.diagonal(C), kind="stable")[:s]
    starts = together, alone, np.where(np.isin(alone, largest), largest[0], alone)
    return min((_Search(C, s).improved(start, SEARCH_WORK / 3) for start in starts), key=lambda found: found[0])[1]
