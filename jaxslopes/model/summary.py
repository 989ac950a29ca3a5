"""A fit as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxslopes.design.build import Group

METHODS = {"vem": "variational EM", "backfit": "backfitting with the method of moments"}


def summarise(fit: dict[str, Any], fixed: pd.DataFrame, groups: list[Group]) -> str:
    ending = "Converged in" if fit["converged"] else "NOT CONVERGED after"
    lines = [
        f"Linear mixed model fit by {METHODS[fit['method']]}",
        f"Formula: {fit['formula']}",
        f"{ending} {fit['iterations']} sweeps",
        "",
        "Random effects:",
        *_random(fit, [diagonal for group in groups for _, diagonal in group.parts]),
        f"Rows: {fit['n_obs']}; levels: "
        + ", ".join(f"{group.name} {len(group.levels)}" for group in groups),
        "",
        "Fixed effects:",
        *_fixed(fixed),
    ]
    if fit["singular"]:
        lines += ["", "The fit is singular: a variance is zero or a correlation is perfect."]
    return "\n".join(lines)


def align(rows: Sequence[Sequence[str]], left: int) -> list[str]:
    """Lines of a table whose first `left` columns are flush left, and the others flush right."""
    padded = [[*row, *[""] * (max(map(len, rows)) - len(row))] for row in rows]
    widths = [max(map(len, column)) for column in zip(*padded, strict=True)]
    formats = [f"{'<' if i < left else '>'}{width}" for i, width in enumerate(widths)]
    return [" " + "  ".join(map(format, row, formats)).rstrip() for row in padded]


def _random(fit: dict[str, Any], diagonals: list[bool]) -> list[str]:
    rows = []
    for term, diagonal in zip(fit["random"], diagonals, strict=True):
        covariance = np.array(term["covariance"])
        deviations = np.sqrt(np.diag(covariance))
        for i, name in enumerate(term["columns"]):
            scales = [] if diagonal else deviations[i] * deviations[:i]
            correlations = [
                f"{covariance[i, j] / scale:.2f}" if scale else "." for j, scale in enumerate(scales)
            ]
            group = "" if i else term["group"]
            rows.append([group, name, f"{covariance[i, i]:.5g}", f"{deviations[i]:.5g}", *correlations])
    rows.append(["Residual", "", f"{fit['sigma2']:.5g}", f"{np.sqrt(fit['sigma2']):.5g}"])
    return align([["Groups", "Name", "Variance", "Std.Dev.", "Corr"][: max(map(len, rows))], *rows], left=2)


def _fixed(fixed: pd.DataFrame) -> list[str]:
    rows = [["", "Estimate", "Std. Error", "z value", "Pr(>|z|)"]]
    for name, row in fixed.iterrows():
        p_value = "<2e-16" if row.p_value < 2e-16 else f"{row.p_value:.3g}"
        rows.append(
            [str(name), f"{row.estimate:.5g}", f"{row.std_error:.5g}", f"{row.statistic:.2f}", p_value]
        )
    return align(rows, left=1) if len(fixed) else [" none"]
