"""A fit's formula written out again, with changes."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from jaxslopes.design import syntax
from jaxslopes.design.blueprint import Blueprint
from jaxslopes.design.formula import Bar, parse
from jaxslopes.design.syntax import Node
from jaxslopes.design.terms import Expansion, Terms
from jaxslopes.errors import InputError


@dataclass(frozen=True)
class FormulaTerms:
    response: str
    fixed: Terms
    offsets: list[str]
    bars: list[Bar]

    def __str__(self) -> str:
        return f"{self.response} ~ " + " + ".join(
            [_side(self.fixed), *self.offsets, *map(bar_text, self.bars)]
        )


def formula_terms(blueprint: Blueprint) -> FormulaTerms:
    bars = [Bar("", p.recipe.terms, tuple(g.factors), p.diagonal) for g in blueprint.groups for p in g.parts]
    return FormulaTerms(blueprint.response, blueprint.fixed.terms, list(blueprint.offsets.factors), bars)


def term_text(term: tuple[str, ...]) -> str:
    return ":".join(re.sub(r"^`([^\W\d][\w.]*)`$", r"\1", text) for text in term) or "1"


def bar_text(bar: Bar) -> str:
    columns = " + ".join(["0"] * (() not in bar.terms) + list(map(term_text, bar.terms)))
    return (
        f"({columns} {'||' if bar.diagonal else '|'} {term_text(tuple(f'`{name}`' for name in bar.factors))})"
    )


def droppable(terms: Terms) -> Terms:
    """Those that are not a margin of another."""
    return [term for term in terms if not any(set(term) < set(other) for other in terms)]


def updated(blueprint: Blueprint, text: str) -> str:
    """As R's `update.formula`: a dot stands for the old formula's side."""
    if not isinstance(text, str) or syntax.TOKEN.findall(text).count("~") != 1:
        raise InputError(f"the formula must be a string with one ~, such as '. ~ . - x', not {text!r}")
    old, (left, right) = formula_terms(blueprint), syntax.parse(re.sub(r"^\s*~", ". ~", text)).arguments
    if "." not in syntax.TOKEN.findall(right.text):
        return f"{_dotted(left, old.response)} ~ {right.text}"
    new, fixed = (
        replace(old, response=_dotted(left, old.response), offsets=[*old.offsets], bars=[*old.bars]),
        "1",
    )
    for sign, node in _summands(right):
        if node.unwrapped().operator in ("|", "||"):
            for bar in parse(f"y ~ {node.text}").bars:
                _change(new.bars, bar, sign, [_key(bar) == _key(each) for each in new.bars], node)
        elif node.kind == "call" and node.symbol == "offset":
            same = [syntax.spelling(node.text) == syntax.spelling(each) for each in new.offsets]
            _change(new.offsets, node.text, sign, same, node)
        else:
            before, fixed = fixed, f"{fixed} {sign} " + _dotted(node, f"({_side(old.fixed)})")
            if sign == "-" and node.text not in "01" and _terms(before) == _terms(fixed):
                raise InputError(f"the model has no fixed term {node.text} to remove; it is {old}")
    return str(replace(new, fixed=_terms(fixed)))


def _side(terms: Terms) -> str:
    others = [term_text(term) for term in terms if term]
    return " + ".join(["0", *others] if () not in terms else others or ["1"])


def _dotted(node: Node, old: str) -> str:
    return syntax.TOKEN.sub(lambda token: old if token[0] == "." else token[0], node.text)


def _summands(node: Node) -> Iterator[tuple[str, Node]]:
    later = []
    while node.operator in ("+", "-") and len(node.arguments) == 2:
        later.append((node.operator, node.arguments[1]))
        node = node.arguments[0]
    yield (node.operator, node.arguments[0]) if node.operator in ("+", "-") else ("+", node)
    yield from reversed(later)


def _terms(side: str) -> Terms:
    expansion = Expansion(syntax.parse(side), None, {})
    if expansion.bars or expansion.offsets:
        raise InputError("add or remove each random term and offset by itself, outside any other brackets")
    return expansion.terms


def _key(bar: Bar) -> tuple[object, ...]:
    terms = {frozenset(map(syntax.spelling, term)) for term in bar.terms}
    return terms, set(bar.factors), bar.diagonal and len(terms) > 1


def _change(items: list, item: object, sign: str, same: list[bool], node: Node) -> None:
    if sign == "-" and not any(same):
        raise InputError(
            f"the model has no term {node.text} to remove; write it whole, as the summary shows it"
        )
    items[:] = [each for each, found in zip(items, same, strict=True) if not found] + [item] * (sign == "+")
