"""Assertions for regression tests of bounds. They raise AssertionError, and need no test framework."""

import io
import itertools
import math
import os
import re
from collections.abc import Iterable, Iterator
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mespmodels import bounding
from mespmodels.bounding import Bound
from mespmodels.files import replacing
from mespmodels.formulations.core.arrays import FREE, IN, OUT, Indices, State
from mespmodels.formulations.core.errors import InputError, PluginError, unknown
from mespmodels.formulations.core.majorant import Majorant
from mespmodels.formulations.core.threads import one_blas_thread
from mespmodels.modelling import Model
from mespmodels.problems.base import Problem, require_problem
from mespmodels.solvers.base import Request
from mespmodels.solvers.dispatch import INAPPLICABLE, Dispatcher
from mespmodels.solving import solve
from mespmodels.text import for_spreadsheet, printable

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = ["assert_dominates", "assert_matches_baseline", "assert_valid", "enumerate_subsets"]

MOST_SUBSETS = 50_000
NOT_APPLICABLE = "n/a"  # a baseline's value for such a cell, which is what format 3 adds
_ALL_KEYS = ["s", "bound", "backend", "scaling", "mask", "keywords"]
_KEYS = {1: _ALL_KEYS[:3], 2: _ALL_KEYS, 3: _ALL_KEYS}
_INAPPLICABLE = rf"\S+ cannot solve \S+ here: {INAPPLICABLE}|The \S+ bound does not apply to "
_DEFAULTS = {"scaling": "auto", "mask": "none", "keywords": ""}


def _choices(problem: Problem) -> int:
    return math.comb(problem.n + problem.replicated * (problem.s - 1), problem.s)


def enumerate_subsets(problem: Problem) -> list[tuple[float, tuple[int, ...]]]:
    """Every feasible subset of finite value, as (value, indices), best first.

    Parameters
    ----------
    problem : Problem
        A small one.

    Returns
    -------
    list of (float, tuple of int)

    Raises
    ------
    InputError
        If there are more than 50,000 subsets.

    Examples
    --------
    >>> mm.testing.enumerate_subsets(mm.MESP(np.diag([1.0, 0.5]), 1))[0]
    (0.0, (0,))
    """
    require_problem(problem)
    if _choices(problem) > MOST_SUBSETS:
        raise InputError(f"There are more than {MOST_SUBSETS:,} subsets. Enumerate a smaller problem.")
    if problem.replicated:
        designs = itertools.combinations_with_replacement(range(problem.n), problem.s)
        allowed = (runs for runs in designs if problem.is_feasible([problem.labels[i] for i in runs]))
        valued = ((problem.evaluate([problem.labels[i] for i in runs]), runs) for runs in allowed)
        return sorted((entry for entry in valued if entry[0] > -np.inf), key=lambda entry: -entry[0])
    instance = problem.instance
    feasible = (s for s in itertools.combinations(range(problem.n), problem.s) if instance.region.admits(np.array(s)))
    scored = ((instance.value(np.array(subset)), subset) for subset in feasible)
    return sorted((entry for entry in scored if entry[0] > -np.inf), key=lambda entry: -entry[0])


def assert_valid(problem: Problem, bound: Bound | float | str, *, tolerance: float = 1e-9, **options: Any) -> None:
    """The bound is at least the optimum, and on a problem small enough to enumerate, its majorant holds everywhere.

    A bound that is given by name is also built and checked at nodes of a search, where some variables are fixed.

    Parameters
    ----------
    problem : Problem
        It is solved if it has over 50,000 subsets, and enumerated otherwise.
    bound : Bound, number, or the name of one to compute
        What to check. A number has no majorant, and is only compared with the optimum.
    tolerance : float
        How far the bound may fall short.
    **options
        For `mespmodels.bound`, with a name.

    Raises
    ------
    AssertionError
        If the bound fails.

    Examples
    --------
    >>> mm.testing.assert_valid(mm.MESP(np.eye(4) + 1, 2), "ddfact-aug", kappa=0.5)
    """
    require_problem(problem)
    if not isinstance(bound, Bound | Real | str | list | tuple):
        raise InputError(f"assert_valid takes a Bound, a number or a name, not a {type(bound).__name__}.")
    if options and not isinstance(bound, str | list | tuple):
        raise InputError(f"{', '.join(options)} cannot apply to a bound that is computed already. Pass its name.")
    found, backend, model = bound, options.pop("backend", None), None
    if isinstance(found, str | list | tuple):
        if "x" in options:
            raise InputError("assert_valid takes no x.")
        model = None if problem.replicated else bounding.formulate(problem, found, **options)
        found = model.bound(backend) if model else bounding.bound(problem, found, backend=backend, **options)
    value = found.value if isinstance(found, Bound) else found
    if _choices(problem) <= MOST_SUBSETS:
        scored = enumerate_subsets(problem)
    else:
        result = solve(problem, bound="auto", backend="auto")
        scored = [(result.value, result.indices)] if result.indices else []
    if math.isnan(value) or (scored and value < scored[0][0] - tolerance):
        raise AssertionError(f"The bound {value!r} is below the optimum {scored[0][0] if scored else -math.inf!r}.")
    subsets = [(worth, problem.to_variables(np.array(subset, dtype=np.intp))) for worth, subset in scored]
    if isinstance(found, Bound):
        _assert_above(found.majorant, subsets, tolerance, "The majorant")
    if model is not None and subsets:
        for state, majorant in _node_majorants(model, backend, [subset for _, subset in subsets]):
            ones, zeros = (np.flatnonzero(state == side) for side in (IN, OUT))
            held = [(w, S) for w, S in subsets if (state[S] == IN).sum() == len(ones) and (state[S] != OUT).all()]
            node = f"At the node with {ones.tolist()} in and {zeros.tolist()} out"
            advice = " A node's instance is smaller, and has the fixed variables' part of the value in its `offset`."
            _assert_above(majorant, held, tolerance, f"{node}, the majorant", advice)


def _assert_above(
    majorant: Majorant, subsets: list[tuple[float, Indices]], tolerance: float, what: str, advice: str = ""
) -> None:
    for worth, subset in subsets:
        ceiling = float(majorant.constant + majorant.scores[subset].sum())
        if not ceiling >= worth - tolerance:
            where = tuple(subset.tolist())
            raise AssertionError(f"{what} gives {ceiling!r} at {where}, which is worth {worth!r}.{advice}")


def _node_majorants(model: Model, backend: str | None, subsets: list[Indices]) -> Iterator[tuple[State, Majorant]]:
    """From shallow nodes to deep ones, where a bound is nearly exact; around the best subset and around others."""
    problem, recipe, settings = model.as_search()
    instance, method, rng = problem.instance, settings.method(recipe.names, backend), np.random.default_rng(0)
    # A majorant must hold wherever it is taken, so a rough solve will do.
    options = {"native": {"max_iterations": 15}, "admm": {"max_iterations": 40}, **method.options}
    for number, shares in enumerate([(0.0, 0.5), (0.5, 0.0), (0.5, 0.5), (1.0, 0.5), (1.0, 1.0), (1.0, 1.0)]):
        inside = np.isin(range(instance.n), subsets[rng.integers(len(subsets)) if number % 2 else 0])
        state = instance.region.state.copy()
        for side, members, share in zip((IN, OUT), (inside, ~inside), shares, strict=True):
            free = rng.permutation(np.flatnonzero(members & (state == FREE)))
            state[free[: math.ceil(share * max(len(free) - 1, 0))]] = side
        node, kept = instance.restrict(state)
        if not 0 < node.region.left < len(node.region.free):
            continue
        try:
            with one_blas_thread():
                formulation = recipe.at_node(state, kept).build(node)
                found = Dispatcher(formulation, method.backend, options).solve(Request(tolerance=1e-3))
        except PluginError:
            raise
        except (InputError, np.linalg.LinAlgError):  # too singular for the bound, which a search passes over too
            continue
        yield state, found.majorant.embedded(kept, instance.n)


def assert_dominates(tighter: Bound | float, looser: Bound | float, *, tolerance: float = 1e-5) -> None:
    """The first bound is at most the second.

    Parameters
    ----------
    tighter, looser : Bound or number
        The two bounds.
    tolerance : float
        How far `tighter` may lie above `looser`.

    Raises
    ------
    AssertionError
        If it is higher by more than the tolerance.

    Examples
    --------
    >>> problem = mm.MESP(np.eye(4) + 1, 2)
    >>> mm.testing.assert_dominates(mm.bound(problem, "ddfact"), mm.bound(problem, "spectral"))
    """
    low, high = (entry.value if isinstance(entry, Bound) else entry for entry in (tighter, looser))
    if not low <= high + tolerance:
        raise AssertionError(f"The bound {low!r} does not dominate {high!r}: it is higher by {low - high:.3g}.")


def assert_matches_baseline(
    table: "DataFrame",
    path: str | os.PathLike[str],
    *,
    tolerance: float = 1e-4,
    update: bool = False,
    ignore: str | Iterable[str] = (),
) -> None:
    """A table from `compare` has the rows and values of the stored one. A blank or failed cell never passes.

    A cell whose back end or bound does not apply is stored as such, and must be so again.
    Rows are matched by s, bound, backend, scaling, mask and keywords; in a baseline of format 1, by the first three.

    Parameters
    ----------
    table : pandas.DataFrame
        From `compare`.
    path : path
        The baseline, a CSV file.
    tolerance : float
        On each value.
    update : bool
        Store the table instead. One with a failed cell is refused, and the file is left as it was.
    ignore : list of str
        Keys to leave out of the match, such as ["backend"]. A row must then agree with each that it matches.

    Raises
    ------
    AssertionError
        If a cell failed, a value differs, a row is on one side only, or there is no baseline.
    InputError
        If the file is not a baseline, or a key is unknown.

    Examples
    --------
    >>> problem = mm.MESP(np.eye(4) + 1, 2)
    >>> mm.testing.assert_matches_baseline(mm.compare(problem, "linx"), "baseline.csv", update=True)
    >>> mm.testing.assert_matches_baseline(mm.compare(problem, "linx", "admm"), "baseline.csv", ignore=["backend"])
    """
    import pandas as pd

    path, ignored = Path(path), [ignore] if isinstance(ignore, str) else list(ignore)
    for key in ignored:
        if key not in _ALL_KEYS:
            raise unknown("key of a baseline:", key, _ALL_KEYS)
    if not isinstance(table, pd.DataFrame) or not {*_KEYS[1], "value"} <= set(table.columns):
        raise InputError(f"The table lacks one of {', '.join(_KEYS[1])} and value. Pass what mm.compare returns.")
    errors = table.reindex(columns=["error"])["error"].astype("string").fillna("")
    inapplicable = table["value"].isna() & errors.str.match(_INAPPLICABLE).astype(bool)
    failed = (table["value"].isna() | (errors != "")) & ~inapplicable
    if failed.any() or not len(table):
        shown = table.loc[failed, [column for column in (*_ALL_KEYS, "error") if column in table]]
        raise AssertionError(f"The table is empty or has cells without a value:\n{_shown(shown)}")
    table = _keyed(table)  # from here on, a value is missing only where the cell does not apply
    if update:
        header = f"# mespmodels baseline {3 if inapplicable.any() else 2}\n"  # the earliest format that can hold it
        with replacing(path) as stream:
            stream.write((header + table.to_csv(index=False, lineterminator="\n", na_rep=NOT_APPLICABLE)).encode())
        return
    if not path.is_file():
        raise AssertionError(f"There is no baseline at {path}. Call once with update=True to store one.")
    stored, stored_keys = _read_baseline(path)
    if "backend" in ignored:  # such a cell says nothing of other back ends
        table, stored = (side.dropna(subset="value") for side in (table, stored))
    keys = [*(key for key in stored_keys if key not in ignored), "all"]
    both = table.assign(all=0).merge(stored.assign(all=0), "outer", keys, suffixes=("", "_stored"), indicator="side")
    close = np.isclose(both["value"], both["value_stored"], rtol=0, atol=tolerance, equal_nan=True)
    differing = both[~close | (both["side"] != "both")]
    if len(differing) or not len(both):
        raise AssertionError(f"The table differs from {path}:\n{_shown(differing.drop(columns=['all', 'side']))}")


def _shown(table: "DataFrame") -> str:
    return "\n".join(map(printable, table.to_string(index=False).split("\n")))


def _keyed(table: "DataFrame") -> "DataFrame":
    """The keys, as the text that a baseline stores, and the values."""
    table = table.assign(**{key: default for key, default in _DEFAULTS.items() if key not in table}).fillna(_DEFAULTS)
    texts = {key: table[key].astype(str).map(for_spreadsheet) for key in _ALL_KEYS[1:]}
    return table[[*_ALL_KEYS, "value"]].assign(**texts)


def _read_baseline(path: Path) -> tuple["DataFrame", list[str]]:
    """The stored rows, and the keys that its format has."""
    import pandas as pd

    remedy = "Store it again with update=True."
    try:
        lines = path.read_text(encoding="utf-8-sig").lstrip().splitlines(keepends=True)
        comments = list(itertools.takewhile(lambda line: line.lstrip('"').startswith("#"), lines))
        stated = re.search(r"mespmodels baseline (\d+)", "".join(comments))
        if stated and int(stated[1]) not in _KEYS:
            raise InputError(f"The baseline {path} has format {stated[1]}, from a later release. Upgrade mespmodels.")
        body = "".join(line for line in lines if not line.lstrip('"').startswith("#"))
        inline = None if stated and int(stated[1]) > 1 else "#"  # from format 2 on, a label may hold that sign
        stored = pd.read_csv(io.StringIO(body), dtype=str, keep_default_na=False, comment=inline)
        stored = stored.rename(columns=str.strip).map(str.strip)
        stored = stored[(stored != "").any(axis=1)]
        keys = _KEYS[int(stated[1]) if stated else 2 if "scaling" in stored else 1]
        if missing := [column for column in (*keys, "value") if column not in stored]:
            raise InputError(f"{path} is not a baseline: it lacks the columns {', '.join(missing)}. {remedy}")
        absent = stored["value"] == ("" if keys == _KEYS[1] else NOT_APPLICABLE)  # format 1 left such a cell blank
        values = stored["value"].mask(absent | (stored["value"] == ""), "nan").astype(float)
        if (values.isna() & ~absent).any():
            raise AssertionError(f"The baseline {path} has a blank cell. {remedy}")
        return stored[keys].assign(s=pd.to_numeric(stored["s"]), value=values), keys
    except InputError:
        raise
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot read the baseline {path}: {error}. {remedy}") from None
