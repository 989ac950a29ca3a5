"""A DataFrame that prints as a table for a paper."""

import html
from typing import Any

import numpy as np
import pandas as pd

from jaxslopes import text

# A longer table prints only its ends.
MAX_ROWS = 500
DECIMALS = {"df": 1, "denominator_df": 1, "statistic": 2, "aic": 1, "bic": 1, "log_likelihood": 2}
LIKE_ESTIMATES = ("estimate", "std_error", "lower", "upper")


class Table(pd.DataFrame):
    """Each column prints in one notation, nothing is cut or wrapped, and what does not apply is blank."""

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def formatted(self) -> pd.DataFrame:
        """The cells as they print, for `to_latex`, `to_csv` and the like."""
        cells = pd.DataFrame({i: self._cells(i) for i in range(self.shape[1])}, index=self.index)
        return cells.set_axis(self.columns, axis=1)

    def __repr__(self) -> str:
        cells, numbers = self._shown()
        rows = [list(map(str, cells.columns)), *cells.to_numpy().tolist()]
        lines = text.align(rows, left=[*numbers, True].index(True)) if numbers else [" none"]
        return "\n".join(map(text.printable, [*lines, *self._notes()]))

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            table = self._shown()[0].to_html(index=False, border=0)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f'<div style="white-space: nowrap">{table}</div>{notes}'

    def _notes(self) -> list[str]:
        cut = [f"Only the ends of {len(self):,} rows are shown."] * (len(self) > MAX_ROWS)
        return [*cut, *self.attrs.get("notes", [])]

    def _shown(self) -> tuple[pd.DataFrame, list[bool]]:
        """The cells to print, and which columns hold numbers. The index is a column, unless it only counts."""
        table = self if len(self) <= MAX_ROWS else self.iloc[np.r_[:20, -20:0]]
        cells = table.formatted()
        numbers = [dtype.kind in "iuf" for dtype in self.dtypes]
        if self.index.dtype.kind != "i" or self.index.name:
            cells.insert(0, self.index.name or "", list(map(str, table.index)), allow_duplicates=True)
            numbers.insert(0, False)
        return cells, numbers

    def _cells(self, position: int) -> list[str]:
        """One column as text, in the notation that its name calls for."""
        name = self.columns[position]
        column = self.iloc[:, position]
        if column.dtype.kind != "f":
            return ["" if each is None or each is pd.NA or each != each else str(each) for each in column]
        values = column.to_numpy(float, na_value=np.nan)
        if name == "p_value":
            return text.p_values(values)
        if name in DECIMALS:
            return text.decimals(
                values, 0 if name == "df" and not np.any(values[np.isfinite(values)] % 1) else DECIMALS[name]
            )
        follows = (
            name in LIKE_ESTIMATES and list(self.columns).count("std_error") == 1 and "other" not in self
        )
        cells = text.column(values, self["std_error"].to_numpy(float) if follows else None)
        return [cell or "not estimable" for cell in cells] if name == "estimate" and "df" in self else cells


def noted(cells: Any, notes: list[str], **options: Any) -> Table:
    """A table with notes that print under it."""
    table = Table(cells, **options)
    table.attrs["notes"] = notes
    return table
