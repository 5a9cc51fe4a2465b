"""The candidates of an experiment, from the levels of its factors."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Set

from mespmodels import gate
from mespmodels.formulations.core.errors import InputError
from mespmodels.gate import Frame

MOST_CELLS = 50_000_000


def factorial(**levels: Iterable[Hashable]) -> Frame:
    """Every combination of the factors' levels, as candidates for `DOptimal.from_formula`.

    Parameters
    ----------
    **levels : list
        For each factor, its numbers or its names. For a factor whose name is not one word, unpack a dict.

    Returns
    -------
    DataFrame
        A column for each factor. The last factor changes fastest.

    Raises
    ------
    InputError
        If a factor has no levels or repeats one, or there are too many combinations to hold.

    Examples
    --------
    >>> mm.candidates.factorial(temp=[20, 60], kind=["a", "b"])
       temp kind
    0    20    a
    1    20    b
    2    60    a
    3    60    b
    """
    import pandas as pd

    if not levels:
        raise InputError('There are no factors. Give the levels of each, as in temp=[20, 40], kind=["a", "b"].')
    columns = [pd.Series(_checked(name, given)) for name, given in levels.items()]
    if (count := math.prod(map(len, columns))) * len(columns) > MOST_CELLS:
        raise InputError(f"These factors have {count:,} combinations, too many to hold. Use fewer levels or factors.")
    return pd.MultiIndex.from_product(columns, names=list(levels)).to_frame(index=False)


def _checked(name: str, given: Iterable[Hashable]) -> list[Hashable]:
    import pandas as pd

    is_list = isinstance(given, Iterable) and not isinstance(given, str | bytes | Set | Mapping)
    if not (levels := list(gate.items(given, name)) if is_list else []):
        raise InputError(f"The factor {name!r} takes a list of its levels, such as [20, 40], not {given!r}.")
    for level in levels:
        if not pd.api.types.is_scalar(level) or pd.isna(level) or level in (math.inf, -math.inf):
            raise InputError(f"{level!r} cannot be a level of {name!r}. Give numbers or names.")
    if repeated := [level for level, times in Counter(levels).items() if times > 1]:
        raise InputError(f"The factor {name!r} has the level {repeated[0]!r} twice. For repeated runs, use replicates.")
    return levels
