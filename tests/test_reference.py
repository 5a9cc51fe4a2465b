"""Published figures and real files. These need MESP_DATA."""

import numpy as np
import pandas as pd
import pytest

import mespmodels as mm
from mespmodels.testing import assert_dominates


def reference(data, name, n):
    table = pd.read_csv(data / "reference" / name)
    return list(table[table["n"] == n].itertuples())


@pytest.mark.parametrize("n", [63, 90, 124])
@pytest.mark.parametrize("heuristics", [True, False])
def test_optima(data, benchmark_matrix, n, heuristics):
    for row in reference(data, "optima.csv", n):
        result = mm.solve(mm.MESP(benchmark_matrix(n), row.s), heuristics=heuristics)
        assert (result.status, result.value) == ("optimal", pytest.approx(row.value, abs=1e-6))


def test_data2000(benchmark_matrix):
    problem = mm.MESP(benchmark_matrix(2000), 20)
    assert problem.rank == 949
    for s, value in ((20, 102.902409), (40, 185.093783), (60, 256.281482), (80, 320.200458)):
        result = mm.solve(problem.with_size(s), heuristics=s != 40)
        assert (result.status, result.value) == ("optimal", pytest.approx(value, abs=1e-6))


@pytest.mark.parametrize("n", [63, 90, 124])
def test_root_bounds(data, benchmark_matrix, n):
    for row in reference(data, "bounds.csv", n):
        problem = mm.MESP(benchmark_matrix(n), row.s)
        found = [mm.bound(problem, name).value for name in ("linx", "ddfact", "ddfact-comp")]
        assert found == pytest.approx([row.linx, row.ddfact, row.ddfact_complement], abs=1e-4)
        # Some published mixes tune linx's scale with the weight, as we do; others keep its own best scale.
        mixed = mm.bound(problem, ["ddfact", "linx"])
        assert_dominates(mixed, row.mix_ddfact_linx, tolerance=1e-4)
        if mixed.value < row.mix_ddfact_linx - 1e-4:
            mixed = mm.bound(problem, ["ddfact", "linx"], scaling=row.linx_gamma)
        assert mixed.value == pytest.approx(row.mix_ddfact_linx, abs=1e-4)


def test_constrained_bounds_and_optima(data, benchmark_matrix):
    rows = mm.io.read_constraints(data / "benchmark" / "constraints63.mat", range(63))
    for row in reference(data, "bounds_constrained.csv", 63):
        problem = mm.MESP(benchmark_matrix(63), row.s, constraints=rows)
        found = [mm.bound(problem, name).value for name in ("linx", "ddfact", "ddfact-comp")]
        assert found == pytest.approx([row.linx, row.ddfact, row.ddfact_complement], abs=1e-4)
        result = mm.solve(problem)
        assert result.status == "optimal"
        assert row.heuristic - 1e-6 <= result.value <= min(found)


@pytest.mark.parametrize(
    ("n", "s", "general", "double"),
    [(63, 30, -62.8160, -62.8857), (90, 40, 211.0412, 210.9487), (124, 60, 167.1202, 166.4800)],
)
def test_scaled_linx(benchmark_matrix, n, s, general, double):
    problem = mm.MESP(benchmark_matrix(n), s)
    assert_dominates(mm.bound(problem, "linx", scaling="general"), general, tolerance=5e-5)
    assert_dominates(mm.bound(problem, "linx", scaling="double"), double, tolerance=5e-5)


def test_gmesp(benchmark_matrix):
    C = benchmark_matrix(63)[:32, :32]
    found = [
        mm.bound(mm.GMESP(C, 16, t), name).value for t, name in ((15, "ddfact"), (15, "ddfact-aug"), (12, "ddfact-aug"))
    ]
    assert found == pytest.approx([-30.270200, -30.683785, -21.927291], abs=1e-5)
    result = mm.solve(mm.GMESP(C, 16, 15))
    assert (result.status, result.value) == ("optimal", pytest.approx(-30.960775, abs=1e-6))


@pytest.mark.parametrize(
    ("buses", "gains"),
    [(118, (80.154451, 156.898675, 304.685805, 588.324606)), (300, (66.637600, 130.029104, 242.780224, 404.018428))],
)
def test_data_fusion(data, buses, gains):
    prior = mm.io.read(data / "grid" / f"gain_matrix_{buses}.csv").values
    deviations = mm.io.read(data / "grid" / f"PMU_variance_{buses}.csv", kind="design").values[:, 0]
    results = mm.sweep(mm.DOptimal(np.diag(1 / deviations), 5, prior), [5, 10, 20, 40])
    assert {result.status for result in results} == {"optimal"}
    assert [result.value - np.linalg.slogdet(prior)[1] for result in results] == pytest.approx(gains, abs=2e-6)


@pytest.mark.parametrize("n", [63, 124])
def test_streams_as_saved(data, benchmark_matrix, n):
    np.testing.assert_allclose(mm.io.read(data / "as-saved" / f"Data{n}.dms").values, benchmark_matrix(n), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "flags", "value", "selected"),
    [
        ("pitprops.csv", "-s 5", -0.124691, [3, 8, 10, 11, 12]),
        ("cov_matrix.csv", "-s 3", -1.979329, ["WBD", "BFLY", "RIVN"]),
        ("ozone.NY.txt.gz", "-s 4", 2.380285, ["sqO3.12", "sqO3.14", "sqO3.25", "sqO3.33"]),
        ("meuse.txt", "-s 3 --kernel exponential --range 800", -0.006322, [3, 60, 146]),
    ],
)
def test_files_as_saved(data, mesp_json, name, flags, value, selected):
    answer = mesp_json("solve", data / "as-saved" / name, *flags.split())
    assert (answer["value"], answer["selected"]) == (pytest.approx(value, abs=1e-6), selected)


def test_a_proof_of_data124(benchmark_matrix):
    problem = mm.MESP(benchmark_matrix(124), 60)
    mm.solve(problem, certificate="proof")
    assert mm.verify(problem, "proof").value == pytest.approx(164.012461, abs=1e-6)


def test_datasets_come_from_mesp_data(data, benchmark_matrix, monkeypatch):
    monkeypatch.setenv("MESP_DATA", str(data))
    for n in (63, 90, 124, 2000):
        assert mm.datasets.fetch(f"data{n}") == data / "benchmark" / f"data{n}.mat"
    assert (mm.datasets.load("data63") == benchmark_matrix(63)).all()
    for n in (63, 90, 124):
        assert mm.MESP(np.eye(n), 20, constraints=mm.datasets.load_constraints(f"data{n}")).A.shape == (5, n)
