"""One step: what it bounds, and the nodes that it leaves open."""

from collections.abc import Callable, Iterator

import numpy as np

from mespmodels.proofs.checker.data import FREE, IN, OUT
from mespmodels.proofs.checker.entries import Array
from mespmodels.proofs.checker.factorization import Factorization
from mespmodels.proofs.checker.fields import Fields
from mespmodels.proofs.checker.hadamard import Hadamard
from mespmodels.proofs.checker.nodes import Bounds, Evidence, Reduction, Size, uniform
from mespmodels.proofs.checker.pivot import Pivot
from mespmodels.proofs.checker.rows import Propagation, Refutation
from mespmodels.proofs.checker.singular import Singular
from mespmodels.proofs.checker.window import Window


class Variances(Evidence):
    def bounds(self, mesp: Reduction, state: Array) -> Bounds:
        return mesp.bounds(mesp.variances(state), state)


KINDS: dict[str, Callable[[Fields, Size], Evidence]] = {
    "hadamard": Hadamard,
    "window": Window,
    "factorization": Factorization,
    "variances": Variances,
    "pivot": Pivot,
    "propagation": Propagation,
    "refutation": Refutation,
    "singular": Singular,
}


def read_state(line: Fields, mesp: Reduction) -> Array:
    """In the terms of the reduction, which may be the file's reversed."""
    if len(node := line.text("node")) != mesp.n or not set(node) <= set("01."):
        raise line.wrong("node", f"{mesp.n} characters, each 0, 1 or a point")
    symbols = np.frombuffer(node.encode(), np.uint8)
    return mesp.own(np.where(symbols == ord("."), FREE, symbols == ord("1"))).astype(np.int8)


class Step:
    """A parsed line. Its sides are in the terms of the reduction, as its state is."""

    def __init__(self, line: Fields, mesp: Reduction) -> None:
        n, self.state = mesp.n, read_state(line, mesp)
        size = Size(int(np.count_nonzero(self.state == FREE)), len(mesp.b))
        self.evidence = KINDS[line.text("kind", KINDS)](line, size) if "kind" in line else None
        self.closes, self.branch = "fixed" not in line, -1
        self.fixed: list[tuple[int, int]] = []
        if not self.closes:
            pairs, self.branch = line.rows("fixed", "variable", "value"), line.integer("branch", -1, n - 1)
            variables = pairs.indices("variable", n, distinct=True).tolist()
            self.fixed = list(zip(variables, mesp.own(pairs.indices("value", 2)).tolist(), strict=True))
            if (self.state[variables] != FREE).any():
                raise line.wrong("fixed", "of free variables")
            if self.branch >= 0 and (self.state[self.branch] != FREE or self.branch in variables):
                raise line.wrong("branch", "a variable that stays free")

    def check(self, mesp: Reduction) -> Iterator[Array]:
        """Yield the nodes that the step leaves open."""
        state, left, free = self.state.copy(), mesp.left(self.state), np.flatnonzero(self.state == FREE)
        if not 0 < left < len(free):
            if left in (0, len(free)):
                mesp.leaf(state == IN if left == 0 else state != OUT)
            return
        bound = uniform(np.inf) if self.evidence is None else self.evidence.bounds(mesp, self.state)
        if bound(-1, OUT) <= mesp.limit:
            return
        if self.closes:
            both = (bound(place, OUT) <= mesp.limit and bound(place, IN) <= mesp.limit for place in range(len(free)))
            return mesp.require(-np.inf if any(both) else bound(-1, OUT), "a closed node")
        place_of = {variable: place for place, variable in enumerate(free.tolist())}
        for variable, side in self.fixed:
            mesp.require(bound(place_of[variable], 1 - side), f"the other value of variable {variable}")
            state[variable] = side
        if self.branch < 0:
            yield state
            return
        for side in (OUT, IN):
            if not bound(place_of[self.branch], side) <= mesp.limit:
                yield np.where(np.arange(len(state)) == self.branch, side, state).astype(np.int8)
