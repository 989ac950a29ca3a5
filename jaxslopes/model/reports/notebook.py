"""All that knows about Jupyter. IPython is never imported: if it is in use, it has been already."""

import html
import multiprocessing
import re
import sys
from collections.abc import Sequence
from typing import Any
from weakref import WeakSet

# Versions 2 and 3 of MathJax leave these classes alone, so a label such as $x$ stays text.
NOT_MATHEMATICS = 'class="tex2jax_ignore mathjax_ignore"'
# No style names a colour, so that all of them are the theme's.
MONOSPACE = "font-family: ui-monospace, Menlo, Consolas, 'DejaVu Sans Mono', monospace; line-height: 1.3"

_figures: WeakSet[Any] = WeakSet()


def kernel_shell() -> Any:
    """The shell of the notebook that this process serves, or None. A forked child must not use its parent's."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return shell if hasattr(shell, "kernel") and multiprocessing.parent_process() is None else None


class Line:
    """A line of a cell's output that can be rewritten. An empty one takes no room."""

    def __init__(self) -> None:
        self._handle: Any = None

    def write(self, line: str) -> None:
        bundle = {"text/plain": line, "text/html": preformatted(line) if line else ""}
        if self._handle is None:
            self._handle = sys.modules["IPython.display"].display(bundle, raw=True, display_id=True)
        else:
            self._handle.update(bundle, raw=True)


def show_once(figure: Any) -> None:
    """Keeps a notebook from showing the figure twice, as a cell's value and again when the cell ends.

    The inline backend ends a cell by showing and closing pyplot's figures, so one that has been shown is closed early.
    """
    shell = kernel_shell()
    if shell is None:
        return
    _figures.add(figure)
    formatter = shell.display_formatter.mimebundle_formatter
    if type(figure) not in formatter:
        formatter.for_type(type(figure), _close)


def _close(figure: Any) -> None:
    """A formatter that adds no format, so that the usual ones still draw the figure."""
    pyplot = sys.modules.get("matplotlib.pyplot")
    if pyplot and figure in _figures and "inline" in pyplot.get_backend():
        pyplot.close(figure)


def preformatted(text: str) -> str:
    """HTML for text. In a narrow window its sentences wrap, and its tables, whose lines are indented, scroll."""
    style = f"{MONOSPACE}; white-space: pre-wrap; word-break: normal; overflow-x: auto; margin: 0"
    lines = re.sub(r"(?m)^ .*", r'<span style="white-space: pre">\g<0></span>', html.escape(text))
    return f'<pre {NOT_MATHEMATICS} style="{style}">{lines}</pre>'


def table(
    header: Sequence[str], rows: Sequence[Sequence[str]], numbers: Sequence[bool], notes: Sequence[str]
) -> str:
    """HTML for a table, with the columns of `numbers` flush right and the others flush left."""

    def row(tag: str, cells: Sequence[str]) -> str:
        sides = ("right" if is_number else "left" for is_number in numbers)
        tagged = (
            f'<{tag} style="text-align: {side}; white-space: nowrap">{html.escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(tagged)}</tr>\n"

    body = "".join(row("td", cells) for cells in rows)
    below = "".join(f'<p style="margin: 0.3em 0">{html.escape(note)}</p>' for note in notes)
    return (
        f'<div {NOT_MATHEMATICS} style="overflow-x: auto">'
        '<table class="dataframe" style="margin: 0 0 0.5em; font-variant-numeric: tabular-nums">'
        f"<thead>{row('th', header)}</thead><tbody>{body}</tbody></table>{below}</div>"
    )
