"""The iterative solver's spread over seeds, beside the Monte Carlo error that it reports."""

import numpy as np

from benchmarks.designs import model
from benchmarks.tables import markdown
from jaxslopes import glmm, lmm

SEEDS = 20
TABLES = {"paper": 100_000, "general": 30_000, "schools": 100_000, "careers": 100_000, "clicks": 20_000}


def spread(name: str, rows: int) -> dict[str, str]:
    formula, table = model(name, rows)
    fitter = glmm if name == "clicks" else lmm
    fits = [fitter(formula, table, solver="iterative", seed=seed) for seed in range(SEEDS)]
    parts = {
        "Ratio for variances": [(fit.varcorr().estimate, fit.varcorr().mc_error) for fit in fits],
        "For standard errors": [(fit.fixef().std_error, fit._record.fixed.noise) for fit in fits],
        "For the log-likelihood": [([fit.log_likelihood], [fit.log_likelihood_se]) for fit in fits],
    }
    row, spreads = {"Table": f"`{name}`, {rows:,} rows"}, []
    for heading, pairs in parts.items():
        values, errors = np.array(pairs).transpose(1, 0, 2)
        spreads.append(values.std(axis=0, ddof=1))
        ratios = spreads[-1] / np.sqrt(np.mean(errors**2, axis=0))
        row[heading] = " to ".join(dict.fromkeys(f"{each:.2f}" for each in (ratios.min(), ratios.max())))
    return row | {
        "Largest spread of a variance": f"{np.max(spreads[0] / fits[0].varcorr().std_error):.2f} standard errors",
        "Of a standard error": f"{np.max(spreads[1] / fits[0].fixef().std_error):.2%}",
    }


if __name__ == "__main__":
    print(markdown([spread(name, rows) for name, rows in TABLES.items()]))
