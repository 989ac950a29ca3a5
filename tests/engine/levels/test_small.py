"""Algebra on stacks of small matrices."""

import jax
import numpy as np
from numpy.testing import assert_allclose
from support.oracle import Case, both_ways

from jaxslopes.engine.backend.arrays import using
from jaxslopes.engine.levels import small


@both_ways()
def test_sums_over_many_levels_are_batched_without_loss():
    rng = np.random.default_rng(0)
    left, stack = rng.normal(size=(20_001, 2, 2)), rng.normal(size=(20_001, 2, 30))
    with using(np if Case.on_numpy else jax.numpy):
        sums = small.gram(stack, left), small.gram_through(left, stack)
    assert_allclose(sums[0], np.einsum("iqa,iqb->ab", stack, left))
    assert_allclose(sums[1], np.einsum("iqa,iqb->ab", left @ stack, left @ stack))
