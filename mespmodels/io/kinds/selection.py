"""--columns and --drop among variables that are already known by label or index."""

from collections.abc import Sequence

import numpy as np

from mespmodels.formulations.core.arrays import Indices
from mespmodels.formulations.core.errors import InputError
from mespmodels.gate import Labels
from mespmodels.io.dataset import Options


def kept(labels: Sequence[str] | None, n: int, options: Options) -> Indices:
    known = Labels.of(labels, n)
    wanted, dropped = (
        known.positions(known.from_text(group), "--columns or --drop") for group in (options.columns, options.drop)
    )
    chosen = wanted if options.columns else np.arange(n)
    if not len(chosen := chosen[~np.isin(chosen, dropped)]):
        raise InputError("No variables are left. Check --columns and --drop.")
    return chosen


def names(labels: Sequence[str] | None, n: int, kept: Indices) -> list[str] | None:
    """Variables without labels take their indices in the file as labels, once those no longer are their positions."""
    if labels is None:
        return None if np.array_equal(kept, np.arange(n)) else list(map(str, kept))
    return [labels[i] for i in kept]
