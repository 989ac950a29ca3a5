"""The paper's Stitch Fix analysis, on simulated data of the same shape. The real data are private.

The covariates and ids are the `retail` workload's. The response is drawn from the paper's fit of Model 2.
"""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import special

import jaxslopes
from benchmarks.arguments import configured, read_config
from benchmarks.tables import markdown
from jaxslopes.model.plots.style import ratio_axis
from jaxslopes.simulation.workloads import Workload, respond, simulate

# The columns of X on which clients, and items, have effects.
MODELS = {
    "Intercepts": [(0,), (0,)],
    "Model 1": [(0, 1), (0, 1)],
    "Model 2": [(0, 1, 4, 5), (0, 1, 2, 3)],
}


def draw(config: dict[str, Any]) -> Workload:
    design = simulate("retail", config["rows"] + config["test_rows"], seed=config["seed"])
    truth = replace(
        design,
        terms=[replace(term, columns=c) for term, c in zip(design.terms, MODELS["Model 2"], strict=True)],
        beta=np.array([*config["beta"].values()]),
        covariances=[np.array(config[name]) for name in ("client_covariance", "item_covariance")],
        sigma2=config["sigma2"],
    )
    return respond(np.random.default_rng(config["seed"] + 1), truth)


def analyse(data: Workload, n: int, columns: list[tuple[int, ...]]) -> dict[str, Any]:
    """Fits the first n rows, and predicts the others."""
    terms = [replace(term, ids=term.ids[:n], columns=c) for term, c in zip(data.terms, columns, strict=True)]
    fit = jax.device_get(jaxslopes.fit(data.y[:n], data.X[:n], terms))
    inference = jax.device_get(jaxslopes.infer(data.y[:n], data.X[:n], terms, fit))
    if not inference.converged:
        sys.exit("the fit or its standard errors did not converge")
    predicted = data.X[n:] @ fit.beta
    for term, own, effects in zip(data.terms, columns, fit.effects, strict=True):
        predicted += np.sum(data.X[n:, own] * effects[term.ids[n:]], axis=1)
    return {
        "beta": fit.beta,
        "errors": inference.standard_errors,
        "predicted": predicted,
        "fit": fit,
        "ols": inference.ols,
    }


def coefficients(names: list[str], truth: np.ndarray, results: dict[str, dict[str, Any]]) -> str:
    def starred(estimate: float, error: float) -> str:
        p_value = 2 * special.ndtr(-abs(estimate / error))
        return f"{estimate:.3f}" + "\\*" * sum(p_value <= level for level in (0.05, 0.01, 0.001))

    rows = [{"Column": name, "Truth": f"{value:.3f}"} for name, value in zip(names, truth, strict=True)]
    for model, result in results.items():
        for row, estimate, error in zip(rows, result["beta"], result["errors"], strict=True):
            row[model] = starred(estimate, error)
    return markdown(rows)


def overview(data: Workload, n: int, results: dict[str, dict[str, Any]]) -> str:
    client, item = (np.isin(term.ids[n:], term.ids[:n]) for term in data.terms)
    rows: dict[str, dict[str, str]] = {}
    for model, result in results.items():
        squares, cells = (data.y[n:] - result["predicted"]) ** 2, {}
        for name, chosen in (("known", client & item), ("new", ~client & item)):
            cells[f"Test MSE, {name} clients ({chosen.sum():,} rows)"] = f"{squares[chosen].mean():.4f}"
        covered = np.abs(result["beta"] - data.beta) <= special.ndtri(0.975) * result["errors"]
        cells[f"95% intervals that cover the truth, of {len(covered)}"] = str(covered.sum())
        if "fit" in result:
            cells |= {"σ̂²": f"{result['fit'].sigma2:.3f}", "Sweeps": str(result["fit"].iterations)}
            for name in ("naivety", "inefficiency"):
                ratio = getattr(result["ols"], name)
                cells[f"OLS's {name}, by coefficient"] = (
                    f"{ratio.each[1:].min():.1f} to {ratio.each[1:].max():.0f}"
                )
                cells[f"OLS's {name}, at worst"] = f"{ratio.worst:.0f}"
        for name, cell in cells.items():
            rows.setdefault(name, {"": name})[model] = cell
    return markdown(list(rows.values()))


def plot(names: list[str], results: dict[str, dict[str, Any]], path: Path) -> None:
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    titles = {"naivety": "over the variance that it reports", "inefficiency": "over the mixed model's"}
    for axis, (name, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        for model, marker in zip(MODELS, "sox", strict=True):
            axis.semilogx(
                getattr(results[model]["ols"], name).each, names, marker, fillstyle="none", label=model
            )
        axis.set(title=name.title(), xlabel=f"OLS's true variance {title}", ylim=(len(names) - 0.3, -0.7))
        ratio_axis(axis, [getattr(results[model]["ols"], name).each for model in MODELS])
        axis.grid(alpha=0.25)
    figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = configured("benchmarks.paper.stitchfix", __doc__)
    parser.add_argument("--rows", type=int, help="fewer training rows, for a quick look")
    options = parser.parse_args()
    config = read_config(parser, options.config)
    n = config["rows"] = options.rows or config["rows"]
    config["test_rows"] = round(n * config["test_share"])
    data, names, results = draw(config), list(config["beta"]), {}
    for model, columns in MODELS.items():
        print(f"Fitting {model} to {n:,} rows", file=sys.stderr)
        results[model] = analyse(data, n, columns)
    ols = results["Model 2"]["ols"]
    results = {
        "OLS": {"beta": ols.beta, "errors": ols.standard_errors, "predicted": data.X[n:] @ ols.beta}
    } | results
    covariances = [
        f"{model}, {group}:\n```\n{np.array2string(matrix, precision=3, suppress_small=True)}\n```"
        for model in MODELS
        for group, matrix in zip(("clients", "items"), results[model]["fit"].covariances, strict=True)
    ]
    text = (
        "\n\n".join([overview(data, n, results), coefficients(names, data.beta, results), *covariances])
        + "\n"
    )
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "stitchfix.md").write_text(text, encoding="utf-8")
    plot(names, results, options.out / "stitchfix.png")
    print(text)


if __name__ == "__main__":
    main()
