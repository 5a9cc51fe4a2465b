"""The commands that choose or score a subset: solve, evaluate and demo."""

import sys
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

import mespmodels as mm
from mespmodels import datasets
from mespmodels.cli import problem as stating
from mespmodels.cli.answers import INTERRUPTED, NO_ANSWER, Answer, executor_for, picture, say
from mespmodels.cli.run_sheets import evaluate_runs
from mespmodels.files import FileName
from mespmodels.formulations.core.errors import InputError
from mespmodels.problems.doptimal import DOptimal
from mespmodels.problems.mesp import MESP
from mespmodels.results import Result, csv_text
from mespmodels.text import printable

_SOLVE_FLAGS = (
    "time_limit node_limit gap top bound backend seed heuristics workers config memory "
    "checkpoint checkpoint_every certificate fixing order branching"
).split()


def _exit_status(results: list[Result]) -> int:
    if not results or results[-1].status == "interrupted":
        return INTERRUPTED
    return NO_ANSWER if all(result.status == "infeasible" for result in results) else 0


def solve(flags: Namespace) -> Answer:
    dataset = stating.read_dataset(flags)
    several = not isinstance(flags.s, int)
    problem = stating.build(flags, dataset, flags.s[-1] if several else flags.s)
    mappable = dataset.coordinates is not None and dataset.coordinates.shape[1] == 2
    if flags.plot_kind == "map" and not mappable:
        raise InputError("A map needs two coordinates. Give --sites, or read FILE as sites, with --range.")
    options: dict[str, Any] = {name: getattr(flags, name) for name in _SOLVE_FLAGS} | {
        "progress": sys.stderr.isatty() or None
    }
    if flags.trace and several:
        raise InputError("--trace is for one size. Solve the sizes one at a time to get their trees.")
    if flags.shuffle is not None and (several or flags.shuffle < 0):
        raise InputError("--shuffle is for one size, and takes a seed of at least 0.")
    if flags.start:
        options["start"] = problem.labels.from_text(flags.start)
        problem.labels.positions(options["start"], "--start", repeats=problem.replicated)
    with executor_for(flags) as executor:
        if several:
            results = mm.sweep(problem, flags.s, executor=executor, **options)
            status = INTERRUPTED if len(results) < len(set(flags.s)) else _exit_status(list(results))
            files = {flags.plot: picture("entropy_curve", results), flags.csv: results.to_csv}
            return Answer(str(results), [result.to_dict() for result in results], status, files)
        result = mm.solve(problem, executor=executor, trace=bool(flags.trace), **options)
    result = result if flags.shuffle is None else result.shuffled(flags.shuffle)
    mapped = flags.plot_kind != "history" and mappable
    drawing = picture("site_map", result, dataset) if mapped else picture("search_history", result)
    files = {flags.plot: drawing, flags.csv: result.to_csv, flags.trace: partial(_save_tree, result.trace or {})}
    return Answer(str(result), result.to_dict(), _exit_status([result]), files)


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
    if isinstance(problem, DOptimal):
        answer |= {"d_efficiency": problem.d_efficiency(subset), "d_criterion": problem.d_criterion(value)}
        lines.append(f"efficiency  {answer['d_efficiency']:.2%} (D-efficiency, against the best approximate design)")
    lines += ["The subset is singular: some of its variables are determined by the others."] if value == -np.inf else []
    lines += [] if feasible else ["The subset does not meet the constraints."]
    return Answer("\n".join(lines), answer)


def demo(flags: Namespace) -> Answer:
    network = datasets.example_network()
    if flags.save:
        datasets.save_example(flags.save)
    say(network.summary)
    result = mm.solve(
        MESP(network.values, 8, labels=network.labels), config=flags.config, progress=sys.stderr.isatty() or None
    )
    return Answer(
        str(result), result.to_dict(), _exit_status([result]), {flags.plot: picture("site_map", result, network)}
    )
