"""A search as an object of study: its trace, and the options that steer it."""

import csv
import itertools
from pathlib import Path

import numpy as np
import pytest
from families import check_result, feasible_subsets, field, optimum, random_problem, true_value

import mespmodels as mm
from mespmodels.formulations.base import Formulation
from mespmodels.formulations.majorant import Tangent
from mespmodels.search import trace

BARE = {"bound": "linx", "heuristics": False}


@pytest.fixture(scope="module")
def problem():
    return mm.MESP(field(np.random.default_rng(3), 24), 9)


@pytest.fixture(scope="module")
def best(problem):
    return mm.solve(problem)


@pytest.mark.parametrize("kind", ["MESP", "GMESP", "DOptimal", "RemoteSampling", "MutualInformation"])
def test_every_way_of_steering_agrees_with_enumeration(kind):
    rules = ["auto", "most-fractional", "dual", "strong", lambda node: node.free[-1]]
    for seed, (branching, fixing) in enumerate(itertools.product(rules, [True, False])):
        problem = random_problem(np.random.default_rng(seed), kind, largest=8)
        options = {"branching": branching, "fixing": fixing, "order": ["best", "depth"][seed % 3 == 0]}
        result = mm.solve(problem, heuristics=False, trace=True, **options)
        check_result(problem, result)
        assert len(result.tree) == result.nodes


@pytest.mark.parametrize("bound", ["auto", "linx", "window", "pivot", "ddfact", "nlp"])
def test_the_tree_hangs_together(bound):
    problem = mm.MESP(field(np.random.default_rng(3), 12), 5, A=np.arange(12), b=22)
    result = mm.solve(problem, bound=bound, heuristics=False, trace=True)
    tree = result.tree.set_index("node")
    assert list(tree.index) == list(range(result.nodes))
    children = tree[tree["parent"] >= 0]
    parents = tree.loc[children["parent"]]
    assert (children["depth"].to_numpy() == parents["depth"].to_numpy() + 1).all()
    assert (children["bound"].to_numpy() <= parents["bound"].to_numpy()).all()
    assert ((tree["branch"] >= 0) == (tree["outcome"] == "branched")).all()
    assert tree["incumbent"].iloc[-1] == result.value
    assert tree["seconds"].is_monotonic_increasing
    assert (tree["inner_nodes"].sum() > 0) == (bound in ("auto", "pivot")) or bound == "window"
    assert mm.solve(problem).tree is None


def test_every_search_inside_a_node_is_counted():
    C = mm.datasets.example_network().values
    for problem, bound in ((mm.MESP(C, 12), "window"), (mm.MutualInformation(C[:12, :12], 4), "auto")):
        assert mm.solve(problem, bound=bound, trace=True, node_limit=5).tree["inner_nodes"].sum() > 5


def test_the_root_fixes_what_its_row_says(problem, best):
    seen = []
    root = mm.solve(problem.with_size(20), bound="linx", trace=True, on_node=seen.append).tree.iloc[0]
    assert root["fixed_in"]
    assert "linx" in root["method"]
    assert tuple(seen[0].chosen) == root["fixed_in"]
    assert sorted([*seen[0].free, *root["fixed_in"], *root["fixed_out"]]) == list(range(24))


def test_each_option_does_what_it_says(problem, best):
    def tree(**options):
        result = mm.solve(problem, trace=True, start=best.indices, heuristics=False, **options)
        assert (result.status, result.indices) == ("optimal", best.indices)
        return result.tree

    unfixed = tree(fixing=False)
    assert not any(unfixed["fixed_in"] + unfixed["fixed_out"])
    assert any(tree(bound="linx")["fixed_out"])
    deep = tree(order="depth", fixing=False, branching="most-fractional")
    assert (np.diff(deep["depth"]) <= 1).all()
    asked = []
    led = tree(bound="linx", branching=lambda node: asked.append(node.free[0]) or node.free[0])
    assert led[led["outcome"] == "branched"]["branch"].tolist() == asked != []


@pytest.mark.parametrize("bound", ["linx", "ddfact", "nlp"])
def test_a_nodes_majorant_holds_for_its_subsets(bound):
    problem, nodes = mm.MESP(field(np.random.default_rng(1), 9), 4, A=np.arange(9), b=14), []
    mm.solve(problem, bound=bound, heuristics=False, fixing=False, on_node=nodes.append)
    values = {subset: true_value(problem, subset) for subset in feasible_subsets(problem)}
    bounded = [node for node in nodes if node.x is not None]
    assert bounded
    for node, (subset, value) in itertools.product(bounded, values.items()):
        if set(node.chosen) <= set(subset) <= {*node.chosen, *node.free}:
            assert value <= node.majorant.constant + node.majorant.scores[list(subset)].sum() + 1e-9


def test_a_function_stops_the_search_and_the_bound_holds(problem, best):
    calls = itertools.count(1)
    result = mm.solve(problem, on_node=lambda _: next(calls) == 3, **BARE)
    assert (result.status, result.nodes, result.upper_bound >= best.value) == ("interrupted", 3, True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bound": "pivot", "fixing": False}, "cannot honour fixing"),
        ({"order": "breadth"}, "order"),
        ({"branching": "random"}, "branching"),
        ({"branching": lambda node: -1, **BARE}, "one of node.free"),
        ({"branching": lambda node: True, **BARE}, "one of node.free"),
        ({"trace": "tree.csv"}, "True or False"),
        ({"on_node": 1}, "on_node"),
        ({"trace": True, "workers": 2}, "trace .* workers"),
        ({"on_node": print, "workers": 2}, "on_node .* workers"),
        ({"branching": min, "workers": 2}, "branching .* workers"),
    ],
)
def test_what_cannot_be_honoured_is_refused(problem, options, words):
    with pytest.raises(mm.InputError, match=words):
        mm.solve(problem, **options)


def test_a_full_trace_says_so_and_the_search_goes_on(problem, best, monkeypatch):
    monkeypatch.setattr(trace, "MEMORY", 3000)
    with pytest.warns(RuntimeWarning, match="trace is full"):
        result = mm.solve(problem, trace=True, **BARE)
    assert (result.indices, 0 < len(result.tree) < result.nodes) == (best.indices, True)


def test_the_config_and_the_command_line_steer_too(problem, mesp_json):
    np.save("C.npy", problem.C)
    flags = "--no-fixing", "--order", "depth", "--branching", "dual", "--trace", "tree.csv"
    answer = mesp_json("solve", "C.npy", "-s", problem.s, *flags)
    result = mm.solve(problem, trace=True, config={"search": {"fixing": False, "order": "depth", "branching": "dual"}})
    rows = list(csv.DictReader(Path("tree.csv").read_text().splitlines()))
    assert [int(row["branch"]) for row in rows] == result.tree["branch"].tolist()
    assert (len(rows), float(rows[0]["bound"])) == (answer["nodes"], result.tree["bound"][0])


def test_the_table_of_a_paper():
    problem = mm.MESP(field(np.random.default_rng(3), 12), 5)
    table = mm.compare(problem, ["linx", "ddfact"], search=True)
    assert (table["status"] == "optimal").all()
    assert table["root_fixed"].tolist() == mm.compare(problem, ["linx", "ddfact"])["fixed"].tolist()
    alone = mm.solve(mm.formulate(problem, "ddfact"), start=mm.solve(problem).indices, trace=True)
    assert table["nodes"][1] == alone.nodes
    assert table["fixed"][1] == sum(map(len, alone.tree["fixed_in"] + alone.tree["fixed_out"])) > 0


def test_a_table_has_the_bounds_of_a_design_with_replicates():
    problem = mm.DOptimal(np.vander([-1.0, 0.0, 1.0], 2), 4, replicates=True)
    table = mm.compare(problem)
    assert table["value"][0] == pytest.approx(np.log(16), abs=1e-4)
    assert table[["fixed", "error"]].isna().all(axis=None)


def test_the_search_stops_at_a_bound_that_a_subset_exceeds(monkeypatch):
    from mespmodels.formulations import registry

    class Forgetful(Formulation):
        """True at the root, but below it lacks what the chosen variables contribute."""

        name, mathematics = "forgetful", "s log(mean variance)"

        def tangent(self, x):
            s, variances = self.instance.s, np.diagonal(self.instance.padded)
            return Tangent.at(x, s * np.log(variances @ x / s), s * variances / (variances @ x), 1e-12)

    known = registry.formulations() | {"forgetful": Forgetful}
    monkeypatch.setattr(registry, "formulations", lambda: known)
    problem = mm.MESP(100 * field(np.random.default_rng(0), 9), 4)
    with pytest.raises(mm.InputError, match="bound forgetful is not valid") as caught:
        mm.solve(problem, bound="forgetful", heuristics=False, checkpoint="state")
    assert caught.value.partial_result.upper_bound >= optimum(problem)
    check_result(problem, mm.solve(problem, heuristics=False, checkpoint="state"))


def test_the_picture_of_a_tree(problem):
    result = mm.solve(problem, trace=True, **BARE)
    axes = mm.plots.search_tree(result).axes[0]
    assert sum(len(dots.get_offsets()) for dots in axes.collections[1:]) == result.nodes
    with pytest.raises(mm.InputError, match="trace=True"):
        mm.plots.search_tree(mm.solve(problem))
