"""Finds the sites and the parameters together.

Each sweep is followed by a scoring step. Those steps fall short, and Anderson mixing of sites and parameters
together makes up the difference. That is quick, but can wander where the likelihood is flat. So a search that
has gone on long turns patient: it lets the sites settle before each step, and stretches the steps by secants.
"""

import jax
from jaxtyping import Bool, Float

from jaxslopes.engine.backend import Array, choose, xp
from jaxslopes.engine.generalised import mixing, separation, sites, steps
from jaxslopes.engine.generalised.state import Found, Memory, Pace, Task
from jaxslopes.engine.generalised.sweep import Carried, Point, Swept, sweep
from jaxslopes.engine.search.driver import Estimate, State, Status

# The search stops within this many standard errors for each unit of `tol`: if it is exact, and if it has draws.
ERRORS_PER_TOL = 1e2, 1e4
# Parameters wait while the sites' root mean square change is over the first. Steps over the second are not mixed.
READY, LINEAR = 0.25, 0.3
# After this many sweeps they wait until the sites' change is this share of their own step.
PATIENCE, SETTLED = 35, 0.05
# They never wait for more sweeps than this, before then and after.
LONGEST_WAIT = 4, 20
# The coupling is renewed if it may have moved the estimates by this many standard errors since it was found.
STALE = 0.03
# Until this sweep, expectation propagation may still go back to fewer nodes.
FREE_NODES = 6


def errors_per_tol(state: State) -> float:
    own = state.memory.carried.solver
    return ERRORS_PER_TOL[bool(own and own.coupling.guess)]


def step(task: Task, state: State, tol: Array, tilt: Float[Array, "p 1"] | None = None) -> State:
    """With a `tilt`, the covariances and the family's parameters are held, and only the sites and β move."""
    problem, memory, unit = task.problem, state.memory, errors_per_tol(state)
    error = xp.clip(memory.length / 10, unit * tol / 3, sum(problem.rows.sizes) ** 0.5 / 10)
    pull = xp.zeros_like(state.estimate.beta) if tilt is None else tilt
    swept = sweep(*task[:3], memory.trial, memory.carried, pull, memory.renew, task.key, error)
    solved, totals, unsettled = swept.solved, swept.totals, xp.sqrt(swept.totals.moved)
    information = [each.sum(axis=0) for each in solved.information]
    found = Found(memory.trial.parameters, swept.gradient, information, totals, swept.XX)

    reach, pace, stride = unsettled / xp.sqrt(problem.n), memory.pace, 0 * memory.pace.step
    if tilt is None:
        history, trial, pace, stride, reach, ahead = _learn(task, state, found, swept, reach)
    else:
        output, ahead = memory.trial._replace(sites=swept.sites), unsettled
        history, trial = _mix(memory, swept, output, stride, unsettled, reach > LINEAR)
        trial = memory.trial._replace(sites=trial.sites)
    travelled = xp.linalg.norm(stride)
    length = xp.hypot(travelled, unsettled)
    distance = xp.maximum(length, ahead)

    # Other nodes or a new coupling change the map, so the search is not over and its history is useless.
    nodes = memory.carried.nodes
    if task.rule.method == "ep":
        typical = xp.sqrt(totals.variances / problem.n) * (1 if task.rule.family.link == "logit" else 2)
        nodes = xp.maximum(
            sites.rule_for(typical), nodes * ((tilt is not None) | (state.sweeps >= FREE_NODES))
        )
    changed, staleness, renew = nodes != memory.carried.nodes, memory.staleness, memory.renew
    history = history._replace(steps=xp.where(changed, 0, history.steps))
    if memory.carried.solver:
        staleness = xp.where(renew | memory.carried.solver.eager, 0, staleness)
        staleness = staleness + solved.memory.coupling.share * travelled * ~solved.memory.eager
        near = xp.where(xp.isinf(staleness), reach < 0.03, distance < staleness / 3) | (distance < unit * tol)
        renew, changed = (staleness > STALE) & near, changed | (staleness > STALE)

    drifting, separated = separation.watch(
        problem, memory.weight, swept.XX, solved.beta - state.estimate.beta
    )
    status = xp.where(solved.converged, state.status, Status.WEAKLY_CONNECTED)
    carried = Carried(swept.eta, nodes, solved.memory)
    return State(
        Estimate(
            solved.beta, solved.mode.effects, memory.trial.relative, xp.ones(()), -2 * totals.log_likelihood
        ),
        Memory(trial, carried, found, history, pace, length, staleness, renew, memory.weight),
        state.sweeps + 1,
        xp.maximum(distance / unit, tol * (changed | drifting)),
        xp.where(separated, Status.SEPARATED, status),
    )


def _learn(
    task: Task, state: State, found: Found, swept: Swept, reach: Array
) -> tuple[mixing.History, Point, Pace, Array, Array, Array]:
    """Also returns the scoring step, the sweep's relative change, and how far ahead the optimum seems to lie."""
    memory, unsettled, patient = state.memory, xp.sqrt(swept.totals.moved), state.sweeps >= PATIENCE
    pace, held = memory.pace, memory.trial._replace(sites=swept.sites)
    ruler = steps.ruler_at(task.problem, held, found)
    output = steps.scoring_step(ruler, found, swept.solved)
    stride = ruler.in_errors(output)
    # The working model has not yet heard of the last step in the family's parameters.
    jumped = ruler.reach(held._replace(parameters=memory.found.parameters)) > LINEAR
    ready = xp.where(patient, unsettled < SETTLED * xp.linalg.norm(stride), (reach < READY) & ~jumped)
    ready = ready | (pace.idle >= xp.where(patient, LONGEST_WAIT[1], LONGEST_WAIT[0]))
    together, apart = ready & ~patient, ready & patient
    reach = xp.maximum(reach, ruler.reach(output) * ~patient)

    forget = (reach > LINEAR) | (~ready & ~patient) | (state.sweeps == PATIENCE)
    length = xp.hypot(xp.linalg.norm(stride), unsettled)
    history, mixed = _mix(memory, swept, choose(together, output, held), stride * together, length, forget)
    history = history._replace(steps=xp.where(apart | (~ready & ~patient), 0, history.steps))
    stretch = xp.where(pace.step.any(), steps.secant_stretch(pace.step, pace.stretch, stride), 1)
    far = jax.tree.map(lambda a, b: a + stretch * (b - a), held[:2], output[:2])
    stretched = ruler.within_bounds(Point(far[0], far[1], mixed.sites))
    taken = xp.linalg.norm(ruler.in_errors(stretched)) / xp.maximum(xp.linalg.norm(stride), 1e-300)
    trial = choose(
        together, steps.extrapolated(ruler, output, mixed, unsettled), held._replace(sites=mixed.sites)
    )
    trial = choose(apart, stretched, trial)
    pace = choose(apart, Pace(pace.idle, stride, taken), pace)._replace(
        idle=xp.where(ready, 0, pace.idle + 1)
    )
    ahead = xp.maximum(xp.linalg.norm(ruler.in_errors(trial)), xp.linalg.norm(stride) * pace.stretch)
    return history, trial, pace, stride, reach, ahead


def _mix(
    memory: Memory, swept: Swept, output: Point, stride: Array, length: Array, forget: Bool[Array, ""]
) -> tuple[mixing.History, Point]:
    forget = forget | memory.renew | (length > 1.5 * memory.length)
    history = memory.history._replace(steps=xp.where(forget, 0, memory.history.steps))
    return mixing.mix(history, memory.trial, output, xp.concatenate([stride, mixing.sampled(swept.moves)]))
