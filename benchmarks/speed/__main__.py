"""Runs each fitter on each data set in a process of its own, and writes JSON, tables and a plot."""

import json
import os
import platform
import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jaxslopes
from benchmarks.arguments import configured, read_config
from benchmarks.speed.plot import plot
from benchmarks.speed.report import report

QUICK = 5  # seconds


def launch(data: str, fitter: str, repeats: int, time_limit: float) -> dict[str, Any]:
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    if fitter.endswith("all devices"):
        environment.setdefault("JAX_NUM_CPU_DEVICES", str(_cores()))
    with tempfile.TemporaryDirectory() as folder:
        arguments = [data, fitter, str(repeats), str(time_limit), folder]
        command = [sys.executable, "-m", "benchmarks.speed.worker", *arguments]
        worker = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, start_new_session=True)
        try:
            code = worker.wait()
        finally:
            with suppress(ProcessLookupError):  # R would outlive its worker
                os.killpg(worker.pid, signal.SIGKILL)
        if code == 0:
            return json.loads(Path(folder, "result.json").read_text())
    if code == -signal.SIGALRM:
        return {"status": "stopped", "note": f"stopped after {time_limit:g} s", "limit": time_limit}
    return {"status": "failed", "note": f"failed with exit code {code}"}


def typical(name: str, config: dict[str, Any], time_limit: float) -> dict[str, Any]:
    """A first call can be timed only once in a process, so a quick one is the median of several processes."""
    runs = [launch(*name.split(": "), config["repeats"], time_limit)]
    while len(runs) < config.get("processes", 1) and all(run.get("seconds", QUICK) < QUICK for run in runs):
        runs.append(launch(*name.split(": "), config["repeats"], time_limit))
    return sorted(runs, key=lambda run: run.get("seconds", time_limit))[len(runs) // 2]


def targets(config: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """A target with a list of `data` stands for one on each, and names its runs by their fitters."""
    for target in config.get("target", []):
        if "data" not in target:
            yield target
        for data in target.get("data", []):
            runs = {key: f"{data}: {target[key]}" for key in ("run", "over") if key in target}
            yield target | runs | {"work": f"{target['work']}, {data}"}


def machine() -> dict[str, Any]:
    processor = platform.processor()
    with suppress(OSError, TypeError):
        processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    versions = {name: version(name) for name in ("jax", "jaxlib", "numpy")}
    own = {"python": platform.python_version(), "jaxslopes": jaxslopes.__version__}
    return {"processor": processor, "cores": _cores(), **own, **versions}


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def main() -> int:
    parser = configured("benchmarks.speed", __doc__, "paper 1e7: vem")
    options = parser.parse_args()
    config = read_config(parser, options.config)
    limits = {
        f"{data}: {fitter}": case.get("time_limit", config["time_limit"])
        for case in config["case"]
        for data in case["data"]
        for fitter in case["fitters"]
    }
    wanted = {target[key] for target in targets(config) for key in ("run", "over") if key in target}
    if unknown := wanted - set(limits):
        parser.error(f"a target needs {unknown.pop()!r}, which no case runs")
    if not (names := [name for name in limits if re.search(options.only, name)]):
        parser.error(f"no run's name matches {options.only!r}")
    options.out.mkdir(parents=True, exist_ok=True)
    path, runs = options.out / f"{options.config.stem}{'-part' * bool(options.only)}.json", {}
    results = {"machine": machine(), "runs": runs}
    for name in names:
        run = runs[name] = typical(name, config, limits[name])
        print(f"{name}: {run.get('note') or format(run['seconds'], '.3g') + ' s'}", file=sys.stderr)
        path.write_text(json.dumps(results, indent=1))
    text = report(results, list(targets(config)))
    path.with_suffix(".md").write_text(text, encoding="utf-8")
    plot(runs, path.with_suffix(".png"))
    print(text)
    return any(run["status"] == "failed" for run in runs.values())


if __name__ == "__main__":
    sys.exit(main())
