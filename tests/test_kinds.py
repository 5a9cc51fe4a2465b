"""The other kinds of problem, the reductions between them, and dynamic programming."""

from fractions import Fraction

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from families import check_result, optimum, random_problem, ranked_values, wishart
from scipy import sparse

import mespmodels as mm
from mespmodels import reductions
from mespmodels.formulations.core import paths

BOUNDS = {
    "GMESP": ["auto", "ddfact", "spectral"],
    "DOptimal": ["auto", "natural", "linx", "pivot"],
    "RemoteSampling": ["auto"],
    "Clustering": ["auto", "linx", "ddfact"],
}


@pytest.mark.parametrize("kind", BOUNDS)
@pytest.mark.parametrize("constrained", [False, True])
def test_every_kind_agrees_with_enumeration(kind, constrained):
    for seed in range(30):
        problem = random_problem(np.random.default_rng(seed), kind, constrained=constrained, largest=9)
        best = optimum(problem)
        if best == np.inf:
            with pytest.raises(mm.InputError, match="nugget"):
                mm.solve(problem)
            continue
        check_result(problem, mm.solve(problem), best)
        for bound in BOUNDS[kind]:
            check_result(problem, mm.solve(problem, bound=bound, heuristics=False), best)
            check_result(problem, mm.solve(problem, bound=bound, heuristics=False, node_limit=2), best, finished=False)


@pytest.mark.parametrize("kind", BOUNDS)
def test_every_kind_compares_its_bounds(kind):
    problem = random_problem(np.random.default_rng(3), kind, "wishart", constrained=False)
    table = mm.compare(problem)
    assert table["error"].isna().all()
    assert (table["value"] >= optimum(problem) - 1e-9).all()


def test_gmesp_with_every_eigenvalue_is_mesp(rng):
    C = wishart(rng, 12)
    assert mm.solve(mm.GMESP(C, 5, 5)).indices == mm.solve(mm.MESP(C, 5)).indices


@pytest.mark.parametrize("seed", range(4))
def test_clustering_on_the_identity_finds_cliques(seed):
    graph = nx.gnp_random_graph(25, 0.5, seed=seed)
    largest = max(map(len, nx.find_cliques(graph)))
    found = mm.solve(mm.Clustering(np.eye(25), largest, graph))
    assert found.status == "optimal"
    assert nx.density(graph.subgraph(found.indices)) == 1
    assert mm.solve(mm.Clustering(np.eye(25), largest + 1, graph)).status == "infeasible"


def test_every_form_of_graph_is_the_same_graph(rng):
    names, graph = list("abcdefg"), nx.gnp_random_graph(7, 0.6, seed=1)
    adjacency, named = nx.to_numpy_array(graph), nx.relabel_nodes(graph, dict(enumerate("abcdefg")))
    frame = pd.DataFrame(adjacency, index=names, columns=names).iloc[::-1]
    forms = [
        graph,
        named,
        list(named.edges),
        np.array(graph.edges),
        adjacency,
        adjacency.tolist(),
        sparse.csr_array(adjacency),
        frame,
    ]
    for edges in forms:
        assert (mm.Clustering(np.eye(7), 2, edges, labels=names).adjacency == adjacency).all()
    with pytest.raises(mm.InputError, match="not symmetric"):
        mm.Clustering(np.eye(7), 2, np.triu(adjacency))


def test_zeros_on_non_edges_tighten_bqp(rng):
    C, graph = wishart(rng, 9), nx.gnp_random_graph(9, 0.55, seed=2)
    problem = mm.Clustering(C, 3, graph)
    lifted = [mm.bound(problem, "bqp", backend=backend) for backend in ("admm", "clarabel")]
    mm.testing.assert_valid(problem, lifted[0])
    assert lifted[0].value == pytest.approx(lifted[1].value, abs=1e-4)
    assert (
        lifted[0].value
        < mm.bound(mm.MESP(C, 3, A=problem.instance.region.A, b=problem.instance.region.b), "bqp").value - 1e-4
    )
    check_result(problem, mm.solve(problem, bound="bqp", heuristics=False))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mm.DOptimal(np.ones((5, 2)), 3), "No design is nonsingular.*rank"),
        (lambda: mm.DOptimal(np.eye(4), 3), "s of at least 4"),
        (lambda: mm.DOptimal(np.eye(4), 3, np.eye(3)), "order 3"),
        (lambda: mm.DOptimal(np.eye(2), 1, -np.eye(2)), "indefinite"),
        (lambda: mm.GMESP(np.eye(4), 2, 3), "t must be"),
        (lambda: mm.GMESP(np.ones((4, 4)), 3, 2), "rank"),
        (lambda: mm.RemoteSampling(np.eye(4), 2, []), "no targets"),
        (lambda: mm.RemoteSampling(np.eye(4), 2, [0], include=[0]), "cannot be sampled"),
        (lambda: mm.RemoteSampling(np.eye(4), 2, [0]).evaluate([0, 1]), "cannot be sampled"),
        (lambda: mm.bound(mm.GMESP(np.eye(4), 3, 2), "linx"), "does not apply.*ddfact"),
    ],
)
def test_bad_problems_are_named(make, message):
    with pytest.raises(mm.InputError, match=message):
        make()


def test_a_long_candidate_list_needs_no_square_matrix(rng):
    import tracemalloc

    problem = mm.DOptimal(rng.standard_normal((20_000, 10)), 25)
    tracemalloc.start()
    result = mm.solve(problem, node_limit=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 8 * 20_000**2
    assert 0 <= result.gap < 1


@pytest.mark.parametrize(
    "name",
    [
        "complement",
        "to_data_fusion",
        "to_doptimal",
        "singular",
        "left out",
        "to_gmesp",
        "projection",
        "no prior",
        "semidefinite",
        "definite",
    ],
)
def test_reductions_carry_subsets_values_and_constraints(name, rng):
    options = {"labels": list("abcdefgh"), "include": "b", "exclude": "c", "A": [1, 2, 3, 4, 5, 6, 7, 8], "b": 18}
    if name in ("no prior", "semidefinite", "definite"):
        prior = {"no prior": None, "semidefinite": wishart(rng, 3, 1), "definite": wishart(rng, 3)}[name]
        reduction = reductions.to_mesp(mm.DOptimal(rng.standard_normal((8, 3)), 4, prior, **options))
        assert reduction.complemented == (name != "definite")
    elif name == "left out":
        source = mm.DOptimal(rng.standard_normal((8, 3)), 4, wishart(rng, 3), **options)
        assert (reduction := reductions.to_mesp(source, complemented=True)).complemented
        with pytest.raises(mm.InputError, match="needs a definite prior"):
            reductions.to_mesp(mm.DOptimal(source.design, 4), complemented=False)
        with pytest.raises(mm.InputError, match="no place for a prior"):
            reductions.to_gmesp(source)
    elif name == "to_gmesp":
        reduction = reductions.to_gmesp(mm.DOptimal(rng.standard_normal((8, 3)) * [1, 1e9, 1e-9], 4, **options))
    elif name == "projection":
        Q = np.linalg.qr(rng.standard_normal((8, 5)))[0]
        reduction = reductions.to_doptimal(mm.MESP(7 * Q @ Q.T, 4, **options))
        assert (reduction.problem.prior, reduction.problem.design.shape) == (None, (8, 3))
    else:
        source = mm.MESP(wishart(rng, 8, 5 if name == "singular" else None), 4, **options)
        reduction = getattr(reductions, name, reductions.to_doptimal)(source)
    theirs = [reduction.backward_value(value) for value in ranked_values(reduction.problem)]
    assert theirs == pytest.approx(ranked_values(reduction.source), abs=1e-7)
    ours, image = mm.solve(reduction.source), mm.solve(reduction.problem)
    assert (reduction.backward(image.selected), reduction.forward(ours.selected)) == (ours.selected, image.selected)
    assert reduction.forward_value(ours.value) == pytest.approx(image.value)


def forest(rng, parents, singular=False):
    """A covariance whose graph joins each vertex to its parent, in a random order."""
    n = len(parents)
    F = np.diag(rng.uniform(0.2, 1, n) * (rng.random(n) < 0.3 if singular else 1))
    F = np.hstack([F, np.zeros((n, n))])
    for child, parent in enumerate(parents):
        if parent >= 0:
            F[[child, parent], n + child] = rng.standard_normal(2)
    order = rng.permutation(n)
    return (F @ F.T)[np.ix_(order, order)]


SHAPES = {
    "path": range(-1, 10),
    "spider": [-1, 0, 0, 0, 0, 1, 2, 3, 5, 8, 6],
    "union": [-1, 0, 0, 0, 1, -1, 5, 6, -1, -1, 9],
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("form", ["matrix", "inverse", "singular"])
def test_dynamic_programming_agrees_with_enumeration(shape, form):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        C = forest(rng, SHAPES[shape], form == "singular")
        C = np.linalg.inv(C) if form == "inverse" else C
        s = int(rng.integers(2, min(mm.MESP(C, 1).rank, 9) + 1))
        problem = mm.MESP(C, s, **({"include": [seed], "exclude": [seed + 1]} if seed % 2 else {}))
        result = mm.solve(problem, heuristics=False)
        check_result(problem, result)
        assert "dynamic programming" in result.method
        assert result.nodes == 1 or result.status == "infeasible"
        assert [entry.value for entry in mm.solve(problem, top=3).top] == pytest.approx(
            ranked_values(problem)[:3], abs=1e-6
        )


def test_a_long_path_and_its_inverse_agree(rng):
    C = forest(rng, range(-1, 999))
    direct, inverse = (
        mm.solve(mm.MESP(C, 700), heuristics=False),
        mm.solve(mm.MESP(np.linalg.inv(C), 300), heuristics=False),
    )
    assert (direct.status, inverse.status, direct.nodes, inverse.nodes) == ("optimal", "optimal", 1, 1)
    assert inverse.value == pytest.approx(direct.value - np.linalg.slogdet(C)[1], abs=1e-6)


def test_what_the_recursion_cannot_do_goes_to_branch_and_bound(rng, monkeypatch):
    path = forest(rng, SHAPES["path"])
    nearly = np.linalg.inv(path + 1e-5 * wishart(rng, 11))
    for problem in (
        mm.MESP(forest(rng, [-1] + [0] * 10), 5),
        mm.MESP(path, 5, A=np.arange(11), b=20),
        mm.MESP(nearly, 5),
    ):
        check_result(problem, result := mm.solve(problem, heuristics=False))
        assert "branch and bound" in result.method
    monkeypatch.setattr(paths, "MOST_CANDIDATES", 1)
    problem = mm.MESP(forest(rng, SHAPES["spider"]), 5)
    check_result(problem, mm.solve(problem, heuristics=False))


@pytest.mark.parametrize("least", [1e-10, 1e-12, 1e-13])
def test_an_ill_conditioned_prior_keeps_its_small_eigenvalue(least):
    design, prior = np.outer([1, 2, 3], [1, 0.7]), 3 * np.outer([1, 0.7], [1, 0.7]) + np.diag([0, least])
    exact = np.frompyfunc(Fraction, 1, 1)
    M = exact(prior) + np.outer(exact(design[2]), exact(design[2]))
    problem = mm.DOptimal(design, 1, prior)
    result = mm.solve(problem, certificate="proof")
    assert result.value == pytest.approx(np.log(float(M[0, 0] * M[1, 1] - M[0, 1] ** 2)), abs=1e-7)
    assert mm.verify(problem, "proof")


def test_a_subset_with_a_target_is_infeasible(rng):
    assert not mm.RemoteSampling(wishart(rng, 5), 2, [0]).is_feasible([0, 1])
