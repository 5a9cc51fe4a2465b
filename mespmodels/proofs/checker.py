"""The checker of certificates. It uses NumPy alone, and trusts nothing in the file.

The file claims a subset, its value and an upper bound, and then lists steps. The checker keeps the set of
nodes not yet shown to lie below the claim, at first only the whole problem. A step takes one node, gives a
dual point, and replaces the node by what that point leaves of it. At the end the set must be empty.
Dual points are hints: any point gives a true bound, so a wrong one can only make the check fail.
"""

import base64
import gzip
import json
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from decimal import Decimal, localcontext
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

FORMAT, VERSION = "mespmodels certificate", 1
FREE, OUT, IN = -1, 0, 1
EPS = 2.0**-52
SLACK = 1e-7  # by which a recomputed figure may differ from the claimed one
OPTIMAL_GAP = 1e-6
LARGEST_DEFICIT = 1e-8
BATCH_ENTRIES = 400_000


class Rejected(Exception):
    """The certificate does not prove its claim."""


@dataclass(frozen=True)
class Data:
    """The problem: a covariance C, or a design and the rows of a prior's factor; and the feasible set."""

    s: int
    state: Array
    A: Array
    b: Array
    C: Array | None = None
    design: Array | None = None
    prior_rows: Array | None = None

    def value(self, subset: Array, zero: float = 6 * EPS) -> float:
        if self.C is not None:
            block = self.C[np.ix_(subset, subset)]
            value, least = pivoted_logdet(block, len(subset), zero)
            return decimal_logdet(block) if value > -np.inf and least < 1e-6 else value
        assert self.design is not None
        assert self.prior_rows is not None
        rows = np.vstack([self.prior_rows, self.design[subset]])
        lengths = np.linalg.norm(rows, axis=0)
        if len(rows) < rows.shape[1] or not lengths.all():
            return -np.inf
        singular = np.linalg.svd(rows / lengths, compute_uv=False)
        if singular[-1] > 1e-7:
            return 2 * float(np.log(singular * lengths).sum())
        return decimal_logdet(rows, gram=True) if singular[-1] > 64 * EPS else -np.inf

    def admits(self, subset: Array) -> bool:
        x = np.isin(np.arange(len(self.state)), subset)
        fixed = self.state != FREE
        return bool(
            len(subset) == x.sum() == self.s and (x == self.state)[fixed].all() and (self.A @ x <= self.b).all()
        )

    def signature(self) -> Array:
        """A few numbers for each variable, so that other data is named as the cause even where the claim survives."""
        M = self.C if self.C is not None else self.design
        assert M is not None
        lengths = np.sqrt(np.diagonal(M)) if self.C is not None else np.linalg.norm(M, axis=0)
        lengths = np.where(lengths > 0, lengths, 1.0)
        probe = M @ ((2 + np.sin(np.arange(M.shape[1]))) / lengths)
        return np.concatenate([np.log(lengths), probe / lengths if self.C is not None else probe])


def decimal_logdet(M: Array, gram: bool = False) -> float:
    """ldet M, or ldet M'M, in sixty digits."""
    with localcontext(prec=60):
        M = np.asarray(np.frompyfunc(Decimal, 1, 1)(M))
        M, total = M.T @ M if gram else M, Decimal(0)
        while len(M):
            if M[0, 0] <= 0:
                return -np.inf
            total, M = total + M[0, 0].ln(), M[1:, 1:] - np.outer(M[1:, 0], M[0, 1:] / M[0, 0])
    return float(total)


def pivoted_logdet(M: Array, steps: int, zero: float = 6 * EPS) -> tuple[float, float]:
    """The sum of the logs of the first pivots, -inf if one is zero to rounding; and the least at unit variances."""
    variances = np.diagonal(M).astype(np.longdouble)
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    remaining, factor, total = variances / scale**2, np.zeros((steps, len(M)), np.longdouble), 0.0
    least = 1.0
    for k in range(steps):
        j = int(remaining.argmax())
        if (least := float(remaining[j])) <= zero * max(len(M), 16):
            return -np.inf, least
        total += float(np.log(remaining[j] * variances[j]))
        factor[k] = (M[j] / scale / scale[j] - factor[:k, j] @ factor[:k]) / np.sqrt(remaining[j])
        remaining -= factor[k] ** 2
        remaining[j] = -1
    return total, least


@dataclass(frozen=True)
class Node:
    """What is left to choose: `left` of the `free` variables of S, under rows @ x <= room."""

    S: Array
    offset: float
    free: Array
    left: int
    rows: Array
    room: Array


@dataclass(frozen=True)
class Majorant:
    """Every subset of the node is worth at most constant + sum(scores[subset])."""

    constant: float
    scores: Array
    probe: Callable[[int, int], float] = lambda place, side: np.inf

    def bound(self, left: int, place: int = -1, side: int = OUT) -> float:
        return self.constant + best_sum(self.scores, left, place, side)


def best_sum(scores: Array, left: int, place: int = -1, side: int = OUT) -> float:
    """The largest sum of `left` scores, with the one at `place` forced out or in; rounded upward."""
    forced = float(scores[place]) if place >= 0 and side == IN else 0.0
    if place >= 0:
        scores, left = np.delete(scores, place), left - side
    if not 0 <= left <= len(scores):
        return -np.inf
    chosen = np.sort(scores)[len(scores) - left :]
    total = forced + float(chosen.sum()) + EPS * left * float(np.abs(chosen).sum())
    return np.inf if np.isnan(total) or np.isnan(scores).any() else total


class Checker:
    """Works on the MESP that the data reduces to; with `flipped`, that chooses the variables to leave out."""

    def __init__(self, data: Data, claim: dict[str, Any]) -> None:
        self.data, self.flipped = data, bool(claim["complemented"])
        self.limit = float(claim["upper_bound"]) + SLACK
        self.C, self.offset = _as_mesp(data, self.flipped)
        n = len(self.C)
        self.s = n - data.s if self.flipped else data.s
        self.A: Array = -data.A if self.flipped else data.A
        self.b: Array = data.b - data.A.sum(axis=1) if self.flipped else data.b
        # Larger variances can only raise a bound, so the share added may be anything above the rounding.
        self.padding = EPS * n * (self.s + 2) + float(claim["deficit"])
        if not 0 <= float(claim["deficit"]) <= LARGEST_DEFICIT:
            raise Rejected("its padding is out of range")
        variances = np.diagonal(self.C)
        scale = np.sqrt(np.where(variances > 0, variances, 1))
        np.linalg.cholesky(self.C / scale / scale[:, None] + np.diag(self.padding + (variances == 0)))

    def own(self, state: Array) -> Array:
        return np.where(state == FREE, FREE, 1 - state) if self.flipped else state

    def node(self, state: Array, padding: float, diagonal_only: bool = False) -> Node:
        free, chosen = np.flatnonzero(state == FREE), np.flatnonzero(state == IN)
        L = np.linalg.cholesky(self.C[np.ix_(chosen, chosen)] * (1 + padding * np.eye(len(chosen))))
        explained = _forward_substitution(L, self.C[np.ix_(chosen, free)])
        if diagonal_only:
            S = np.diagonal(self.C)[free] * (1 + padding) - (explained**2).sum(axis=0)
        else:
            S = self.C[np.ix_(free, free)] * (1 + padding * np.eye(len(free))) - explained.T @ explained
        offset = self.offset + 2 * float(np.log(np.diagonal(L)).sum())
        return Node(S, offset, free, self.s - len(chosen), self.A[:, free], self.b - self.A[:, chosen].sum(axis=1))

    def require(self, bound: float, what: str) -> None:
        if not bound <= self.limit:
            raise Rejected(f"{what} is bounded only by {bound:.9g}, above the claimed {self.limit - SLACK:.9g}")

    def leaf(self, chosen: Array) -> None:
        subset = np.flatnonzero(chosen != self.flipped)
        if self.data.admits(subset):
            self.require(self.data.value(subset), f"the feasible subset {subset.tolist()}")

    def variances(self, state: Array) -> Majorant:
        node = self.node(state, self.padding, diagonal_only=True)
        return Majorant(node.offset, np.log(np.maximum(node.S, 1e-300)))

    def step(self, state: Array, step: dict[str, Any]) -> Iterator[Array]:
        """Check one step, and yield the nodes that it leaves open."""
        left, free = self.s - int((state == IN).sum()), np.flatnonzero(state == FREE)
        if not 0 < left < len(free):
            if left in (0, len(free)):
                self.leaf(state == IN if left == 0 else state != OUT)
            return
        kind = step.get("kind")
        if kind == "pivot":
            return self.replay(state, bool(step["complement"]))
        if kind == "singular":
            return self.singular(state)
        bound = self.bounds(state, left, kind, step)
        if bound(-1, OUT) <= self.limit:
            return
        if "fixed" not in step:
            both = (max(bound(place, OUT), bound(place, IN)) for place in range(len(free)))
            return self.require(-np.inf if any(b <= self.limit for b in both) else bound(-1, OUT), "a closed node")
        state, place_of = state.copy(), {variable: place for place, variable in enumerate(free.tolist())}
        for variable, side in step["fixed"]:
            side = {OUT: OUT, IN: IN}[side] ^ self.flipped
            self.require(bound(place_of[variable], 1 - side), f"the other value of variable {variable}")
            state[variable] = side
        if step["branch"] < 0:
            yield state
            return
        if state[step["branch"]] != FREE:
            raise Rejected("a step branches on a fixed variable")
        for side in (OUT, IN):
            if not bound(place_of[step["branch"]], side) <= self.limit:
                yield np.where(np.arange(len(state)) == step["branch"], side, state).astype(np.int8)

    def bounds(self, state: Array, left: int, kind: str | None, step: dict[str, Any]) -> Callable[[int, int], float]:
        """A function from (place among the free variables, or -1; side) to a bound on that part of the node."""
        if kind is None:
            return lambda place, side: np.inf
        if kind == "propagation":
            implied = self.propagated(state)
            if implied is None:
                return lambda place, side: -np.inf
            ruled = implied[state == FREE]
            return lambda place, side: -np.inf if place >= 0 and ruled[place] == 1 - side else np.inf
        if kind == "variances":
            majorant = self.variances(state)
        elif kind == "refutation":
            constant, scores = self.prices(state, step)
            refuted = constant + best_sum(scores, left) < 0
            return lambda place, side: -np.inf if refuted else np.inf
        else:
            build = {"hadamard": _hadamard, "factorization": _factorization}[kind]
            majorant = build(self.node(state, self.padding), step, *self.prices(state, step))

        def bound(place: int, side: int) -> float:
            plain = majorant.bound(left, place, side)
            return plain if place < 0 or plain <= self.limit else min(plain, majorant.probe(place, side))

        return bound

    def prices(self, state: Array, step: dict[str, Any]) -> tuple[float, Array]:
        """The Lagrangian term pi'(b - Ax), which no feasible subset makes negative, over the free variables."""
        rows, pi = (np.array(step["rows"], dtype=int), np.maximum(np.array(step["multipliers"], dtype=float), 0))
        A, b = self.A[rows], self.b[rows]
        rounding = EPS * len(pi) * float(pi @ (np.abs(b) + np.abs(A).sum(axis=1)))
        return float(pi @ (b - A[:, state == IN].sum(axis=1))) + rounding, -pi @ A[:, state == FREE]

    def propagated(self, state: Array) -> Array | None:
        """The state with all that single rows imply, or None if they cannot be met."""
        state = state.copy()
        while True:
            free, left = np.flatnonzero(state == FREE), self.s - int((state == IN).sum())
            if not 0 <= left <= len(free):
                return None
            rows, edge = self.A[:, free], np.full((len(self.b), 1), np.inf)
            ranked = np.hstack([-edge, np.sort(rows, axis=1), edge])
            room = (self.b - self.A[:, state == IN].sum(axis=1) - ranked[:, 1 : left + 1].sum(axis=1))[:, None]
            out, into = (
                (rows - ranked[:, [left]] > room).any(axis=0),
                (ranked[:, [left + 1]] - rows > room).any(axis=0),
            )
            if (room < 0).any() or (out & into).any():
                return None
            if not (out | into).any():
                return state
            state[free[out]], state[free[into]] = OUT, IN

    def singular(self, state: Array) -> None:
        state = self.own(state)
        chosen, live = np.flatnonzero(state == IN), np.flatnonzero(state != OUT)
        if self.data.C is not None:
            live_rank_suffices = pivoted_logdet(self.data.C[np.ix_(live, live)], self.data.s)[0] > -np.inf
            possible = live_rank_suffices and self.data.value(chosen) > -np.inf
        else:
            assert self.data.design is not None
            assert self.data.prior_rows is not None
            known = np.vstack([self.data.prior_rows, self.data.design[chosen]])
            lengths = np.linalg.norm(known, axis=0)
            rank = np.linalg.matrix_rank(known / np.where(lengths > 0, lengths, 1)) if len(known) else 0
            possible = rank + self.data.s - len(chosen) >= known.shape[1] and self.data.value(live) > -np.inf
        if possible:
            raise Rejected("a node said to hold only singular subsets may hold others")

    def replay(self, state: Array, complement: bool) -> None:
        """Search the whole node by pivoted Cholesky, pruning by the product of the largest variances."""
        node = self.node(state, self.padding)
        S, offset, left, rows, room = node.S, node.offset, node.left, node.rows, node.room
        m = len(S)
        if complement:
            R = _forward_substitution(np.linalg.cholesky(S), np.eye(m))
            inverse = R.T @ R
            rounding = EPS * m * m * float(np.sqrt(np.diagonal(inverse) @ np.diagonal(S)))
            S, left = inverse * (1 + EPS * m * (m + 2) * np.eye(m)), m - left
            offset, rows, room = (offset - 2 * np.log(np.diagonal(R)).sum() + rounding, -rows, room - rows.sum(axis=1))
        if not (np.isfinite(offset) and np.isfinite(S).all()):
            raise Rejected("a pivot search cannot be replayed in floating point")
        floors = rows.min(axis=1)
        uses, room = rows - floors[:, None], room - floors * left + EPS * m * np.abs(rows).sum(axis=1)
        # A batch holds, for each partial subset: its value, members, Cholesky rows, open variances and room.
        stack = [
            (np.array([offset]), np.zeros((1, 0), int), np.zeros((1, 0, m)), np.diagonal(S)[None].copy(), room[None])
        ]
        while stack:
            batch = stack.pop()
            most = max(1, BATCH_ENTRIES // (m * (left + 2) * 4 + uses.size))
            if len(batch[0]) > most:
                stack.append(tuple(part[most:] for part in batch))  # type: ignore[arg-type]
            value, members, factor, variances, room = (part[:most] for part in batch)
            need = left - members.shape[1]
            variances = np.where((uses[None] <= room[:, :, None]).all(axis=1), variances, 0)
            order = np.argsort(-variances, axis=1, kind="stable")
            logs = np.log(np.maximum(np.take_along_axis(variances, order, axis=1), 1e-300))
            if not (logs < np.inf).all():
                raise Rejected("a pivot search cannot be replayed in floating point")
            sums = np.hstack([np.zeros((len(value), 1)), logs.cumsum(axis=1)])
            promising = (value[:, None] + sums[:, need:] - sums[:, :-need] > self.limit) & (logs[:, need - 1 :] > -690)
            parent, rank = np.nonzero(promising)
            pivot = order[parent, rank]
            members = np.column_stack([members[parent], pivot])
            if need == 1:
                for picked in members:
                    chosen = state == IN
                    chosen[node.free] = np.isin(np.arange(m), picked) != complement
                    self.leaf(chosen)
            elif len(parent):
                factor = factor[parent]
                row = S[pivot] - np.einsum("bk,bkm->bm", factor[np.arange(len(pivot)), :, pivot], factor)
                row /= np.sqrt(variances[parent, pivot])[:, None]
                later = order.argsort(axis=1)[parent] > rank[:, None]
                rest = np.where(later & (variances[parent] > 0), np.maximum(variances[parent] - row**2, 1e-290), 0)
                grown = np.concatenate([factor, row[:, None]], axis=1)
                stack.append((value[parent] + logs[parent, rank], members, grown, rest, room[parent] - uses.T[pivot]))


def _forward_substitution(L: Array, B: Array) -> Array:
    X = np.empty(B.shape)
    for k in range(len(L)):
        X[k] = (B[k] - L[k, :k] @ X[:k]) / L[k, k]
    return X


def _as_mesp(data: Data, flipped: bool) -> tuple[Array, float]:
    if data.C is not None:
        if flipped:
            raise Rejected("it is for a design, not a covariance")
        return data.C, 0.0
    assert data.design is not None
    assert data.prior_rows is not None
    n, m = data.design.shape
    if flipped:
        Q, R = np.linalg.qr(np.vstack([data.design, data.prior_rows]), mode="complete")
        C = Q[:n, m:] @ Q[:n, m:].T + 2 * EPS * (len(Q) + 2) * np.eye(n)
    else:
        R = np.asarray(np.linalg.qr(data.prior_rows, mode="r"))
        whitened = _forward_substitution(R.T, data.design.T)
        C = np.eye(n) + whitened.T @ whitened
    rounding = EPS * m * float(np.linalg.cond(R[:m] / np.linalg.norm(R[:m], axis=0)))
    if len(R) < m or not (rounding < 0.1 and np.isfinite(C).all()):
        raise Rejected("it reduces the design to a MESP that does not exist")
    return C, 2 * float(np.log(np.abs(np.diagonal(R))).sum()) + rounding


def _hadamard(node: Node, step: dict[str, Any], constant: float, prices: Array) -> Majorant:
    """|det| is at most the product of the lengths of the columns of R[S, I], over |det R|, for any R."""
    m, unit = len(node.S), float(step["unit"])
    weights = np.exp(np.frombuffer(base64.b64decode(step["log_weights"]), "<f4").astype(float))
    columns = np.hstack([node.S * unit, np.eye(m)])
    R = np.tril(_forward_substitution(np.asarray(np.linalg.qr((columns * np.sqrt(weights)).T, mode="r")).T, np.eye(m)))
    images = R @ columns
    lengths = np.linalg.norm(images, axis=0)
    noise = EPS * m * float((1 + lengths[m:] @ np.abs(columns[:, :m]) / lengths[:m]).sum())
    if not (noise < 0.1 and 1e-150 < lengths.min() <= lengths.max() < 1e150):
        return Majorant(np.inf, prices)
    units, logs = images / lengths, np.log(lengths)
    constant += node.offset - node.left * np.log(unit) - np.log(np.abs(np.diagonal(R))).sum() + logs[m:].sum() + noise
    scores = logs[:m] - logs[m:] + prices

    def probe(place: int, side: int) -> float:
        """Project away the column that is taken, then stretch along the one that is dropped by any amount."""
        taken, dropped = (place, m + place) if side == IN else (m + place, place)
        along, across = units[:, taken] @ units, units[:, dropped] @ units
        share, apart = weights[dropped] * lengths[dropped] ** 2, max(1 - along[dropped] ** 2, 0.0)
        stretches = share / max(1 - share * apart, 1e-4) * 0.65 ** np.arange(5)
        rounding = 4 * noise * (1 + stretches)
        changes = (
            np.log(1 + rounding[:, None] - along**2 + np.outer(stretches, (across - along[dropped] * along) ** 2)) / 2
        )
        changes[:, [taken, dropped]] = 0
        rests = [best_sum(scores + change[:m] - change[m:], node.left, place, side) for change in changes]
        return float(constant + (rounding - np.log1p(stretches * apart) / 2 + changes[:, m:].sum(axis=1) + rests).min())

    return Majorant(constant, scores, probe)


def _factorization(node: Node, step: dict[str, Any], constant: float, prices: Array) -> Majorant:
    """The augmented factorization bound at the point x, with each variable at its best scale."""
    S, m, t = node.S, len(node.S), node.left
    kappa = max(float(step["kappa"]), 0.0)
    if kappa:
        kappa = max(0.0, min(kappa, float(np.linalg.eigvalsh(S)[0]) - EPS * m * float(np.linalg.norm(S))))
    x = np.array(step["x"], dtype=float).reshape(m)
    support = np.flatnonzero(x > 0)
    rows = (S[support] - kappa * (support[:, None] == np.arange(m))) * np.sqrt(x[support, None])
    values, vectors = np.linalg.eigh(rows[:, support] * np.sqrt(x[support]))
    values = np.append(np.maximum(values[::-1], 0), np.zeros(t))
    levels = values[::-1].cumsum()[::-1][:t] / np.arange(t, 0, -1)
    delta = max(float(levels.min()) + kappa, EPS * (values[0] + kappa), 1e-300)
    above = int(np.count_nonzero(values[: t - 1] + kappa > delta))
    leading = values[:above] + kappa
    explained = (vectors[:, ::-1][:, :above] * np.sqrt((1 - delta / leading) / values[:above])).T @ rows
    lengths = np.maximum((np.diagonal(S) * (1 + EPS * len(support)) - (explained**2).sum(axis=0)) / delta, 1e-300)
    scores = np.where((lengths < 1) | (kappa == 0), 1 + np.log(lengths), lengths) - kappa / delta
    rounding = EPS * len(support) * (leading.sum() / delta + t)
    constant += node.offset + (np.log(leading) + kappa / leading).sum() + (t - above) * (np.log(delta) + kappa / delta)
    return Majorant(constant - t + rounding if rounding < 0.1 else np.inf, scores + prices)


def _lines(path: str | PathLike[str]) -> Iterator[dict[str, Any]]:
    with gzip.open(path) as stream:
        yield from map(json.loads, stream)


_MALFORMED = (
    OSError,
    EOFError,
    zlib.error,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    OverflowError,
    StopIteration,
)


def read_claim(path: str | PathLike[str]) -> dict[str, Any]:
    try:
        claim = next(_lines(path))
        if claim["format"] != FORMAT:
            raise ValueError("it names another format")
        if claim["version"] != VERSION:
            raise Rejected(f"it has format version {claim['version']}; upgrade mespmodels to check it")
    except _MALFORMED as error:
        raise Rejected(f"the file is damaged, or is not a certificate ({error})") from None
    return claim


def check(data: Data, path: str | PathLike[str]) -> dict[str, Any]:
    """The certificate's claim, if it proves it. Otherwise raises Rejected."""
    claim = read_claim(path)
    try:
        with np.errstate(all="ignore"):
            _check_claim(data, claim)
            _check_steps(Checker(data, claim), path)
    except _MALFORMED as error:
        raise Rejected(f"the file is damaged or cut short ({type(error).__name__}: {error})") from None
    return claim


def _check_claim(data: Data, claim: dict[str, Any]) -> None:
    if (claim["n"], claim["s"]) != (len(data.state), data.s):
        raise Rejected(f"it is for n = {claim['n']}, s = {claim['s']}, not n = {len(data.state)}, s = {data.s}")
    ours, theirs = data.signature(), np.array(claim["signature"], dtype=float)
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-10, atol=1e-10):
        raise Rejected("it was made for other data")
    subset, value, bound = (np.array(claim["indices"], dtype=int), float(claim["value"]), float(claim["upper_bound"]))
    if len(subset) and not data.admits(subset):
        raise Rejected("its subset does not meet the constraints")
    # The search calls a pivot zero at 4 EPS. Each side of that gets a margin: less here, and more for its rivals.
    recomputed = data.value(subset, zero=2 * EPS) if len(subset) else -np.inf
    if not (recomputed == value or abs(recomputed - value) <= SLACK) or not bound >= value:
        raise Rejected(f"its subset is worth {recomputed:.9g}, but it claims {value:.9g} under a bound of {bound:.9g}")
    if claim["status"] == "optimal" and not bound - value <= OPTIMAL_GAP:
        raise Rejected("it claims an optimum, but leaves a gap")
    if claim["status"] == "infeasible" and bound > -np.inf:
        raise Rejected("it claims that no subset is feasible, but leaves room for one")


def _check_steps(checker: Checker, path: str | PathLike[str]) -> None:
    root = checker.own(checker.data.state).astype(np.int8)
    left = checker.s - int((root == IN).sum())
    has_variance = (np.diagonal(checker.C)[root == IN] > 0).all()
    settled = not has_variance or checker.variances(root).bound(left) <= checker.limit
    open_nodes = set() if settled else {root.tobytes()}
    steps, step = _lines(path), {}
    next(steps)
    for step in steps:
        symbols = np.frombuffer(step.get("node", "").encode(), np.uint8)
        state = checker.own(np.where(symbols == ord("."), FREE, symbols == ord("1"))).astype(np.int8)
        # A step on a node that is already settled adds nothing, and is passed over.
        if state.tobytes() in open_nodes:
            open_nodes.remove(state.tobytes())
            open_nodes.update(child.tobytes() for child in checker.step(state, step))
    if step != {"end": True}:
        raise Rejected("the file is cut short")
    if open_nodes:
        raise Rejected(f"its steps do not cover every subset: {len(open_nodes)} nodes are left without a bound")
