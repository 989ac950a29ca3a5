"""Clusters follow the strong ties, keep to their size, and can be separated."""

import numpy as np
import pytest
from scipy import sparse

from jaxslopes.engine.solvers.clusters.partition import agglomerate, families, pack, separator


def planted(seed):
    """Twelve groups of 30 nodes in no order, with many ties within each and 40 weak ones between them."""
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.arange(360) // 30)
    ties = (groups[:, None] == groups) * (rng.random((360, 360)) < 0.15) * 1.0
    ties[tuple(rng.integers(0, 360, (2, 40)))] += 0.2
    return sparse.csr_array(ties + ties.T), groups


@pytest.mark.parametrize("seed", range(3))
def test_planted_groups_are_found(seed):
    graph, groups = planted(seed)
    labels = agglomerate(graph, np.ones(360, int), 40)
    homes = np.array([np.bincount(labels[groups == group]).argmax() for group in range(12)])
    assert len(set(homes)) == 12 and np.mean(labels == homes[groups]) > 0.97


@pytest.mark.parametrize("limit", [1, 3, 20, 10_000])
def test_no_cluster_is_too_large_and_the_separator_leaves_no_tie(limit):
    graph = planted(0)[0]
    sizes = 1 + np.arange(360) % 3
    labels = agglomerate(graph, sizes, limit)
    assert np.bincount(labels, sizes).max() <= max(limit, 3)
    ties = graph.tocoo()
    chosen = separator(graph, labels, sizes)
    between = labels[ties.row] != labels[ties.col]
    assert (chosen[ties.row] | chosen[ties.col])[between].all()
    assert chosen.sum() <= between.sum() / 2 and not chosen.all()


def test_bins_hold_every_cluster_with_little_to_spare():
    sizes = np.random.default_rng(0).integers(0, 41, 200)
    bins = pack(sizes, 40)
    assert np.bincount(bins, sizes).max() <= 40 and bins.max() < 1.15 * sizes.sum() / 40


def test_families_stop_at_the_limit():
    """Six teachers in schools 6, 7 and 8, which are in districts 9 and 10."""
    in_schools = np.array([[0, 1, 2, 3, 4, 5], [6, 6, 7, 7, 8, 8]])
    in_districts = np.array([[6, 7, 8], [9, 9, 10]])
    labels, crowded = families([in_schools, in_districts], np.ones(11, int), 4)
    found = {tuple(np.flatnonzero(labels == label)) for label in labels}
    assert found == {(0, 1, 6), (2, 3, 7), (4, 5, 8, 10), (9,)}
    assert np.flatnonzero(crowded).tolist() == [9]
