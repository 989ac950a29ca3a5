"""Held-out log-loss on MovieLens 100K, of "four stars or more" and of the stars as ordered categories.

Give the folder that https://grouplens.org/datasets/movielens/100k/ml-100k.zip unpacks to.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special

from benchmarks.paper.movielens import FULL, Ratings, read
from benchmarks.tables import markdown
from jaxslopes import glmm

GENRES = [f"genre{k}" for k in range(18)]
RANDOM = {"Intercepts only": "(1 | user) + (1 | movie)", "With slopes": FULL}


def plain_glm(train: Ratings, test: Ratings) -> np.ndarray:
    """Each test row's probabilities, by a cumulative logit. With two categories that is logistic regression."""
    centre, scale, count = train.X[:, 1:].mean(axis=0), train.X[:, 1:].std(axis=0), int(train.y.max())
    X, new = ((each.X[:, 1:] - centre) / scale for each in (train, test))

    def probabilities(X: np.ndarray, v: np.ndarray) -> np.ndarray:
        return np.diff(special.expit(np.r_[-np.inf, np.sort(v[:count]), np.inf] - (X @ v[count:])[:, None]))

    start = np.r_[np.linspace(-2, 1, count), np.zeros(X.shape[1])]
    best = optimize.minimize(lambda v: losses(probabilities(X, v), train.y).mean(), start, method="L-BFGS-B")
    return probabilities(new, best.x)


def mixed(train: Ratings, test: Ratings, random: str) -> np.ndarray:
    rows, new = (
        pd.DataFrame(each.X[:, 1:], columns=[*GENRES, "age", "male"]).assign(y=each.y, **each.ids)
        for each in (train, test)
    )
    formula, binary = (
        f"y ~ genres + age + male + {random}".replace("genres", " + ".join(GENRES)),
        train.y.max() == 1,
    )
    model = glmm(formula, rows, family="binomial" if binary else "ordinal")
    if not model.converged:
        sys.exit(f"{random} did not converge")
    predicted = np.asarray(model.predict(new, average=True))
    return np.column_stack([1 - predicted, predicted]) if binary else predicted


def losses(probabilities: np.ndarray, y: np.ndarray) -> np.ndarray:
    return -np.log(probabilities[np.arange(len(y)), y.astype(int)])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper.stars", description=__doc__)
    parser.add_argument("folder", type=Path)
    folds, rows = read(parser.parse_args().folder)[0], []
    responses = {"Four stars or more": lambda y: 1.0 * (y >= 4), "Ordinal": lambda y: y - 1}
    for name, random in {"Plain GLM": "", **RANDOM}.items():
        rows.append({"Model": name})
        for response, recode in responses.items():
            parts = []
            for fold in folds:
                train, test = (each._replace(y=recode(each.y)) for each in fold)
                parts.append(losses(mixed(train, test, random) if random else plain_glm(train, test), test.y))
            rows[-1][response] = f"{np.concatenate(parts).mean():.4f}"
            print(rows[-1], file=sys.stderr)
    print(markdown(rows))


if __name__ == "__main__":
    main()
