"""Text for a terminal."""

import math
import unicodedata
from collections.abc import Iterable, Sequence

# A column turns scientific if it would need this many digits.
WIDEST = 10
# A number this far below the largest is rounding.
NEGLIGIBLE = 1e-12


def align(rows: Sequence[Sequence[str]], left: int) -> list[str]:
    """Lines of a table whose first `left` columns are flush left, and the others flush right."""
    padded = [[*row, *[""] * (max(map(len, rows)) - len(row))] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*padded, strict=True)]

    def flush(i: int, cell: str) -> str:
        space = " " * (widths[i] - _width(cell))
        return cell + space if i < left else space + cell

    return [" " + "  ".join(flush(*each) for each in enumerate(row)).rstrip() for row in padded]


def _width(cell: str) -> int:
    """The columns that text takes up: two for an East Asian character, and none for a combining accent."""
    if cell.isascii():
        return len(cell)
    spacing = (character for character in cell if unicodedata.category(character) != "Mn")
    return sum(1 + (unicodedata.east_asian_width(character) in ("W", "F")) for character in spacing)


def printable(line: str) -> str:
    """The line with spaces for unprintable characters, so that a label cannot move the cursor or set colours."""
    return "".join(character if character.isprintable() else " " for character in line)


def column(values: Iterable[float], errors: Iterable[float] | None = None, digits: int = 3) -> list[str]:
    """Numbers in one notation, in which the smallest has these significant digits, or else the smallest of `errors`."""
    values = list(values)
    sizes = [abs(value) for value in values if math.isfinite(value)]
    scales = [error for error in errors if 0 < error < math.inf] if errors is not None else []
    scales = scales or [size for size in sizes if size > NEGLIGIBLE * max(sizes)] or [1]
    places = max(digits - 1 - math.floor(math.log10(min(scales))), 0)
    if places + max(math.log10(max([*sizes, 1])), 0) < WIDEST:
        return decimals(values, places)
    return ["" if math.isnan(value) else f"{value:.{digits}e}" for value in values]


def decimals(values: Iterable[float], places: int) -> list[str]:
    """Numbers to a fixed count of decimal places, with a blank for NaN."""
    return ["" if math.isnan(value) else f"{value:z.{places}f}" for value in values]


def p_values(values: Iterable[float]) -> list[str]:
    return ["<0.0001" if value < 1e-4 else decimals([value], 4)[0] for value in values]
