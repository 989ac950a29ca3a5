"""What the option `hurdle` says before any rows are seen."""

from dataclasses import dataclass
from typing import Any

from jaxslopes.design.formula import syntax
from jaxslopes.design.formula.parsing import Formula, parse
from jaxslopes.errors import InputError, about

# What messages call the two parts of a hurdle model.
HURDLE = "the hurdle"
POSITIVE = "the rows above zero"


@dataclass(frozen=True)
class Hurdle:
    """`hurdle="~ age + (1 | id)"`."""

    text: str
    formula: Formula  # its response is a placeholder

    def beside(self, response: str) -> str:
        """The whole formula, for whether this response is zero."""
        return f"{response} == 0 {self.text}"


def right_side(text: Any, option: str) -> str:
    """The text after the `~` of an option's formula, which may be left out."""
    if text is True:
        raise InputError(
            f'{option} is a formula, and not True; write {option}="~ 1" for one value in all rows'
        )
    if not isinstance(text, str):
        raise InputError(f'{option} must be a string such as "~ arm", not {type(text).__name__}')
    right = text.strip().removeprefix("~").strip()
    tokens = syntax.TOKEN.findall(right)
    if not right or "~" in tokens:
        raise InputError(f'{option} must be a formula with no response, such as "~ arm", not {text[:200]!r}')
    if "." in tokens:
        raise InputError(f"{option} cannot have a dot, except in update(); write its terms out")
    return right


def parse_hurdle(text: Any) -> Hurdle:
    """The terms of a hurdle's formula, which may be fixed, random or offsets."""
    right = right_side(text, "hurdle")
    with about(HURDLE):
        syntax.parse(right)  # whose errors show only what was written
        formula = parse(f"y ~ {right}")
    if not (formula.fixed or formula.bars):
        raise InputError(f'hurdle has no columns: {text[:200]!r}; write "~ 1", or None for no hurdle')
    return Hurdle(f"~ {right}", formula)
