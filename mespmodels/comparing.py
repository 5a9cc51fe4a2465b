"""Tables of bounds, over sizes, back ends, scalings, masks and the bounds' own keywords."""

import hashlib
import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mespmodels.bounding import Mask, Scaling, aligned_mask, bound, formulate
from mespmodels.config import Config, ConfigSource, bound_names
from mespmodels.formulations import registry
from mespmodels.formulations.core.errors import InputError, MespError, unknown
from mespmodels.gate import Frame
from mespmodels.parallel.pools import Executor, open_pool
from mespmodels.problems.base import Problem, require_problem
from mespmodels.results import Result
from mespmodels.search.steering import Steering
from mespmodels.solving import solve, sweep

COLUMNS = "s bound backend value best proved gap fixed seconds error scaling mask keywords".split()
SEARCH_COLUMNS = "root_fixed status nodes search_seconds".split()
BEST_SECONDS, SEARCH_SECONDS = 2.0, 60.0


class _Choice(NamedTuple):
    label: str
    value: Any


class _Best(NamedTuple):
    s: int
    value: float
    proved: bool
    selected: tuple[Hashable, ...]


@dataclass(frozen=True)
class _Variant:
    """One row of the table, but for its size."""

    names: tuple[str, ...]
    backend: str | None
    scaling: _Choice
    mask: _Choice
    keywords: _Choice


def compare(
    problem: Problem,
    bounds: str | Sequence[str | Sequence[str]] | None = None,
    backends: str | Sequence[str] | None = None,
    *,
    s: int | Iterable[int] | None = None,
    scaling: Scaling = "auto",
    scalings: Sequence[Scaling] | Mapping[str, Scaling] | None = None,
    mask: Mask = None,
    masks: Sequence[Mask] | Mapping[str, Mask] | None = None,
    search: bool = False,
    time_limit: float | None = None,
    workers: int | None = None,
    executor: Executor = None,
    config: ConfigSource = None,
    **keywords: Any,
) -> Frame:
    """A table with one row for each size, bound, back end, scaling, mask and value of a keyword.

    Parameters
    ----------
    problem : Problem
        What to bound.
    bounds : list, optional
        By default the usual ones for the problem. An entry that is a list, or names joined by "+", is a mix.
    backends : list of str, optional
        By default the configured one.
    s : int or iterable of int, optional
        By default the problem's.
    scaling, mask
        One for every row, as for `bound`.
    scalings, masks : list or mapping, optional
        Several to compare. A mapping's keys name them in the table; an array without a name is shown by a hash.
    search : bool
        Whether to run branch and bound on each row's model too, starting from the subset that gave `best`.
    time_limit : float, optional
        Seconds for each search. By default 2 for the one that finds a size's `best`, and 60 for a row's own.
    workers, executor, config
        As for `solve`.
    **keywords
        The bounds' own parameters, each for the bounds that take it. A list or a mapping gives several values to
        compare; for a keyword whose one value is a list, only a mapping or a list with names in it does.

    Returns
    -------
    pandas.DataFrame
        `value` is the certified bound, `best` the best subset's value, `proved` whether that is optimal, `gap` their
        difference, and `fixed` how many variables the bound decides against it. A cell that fails keeps its row, with
        the reason in `error`. With `search`, each row has its search's `status`, `nodes` and `search_seconds`; `fixed`
        then counts the fixings by the bound over the whole tree, and `root_fixed` those at the root.

    Raises
    ------
    InputError
        If a name or a keyword is unknown, or a mask is no correlation matrix.

    Examples
    --------
    >>> table = mm.compare(mm.MESP(np.eye(4) + 1, 2), ["linx", "ddfact-aug"], kappa=[0, 1])
    >>> table["keywords"].tolist()
    ['', 'kappa=0', 'kappa=1']
    """
    import pandas as pd

    require_problem(problem)
    settings = Config.load(config)
    chosen = (
        problem.instance.default_bounds if bounds is None else bounds.split(",") if isinstance(bounds, str) else bounds
    )
    mixes = [bound_names(entry) for entry in chosen]
    solvers = [None] if backends is None else backends.split(",") if isinstance(backends, str) else list(backends)
    if not mixes or not solvers:
        raise InputError("There is nothing to compare. Name at least one bound and one back end, or leave them out.")
    # A misspelt name is the caller's mistake, not a failing cell.
    names = [name for mix in mixes for name in mix]
    kinds = [registry.lookup(name)[0] for name in names]
    registry.assigned(names, keywords)
    for solver in solvers:
        settings.method(mixes[0], solver)
    scales = _axis("scaling", scaling, scalings, "auto")
    known = dict.fromkeys(
        ["auto", "none", "ordinary", "general", "double", *(k for kind in kinds for k in kind.scalings)]
    )
    for _, scale in scales:
        if isinstance(scale, str) and scale not in known:
            raise unknown("scaling", scale, known)
    masked = [_Choice(label, aligned_mask(problem, value)) for label, value in _axis("mask", mask, masks, None)]
    variants = [
        _Variant(mix, *rest)
        for mix in mixes
        for rest in itertools.product(solvers, scales, masked, _keyword_choices(mix, keywords, settings))
    ]

    workers = settings.get("search", "workers", workers)
    sizes = [problem.s] if s is None else s if isinstance(s, Iterable) else [s]
    if not isinstance(search, bool):
        raise InputError(f"search must be True or False, not {search!r}.")
    options = {"bound": "auto", "backend": "auto", "config": settings, **vars(Steering())}
    options["time_limit"] = BEST_SECONDS if time_limit is None else time_limit
    searched = sweep(problem, sizes, workers=workers, executor=executor, **options)
    if not searched or searched[-1].status == "interrupted":
        raise KeyboardInterrupt
    bests = [_Best(r.problem.s, r.value, r.status == "optimal", r.selected) for r in searched]
    cells = list(itertools.product(bests, range(len(variants))))
    shared = problem, variants, settings, (SEARCH_SECONDS if time_limit is None else time_limit) if search else None
    with ExitStack() as stack:
        if workers > 1 or executor is not None:
            rows = list(stack.enter_context(open_pool(shared, workers, executor)).map(_cell, cells))
        else:
            rows = [_cell(shared, *cell) for cell in cells]
    counts = ["fixed", "root_fixed", "nodes"] if search else ["fixed"]
    return pd.DataFrame(rows, columns=COLUMNS + SEARCH_COLUMNS * search).astype(dict.fromkeys(counts, "Int64"))


def _label(value: object) -> str:
    """Text that names the value in a table and in a baseline, the same on every machine."""
    if value is None or isinstance(value, str | bool):
        return "none" if value is None else str(value)
    if isinstance(value, Real):
        return f"{float(value):.10g}"
    try:
        array = np.asarray(value, dtype=float)
        text = f"{array.shape} " + " ".join(f"{entry + 0.0:.6g}" for entry in array.ravel().round(12))
    except (TypeError, ValueError):
        text = repr([np.asarray(entry).tolist() for entry in value] if isinstance(value, Iterable) else value)
    return f"given-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def _choices(name: str, several: object) -> list[_Choice]:
    if isinstance(several, Mapping):
        choices = [_Choice(str(label), value) for label, value in several.items()]
    elif isinstance(several, list | tuple | range) or (isinstance(several, np.ndarray) and several.ndim in (1, 3)):
        choices = [_Choice(_label(value), value) for value in several]
    else:
        raise InputError(f"{name} takes a list, or a mapping from names, not a {type(several).__name__}.")
    if not choices or len({choice.label for choice in choices}) < len(choices):
        raise InputError(f"{name} must list at least one value, and none twice.")
    return choices


def _axis(name: str, one: object, several: object, default: str | None) -> list[_Choice]:
    if several is not None:
        if not (one is default or (isinstance(one, str) and one == default)):
            raise InputError(f"Give {name} or {name}s, not both.")
        return _choices(f"{name}s", several.split(",") if isinstance(several, str) else several)
    # A list that cannot be one scale or one mask is plainly several.
    if isinstance(one, Mapping) or (
        isinstance(one, list | tuple)
        and any(v is None or isinstance(v, str) or np.ndim(v) > (name == "mask") for v in one)
    ):
        return _choices(name, one)
    return [_Choice(_label(one), one)]


def _keyword_choices(mix: tuple[str, ...], keywords: Mapping[str, Any], settings: Config) -> list[_Choice]:
    """Every combination of the values that this bound takes. A label has the configured keywords too."""
    kinds, axes = [registry.lookup(name)[0] for name in mix], {}
    for key, value in keywords.items():
        if takers := [kind for kind in kinds if key in kind.keywords()]:
            listed = isinstance(value, list | tuple | range | np.ndarray) and (
                key not in takers[0].per_variable or any(entry is None or isinstance(entry, str) for entry in value)
            )
            several = listed or isinstance(value, Mapping)
            axes[key] = _choices(key, value) if several else [_Choice(_label(value), value)]
    configured = {key: _label(value) for own in settings.keywords(mix).values() for key, value in own.items()}
    choices = []
    for combination in itertools.product(*axes.values()):
        given = dict(zip(axes, combination, strict=True))
        labels = configured | {key: choice.label for key, choice in given.items()}
        text = " ".join(f"{key}={labels[key]}" for key in sorted(labels))
        choices.append(_Choice(text, {key: choice.value for key, choice in given.items()}))
    return choices


def _cell(shared: tuple[Problem, list[_Variant], Config, float | None], best: _Best, number: int) -> dict[str, object]:
    problem, variants, settings, search_seconds = shared
    variant = variants[number]
    row: dict[str, object] = {"s": best.s, "bound": "+".join(variant.names), "best": best.value, "proved": best.proved}
    row |= {"scaling": variant.scaling.label, "mask": variant.mask.label, "keywords": variant.keywords.label}
    row |= dict.fromkeys(("value", "gap", "seconds"), math.nan) | {"backend": variant.backend or "auto", "error": None}
    options = {"scaling": variant.scaling.value, "mask": variant.mask.value, **variant.keywords.value}
    try:
        found = bound(problem.with_size(best.s), variant.names, backend=variant.backend, config=settings, **options)
        if not problem.replicated:  # zeros and ones do not describe replicates
            row["fixed" if search_seconds is None else "root_fixed"] = sum(map(len, found.fix(best.value)))
        row |= {
            "value": found.value,
            "gap": found.value - best.value,
            "seconds": found.seconds,
            "backend": found.backend,
        }
        if search_seconds is not None:
            model = formulate(problem.with_size(best.s), variant.names, config=settings, **options)
            start = best.selected or None
            row |= _effort(
                solve(model, backend=variant.backend, start=start, time_limit=search_seconds, workers=1, trace=True)
            )
    except Exception as error:  # one cell's failure, a plug-in's included, must not lose the table
        row["error"] = str(error) if isinstance(error, MespError) else f"{type(error).__name__}: {error}"
    return row


def _effort(result: Result) -> dict[str, object]:
    if result.status == "interrupted":
        raise KeyboardInterrupt
    tree = result.tree
    assert tree is not None
    by_bound = tree[tree["method"] != "implication"]
    fixed = sum(len(indices) for side in ("fixed_in", "fixed_out") for indices in by_bound[side])
    effort = {"status": result.status, "nodes": result.nodes, "search_seconds": result.seconds}
    return effort | {"fixed": fixed if len(tree) == result.nodes else None}
