"""A row's site, and the rules that renew it from the mean and variance of the row's linear predictor η."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxslopes.engine.backend import Array, fori_loop, slice_at, xp
from jaxslopes.engine.families import Family, Parameters
from jaxslopes.engine.families.family import AtNodes, Each

# A site's precision is at least this for each unit of weight, and a variance of η at least this over the precision.
LEAST_PRECISION, LEAST_VARIANCE = 1e-13, 1e-6
# Derivatives beyond a family's score are central differences of this width.
WIDTH = 1e-3
# Expectation propagation's Gauss–Hermite rules, with the largest typical variance of η for which each is used.
NODES, VARIANCES = (4, 8, 12, 20, 32, 48), (0.02, 0.4, 1.3, 3.0, 8.0)
NODES_AT_ONCE = 4


class Sites(NamedTuple):
    """Row by row, `exp(linear·η - precision·η²/2)` stands for the likelihood."""

    precision: Each
    linear: Each
    skew: Each | None  # Laplace's: the slope in η of the log determinant's part of the likelihood


class Renewed(NamedTuple):
    sites: Sites
    log_likelihood: Each  # the row's part
    slopes: list[Each]  # the family's, averaged over η


class Observed(NamedTuple):
    family: Family
    parameters: Parameters
    y: Each
    weights: Each

    def log_density(self, eta: AtNodes) -> AtNodes:
        return self.family.log_density(self.y[None], eta, self.parameters)

    def score(self, eta: AtNodes) -> AtNodes:
        return self.weights[None] * self.family.score(self.y[None], eta, self.parameters)

    def slopes(self, eta: AtNodes, weights: AtNodes, density: AtNodes | None = None) -> list[Each]:
        """Summed over the nodes with these weights."""
        if not len(self.parameters.free):
            return []
        density = self.log_density(eta) if density is None else density
        return [
            (weights * s).sum(axis=0) for s in self.family.slopes(self.y[None], eta, self.parameters, density)
        ]

    def site(self, at: Each, score: Each, precision: Each, skew: Each | None = None) -> Sites:
        precision = xp.maximum(precision, LEAST_PRECISION * self.weights)
        return Sites(precision, score + precision * at, skew)


def derivatives(row: Observed, at: Each) -> tuple[Each, Each, Each]:
    """The log-likelihood's first, its second negated, and its third."""
    below, score, above = row.score(_around(at))
    return score, (below - above) / (2 * WIDTH), (above - 2 * score + below) / WIDTH**2


def laplace(row: Observed, mode: Each, shift: Each, variance: Each) -> Renewed:
    """Newton's site at the mode. `shift` leads from there to the mean, as the skew moves it.

    The gradient in a family's parameter is then its score's mean, to second order in η.
    """
    score, precision, third = derivatives(row, mode)
    tilt, spread = shift / (2 * WIDTH), variance / (2 * WIDTH**2)
    slopes = row.slopes(_around(mode), xp.stack([spread - tilt, 1 - 2 * spread, spread + tilt]))
    sites = row.site(mode, score, precision, variance * third / 2)
    return Renewed(sites, row.weights * row.log_density(mode[None])[0], slopes)


def propagate(row: Observed, old: Sites, mean: Each, variance: Each, rule: Int[Array, ""]) -> Renewed:
    """Expectation propagation: puts the likelihood in place of the site, and matches η's mean and variance.

    The nodes lie under η's present distribution, which at the fixed point already has those moments.
    """
    copies, nodes, masses = row.family.copies(row.weights), *(xp.asarray(each)[rule] for each in _RULES)
    variance = xp.maximum(variance, LEAST_VARIANCE * copies / xp.maximum(old.precision, copies))
    deviation, score = xp.sqrt(variance), old.linear - old.precision * mean
    power, centre = row.weights / copies, row.log_density(mean[None])
    # In the standard normal x, η is a line and the site's logarithm a parabola.
    line = xp.stack([mean, deviation])
    parabola = xp.stack(
        [power * centre[0], score * deviation / copies, -old.precision * variance / (2 * copies)]
    )

    def add(index: Array, sums: tuple[Array, list[Each]]) -> tuple[Array, list[Each]]:
        x, mass = (slice_at(each, index * NODES_AT_ONCE, NODES_AT_ONCE) for each in (nodes, masses))
        powers = xp.stack([xp.ones_like(x), x, x * x], axis=1)
        eta = powers[:, :2] @ line
        density = row.log_density(eta)
        ratio = xp.exp(xp.clip(power[None] * density - powers @ parabola, -200, 200))
        slopes = row.slopes(eta, mass[:, None] * ratio, density) if sums[1] else []
        return sums[0] + (mass[:, None] * powers).T @ ratio, [
            a + b for a, b in zip(sums[1], slopes, strict=True)
        ]

    nothing = xp.zeros((3, len(mean))), row.slopes(mean[None][:0], centre[:0], centre[:0])
    (total, first, second), slopes = fori_loop(0, xp.asarray(NODES)[rule] // NODES_AT_ONCE, add, nothing)
    # Far from the fixed point the nodes miss the mass, and the moments show only which way to go.
    offset = first / total
    spread = xp.clip(second / total - offset**2, 0.25, 4)
    used = copies * (row.weights > 0)
    precision = xp.maximum(old.precision + used * (1 / spread - 1) / variance, old.precision / 20)
    sites = row.site(mean, score + used * offset / (spread * deviation), precision)
    return Renewed(sites, row.weights * centre[0] + used * xp.log(total), [each / total for each in slopes])


def rule_for(variance: Float[Array, ""]) -> Int[Array, ""]:
    return xp.sum(variance > xp.asarray(VARIANCES))


def hermite(count: int) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, " count"]]:
    """Nodes and masses for a standard normal."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(count)
    return nodes, masses / masses.sum()


def _around(at: Each) -> AtNodes:
    return at[None] + WIDTH * xp.arange(-1.0, 2.0)[:, None]


_RULES = np.stack([np.pad(hermite(count), ((0, 0), (0, NODES[-1] - count))) for count in NODES], axis=1)
