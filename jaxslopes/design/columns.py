"""One side of a formula as a matrix. The only module that knows formulaic."""

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from jaxtyping import Float

from jaxslopes.errors import InputError


def variables(text: str) -> set[str]:
    """The table's columns that `text` reads."""
    try:
        return {str(name) for name in Formula(text).required_variables}
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f"cannot read {text!r} in the formula: {str(error).splitlines()[0]}") from None


def matrix(text: str, table: pd.DataFrame) -> tuple[Float[np.ndarray, "rows columns"], list[str]]:
    """The values and the columns' names."""
    try:
        with np.errstate(all="ignore"):
            built = Formula(text).get_model_matrix(table, output="numpy", na_action="ignore", context={})
    except FormulaicError as error:
        raise InputError(f"cannot evaluate {text!r} in the formula: {str(error).splitlines()[0]}") from None
    values, names = np.asarray(built, float), list(built.model_spec.column_names)
    if not (finite := np.isfinite(values)).all():
        row, column = np.argwhere(~finite)[0]
        raise InputError(
            f"{names[column]} is {values[row, column]} in row {table.index[row] + 1}; it must be finite"
        )
    return values, names
