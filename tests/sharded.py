"""Run by test_devices.py in processes of its own: `sharded.py OUT [PORT RANK]`. It writes its estimates as JSON."""

import json
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxslopes
from jaxslopes.simulation import simulate

DATA = simulate("diagonal", 3000)
OPTIONS = {"vem": {}, "reml": {"solver": "iterative"}}


def estimates(fit, *arrays):
    fits = {method: fit(*arrays, method=method, **options) for method, options in OPTIONS.items()}
    return {m: np.hstack([s.beta, s.sigma2, *map(np.ravel, s.covariances)]).tolist() for m, s in fits.items()}


def clicks(fit, *arrays, **options):
    solution = fit(*arrays, method="ep", solver="iterative", **options)
    return np.hstack([solution.beta, *map(np.ravel, solution.covariances)])


def layouts(sharding, y, X, terms):
    """β̂ by variational EM, however the caller has placed and transformed the arrays."""
    fit, plain = jaxslopes.fit, (DATA.y, DATA.X, DATA.terms)
    with jax.set_mesh(sharding.mesh):
        found = {"in a mesh": fit(*plain).beta, "sharded in a mesh": jax.jit(fit)(y, X, terms).beta}
    solution = fit(DATA.y, X, DATA.terms)
    assert (X @ solution.beta).sharding.spec[0] == "rows"
    found |= {
        "only X": solution.beta,
        "inferred": jaxslopes.infer(y, X, terms, solution).beta,
        "only y": jax.jit(fit)(y, DATA.X, DATA.terms).beta,
        "from moments": jax.jit(partial(fit, start="moments"))(y, X, terms).beta,
        "batched": jax.jit(jax.vmap(fit, (0, None, None)))(jax.numpy.stack([2 * y, y]), X, terms).beta[1],
    }
    return {name: beta.tolist() for name, beta in found.items()}


def main(out, port=None, rank=None):
    jax.config.update("jax_enable_x64", True)
    if port is None:
        jax.config.update("jax_num_cpu_devices", 2)
    else:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, 2, int(rank), cluster_detection_method="deactivate", coordinator_bind_address=address
        )
    sharding = NamedSharding(jax.make_mesh((2,), ("rows",)), PartitionSpec("rows"))
    own = slice(None) if port is None else slice(1500 * int(rank), 1500 * (int(rank) + 1))
    place = partial(jax.make_array_from_process_local_data, sharding)
    arrays = jax.tree.map(lambda array: place(array[own]), (DATA.y, DATA.X, DATA.terms))
    results = estimates(jaxslopes.fit, *arrays)
    if port is None:
        results["clicks"] = clicks(jaxslopes.fit, arrays[0] > 0, *arrays[1:], family="binomial").tolist()
        text = jax.jit(jaxslopes.fit).lower(*arrays).compile().as_text()
        results["collectives"] = [name for name in ("all-reduce", "all-gather", "all-to-all") if name in text]
        results["layouts"] = layouts(sharding, *arrays)
        odd = {name: column[1:] for name, column in DATA.table().items()}
        fits = [
            jaxslopes.lmm("y ~ x1 + (1 | a) + (1 | b)", odd, all_devices=choice) for choice in (False, True)
        ]
        results["lmm"] = [[fit.n_obs, fit.log_likelihood, fit.sigma2] for fit in fits]
    Path(out).write_text(json.dumps(results))


if __name__ == "__main__":
    main(*sys.argv[1:])
