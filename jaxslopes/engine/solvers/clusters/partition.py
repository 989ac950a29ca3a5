"""Groups the nodes of a weighted graph into clusters along its strongest ties. It runs on the host."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

Nodes = Int[np.ndarray, " nodes"]

# In each round, only ties this share as strong as a typical node's best may merge. Weak ones wait, so that they
# do not use up the room that a cluster needs for its own members.
PATIENCE = 0.5
MAX_ROUNDS = 200


def families(
    nestings: list[Int[np.ndarray, "2 children"]], sizes: Nodes, limit: int
) -> tuple[Nodes, Bool[np.ndarray, " nodes"]]:
    """Puts children with their parents. It gives each node's family, and the parents whose own would pass the limit.

    Each of the `nestings` has some children and each one's parent. Those with the smallest families come first.
    """

    def joined(ties: np.ndarray) -> Nodes:
        graph = sparse.coo_array((np.ones(ties.shape[1]), tuple(ties)), shape=(len(sizes),) * 2)
        return connected_components(graph, directed=False)[1]

    kept = np.zeros((2, 0), int)
    crowded = np.zeros(len(sizes), bool)
    for ties in nestings:
        labels = joined(np.hstack([kept, ties]))
        parents = ties[1]
        crowded[parents] |= np.bincount(labels, sizes)[labels[parents]] > limit
        kept = np.hstack([kept, ties[:, ~crowded[ties].any(axis=0)]])
    return joined(kept), crowded


def agglomerate(graph: sparse.csr_array, sizes: Nodes, limit: int) -> Nodes:
    """Each node's cluster, where no cluster's `sizes` sum to more than `limit`. The graph is symmetric.

    A tie's strength is its share of the smaller side's total weight. In each round a random half of the clusters
    stay where they are, and each of the others may join the one to which it is most strongly tied.
    """
    rng = np.random.default_rng(0)
    ties = graph.tocoo()
    outside = ties.row != ties.col
    rows, columns, weights = ties.row[outside], ties.col[outside], ties.data[outside]
    volumes = np.bincount(rows, weights, len(sizes))
    labels = np.arange(len(sizes))
    for _ in range(MAX_ROUNDS):
        fits = sizes[rows] + sizes[columns] <= limit
        rows, columns, weights = rows[fits], columns[fits], weights[fits]
        if not len(rows):
            break
        strengths = weights / np.minimum(volumes[rows], volumes[columns])
        merged = _merge(rows, columns, strengths, sizes, limit, rng.random(len(sizes)) < 0.5)
        labels = merged[labels]
        sizes = np.bincount(merged, sizes).astype(int)
        volumes = np.bincount(merged, volumes)
        rows, columns = merged[rows], merged[columns]
        outside = rows != columns
        shape = len(sizes), len(sizes)
        ties = sparse.csr_array((weights[outside], (rows[outside], columns[outside])), shape=shape).tocoo()
        rows, columns, weights = ties.row, ties.col, ties.data
    return labels


def _merge(
    rows: np.ndarray,
    columns: np.ndarray,
    strengths: Float[np.ndarray, " ties"],
    sizes: Nodes,
    limit: int,
    stays: Bool[np.ndarray, " nodes"],
) -> Nodes:
    """Each node's number after one round. The ties are in the order of their `rows`."""
    firsts = np.flatnonzero(np.diff(rows, prepend=-1))
    best = np.maximum.reduceat(strengths, firsts)
    is_best = strengths == np.repeat(best, np.diff(firsts, append=len(rows)))
    wanted = np.flatnonzero(
        is_best & ~stays[rows] & stays[columns] & (strengths >= PATIENCE * np.median(best))
    )
    wanted = wanted[np.diff(rows[wanted], prepend=-1) != 0]

    # Those who want to join a node are let in from the most strongly tied, for as long as there is room.
    wanted = wanted[np.lexsort((-strengths[wanted], columns[wanted]))]
    guests, hosts = rows[wanted], columns[wanted]
    totals = np.cumsum(sizes[guests])
    earlier = np.maximum.accumulate(np.where(np.diff(hosts, prepend=-1) != 0, totals - sizes[guests], 0))
    admitted = sizes[hosts] + totals - earlier <= limit
    homes = np.arange(len(sizes))
    homes[guests[admitted]] = hosts[admitted]
    return (np.cumsum(homes == np.arange(len(sizes))) - 1)[homes]


def separator(graph: sparse.csr_array, labels: Nodes, sizes: Nodes) -> Bool[np.ndarray, " nodes"]:
    """Few nodes, without which no tie is left between clusters. Each such tie gives up its busier end."""
    ties = graph.tocoo()
    between = labels[ties.row] != labels[ties.col]
    rows, columns = ties.row[between], ties.col[between]
    cut = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=graph.shape)
    busy = np.diff(cut.indptr) / sizes
    rank = np.argsort(np.argsort(busy, kind="stable"))
    chosen = np.zeros(len(sizes), bool)
    chosen[rows[rank[rows] > rank[columns]]] = True
    # A node is not needed if the other ends of all its ties were chosen too.
    for node in np.flatnonzero(chosen)[np.argsort(rank[chosen])]:
        chosen[node] = not chosen[cut.indices[cut.indptr[node] : cut.indptr[node + 1]]].all()
    return chosen


def pack(sizes: Int[np.ndarray, " clusters"], room: int) -> Int[np.ndarray, " clusters"]:
    """A bin for each cluster, so that few bins of this room hold them all. The largest are topped up with the smallest."""
    order = np.argsort(-sizes, kind="stable").tolist()
    lengths = sizes.tolist()
    bins = np.empty(len(order), int)
    first, last, count = 0, len(order) - 1, 0
    while first <= last:
        left = room
        while first <= last and lengths[order[first]] <= left:
            bins[order[first]] = count
            left -= lengths[order[first]]
            first += 1
        while first <= last and lengths[order[last]] <= left:
            bins[order[last]] = count
            left -= lengths[order[last]]
            last -= 1
        count += 1
    return bins
