"""Certificates: true claims are accepted, and every false one is rejected."""

import ast
import base64
import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from families import check_result, field, random_problem, wishart

import mespmodels as mm
from mespmodels.proofs import checker


def lines(path="proof"):
    return [json.loads(line) for line in gzip.decompress(Path(path).read_bytes()).splitlines()]


def rejected(problem, steps):
    Path("altered").write_bytes(gzip.compress(b"".join(json.dumps(step).encode() + b"\n" for step in steps)))
    verdict = mm.verify(problem, "altered")
    return not verdict and verdict.message.startswith("Rejected")


@pytest.mark.parametrize("kind", ["MESP", "DOptimal", "Clustering"])
@pytest.mark.parametrize("bound", ["auto", "linx", "ddfact", "ddfact-aug", "pivot", "window"])
def test_proofs_of_random_problems_verify_and_cannot_be_lowered(kind, bound):
    for seed in range(20):
        problem = random_problem(np.random.default_rng(seed), kind, largest=9)
        limit = 2 if seed % 4 == 0 else None
        result = mm.solve(problem, bound=bound, heuristics=seed % 3 == 0, node_limit=limit, certificate="proof")
        check_result(problem, result, finished=limit is None)
        verdict = mm.verify(problem, "proof")
        assert verdict, verdict.message
        assert (verdict.status, verdict.indices, verdict.upper_bound) == (
            result.status,
            result.indices,
            result.upper_bound,
        )
        if result.indices:
            claim, *steps = lines()
            false = {"status": "node_limit", "indices": [], "value": "-inf", "upper_bound": repr(result.value - 1e-5)}
            assert rejected(problem, [claim | false, *steps])


@pytest.fixture(params=["linx", "ddfact-aug"])
def proved(request, rng):
    problem = mm.MESP(field(rng, 18), 8, A=rng.integers(0, 5, (2, 18)), b=[14, 14])
    mm.solve(problem, bound=request.param, certificate="proof")
    assert mm.verify(problem, "proof")
    assert not rejected(problem, lines())
    return problem


def test_other_data_is_rejected(proved):
    C = proved.C.copy()
    C[0, 1] = C[1, 0] = C[0, 1] + 1e-6
    rows = {"A": proved.A, "b": proved.b}
    for other in (mm.MESP(C, 8, **rows), proved.with_size(7), mm.MESP(proved.C, 8), mm.MESP(proved.C[1:, 1:], 8)):
        assert not mm.verify(other, "proof")


def test_data_with_a_forged_signature_is_rejected(proved):
    other = mm.MESP(proved.C + np.diag(3.0 * ~np.isin(range(18), lines()[0]["indices"])), 8, A=proved.A, b=proved.b)
    mm.solve(other, certificate="other")
    claim, *steps = lines()
    assert rejected(other, [claim | {"signature": lines("other")[0]["signature"]}, *steps])


def test_altered_claims_are_rejected(proved):
    claim, *steps = lines()
    runner_up = mm.solve(proved, top=2).top[1]
    for change in (
        {"s": 7},
        {"indices": runner_up.indices},
        {"indices": claim["indices"][:-1] + claim["indices"][:1]},
        {"value": repr(float(claim["value"]) + 1e-4), "upper_bound": repr(float(claim["value"]) + 1e-4)},
        {"indices": runner_up.indices, "value": repr(runner_up.value), "upper_bound": repr(runner_up.value)},
        {"upper_bound": repr(float(claim["value"]) + 0.1)},
        {"upper_bound": "nan"},
        {"status": "infeasible"},
        {"version": 99},
    ):
        assert rejected(proved, [claim | change, *steps]), change


def test_altered_steps_are_rejected(proved):
    steps = lines()
    closing = [
        k for k, step in enumerate(steps) if step.get("kind") in ("hadamard", "factorization") and "fixed" not in step
    ]
    assert closing
    for k in closing[:5]:
        assert rejected(proved, steps[:k] + steps[k + 1 :])
    spoiled = {
        "log_weights": base64.b64encode(np.linspace(-9, 9, 36).astype("<f4").tobytes()).decode(),
        "x": [1] + [0] * 17,
        "fixed": [[0, 0]],
    }
    for change in (
        spoiled,
        {"multipliers": [np.nan] * len(steps[1]["rows"]), "fixed": [[0, 0]]},
        {"branch": -1},
        {"kind": "singular"},
        {"kind": "propagation", "fixed": [[0, 0]]},
    ):
        assert rejected(proved, [steps[0], steps[1] | change, *steps[2:]]), change


def test_damaged_files_are_rejected(proved):
    assert rejected(proved, lines()[:-1])
    whole = Path("proof").read_bytes()
    flipped = whole[:500] + bytes([whole[500] ^ 1]) + whole[501:]
    for content in (whole[: len(whole) // 2], whole[:-3], flipped, b"", b"hello", gzip.compress(b"[]\n")):
        Path("damaged").write_bytes(content)
        assert not mm.verify(proved, "damaged")


def test_what_cannot_be_proved_is_refused_before_the_solve(rng):
    C = wishart(rng, 6)
    for problem, options in (
        (mm.GMESP(C, 3, 2), {}),
        (mm.RemoteSampling(C, 2, [0]), {}),
        (mm.MESP(C, 3), {"backend": "scs"}),
    ):
        with pytest.raises(mm.InputError, match="ertificate"):
            mm.solve(problem, certificate="proof", progress=pytest.fail, **options)
    assert not Path("proof").exists()
    Path("data.csv").write_text("precious")
    with pytest.raises(mm.InputError, match="not a certificate"):
        mm.solve(mm.MESP(C, 3), certificate="data.csv")
    assert Path("data.csv").read_text() == "precious"


def test_the_checker_imports_only_numpy_and_the_standard_library():
    nodes = [
        node for path in Path(checker.__file__).parent.glob("*.py") for node in ast.walk(ast.parse(path.read_text()))
    ]
    imported = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    imported |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    outside = [name for name in imported if not name.startswith(checker.__name__)]
    assert "numpy" in outside
    assert not [name for name in outside if name.startswith(("mespmodels", "scipy", "numba"))]


@pytest.mark.parametrize("name", ["1-linx", "1-ddfact-aug", "1-pivot", "2-window", "3-low-rank", "3-trees"])
def test_stored_certificates_still_verify(name):
    stored = ROOT / "tests" / "stored"
    problem = mm.MESP(np.loadtxt(stored / "matrix.txt"), 7, A=np.arange(16), b=45)
    assert mm.verify(problem, stored / f"certificate-{name}.gz").status == "optimal"


@pytest.mark.parametrize("forged", [{"deficit": "nan"}, {"deficit": "inf"}, {"deficit": 1e300}, {"deficit": -1}])
@pytest.mark.parametrize("complement", [False, True])
def test_overflow_proves_nothing(forged, complement, rng):
    problem = mm.MESP(wishart(rng, 8), 3)
    mm.solve(problem, certificate="proof")
    nothing = {"status": "infeasible", "indices": [], "value": "-inf", "upper_bound": "-inf"}
    search = {"node": "." * 8, "kind": "pivot", "complement": complement}
    assert rejected(problem, [lines()[0] | nothing | forged, search, {"end": True}])


def test_a_reduction_that_does_not_exist_proves_nothing(rng):
    problem = mm.DOptimal(rng.standard_normal((8, 3)), 3, np.diag([1.0, 1, 0]))
    mm.solve(problem, certificate="proof")
    nothing = {"status": "infeasible", "indices": [], "value": "-inf", "upper_bound": "-inf", "complemented": False}
    assert rejected(
        problem, [lines()[0] | nothing, {"node": "." * 8, "kind": "pivot", "complement": False}, {"end": True}]
    )


@pytest.mark.parametrize("seed", range(8))
def test_true_proofs_on_ill_conditioned_data_are_accepted(seed):
    rng = np.random.default_rng(seed)
    for problem in (
        mm.DOptimal(rng.standard_normal((7, 4)), 2, 1e-19 * np.eye(4)),
        mm.MESP(wishart(rng, 7, 3) + 1e-12 * np.eye(7), 5),
    ):
        mm.solve(problem, certificate="proof")
        assert (verdict := mm.verify(problem, "proof")), verdict.message


def test_the_proof_beside_a_checkpoint_replaces_no_other_file(rng):
    problem = mm.MESP(wishart(rng, 8), 3)
    Path("mine.proof").write_text("notes")
    for checkpoint, certificate in (("mine", "proof"), ("state", "state.proof")):
        with pytest.raises(mm.InputError, match="name is taken"):
            mm.solve(problem, checkpoint=checkpoint, certificate=certificate)
    assert Path("mine.proof").read_text() == "notes"
