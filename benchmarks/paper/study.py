"""The paper's simulation study. Each batch of replicates is saved as it ends, so a run resumes where it stopped."""

import itertools
import json
import re
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxslopes
from benchmarks.arguments import configured, read_config
from benchmarks.paper.comparison import compare
from benchmarks.paper.figures import plot
from jaxslopes.simulation import frobenius_error, kl_error, simulate
from jaxslopes.writing import replacing

PRINTED = {"accelerate": False, "max_sweeps": 1000}  # the authors' limit
ALGORITHMS: dict[str, dict[str, Any]] = {
    "backfitting": {"method": "backfit", "clubbing": False, **PRINTED},
    "variational EM": {"start": "moments", "clubbing": False, **PRINTED},
    "clubbed backfitting": {"method": "backfit", **PRINTED},
    "clubbed EM": {"start": "moments", **PRINTED},
    "vem": {},
    "ml": {"method": "ml", "solver": "iterative"},
}
# Replicates are fitted under one vmap, this many rows at a time. A batch runs as long as its slowest member.
BATCH_ROWS, MAX_BATCH = 200_000, 10


def batches(design: str, rows: int, algorithm: str, seeds: range) -> Iterator[list[dict[str, Any]]]:
    """One record for each seed. Every algorithm sees the same data for a seed."""
    size, program = min(max(BATCH_ROWS // rows, 1), MAX_BATCH, len(seeds)), None
    for first in seeds[::size]:
        data = [simulate(design, rows, seed=first + i) for i in range(size)]
        arrays = jax.device_put(
            jax.tree.map(lambda *each: np.stack(each), *((d.y, d.X, d.terms) for d in data))
        )
        if program is None:
            fit = jax.jit(jax.vmap(partial(jaxslopes.fit, **ALGORITHMS[algorithm])))
            program = fit.lower(*arrays).compile()
        start = time.perf_counter()
        fits = jax.device_get(program(*arrays))
        shared = {"seconds": (time.perf_counter() - start) / size}
        yield [shared | _errors(data[i], fits, i) for i in range(size) if first + i in seeds]


def _errors(truth: Any, fits: Any, i: int) -> dict[str, Any]:
    """A fit that failed has no errors. One that reached the limit on sweeps counts, as it does in the paper."""
    record = {"converged": bool(fits.converged[i]), "failed": bool(np.isnan(fits.sigma2[i]))}
    if record["failed"]:
        return record
    record |= {"sweeps": int(fits.iterations[i]), "sigma2": abs(fits.sigma2[i] - truth.sigma2)}
    record |= {"beta": np.sum((fits.beta[i] - truth.beta) ** 2)}
    for name, true, estimates in zip("ab", truth.covariances, fits.covariances, strict=True):
        record[f"kl_{name}"] = float(kl_error(true, estimates[i]))
        record[f"frobenius_{name}"] = float(frobenius_error(true, estimates[i]))
    return record


def run(design: str, rows: int, algorithm: str, replicates: int, folder: Path) -> pd.DataFrame:
    path = folder / f"{design}-{rows}-{algorithm.replace(' ', '-')}.json"
    records = json.loads(path.read_text()) if path.exists() else []
    if len(records) < replicates:
        for batch in batches(design, rows, algorithm, range(len(records), replicates)):
            records += batch
            with replacing(path) as file:
                file.write(json.dumps(records).encode())
            print(f"{design} {rows}: {algorithm}: {len(records)} of {replicates}", file=sys.stderr)
    return pd.DataFrame(records[:replicates]).assign(design=design, rows=rows, algorithm=algorithm)


def main() -> None:
    parser = configured("benchmarks.paper.study", __doc__, "paper 1585: clubbed EM")
    arguments = parser.parse_args()
    config = read_config(parser, arguments.config)
    if unknown := set(config["replicates"]) - set(ALGORITHMS):
        parser.error(f"there is no algorithm {unknown.pop()!r}; choose from {', '.join(ALGORITHMS)}")
    cells = itertools.product(config["rows"], config["designs"], config["replicates"].items())
    cells = [(d, n, a, count) for n, d, (a, count) in cells if re.search(arguments.only, f"{d} {n}: {a}")]
    if not cells:
        parser.error(f"no name matches {arguments.only!r}")
    jax.config.update("jax_enable_x64", True)
    (folder := arguments.out / arguments.config.stem).mkdir(parents=True, exist_ok=True)
    tables = []
    for count, cell in enumerate(cells, 1):
        print(f"[{count} of {len(cells)}] {cell[0]} {cell[1]}: {cell[2]}", file=sys.stderr)
        tables.append(run(*cell, folder))
        jax.clear_caches()
    results = pd.concat(tables)
    if arguments.only:  # the whole study's plots and tables stay as they are
        (folder := folder / "part").mkdir(exist_ok=True)
    for design, own in results.groupby("design"):
        plot(own, folder / f"{design}.png")
    (folder / "comparison.md").write_text(text := compare(results), encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
