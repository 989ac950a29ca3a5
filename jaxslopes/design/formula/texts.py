"""Terms written out as a formula has them."""

import re
from dataclasses import replace

from jaxslopes.design.formula import structures
from jaxslopes.design.formula.parsing import Bar


def term_text(term: tuple[str, ...]) -> str:
    """A term as a formula has it, with backticks only where a name needs them."""
    return ":".join(re.sub(r"^`([^\W\d][\w.]*)`$", r"\1", text) for text in term) or "1"


def bar_text(bar: Bar) -> str:
    """A random term as a formula has it, such as `(1 + x | g)`."""
    no_intercept = [] if () in bar.terms else ["0"]
    columns = " + ".join([*no_intercept, *map(term_text, bar.terms)])
    # A term that has been reduced to its intercept has nothing to structure.
    bar = replace(bar, diagonal=False, keyword="", rank=0) if bar.terms == [()] and bar.keyword else bar
    operator = "||" if bar.diagonal and not bar.keyword else "|"
    group = term_text(tuple(f"`{name}`" for name in bar.factors))
    return structures.write(f"{columns} {operator} {group}", bar.keyword, bar.rank)
