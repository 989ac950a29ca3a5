"""Tables whose levels stay in clusters, and a way to make small ones use the solvers for those."""

import numpy as np
import pandas as pd

from jaxslopes.engine.solvers import choice
from jaxslopes.engine.solvers.clusters import layout
from jaxslopes.engine.solvers.iterative.solver import Iterative
from jaxslopes.engine.solvers.survey import Option

FORMULA = "y ~ t + (1 + t | pupil) + (1 | teacher) + (1 + t | school) + (1 | year)"


def use_clusters(monkeypatch, wanted=True):
    """Both solvers then use small clusters whatever they cost, or else neither uses any."""
    monkeypatch.setattr(layout, "LARGEST", 24)
    monkeypatch.setattr(layout, "SMALLEST", 8)
    monkeypatch.setattr("jaxslopes.engine.solvers.iterative.dense.FEW", 8)
    monkeypatch.setattr(choice, "SMALL_TABLE", 0)
    monkeypatch.setattr(choice, "COMPILED_TABLE", 0)
    plain = Option(choice.Cost(1, 0), Iterative)
    monkeypatch.setattr(
        choice, "best_iterative", lambda _, survey, *more: survey.clustered() if wanted else plain
    )
    monkeypatch.setattr(
        choice, "best_direct", lambda _, survey, *more: survey.separated() if wanted else survey.dense()
    )


def schools(pupils=900, count=18, moving=0.1, teacher_sd=0.6, seed=0):
    """Pupils over four years. A school has two teachers a year, and a pupil who moves may go to any other."""
    rng = np.random.default_rng(seed)
    places = [rng.integers(0, count, pupils)]
    for _ in range(3):
        places.append(np.where(rng.random(pupils) < moving, rng.integers(0, count, pupils), places[-1]))
    year, pupil = np.divmod(np.arange(4 * pupils), pupils)
    school = np.concatenate(places)
    teacher = 8 * school + 2 * year + rng.integers(0, 2, len(year))
    t = year - 1.5 + rng.uniform(-0.4, 0.4, len(year))
    u = rng.normal(size=(6, max(pupils, 8 * count)))
    y = 1.5 * u[0, pupil] + 0.4 * u[1, pupil] * t + 0.8 * u[2, school] + 0.3 * u[3, school] * t
    y += teacher_sd * u[4, teacher] + 0.5 * u[5, year] + 0.5 * t + rng.normal(size=len(y))
    return pd.DataFrame({"y": y, "t": t, "pupil": pupil, "teacher": teacher, "school": school, "year": year})
