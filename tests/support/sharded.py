"""One of two processes that each hold half of the rows: `sharded.py OUT PORT RANK`. It writes its estimates as JSON."""

import json
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxslopes


def draw(rows=3000, levels=140):
    """Two crossed intercepts, each too large for the iterative solver's dense block."""
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(rows), rng.normal(size=rows)])
    terms = [jaxslopes.Term(ids, X[:, :1], levels) for ids in rng.integers(0, levels, (2, rows))]
    y = X @ [0.2, 0.5] + sum(rng.normal(size=levels)[term.ids] for term in terms) + rng.normal(size=rows)
    return SimpleNamespace(y=y, X=X, terms=terms)


DATA = draw()
OPTIONS = {"vem": {}, "reml": {"solver": "iterative"}}


def estimates(fit, *arrays):
    fits = {method: fit(*arrays, method=method, **options) for method, options in OPTIONS.items()}
    return {m: np.hstack([s.beta, s.sigma2, *map(np.ravel, s.covariances)]).tolist() for m, s in fits.items()}


def on_two_devices(own=slice(None)):
    """y, X and the terms, split by rows. `own` are the rows that this process holds."""
    sharding = NamedSharding(jax.make_mesh((2,), ("rows",)), PartitionSpec("rows"))
    place = partial(jax.make_array_from_process_local_data, sharding)
    return jax.tree.map(lambda array: place(array[own]), (DATA.y, DATA.X, DATA.terms))


def main(out, port, rank):
    jax.config.update("jax_enable_x64", True)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, int(rank), cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    arrays = on_two_devices(slice(1500 * int(rank), 1500 * (int(rank) + 1)))
    Path(out).write_text(json.dumps(estimates(jaxslopes.fit, *arrays)))


if __name__ == "__main__":
    main(*sys.argv[1:])
