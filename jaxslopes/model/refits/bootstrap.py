"""Percentile intervals from a parametric bootstrap."""

import time
from contextlib import suppress

import numpy as np
from jaxtyping import Float

from jaxslopes.design.matrices.blueprint import NewRows
from jaxslopes.engine.analysis import estimate
from jaxslopes.errors import InputError, warn
from jaxslopes.model.prediction import predicting
from jaxslopes.model.record import distribution
from jaxslopes.model.refits.parameters import Parameter, Values, visit_variances
from jaxslopes.model.refits.source import Source
from jaxslopes.model.reports.progress import Progress


def bootstrap(
    source: Source, chosen: list[Parameter], level: float, draws: int, seed: int, watch: Progress
) -> Float[np.ndarray, "chosen 2"]:
    """Each parameter's percentile interval, from refits to responses that are drawn from the model."""
    record = source.record
    fit = record.generalised
    design = source.design
    rng = predicting.generator(draws, 2, seed)
    terms = dict(enumerate(source.with_own_columns().design.terms))
    ones = np.ones(len(design.y))
    offset = design.offset if fit and design.offset is not None else 0 * ones
    unseen = dict.fromkeys(terms, np.full(len(ones), -1))
    rows = NewRows(ones > 0, design.X, offset, {k: term.Z for k, term in terms.items()}, unseen)
    weights = ones if design.weights is None else design.weights
    # The copies of a binomial row are drawn together, as one row with all their trials.
    copies = ones if design.frequencies is None else design.frequencies
    if (copies % 1).any():
        raise InputError('a bootstrap needs weights that are whole numbers of rows; use method="profile"')
    if not distribution.has_trials(fit) and (copies != 1).any():
        raise InputError(
            "a bootstrap cannot draw one response for several copies of a row; repeat the rows instead"
        )
    values = []
    start = time.monotonic()
    for draw in range(draws):
        left = f", about {(time.monotonic() - start) * (draws - draw) / draw:,.0f} s left" if draw else ""
        watch.show(f"bootstrap fit {draw + 1} of {draws}{left}")
        eta = predicting.draw(record, rows, {k: term.ids for k, term in terms.items()}, rng)
        if fit:
            y = distribution.Distribution(fit).draw_outcomes(eta, weights, rng) / weights
        else:
            y = eta + predicting.draw_residuals(record, weights, rng, design.residuals)
        with suppress(InputError):  # as when no row falls in one of an ordinal response's categories
            solution, residual = source.refit(estimate, y=y)
            if solution.converged:
                own = solution.family_parameters if fit else {"sigma": solution.sigma2**0.5}
                found = Values(solution.beta, solution.covariances, own, residual)
                if design.residuals:
                    variances = visit_variances(design.residuals, residual, solution.sigma2)
                    found = found._replace(visit_variances=variances)
                values.append([each.value(found) for each in chosen])
    if len(values) < draws:
        warn(
            f"{draws - len(values)} of {draws} bootstrap fits did not converge, and the intervals leave them out"
        )
    # A correlation has no value in a draw where a variance is zero.
    known = [each[~np.isnan(each)] for each in np.reshape(values, (len(values), len(chosen))).T]
    shares = [(1 - level) / 2, (1 + level) / 2]
    return np.array(
        [np.quantile(each, shares, method="weibull") if len(each) else [np.nan] * 2 for each in known]
    )
