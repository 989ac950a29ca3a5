"""How near the default fit comes to the baseline's limit, and in how many sweeps."""

import sys

import jax
import numpy as np

import jaxslopes
from benchmarks.baseline import clubbed_vem, numpy_terms
from jaxslopes.simulation import simulate

ROWS = {"general": 1_000_000, "retail": 200_000}
SEEDS = {"general": 3, "retail": 2}
TOL = 1e-8  # the baseline's default is 1e-6


def main(names: list[str]) -> None:
    for name in names or ROWS:
        for seed in range(SEEDS[name]):
            data = simulate(name, ROWS[name], seed=seed)
            ours = jax.device_get(jaxslopes.fit(data.y, data.X, data.terms))
            limit = clubbed_vem(data.y, data.X, numpy_terms(data), tol=TOL, max_sweeps=50_000)
            a, b = (np.hstack([f.beta, f.sigma2, *map(np.ravel, f.covariances)]) for f in (ours, limit))
            gap = np.abs(a - b).max()
            print(
                f"{name}, seed {seed}: {ours.iterations} sweeps, within {gap:.0e} of {limit.sweeps} sweeps",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:])
