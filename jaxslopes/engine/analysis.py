"""The entry point for `model/`: a fit with all of its inference, a sweep at a time, in whichever way is quickest."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxslopes import memory
from jaxslopes.engine.backend import Array
from jaxslopes.engine.backend.arrays import using
from jaxslopes.engine.backend.interrupts import interruptible
from jaxslopes.engine.backend.passes import in_order
from jaxslopes.engine.backend.running import Run, running, shard
from jaxslopes.engine.backend.threads import one_thread
from jaxslopes.engine.covariances.coordinates import Perturbations
from jaxslopes.engine.covariances.correlated import Correlated
from jaxslopes.engine.generalised.diagnosis import Diagnosis
from jaxslopes.engine.generalised.families import FAMILIES, Family, Truncated, ZeroInflated
from jaxslopes.engine.generalised.responses import choose_family
from jaxslopes.engine.inference.assemble import DETERMINANT
from jaxslopes.engine.inference.kenward_roger import Adjustment, kenward_roger
from jaxslopes.engine.inference.result import Inference
from jaxslopes.engine.inputs.checks import one_of
from jaxslopes.engine.inputs.options import SOLVERS, Options, as_seed, check_options
from jaxslopes.engine.inputs.residuals import Correlation, ResidualEstimates, ResidualParameters, Residuals
from jaxslopes.engine.inputs.structure import Structure
from jaxslopes.engine.inputs.term import Rows, Term
from jaxslopes.engine.levels.coded import places
from jaxslopes.engine.likelihood.many_responses import SmallModel, least_deviances, small_model
from jaxslopes.engine.residuals.layout import Layout, blank_term
from jaxslopes.engine.residuals.model import ResidualModel
from jaxslopes.engine.residuals.series import correlation_root
from jaxslopes.engine.rows.noise import bits
from jaxslopes.engine.search.driver import State, Status, has_estimates
from jaxslopes.engine.search.solution import Solution
from jaxslopes.engine.solvers.choice import EXACT, choose_solver, predicted_cost
from jaxslopes.engine.solvers.interface import EffectErrors, Solver
from jaxslopes.engine.stages import (
    estimation,
    generalised_starts,
    inference,
    residual_starts,
    restarts,
    whitening,
)
from jaxslopes.engine.stages.coding import Coding, as_coded_rows
from jaxslopes.engine.stages.conditioning import Conditioned, condition, condition_correlated
from jaxslopes.engine.stages.estimation import Prepared
from jaxslopes.engine.stages.likelihood import Likelihood
from jaxslopes.engine.stages.likelihood import likelihood as likelihood_stage
from jaxslopes.engine.stages.planning import Plan, Settings, make_plan
from jaxslopes.engine.stages.profiling import DevianceFunction
from jaxslopes.engine.stages.refusals import refuse_bad_input
from jaxslopes.engine.stages.submodels import (
    Columns,
    Limits,
    lay_out,
    limits,
    parameter_covariance,
    parameter_perturbations,
)
from jaxslopes.errors import InputError

__all__ = [
    "FAMILIES",
    "Analysis",
    "CodedErrors",
    "Conditioned",
    "Correlated",
    "Correlation",
    "DevianceFunction",
    "Family",
    "Likelihood",
    "Limits",
    "ResidualParameters",
    "Residuals",
    "ResidualEstimates",
    "SmallModel",
    "Structure",
    "Term",
    "Truncated",
    "ZeroInflated",
    "adjustment",
    "analyse",
    "check_search",
    "choose_family",
    "condition",
    "condition_correlated",
    "correlation_root",
    "deviance_function",
    "estimate",
    "exact_seconds",
    "interruptible",
    "least_deviances",
    "likelihood",
    "one_thread",
    "small_model",
    "using",
]

# A generalised fit makes so many passes that it sorts the rows first, if a term has this many effects. With a coded
# factor the passes are wider too, so fewer effects fill the cache.
SORTED_EFFECTS, SORTED_IF_CODED = 50_000, 10_000
_EXACT: dict[str, Any] = {"solver": EXACT, "predictions": False, "codes": False}
# The other methods read the sums of X by level.
CODED_METHODS = ("reml", "ml", "ep", "laplace")
# A fit that only gives another its start may stop this many standard errors short.
ROUGH_TOL = 0.05

Watch = Callable[[str, int, float], None]  # the stage, the sweeps so far, and the last change


class CodedErrors(NamedTuple):
    """What an `Analysis` adds if some fixed columns were kept as codes."""

    root: Float[np.ndarray, "p p"]  # β̂'s covariance is rootᵀ root
    columns: Int[np.ndarray, " coded"]  # in the effects' errors, these count as a last term
    scales: Float[np.ndarray, " coded"]  # which has the columns `X[:, columns] * scales`
    own: Float[np.ndarray, " coded"]


class Analysis(NamedTuple):
    """All in NumPy. From `relative` on, each term's arrays are for its columns `Z @ basis`, and β's for X."""

    solution: Solution
    inference: Inference
    jit: bool
    bases: list[Float[np.ndarray, "q q"]]
    relative: list[Float[Array, "q q"]]  # the covariances
    sampling: Perturbations | None  # their sampling error, and that of σ² over σ²
    fixed_sampling: Float[Array, "perturbations p p"]  # that of β̂'s covariance, between its roots
    fixed_digest: Float[Array, "3"]  # equal for fits whose REML likelihoods can be compared
    aliases: Float[np.ndarray, "dropped p"]  # for each dropped column, a combination of X's that is zero
    whitening: tuple[Array, Array]  # a basis in which X is orthonormal with the weights, and its inverse
    errors: EffectErrors
    links: Any  # `Linked.matrix`, if the errors have a linked part
    diagnosis: Diagnosis | None = None  # of a generalised fit
    coded: CodedErrors | None = None
    # Of a generalised fit: η's variance given β, and each site's score at η and its precision.
    sites: Float[np.ndarray, "3 rows"] | None = None
    residuals: ResidualEstimates | None = None
    least_rho: float = -1.0  # that the search allowed the residuals
    # The rest is of a generalised fit. The coefficients of "dispersion" and of "zero", if the family has those parts.
    submodels: dict[str, Float[np.ndarray, " d"]] = {}
    limits: dict[str, Limits] = {}  # of the same parts
    # Of β̂, and then of each parameter's coefficients or free value. What is dropped or at a limit counts as known.
    parameter_covariance: Float[np.ndarray, "p+size p+size"] | None = None
    parameter_perturbations: Float[np.ndarray, "perturbations p+size"] | None = None  # of the same


class Search(NamedTuple):
    """A finished search, while its way of running is still in force."""

    run: Run
    prepared: Prepared
    state: State
    solution: Solution
    coding: Coding
    order: Int[np.ndarray, " rows"] | None  # in which the search has the rows, if it sorted them
    layout: Layout | None  # if the residuals have a structure
    columns: Columns | None  # of a family's parameters


def check_search(generalised: bool, **options: Any) -> None:
    """Raises now for any of `fit`'s options that a search would refuse."""
    check_options(given := Options(**options), generalised)
    as_seed(given.seed)


@contextmanager
def searched(
    y: Any,
    X: Any,
    terms: Sequence[Term],
    weights: Any,
    watch: Watch,
    *,
    jit: bool | None = None,
    all_devices: bool = False,
    family: Family | None = None,
    offset: Any = None,
    predictions: bool = True,
    codes: bool = True,
    errors: bool = True,
    residuals: Residuals | None = None,
    submodels: Mapping[str, Any] | None = None,
    **options: Any,
) -> Iterator[Search]:
    """Takes the same steps as `fit`, with its options. The arrays are NumPy's, with valid ids.

    For an ordinal response, X's first column is ones. `predictions` is as in `choose_solver`. X may be sparse,
    and unless `codes` is false its large factors then stay so. With `residuals` or a family there may be no terms.
    `submodels` has columns for the family's "dispersion" or its "zero" part. Without `errors`, the solution has no sampling errors.
    """
    one_of("jit", jit, (None, True, False))
    method = options.get("method", "reml")
    layout = residuals and whitening.whitened(y, X, terms, weights, residuals, method)
    blank = bool(family and not terms)
    if layout:
        coding = Coding(layout.rows, {})
    elif blank:
        coding = as_coded_rows(y, X, [blank_term(len(y))], weights, offset, allowed=False)
    else:
        coding = as_coded_rows(y, X, terms, weights, offset, codes and method in CODED_METHODS)
    if not terms and options.get("solver") in SOLVERS:  # there is nothing to iterate on
        options["solver"] = EXACT
    if (blank or (layout and layout.blank)) and options.get("covariances") is not None:
        options["covariances"] = [*options["covariances"], np.zeros((1, 1))]
    model = layout.model if layout and len(layout.model.start) else None
    columns = lay_out(family, submodels, len(y)) if family else None
    rows = coding.rows._replace(submodels=columns.for_rows if columns else None)
    order = _by_level(rows) if family or rows.flat_terms else None
    rows = shard(rows if order is None else in_order(rows, order), all_devices, jit)
    on_host = not jit and rows.place is None
    plan, settings, solver = make_plan(
        rows, family, Options(**options), on_host=on_host, predictions=predictions
    )
    plan = replace(plan, known_scale=bool(layout and layout.known_scale), blank=blank)
    work = predicted_cost(rows, solver, plan.method, predictions)
    with running(rows, jit, work, fixed_weights=not (family or model)) as run:
        watch("compiling and " * run.jit + "summing the rows", 0, np.inf)
        prepared, state = run.call(_begin, run.rows, solver, plan, settings, model)
        prepared = prepared.with_rows(run.rows)
        to_end = partial(_to_end, run, prepared, settings, watch)
        state = to_end(state)

        def rough_fit(terms: Sequence[Term], **changes: Any) -> State:
            given = {"family": family, "offset": offset, "residuals": residuals, "submodels": submodels}
            given |= {"method": method, "codes": codes, "jit": False, "tol": ROUGH_TOL} | changes
            with searched(y, X, terms, weights, lambda *_: None, **given) as rough:
                return rough.state

        def keep_better(begin: Callable[..., State], *given: Any) -> State:
            end = to_end(run.call(begin, prepared, *given))
            return end if run.call(_is_better, prepared, end, state) else state

        if layout and model and has_estimates(int(state.status)):
            for other in residual_starts.starts(layout, bool(terms), lambda: rough_fit([])):
                state = keep_better(residual_starts.begin, state, other)
        if int(state.status) != Status.INVALID_INPUT:
            by_propagation = partial(rough_fit, terms, method="ep", tol=1e-4)
            for start in generalised_starts.starts(coding.rows, plan, state, by_propagation):
                state = keep_better(generalised_starts.begin, start)
        if model and has_estimates(int(state.status)):
            prepared = run.call(estimation.at_estimates, prepared, state)
        solution = run.call(estimation.finish if errors else _estimates_alone, prepared, state)
        refuse_bad_input(rows, solution, family)
        if not has_estimates(int(solution.status)):
            reason = solution.message.removeprefix("not converged: ")
            raise InputError(f"{plan.method} cannot fit this model to these data: {reason}")
        yield Search(run, prepared, state, solution, coding, order, layout, columns)


def _estimates_alone(prepared: Prepared, state: State) -> Solution:
    return estimation.finish(prepared, state, errors=False)


def _is_better(prepared: Prepared, new: State, old: State) -> Array:
    model = prepared.task if prepared.plan.family else prepared.objective
    return restarts.is_better(model, new, old, bits(prepared.seed, DETERMINANT))


def _to_end(run: Run, prepared: Prepared, settings: Settings, watch: Watch, state: State) -> State:
    """Advances a sweep at a time, so that each can be watched."""
    sweeps = 0
    while int(state.status) == Status.UNFINISHED and sweeps < np.asarray(settings.max_sweeps):
        sweeps += 1
        state = run.call(estimation.advance, prepared, state, settings._replace(max_sweeps=np.int64(sweeps)))
        watch("fitting", sweeps, float(state.change))
    return state


def estimate(*arrays: Any, **options: Any) -> tuple[Solution, Any]:
    """The estimates alone, with any `ResidualParameters`, or a generalised fit's coefficients as in `Analysis.submodels`.

    It has the arguments of `searched`, as do the next three.
    """
    with searched(*arrays, **options) as search:
        solution, free = jax.device_get((search.solution, search.state.estimate.residuals))
    if search.columns:
        solution = whitening.without_last(solution) if search.prepared.plan.blank else solution
        return solution, search.columns.by_part(solution._parameters.free)
    if search.layout is None:
        return solution, None
    assert solution._sampling
    found, solution, _ = whitening.reported(search.layout, free, solution, solution._sampling)
    return solution, found.values


def likelihood(*arrays: Any, **options: Any) -> Likelihood:
    """The maximised likelihood alone, with no standard errors."""
    with searched(*arrays, **options, predictions=False, errors=False) as (
        run,
        prepared,
        state,
        solution,
        *_,
    ):
        return jax.device_get(run.call(likelihood_stage, prepared, solution, state))


@contextmanager
def deviance_function(*arrays: Any, **options: Any) -> Iterator[DevianceFunction | None]:
    """The deviance around the fit's estimates, or None if the fit did not converge."""
    with searched(*arrays, **options | _EXACT) as (run, prepared, state, solution, *_, layout, columns):
        yield DevianceFunction(prepared, state, run.call, layout, columns) if solution.converged else None


def adjustment(*arrays: Any, **options: Any) -> Adjustment:
    """Kenward and Roger's, for a REML fit."""
    with searched(*arrays, **options | _EXACT) as (run, prepared, _, solution, *_):
        return jax.device_get(run.call(_adjustment, prepared, solution))


def _adjustment(prepared: Prepared, solution: Solution) -> Adjustment:
    """Correlated residuals take the observed information, as in mmrm. All else takes the expected, as in pbkrtest."""
    correlated = prepared.residuals and prepared.residuals.regressions
    objective = prepared.objective._replace(restricted=True)
    return kenward_roger(objective, solution._relative, solution._sampling if correlated else None)


def exact_seconds(y: Any, X: Any, terms: Sequence[Term], remedy: str, generalised: bool) -> float:
    """A fit's predicted time with exact algebra. It raises if that would not fit in memory."""
    rows = as_coded_rows(y, X, terms or [blank_term(len(y))], None, allowed=False).rows
    solver = choose_solver(rows, EXACT, on_host=True, predictions=False, remedy=remedy)
    return predicted_cost(rows, solver, "ep" if generalised else "ml", predictions=False).seconds


def analyse(y: Any, X: Any, terms: Sequence[Term], weights: Any, watch: Watch, **options: Any) -> Analysis:
    """A fit with all that `infer` adds."""
    with searched(y, X, terms, weights, watch, **options) as search:
        run, prepared, state, solution, coding, order, layout, _ = search
        watch("finding standard errors", int(state.sweeps), float(state.change))
        inferred = run.call(inference.infer, prepared, solution, state if prepared.plan.family else None)
    solution, inferred = jax.device_get((solution, inferred))
    links = inferred.errors.linked and inferred.errors.linked.matrix([t.n_levels for t in coding.rows.terms])
    if prepared.plan.blank or (layout and layout.blank):
        solution, inferred = whitening.without_blank(solution, inferred)
        links = None if links is None else whitening.links_without_blank(links)
    errors, sampling = inferred.errors, inferred.sampling
    fixed, columns = inferred.whitenings
    fixed = coding.restore(fixed)
    sigma = np.sqrt(solution.sigma2)
    residuals = None
    if layout:
        free = jax.device_get(state.estimate.residuals)
        residuals, solution, sampling = whitening.reported(layout, free, solution, sampling)
    analysis = Analysis(
        solution,
        inferred.inference,
        bool(run.jit),
        bases=[sigma * each.basis for each in columns],
        relative=inferred.relative,
        sampling=sampling,
        fixed_sampling=inferred.inference._covariance_perturbations,
        fixed_digest=inferred.inference._fixed_digest,
        aliases=np.asarray(fixed.basis.T[~fixed.kept]),
        whitening=(fixed.basis, fixed.inverse),
        errors=errors._replace(fixed_factor=sigma * errors.fixed_factor @ (fixed.basis * fixed.kept).T),
        links=links,
        residuals=residuals,
        least_rho=whitening.least_rho(layout) if layout else -1.0,
        diagnosis=inferred.diagnosis,
        sites=_last_sites(state, order, len(y)) if prepared.plan.family else None,
        coded=errors.coded
        and CodedErrors(
            inferred.inference._root,
            np.concatenate(places(coding.rows).coded),
            sigma * errors.coded.scales,
            errors.coded.own,
        ),
    )
    return _with_submodels(analysis, search.columns, weights) if search.columns else analysis


def _with_submodels(analysis: Analysis, columns: Columns, weights: Any) -> Analysis:
    """Adds the family's parameters in the caller's columns. One is `at_limit` if all rows are at the same limit."""
    diagnosis, parameters = analysis.diagnosis, analysis.solution._parameters
    assert diagnosis
    each = limits(columns, diagnosis, parameters, weights)
    if each:
        flags: Any = np.array([1 in (own.below, own.above) for own in each])
        diagnosis = diagnosis._replace(at_limit=flags)
    return analysis._replace(
        diagnosis=diagnosis,
        submodels=columns.by_part(parameters.free),
        limits={name: each[k] for name, k in columns.parts.items()},
        parameter_covariance=parameter_covariance(columns, diagnosis, analysis.inference._root),
        parameter_perturbations=parameter_perturbations(columns, diagnosis, len(analysis.solution.beta)),
    )


def _last_sites(state: State, order: np.ndarray | None, n: int) -> Float[np.ndarray, "3 rows"]:
    """`Analysis.sites`, in the caller's order and without any padding."""
    carried, sites = state.memory.carried, state.memory.trial.sites
    arrays = carried.variance, carried.eta, sites.linear, sites.precision
    variance, eta, linear, precision = (np.asarray(each)[:n] for each in arrays)
    found = np.empty((3, n))
    found[:, slice(None) if order is None else order] = variance, linear - precision * eta, precision
    return found


def _by_level(rows: Rows) -> Int[np.ndarray, " rows"] | None:
    """The order of the rows by the largest term's levels, if that is worth a copy of them."""
    least = SORTED_IF_CODED if rows.flat_terms else SORTED_EFFECTS
    if max(rows.sizes) < least or 4 * rows.X.nbytes > memory.available_memory():
        return None
    return np.argsort(rows.terms[rows.by_size[0]].ids, kind="stable")


def _begin(
    rows: Rows, solver: Solver, plan: Plan, settings: Settings, residuals: ResidualModel | None
) -> tuple[Prepared, State]:
    prepared = estimation.prepare(rows, solver, plan, settings.seed, residuals=residuals)
    return prepared.with_rows(None), estimation.begin(prepared, settings)
