"""Splits an lme4 formula into its response, fixed part and random terms."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from jaxslopes.design import limits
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
    limits.enforce(len(text), limits.FORMULA_LENGTH, "the formula's length")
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
        elif _has_bar(piece):
            raise InputError(
                f"a random term stands in its own brackets and is added, as in + (1 | g): {piece!r}"
            )
        else:
            fixed.append(f"{sign} {piece}")
    if not bars:
        raise InputError(f"the formula has no random term, such as (1 | g): {text!r}")
    limits.enforce(len(bars), limits.RANDOM_TERMS, "the number of random terms")
    return Formula(sides[0], " ".join(fixed).removeprefix("+ ") or "1", tuple(bars))


def _has_bar(text: str) -> bool:
    """Outside any call, where it would mean "or"."""
    return any(token == "|" or (token.startswith("(") and _has_bar(token[1:-1])) for token in tokens(text))


def _bars(text: str) -> list[Bar]:
    """`a/b` stands for `a:b` and `a`, innermost first as in lme4."""
    columns, *middle, group = _split(text, "|")
    if middle not in ([], [""]) or not columns or not group:
        raise InputError(f"a random term is (columns | group) or (columns || group), not ({text})")
    factors: tuple[str, ...] = ()
    bars: list[Bar] = []
    nested = _split(_unwrap(group), "/")
    limits.enforce(len(nested), limits.RANDOM_TERMS, "the number of random terms")
    for level in nested:
        factors += tuple(_name(name, text) for name in _split(_unwrap(level), ":"))
        bars.insert(0, Bar(columns, tuple(dict.fromkeys(factors)), diagonal=bool(middle)))
    return bars


def _name(text: str, term: str) -> str:
    if wrapped := re.fullmatch(r"(?:C|factor|as\.factor)\s*\((`[^`]+`|[\w. ]+)\)", text):
        text = wrapped[1].strip()
    if re.fullmatch(r"`[^`]+`", text):
        return text[1:-1]
    if not re.fullmatch(r"[\w.]+", text):
        raise InputError(
            f"in ({term}), the group must be a column, a:b or a/b, not {text!r}; put an unusual name in backticks"
        )
    return text


def tokens(text: str) -> list[str]:
    """Names, calls, operators and bracketed groups."""
    starts = list(_top_level(text))
    pieces: list[str] = []
    for start, end in zip(starts, [*starts[1:], len(text)], strict=False):
        piece = text[start:end].strip()
        is_call = piece.startswith("(") and pieces and re.fullmatch(r"(?!\d)[\w.]+", pieces[-1])
        pieces.append(pieces.pop() + piece if is_call else piece)
    return pieces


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
    for token in re.finditer(rf"{QUOTED}|[\w.]+|\*\*|%in%|\S", text):
        if not expected:
            yield token.start()
        symbol = token.group()
        if symbol in CLOSERS:
            expected.append(CLOSERS[symbol])
            limits.enforce(len(expected), limits.NESTING, "the depth of the formula's brackets")
        elif symbol in ("`", "'", '"') or (symbol in CLOSERS.values() and expected[-1:] != [symbol]):
            raise InputError(f"the formula has an unmatched {symbol} at the end of {text[: token.end()]!r}")
        elif symbol in CLOSERS.values():
            expected.pop()
    if expected:
        raise InputError(f"the formula lacks a closing {expected[-1]}: {text!r}")
