"""The suite's results as Markdown. A peer's time is compared only if its answer agrees with ours."""

from typing import Any

import numpy as np

from benchmarks.tables import markdown

Run = dict[str, Any]
# The largest gaps allowed: in a covariance, over the two standard deviations, and in a fixed effect, over σ.
VARIANCE_GAP, FIXED_GAP = 0.02, 0.01


def report(results: dict[str, Any], targets: list[dict[str, Any]]) -> str:
    runs = results["runs"]
    versions = sorted({run["version"] for run in runs.values() if "version" in run})
    about = [f"{key} {value}" for key, value in results["machine"].items()]
    tables = {
        "Targets": [_target(runs, target) for target in targets if target["run"] in runs],
        "Passes": [_passes(name, run) for name, run in runs.items() if "passes" in run],
        "Every run": [_run(runs, name) for name, run in runs.items() if "passes" not in run],
    }
    parts = [f"## {title}\n\n{markdown(rows)}" for title, rows in tables.items() if rows]
    return "\n\n".join([", ".join(dict.fromkeys(about + versions)), *parts]) + "\n"


def agreement(peer: Run, candidates: list[Run]) -> tuple[bool, str]:
    """Whether a peer agrees with the first candidate that is our fit by the same method, and the gap in words."""
    ours = next((run for run in candidates if run.get("method") == peer["method"] and not run["peer"]), None)
    if ours is None:
        return False, "no fit of ours to check it by"
    gaps = [abs(ours["sigma2"] / peer["sigma2"] - 1)]
    for own, theirs in zip(ours["covariances"], peer["covariances"], strict=True):
        deviations = np.sqrt(np.maximum(np.diag(theirs), 1e-8 * peer["sigma2"]))
        gaps.append(np.max(np.abs(np.subtract(own, theirs)) / np.outer(deviations, deviations)))
    gap, fixed = np.max(gaps), np.abs(np.subtract(ours["beta"], peer["beta"])).max() / ours["sigma2"] ** 0.5
    if gap <= VARIANCE_GAP and fixed <= FIXED_GAP:
        return True, f"{gap:.0e}"
    return False, f"differs: covariances {gap:.1%}, fixed effects {fixed:.2g} σ"


def _target(runs: dict[str, Run], target: dict[str, Any]) -> dict[str, str]:
    """The target's `measure` of its `run`, divided by that of the run that it is `over`, if any."""
    floor, measure = "at_least" in target, target.get("measure", "seconds")
    bound = target["at_least" if floor else "at_most"]
    row = {"Work": target["work"], "Target": f"{'≥' if floor else '≤'} {bound:g}"}
    top = runs[target["run"]]
    below = runs.get(target["over"], {"status": "not run"}) if "over" in target else {measure: 1}
    if (
        measure not in below
        or top["status"] not in ("done", "stopped")
        or (top["status"] == "stopped" and not floor)
    ):
        return row | {"Measured": top.get("note") or below.get("note", "not run"), "Met": "unknown"}
    if top["status"] == "stopped":
        ratio = top["limit"] / below[measure]
        return row | {
            "Measured": f"> {ratio:.3g}",
            "Met": "yes, with no answer to check" if ratio >= bound else "unknown",
        }
    if top["peer"] and not (check := agreement(top, [below]))[0]:
        return row | {"Measured": check[1], "Met": "unknown"}
    ratio = (
        top["seconds" if top["peer"] else measure] / below[measure]
    )  # a peer's first call is like any other
    return row | {
        "Measured": f"{ratio:.3g}",
        "Met": "yes" if (ratio >= bound if floor else ratio <= bound) else "**no**",
    }


def _passes(name: str, run: Run) -> dict[str, str]:
    seconds = run["passes"]
    times = {
        kind.capitalize(): f"{1e3 * s:.0f} ms ({s / seconds['read']:.1f})" for kind, s in seconds.items()
    }
    return {"Data": name.split(":")[0], "Devices": run["device"], **times}


def _run(runs: dict[str, Run], name: str) -> dict[str, str]:
    run, (data, fitter) = runs[name], name.split(": ")
    same_data = [other for key, other in runs.items() if key.startswith(f"{data}:")]

    def show(key: str, style: str) -> str:
        return format(run[key], style) if run.get(key) is not None else ""

    return {
        "Data": data,
        "Fitter": fitter,
        "Seconds": run.get("note") or show("seconds", ".3g"),
        "Rows a second": f"{float(show('rows_per_second', '.2g')):,.0f}" if "sweeps" in run else "",
        "Sweeps": show("sweeps", "d"),
        "Compile, s": show("compile_seconds", ".1f"),
        "Peak GB": " + ".join(filter(None, [show("peak_gb", ".1f"), show("device_peak_gb", ".1f")])),
        "Device": run.get("device", ""),
        "Gap from ours": agreement(run, same_data)[1] if run.get("peer") else "",
    }
