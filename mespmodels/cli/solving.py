"""The commands that choose or score a subset: solve, evaluate and demo."""

import sys
from argparse import Namespace
from functools import partial

import numpy as np

import mespmodels as mm
from mespmodels import io
from mespmodels.cli import planning
from mespmodels.cli import problem as stating
from mespmodels.cli.answers import INTERRUPTED, NO_ANSWER, Answer, executor_for, picture, say
from mespmodels.cli.run_sheets import evaluate_runs
from mespmodels.files import FileName
from mespmodels.formulations.core.errors import InputError
from mespmodels.problems.base import CovarianceProblem
from mespmodels.problems.doptimal import DOptimal
from mespmodels.problems.mesp import MESP
from mespmodels.results import Result, csv_text, maps
from mespmodels.results.networks import Summary, remaining_variance
from mespmodels.text import printable

_SEARCH_FLAGS = "time_limit node_limit gap bound backend seed heuristics workers config memory fixing order branching"
_ANSWER_FLAGS = "top checkpoint checkpoint_every certificate"


def _exit_status(results: list[Result]) -> int:
    if not results or results[-1].status == "interrupted":
        return INTERRUPTED
    return NO_ANSWER if all(result.status == "infeasible" for result in results) else 0


def solve(flags: Namespace) -> Answer:
    dataset = stating.read_dataset(flags)
    sizes, conditions = planning.sizes(flags, dataset), stating.stated_conditions(flags, dataset)
    _check_extras(flags, dataset, several=not isinstance(sizes, int))
    draw = planning.variogram(dataset) if flags.plot_kind == "variogram" else None
    problem = stating.build(flags, dataset, sizes if isinstance(sizes, int) else max(sizes), conditions)
    search = {name: vars(flags)[name] for name in _SEARCH_FLAGS.split()}
    options = search | {name: vars(flags)[name] for name in _ANSWER_FLAGS.split()}
    options["progress"] = sys.stderr.isatty() or None
    if flags.start:
        options["start"] = problem.labels.from_text(flags.start)
        problem.labels.positions(options["start"], "--start", repeats=problem.replicated)
    today = planning.today(flags, dataset, problem.labels)
    with executor_for(flags) as executor:
        if not isinstance(sizes, int):
            results = mm.sweep(problem, sizes, executor=executor, **options)
            results = results.beside(today) if today else results
            status = INTERRUPTED if len(results) < len(set(sizes)) else _exit_status(list(results))
            files = {flags.plot: draw or picture(lambda: mm.plots.entropy_curve(results)), flags.csv: results.to_csv}
            data = [result.to_dict() | planning.fitted_fields(dataset) for result in results]
            return Answer(str(results), data, status, files)
        result = mm.solve(problem, executor=executor, trace=bool(flags.trace), **options)
        result = result.beside(today) if today else result
        result = result if flags.shuffle is None else result.shuffled(flags.shuffle)
        words, fields, cut = "", planning.fitted_fields(dataset), False
        if flags.resample and result.indices and result.status != "interrupted":
            words, more, cut = planning.resampled(
                flags,
                dataset,
                result,
                lambda sample: stating.build(flags, sample, sizes, conditions),
                lambda sample: mm.solve(sample, executor=executor, progress=False, **search),
            )
            fields |= more
    mapped = flags.plot_kind != "history" and _is_mappable(dataset)
    drawn = picture(lambda: mm.plots.site_map(result, dataset) if mapped else mm.plots.search_history(result))
    files = {flags.plot: draw or drawn, flags.csv: result.to_csv, flags.output: result.to_geo}
    files[flags.trace] = partial(_save_tree, result.trace or {})
    return Answer(str(result) + words, result.to_dict() | fields, INTERRUPTED if cut else _exit_status([result]), files)


def _is_mappable(dataset: io.Dataset) -> bool:
    return dataset.coordinates is not None and dataset.coordinates.shape[1] == 2


def _check_extras(flags: Namespace, dataset: io.Dataset, *, several: bool) -> None:
    """Refuse now what would otherwise fail after the search."""
    for name in ("trace", "shuffle", "output", "resample"):
        if several and vars(flags)[name] is not None:
            raise InputError(f"--{name} is for one size. Solve the sizes one at a time.")
    if flags.shuffle is not None and (flags.shuffle < 0 or dataset.kind != "design"):
        raise InputError("--shuffle is for a design, and takes a seed of at least 0.")
    if flags.output is not None:
        maps.check_output(flags.output, dataset.places)
    if flags.resample is not None and dataset.readings is None:
        raise InputError("--resample draws from observations, but FILE holds none. Give a table of readings.")
    if flags.resample is not None and flags.resample < 1:
        raise InputError(f"--resample takes a number of samples, such as 100, not {flags.resample}.")
    if flags.plot_kind == "map" and not _is_mappable(dataset):
        raise InputError("A map needs two coordinates. Give --sites, or read FILE as sites, with --range.")
    if flags.plot_kind == "variogram" and (flags.fit is None or flags.plot is None):
        raise InputError("The variogram is that of --fit, and goes to the file of --plot. Give both.")
    if flags.plot_kind and flags.plot is None:
        say("Warning: --plot-kind has no effect without --plot FILE.")
    elif several and flags.plot_kind in ("map", "history"):
        say(f"Warning: --plot-kind {flags.plot_kind} is for one size. The plot shows the value of each size.")


def _save_tree(columns: dict[str, list[object]], path: FileName) -> None:
    rows = zip(*columns.values(), strict=True)
    spelt = ([" ".join(map(str, cell)) if isinstance(cell, tuple) else cell for cell in row] for row in rows)
    csv_text([list(columns), *spelt], path)


def evaluate(flags: Namespace) -> Answer:
    if flags.runs is not None:
        return evaluate_runs(flags)
    if flags.time_limit is not None:
        raise InputError("--time-limit is for the design that --runs is compared with. Leave it out.")
    problem = stating.build(flags, stating.read_dataset(flags), len(flags.subset))
    subset = problem.labels.from_text(flags.subset)
    value, feasible = problem.evaluate(subset), problem.is_feasible(subset)
    indices = sorted(problem.labels.positions(subset, "--subset", repeats=problem.replicated).tolist())
    selected, entropy = [problem.labels[i] for i in indices], problem.entropy(value)
    lines = [
        f"subset      {', '.join(map(printable, selected))}",
        f"value       {value:.6f} ({problem.objective_name})",
    ]
    lines += [f"entropy     {entropy:.6f} nats"] if entropy is not None else []
    answer = {"indices": indices, "selected": selected, "value": value, "entropy": entropy, "feasible": feasible}
    if isinstance(problem, CovarianceProblem):
        summary = Summary.of(remaining_variance(problem, indices), indices)
        answer["remaining"] = summary._asdict()
        lines += [f"remaining   {summary} (variance of the others)"] * (problem.s < problem.n)
    if isinstance(problem, DOptimal):
        answer |= {"d_efficiency": problem.d_efficiency(subset), "d_criterion": problem.d_criterion(value)}
        lines.append(f"efficiency  {answer['d_efficiency']:.2%} (D-efficiency, against the best approximate design)")
    lines += ["The subset is singular: some of its variables are determined by the others."] if value == -np.inf else []
    lines += [] if feasible else ["The subset does not meet the constraints."]
    return Answer("\n".join(lines), answer)


def demo(flags: Namespace) -> Answer:
    from mespmodels import datasets

    network = datasets.example_network()
    if flags.save:
        datasets.save_example(flags.save)
    say(network.summary)
    result = mm.solve(
        MESP(network.values, 8, labels=network.labels), config=flags.config, progress=sys.stderr.isatty() or None
    )
    return Answer(
        str(result),
        result.to_dict(),
        _exit_status([result]),
        {flags.plot: picture(lambda: mm.plots.site_map(result, network))},
    )
