"""Excel workbooks."""

import datetime
import io
import itertools
import unicodedata
import warnings
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from jaxslopes.cli.files.cells import convert
from jaxslopes.cli.files.request import HEADER_ROWS, Request
from jaxslopes.design.levels import label
from jaxslopes.errors import InputError


def read_workbook(data: bytes, request: Request) -> pa.Table:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which do not matter here
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        titles = [sheet.title for sheet in sheets]
        if request.sheet is not None and request.sheet not in titles:
            raise InputError(f"it has no sheet {request.sheet!r}; it has {', '.join(map(repr, titles))}")
        headers = []
        for sheet in (sheet for sheet in sheets if request.sheet in (None, sheet.title)):
            rows = enumerate(itertools.islice(_rows(sheet), HEADER_ROWS))
            if best := max(rows, key=lambda each: request.found(each[1]), default=None):
                headers.append((request.found(best[1]), sheet, *best))
        if not headers:
            raise InputError("it is empty")
        if len(whole := [sheet.title for found, sheet, *_ in headers if found == len(request.names)]) > 1:
            raise InputError(
                f"the sheets {', '.join(map(repr, whole))} all have these columns; choose one with --sheet"
            )
        _, sheet, place, header = max(headers, key=lambda each: each[0])
        positions = request.locate(header) or {"": 0}
        body = [
            [row[i] if i < len(row) else "" for i in positions.values()]
            for row in itertools.islice(_rows(sheet), place + 1, None)
        ]
    cells = {
        name: pa.chunked_array([[row[j] for row in body]], pa.string()) for j, name in enumerate(positions)
    }
    return convert(cells, request, ".")


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some programs record them wrongly
    for values in sheet.iter_rows(values_only=True):
        row = [unicodedata.normalize("NFC", _text(value)) for value in values]
        if "".join(row).strip():
            yield row


def _text(value: Any) -> str:
    """A number takes a form that cannot be mistaken for one with thousands separators."""
    if isinstance(value, float) and not value.is_integer():
        text = repr(value)
        return text + "0" * (text[-4:-3] == "." and text[-3:].isdigit())
    return "" if value is None else label(value) if isinstance(value, float | datetime.date) else str(value)
