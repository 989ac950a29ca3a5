"""Columns by name from pandas, Polars, Arrow or a dict, each as a pandas Series indexed by position."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxslopes.errors import InputError


def column_names(data: Any) -> list[Any]:
    if isinstance(data, pd.DataFrame | Mapping):
        return list(data.keys())
    if hasattr(data, "column_names"):
        return list(data.column_names)
    if hasattr(data, "get_column"):
        return list(data.columns)
    hint = " (read the file first, or use the command line)" if isinstance(data, str) else ""
    raise InputError(
        f"data must be a pandas or Polars DataFrame, an Arrow table or a dict of columns, not {type(data).__name__}{hint}"
    )


def select(data: Any, names: Iterable[str]) -> pd.DataFrame:
    """Just these columns, with as many rows as the data even if there are none."""
    present, columns = column_names(data), {}
    for name in names:
        matches = [label for label in present if str(label) == name]
        if not matches:
            raise InputError(no_such_column(name, present))
        if len(matches) > 1:
            raise InputError(f"the data have {len(matches)} columns named {name!r}; rename all but one")
        columns[name] = _series(data[matches[0]], name)
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"the columns differ in length: {lengths}")
    rows = len(next(iter(columns.values()))) if columns else len(data[present[0]]) if present else 0
    return pd.DataFrame(columns, index=pd.RangeIndex(rows), copy=False)


def no_such_column(name: str, present: Iterable[Any]) -> str:
    labels = {str(label).casefold(): str(label) for label in present}
    if close := difflib.get_close_matches(name.casefold(), labels, 1):
        return f"the data have no column {name!r}; did you mean {labels[close[0]]!r}?"
    shown = ", ".join(repr(label[:40]) for label in list(labels.values())[:12])
    return f"the data have no column {name!r}; they have {shown or 'none'}{', ...' * (len(labels) > 12)}"


def _series(values: Any, name: str) -> pd.Series:
    if hasattr(values, "to_arrow"):  # Polars
        values = values.to_arrow()
    if type(values).__module__.startswith("pyarrow"):
        return _from_arrow(values)
    if isinstance(values, pd.Series):
        if isinstance(values.dtype, pd.ArrowDtype) and not pd.api.types.is_string_dtype(values.dtype):
            return _from_arrow(values.array.__arrow_array__())
        return values.reset_index(drop=True)
    if isinstance(values, list | tuple) and any(value is None for value in values):
        return pd.Series(values, dtype=object)  # not through floats, which would round long ids
    if not isinstance(values, list | tuple | pd.api.extensions.ExtensionArray | pd.Index | np.ndarray):
        values = np.asarray(values)
    if getattr(values, "ndim", 1) != 1:
        raise InputError(f"column {name!r} must be one-dimensional, but has shape {values.shape}")
    return pd.Series(values, copy=False)


def _from_arrow(values: Any) -> pd.Series:
    import pyarrow as pa

    if pa.types.is_integer(values.type) and values.null_count:
        nullable = pd.UInt64Dtype() if pa.types.is_unsigned_integer(values.type) else pd.Int64Dtype()
        return values.to_pandas(types_mapper=lambda _: nullable).reset_index(drop=True)
    if pa.types.is_dictionary(values.type) and pa.types.is_unsigned_integer(values.type.index_type):
        # Polars' codes are unsigned, which older releases of pyarrow cannot give to pandas.
        values = values.cast(pa.dictionary(pa.int64(), values.type.value_type, values.type.ordered))
    series = pd.Series(values.to_pandas())
    if isinstance(series.dtype, pd.CategoricalDtype) and not series.cat.ordered:
        # Arrow lists such categories as they happened to appear.
        return series.cat.reorder_categories(series.cat.categories.sort_values())
    return series
