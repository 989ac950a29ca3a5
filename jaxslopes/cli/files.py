"""Reads a table from a file."""

import pandas as pd

from jaxslopes.design.formula import parse
from jaxslopes.errors import InputError


def read_table(path: str, formula: str) -> pd.DataFrame:
    """Ids are read as text, so that `007` and `7` stay apart."""
    ids = {name: str for bar in parse(formula).bars for name in bar.factors}
    try:
        with open(path, "rb") as file:
            return pd.read_csv(file, dtype=ids)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"cannot read {path} as UTF-8 CSV: {str(error).strip()}") from None
