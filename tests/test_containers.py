"""The same data in any container, in any order of rows, give the same labels back; and objects survive copying."""

import copy
import datetime
import inspect
import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from public_names import functions_and_classes
from scipy import sparse

import mespmodels as mm
from mespmodels import constraints as c

pl = pytest.importorskip("polars")
xr = pytest.importorskip("xarray")

N, S = 7, 3
NAMES = {
    "text": list("gcaefbd"),
    "numbers": [107, 103, 101, 105, 106, 102, 104],
    "numbers like indices": [6, 2, 0, 4, 5, 1, 3],
    "dates": list(pd.date_range("2020-01-01", periods=N)[::-1]),
    "tuples": [(letter, level) for letter in "abcd" for level in (2, 1)][:N],
}


def has_text_index(table):
    return all(isinstance(label, str) for label in table.index)


def axis(index):
    return np.fromiter(index, object) if isinstance(index, pd.MultiIndex) else index


def pick(rng, options):
    return options[rng.integers(len(options))]


def shuffled(rng, labelled):
    return labelled.iloc[rng.permutation(len(labelled))]


def any_table(rng, table):
    """With its rows in any order, in a container that keeps their labels."""
    table = shuffled(rng, table)
    kinds = [table, xr.DataArray(table.to_numpy(), coords=[("i", axis(table.index)), ("j", axis(table.columns))])]
    if has_text_index(table):
        kinds += [pl.from_pandas(table.reset_index(names="name")), table.to_records(index_dtypes="U9")]
        kinds += [kinds[2].lazy(), kinds[2].to_arrow()]
    return pick(rng, kinds)


def any_vector(rng, series):
    series = shuffled(rng, series)
    return pick(rng, [series, series.to_dict(), any_table(rng, series.to_frame("value"))])


def any_list(rng, labels):
    kinds = [list(labels), set(labels), iter(labels), pd.Series(labels), pd.Index(labels), dict.fromkeys(labels).keys()]
    if not isinstance(labels[0], tuple):
        array = pd.Series(labels).to_numpy()
        kinds += [array, list(array), xr.DataArray(array), pl.Series(labels), pl.Series(labels).to_arrow()]
    return pick(rng, kinds)


def best_by_enumeration(C, allowed):
    subsets = [list(subset) for subset in itertools.combinations(range(N), S) if allowed(list(subset))]
    return max(subsets, key=lambda subset: np.linalg.slogdet(C[np.ix_(subset, subset)])[1], default=[])


@pytest.mark.parametrize("kind", NAMES)
def test_any_container_in_any_order_gives_the_same_labels(kind):
    names, answered = pd.Index(NAMES[kind]), 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        F, points, costs, loads = rng.normal(size=(N, 9)), rng.random((N, 2)), rng.random(N), rng.random(N)
        C, apart = F @ F.T, np.linalg.norm(points[:, None] - points, axis=2) + np.eye(N)

        def allowed(subset, costs=costs, loads=loads, apart=apart):
            near = apart[np.ix_(subset, subset)].min() < 0.15
            barred = 0 in subset or {1, 2} <= {*subset}
            return max(costs[subset].sum(), loads[subset].sum()) <= 1.6 and not near and not barred

        matrix = any_table(rng, shuffled(rng, pd.DataFrame(C, names, names)).T)
        factor = mm.Covariance.from_factor(any_table(rng, pd.DataFrame(F, names, list("ABCDEFGHI"))))
        row = shuffled(rng, pd.Series(loads, names))
        rows = [row.to_frame().T, [row], [row.to_dict()]]
        rows += [pl.from_pandas(rows[0])] if kind == "text" else []
        rules = [
            c.budget(any_vector(rng, pd.Series(costs, names)), np.float64(1.6)),
            c.at_most(np.int8(1), any_list(rng, list(names[1:3]))),
            c.min_distance(any_table(rng, pd.DataFrame(points, names, ["x", "y"])), 0.15),
        ]
        options = {"exclude": any_list(rng, list(names[:1])), "A": pick(rng, rows), "b": [1.6], "constraints": rules}
        result = mm.solve(mm.MESP(pick(rng, [matrix, matrix, factor]), np.int64(S), **options), bound="pivot")
        assert set(result.selected) == set(names[best_by_enumeration(C, allowed)]), seed
        answered += bool(result.selected)
    assert answered >= 6


def test_containers_without_labels_go_by_position(rng):
    F, costs = rng.normal(size=(N, 9)), rng.random(N)
    C = F @ F.T
    right = tuple(best_by_enumeration(C, lambda subset: costs[subset].sum() <= 1.2))
    matrices = [C.tolist(), np.asfortranarray(C), np.ma.array(C), sparse.csr_array(C), pl.DataFrame(C), C.astype("f4")]
    vectors = [
        tuple(costs),
        iter(costs),
        pl.Series(costs),
        sparse.coo_array(costs),
        costs[:, None],
        xr.DataArray(costs),
    ]
    for matrix, vector in zip(matrices, vectors, strict=True):
        assert mm.solve(mm.MESP(matrix, S, constraints=c.budget(vector, 1.2)), bound="pivot").selected == right


def test_readings_keep_their_names_and_their_gaps(rng):
    table = pd.DataFrame(rng.normal(size=(12, 4)), columns=list("dbca"))
    table.iloc[3, 1] = np.nan
    right, masked = table.dropna().cov(), np.ma.masked_equal(table.fillna(-999).to_numpy(), -999)
    for given in (
        table.astype("Float64"),
        pl.from_pandas(table),
        xr.DataArray(table),
        [r for _, r in table.iterrows()],
    ):
        for C in (
            mm.io.estimate(given),
            mm.io.nearest_psd(mm.io.estimate(given)),
            mm.Covariance.from_observations(given),
        ):
            problem = mm.MESP(C, 2)
            assert problem.labels == tuple("dbca")
            np.testing.assert_allclose(problem.C, right)
    for given in (masked, list(masked), masked.tolist()):
        np.testing.assert_allclose(mm.io.estimate(given), right)
    with pytest.raises(mm.InputError, match="NaN at position 3"):
        c.budget(masked[:, 1], 1)


def test_coordinates_are_read_by_their_headings():
    sites = pd.DataFrame({"lon": [10.0, 18, 15], "lat": [70.0, 70, 65]})
    kernel = mm.io.Kernel("exponential", range=300, geographic=True)
    right = kernel.covariance(sites[["lat", "lon"]].to_numpy())
    for given in (sites, pl.from_pandas(sites), xr.DataArray(sites)):
        np.testing.assert_allclose(kernel.covariance(given), right)
        np.testing.assert_allclose(kernel.between(given, given), right)
        np.testing.assert_allclose(mm.Covariance.from_kernel(given, kernel).to_numpy(), right)


def test_the_columns_of_one_sorted_table_stay_together():
    sites = pd.DataFrame({"name": list("dabc"), "x": [9, 0, 3, 5], "cost": [100, 1, 1, 1]}).sort_values("x")
    C = mm.io.Kernel("exponential", range=4).covariance(sites[["x"]])
    assert mm.solve(mm.MESP(C, 2, labels=sites["name"], constraints=c.budget(sites["cost"], 10))).selected == ("a", "c")
    with pytest.raises(mm.InputError, match=r"two ways that disagree.*\.to_numpy\(\).*\.loc"):
        mm.MESP(C, 2, constraints=c.budget(sites["cost"], 10))


def test_what_could_be_a_label_or_a_position_is_refused_with_both_spellings():
    gapped = pd.DataFrame(np.eye(5)).drop(index=1, columns=1)
    with pytest.raises(mm.InputError, match="write its label, 2; otherwise leave 1 out"):
        mm.MESP(gapped, 2, exclude=[1])
    cells = pd.MultiIndex.from_product([range(3), range(3)])
    with pytest.raises(mm.InputError, match=r"\[\(1, 2\)\].*\[1, 2\]"):
        mm.MESP(pd.DataFrame(np.eye(9), cells, cells), 3, include=(1, 2))


def test_a_day_is_one_label_in_every_spelling():
    days = np.arange("2020-01-01", "2020-01-04", dtype="M8[D]")
    spellings = [days[1], days[1].astype("M8[ns]"), datetime.date(2020, 1, 2), pd.Timestamp("2020-01-02")]
    for labels, day in itertools.product([days, days.astype("M8[ns]"), pd.DatetimeIndex(days)], spellings):
        assert mm.MESP(np.eye(3), 1, labels=labels, include=day).include == (1,)


def test_numpys_scalars_are_numbers_and_a_graph_may_be_any_table(rng):
    names = NAMES["text"]
    C, joined = pd.DataFrame(np.diag(np.arange(1.0, N + 1)), names, names), pd.DataFrame(0, names, names)
    joined.iloc[:2, :2] = 1
    problem = mm.Clustering(C, np.array(2), pl.from_pandas(shuffled(rng, joined).reset_index()))
    results = mm.sweep(problem, xr.DataArray([2]), heuristics=np.True_, time_limit=np.float32(60), seed=np.int8(1))
    assert results[0].selected == tuple(names[:2])


def test_arguments_are_copied_at_once():
    C, row, group, scales = np.diag([1.0, 2, 3]), np.array([0.0, 0, 1]), [0, 1], np.array([1.0, 2, 3])
    rules = [c.linear(row, 0), c.at_most(1, group)]
    model = mm.formulate(mm.MESP(C, 1), "linx", scaling=scales)
    right = mm.bound(mm.MESP(C, 1), "linx", scaling=scales).value
    row[:], group[:], C[:], scales[:] = 0, [2], 0, 1
    assert mm.MESP(np.eye(3), 1, constraints=rules).A.toarray().tolist() == [[0, 0, 1], [1, 1, 0]]
    assert model.bound().value == pytest.approx(right)


def test_masks_and_scales_are_matched_by_label(rng):
    names, F, G = NAMES["text"], rng.normal(size=(N, 9)), rng.normal(size=(N, 3))
    problem, scales = mm.MESP(F @ F.T, S, labels=names), rng.uniform(0.2, 1, N)
    mask = pd.DataFrame(np.corrcoef(G), names, names)
    right = mm.bound(problem, "linx", mask=mask.to_numpy(), scaling=scales).value
    for given in (any_table(rng, mask), shuffled(rng, mask).astype("f4")):
        found = mm.bound(problem, "linx", mask=given, scaling=shuffled(rng, pd.Series(scales, names)))
        assert found.value == pytest.approx(right, abs=1e-4)


def test_tolerances_follow_the_precision_that_came_in(rng):
    thin = rng.normal(size=(14, 6)).astype("f4")
    assert mm.MESP(thin @ thin.T, 4).rank == 6
    with pytest.raises(mm.InputError, match="indefinite"):
        mm.MESP((thin @ thin.T).astype(float) - 1e-5 * np.eye(14), 4)
    tenths = np.full(4, 0.1, "f4")
    assert mm.MESP(np.eye(4), 3, constraints=c.budget(tenths, 0.3)).is_feasible([0, 1, 2])
    assert not mm.MESP(np.eye(4), 3, constraints=c.budget(tenths, 0.29999)).is_feasible([0, 1, 2])


def test_designs_take_any_table(rng):
    design = pd.DataFrame(rng.normal(size=(N, 3)), NAMES["text"], list("uvw"))
    done = pd.DataFrame(rng.normal(size=(3, 3)), columns=list("uvw"))  # square, so that a transpose would pass
    prior = pd.DataFrame(np.diag([9.0, 1, 0.1]), list("uvw"), list("uvw"))
    right = mm.solve(mm.DOptimal(design.to_numpy(), S, prior.to_numpy(), done=done.to_numpy(), labels=design.index))
    for runs in (
        pl.from_pandas(done[list("wuv")]),
        xr.DataArray(done[list("vwu")]),
        done[list("wvu")].to_records(False),
    ):
        result = mm.solve(mm.DOptimal(any_table(rng, design), S, any_table(rng, prior), done=runs))
        assert (set(result.selected), result.value) == (set(right.selected), pytest.approx(right.value))
    factors = pd.DataFrame({"soil": list("aabb"), "dose": [0.0, 1, 0, 1]})
    values = [
        mm.solve(mm.DOptimal.from_formula("soil + dose", table, 2, done=table[:2])).value
        for table in (factors, pl.from_pandas(factors), factors.astype({"soil": pd.CategoricalDtype(list("cab"))}))
    ]
    assert values == pytest.approx([values[0]] * 3)


def test_rarer_containers_give_the_same_row():
    pa, C = pytest.importorskip("pyarrow"), pd.DataFrame(np.eye(3), list("abc"), list("abc"))
    for costs in (
        sparse.dok_array(np.array([2.0, 0, 1])),
        {"a": 2, "b": 0, "c": 1}.values(),
        type("LikeDasks", (), {"divisions": (), "compute": lambda _: pd.Series([1, 2, 0], list("cab"))})(),
        xr.DataArray([1, 2, 0], dims="station", coords={"name": ("station", list("cab"))}),
        pa.record_batch({"c": [1], "a": [2], "b": [0]}),
    ):
        problem = mm.MESP(C, 1, constraints=c.budget(costs, np.array(5.0)))
        assert (problem.A.toarray().tolist(), problem.b.tolist()) == ([[2, 0, 1]], [5])
    kept = pa.Table.from_pandas(pd.DataFrame({"u": [1.0, 2, 3]}, [7, 3, 5]))
    for table in (kept, pl.from_arrow(kept)):
        assert (mm.DOptimal(table, 1).labels, mm.DOptimal(table, 1).terms) == ((7, 3, 5), ("u",))


def test_limits_are_matched_to_their_rows():
    sites = pd.DataFrame({"cost": [1, 2, 3], "weight": [3, 2, 1]})
    rows = [sites.cost, sites.weight]
    for A, b in (
        (rows, {"weight": 9, "cost": 4}),
        (pl.from_pandas(sites).get_columns(), {"weight": 9, "cost": 4}),
        (rows, pd.Series([4, 9], list("pq"))),
        (sites.T.values, {1: 9, 0: 4}),
    ):
        assert mm.MESP(np.eye(3), 1, A=A, b=b).b.tolist() == [4, 9]
    with pytest.raises(mm.InputError, match="two ways"):
        mm.MESP(np.eye(3), 1, A=sites.T.values, b=pd.Series([9, 4], [1, 0]))


def test_labels_and_columns_are_not_passed_over_in_silence():
    C = pd.DataFrame(np.eye(3), list("abc"), list("abc"))
    with pytest.raises(mm.InputError, match="only some"):
        mm.MESP(C, 1, labels=pd.Series(list("CBZ"), list("cbz")))
    for edges in ({("a", "b"): 0, ("b", "c"): 1}, [row for _, row in C.iloc[::-1, ::-1].iterrows()]):
        with pytest.raises(mm.InputError, match="Pass"):
            mm.Clustering(C, 2, edges)
    sites = pd.DataFrame({"id": [10, 20], "x": [0.0, 1], "y": [0.0, 0], "Depth (m)": [0.0, 1]})
    with pytest.warns(RuntimeWarning, match="has 'id' besides"):
        c.min_distance(sites, 2)


def used_objects():
    """One of each public class, after it has done its work, with a function that reads it."""
    network, x = mm.datasets.example_network(), np.arange(30.0)
    C = network.to_frame().iloc[:6, :6]
    rules = [c.at_most(1, [0, 1]), c.budget(np.ones(6), 5), c.min_distance(network.coordinates[:6], 1)]
    rules += [c.linear(sparse.eye_array(6), np.ones(6)), c.equal({0: 1}, 0), c.exactly(0, [0]), c.at_least(0, [1])]
    factors = pd.DataFrame({"a": [0.0, 1, 2, 3], "b": list("xyxy")})
    covariance = mm.Covariance.from_kernel(x[:6], range=3)
    problems = [
        mm.MESP(C, 2, constraints=rules),
        mm.MESP(covariance, 2),
        mm.GMESP(C, 3, 2),
        mm.MutualInformation(C, 2),
        mm.RemoteSampling(C, 2, targets=[0]),
        mm.Clustering(C, 2, [(0, 1), (1, 2)]),
        mm.DOptimal.from_formula("b + square(a)", factors, 4, replicates=True, functions={"square": lambda a: a * a}),
    ]
    for problem in problems:
        result = mm.solve(problem)
        yield problem, lambda it, result=result: (it.fingerprint(), it.evaluate(result.selected))
        yield result, lambda it: (str(it), it.to_json())
    problem = problems[0]
    for rule in rules:
        yield rule, lambda it: mm.MESP(C, 2, constraints=it).fingerprint()
    model = mm.formulate(problem, "linx")
    bound = model.bound("scs")
    model.to_cvxpy(), model.to_pyomo()
    yield model, lambda it: round(it.bound("clarabel").value, 4)
    yield bound, lambda it: (repr(it.to_dict()), repr(it.dual), it.fix(-1.0))
    yield bound.fix(-1.0), repr
    yield mm.sweep(problem, [1, 2]), str
    for engine in ("linx", "ddfact-aug", "pivot", "window"):
        nodes = []
        mm.solve(problem, bound=engine, heuristics=False, on_node=nodes.append)
        for node in nodes[:2]:
            yield node, lambda it: (repr(it), str(it.x), it.majorant.constant)
    yield result.top[0], repr
    yield result.history[-1], repr
    yield mm.reductions.complement(problem), lambda it: it.forward([1, 2])
    mm.solve(problem, certificate="proof")
    yield mm.verify(problem, "proof"), repr
    yield mm.Config.load({"search": {"gap": 0.5}}), lambda it: it.get("search", "gap")
    yield network, lambda it: it.to_frame().to_csv()
    yield network.kernel, str
    yield covariance, lambda it: it.to_numpy().tolist()
    yield mm.io.Options(range=3), repr
    with warnings.catch_warnings(action="ignore"):
        fit = mm.fit_kernel(x, np.sin(x))
    yield fit, repr
    for error in (mm.MespError, mm.InputError, mm.BackendError):
        yield error("why"), str


def test_every_public_object_can_be_copied_and_pickled_after_use():
    seen = set()
    for thing, read in used_objects():
        before = read(thing)
        for twin in (copy.copy(thing), copy.deepcopy(thing), pickle.loads(pickle.dumps(thing))):
            assert type(twin) is type(thing)
            assert read(twin) == before == read(thing), type(thing)
        seen.update(type(thing).__mro__)
    public = {name: it for name, it in functions_and_classes().items() if inspect.isclass(it)}
    for_plug_ins = ("formulations.", "solvers.")
    assert [name for name, kind in public.items() if kind not in seen and not name.startswith(for_plug_ins)] == []
