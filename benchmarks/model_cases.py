"""The search on models, on data63 at s = 30. `seconds` are CPU seconds. Earlier releases skip the declared bound."""

import heapq
import time

import cvxpy as cp
import numpy as np
from measure import check, field, known_optima, matrix

import mespmodels as mm


def _linx(C, s, x, *, gamma=1.0):
    return (cp.log_det(gamma * C @ cp.diag(x) @ C + cp.diag(1 - x)) - s * np.log(gamma)) / 2


def _search(case, problem, name, nodes=None, **options):
    """To a proof; or for so many nodes, and then the time is a node's."""
    mm.solve(mm.formulate(mm.MESP(field(8, 0), 4), name, config={}, **options), heuristics=False)
    began = time.process_time()
    result = mm.solve(mm.formulate(problem, name, config={}, **options), node_limit=nodes, progress=False)
    seconds = (time.process_time() - began) / (result.nodes if nodes else 1)
    check(problem, result, known_optima()["data63", 30], proved=not nodes)
    return {"case": case, "gap": result.gap, "nodes": result.nodes, "seconds": seconds}


def _plain_loop(C, s, gamma, incumbent, nodes):
    """What one writes without the library: best first, a new cvxpy problem on SCS at each node, its word taken."""
    waiting, began = [(-np.inf, (), ())], time.process_time()
    for _ in range(nodes):
        _, ones, zeros = heapq.heappop(waiting)
        taken, free = list(ones), np.setdiff1d(np.arange(len(C)), ones + zeros)
        given, across = C[np.ix_(taken, taken)], C[np.ix_(taken, free)]
        rest, x = C[np.ix_(free, free)] - across.T @ np.linalg.solve(given, across), cp.Variable(len(free))
        objective = cp.Maximize(_linx((rest + rest.T) / 2, s - len(ones), x, gamma=gamma))
        bound = cp.Problem(objective, [x >= 0, x <= 1, cp.sum(x) == s - len(ones)]).solve(solver="SCS")
        if (bound := bound + np.linalg.slogdet(given)[1]) > incumbent:
            branch = int(free[np.abs(x.value - 0.5).argmin()])
            heapq.heappush(waiting, (-bound, (*ones, branch), zeros))
            heapq.heappush(waiting, (-bound, ones, (*zeros, branch)))
    seconds = (time.process_time() - began) / nodes
    return {
        "case": "a node of a plain loop on SCS",
        "gap": -waiting[0][0] - incumbent,
        "nodes": nodes,
        "seconds": seconds,
    }


def searches_on_models(full):
    problem = mm.MESP(matrix("data63"), 30)
    cases = [("linx, ordinary scaling", "linx", {"scaling": "ordinary"})]
    if hasattr(mm, "relaxation"):
        mm.relaxation("my-linx", scale="gamma")(_linx)
        gamma = mm.bound(problem, "linx").parameters["gamma"]
        cases += [
            ("linx, declared", "my-linx", {}),
            ("linx, declared, at the root's gamma", "my-linx", {"gamma": gamma}),
        ]
    # In turns, and the least of each, since a machine's speed drifts by more than these differ.
    rounds = [
        [_search(case, problem, name, **options) for case, name, options in cases]
        for _ in range(3 if full and len(cases) > 1 else 1)
    ]
    built_in, *declared = (min(rows, key=lambda row: row["seconds"]) for rows in zip(*rounds, strict=True))
    yield built_in
    yield _search("a node of linx, general scaling", problem, "linx", 100, scaling="general")
    yield _search("a node of the mix of linx and ddfact", problem, ["linx", "ddfact"], 100)
    if not declared:
        return
    for row in declared:
        yield row | {"ratio": row["seconds"] / built_in["seconds"]}
    loop = _plain_loop(problem.C, problem.s, gamma, known_optima()["data63", 30], 20 if full else 6)
    yield loop | {"ratio": loop["seconds"] / (row["seconds"] / row["nodes"])}
