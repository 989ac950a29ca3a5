"""Each family's density, derivatives, moments, cdf and draws, against SciPy, exact arithmetic and each other."""

import decimal
import math
from decimal import Decimal
from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from support.glmm_oracle import LATENT, tweedie_log_density

from jaxslopes import InputError
from jaxslopes.engine.backend.arrays import using
from jaxslopes.engine.generalised.families import Parameters, Truncated, ZeroInflated
from jaxslopes.engine.generalised.responses import choose_family

TRIALS = 12


class Case(NamedTuple):
    name: str
    reported: tuple[float, ...]  # with the probability of an extra zero last
    link: str | None = None
    wrapper: type | None = None

    def __str__(self):
        return "-".join(filter(None, [self.wrapper and self.wrapper.__name__, self.name, self.link]))

    @property
    def family(self):
        base = choose_family(self.name, self.link)
        return self.wrapper(base) if self.wrapper else base

    @property
    def trials(self):
        return TRIALS if self.family.has_trials else 1

    def outcomes(self):
        if self.family.discrete:
            return np.array([0, 1, 2, 5, 11, 12 if self.trials > 1 else 150.0])[int(self.family.truncated) :]
        if self.name == "beta":
            return np.array([1e-12, 1e-3, 0.3, 0.8, 1 - 1e-9])
        return np.array([0, 1e-9, 0.02, 1, 7, 60, 400])[int(self.name == "gamma") :]

    def expected(self, k, eta):
        """The log density of these outcomes, from SciPy."""
        own, zero = self._plain(k, eta), self._plain(0 * k, eta)
        if self.wrapper is Truncated:
            return np.where(k > 0, own - np.log(-np.expm1(zero)), -np.inf)
        if self.wrapper is ZeroInflated:
            extra = self.reported[-1]
            return np.logaddexp(np.where(k == 0, np.log(extra), -np.inf), np.log1p(-extra) + own)
        return own

    def _plain(self, k, eta):
        mean, (first, second, *_) = np.exp(eta), (*self.reported, 0, 0)
        latent = LATENT.get(self.family.link, stats.logistic)
        share, rest = latent.cdf(eta), latent.sf(eta)
        return {
            "poisson": lambda: stats.poisson.logpmf(k, mean),
            "binomial": lambda: stats.binom.logpmf(k, TRIALS, share),
            "negative_binomial": lambda: stats.nbinom.logpmf(k, first, first / (first + mean)),
            "nbinom1": lambda: stats.nbinom.logpmf(k, mean / first, 1 / (1 + first)),
            "gamma": lambda: stats.gamma.logpdf(k, first, scale=mean / first),
            "beta": lambda: stats.beta.logpdf(k, first * share, first * rest),
            "beta_binomial": lambda: stats.betabinom.logpmf(k, TRIALS, first * share, first * rest),
            "tweedie": lambda: tweedie_log_density(k, mean, first, second, range(1, 300)),
        }[self.name]()


COUNTS = [Case("poisson", ()), Case("negative_binomial", (1.7,)), Case("nbinom1", (1.3,))]
CASES = [
    *COUNTS[1:],
    Case("gamma", (2.5,)),
    Case("tweedie", (0.9, 1.4)),
    *(Case(name, (14.0,), link) for name in ("beta", "beta_binomial") for link in LATENT),
    *(each._replace(wrapper=Truncated) for each in COUNTS),
    *(
        each._replace(reported=(*each.reported, 0.3), wrapper=ZeroInflated)
        for each in (*COUNTS, Case("binomial", ()), Case("beta_binomial", (4.0,)))
    ),
]
every_case = pytest.mark.parametrize("case", CASES, ids=str)


@pytest.fixture(autouse=True)
def on_numpy():
    with using(np):
        yield


def evaluate(family, y, eta, free, trials=1):
    """Each row's log-likelihood, and its derivatives in η and in the free parameters, as the engine gets them."""
    weights = trials + 0 * y
    rows = Parameters(free, None, None, weights)
    beside_nodes = [each[None] if np.ndim(each) else each for each in free]
    at_nodes = y[None], eta[None], Parameters(beside_nodes, None, None, weights[None])
    density = family.log_density(*at_nodes)
    value = weights * density[0] + family.constant(y, weights, rows)
    slopes = [each[0] for each in family.slopes(*at_nodes, density)]
    scores = family.parameter_scores(y, slopes, rows) if len(free) else np.zeros((len(y), 0))
    return value, weights * family.score(*at_nodes)[0], weights[:, None] * scores


def free_of(family, reported):
    return family.from_reported(reported)[0].free


def grid(case, etas=(-9, -2, 0.3, 1.5, 3)):
    """Every outcome with every η."""
    k, eta = (each.ravel() for each in np.meshgrid(case.outcomes(), np.array(etas, float)))
    return k / case.trials, eta


def by_row(free, rows):
    return tuple(each + 0.3 * np.cos(k + np.arange(rows)) for k, each in enumerate(free))


@every_case
def test_the_density_is_scipys(case):
    y, eta = grid(case)
    found = evaluate(case.family, y, eta, free_of(case.family, case.reported), case.trials)[0]
    expected = case.expected(np.round(y * TRIALS) if case.trials > 1 else y, eta)
    known = np.isfinite(expected)  # SciPy's binomial underflows
    assert_allclose(found[known], expected[known], rtol=1e-9, atol=1e-10)


@every_case
def test_the_scores_are_the_densitys_slopes_with_parameters_by_row(case):
    y, eta = grid(case)
    point = np.array([eta, *by_row(free_of(case.family, case.reported), len(y))])

    def at(point):
        return evaluate(case.family, y, point[0], tuple(point[1:]), case.trials)

    steps = 1e-5 * np.eye(len(point))[:, :, None]
    differences = [(at(point + step)[0] - at(point - step)[0]) / 2e-5 for step in steps]
    value, *scores = at(point)
    assert np.all(
        abs(np.column_stack(scores).T - differences) < 1e-7 * (1 + abs(value) + np.abs(differences))
    )


@every_case
def test_parameters_by_row_are_each_rows_own(case):
    family, (y, eta) = case.family, grid(case, [0.4])
    trials, free = case.trials + 0 * y, by_row(free_of(family, case.reported), len(y))

    def everything(rows, free):
        reported = [each.from_free(value) for each, value in zip(family.named_parameters, free, strict=True)]
        given = eta[rows], trials[rows], reported
        of_fit = evaluate(family, y[rows], eta[rows], free, case.trials)
        moments = family.mean(eta[rows], reported), family.variance(*given)
        return np.column_stack([*of_fit, *moments, *family.cdf_step(y[rows], *given)])

    singly = [everything([row], [each[row] for each in free]) for row in range(len(y))]
    assert_allclose(everything(slice(None), free), np.vstack(singly), rtol=1e-10, atol=1e-13)


def test_compiled_densities_are_numpys():
    """One program holds them all, since each takes a while to compile."""
    cases = [CASES[k] for k in (2, 3, 4, 7, 12, 14)]
    given = []
    for case in cases:
        y, eta = grid(case, [-2, 1])
        dispersion, *others = free_of(case.family, case.reported)
        given.append((y, eta, (dispersion + np.linspace(-5, 5, len(y)), *others)))

    def run(given):
        return [evaluate(each.family, *one, each.trials) for each, one in zip(cases, given, strict=True)]

    with using(jax.numpy):
        compiled = jax.jit(run)(given)
    for found, expected in zip(jax.tree.leaves(compiled), jax.tree.leaves(run(given)), strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-10)


@every_case
def test_wild_predictors_and_rows_without_weight_stay_finite(case):
    y, eta = grid(case, [-1e4, -300, -40, 40, 300, 1e4])
    free = free_of(case.family, case.reported)
    assert all(np.isfinite(each).all() for each in evaluate(case.family, y, eta, free, case.trials))
    assert all((each == 0).all() for each in evaluate(case.family, 0 * y, eta, free, 0))
    assert np.isfinite(case.family.start(0 * y, 0 * y)).all()


@every_case
def test_the_moments_and_the_cdf_are_sums_of_the_density(case):
    family, eta, trials = case.family, np.array([0.4]), np.array([case.trials])
    if family.discrete:
        k = np.arange(TRIALS + 1.0 if family.has_trials else 120.0)
        mass = np.exp(case.expected(k, eta))
        below = np.cumsum(mass)
    else:
        t = np.linspace(-22, 22 if case.name == "beta" else 4, 1001)
        k = special.expit(t) if case.name == "beta" else np.exp(t)
        density = np.exp(case.expected(k, eta)) * k * (1 - k * (case.name == "beta"))
        zero = np.exp(case.expected(np.zeros(1), eta)) * (case.name == "tweedie")
        mass = np.r_[zero, density * (t[1] - t[0])]
        below = np.r_[zero, zero + integrate.cumulative_simpson(density, x=t, initial=0)]
        k = np.r_[0, k]
    y, given = k / trials, (eta + 0 * k, trials + 0 * k, case.reported)
    assert_allclose(family.mean(eta, case.reported), mass @ y)
    assert_allclose(family.variance(eta, trials, case.reported), trials * (mass @ y**2 - (mass @ y) ** 2))
    assert_allclose(family.cdf(k, *given), below, atol=1e-12 if family.discrete else 1e-5)
    assert_allclose(family.probability_of_zero(*given), mass[0])
    steps = mass if family.discrete else mass * (k == 0)
    assert_allclose(np.diff(family.cdf_step(y, *given), axis=0)[0], steps, atol=1e-12)


def assert_draws_follow_the_cdf(family, eta, trials, reported):
    rng = np.random.default_rng(0)
    drawn = family.draw(rng, eta, trials, reported) / trials
    assert family.allows(drawn, trials).all()
    low, high = family.cdf_step(drawn, eta, trials, reported)
    assert stats.kstest(low + rng.random(len(eta)) * (high - low), "uniform").pvalue > 0.002


@every_case
def test_the_draws_follow_the_cdf(case):
    family, eta = case.family, np.linspace(-2, 1, 20_000)
    free = by_row(free_of(family, case.reported), len(eta))
    reported = family.reported(Parameters(free, None, None), None)
    assert_draws_follow_the_cdf(family, eta, case.trials + 0 * eta, reported)


@pytest.mark.parametrize("case", COUNTS, ids=str)
def test_truncated_counts_with_a_tiny_mean_are_still_counts(case):
    family, eta = Truncated(case.family), np.full(5000, -60.0)
    assert_draws_follow_the_cdf(family, eta, np.ones_like(eta), case.reported)
    # nbinom1 tends to the logarithmic distribution, and the others to a certain 1.
    limit = stats.logser(1.3 / 2.3) if case.name == "nbinom1" else stats.randint(1, 2)
    assert_allclose(family.mean(eta, case.reported), limit.mean())
    assert_allclose(family.cdf(1 + 0 * eta, eta, 1, case.reported), limit.cdf(1))


def log_gamma(x):
    """To 40 digits or more, by Stirling's series after a shift."""
    z = x + 200
    series = 1 / (12 * z) - 1 / (360 * z**3) + 1 / (1260 * z**5) - 1 / (1680 * z**7) + 1 / (1188 * z**9)
    constant = Decimal("0.91893853320467274178032973640561763986139747363778")
    return (z - Decimal("0.5")) * z.ln() - z + constant + series - math.prod(x + j for j in range(200)).ln()


def exact(name, k, n, eta, free):
    """The textbook's log density, in decimal arithmetic."""
    mean, phi = eta.exp(), free.exp()
    a, b = phi * mean / (1 + mean), phi / (1 + mean)
    log_beta = log_gamma(a) + log_gamma(b) - log_gamma(phi)
    if name == "gamma":
        return phi * (phi * k / mean).ln() - phi * k / mean - k.ln() - log_gamma(phi)
    if name == "beta":
        return (a - 1) * k.ln() + (b - 1) * (1 - k).ln() - log_beta
    if name == "nbinom1":
        shape = mean / phi
        ways = log_gamma(k + shape) - log_gamma(shape) - log_gamma(k + 1)
        return ways + k * free - (k + shape) * (1 + phi).ln()
    ways = log_gamma(n + 1) - log_gamma(k + 1) - log_gamma(n - k + 1)
    return ways + log_gamma(a + k) + log_gamma(b + n - k) - log_gamma(phi + n) - log_beta


@pytest.mark.parametrize(
    ("name", "k", "n", "eta", "phi"),
    [
        ("gamma", 1.001, 1, 0, 1e6),
        ("gamma", 1.00002e9, 1, np.log(1e9), 1e10),
        ("gamma", 1e-200, 1, -20, 0.01),
        ("beta", 0.5001, 1, 0, 1e8),
        ("beta", 2e-9, 1, -20, 1e10),
        ("beta", 0.4, 1, -800, 3),
        ("nbinom1", 7, 1, 1, 1e-8),
        ("nbinom1", 0, 1, 1, 1e-8),
        ("nbinom1", 4, 1, 1, 2e-3),
        ("nbinom1", 1.0001e9, 1, np.log(1e9), 2),
        ("nbinom1", 3e12, 1, np.log(1e12), 1e12),
        ("nbinom1", 3, 1, -150, 5),
        ("beta_binomial", 3, 10, 0.5, 1e14),
        ("beta_binomial", 3, 10, 0.5, 3e3),
        ("beta_binomial", 0, 10, 0.5, 1e-8),
        ("beta_binomial", 501_000, 1e6, 0, 1e13),
        ("beta_binomial", 300_000, 1e6, 0, 5),
        ("beta_binomial", 2, 10, -800, 5),
    ],
)
def test_extremes_keep_their_digits(name, k, n, eta, phi):
    """A score is held to its own size even where it vanishes, since its sign tells the search whether to come back."""
    found = evaluate(choose_family(name, None), np.array([k / n]), np.array([eta], float), np.log([phi]), n)
    with decimal.localcontext(prec=70):
        k, n, eta, free, h = map(Decimal, (k, n, eta, np.log(phi), "1e-12"))
        in_eta = (exact(name, k, n, eta + h, free) - exact(name, k, n, eta - h, free)) / (2 * h)
        in_free = (exact(name, k, n, eta, free + h) - exact(name, k, n, eta, free - h)) / (2 * h)
        expected = [float(each) for each in (exact(name, k, n, eta, free), in_eta, in_free)]
    assert_allclose(np.column_stack(found)[0], expected, rtol=1e-6)
    assert_allclose(found[0], expected[0], rtol=1e-9)


@pytest.mark.parametrize("power", [1.005, 1.01, 1.1, 1.3, 1.5, 1.8, 1.99, 1.9999])
def test_tweedies_series_is_the_whole_sum(power):
    """From a small fraction of an event to 20,000 of them, on both sides of where the sum becomes an integral."""
    family, y = choose_family("tweedie", None), np.tile([1e-9, 1.0, 1e9], 12)
    events = np.geomspace(1e-3, 2e4, len(y))
    log_phi = np.log(y ** (2 - power) / (events * (2 - power)))
    eta, logit = np.log(y) + 0.1 / np.sqrt(1 + events), special.logit(power - 1)

    def summed(log_phi, logit):
        windows = np.maximum(events - 12 * events**0.5, 1).astype(int), events + 12 * events**0.5 + 30
        return np.array([
            tweedie_log_density(*row, 1 + special.expit(logit), np.arange(first, last))
            for *row, first, last in zip(y, np.exp(eta), np.exp(log_phi), *windows, strict=True)
        ])  # fmt: skip

    def at(log_phi, logit):
        return evaluate(family, y, eta, (log_phi, logit))

    value, _, scores = at(log_phi, logit)
    assert_allclose(value, summed(log_phi, logit), rtol=1e-10, atol=1e-9 / (power - 1) ** 0.8)
    for score, (a, b) in zip(scores.T, 1e-6 * np.eye(2), strict=True):
        difference = (at(log_phi + a, logit + b)[0] - at(log_phi - a, logit - b)[0]) / 2e-6
        # The rounding of terms that grow as 1/(power - 1) is in the differences.
        assert_allclose(score, difference, rtol=1e-5, atol=max(1e-5, 2e-9 / (power - 1) ** 2))


@pytest.mark.parametrize(("phi", "power"), [(1e-12, 1.5), (0.3, 2 - 1e-7)])
def test_tweedie_tends_to_the_gamma(phi, power):
    y = 1 + np.sqrt(phi) * np.array([-1.5, 0.2, 3])
    tweedie, gamma = choose_family("tweedie", None), choose_family("gamma", None)
    found = evaluate(tweedie, y, 0 * y, free_of(tweedie, [phi, power]))
    expected = evaluate(gamma, y, 0 * y, [-np.log(phi)])
    assert_allclose(found[0], expected[0], atol=1e-5)
    assert_allclose(found[2][:, 0], -expected[2][:, 0], atol=1e-4)
    assert_allclose(tweedie.cdf(y, 0 * y, 1, [phi, power]), gamma.cdf(y, 0 * y, 1, [1 / phi]), atol=1e-6)


@pytest.mark.parametrize(("phi", "power"), [(1, 1.01), (0.01, 1.01), (0.02, 1.5), (1, 1.99), (30, 1.7)])
def test_tweedies_cdf_is_the_whole_sum(phi, power):
    y, j = np.array([1e-3, 0.7, 2, 2.2, 3, 9]), np.arange(1, 900)[:, None]
    events, scale = 2 ** (2 - power) / (phi * (2 - power)), phi * (power - 1) * 2 ** (power - 1)
    terms = stats.poisson.pmf(j, events) * stats.gamma.cdf(y, j * (2 - power) / (power - 1), scale=scale)
    found = choose_family("tweedie", None).cdf(y, np.log(2 + 0 * y), 1, [phi, power])
    assert_allclose(found, np.exp(-events) + terms.sum(axis=0), atol=1e-11)


@pytest.mark.parametrize("phi", [0.01, 3, 400, 1e4, 1e14])
@pytest.mark.parametrize("eta", [-4.0, 0.5])
def test_the_beta_binomials_cdf_with_many_trials(phi, eta):
    k, n, share = np.arange(0, 3001.0), 3000, special.expit(eta)
    truth = stats.betabinom(n, phi * share, phi * (1 - share)) if phi < 1e9 else stats.binom(n, share)
    found = choose_family("beta_binomial", None).cdf(k[::7], eta + 0 * k[::7], n, [phi])
    assert_allclose(found, np.cumsum(truth.pmf(k))[::7], atol=1e-8)


@pytest.mark.parametrize(
    ("wrapper", "name", "advice"),
    [
        (ZeroInflated, "gamma", "hurdle="),
        (ZeroInflated, "beta", "hurdle="),
        (ZeroInflated, "tweedie", "zeros of its own"),
        (Truncated, "beta_binomial", "zero_inflation="),
    ],
)
def test_a_wrapper_refuses_a_family_that_it_does_not_suit(wrapper, name, advice):
    with pytest.raises(InputError, match=advice):
        wrapper(choose_family(name, None))


def test_a_link_that_allows_negative_means_is_refused():
    with pytest.raises(InputError, match='means negative.*link="log"'):
        choose_family("gamma", "inverse")
