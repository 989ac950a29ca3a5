"""A model of any family for either solver, and the ways of running it. Each way returns the same numbers by name."""

import re
from dataclasses import dataclass

import jax
import numpy as np

import jaxslopes
from support.glmm_oracle import table

OWN = "sigma2", "shape", "phi", "power", "thresholds"


@dataclass(frozen=True)
class Setup:
    family: str
    solver: str
    method: str
    slope: bool = True
    size: int = 1201  # odd, so that two devices need a row of padding
    parts: tuple[str, ...] = ()  # the options of `glmm` that are given the formula `~ x`

    def __str__(self):
        return "-".join([self.family, *self.parts, self.solver, self.method])

    @property
    def crossed(self):
        return self.method != "quadrature"

    def table(self):
        """For the iterative solver, both terms have too many effects for its dense block, which takes 128."""
        levels = (140, 130) if self.solver == "iterative" else (30, 9 if self.crossed else 1)
        rows = table(self.family, "logit", rows=self.size, levels=levels)
        assert (rows.a.nunique(), rows.b.nunique()) == levels
        if "zero_inflation" in self.parts:
            rows["y"] *= np.random.default_rng(1).random(self.size) > 0.25
        return rows

    def arrays(self):
        """y, X, the terms, and the weights and offset by name. Thresholds take the place of an intercept."""
        rows = self.table()
        X = np.column_stack([np.ones(len(rows)), rows.x])
        terms = [jaxslopes.Term(rows.a.to_numpy(), X[:, : 1 + self.slope], rows.a.max() + 1)]
        terms += [jaxslopes.Term(rows.b.to_numpy(), X[:, :1], rows.b.max() + 1)] * self.crossed
        given = {"weights": rows.w.to_numpy() if is_weighted(rows) else None, "offset": rows.o.to_numpy()}
        return rows.y.to_numpy(float), X[:, int(self.family == "ordinal") :], terms, given

    def fit_and_infer(self, y, X, terms, given):
        options = {"family": self.family, "solver": self.solver, "method": self.method}
        categories = 4 if self.family == "ordinal" else None
        solution = jaxslopes.fit(y, X, terms, categories=categories, **options, **given)
        return solution, jaxslopes.infer(y, X, terms, solution, effects=True, **given)


def is_weighted(rows):
    return (rows.w != 1).any()


def from_table(setup, **running):
    rows = setup.table()
    formula = "y ~ x + offset(o) + " + ("(1 + x | a)" if setup.slope else "(1 | a)")
    formula += " + (1 | b)" * setup.crossed
    options = {"weights": "w" if is_weighted(rows) else None, "solver": setup.solver, "method": setup.method}
    if setup.family == "gaussian":
        model = jaxslopes.lmm(formula, rows, **options, **running)
    else:
        parts = dict.fromkeys(setup.parts, "~ x")
        model = jaxslopes.glmm(formula, rows, family=setup.family, **parts, **options, **running)
    facts = model.to_dict()
    assert model.converged and facts["solver"] == setup.solver
    assert model.jit == any(running.values()) and model.n_obs == setup.size
    own = [facts.get(name) for name in OWN]
    # A coefficient may be near zero, so it is compared as the ratio that it stands for.
    own += [
        np.exp(list(facts[name]["fixed"].values()))
        for name in ("dispersion", "zero")
        if name in facts and setup.parts
    ]
    return {
        "beta": model.fixef().estimate.to_numpy(),
        "standard errors": model.fixef().std_error.to_numpy(),
        "covariances": _flat(term["covariance"] for term in facts["random"]),
        "own parameters": _flat(own),
        "log-likelihood": model.log_likelihood,
        "effects": _flat(model.ranef().values()),
        "errors of effects": _flat(model.ranef_se().values()),
        "errors of covariances": model.varcorr().std_error.to_numpy(),
    }


def on_numpy(setup):
    return from_table(setup, jit=False)


def with_compiled_passes(setup):
    return from_table(setup, jit=True)


def on_two_devices(setup):
    assert jax.local_device_count() == 2
    return from_table(setup, all_devices=True)


def all_compiled(setup):
    solution, inference = jax.device_get(setup.fit_and_infer(*setup.arrays()))
    assert solution.converged and inference.converged and solution.solver == setup.solver
    own = [solution.sigma2] if setup.family == "gaussian" else map(solution.family_parameters.get, OWN)
    return {
        "beta": solution.beta,
        "standard errors": inference.standard_errors,
        "covariances": _flat(solution.covariances),
        "own parameters": _flat(own),
        "log-likelihood": inference.log_likelihood,
        "effects": _flat(solution.effects),
        "errors of effects": _flat(np.einsum("iaa->ia", v) ** 0.5 for v in inference.conditional_variances),
    }


def assert_exports_for_cuda(function, *arguments):
    """The loops are in the program, and all that it calls outside itself is CUDA's, so nothing waits for the host."""
    run = jax.jit(lambda *given: jax.tree.leaves(function(*given)))
    text = jax.export.export(run, platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert calls and all(call.startswith("cu") for call in calls), calls


def _flat(arrays):
    return np.concatenate([[], *(np.ravel(each) for each in arrays if each is not None)])
