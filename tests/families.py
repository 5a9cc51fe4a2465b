"""Seeded random problems, and an enumeration that shares no code with the library."""

import functools
import itertools
import weakref
from decimal import Decimal, localcontext

import mpmath
import numpy as np

import mespmodels as mm


def wishart(rng, n, rank=None):
    F = rng.standard_normal((n, rank or n + 3))
    return F @ F.T


def field(rng, n, power=1, length=0.3):
    points = rng.random((n, 2))
    return np.exp(-((np.linalg.norm(points[:, None] - points, axis=2) / length) ** power))


def smooth(rng, n):
    """A Gaussian kernel whose range is stretched until the condition number passes 1e12."""
    points, length = np.sort(rng.random(n)) + np.arange(n) / 4, 0.3
    while np.linalg.cond(C := np.exp(-(((points[:, None] - points) / length) ** 2))) < 1e12:
        length *= 1.05
    return C


def duplicates(rng, n):
    picks = np.concatenate([np.arange(n - 3), rng.integers(0, n - 3, 3)])
    return wishart(rng, n - 3)[np.ix_(picks, picks)]


def blocks(rng, n):
    C = wishart(rng, n)
    groups = rng.integers(0, 3, n)
    return C * (groups[:, None] == groups)


def spread(rng, n, base=wishart):
    units = 10.0 ** rng.permutation(np.linspace(-4, 4, n))
    return base(rng, n) * units * units[:, None]


def equicorrelated(rng, n):
    rho = rng.choice([-0.9 / n, 0.3, 0.99])
    return (1 - rho) * np.eye(n) + rho


def with_constant(rng, n):
    C = wishart(rng, n)
    C[1] = C[:, 1] = 0
    return C


FAMILIES = {
    "wishart": wishart,
    "field": field,
    "singular": lambda rng, n: wishart(rng, n, n // 2),
    "duplicates": duplicates,
    "identity": lambda rng, n: np.eye(n),
    "equicorrelated": equicorrelated,
    "blocks": blocks,
    "smooth": smooth,
    "spread": spread,
    "spread-singular": lambda rng, n: spread(rng, n, lambda rng, n: wishart(rng, n, n // 2)),
    "tiny": lambda rng, n: 1e-30 * wishart(rng, n),
    "huge": lambda rng, n: 1e30 * field(rng, n),
    "constant": with_constant,
}


def side_conditions(rng, n, s, barred=()):
    """Forced variables and rows that are loose, tight, equalities or infeasible."""
    order = [i for i in rng.permutation(n).tolist() if i not in barred]
    options = {}
    if rng.random() < 0.4:
        options["include"] = order[: rng.integers(0, min(s, 2) + 1)]
        options["exclude"] = order[len(order) - rng.integers(0, min(len(order) - s, 2) + 1) :]
    if rng.random() < 0.7:
        A = rng.integers(-2, 5, (rng.integers(1, 4), n)).astype(float) * rng.choice([1, 0.1, 1e6])
        reached = A[:, rng.choice(order, s, replace=False)].sum(axis=1)
        b = reached + np.abs(A).max() * rng.choice([0, 0, 0.5, -1.5], len(A))
        if rng.random() < 0.25:
            A, b = np.vstack([A, -A[:1]]), np.append(b, -b[0])
        options |= {"A": A, "b": b}
    return options


def random_problem(rng, kind="MESP", family=None, constrained=None, largest=11):
    n = int(rng.integers(6, largest + 1))
    constrained = rng.random() < 0.5 if constrained is None else constrained
    if kind == "DOptimal":
        return _random_design(rng, n, constrained)
    C = FAMILIES[family or rng.choice(list(FAMILIES))](rng, n)
    if kind == "MutualInformation":
        # Its values are good to 1e-7 only up to a condition of 1e12, at unit variances.
        C += np.diag(np.where(np.diagonal(C) > 0, np.diagonal(C), 1)) * rng.choice([1e-9, 1e-4, 0.1])
        s = int(rng.integers(1, n + 1))
        return mm.MutualInformation(C, s, **(side_conditions(rng, n, s) if constrained else {}))
    rank = mm.MESP(C, 1).rank
    s = int(rng.choice([1, rank, max(rank - 1, 1), *rng.integers(1, rank + 1, 5)]))
    if kind == "RemoteSampling":
        targets = rng.choice(n, 2, replace=False).tolist()
        s = max(1, min(s, rank - 2))
        return mm.RemoteSampling(C, s, targets, **(side_conditions(rng, n, s, targets) if constrained else {}))
    if kind == "GMESP":
        t, s = s, int(rng.integers(s, n + 1))
    options = side_conditions(rng, n, s) if constrained else {}
    if kind == "GMESP":
        return mm.GMESP(C, s, t, **options)
    if kind == "Clustering":
        upper = np.triu(rng.random((n, n)) < rng.uniform(0.5, 0.95), 1)
        return mm.Clustering(C, s, upper | upper.T, **options)
    return mm.MESP(C, s, **options)


def _random_design(rng, n, constrained):
    m = int(rng.integers(1, 5))
    design = rng.standard_normal((n, m))
    if rng.random() < 0.4:
        design[m:] = rng.integers(-1, 2, (n - m, m))
    units = 10.0 ** rng.uniform(-4, 4, m) if rng.random() < 0.3 else np.ones(m)
    known = int(rng.choice([0, m // 2, m]))
    prior = wishart(rng, m, known) * units * units[:, None] * rng.choice([1, 1e-8, 1e3]) if known else None
    s = int(rng.integers(max(m - known, 1), n + 1))
    return mm.DOptimal(design * units, s, prior, **(side_conditions(rng, n, s) if constrained else {}))


def feasible_subsets(problem):
    A = problem.A.toarray()
    allowed = problem.b + 1e-13 * (np.abs(A).sum(axis=1) + np.abs(problem.b))
    barred = {*problem.exclude, *getattr(problem, "targets", ())}
    subsets = list(itertools.combinations(sorted(set(range(problem.n)) - barred), problem.s))
    members = np.array(subsets, int).reshape(len(subsets), problem.s)
    feasible = (A[:, members].sum(axis=2) <= allowed[:, None]).all(axis=0)
    for i in problem.include:
        feasible &= (members == i).any(axis=1)
    if isinstance(problem, mm.Clustering):
        for one, other in itertools.combinations(members.T, 2):
            feasible &= problem.adjacency[one, other]
    return itertools.compress(subsets, feasible)


def _logdet(M):
    """In double precision where that is safe, and otherwise in sixty digits. Singular to rounding is -inf."""
    variances = np.diagonal(M)
    if not len(M) or not variances.all():
        return -np.inf if len(M) else 0.0
    correlations = M / np.sqrt(variances) / np.sqrt(variances)[:, None]
    least = np.linalg.eigvalsh(correlations)[0]
    if least > 1e-6:
        return np.linalg.slogdet(correlations)[1] + np.log(variances).sum()
    if least < 5e-15:
        return -np.inf
    with localcontext(prec=60):
        rest, determinant = np.vectorize(Decimal, otypes=[object])(M), Decimal(1)
        while len(rest):
            determinant *= rest[0, 0]
            rest = rest[1:, 1:] - np.outer(rest[1:, 0] / rest[0, 0], rest[0, 1:])
        return float(determinant.ln())


@functools.lru_cache(maxsize=1)
def _independent_targets(problem):
    targets = []
    for target in problem.targets:
        if _logdet(problem.C[np.ix_([*targets, target], [*targets, target])]) > -np.inf:
            targets.append(target)
    return targets, _logdet(problem.C[np.ix_(targets, targets)])


def true_value(problem, subset):
    subset = list(subset)
    if isinstance(problem, mm.DOptimal):
        return _design_value(problem, subset)
    block = problem.C[np.ix_(subset, subset)]
    if isinstance(problem, mm.MutualInformation):
        rest = [i for i in range(problem.n) if i not in subset]
        return _logdet(block) + _logdet(problem.C[np.ix_(rest, rest)]) - _logdet(problem.C)
    if isinstance(problem, mm.RemoteSampling):
        targets, of_targets = _independent_targets(problem)
        alone, joint = _logdet(block), _logdet(problem.C[np.ix_(subset + targets, subset + targets)])
        return alone if alone == -np.inf else alone + of_targets - joint
    if isinstance(problem, mm.GMESP) and problem.t < problem.s:
        units = np.sqrt(np.where(np.diagonal(block) > 0, np.diagonal(block), 1))
        if np.linalg.eigvalsh(block / units / units[:, None])[-problem.t] < 5e-15:
            return -np.inf
        values = np.linalg.eigvalsh(block)[-problem.t :]
        if values[0] > 1e-6 * values[-1]:
            return np.log(values).sum()
        with mpmath.workdps(60):
            exact = sorted(mpmath.eigsy(mpmath.matrix(block.tolist()), eigvals_only=True))
            return float(sum(map(mpmath.log, exact[-problem.t :])))
    return _logdet(block)


def _design_value(problem, subset):
    rows, m = problem.design[subset], problem.design.shape[1]
    if problem.prior is not None:
        # Through its factor, so that a singular prior is exactly singular.
        units = np.sqrt(np.where(np.diagonal(problem.prior) > 0, np.diagonal(problem.prior), 1))
        values, vectors = np.linalg.eigh(problem.prior / units / units[:, None])
        rows = np.vstack([rows, (vectors[:, values > 1e-13] * np.sqrt(values[values > 1e-13])).T * units])
    lengths = np.linalg.norm(rows, axis=0)
    if len(rows) < m or not lengths.all():
        return -np.inf
    singular = np.linalg.svd(rows / lengths, compute_uv=False)
    return 2 * np.log(singular * lengths).sum() if singular[-1] > 1e-13 else -np.inf


def ranked_values(problem):
    values = (true_value(problem, subset) for subset in feasible_subsets(problem))
    return sorted((value for value in values if value > -np.inf), reverse=True)


_optima = weakref.WeakKeyDictionary()


def optimum(problem):
    if problem not in _optima:
        _optima[problem] = max(ranked_values(problem), default=-np.inf)
    return _optima[problem]


def check_result(problem, result, best=None, finished=True):
    """Everything that a result promises, against enumeration."""
    best = optimum(problem) if best is None else best
    assert result.upper_bound >= best - 1e-8, (result, best)
    if result.indices:
        assert result.indices in set(feasible_subsets(problem))
        assert abs(result.value - true_value(problem, result.indices)) < 1e-7, (
            result,
            true_value(problem, result.indices),
        )
    if finished:
        assert result.status == ("optimal" if best > -np.inf else "infeasible"), (result, best)
    if result.status == "optimal":
        assert result.value >= best - 1.01e-6, (result, best)
        assert 0 <= result.gap <= 1e-6
    assert result.status != "infeasible" or best == -np.inf
