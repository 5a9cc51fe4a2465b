"""What the race of engines costs, against the best engine for each problem alone."""

import time

import numpy as np
from measure import check, field, matrix, wishart

import mespmodels as mm

ENGINES = ("pivot", "groups", "window", "linx", "ddfact-aug")
START_UP = 0.03  # seconds added to both times, so that a few milliseconds count for little
LONGEST = 30.0


def _low_rank(n, rank, seed):
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((n, rank)) * 0.9 ** np.arange(rank) * np.exp(rng.normal(0, 0.3, (n, 1)))
    return factor @ factor.T


def _matrices():
    """Each with sizes that some engine proves in seconds."""
    yield "field60", field(60, 61), (3, 10, 20, 30, 45, 57)
    yield "field120", field(120, 66), (4, 8, 30, 60, 100, 117)
    yield "field250", field(250, 62), (3, 5, 7, 125, 200, 247)
    yield "field400", field(400, 65), (4, 6, 300, 397)
    yield "field1000", field(1000, 67), (3, 4, 997)
    yield "short field150", field(150, 68, length=0.05), (10, 40, 75)
    yield "Matern field80", field(80, 69, "matern32", 0.2), (6, 20, 40, 70)
    yield "Gaussian field200", field(200, 70, "gaussian", 0.3) + 1e-4 * np.eye(200), (5, 8)
    yield "Wishart50", wishart(50, 60), (5, 15, 25, 40, 47)
    yield "Wishart100", wishart(100, 200), (4, 12, 20, 90)
    yield "Wishart500", wishart(500, 1000), (3, 8, 495)
    yield "rank 29 of 90", wishart(90, 30), (6, 14)
    yield "rank 20 of 300", _low_rank(300, 20, 71), (4, 10, 15)
    yield "rank 40 of 2000", _low_rank(2000, 40, 72), (3, 8, 14)
    yield "data63", matrix("data63"), (10, 30, 50)
    yield "data90", matrix("data90"), (20, 40, 80)
    yield "data124", matrix("data124"), (30, 60, 110)
    yield "data2000", matrix("data2000"), (5, 20, 40)


def _problems():
    """Every fourth one has two rows, which ask for costs a tenth below the average."""
    sized = ((name, C, s) for name, C, sizes in _matrices() for s in sizes)
    for number, (name, C, s) in enumerate(sized):
        if number % 4 == 1:
            costs = np.random.default_rng(number).uniform(1, 3, (2, len(C)))
            saving = 0.2 * min(s, len(C) - s)
            yield f"{name} s={s}, with rows", mm.MESP(C, s, A=costs, b=s * costs.mean(axis=1) - saving)
        else:
            yield f"{name} s={s}", mm.MESP(C, s)


def _seconds(problem, bound, limit):
    """CPU seconds, which a busy machine disturbs less; inf if the proof takes more than `limit`."""

    def watch(_):
        if time.process_time() > began + limit:
            raise KeyboardInterrupt

    began, backstop = time.process_time(), None if bound == "auto" else 5 * limit + 0.5
    result = mm.solve(problem, bound=bound, config={}, progress=watch, time_limit=backstop)
    seconds = time.process_time() - began
    return (seconds if result.status == "optimal" else np.inf), result


def regret(full):
    ratios = {}
    for name, problem in list(_problems())[:: 1 if full else 5]:
        ours, result = min((_seconds(problem, "auto", LONGEST) for _ in range(2)), key=lambda run: run[0])
        check(problem, result, proved=False)
        best, winner = np.inf, "none"
        for engine in ENGINES:
            seconds, alone = _seconds(problem, engine, min(best, ours, LONGEST))
            if alone.indices:
                check(problem, alone, result.value if ours < np.inf else None, proved=seconds < np.inf)
            best, winner = min((best, winner), (seconds, engine))
        ratios[name] = (min(ours, LONGEST) + START_UP) / (min(best, ours, LONGEST) + START_UP)
        yield {"case": name, "seconds": ours, "best": winner, "its seconds": best, "ratio": ratios[name]}
    yield {"case": f"geometric mean of {len(ratios)}", "ratio": float(np.exp(np.log(list(ratios.values())).mean()))}
    yield {"case": f"worst, {max(ratios, key=ratios.get)}", "ratio": max(ratios.values())}
