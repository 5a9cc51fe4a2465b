"""Solving a problem, for one size or for many."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

from mespmodels.config import LEAST_MEMORY, Config, ConfigSource
from mespmodels.display import sweep_report
from mespmodels.engines.strategy import Strategy
from mespmodels.files import writable
from mespmodels.formulations.core.errors import InputError
from mespmodels.gate import Names
from mespmodels.modelling import Model
from mespmodels.parallel.pools import Executor, check_executor, open_pool
from mespmodels.problems.base import Problem, require_problem
from mespmodels.problems.checks import whole_number
from mespmodels.proofs.verification import checker_data
from mespmodels.results import Progress, Result, Sweep
from mespmodels.run import Arrangements, Run
from mespmodels.search.job import Job
from mespmodels.search.limits import Limits
from mespmodels.search.steering import SearchNode, Steering
from mespmodels.tuning.recipe import Recipe


def solve(
    problem: Problem | Model,
    *,
    time_limit: float | None = None,
    node_limit: int | None = None,
    gap: float | None = None,
    bound: str | Sequence[str] | None = None,
    backend: str | None = None,
    workers: int | None = None,
    seed: int | None = None,
    progress: bool | Callable[[Progress], object] | None = None,
    config: ConfigSource = None,
    checkpoint: str | os.PathLike[str] | None = None,
    certificate: str | os.PathLike[str] | None = None,
    checkpoint_every: float | None = None,
    executor: Executor = None,
    heuristics: bool | None = None,
    top: int = 1,
    start: Names | None = None,
    memory: float | str | None = None,
    fixing: bool | None = None,
    order: str | None = None,
    branching: str | Callable[[SearchNode], int] | None = None,
    on_node: Callable[[SearchNode], object] | None = None,
    trace: bool = False,
) -> Result:
    """Find the best subset and prove it. A limit or Ctrl-C returns the best so far and a valid bound.

    The search is branch and bound; docs/search.md describes it. A setting left at None comes from the config, whose
    defaults are given below.

    Parameters
    ----------
    problem : Problem or Model
        A model from `formulate` is searched with its own bound, scaling, mask and keywords, under all that was added.
    time_limit : float, optional
        In seconds.
    node_limit : int, optional
        The most nodes to examine in this run.
    gap : float, default 1e-6
        Stop once no subset can be better by more than this.
    bound : str or list of str, default "auto"
        A bound, a mix, "pivot" or "groups".
    backend : str, default "auto"
        Who solves the bound at each node, such as "scs". By default the library's own engines.
    workers : int, default 1
        Local processes.
    seed : int, default 0
        Of the heuristics.
    progress : bool or callable, optional
        True for a live display on standard error, False for none, or a function that takes each Progress. By default
        the display starts once a search has taken five seconds.
    config : mapping, path or Config, optional
        Settings; see `Config.load`.
    checkpoint : path, optional
        A file to save the search in, and to resume from if it exists.
    certificate : path, optional
        A file to write a proof to, for `verify`.
    checkpoint_every : float, default 60
        In seconds.
    executor : optional
        A Dask client, or a concurrent.futures executor with `workers` workers.
    heuristics : bool, default True
        If False, only the search finds subsets.
    top : int, default 1
        How many of the best subsets to find and prove.
    start : labels or indices, optional
        A known subset, such as today's network. If it is feasible, the result is at least as good. One of another
        size, or that breaks a constraint, is a lead for the heuristics.
    memory : float or str, default "2 GB"
        The most that the window engine's tables may take, over all workers; less where less is free.
    fixing : bool, default True
        Whether to fix variables by the bound's duals. This and the next two need an engine that takes one relaxation
        a node, and select one; docs/studying.md has more.
    order : str, default "best"
        Which open node comes next: that of the "best" bound, or the latest, for "depth".
    branching : str or callable, default "auto"
        "most-fractional", "dual" or "strong"; or a function from a `SearchNode` to one of its free variables.
    on_node : callable, optional
        Called with each `SearchNode` that is examined. A true return value stops the search.
    trace : bool, default False
        Whether to keep a row for each node, as `Result.tree`.

    Returns
    -------
    Result
        Its `upper_bound` is valid whatever its `status`.

    Raises
    ------
    InputError
        If an argument is wrong, or a checkpoint belongs to another problem.
    BackendError
        If the back end that is named is missing or unsuitable.

    Examples
    --------
    >>> result = mm.solve(mm.MESP(np.diag([1.0, 2.0, 4.0]), 2))
    >>> result.status, result.indices
    ('optimal', (1, 2))
    """
    began = time.perf_counter()
    check_executor(executor)
    if isinstance(problem, Model):
        if bound is not None:
            raise InputError("A model is searched with its own bound. Leave `bound` out, or pass model.problem.")
        problem, recipe, settings = problem.as_search(config)
        on_engines = recipe.is_plain and certificate is not None  # only the engines write proofs
    else:
        require_problem(problem)
        settings = Config.load(config)
        names = settings.get("search", "bound", bound)
        recipe = Recipe(names, keywords=settings.keywords(names))
        on_engines = recipe.is_plain
    strategy = Strategy(
        bounds=() if recipe.names == ("auto",) else recipe.names,
        method=settings.method(recipe.names, backend),
        gap=settings.get("search", "gap", gap),
        proving=certificate is not None,
        recipe=None if on_engines else recipe,
        memory=settings.get("search", "memory", memory),
    )
    if strategy.proving and strategy.recipe is not None:
        raise InputError(
            "A certificate cannot be written under a chosen scaling, mask, complement, keyword or cut. "
            "Leave those out, or solve without a certificate."
        )
    if strategy.proving:
        checker_data(problem)  # refuses the kinds that no checker covers
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise InputError("progress must be True, False or a function that takes a Progress.")
    if not (on_node is None or callable(on_node)):
        raise InputError("on_node must be a function that takes a node.")
    if not isinstance(trace, bool):
        raise InputError(f"trace must be True or False, not {trace!r}. To save a trace, use result.tree.to_csv.")
    steering = Steering(
        settings.get("search", "fixing", fixing),
        settings.get("search", "order", order),
        branching if callable(branching) else settings.get("search", "branching", branching),
    )
    job = Job(
        problem.instance,
        strategy,
        whole_number(top, "top", 1),
        settings.get("search", "seed", seed),
        settings.get("search", "heuristics", heuristics),
        steering,
    )
    limits = Limits(
        settings.get("search", "time_limit", time_limit), settings.get("search", "node_limit", node_limit), began
    )
    arrangements = Arrangements(
        settings.get("search", "workers", workers),
        executor,
        progress,
        None if checkpoint is None else writable(checkpoint, "checkpoint"),
        settings.get("search", "checkpoint_every", checkpoint_every),
        None if certificate is None else writable(certificate, "certificate"),
        trace,
        on_node,
    )
    if arrangements.parallel:
        _refuse_with_workers(trace=trace, on_node=on_node, branching=callable(branching))
    if (
        checkpoint is not None
        and certificate is not None
        and os.path.abspath(checkpoint) == os.path.abspath(certificate)
    ):
        raise InputError("The checkpoint and the certificate are the same file. Give each its own.")
    hints = (
        []
        if start is None
        else [problem.to_variables(problem.labels.positions(start, "start", repeats=problem.replicated))]
    )
    return Run(problem, job, limits, arrangements).result(hints)


def _refuse_with_workers(**options: object) -> None:
    for name, given in options.items():
        if given:
            what = "A function for branching" if name == "branching" else name
            raise InputError(f"{what} needs every node in this process, so it cannot go with workers. Use workers=1.")


def sweep(
    problem: Problem, sizes: Iterable[int], *, workers: int | None = None, executor: Executor = None, **options: Any
) -> Sweep:
    """Solve the problem for each size. The data is checked once, and each size starts from the one before.

    Limits apply to each size. With workers or an executor, sizes are solved side by side instead.
    Ctrl-C returns the sizes done so far.

    Parameters
    ----------
    problem : Problem
        Its own s is not used.
    sizes : iterable of int
        The values of s.
    workers, executor, **options
        As for `solve`, but without a checkpoint or a certificate.

    Returns
    -------
    Sweep
        The results, smallest size first.

    Raises
    ------
    InputError
        If a size does not suit the problem, or an option is wrong.

    Examples
    --------
    >>> [result.indices for result in mm.sweep(mm.MESP(np.diag([1.0, 2.0, 4.0]), 1), [1, 2])]
    [(2,), (1, 2)]
    """
    require_problem(problem)
    if not isinstance(sizes, Iterable):
        raise InputError(f"sizes takes several values of s, such as range(2, 11), not {sizes!r}.")
    problems = sorted({sized.s: sized for sized in map(problem.with_size, sizes)}.values(), key=lambda sized: sized.s)
    if not problems:
        raise InputError("There are no sizes to solve for. Give at least one.")
    if options.get("checkpoint") or options.get("certificate"):
        raise InputError("A checkpoint or a certificate is for one size. Solve the sizes one at a time to get them.")
    options["config"] = Config.load(options.get("config"))
    workers = options["config"].get("search", "workers", workers)
    results: list[Result] = []
    report = sweep_report(results, len(problems)) if options.get("progress") in (None, True) else lambda: None
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        solved: Iterator[Result] = _one_after_another(problems, options)
        if workers > 1 or executor is not None:
            _refuse_with_workers(on_node=options.get("on_node"), branching=callable(options.get("branching")))
            pool = stack.enter_context(open_pool((problem, options | {"progress": False}), workers, executor))
            solved = pool.map(_solve_size, [(sized.s, pool.size()) for sized in problems], report)
        for sized, result in zip(problems, solved, strict=False):
            results.append(replace(result, problem=sized))
            if result.status == "interrupted":
                break
            report()
    return Sweep(results)


def _one_after_another(problems: list[Problem], options: dict[str, Any]) -> Iterator[Result]:
    start = options.pop("start", None)
    for problem in problems:
        result = solve(problem, workers=1, start=start, **options)
        yield result
        start = result.selected or None


def _solve_size(shared: tuple[Problem, dict[str, Any]], s: int, workers: int) -> Result:
    problem, options = shared
    memory = options["config"].get("search", "memory", options.get("memory"))
    options = options | {"memory": max(memory / workers, LEAST_MEMORY)}
    # The caller has the problem already, and it may be large.
    return replace(solve(problem.with_size(s), workers=1, **options), problem=None)  # type: ignore[arg-type]
