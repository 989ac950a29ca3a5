"""Times a warm fit against the NumPy baseline, and reports compile time and XLA's temporary memory."""

import sys
import time
import tomllib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxslopes
from benchmarks.baseline import clubbed_vem, numpy_terms
from jaxslopes.simulation import simulate


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def main(workload: str, rows: int, repeats: int) -> None:
    jax.config.update("jax_enable_x64", True)
    data = simulate(workload, rows)
    plain = numpy_terms(data)
    y, X, shared = jax.device_put((data.y, data.X, data.terms))
    copies = jax.device_put(
        [jaxslopes.Term(*p, t.covariance) for p, t in zip(plain, data.terms, strict=True)]
    )
    runs = {"baseline": partial(clubbed_vem, data.y, data.X, plain, diagonal=workload == "diagonal")}
    print(f"{workload}, {rows:,} rows, jax {jax.__version__} on {jax.devices()[0].device_kind}")
    for name, terms in (("jit, columns=", shared), ("jit, Z given", copies)):
        seconds, compiled = timed(lambda terms=terms: jax.jit(jaxslopes.fit).lower(y, X, terms).compile())
        megabytes = compiled.memory_analysis().temp_size_in_bytes / 1e6
        print(f"{name}: compiles in {seconds:.1f} s, {megabytes:.0f} MB of temporaries")
        runs[name] = partial(compiled, y, X, terms)
    runs["plain call, Z given"] = partial(jaxslopes.fit, y, X, copies)
    runs["plain call, Z given"]()

    # Rounds interleave the runs, so that a busy spell on the machine falls on all of them.
    rounds = [{name: timed(run) for name, run in runs.items()} for _ in range(repeats)]
    medians = {name: np.median([each[name][0] for each in rounds]) for name in runs}
    reference = rounds[0]["baseline"][1]
    print(f"baseline: {medians.pop('baseline'):.2f} s, {reference.sweeps} sweeps")
    baseline = np.median([each["baseline"][0] for each in rounds])
    for name, seconds in medians.items():
        fit = rounds[0][name][1]
        gap = max(np.abs(a - b).max() for a, b in zip(fit.covariances, reference.covariances, strict=True))
        print(
            f"{name}: {seconds:.2f} s, {baseline / seconds:.1f}x, {fit.iterations} sweeps, within {gap:.0e}"
        )


if __name__ == "__main__":
    main(**tomllib.loads(Path(sys.argv[1]).read_text()))
