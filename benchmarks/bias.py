"""`vem` on real data, beside lme4's maximum likelihood."""

import warnings

import numpy as np

import jaxslopes
from benchmarks.reference import LME4, table


def main() -> None:
    warnings.simplefilter("ignore", jaxslopes.FitWarning)
    for name in ("sleepstudy", "penicillin", "movies", "insteval_slopes", "pastes", "insteval"):
        ours = jaxslopes.lmm(LME4[name]["formula"], table(name), method="vem").to_dict()
        theirs = LME4[name]["ml"]
        exact = {term["group"]: np.diag(term["covariance"]) for term in theirs["random"]}
        variances = np.hstack(
            [np.diag(term["covariance"]) / exact[term["group"]] - 1 for term in ours["random"]]
        )
        errors = theirs["standard_errors"]
        shift = max(abs(ours["fixed"][c] - theirs["fixed"][c]) / errors[c] for c in errors)
        shrink = min(ours["standard_errors"][c] / errors[c] - 1 for c in errors)
        print(
            f"{name}: {ours['iterations']} sweeps; variances {variances.min():+.1%} to {variances.max():+.1%}; "
            f"standard errors at worst {shrink:+.1%}; fixed effects within {shift:.3f} standard errors"
        )


if __name__ == "__main__":
    main()
