"""Simulated tables with the shapes that real ones have. In most of them, few levels ever meet each other.

Each function returns the formula and the table. The intercept is 1, the slope on t is 0.5, and any σ² is 1.
"""

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.signal import lfilter

Design = tuple[str, pd.DataFrame]


def careers(rows: int, moving: float = 0.1) -> Design:
    """Wages over 8 years. Firms are of very uneven size, and 19 moves in 20 stay within a town of 100 firms."""
    rng = np.random.default_rng(0)
    workers = rows // 8
    sizes = rng.lognormal(0, 1.4, (max(workers // 1200, 1), 100))
    towns = rng.choice(len(sizes), workers, p=sizes.sum(axis=1) / sizes.sum())
    table = _panel("worker", workers, 8).assign(firm=_places(rng, sizes, towns, 8, moving, far=0.05))
    return _respond(rng, table, {"worker": [4.0, 0.25], "firm": [1.0]})


def schools(rows: int, moving: float = 0.04) -> Design:
    """Scores over 5 years, with a new teacher each year. A school has 4 teachers a year, and a district 10 schools."""
    rng = np.random.default_rng(0)
    pupils = rows // 5
    sizes = rng.lognormal(0, 0.4, (max(pupils // 1000, 1), 10))
    districts = rng.integers(0, len(sizes), pupils)
    table = _panel("pupil", pupils, 5).assign(school=_places(rng, sizes, districts, 5, moving, far=0.1))
    table["teacher"] = (
        20 * table.school + 4 * np.repeat(np.arange(5), pupils) + rng.integers(0, 4, len(table))
    )
    return _respond(rng, table, {"pupil": [3.0, 0.2], "teacher": [0.4], "school": [0.6, 0.1]})


def strays(rows: int) -> Design:
    """`schools` with no moves, but for ten rows that were entered under the wrong teacher and school."""
    formula, table = schools(rows, moving=0)
    wrong, source = np.random.default_rng(0).choice(len(table), (2, 10), replace=False)
    table.loc[wrong, ["school", "teacher"]] = table.loc[source, ["school", "teacher"]].to_numpy()
    return formula, table


def hospitals(rows: int, moving: float = 0.05) -> Design:
    """Patients make a few visits, mostly to their own doctor. Hospitals have from a few doctors to many hundreds."""
    rng = np.random.default_rng(0)
    doctors = rows // 60
    weights = rng.lognormal(0, 1.2, max(doctors // 80, 2))
    hospital = np.sort(rng.choice(len(weights), doctors, p=weights / weights.sum()))
    firsts = np.searchsorted(hospital, np.arange(len(weights) + 1))
    patient = rng.integers(0, rows // 4, rows)
    own = rng.integers(0, doctors, rows // 4)[patient]
    colleague = rng.integers(firsts[hospital[own]], firsts[hospital[own] + 1])
    doctor = np.where(rng.random(rows) < 0.3, colleague, own)
    doctor = np.where(rng.random(rows) < moving, rng.integers(0, doctors, rows), doctor)
    table = pd.DataFrame(
        {"patient": patient, "doctor": doctor, "hospital": hospital[doctor], "t": rng.normal(size=rows)}
    )
    return _respond(rng, table, {"patient": [2.0], "doctor": [0.5, 0.1], "hospital": [0.3]})


def neighbours(rows: int, moving: float = 1.0) -> Design:
    """People on a map visit the shops near home, about `moving` shops away. So there are no clean clusters."""
    rng = np.random.default_rng(0)
    side = round((rows / 50) ** 0.5)
    person = rng.integers(0, rows // 6, rows)
    homes = rng.uniform(0, side, (rows // 6, 2))
    east, north = (homes[person] + rng.normal(0, moving, (rows, 2))).clip(0, side - 1).astype(int).T
    table = pd.DataFrame({"person": person, "shop": east * side + north, "t": rng.normal(size=rows)})
    return _respond(rng, table, {"person": [2.0, 0.2], "shop": [1.0]})


def films(rows: int) -> Design:
    """Ratings, sorted by user. At 32 million rows there are 200,000 users and 84,000 films, half with 5 or fewer."""
    rng = np.random.default_rng(0)
    users = rows // 160
    count = round(84_000 * (rows / 32e6) ** 0.5)
    activity = rng.lognormal(0, 1.35, users)
    fame = np.minimum(rng.lognormal(0, 3.2, count), 2e4)
    by_user = 20 + rng.multinomial(rows - 20 * users, activity / activity.sum())
    by_film = 1 + rng.multinomial(rows - count, fame / fame.sum())
    user = np.repeat(np.arange(users, dtype=np.int32), by_user)
    film = rng.permutation(np.repeat(np.arange(count, dtype=np.int32), by_film))
    table = pd.DataFrame({"user": user, "film": film, "t": rng.standard_normal(rows)})
    return _respond(rng, table, {"user": [0.25], "film": [0.3]})


def shops(rows: int) -> Design:
    """Three crossed factors of uneven popularity, and a fixed effect for each of 500 days."""
    rng = np.random.default_rng(0)
    counts = {"customer": rows // 20, "product": round(10 * rows**0.5), "shop": round(rows**0.5)}
    weights = {name: rng.lognormal(0, 1, count) for name, count in counts.items()}
    table = pd.DataFrame({name: rng.choice(len(w), rows, p=w / w.sum()) for name, w in weights.items()})
    table = table.assign(t=rng.standard_normal(rows), day=rng.integers(0, 500, rows))
    formula, table = _respond(rng, table, {"customer": [0.5], "product": [1.0, 0.3], "shop": [0.2]})
    table["y"] += rng.normal(0, 0.3, 500)[table.day]
    return formula.replace("~ t", "~ t + factor(day)"), table


def diaries(rows: int, days: float = 500) -> Design:
    """Daily reports, in no order, with one day in ten missing. Each day has an effect that all people share."""
    return _daily(rows, int(days), {"person": [1.0, 0.2], "day": [0.1]})


def journals(rows: int, days: float = 500) -> Design:
    """`diaries` without the day's term."""
    return _daily(rows, int(days), {"person": [1.0, 0.2]})


def orders(rows: int) -> Design:
    """Counts by customer and product. They are negative binomial with shape 3, but a quarter are then set to zero."""
    rng = np.random.default_rng(0)
    sizes = {"customer": rows // 20, "product": round(5 * rows**0.5)}
    table = pd.DataFrame({name: rng.integers(0, size, rows) for name, size in sizes.items()})
    table["t"] = rng.standard_normal(rows)
    formula, table = _respond(rng, table, {"customer": [0.3, 0.05], "product": [0.4]}, np.zeros(rows))
    counts = rng.negative_binomial(3, 3 / (3 + np.exp(table.y)))
    return formula, table.assign(y=np.where(rng.random(rows) > 0.25, counts, 0))


DESIGNS = {
    design.__name__: design
    for design in (careers, schools, strays, hospitals, neighbours, films, shops, diaries, journals, orders)
}
# What a design's fit needs beside its formula.
OPTIONS = {name: {"correlation": "ar1(day | person)"} for name in ("diaries", "journals")}
OPTIONS["orders"] = {"family": "negative_binomial", "zero_inflation": "~ 1"}
# The same in R, as `r_calls.Case` has it.
CALLS = {"orders": "glmmTMB::glmmTMB(f, d, family = nbinom2, ziformula = ~ 1)"}


def _daily(rows: int, days: int, variances: dict[str, list[float]]) -> Design:
    """A person's residuals on successive days have a correlation of 0.6."""
    rng = np.random.default_rng(0)
    people = rows // (days * 9 // 10)
    unseen = 50  # days before the first, in which the series reaches its variance of 1
    residuals = lfilter([0.8], [1, -0.6], rng.standard_normal((unseen + days, people)), axis=0)[unseen:]
    table = _panel("person", people, days).assign(day=np.repeat(np.arange(days), people))
    formula, table = _respond(rng, table, variances, residuals.ravel())
    return formula, table.sample(min(rows, len(table)), random_state=0, ignore_index=True)


def _panel(name: str, count: int, years: int) -> pd.DataFrame:
    return pd.DataFrame(
        {name: np.tile(np.arange(count), years), "t": np.repeat(np.linspace(-1, 1, years), count)}
    )


def _places(
    rng: Generator, sizes: np.ndarray, areas: np.ndarray, years: int, moving: float, far: float
) -> np.ndarray:
    """Each person's place, year by year. A share `moving` draw a new one, and a share `far` of those a new area."""
    shares = np.arange(len(sizes))[:, None] + sizes.cumsum(axis=1) / sizes.sum(axis=1, keepdims=True)

    def draw() -> np.ndarray:
        return np.minimum(np.searchsorted(shares.ravel(), areas + rng.random(len(areas))), sizes.size - 1)

    places = [draw()]
    for _ in range(years - 1):
        moves = rng.random(len(areas)) < moving
        areas = np.where(moves & (rng.random(len(areas)) < far), rng.permutation(areas), areas)
        places.append(np.where(moves, draw(), places[-1]))
    return np.concatenate(places)


def _respond(
    rng: Generator,
    table: pd.DataFrame,
    variances: dict[str, list[float]],
    residuals: np.ndarray | None = None,
) -> Design:
    """Each factor has the variance of its intercepts, and perhaps of its slopes."""
    t = table.t.to_numpy()
    y = 1 + 0.5 * t + (rng.standard_normal(len(t)) if residuals is None else residuals)
    for name, own in variances.items():
        ids = table[name].to_numpy()
        for column, variance in zip((1, t), own, strict=False):
            y += column * rng.normal(0, variance**0.5, ids.max() + 1)[ids]
    terms = [f"({'1 + t' if own[1:] else '1'} | {name})" for name, own in variances.items()]
    return " + ".join(["y ~ t", *terms]), table.assign(y=y)
