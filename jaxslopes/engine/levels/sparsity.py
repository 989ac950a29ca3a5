"""Where the direct solver's equations are not zero, and where each entry is stored.

Effects are numbered in the order of elimination. The largest term goes first, level by level, and so can each
term in which all before it are nested, since its block is then still diagonal. The others form a dense block.
One vector stores the upper triangle: for each eliminated term its diagonal blocks and then its entries with
later effects, and last the dense block. An entry's position in that vector is its slot.
"""

from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxslopes.engine.backend import Array, put, xp
from jaxslopes.engine.rows.pairs import all_pairs
from jaxslopes.engine.term import Rows, constant_within, width


class Pairs(NamedTuple):
    """The pairs of levels of two terms that have rows."""

    ids: Int[Array, " rows"]
    first: Int[Array, " pairs"]
    second: Int[Array, " pairs"]


class Edges(NamedTuple):
    """Each joins a level of an eliminated term to a later effect. Eliminating the level joins every two."""

    levels: Int[Array, " edges"]
    later: Int[Array, " edges"]  # counted from the end of this term
    left: Int[Array, " products"]
    right: Int[Array, " products"]
    slots: Int[Array, " products"]  # of the entry that joins those two edges' effects


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sparsity:
    order: tuple[int, ...] = field(metadata={"static": True})
    shapes: tuple[tuple[int, int], ...] = field(metadata={"static": True})  # levels and width, in that order
    edges: list[Edges | None]  # for each eliminated term; None if it has a table of all pairs
    ids: dict[tuple[int, int], Int[Array, " rows"]]  # each row's pair, for two places in the order
    slots: dict[tuple[int, int], Int[Array, "pairs q r"]]

    @property
    def starts(self) -> list[int]:
        """Each term's first effect, and then their total."""
        return np.cumsum([0, *(levels * q for levels, q in self.shapes)]).tolist()

    @property
    def d(self) -> int:
        """The order of the dense block."""
        return self.starts[-1] - self.starts[len(self.edges)]

    @property
    def sections(self) -> list[int]:
        """The first slot of each eliminated term's blocks and of its edges, of the dense block, and the total."""
        lengths = [0]
        for edges, (levels, q) in zip(self.edges, self.shapes, strict=False):
            lengths += [levels * q * q, q * (levels * self.d if edges is None else len(edges.later))]
        return np.cumsum([*lengths, self.d**2]).tolist()

    def slot(self, place: int, u: Any, v: Any) -> Int[Array, "..."]:
        """Of the entry for effects `u ≤ v`, where u is of the term at this place."""
        starts, eliminated = self.starts, len(self.edges)
        if place >= eliminated:
            return self.sections[-2] + (u - starts[eliminated]) * self.d + v - starts[eliminated]
        q, edges, (blocks, joins) = self.shapes[place][1], self.edges[place], self.sections[2 * place :][:2]
        own, later = u - starts[place], v - starts[place + 1]
        if edges is None:
            joined = own * self.d + later
        else:
            keys = edges.levels * starts[-1] + edges.later
            joined = np.searchsorted(keys, own // q * starts[-1] + later) * q + own % q
        return xp.where(later < 0, blocks + own * q + (v - starts[place]) % q, joins + joined)

    def fill_slots(self, pairs: dict[tuple[int, int], Pairs]) -> "Sparsity":
        def effects(place: int, levels: Any) -> Any:
            q = self.shapes[place][1]
            return self.starts[place] + levels[:, None] * q + xp.arange(q)[None]

        for place, (levels, _) in enumerate(self.shapes):
            own = effects(place, xp.arange(levels))
            u, v = own[:, :, None], own[:, None]
            self.slots[place, place] = self.slot(place, xp.minimum(u, v), xp.maximum(u, v))
        for (a, b), each in pairs.items():
            self.ids[a, b] = each.ids
            self.slots[a, b] = self.slot(
                a, effects(a, each.first)[:, :, None], effects(b, each.second)[:, None]
            )
        return self


def table_sparsity(rows: Rows) -> Sparsity:
    """Keeps every pair of levels, so it needs only shapes."""
    order, pairs = rows.by_size, {}
    for a, b in combinations(range(len(order)), 2):
        ids, count = all_pairs(rows, order[a], order[b])
        pairs[a, b] = Pairs(ids, *xp.divmod(xp.arange(count), rows.terms[order[b]].n_levels))
    return _outline(rows, order, [None]).fill_slots(pairs)


def nested_chain(rows: Rows) -> list[int]:
    """The terms that can be eliminated level by level. This and all below need the ids in NumPy."""
    largest, *others = rows.by_size
    chain = [largest]
    for k in sorted(others, key=lambda k: -rows.terms[k].n_levels):
        if constant_within(rows.terms[k].ids, rows.terms[chain[-1]].ids, rows.terms[chain[-1]].n_levels):
            chain.append(k)
    return chain


def observed_pairs(rows: Rows, order: list[int]) -> dict[tuple[int, int], Pairs]:
    pairs = {}
    for a, b in combinations(range(len(order)), 2):
        cells, count = all_pairs(rows, order[a], order[b])
        if count > 8 * len(cells):
            seen, ids = xp.unique(cells, return_inverse=True)
        else:  # quicker than sorting
            seen = xp.flatnonzero(xp.bincount(cells, minlength=count))
            ids = put(xp.zeros(count, int), seen, xp.arange(len(seen)))[cells]
        pairs[a, b] = Pairs(ids, *xp.divmod(seen, rows.terms[order[b]].n_levels))
    return pairs


def degrees(
    rows: Rows, order: list[int], pairs: dict[tuple[int, int], Pairs], place: int
) -> Int[np.ndarray, " levels"]:
    """How many edges each level of an eliminated term has."""
    counts = np.zeros(rows.terms[order[place]].n_levels, int)
    for b in range(place + 1, len(order)):
        counts += width(rows.terms[order[b]]) * np.bincount(pairs[place, b].first, minlength=len(counts))
    return counts


def observed_sparsity(
    rows: Rows, order: list[int], pairs: dict[tuple[int, int], Pairs], eliminated: int
) -> Sparsity:
    """Keeps only the pairs that have rows. Nesting ensures that elimination fills no others but the dense block's."""
    sparsity = _outline(rows, order, [])
    starts, total = sparsity.starts, sparsity.starts[-1]
    for a in range(eliminated):
        keys = [np.zeros(0, int)]
        for b, (_, r) in list(enumerate(sparsity.shapes))[a + 1 :]:
            firsts = pairs[a, b].first * total + starts[b] - starts[a + 1] + pairs[a, b].second * r
            keys.append(np.add.outer(firsts, np.arange(r)).ravel())
        levels, later = np.divmod(np.sort(np.concatenate(keys)), total)
        edge = np.arange(len(levels))
        counts = np.cumsum(degrees(rows, order, pairs, a))[levels] - edge
        left = np.repeat(edge, counts)
        right = np.arange(len(left)) - np.repeat(np.cumsum(counts) - counts - edge, counts)
        sparsity.edges.append(Edges(levels, later, left, right, np.empty_like(left)))  # type: ignore[arg-type]
    for a, edges in enumerate(sparsity.edges):
        assert edges is not None
        effect = edges.later + starts[a + 1]
        u, v = effect[edges.left], effect[edges.right]
        edges.slots[:] = sparsity.slot(eliminated, u, v)
        for b in range(a + 1, eliminated):
            within = np.flatnonzero((starts[b] <= u) & (u < starts[b + 1]))
            edges.slots[within] = sparsity.slot(b, u[within], v[within])
    return sparsity.fill_slots(pairs)


def _outline(rows: Rows, order: list[int], edges: list[Edges | None]) -> Sparsity:
    shapes = tuple((rows.terms[k].n_levels, width(rows.terms[k])) for k in order)
    return Sparsity(tuple(order), shapes, edges, {}, {})
