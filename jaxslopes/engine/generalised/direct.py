"""Solves the working model exactly, by the sparse Cholesky factorisation."""

from jaxtyping import Float

from jaxslopes.engine.backend import Array, apply, linalg, xp
from jaxslopes.engine.generalised.working import Fit, Solved, Spread, Working
from jaxslopes.engine.levels import cholesky
from jaxslopes.engine.levels.small import congruence
from jaxslopes.engine.levels.sparsity import Sparsity
from jaxslopes.engine.likelihood.deviance import score_products
from jaxslopes.engine.search.coordinates import Coordinates


def solve(working: Working, sparsity: Sparsity, relative: list[Float[Array, "q q"]]) -> Solved:
    problem, p = working.problem, len(working.XX)
    roots = [cholesky.root(*each) for each in zip(relative, problem.patterns, strict=True)]
    factor = cholesky.factorise(cholesky.sum_pairs(problem, sparsity), roots)
    sums = [
        xp.concatenate([t.ZX, t.Zy[:, :, None], *([working.skews[k]] if working.skews else [])], axis=2)
        for k, t in enumerate(problem.terms)
    ]
    rhs = factor.stack([apply(root.matrix.T, each) for root, each in zip(roots, sums, strict=True)])
    spherical = cholesky.solve(factor, rhs)
    explained = rhs[:, :p].T @ spherical
    gls = linalg.invert_lower(linalg.cholesky(working.XX - explained[:, :p]))
    beta = gls.T @ (gls @ (working.Xy - explained[:, p : p + 1]))

    def fit(v: Float[Array, "effects 1"]) -> Fit:
        by_term = list(zip(roots, factor.unstack(v), strict=True))
        return Fit(
            [apply(r.exact, each) for r, each in by_term], [apply(r.inverse.T, each) for r, each in by_term]
        )

    mean, inverse = (
        fit(spherical[:, p : p + 1] - spherical[:, :p] @ beta),
        cholesky.invert(factor, pairs=True),
    )

    def average(coordinates: Coordinates, _: Array) -> Array:
        moves = coordinates.move(xp.eye(sum(coordinates.sizes)))
        return score_products(factor, roots, spherical[:, :p] @ gls.T, mean.scores, moves)

    return Solved(
        beta,
        mean,
        fit(spherical[:, p + 1 :]) if working.skews else None,
        Spread(*cholesky.covariances(sparsity, inverse, roots), None),
        [congruence(root.inverse.T, each) for root, each in zip(roots, inverse.complements, strict=True)],
        average,
        None,
        xp.array(True),
    )
