"""All inference for a generalised fit: the working model's, with the observed information in place of its own."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, Chunk, linalg, xp
from jaxslopes.engine.backend.rowwise import map_rows
from jaxslopes.engine.families import Family, Parameters
from jaxslopes.engine.generalised.curvature import (
    LEAST_INFORMATION,
    Curvature,
    Moves,
    curvature,
    settle,
    widths,
)
from jaxslopes.engine.generalised.quadrature import NODES
from jaxslopes.engine.generalised.separation import separating
from jaxslopes.engine.generalised.state import Task
from jaxslopes.engine.generalised.sweep import Rule, observed
from jaxslopes.engine.generalised.working import working_rows
from jaxslopes.engine.inference.assemble import solves_at
from jaxslopes.engine.inference.determinant import log_det
from jaxslopes.engine.inference.result import EffectErrors, Errors, Inference
from jaxslopes.engine.levels.cholesky import sum_pairs
from jaxslopes.engine.levels.dense import dense_block
from jaxslopes.engine.levels.problem import Problem, prepare
from jaxslopes.engine.levels.small import congruence
from jaxslopes.engine.levels.whiten import Whitening
from jaxslopes.engine.search.coordinates import Perturbations
from jaxslopes.engine.search.driver import State, Status
from jaxslopes.engine.search.solution import Solution

# An ordinal fit is separated if η has a standard error above this, in the mean square over the rows.
UNDETERMINED = 10.0


class Diagnosis(NamedTuple):
    """What a summary says beyond the estimates."""

    leverage: Float[Array, ""]  # the effective number of random effects
    at_limit: Bool[Array, " size"]  # of the family's parameters
    separated: Bool[Array, " p"]
    quadrature_shift: Float[
        Array, ""
    ]  # how many standard errors quadrature would move the fit, if it can run
    family_covariance: Float[Array, "reported p+reported"]


class Inferred(NamedTuple):
    """From `errors` on, all is in the coordinates that `whitenings` lead to."""

    inference: Inference
    diagnosis: Diagnosis | None
    errors: EffectErrors | None
    whitenings: tuple[Whitening, list[Whitening]]
    relative: list[Float[Array, "q q"]]
    sampling: Perturbations | None


def infer(
    task: Task, state: State, solution: Solution, seed: Array, effects: bool, diagnose: bool
) -> Inferred:
    """`state` has the solution's parameters as its trial, and any sites."""
    reference, family, p = task.problem, task.rule.family, len(task.problem.ols)
    state = settle(task, state, widths(task)[1] / 2)
    found, sites = state.memory.found, state.memory.trial.sites
    problem = prepare(working_rows(reference.rows, sites))
    maps = [
        new.columns.inverse @ old.columns.basis
        for new, old in zip(problem.terms, reference.terms, strict=True)
    ]
    relative = [each @ matrix @ each.T for each, matrix in zip(maps, solution._relative, strict=True)]
    sums = dense_block(problem) if task.sparsity is None else sum_pairs(problem, task.sparsity)
    solves = solves_at(problem, sums, relative, seed, effects, likelihood=True)

    kept, factor = reference.fixed.kept, linalg.cholesky(solves.gls)
    outward, inward = (
        xp.where(xp.outer(kept, kept), a.fixed.inverse @ b.fixed.used, xp.eye(p))
        for a, b in ((reference, problem), (problem, reference))
    )
    working = outward @ factor
    settled = state.status == Status.CONVERGED
    curved = curvature(task, state, working @ working.T, settled & solution.converged)
    whole = curved.known + curved.sampling.beta.T @ curved.sampling.beta
    # The working model's root is widened, so that the effects' errors can follow β's in the same way.
    whitener = linalg.invert_lower(factor) @ inward
    widen = linalg.cholesky(whitener @ whole @ whitener.T).T
    root = widen @ working.T @ reference.fixed.used.T
    known = kept & reference.valid & solves.converged
    covariance = xp.where(xp.outer(known, known), root.T @ root, xp.nan)

    def variance_errors(moves: Moves) -> Errors:
        by_term = zip(reference.terms, curved.coordinates.move(moves.covariances), strict=True)
        spreads = [xp.linalg.norm(t.columns.basis @ move @ t.columns.basis.T, axis=0) for t, move in by_term]
        # A standard error follows the variances as the working model's does.
        slopes = [xp.tensordot(fits, fits, axes=(1, 1)) for fits in solves.fits]
        each = zip(slopes, maps, curved.coordinates.move(moves.covariances), strict=True)
        changes = sum(xp.tensordot(M @ move @ M.T, slope, axes=((1, 2), (1, 3))) for slope, M, move in each)
        in_variances = xp.sum(problem.fixed.used @ changes * problem.fixed.used[None], axis=2)
        return Errors(
            spreads,
            xp.zeros(()),
            xp.linalg.norm(in_variances, axis=0) / (2 * xp.sqrt(xp.diagonal(covariance))),
        )

    constant = family_constant(task, found.parameters)
    value = found.totals.log_likelihood + constant - (solves.log_det + log_det(solves.gls)) / 2
    errors, variances, separated = solves.effects, None, xp.zeros(p, bool)
    if errors is not None:
        variances = [
            congruence(t.columns.basis, each) for t, each in zip(problem.terms, errors.variances, strict=True)
        ]
        fixed, *factors = (
            xp.concatenate([xp.tensordot(widen, each[:p], axes=1), each[p:]])
            for each in (errors.fixed_factor, *errors.factors)
        )
        errors = errors._replace(fixed_factor=fixed, factors=factors)
    if family.categories:  # thresholds can run off with β, while each row keeps some curvature in η
        wide = ~(linalg.eigh(whole)[0][-1] < UNDETERMINED**2 * state.memory.weight) & solution.converged
        precision = linalg.cho_solve(linalg.cholesky(whole), xp.eye(p))
        separated = separated | (wide & separating(reference, precision, state.estimate.beta))
    converged = solution.converged & settled & curved.converged & solves.converged & ~separated.any()
    of_family = _family_covariance(reference, family, state, curved)
    inference = Inference(
        beta=solution.beta,
        covariance=covariance,
        standard_errors=xp.sqrt(xp.diagonal(covariance)),
        df=xp.where(known, xp.inf, xp.nan),
        log_likelihood=xp.where(solves.converged, value, xp.nan),
        log_likelihood_se=solves.log_det_error / 2,
        variance_errors=variance_errors(curved.sampling),
        monte_carlo_errors=variance_errors(curved.noise),
        ols=None,
        converged=converged & xp.isfinite(root).all(),
        conditional_variances=variances,
        _root=root,
        _covariance_perturbations=xp.zeros((len(curved.sampling.beta), p, p)),
        _fixed_digest=xp.zeros(3),
        family_errors=xp.sqrt(xp.diagonal(of_family[:, p:])),
    )
    diagnosis = None
    if diagnose:
        at_limit = xp.diagonal(found.totals.products) <= LEAST_INFORMATION
        diagnosis = Diagnosis(
            found.totals.leverage,
            at_limit,
            separated,
            _quadrature_shift(task, state, curved, whole),
            of_family,
        )
    moves = [
        each @ move @ each.T
        for each, move in zip(maps, curved.coordinates.move(curved.sampling.covariances), strict=True)
    ]
    return Inferred(
        inference,
        diagnosis,
        errors,
        problem.whitenings,
        relative,
        Perturbations(moves, xp.zeros(len(moves[0]))),
    )


def _family_covariance(
    problem: Problem, family: Family, state: State, curved: Curvature
) -> Float[Array, "reported p+reported"]:
    """Of the thresholds or the shape, with β̂ and with themselves, by the delta method."""
    parameters, p, size = state.memory.found.parameters, len(problem.ols), curved.sampling.free.shape[1]
    beta, used, width = problem.fixed.used @ state.estimate.beta[:, 0], problem.fixed.used, 1e-6
    centre = family.reported(parameters, beta)
    moved = [
        family.reported(parameters._replace(free=parameters.free + width * e), beta) for e in np.eye(size)
    ]
    in_free = (xp.array(moved).reshape(size, len(centre)) - centre[None]) / width
    in_beta = (
        xp.outer(used[0], family.reported(parameters, beta + 1) - centre) if p else xp.zeros((0, len(centre)))
    )
    shared = curved.sampling.free @ in_free + curved.sampling.beta @ in_beta
    known = in_beta.T @ curved.known
    return xp.hstack(
        [(shared.T @ curved.sampling.beta + known) @ used.T, shared.T @ shared + known @ in_beta]
    )


def _quadrature_shift(task: Task, base: State, curved: Curvature, covariance: Array) -> Float[Array, ""]:
    """One Newton step on the true likelihood, from a few nodes."""
    terms, rule = task.problem.terms, task.rule
    if rule.method == "quadrature" or len(terms) > 1 or terms[0].Zy.shape[1] not in NODES:
        return xp.zeros(())
    trial, history = base.memory.trial, base.memory.history
    trial, outputs = (
        each._replace(sites=each.sites._replace(skew=None)) for each in (trial, history.outputs)
    )
    memory = base.memory._replace(trial=trial, history=history._replace(outputs=outputs))
    rough = task._replace(rule=Rule(rule.family, "quadrature", rough=True))
    state = settle(rough, base._replace(memory=memory), xp.array(0.03), sweeps=3)
    found, sampling = state.memory.found, curved.sampling
    along = (
        sampling.free @ found.totals.scores
        - sampling.covariances @ curved.coordinates.slope(found.gradient) / 2
    )
    move = (state.estimate.beta - base.estimate.beta)[:, 0] + along @ sampling.beta
    return xp.maximum(
        xp.linalg.norm(along), xp.sqrt(move @ linalg.cho_solve(linalg.cholesky(covariance), move))
    )


def family_constant(task: Task, parameters: Parameters) -> Float[Array, ""]:
    """The part of the log-likelihood that does not depend on η."""
    return map_rows(_constant, task.problem.rows, 1, None, parameters, family=task.rule.family)[1]


def _constant(chunk: Chunk, _: Any, parameters: Parameters, family: Family) -> tuple[None, Array]:
    row = observed(chunk, family, parameters)
    return None, xp.where(
        chunk.live & (row.weights > 0), family.constant(row.y, row.weights, parameters), 0
    ).sum()
