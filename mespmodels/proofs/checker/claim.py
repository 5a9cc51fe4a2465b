"""The first line of a certificate: what it says, and whether that fits the data."""

from dataclasses import dataclass

import numpy as np

from mespmodels.proofs.checker.data import SLACK, Data, Rejected
from mespmodels.proofs.checker.entries import EPS
from mespmodels.proofs.checker.fields import Fields

FORMAT, VERSION = "mespmodels certificate", 3
OPTIMAL_GAP, LARGEST_DEFICIT = 1e-6, 0.1
STATUSES = ("optimal", "infeasible", "gap_limit", "rounding_limit", "time_limit", "node_limit", "interrupted")


@dataclass(frozen=True)
class Conditions:
    """The forced variables, and A x <= b with A as its rows, columns and entries."""

    include: list[int]
    exclude: list[int]
    A: tuple[list[int], list[int], list[float]]
    b: list[float]


class Claim:
    """The keys are those of docs/certificates.md."""

    def __init__(self, line: Fields) -> None:
        line.text("format", [FORMAT])
        if (version := line.integer("version", 1)) > VERSION:
            raise Rejected(f"it has format version {version}; upgrade mespmodels to check it")
        self.kind, self.status = line.text("kind"), line.text("status", STATUSES)
        self.n = n = line.integer("n")
        self.s = line.integer("s", 0, n)
        b, A = line.numbers("b"), line.columns("A", "rows", "columns", "entries")
        entries = A.numbers("entries")
        rows, columns = A.indices("rows", len(b), len(entries)), A.indices("columns", n, len(entries))
        include, exclude = line.indices("include", n).tolist(), line.indices("exclude", n).tolist()
        self.conditions = Conditions(include, exclude, (rows.tolist(), columns.tolist(), entries.tolist()), b.tolist())
        self.signature, self.complemented = line.numbers("signature"), line.flag("complemented")
        self.deficit = line.number("deficit", 0, LARGEST_DEFICIT)
        self.indices = line.indices("indices", n, distinct=True)
        self.value, self.upper_bound = line.spelled("value"), line.spelled("upper_bound")

    def check(self, data: Data) -> None:
        """All of the claim but its bound, which the steps prove."""
        if (self.n, self.s) != (len(data.state), data.s):
            raise Rejected(f"it is for n = {self.n}, s = {self.s}, not n = {len(data.state)}, s = {data.s}")
        ours = data.signature()
        if ours.shape != self.signature.shape or not np.allclose(ours, self.signature, rtol=1e-10, atol=1e-10):
            raise Rejected("it was made for other data")
        subset, value, bound = self.indices, self.value, self.upper_bound
        if len(subset) and not data.admits(subset):
            raise Rejected("its subset does not meet the constraints")
        # The search calls a pivot zero at 4 EPS. Each side of that gets a margin: less here, and more for its rivals.
        worth = data.value(subset, zero=2 * EPS) if len(subset) else -np.inf
        if not (worth == value or abs(worth - value) <= SLACK) or not bound >= value:
            raise Rejected(f"its subset is worth {worth:.9g}, but it claims {value:.9g} under a bound of {bound:.9g}")
        if self.status == "optimal" and not bound - value <= OPTIMAL_GAP:
            raise Rejected("it claims an optimum, but leaves a gap")
        if self.status == "infeasible" and bound > -np.inf:
            raise Rejected("it claims that no subset is feasible, but leaves room for one")
