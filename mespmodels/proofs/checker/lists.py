"""A node of lists that each give a count of the picks, and the moves that narrow one. docs/groups.md has the bounds."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mespmodels.proofs.checker.data import Rejected
from mespmodels.proofs.checker.entries import EPS, Array, Entries, Factored, Pooled, mixed
from mespmodels.proofs.checker.fields import Fields
from mespmodels.proofs.checker.nodes import Reduction, forward_substitution

LARGEST_TABLE = 20_000_000
TINY = 1e-300


@dataclass(frozen=True)
class Lists:
    """The subsets that hold `taken`, and can share out the rest so that each list has its count."""

    taken: Array
    members: list[Array]
    counts: list[int]

    def with_members(self, members: list[Array]) -> "Lists | None":
        """None if no subset is left."""
        enough = all(len(own) >= count for own, count in zip(members, self.counts, strict=True))
        return replace(self, members=members) if enough else None

    def given(self, lists: list[int]) -> Array:
        """The taken variables, and all the members of these lists, which must leave no choice."""
        if any(g >= len(self.counts) or len(self.members[g]) != self.counts[g] for g in lists):
            raise Rejected("it takes the whole of a list that leaves a choice")
        return np.concatenate([self.taken, *(self.members[g] for g in lists)])


class Narrowing:
    """A move that leaves less of a node. It reads its keys when it is made."""

    def __init__(self, move: Fields, n: int, s: int) -> None:
        pass

    def narrowed(self, mesp: Reduction, node: Lists) -> Lists | None:
        """A node that holds all the feasible subsets above the limit, whatever was read; None if there are none."""
        raise NotImplementedError


class Rows(Narrowing):
    def narrowed(self, mesp: Reduction, node: Lists) -> Lists | None:
        entries = [mesp.A[:, own] for own in node.members]
        least = [np.sort(own, axis=1)[:, :count] for own, count in zip(entries, node.counts, strict=True)]
        used = np.hstack([mesp.A[:, node.taken], *least]).sum(axis=1)
        slack = mesp.b - used + EPS * (2 * mesp.s + 2) * (np.abs(mesp.b) + mesp.s * mesp.largest_entries)
        if (slack < 0).any():
            return None
        fits = [~(own - low[:, -1:] > slack[:, None]).any(axis=0) for own, low in zip(entries, least, strict=True)]
        return node.with_members([own[kept] for own, kept in zip(node.members, fits, strict=True)])


class Conditioned:
    """What is left of some variables' variances, given others and given phantoms: sums plus noise of variance 1."""

    def __init__(
        self, mesp: Reduction, entries: Entries, given: Array, support: Array, mixes: Array, lists: list[Array]
    ) -> None:
        known, columns = np.concatenate([given, support]), np.concatenate(lists)
        sums = np.zeros((len(given) + len(mixes), len(known)))
        sums[: len(given), : len(given)], sums[len(given) :, len(given) :] = np.eye(len(given)), mixes
        # Entries that are each off by a share of two sizes are covered by `order` such shares on the diagonal.
        order = mesp.s + len(mixes)
        padding = order * (entries.entry_error + EPS * (2 * len(known) + order + 6))
        sizes, noise = np.abs(sums) @ np.sqrt(entries.diagonal[known % mesp.n]), np.arange(len(sums)) >= len(given)
        covariance = sums @ entries.block(known, known) @ sums.T
        lower = np.linalg.cholesky(covariance + np.diag(padding * (sizes**2 + noise) + noise + TINY))
        explained = forward_substitution(lower, mixed(entries, sums, known, columns))
        variances = entries.diagonal[columns % mesp.n] * (1 + padding) - np.einsum("ij,ij->j", explained, explained)
        terms = np.append(2 * np.log(np.diagonal(lower)), mesp.offset)
        if not (np.isfinite(terms).all() and np.isfinite(variances).all()):
            raise Rejected("a bound on groups cannot be replayed in floating point")
        spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, lists)]))]
        self.variances = [np.maximum(variances[span], TINY) for span in spans]
        self.explained = [explained[:, span] for span in spans]
        # Each of the picks' logarithms is smaller than 710.
        self.constant = float(terms.sum() + 4 * EPS * order * (np.abs(terms).sum() + 710 * mesp.s))


class Phantoms(Narrowing):
    def __init__(self, move: Fields, n: int, s: int) -> None:
        self._given, self._support = move.indices("given", s, distinct=True).tolist(), move.indices("support", n)
        shape = len(self._support), move.integer("count", 0, s)
        self._mixes = move.packed("mixes", shape[0] * shape[1], "<f8").reshape(shape).T
        self._noises = move.indices("noises", s + 1, shape[0]) if "noises" in move else np.zeros(shape[0], np.intp)

    def narrowed(self, mesp: Reduction, node: Lists) -> Lists | None:
        entries, lists = mesp.entries, list(node.members)
        for g in np.unique(self._noises[self._noises > 0]) - 1:
            if not isinstance(mesp.entries, Factored) or g >= len(lists) or node.counts[g] > 1 or g in self._given:
                raise Rejected("it pools noise, but not that of a factor in an open list of one pick")
            entries, lists[g] = Pooled(mesp.entries), lists[g] + mesp.n * (g + 1)
        support = self._support + mesp.n * self._noises
        known = Conditioned(mesp, entries, node.given(self._given), support, self._mixes, lists)
        scores = {g: np.log(own) for g, own in enumerate(known.variances) if g not in self._given}
        best = {g: np.partition(own, -node.counts[g])[-node.counts[g] :] for g, own in scores.items()}
        bound = known.constant + sum(float(own.sum()) for own in best.values())
        if bound <= mesp.limit:
            return None
        kept = {g: own - best[g].min() + bound > mesp.limit for g, own in scores.items()}
        return node.with_members([own[kept[g]] if g in kept else own for g, own in enumerate(node.members)])


class Tree(Narrowing):
    """Each slot's table has an axis for each of its parents, and then its own."""

    def __init__(self, move: Fields, n: int, s: int) -> None:
        self._lists: list[int] = move.indices("lists", s).tolist()
        self._scopes = [[*sorted(parents), t] for t, parents in enumerate(move.index_lists("parents", s))]
        if not 0 < len(self._scopes) == len(self._lists):
            raise move.wrong("parents", "a list for each slot")
        for *parents, t in self._scopes:
            fits = 0 < len(set(parents)) == len(parents) < 3 and parents[-1] < t if t else not parents
            if not fits or (t and not set(parents) <= set(self._scopes[parents[-1]])):
                raise move.wrong("parents", "an earlier slot, or two that are joined, for each slot but the first")

    def narrowed(self, mesp: Reduction, node: Lists) -> Lists | None:
        if any(g >= len(node.counts) or self._lists.count(g) != node.counts[g] for g in self._lists):
            raise Rejected("a tree does not have a slot for each pick of a list")
        given = node.given([g for g in range(len(node.counts)) if g not in self._lists])
        known = Conditioned(mesp, mesp.entries, given, given[:0], np.zeros((0, 0)), node.members)
        tables = [self._table(mesp, node, known, scope) for scope in self._scopes]
        messages = {}
        for *parents, t in self._scopes[:0:-1]:
            messages[t] = tables[t].max(axis=-1)
            tables[parents[-1]] += np.expand_dims(messages[t], self._others(parents))
        if known.constant + tables[0].max() <= mesp.limit:
            return None
        for *parents, t in self._scopes[1:]:
            tables[t] += (tables[parents[-1]].max(axis=self._others(parents)) - messages[t])[..., None]
        # The slots of one list can be exchanged, so each must be able to hold a member.
        kept = [np.ones(len(own), bool) for own in node.members]
        for g, table in zip(self._lists, tables, strict=True):
            kept[g] &= ~(known.constant + table.max(axis=tuple(range(table.ndim - 1))) <= mesp.limit)
        return node.with_members([own[mask] for own, mask in zip(node.members, kept, strict=True)])

    def _others(self, parents: list[int]) -> tuple[int, ...]:
        """The axes of the later parent's table that belong to neither parent."""
        return tuple(axis for axis, slot in enumerate(self._scopes[parents[-1]]) if slot not in parents)

    def _table(self, mesp: Reduction, node: Lists, known: Conditioned, scope: list[int]) -> Array:
        """The log of the last slot's variance given the others, by steps of Cholesky's factorization."""
        lists = [self._lists[slot] for slot in scope]
        if np.prod([len(node.members[g]) for g in lists], dtype=float) > LARGEST_TABLE:
            raise Rejected("a tree's lists are too long to check")

        def cross(g: int, h: int) -> Array:
            block = mesp.entries.block(node.members[g], node.members[h]) - known.explained[g].T @ known.explained[h]
            return np.asarray(block / np.sqrt(known.variances[g])[:, None])

        left = known.variances[lists[-1]]
        if len(lists) > 1:
            first = cross(lists[0], lists[-1])
            left = left - first**2
        if len(lists) > 2:
            between, deviations = cross(lists[0], lists[1]), np.sqrt(known.variances[lists[1]])
            second = cross(lists[1], lists[2]) * deviations[:, None] - between[:, :, None] * first[:, None]
            second /= np.sqrt(np.maximum(known.variances[lists[1]] - between**2, TINY))[:, :, None]
            left = left[:, None] - second**2
        return np.asarray(np.log(np.maximum(left, TINY)))
