"""A caller's options, checked and split into those that shape the program and those that do not."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from jaxslopes.engine.backend.arrays import is_traced
from jaxslopes.engine.checks import as_array
from jaxslopes.engine.families import FAMILIES, Family
from jaxslopes.engine.generalised.quadrature import NODES
from jaxslopes.engine.levels.sparsity import Sparsity
from jaxslopes.engine.solvers import choose_solver
from jaxslopes.engine.stages import Plan, Settings
from jaxslopes.engine.term import Rows, pattern, width
from jaxslopes.engine.variational.start import is_covariance
from jaxslopes.errors import InputError, is_count

METHODS = ("reml", "ml", "vem", "backfit")
GENERALISED_METHODS = ("ep", "laplace", "quadrature")
SOLVERS = ("auto", "direct", "iterative")


def configure(
    rows: Rows,
    *,
    method: str,
    family: Family | None = None,
    clubbing: bool = True,
    accelerate: bool = True,
    solver: str = "auto",
    covariances: Sequence[Any] | None = None,
    sigma2: Any = None,
    start: str | None = None,
    tol: float = 1e-6,
    max_sweeps: int | None = None,
    seed: int = 0,
    read_ids: bool = True,
    on_host: bool = False,
) -> tuple[Plan, Settings, Sparsity | None]:
    one_of("method", method, GENERALISED_METHODS if family else METHODS)
    one_of("solver", solver, SOLVERS)
    one_of("start", start, (None, "moments"))
    one_of("clubbing", clubbing, (True, False))
    one_of("accelerate", accelerate, (True, False))
    if method == "quadrature":
        _check_quadrature(rows)
        solver = "direct"  # one term needs no iteration
    if family and (start or sigma2 is not None):
        raise InputError(
            "start and sigma2 are options of linear models; a generalised one may start from covariances"
        )
    sigma2 = 1.0 if family and covariances is not None else sigma2
    if method not in ("vem", "backfit") and not (clubbing and accelerate):
        raise InputError(f"clubbing and accelerate are options of vem and backfit, not of {method}")
    solver, sparsity = choose_solver(rows, solver, read_ids, on_host, bool(family))
    if max_sweeps is None and family:
        max_sweeps = 1000
    if max_sweeps is None:
        max_sweeps = (
            (300 if solver == "direct" else 100) if method in ("ml", "reml") else 1000 if accelerate else 5000
        )
    if not (is_traced(tol) or (isinstance(tol, Real) and 0 < tol < np.inf)):
        raise InputError(f"tol must be a positive number, not {tol!r}")
    if not (is_traced(max_sweeps) or is_count(max_sweeps, 1, 2**62)):
        raise InputError(f"max_sweeps must be a positive integer, not {max_sweeps!r}")
    variances = None if covariances is None and sigma2 is None else _variances(rows, covariances, sigma2)
    if variances is not None and start is not None:
        raise InputError('give either covariances or start="moments", not both')
    from_moments = start == "moments" or (method == "backfit" and variances is None)
    plan = Plan(method, bool(clubbing), bool(accelerate), from_moments, solver, family)
    return plan, Settings(_scalar(tol, float), _scalar(max_sweeps, int), as_seed(seed), variances), sparsity


def choose_family(name: str, link: str | None) -> Family | None:
    """None for a linear model."""
    one_of("family", name, ("gaussian", *FAMILIES))
    links = FAMILIES[name].links if name in FAMILIES else ("identity",)
    one_of(f"the link for the {name} family", link or links[0], links)
    return FAMILIES[name](link or links[0]) if name in FAMILIES else None


def _check_quadrature(rows: Rows) -> None:
    if len(rows.terms) > 1 or width(rows.terms[0]) not in NODES:
        has = f"{len(rows.terms)} factors" if len(rows.terms) > 1 else f"{width(rows.terms[0])} effects"
        raise InputError(
            f'method="quadrature" needs one grouping factor with up to {max(NODES)} effects, and this model has '
            f'{has}; use method="ep"'
        )


def as_seed(seed: Any) -> Any:
    if not (is_traced(seed) or is_count(seed, 0, 2**63)):
        raise InputError(f"seed must be an integer of at least 0, not {seed!r}")
    return _scalar(seed, int)


def one_of(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if is_traced(value) or np.ndim(value) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def _scalar(value: Any, kind: type) -> Any:
    return value if is_traced(value) else np.array(value, kind)


def _variances(rows: Rows, covariances: Sequence[Any] | None, sigma2: Any) -> tuple[list[Any], Any]:
    if covariances is None or sigma2 is None:
        raise InputError("give covariances and sigma2 together: the effects depend on their ratio")
    if not hasattr(covariances, "__len__") or len(covariances) != len(rows.terms):
        raise InputError(f"covariances must list one matrix for each of the {len(rows.terms)} terms")
    matrices = []
    for k, (given, term) in enumerate(zip(covariances, rows.terms, strict=True)):
        matrix = as_array(given, f"covariances[{k}]", (width(term),) * 2).astype(float)
        valid = is_covariance(matrix, pattern(term))
        if not is_traced(valid) and not valid:
            raise InputError(
                f"covariances[{k}] must be symmetric, positive semidefinite, "
                f"and zero wherever covariance={term.covariance!r} requires"
            )
        matrices.append(matrix)
    sigma2 = as_array(sigma2, "sigma2", ())
    if not is_traced(sigma2) and not 0 < float(sigma2) < np.inf:
        raise InputError(f"sigma2 must be positive and finite, not {sigma2}")
    return matrices, sigma2.astype(float)
