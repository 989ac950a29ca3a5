"""The contrasts that can be asked for, as weights on one group's means."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxslopes.design import limits
from jaxslopes.design.tables import levels
from jaxslopes.errors import InputError
from jaxslopes.model.comparisons.reference_grid import AS_FACTOR, Means, as_text

MAX_CONTRASTS = 20_000


class Weights(NamedTuple):
    """A family of contrasts."""

    names: list[str]
    matrix: sparse.csr_array  # contrasts by means
    adjustment: str  # the usual one for this family

    def unbalanced(self) -> list[str]:
        """The names of those whose weights do not sum to zero, and which are therefore no contrasts."""
        wrong = abs(self.matrix.sum(axis=1)) > 1e-8 * abs(self.matrix).sum(axis=1)
        return [self.names[k] for k in np.flatnonzero(wrong)]


def choose(found: Means, control: Any, custom: Any, sign: str) -> Weights:
    """The contrasts that `control` or `custom` ask for, or else all pairs. `sign` joins a pair's labels."""
    labels = found.cells.labels[found.factors][: found.size]
    size = found.size
    if size < 2:
        name = next(iter(found.factors), "x")
        raise InputError(
            f"contrasts need two or more means. A numeric column has one, unless at= gives it more values. {AS_FACTOR.format(name)}"
        )
    if control is not None and custom is not None:
        raise InputError("give control or custom, and not both")
    if custom is not None:
        return _custom(custom, size)
    if control is None:
        limits.enforce(
            size * (size - 1) // 2, MAX_CONTRASTS, "the number of pairs", "use by=, at= or control="
        )
        first, second = np.triu_indices(size, 1)
    else:
        place = _place(labels, control)
        first = np.delete(np.arange(size), place)
        second = np.full(size - 1, place)
    cells = _cell_names(labels)
    names = [cells[i] + sign + cells[j] for i, j in zip(first, second, strict=True)]
    each = sparse.eye_array(size, format="csr")
    return Weights(names, each[first] - each[second], "tukey" if control is None else "dunnett")


def _custom(custom: Any, size: int) -> Weights:
    """The caller's own weights, once they are checked."""
    try:
        weights = np.array([np.asarray(each, float).reshape(size) for each in custom.values()]).reshape(
            -1, size
        )
    except (AttributeError, TypeError, ValueError):
        weights = np.zeros((0, size))
    if not (len(weights) and np.isfinite(weights).all() and weights.any(axis=1).all()):
        raise InputError(
            f"custom must map each name to {size} numbers, not all zero: one for each row of means()"
        )
    return Weights(list(map(str, custom)), sparse.csr_array(weights), "none")


def _cell_names(labels: pd.DataFrame) -> list[str]:
    """Each mean's name within a contrast's."""
    prefixes = [name * (labels[name].dtype.kind in "iuf") for name in labels]
    cells = [
        " ".join(p + as_text(v) for p, v in zip(prefixes, row, strict=True))
        for row in labels.itertuples(False)
    ]
    return [f"({cell})" if re.search(r"[-+*/]", cell) else cell for cell in cells]


def _place(labels: pd.DataFrame, control: Any) -> int:
    """The control's position among the means."""
    wanted = list(control) if isinstance(control, list | tuple) else [control]
    if len(wanted) == labels.shape[1]:
        known = [pd.Index(labels[name]) for name in labels]
        [place] = levels.find_combinations(known, [pd.Series([each]) for each in wanted])
        if place >= 0:
            return int(place)
    firsts = [labels[name].tolist()[0] for name in labels]
    example = firsts if len(firsts) > 1 else firsts[0]
    raise InputError(
        f"control must give a level of {' and of '.join(labels)}, such as {example!r}, not {control!r}"
    )
