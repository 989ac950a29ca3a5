"""Which columns to read from a file, and how to find them in its header."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from jaxslopes.design.tables import no_such_column
from jaxslopes.errors import InputError

# A header is looked for in this many rows, not counting empty ones.
HEADER_ROWS = 100


@dataclass(frozen=True)
class Request:
    """Each option is None if the file is to decide."""

    variables: Sequence[str]
    ids: Sequence[str]
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing: Sequence[str] | None = None

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.variables, *self.ids]))

    def found(self, header: Iterable[str]) -> int:
        """How many of the columns this row names."""
        keys = set(map(_key, header))
        return sum(_key(name) in keys for name in self.names)

    def locate(self, header: Sequence[str]) -> dict[str, int]:
        """An exact name is preferred to one that differs in case or padding."""
        positions = {}
        for name in self.names:
            matches = [i for i, cell in enumerate(header) if cell.strip() == name.strip()]
            matches = matches or [i for i, cell in enumerate(header) if _key(cell) == _key(name)]
            if not matches:
                raise InputError(no_such_column(name, [cell.strip() for cell in header if cell.strip()]))
            if len(matches) > 1:
                raise InputError(f"{len(matches)} columns are named {name!r}; rename all but one")
            positions[name] = matches[0]
        if len(set(positions.values())) < len(positions):
            clash = [name for name, i in positions.items() if list(positions.values()).count(i) > 1]
            raise InputError(f"{' and '.join(map(repr, clash))} match the same column; spell it one way")
        return positions


def _key(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(plain.split()).casefold()
