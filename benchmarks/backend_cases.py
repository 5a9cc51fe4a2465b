"""What a node costs on each back end. Only released names are used, so that --against can run it."""

import time

from measure import check, field, known_optima, matrix

import mespmodels as mm


def nodes_by_back_end(full):
    """The first nodes of data63 at s = 30, the root and the heuristics included; `seconds` are CPU seconds a node."""
    problem = mm.MESP(matrix("data63"), 30)
    for bound, backend, nodes in (("linx", "ipopt", 300), ("linx", "scs", 30), ("bqp", "admm", 20)):
        mm.solve(mm.MESP(field(6, 0), 3), bound=bound, backend=backend, config={})
        seconds = float("inf")
        for _ in range(3 if backend == "ipopt" else 1):  # a short run is the most disturbed
            began = time.process_time()
            result = mm.solve(problem, bound=bound, backend=backend, node_limit=nodes, progress=False, config={})
            seconds = min(seconds, (time.process_time() - began) / result.nodes)
        check(problem, result, known_optima()["data63", 30], proved=False)
        yield {"case": f"a node of {bound} on {backend}", "gap": result.gap, "nodes": result.nodes, "seconds": seconds}
