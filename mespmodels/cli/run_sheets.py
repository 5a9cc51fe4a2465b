"""`mesp evaluate --runs`: a run sheet of the user's own, beside the best design of its size."""

import math
from argparse import Namespace

import mespmodels as mm
from mespmodels.cli import problem as stating
from mespmodels.cli.answers import INTERRUPTED, Answer
from mespmodels.cli.design import build_design, read_runs
from mespmodels.formulations.core.errors import InputError
from mespmodels.problems.base import Options
from mespmodels.results import Result
from mespmodels.text import counted

SECONDS = 10.0


def evaluate_runs(flags: Namespace) -> Answer:
    dataset = stating.read_dataset(flags)
    conditions, labels = stating.stated_conditions(flags, dataset), stating.labels_of(dataset)
    # Running every candidate is a design whenever there is one, so this scores a sheet of any size.
    scorer = build_design(Namespace(**vars(flags) | {"replicates": None}), dataset, len(labels), Options(labels=labels))
    if not len(runs := scorer.rows_for(read_runs(flags.runs, flags, dataset))):
        raise InputError(f"{flags.runs} has no runs. Give a row for each.")
    value, errors, m = scorer.model.value(runs), scorer.model.standard_errors(runs), len(scorer.terms)
    columns = [["", "runs", "value", "standard errors", *(f"  {term}" for term in scorer.terms)]]
    columns.append(["yours", str(len(runs)), f"{value:.6f}", "", *(f"{error:.4g}" for error in errors)])
    words = ["Your runs cannot estimate every coefficient."] * (value == -math.inf)
    ours, efficiency = None, None
    try:
        problem = stating.build(flags, dataset, len(runs), conditions)
    except InputError as error:
        if len(runs) <= len(labels) and value > -math.inf:
            raise
        remedy = "Give --replicates." if len(runs) > len(labels) and not flags.replicates else str(error)
        words.append(f"There is no design of {counted(len(runs), 'run')} to compare with. {remedy}")
    else:
        seconds = flags.config.get("search", "time_limit", flags.time_limit)
        unset = flags.time_limit is None and seconds == math.inf
        ours = mm.solve(problem, time_limit=SECONDS if unset else seconds, config=flags.config)
        if (theirs := ours.standard_errors) is not None:
            efficiency = math.exp(min((value - ours.value) / m, 700))
            columns.append(["ours", str(len(runs)), f"{ours.value:.6f}", "", *(f"{error:.4g}" for error in theirs)])
            words += _verdict(efficiency, ours)
        words.append(f"Ours: {ours.explanation()}")
    widths = [max(map(len, column)) for column in columns]
    lines = [
        "   ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in zip(*columns, strict=True)
    ]
    data = {
        "runs": len(runs),
        "value": value,
        "standard_errors": dict(zip(scorer.terms, errors, strict=True)),
        "relative_efficiency": efficiency,
        "ours": ours and ours.to_dict(),
    }
    return Answer("\n".join([*lines, "", *words]), data, INTERRUPTED if ours and ours.status == "interrupted" else 0)


def _verdict(efficiency: float, ours: Result) -> list[str]:
    words = [f"Your runs are {efficiency:.1%} as D-efficient as ours. Standard errors are for noise of variance 1."]
    if efficiency > 1 + 1e-6:
        limits = "the candidates and the constraints" + ", and repeats no run without --replicates" * (
            not ours.problem.replicated
        )
        words.append(f"Yours can be better because ours keeps to {limits}.")
    return words
