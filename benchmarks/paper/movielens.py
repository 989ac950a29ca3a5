"""The paper's table of prediction errors on MovieLens 100K.

The data may not be redistributed. Download ml-100k.zip from https://grouplens.org/datasets/movielens/100k/,
and give the folder that it unpacks to.
"""

import argparse
import re
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

import jaxslopes
from benchmarks.tables import markdown

# X holds the intercept, the 18 named genres, age and sex.
COLUMNS = {"1": (0,), "genres": tuple(range(1, 19)), "age": (19,), "male": (20,), "0": ()}
FULL = "(1 + genres || user) + (1 + age + male | movie)"
MODELS = [
    ("00", "(1 | user) + (1 | movie)", "vem"),
    ("01", "(1 | user) + (1 + age + male | movie)", "vem"),
    ("10", "(0 + genres || user) + (1 | movie)", "vem"),
    ("11", "(0 + genres || user) + (1 + age + male | movie)", "vem"),
    ("11, with a user intercept", FULL, "vem"),
    ("11, with a user intercept", FULL, "reml"),
    ("11, with correlated user effects", FULL.replace("||", "|"), "vem"),
]


class Ratings(NamedTuple):
    y: Float[np.ndarray, " rows"]
    X: Float[np.ndarray, "rows 21"]
    ids: dict[str, Int[np.ndarray, " rows"]]


def read(folder: Path) -> tuple[list[tuple[Ratings, Ratings]], dict[str, int]]:
    """Each fold's training rows with its test rows whose user and movie were both seen; and the level counts."""
    users, movies = (
        pd.read_csv(folder / name, sep="|", header=None, index_col=0, encoding="latin-1")
        for name in ("u.user", "u.item")
    )

    def ratings(table: pd.DataFrame) -> Ratings:
        user, genres = users.loc[table.user], movies.loc[table.movie].iloc[:, -18:]
        X = np.column_stack([np.ones(len(table)), genres, user[1], user[2] == "M"])
        return Ratings(
            table.rating.to_numpy(float), X, {name: table[name].to_numpy() - 1 for name in ("user", "movie")}
        )

    folds, names = [], ["user", "movie", "rating", "time"]
    for fold in range(1, 6):
        train, test = (
            pd.read_csv(folder / f"u{fold}.{part}", sep="\t", names=names) for part in ("base", "test")
        )
        folds.append(
            (ratings(train), ratings(test[test.user.isin(train.user) & test.movie.isin(train.movie)]))
        )
    return folds, {"user": len(users), "movie": len(movies)}


def score(
    train: Ratings, test: Ratings, levels: dict[str, int], model: str, method: str
) -> tuple[np.ndarray, int]:
    """Test errors and sweeps. Unseen levels keep their places, so that one compiled program serves every fold."""
    terms = {}
    for slopes, bar, group in re.findall(r"\((.*?) (\|+) (\w+)\)", model):
        columns = [column for name in slopes.split(" + ") for column in COLUMNS[name]]
        covariance = "diagonal" if bar == "||" else "unstructured"
        terms[group] = jaxslopes.Term(train.ids[group], None, levels[group], covariance, columns=columns)
    fit = jax.device_get(jaxslopes.fit(train.y, train.X, list(terms.values()), method=method))
    if not fit.converged:
        sys.exit(f"{model} by {method}: {fit.message}")
    errors = test.y - test.X @ fit.beta
    for (group, term), effects in zip(terms.items(), fit.effects, strict=True):
        errors -= np.sum(test.X[:, term.columns] * effects[test.ids[group]], axis=1)
    return errors, int(fit.iterations)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper.movielens", description=__doc__)
    parser.add_argument("folder", type=Path)
    try:
        folds, levels = read(parser.parse_args().folder)
    except FileNotFoundError as error:
        parser.error(f"there is no {error.filename}; see --help for where to get the data")

    def row(name: str, model: str, method: str, errors: list[np.ndarray], sweeps: str) -> dict[str, str]:
        mse = f"{np.mean(np.concatenate(errors) ** 2):.5f}"
        print(f"{name}, by {method}: {mse}", file=sys.stderr)
        return {"Model": name, "Random terms": model, "Method": method, "Sweeps": sweeps, "Test MSE": mse}

    ols = [test.y - test.X @ np.linalg.lstsq(train.X, train.y)[0] for train, test in folds]
    rows = [row("OLS", "none", "least squares", ols, "")]
    for name, model, method in MODELS:
        errors, sweeps = zip(*(score(*fold, levels, model, method) for fold in folds), strict=True)
        rows.append(row(name, f"`{model}`", f"`{method}`", list(errors), f"{min(sweeps)} to {max(sweeps)}"))
    print(markdown(rows))


if __name__ == "__main__":
    main()
