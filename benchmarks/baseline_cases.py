"""What the native path is measured against."""

from functools import partial

from measure import best_time, field, known_optima, matrix, timed

import mespmodels as mm

OWN_SCALE_SEARCH = {"bounds": {"quick_scale": False}}


def _textbook(name, problem, best, limit):
    """Ordinary scaling, dual fixing, the most fractional variable, and no probing; given the optimal subset."""
    model, start = mm.formulate(problem, "linx", scaling="ordinary"), mm.solve(problem).indices
    options = {"branching": "most-fractional", "heuristics": False, "start": start, "time_limit": limit}
    return timed(name, problem, best, proved=False, model=model, **options)


def baselines(full):
    """The same driver on other engines. At a time limit, the ratio is only a lower bound."""
    for name, s in (("data63", 30), ("data124", 30))[: 2 if full else 1]:
        problem, best, limit = mm.MESP(matrix(name), s), known_optima()[name, s], 10
        ours = timed(f"{name} s={s}, default", problem, best)
        rows = [timed(f"{name} s={s}, native linx alone", problem, best, bound="linx")]
        rows.append(_textbook(f"{name} s={s}, textbook linx", problem, best, limit))
        for backend in ("ipopt", "scs"):
            options = {"bound": "linx", "backend": backend, "time_limit": limit}
            rows.append(timed(f"{name} s={s}, linx on {backend}", problem, best, proved=False, **options))
        yield from [ours, *(row | {"ratio": row["seconds"] / ours["seconds"]} for row in rows)]


def roots(full):
    """Root bounds, each back end searching for its own scale; they must agree to 1e-5, and SCS to 1e-4.

    SCS would take minutes on data124.
    """
    for backend in ("ipopt", "scs"):
        mm.bound(mm.MESP(field(6, 0), 3), "linx", backend=backend)
    for name, s in (("data63", 30), ("data124", 60)):
        problem = mm.MESP(matrix(name), s)
        for bound in ("linx", "ddfact"):
            found = {}
            for backend, repeats in (("native", 9), ("ipopt", 3), ("scs", 1))[: 3 if name == "data63" else 2]:
                options = {"backend": backend, "config": OWN_SCALE_SEARCH}
                found[backend] = seconds, root = best_time(partial(mm.bound, problem, bound, **options), repeats)
                excess = root.value - found["native"][1].value
                tolerance = 1e-4 if backend == "scs" else 1e-5
                stopped_above = backend == "scs" and not root.converged and excess > 0
                if abs(excess) > tolerance and not stopped_above:
                    raise AssertionError(f"{backend} gives {root.value} for {bound} on {name}")
                yield {
                    "case": f"{name} s={s} {bound} root, {backend}",
                    "status": "converged" if root.converged else "stopped",
                    "value": root.value,
                    "above native": excess,
                    "seconds": seconds,
                    "ratio": seconds / found["native"][0],
                }


def large_roots(full):
    for name, s, bound in (("data2000", 200, "ddfact"), ("data63", 30, "bqp")):
        problem = mm.MESP(matrix(name), s)
        seconds, root = best_time(partial(mm.bound, problem, bound), 3 if bound == "ddfact" else 1)
        if not root.converged or abs(root.value - root.primal_value) > (1e-6 if bound == "ddfact" else 1e-4):
            raise AssertionError(f"{bound} on {name} did not converge")
        yield {"case": f"{name} s={s} {bound} root, {root.backend}", "value": root.value, "seconds": seconds}
    seconds, root = best_time(partial(mm.bound, mm.MESP(matrix("data124")[:12, :12], 5), ["linx", "bqp"]), 3)
    yield {"case": f"data124[:12] s=5 linx+bqp root, {root.backend}", "value": root.value, "seconds": seconds}
    problem = mm.MESP(field(1000, 0), 600)
    seconds, root = best_time(partial(mm.bound, problem, "linx", scaling="double"), 1)
    yield {"case": "field1000 s=600 doubly scaled linx root", "value": root.value, "seconds": seconds}
