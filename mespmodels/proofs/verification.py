"""Between problems and the checker: what a certificate claims, and the verdict on one."""

import os
from dataclasses import asdict, dataclass

import numpy as np

from mespmodels.formulations.core.errors import InputError
from mespmodels.formulations.core.sources import FactorSource
from mespmodels.formulations.core.threads import one_blas_thread
from mespmodels.formulations.instances.design import Design
from mespmodels.formulations.instances.entropy import Entropy
from mespmodels.formulations.instances.implicit import ImplicitEntropy
from mespmodels.problems.base import Problem, require_problem
from mespmodels.problems.doptimal import DOptimal
from mespmodels.proofs import checker
from mespmodels.results import Result

MOST_ROW_ENTRIES = 50_000_000  # the checker holds A dense


@dataclass(frozen=True)
class Verification:
    """The verdict of `verify`. It is true if the certificate proves its claim, and only then are all fields filled in.

    Attributes
    ----------
    valid : bool
        Whether the proof holds.
    message : str
        What was proved, or the step that failed.
    status : str or None
        The status of the run that wrote the certificate.
    indices : tuple of int
        Its best subset.
    value, upper_bound : float or None
        That subset's value, and the bound that is proved for every subset.

    Examples
    --------
    >>> _ = mm.solve(mm.MESP(np.diag([1.0, 2.0, 4.0]), 2), certificate="proof.gz")
    >>> bool(mm.verify(mm.MESP(np.diag([9.0, 2.0, 4.0]), 2), "proof.gz"))
    False
    """

    valid: bool
    message: str
    status: str | None = None
    indices: tuple[int, ...] = ()
    value: float | None = None
    upper_bound: float | None = None

    def __bool__(self) -> bool:
        return self.valid


def checker_data(problem: Problem) -> checker.Data:
    if problem.replicated:
        raise InputError("Certificates do not cover a design with replicates. Solve it without one.")
    instance, region = problem.instance, problem.instance.region
    if region.cuts is not None:
        raise InputError("Certificates do not cover cuts on X. State them as rows on x, or solve without one.")
    if region.spacings or (isinstance(instance, ImplicitEntropy) and len(region.b) * region.n > MOST_ROW_ENTRIES):
        raise InputError("Certificates do not cover so many constraints on so many variables. Solve it without one.")
    feasible = region.s, region.state, region.A.toarray(), region.b
    if isinstance(instance, Entropy | ImplicitEntropy) and not isinstance(problem, DOptimal):
        source = instance.source
        factor = checker.Factored(source.F, source.noise) if isinstance(source, FactorSource) else None
        if isinstance(instance, Entropy):
            return checker.Data(*feasible, C=instance.C, entries=factor)
        return checker.Data(*feasible, entries=factor or source)
    if isinstance(problem, DOptimal):  # the user's rows, since the checker changes the basis for itself
        return checker.Data(*feasible, design=problem.design, prior_rows=problem.model.known_rows)
    raise InputError(
        f"Certificates cover MESP, Clustering and DOptimal, not {type(problem).__name__}. Solve it without one."
    )


def _conditions(problem: Problem) -> checker.Conditions:
    rows = problem.A.tocoo()
    A = rows.row.tolist(), rows.col.tolist(), rows.data.tolist()
    return checker.Conditions(list(problem.include), list(problem.exclude), A, problem.b.tolist())


def claim(result: Result) -> dict[str, object]:
    """The first line of a certificate."""
    problem, instance = result.problem, result.problem.instance
    return {
        "format": checker.FORMAT,
        "version": checker.VERSION,
        "kind": type(problem).__name__,
        "n": problem.n,
        "s": problem.s,
        **asdict(_conditions(problem)),
        "signature": checker_data(problem).signature().tolist(),
        "complemented": isinstance(instance, Design) and instance.as_entropy()[1],
        "deficit": instance.deficit if isinstance(instance, Entropy) else 0.0,
        "status": result.status,
        "indices": result.indices,
        "value": repr(result.value),
        "upper_bound": repr(result.upper_bound),
    }


def verify(problem: Problem, certificate: str | os.PathLike[str]) -> Verification:
    """Check a certificate against the problem's own data, with none of the search's code.

    Parameters
    ----------
    problem : MESP, Clustering or DOptimal
        The problem as it was solved, with its constraints.
    certificate : path
        A file that `solve` wrote; docs/certificates.md describes it.

    Returns
    -------
    Verification
        True if the proof holds. Its `message` says what was proved, or why it was rejected.

    Raises
    ------
    InputError
        If there is no such file, or certificates do not cover this kind of problem.

    Examples
    --------
    >>> problem = mm.MESP(np.diag([1.0, 2.0, 4.0]), 2)
    >>> _ = mm.solve(problem, certificate="proof.gz")
    >>> verdict = mm.verify(problem, "proof.gz")
    >>> verdict.valid, verdict.status, verdict.indices
    (True, 'optimal', (1, 2))
    """
    require_problem(problem)
    if not isinstance(certificate, str | os.PathLike) or not os.path.isfile(certificate):
        raise InputError(f"There is no certificate at {certificate}. Write one with solve(..., certificate=PATH).")
    hint = ""
    try:
        if checker.read_claim(certificate).conditions != _conditions(problem):
            hint = " It was made under other constraints or forced variables; check it against those."
        with one_blas_thread():
            proved = checker.check(checker_data(problem), certificate)
    except checker.Rejected as objection:
        return Verification(False, f"Rejected: {objection}.{hint}")
    value, bound = proved.value, proved.upper_bound
    found = f"its subset is worth {value:.6f}, and " if value > -np.inf else ""
    message = "no subset is feasible" if bound == -np.inf else f"{found}no subset is worth more than {bound:.6f}"
    indices = tuple(proved.indices.tolist())
    return Verification(True, f"Verified for {problem!r}: {message}.", proved.status, indices, value, bound)
