"""Turns the engine's results into a record."""

import numpy as np

from jaxslopes.design.build import Design
from jaxslopes.engine.analysis import Analysis
from jaxslopes.model.describing import describe, quartiles
from jaxslopes.model.record import Facts, Fixed, Linked, Random, Record, Training


def record(design: Design, analysis: Analysis, changes: list[float]) -> tuple[Record, Training]:
    solution, inference, errors, spread = (
        analysis.solution,
        analysis.inference,
        analysis.errors,
        analysis.sampling,
    )
    noise, variances = inference.monte_carlo_errors, inference.conditional_variances
    assert variances is not None
    n, random = len(design.y), []
    rows = describe(
        design, np.asarray(solution.beta), list(map(np.asarray, solution.effects)), analysis.bases
    )
    for k, basis in enumerate(analysis.bases):
        each = Random(
            effects=np.asarray(solution.effects[k]),
            variances=np.asarray(variances[k]),
            noise=np.zeros(basis.shape) if noise is None else np.asarray(noise.covariances[k]),
            extent=rows.extents[k],
            basis=basis,
            prior=np.asarray(analysis.relative[k]),
            spread=np.zeros((0, *basis.shape)) if spread is None else np.asarray(spread.covariances[k]),
            own=np.asarray(errors.own[k]),
            factor=np.asarray(errors.factors[k]),
            second_moment=rows.second_moments[k],
        )
        random.append(each)

    ols = inference.ols
    ratios = ols.naivety, ols.inefficiency
    by_column = ols.beta, ols.standard_errors, *(r.each for r in ratios), *(r.combination for r in ratios)
    fixed = Fixed(
        beta=np.asarray(solution.beta),
        dropped=np.asarray(solution.dropped),
        means=rows.means,
        spread=np.asarray(analysis.fixed_sampling),
        df=np.asarray(inference.df),
        noise=np.zeros(len(solution.beta)) if noise is None else np.asarray(noise.standard_errors),
        factor=np.asarray(errors.fixed_factor),
        ols=np.array(by_column),
        ols_worst=np.array([ratio.worst for ratio in ratios]),
        aliases=analysis.aliases,
    )
    scaled = design.response - rows.predictor
    scaled *= np.sqrt((1 if design.weights is None else design.weights) / solution.sigma2)
    facts = Facts(
        method=solution.method,
        solver=solution.solver,
        converged=bool(inference.converged),
        singular=bool(solution.singular.any()),
        iterations=int(solution.iterations),
        n_obs=n,
        sigma2=float(solution.sigma2),
        sigma2_noise=0.0 if noise is None else float(noise.sigma2),
        sigma2_spread=[] if spread is None else (solution.sigma2 * spread.sigma2).tolist(),
        log_likelihood=None if inference.log_likelihood is None else float(inference.log_likelihood),
        log_likelihood_se=None if inference.log_likelihood_se is None else float(inference.log_likelihood_se),
        fixed_variance=rows.fixed_variance,
        mean_inverse_weight=1.0 if design.weights is None else float(1 / design.weights.mean()),
        residual_quantiles=quartiles(scaled),
        changes=changes,
        jit=analysis.jit,
        rows_digest=rows.digests[0],
        values_digest=rows.digests[-1],
        table_rows=len(design.labels),
        fixed_digest=np.asarray(analysis.fixed_digest).tolist(),
    )
    training = Training(
        design.rows,
        design.labels,
        rows.predictor,
        np.subtract(design.response, rows.predictor, out=scaled),
        design.weights,
    )
    linked = Linked(np.zeros((3, 0)), np.zeros((0, 0)))
    if analysis.links is not None:
        links = analysis.links.tocoo()
        linked = Linked(np.array([links.row, links.col, links.data]), np.asarray(errors.linked.dense))
    return Record(design.blueprint, facts, fixed, random, linked), training
