"""Our means beside the authors'."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.tables import markdown

AUTHORS = pd.read_csv(Path(__file__).with_name("authors.csv"), index_col=["workload", "rows"])
THEIR_REPLICATES = 100
# A gap of more standard errors than this is shown in bold.
FAR = 3
TITLES = {"sweeps": "Sweeps", "beta": "‖β̂ − β‖²", "sigma2": "Error of σ̂²", "kl_a": "KL, Σa", "kl_b": "KL, Σb"}


def _variances(estimator: str) -> dict[str, str]:
    return {
        "sigma2": f"sigma2_abs_error_{estimator}",
        "kl_a": f"kl_a_{estimator}",
        "kl_b": f"kl_b_{estimator}",
    }


# For each algorithm and measure, the authors' column.
COLUMNS = {
    "clubbed EM": {"sweeps": "sweeps_clubbed_vem", "beta": "beta_squared_error", **_variances("vem")},
    "clubbed backfitting": {"sweeps": "sweeps_clubbed_backfit", **_variances("moments")},
    "variational EM": {"sweeps": "sweeps_vem"},
    "backfitting": {"sweeps": "sweeps_backfit"},
    "ml": _variances("lmer"),
}


def finite(values: pd.Series) -> pd.Series:
    """A singular estimate's KL error is infinite, and a failed fit has none. Means leave those out."""
    return values[np.isfinite(values)]


def gap(values: pd.Series, theirs: float) -> float:
    """In standard errors of the difference, supposing that their runs spread as ours do."""
    difference, error = values.mean() - theirs, values.std() * np.sqrt(1 / len(values) + 1 / THEIR_REPLICATES)
    return 0.0 if abs(difference) < 1e-9 else difference / error if error > 0 else np.inf


def compare(results: pd.DataFrame) -> str:
    parts = [
        f"Each cell is our mean, then the authors' in brackets. Bold is over {FAR} standard errors apart."
    ]
    for algorithm, columns in COLUMNS.items():
        rows = []
        for key, runs in results[results.algorithm == algorithm].groupby(["design", "rows"]):
            if key in AUTHORS.index:
                cells = {TITLES[m]: _cell(runs[m], AUTHORS.at[key, c]) for m, c in columns.items()}
                rows.append({"Design": key[0], "Rows": f"{key[1]:,}", **cells})
        parts += [f"## {algorithm}", markdown(rows)] if rows else []
    return "\n\n".join([*parts, "## Every cell", markdown(_outcomes(results))]) + "\n"


def _cell(runs: pd.Series, theirs: float) -> str:
    values = finite(runs)
    text = f"{values.mean():.3g} ({theirs:.3g})" + f", from {len(values)}" * (len(values) < len(runs))
    return f"**{text}**" if abs(gap(values, theirs)) > FAR and np.isfinite(theirs) else text


def _outcomes(results: pd.DataFrame) -> list[dict[str, str]]:
    return [
        {
            "Design": design,
            "Rows": f"{rows:,}",
            "Algorithm": algorithm,
            "Runs": str(len(runs)),
            "Sweeps": f"{runs.sweeps.mean():.1f}",
            "Seconds": f"{runs.seconds.mean():.2g}",
            "Failed": str(runs.failed.sum()),
            "At the limit": str((~runs.converged & ~runs.failed).sum()),
            "Singular": str(np.isinf(runs.kl_a + runs.kl_b).sum()),
        }
        for (design, rows, algorithm), runs in results.groupby(["design", "rows", "algorithm"])
    ]
