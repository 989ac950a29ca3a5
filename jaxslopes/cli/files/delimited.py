"""CSV and its relatives: the encoding, the delimiter and the header are found here, and Arrow reads the rest."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import pyarrow as pa
import pyarrow.csv

from jaxslopes.cli.files.cells import convert
from jaxslopes.cli.files.request import HEADER_ROWS, Request
from jaxslopes.errors import FitWarning, InputError

DELIMITERS = ",;\t| "
MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
STRAY = re.compile(r"[\udc80-\udcff]")  # a byte that is not UTF-8, as surrogateescape leaves it
LOOK_AHEAD = 2**22


class Header(NamedTuple):
    found: int
    delimiter: str
    cells: list[str]
    end: int  # where the data start in the text


def read_delimited(data: bytes, request: Request) -> pa.Table:
    text = unicodedata.normalize("NFC", _decode(data, request.encoding).lstrip("\ufeff").rstrip("\x1a"))
    candidates = [
        _header(text[:LOOK_AHEAD], delimiter, request) for delimiter in request.delimiter or DELIMITERS
    ]
    header = max(candidates, key=lambda each: (each.found, each.delimiter != " ", len(each.cells)))
    if not header.cells:
        raise InputError("it is empty")
    positions, delimiter = request.locate(header.cells), header.delimiter
    # Rows of nothing but delimiters and spaces are empty.
    body = re.sub(rf'[\r\n](?:[ \t{delimiter}]|"")+(?=[\r\n]|\Z)', "\n", "\n" + text[header.end :])
    first = next((cells for cells, _ in _records(body[:LOOK_AHEAD], delimiter)), None)
    if first is None:
        raise InputError("it has a header and no rows")
    width = len(header.cells)
    if not "".join(
        first[width:] + header.cells[len(first) :]
    ).strip():  # one of them ends in spare delimiters
        width = len(first)
    if _is_untidy(body, delimiter):
        body = _tidy(body, delimiter)
    columns = _parse(
        body.encode(errors="replace"), delimiter, width, len(header.cells), set(positions.values()) or {0}
    )
    if not positions:
        return pa.table({"": columns[0]})
    default = {",": ".", ";": ","}.get(delimiter, ".")
    return convert({name: columns[i] for name, i in positions.items()}, request, default)


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in MARKS if data.startswith(mark)), None)
    start = data[:4096]
    if encoding is None and start.count(0) > len(start) / 100:
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) < len(start) / 8 or min(even, odd) > len(start) / 8:
            raise InputError("it is not text, Parquet or xlsx")
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"there is no encoding {encoding!r}") from None
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(
                f"it is not valid {encoding} ({error}); name its encoding with --encoding"
            ) from None
    text = data.decode("utf-8", "surrogateescape")
    if 2 * len(STRAY.findall(text)) < len(re.findall(r"[^\0-\x7f]", text)):
        warnings.warn(
            "the file is not UTF-8 throughout, so its stray bytes are read as cp1252",
            FitWarning,
            stacklevel=2,
        )
        return STRAY.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)
    warnings.warn(
        "the file is not UTF-8, so it is read as cp1252; --encoding names another", FitWarning, stacklevel=2
    )
    return _decode(data, "cp1252")


def _records(text: str, delimiter: str) -> Iterator[tuple[list[str], int]]:
    """Rows that are not empty, each with the position of its end."""
    stream = io.StringIO(text, newline="")
    try:
        for cells in csv.reader(iter(stream.readline, ""), delimiter=delimiter, skipinitialspace=True):
            if "".join(cells).strip():
                yield cells, stream.tell()
    except csv.Error:
        return


def _header(text: str, delimiter: str, request: Request) -> Header:
    """The first row that names the most columns."""
    rows = itertools.islice(_records(text, delimiter), HEADER_ROWS)
    headers = [Header(request.found(cells), delimiter, cells, end) for cells, end in rows]
    return max(
        headers, key=lambda each: (each.found, len(each.cells) > 1), default=Header(0, delimiter, [], 0)
    )


def _is_untidy(body: str, delimiter: str) -> bool:
    """Arrow would take a quote after a space for part of the value, and two spaces for an empty cell."""
    return delimiter == " " or f'{delimiter} "' in body or '\n "' in body or '  "' in body


def _tidy(body: str, delimiter: str) -> str:
    tidy = io.StringIO()
    try:
        rows = csv.reader(io.StringIO(body, newline=""), delimiter=delimiter, skipinitialspace=True)
        csv.writer(tidy, delimiter=delimiter).writerows(rows)
    except csv.Error as error:
        raise InputError(f"a quote is probably not closed ({error})") from None
    return tidy.getvalue()


def _parse(
    body: bytes, delimiter: str, width: int, named: int, wanted: set[int]
) -> dict[int, pa.ChunkedArray]:
    ragged: list[pyarrow.csv.InvalidRow] = []

    def refuse(row: pyarrow.csv.InvalidRow) -> str:
        ragged.append(row)
        return "error"

    names, used = list(map(str, range(width))), list(map(str, wanted | set(range(named, width))))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**24),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, invalid_row_handler=refuse
            ),
            pyarrow.csv.ConvertOptions(include_columns=used, column_types=dict.fromkeys(used, pa.string())),
        )
    except pa.ArrowException as error:
        if not ragged:
            raise InputError(f"it is not valid CSV: {error}") from None
        raise InputError(
            f"row {ragged[0].number} has {ragged[0].actual_columns} cells where {width} are expected: "
            f"{ragged[0].text[:80]!r}; correct it, quote cells that hold {delimiter!r}, or name another --delimiter. Row names need a header too"
        ) from None
    if any(cell.strip() for i in range(named, width) for cell in table[str(i)].unique().to_pylist()):
        raise InputError(f"some rows have more cells than the header's {named}; name every column")
    if body.count(b'"') % 2 and _unclosed(body.decode(), delimiter):
        raise InputError("a quote is not closed, which hides the rows after it")
    return {i: table[str(i)] for i in wanted}


def _unclosed(body: str, delimiter: str) -> bool:
    try:
        for _ in csv.reader(io.StringIO(body, newline=""), delimiter=delimiter, strict=True):
            pass
    except csv.Error:
        return True
    return False
