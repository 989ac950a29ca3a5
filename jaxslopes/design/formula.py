"""Splits an lme4 formula into its response, fixed part and random terms. formulaic reads the rest."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from jaxslopes.errors import InputError

QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Bar:
    """One `(columns | group)`."""

    columns: str
    factors: tuple[str, ...]  # a level is a combination of these columns' values
    diagonal: bool

    @property
    def group(self) -> str:
        return ":".join(self.factors)


@dataclass(frozen=True)
class Formula:
    response: str
    fixed: str
    bars: tuple[Bar, ...]


def parse(text: str) -> Formula:
    if not isinstance(text, str):
        raise InputError(f"the formula must be a string such as 'y ~ x + (1 | g)', not {type(text).__name__}")
    sides = _split(text, "~")
    if len(sides) != 2 or not all(sides):
        raise InputError(
            f"the formula needs a response, one ~ and then its terms, as in 'y ~ x + (1 | g)': {text!r}"
        )
    fixed, bars = [], []
    for sign, piece in _summands(sides[1]):
        inside = _unwrap(piece)
        if inside != piece and len(_split(inside, "|")) > 1 and sign == "+":
            bars += _bars(inside)
        elif "|" in re.sub(QUOTED, "", piece) and not re.fullmatch(r"I\(.*\)", piece):
            raise InputError(
                f"a random term stands in its own brackets and is added, as in + (1 | g): {piece!r}"
            )
        else:
            fixed.append(f"{sign} {piece}")
    if not bars:
        raise InputError(f"the formula has no random term, such as (1 | g): {text!r}")
    return Formula(sides[0], " ".join(["1", *fixed]), tuple(bars))


def _bars(text: str) -> list[Bar]:
    """`a/b` stands for `a:b` and `a`, innermost first as in lme4."""
    columns, *middle, group = _split(text, "|")
    if middle not in ([], [""]) or not columns or not group:
        raise InputError(f"a random term is (columns | group) or (columns || group), not ({text})")
    factors: tuple[str, ...] = ()
    bars: list[Bar] = []
    for level in _split(_unwrap(group), "/"):
        factors += tuple(_name(name, text) for name in _split(_unwrap(level), ":"))
        bars.insert(0, Bar(columns, tuple(dict.fromkeys(factors)), diagonal=bool(middle)))
    return bars


def _name(text: str, term: str) -> str:
    if re.fullmatch(r"`[^`]+`", text):
        return text[1:-1]
    if not re.fullmatch(r"[\w.]+", text):
        raise InputError(
            f"in ({term}), the group must be a column, a:b or a/b, not {text!r}; put an unusual name in backticks"
        )
    return text


def _summands(text: str) -> Iterator[tuple[str, str]]:
    sign, start = "+", 0
    for end in [*(i for i in _top_level(text) if text[i] in "+-"), len(text)]:
        piece = text[start:end].strip()
        if piece:
            yield sign, piece
        elif end == len(text) or (start and sign == "-"):
            raise InputError(f"the formula has a {sign} with no term after it: {text!r}")
        sign, start = text[end : end + 1], end + 1


def _split(text: str, separator: str) -> list[str]:
    cuts = [-1, *(i for i in _top_level(text) if text[i] == separator), len(text)]
    return [text[start + 1 : end].strip() for start, end in zip(cuts[:-1], cuts[1:], strict=True)]


def _unwrap(text: str) -> str:
    """Without brackets that enclose all of it."""
    while text.startswith("(") and list(_top_level(text)) == [0]:
        text = text[1:-1].strip()
    return text


def _top_level(text: str) -> Iterator[int]:
    """Where each token outside all brackets starts. A quoted string or a bracketed group is one token."""
    expected: list[str] = []
    for token in re.finditer(rf"{QUOTED}|\S", text):
        if not expected:
            yield token.start()
        symbol = token.group()
        if symbol in CLOSERS:
            expected.append(CLOSERS[symbol])
        elif symbol in ("`", "'", '"') or (symbol in CLOSERS.values() and expected[-1:] != [symbol]):
            raise InputError(f"the formula has an unmatched {symbol} at the end of {text[: token.end()]!r}")
        elif symbol in CLOSERS.values():
            expected.pop()
    if expected:
        raise InputError(f"the formula lacks a closing {expected[-1]}: {text!r}")
