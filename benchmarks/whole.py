"""A first call of `lmm` on large tables, by stage: `python -m benchmarks.whole [WORKLOAD:ROWS ...]`."""

import multiprocessing
import resource
import sys
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax

from benchmarks.baseline import clubbed_vem, numpy_terms
from benchmarks.designs import model
from benchmarks.tables import markdown
from jaxslopes import lmm
from jaxslopes.engine.levels import problem
from jaxslopes.model.estimation import steps
from jaxslopes.model.reports.progress import Progress
from jaxslopes.simulation import simulate

TABLES = ["paper:1e6", "paper:1e7", "retail:5e6"]


def yardstick() -> float:
    data = simulate("paper", 10**7)
    terms, start = numpy_terms(data), time.perf_counter()
    clubbed_vem(data.y, data.X, terms, False)
    return time.perf_counter() - start


def whole(name: str, unit: float) -> dict[str, str]:
    """A pass is counted once for each column of effects that it carries."""
    formula, table = model(name.split(":")[0], int(float(name.split(":")[1])))
    starts, passes, compiling, cross = {}, Counter[str](), list[float](), problem.cross

    class Timed(Progress):
        def __call__(self, stage: str, sweeps: int, change: float) -> None:
            starts.setdefault("Inference" if "errors" in stage else "Estimates", time.perf_counter())

    def counted(rows: Any, terms: Any, effects: Any, *more: Any) -> Any:
        passes[list(starts)[-1]] += next(iter(effects.values())).shape[2]
        return cross(rows, terms, effects, *more)

    steps.Progress, problem.cross = Timed, counted
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("backend_compile" in event))
    )
    starts["Table"] = time.perf_counter()
    fit = lmm(formula, table)
    fit.summary()
    times = [*starts.values(), time.perf_counter()]
    row = {
        "Data": name,
        "Seconds": f"{times[-1] - times[0]:.1f}",
        "Yardsticks": f"{(times[-1] - times[0]) / unit:.2f}",
    }
    for stage, start, end in zip(starts, times, times[1:], strict=False):
        row[stage] = f"{end - start:.1f}" + f" ({passes[stage]} passes)" * (stage in passes)
    return row | {
        "In XLA's compiler": f"{sum(compiling):.1f}",
        "Error in logLik": f"{fit.log_likelihood_se:.2f}",
        "In standard errors": f"{fit.to_dict()['standard_errors_relative_mc_error']:.3%}",
        "Peak GB": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f}",
    }


def alone(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


if __name__ == "__main__":
    seconds = alone(yardstick)
    print(f"One yardstick is {seconds:.1f} seconds.\n")
    print(markdown([alone(whole, name, seconds) for name in sys.argv[1:] or TABLES]))
