"""The time of `reml` over that of `vem` on one workload, and peak memory: `python -m benchmarks.exact paper 1e7`."""

import resource
import sys
from functools import partial

import jax

import jaxslopes
from benchmarks.speed import timed
from jaxslopes.simulation import simulate


def main(name: str, rows: int) -> None:
    jax.config.update("jax_enable_x64", True)
    data = simulate(name, rows)
    arrays, seconds = jax.device_put((data.y, data.X, data.terms)), {}
    del data
    programs = {
        m: jax.jit(partial(jaxslopes.fit, method=m)).lower(*arrays).compile() for m in ("vem", "reml")
    }
    for method in ("vem", "reml", "vem"):
        elapsed, solution = timed(partial(programs[method], *arrays))
        seconds.setdefault(method, []).append(elapsed)
        print(f"{method}: {elapsed:.1f} s, {solution.iterations} iterations, {solution.message}", flush=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{name}, {rows:,} rows: reml takes {2 * seconds['reml'][0] / sum(seconds['vem']):.1f} times vem; peak {peak:.1f} GB"
    )


if __name__ == "__main__":
    main(sys.argv[1], int(float(sys.argv[2])))
