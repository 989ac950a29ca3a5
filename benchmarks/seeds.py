"""The iterative solver's spread over seeds, beside the Monte Carlo error that it reports."""

import jax
import numpy as np

import jaxslopes
from jaxslopes.simulation import simulate

SEEDS = 20


def main() -> None:
    for name, rows in (("diagonal", 5_000), ("general", 10_000)):
        data, values, errors, sampling = simulate(name, rows), [], [], []
        for seed in range(SEEDS):
            solution = jaxslopes.fit(data.y, data.X, data.terms, method="reml", solver="iterative", seed=seed)
            inference = jaxslopes.infer(data.y, data.X, data.terms, solution, seed=seed)
            solution, inference = jax.device_get((solution, inference))
            values.append(
                _flat(
                    solution.covariances, solution.sigma2, inference.standard_errors, inference.log_likelihood
                )
            )
            errors.append(_flat(*inference.monte_carlo_errors, inference.log_likelihood_se))
            sampling.append(_flat(*inference.variance_errors, 1))
        spread, reported = np.std(values, axis=0, ddof=1), np.sqrt(np.mean(np.square(errors), axis=0))
        ratios, p = spread / np.where(reported > 0, reported, np.nan), len(data.beta)
        variances, standard_errors = slice(-p - 1), slice(-p - 1, -1)
        print(f"{name}, {rows:,} rows. Spread over reported error:")
        for label, part in (
            ("variances", variances),
            ("standard errors", standard_errors),
            ("likelihood", slice(-1, None)),
        ):
            print(f"  {label}: {np.nanmin(ratios[part]):.2f} to {np.nanmax(ratios[part]):.2f}")
        in_errors = spread[variances] / np.maximum(np.mean(sampling, axis=0)[variances], 1e-300)
        print(f"  largest spread of a variance: {in_errors.max():.3f} standard errors")
        print(
            f"  largest spread of a standard error: {(spread[standard_errors] / np.mean(values, axis=0)[standard_errors]).max():.2%}"
        )


def _flat(covariances: list[np.ndarray], *others: np.ndarray | float) -> np.ndarray:
    return np.hstack([*map(np.ravel, covariances), *others])


if __name__ == "__main__":
    main()
