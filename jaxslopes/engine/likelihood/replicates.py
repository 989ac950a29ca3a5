"""How many probes each term needs for its Monte Carlo error to be small."""

import numpy as np

from jaxslopes.engine.backend import Array, choose, xp
from jaxslopes.engine.levels.problem import Problem
from jaxslopes.engine.likelihood.probes import Replicates
from jaxslopes.engine.likelihood.stochastic import Derivatives
from jaxslopes.engine.search.coordinates import Coordinates

# Probes start once a variational step is this many standard errors long or less, by the step's number.
WARM_UP = (1, 1, 10, 10, 10, np.inf)
# Monte Carlo error is held to this share of a standard error in the mean square, and to this total of squares.
NOISE, TOTAL_NOISE = 0.05, 0.03
# And to this share of a level's total variance, of which a fixed effect's standard error inherits half.
RELATIVE_NOISE = 0.006
MAX_REPLICATES = 1024


def next_replicates(
    problem: Problem,
    coordinates: Coordinates,
    local: Derivatives,
    replicates: Replicates,
    root: Array,
    noise_root: Array,
    length: Array,
    steps: Array,
) -> Replicates:
    """The probes for the next step. More are added only near the target, where they are not wasted."""
    levels, widths = np.array([each.Zy.shape for each in problem.terms]).T
    share = xp.diagonal(root.T @ root @ local.noise) / 4  # squared Monte Carlo errors, in standard errors
    allowed = min(NOISE**2, TOTAL_NOISE / len(share))
    relative = xp.sum(noise_root**2, axis=0) * coordinates.by_entry(local.expected) ** 2 / RELATIVE_NOISE**2
    by_term = zip(coordinates.parts(share), coordinates.parts(relative), problem.terms, strict=True)
    excess = xp.array([xp.maximum(s.mean() / allowed, r.max() / t.n_seen**2) for s, r, t in by_term])

    # An estimate of the noise from few replicates is itself noisy, where a few directions carry all of it.
    least = xp.where(local.separate & (levels > 1000), 2, 8)
    more = xp.where(excess > 1, xp.ceil(1.5 * xp.minimum(excess, 1e6) * replicates.counts), replicates.counts)
    more = xp.clip(more, least, MAX_REPLICATES).astype(int)
    more = xp.where(2 * more >= levels, levels, more)
    cycle = xp.where(~local.separate | (more >= levels), widths, replicates.cycle)
    near = length < xp.maximum(3 * xp.sqrt(share.mean()), 0.3)
    counts = xp.where(near, more, replicates.counts)
    refined = Replicates(counts, xp.where(near | ~local.separate, cycle, replicates.cycle))
    first = Replicates(xp.asarray(np.minimum(2, levels)), xp.asarray(np.where(levels > 2, 1, widths)))
    warm = length < xp.array(WARM_UP)[xp.minimum(steps, len(WARM_UP) - 1)]
    return choose(replicates.counts.any(), refined, choose(warm, first, replicates))
