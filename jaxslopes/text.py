"""Text for a terminal."""

from collections.abc import Sequence


def align(rows: Sequence[Sequence[str]], left: int) -> list[str]:
    """Lines of a table whose first `left` columns are flush left, and the others flush right."""
    padded = [[*row, *[""] * (max(map(len, rows)) - len(row))] for row in rows]
    widths = [max(map(len, column)) for column in zip(*padded, strict=True)]
    formats = [f"{'<' if i < left else '>'}{width}" for i, width in enumerate(widths)]
    return [" " + "  ".join(map(format, row, formats)).rstrip() for row in padded]


def printable(line: str) -> str:
    """A label cannot move the cursor or colour the terminal."""
    return "".join(character if character.isprintable() else " " for character in line)
