"""Each level's coefficients: the fixed effects plus its own."""

import numpy as np
import pandas as pd

from jaxslopes.design.matrices import recoding
from jaxslopes.model.record.parts import Record


def by_level(record: Record) -> dict[str, pd.DataFrame]:
    """A table for each grouping factor, in the coding of the fixed effects.

    An effect whose column is no combination of the fixed columns has a column of its own.
    """
    fixed = record.blueprint.fixed
    kept = ~record.fixed.dropped
    names = np.array(fixed.names, object)[kept].tolist()
    spelt = dict(zip(fixed.keys, fixed.names, strict=True))
    tables = {}
    for group, random in zip(record.blueprint.groups, record.random, strict=True):
        shares = np.hstack([recoding.in_columns_of(fixed, kept, part.recipe) for part in group.parts])
        values = record.fixed.beta[kept] + random.effects @ shares[kept].T
        others: dict[str, np.ndarray] = {}
        for j in np.flatnonzero(~shares.any(axis=0)):
            name = spelt.setdefault(group.keys[j], group.columns[j])
            others[name] = others.get(name, 0) + random.effects[:, j]
        values = np.column_stack([values, *others.values()])
        tables[group.name] = pd.DataFrame(values, index=group.index, columns=[*names, *others])
    return tables
