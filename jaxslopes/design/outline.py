"""What a formula says before any data are seen: its terms, and the columns that it reads."""

from dataclasses import dataclass

from jaxslopes.design import algebra
from jaxslopes.design.expression import Expression
from jaxslopes.design.formula import Bar, parse, tokens
from jaxslopes.errors import InputError

Terms = list[tuple[str, ...]]


@dataclass(frozen=True)
class Outline:
    """A formula with its terms expanded. It needs no data."""

    response: str
    fixed: Terms
    offsets: list[str]
    bars: list[tuple[Bar, Terms]]

    @property
    def factors(self) -> list[str]:
        sides = [self.fixed, *(terms for _, terms in self.bars)]
        return list(
            dict.fromkeys([*self.offsets, *(text for side in sides for term in side for text in term)])
        )

    @property
    def variables(self) -> list[str]:
        return list(
            dict.fromkeys(
                name for text in [self.response, *self.factors] for name in Expression(text).columns
            )
        )

    @property
    def ids(self) -> list[str]:
        return list(dict.fromkeys(name for bar, _ in self.bars for name in bar.factors))


def outline(text: str) -> Outline:
    formula, offsets = parse(text), list[str]()

    def expand(side: str) -> Terms:
        terms = algebra.expand(side)
        found = [term for term in terms if any(factor.startswith("offset(") for factor in term)]
        if any(len(term) > 1 for term in found):
            raise InputError(f"an offset cannot be part of an interaction, as it is in {side!r}")
        offsets.extend(term[0] for term in found if term[0] not in offsets)
        return [term for term in terms if term not in found]

    response = formula.response
    if len(tokens(response)) == 1 and not response.endswith((")", "`")):
        response = f"`{response}`"
    return Outline(
        response, expand(formula.fixed), offsets, [(bar, expand(bar.columns)) for bar in formula.bars]
    )
