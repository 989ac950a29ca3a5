"""What the plots share."""

import textwrap
from typing import Any

import numpy as np
from scipy import special

from jaxslopes.model.record.distribution import has_trials
from jaxslopes.model.record.parts import Record
from jaxslopes.text import printable

BLUE, ORANGE, GREY = "#1f6fb2", "#d9650f", "#777777"
COLOURS = BLUE, ORANGE, "#2a9d6f", "#8e5bb5", "#c23b5a", "#8a6d3b", "#1aa3b8", GREY
DRAWN_POINTS = 3000


def thinned(count: int) -> np.ndarray:
    """The ranks to draw out of so many, which keep the whole of both tails."""
    spaced = special.ndtr(np.linspace(-6, 6, DRAWN_POINTS)) * (count - 1)
    return np.arange(count) if count <= DRAWN_POINTS else np.unique(spaced.round().astype(int))


def response_label(record: Record, on_link: bool) -> str:
    """The label of an axis that shows the response's mean, or its linear predictor."""
    fit = record.generalised
    name = record.blueprint.response.strip("`")
    if record.blueprint.is_hurdle:
        name = "probability of a zero"
    elif fit and has_trials(fit):
        name = f"probability that {name} is {fit.labels[1]}" if fit.labels else "probability of success"
    return printed(name) + (f", on the {fit.link} scale" if fit and on_link else "")


def printed(name: str) -> str:
    """A name for a figure: whole, in lines of a modest length, and never read as mathematics."""
    return textwrap.fill(printable(name), 60).replace("$", r"\$")


def ratio_axis(panel: Any, ratios: Any) -> None:
    """A logarithmic x-axis with round ticks, and room on both sides of 1."""
    low = min(np.min(ratios), 1) / 1.3
    high = max(np.max(ratios), 1) * 1.3
    steps = (1, 1.5, 2, 3, 5, 8) if high < 5 * low else (1, 2, 5) if high < 300 * low else (1,)
    ticks = [
        step * 10.0**power for power in range(-9, 12) for step in steps if low <= step * 10.0**power <= high
    ]
    panel.set(xscale="log", xlim=(low / (high / low) ** 0.03, high * (high / low) ** 0.03))
    panel.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    panel.minorticks_off()
