"""Where a plot is drawn: in a figure of its own, or in the caller's axes and nowhere else in their figure."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxslopes.errors import InputError
from jaxslopes.model.plots.style import GREY

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Page(NamedTuple):
    """A plot's panels. What belongs to the whole plot goes on the figure if that is `own`, and else on a panel."""

    figure: "Figure"
    axes: list[Any]
    own: bool

    def title(self, words: str) -> None:
        if self.own:
            self.figure.suptitle(words)
        else:
            self.axes[0].set_title(words, size=11)

    def labels(self, x: str, y: str) -> None:
        if self.own:
            self.figure.supxlabel(x, size=10)
            self.figure.supylabel(y, size=10)
        else:
            self.axes[-1].set_xlabel(x)
            self.axes[0].set_ylabel(y)

    def note(self, words: str) -> None:
        """Small print at the bottom."""
        if self.own:
            self.figure.supxlabel(words, size=9, color=GREY)
        else:
            below = {"xycoords": self.axes[0].xaxis.label, "textcoords": "offset points", "va": "top"}
            self.axes[0].annotate(words, (0.5, 0), (0, -4), ha="center", size=9, color=GREY, **below)

    def legend(self, handles: Any, labels: Any, side: str, ncols: int, **options: Any) -> Any:
        """A legend, which is at that `side` of a figure of our own. On a panel it has as few columns as will do."""
        if self.own:
            place = f"outside {side} center"
            return self.figure.legend(handles, labels, loc=place, ncols=ncols, frameon=False, **options)
        ncols = ncols if side == "right" else 1
        return self.axes[0].legend(handles, labels, ncols=ncols, **options | {"fontsize": 8})

    def colour_bar(self, mesh: Any, label: str) -> None:
        """The key to a mesh. In the caller's figure it is inside the panel, since it would move that to make room."""
        if self.own:
            self.figure.colorbar(mesh, label=label)
        else:
            inset = mesh.axes.inset_axes([0.03, 0.68, 0.03, 0.28])
            self.figure.colorbar(mesh, cax=inset, label=label)


def given_axes(ax: Any, count: int, hint: str = "") -> list[Any]:
    """`ax` as a list, which must have `count` axes."""
    axes = list(np.ravel(np.array(ax, object)))
    if not all(hasattr(each, "plot") and hasattr(each, "spines") for each in axes):
        raise InputError(
            "ax must be a matplotlib Axes or a list of them, as pyplot.subplots gives beside the figure"
        )
    if len(axes) != count:
        wanted = (
            f"{count} panels, so ax must be a list of {count} axes"
            if count > 1
            else "1 panel, so ax must be one Axes"
        )
        raise InputError(f"this plot has {wanted}, not {len(axes)}{hint}")
    return axes


def panels(
    ax: Any,
    count: int,
    width: float = 3.8,
    height: float = 3.6,
    most: int = 4,
    hint: str = "",
    **options: Any,
) -> Page:
    """The caller's `ax`, or else a new figure with at most `most` panels in a row. The sizes are one's, in inches."""
    if ax is not None:
        axes = given_axes(ax, count, hint)
        return Page(axes[0].figure.figure, axes, own=False)  # the first may be a subfigure
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            'plots need matplotlib: pip install matplotlib, or install jaxslopes with its "plot" extra'
        ) from None
    columns = min(count, most)
    rows = -(-count // columns)
    size = max(width * columns, 5), height * rows
    figure, grid = pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **options
    )
    for panel in grid.flat:
        panel.spines[["top", "right"]].set_visible(False)
    for spare in grid.flat[count:]:
        spare.remove()
    return Page(figure, list(grid.flat[:count]), own=True)
