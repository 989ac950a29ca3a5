"""A fit and its inference, a step at a time, so that the host can show progress and hear Ctrl-C."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax import Array

from jaxslopes.engine import stages
from jaxslopes.engine.backend.compiling import compiled
from jaxslopes.engine.fit import refuse_bad_input
from jaxslopes.engine.inference.assemble import assemble
from jaxslopes.engine.inference.result import Inference
from jaxslopes.engine.levels.dense import dense_block
from jaxslopes.engine.levels.problem import Problem, prepare
from jaxslopes.engine.rows.chunks import Rows
from jaxslopes.engine.search.driver import State, Status
from jaxslopes.engine.search.solution import Solution
from jaxslopes.engine.solvers import small_terms
from jaxslopes.engine.stages import Plan, Settings, Workspace

Watch = Callable[[str, int, float], None]  # the stage, the sweeps so far, and the last change


def fit_stepwise(rows: Rows, settings: Settings, plan: Plan, watch: Watch) -> tuple[Solution, Inference]:
    """The same steps as `fit` and `infer` take. The rows are on their devices, and the results in NumPy."""
    watch("summing the rows", 0, np.inf)
    problem, workspace, state = jax.block_until_ready(compiled(_begin, rows, "plan")(rows, settings, plan))
    problem, finish = problem._replace(rows=rows), compiled(stages.finish, rows, "plan")
    start = finish(problem, state, plan)
    refuse_bad_input(rows, start)
    watch("compiling", 0, np.inf)
    infer = compiled(_infer, rows).lower(problem, workspace[:1], start, settings.seed)
    # Compiling is most of the wait, and one program keeps little more than one core busy.
    with ThreadPoolExecutor(1) as background:
        program, advance, sweeps = background.submit(infer.compile), compiled(stages.advance, rows, "plan"), 0
        while int(state.status) == Status.UNFINISHED and sweeps < settings.max_sweeps:
            sweeps += 1
            limit = settings._replace(max_sweeps=jax.device_put(np.array(sweeps)))
            state = advance(problem, workspace, state, limit, plan)
            watch("fitting", sweeps, float(state.change))
        watch("finding standard errors", sweeps, float(state.change))
        solution = finish(problem, state, plan)
        return jax.device_get((solution, program.result()(problem, workspace[:1], solution, settings.seed)))


def _begin(rows: Rows, settings: Settings, plan: Plan) -> tuple[Problem, Workspace, State]:
    problem = prepare(rows)
    without_rows = problem._replace(rows=None)  # type: ignore[arg-type]  # returning them would copy them
    return without_rows, stages.workspace(problem, plan), stages.begin(problem, settings, plan)


def _infer(problem: Problem, made: Workspace, solution: Solution, seed: Array) -> Inference:
    """`made` holds the dense block, if the fit had one."""
    dense = made[0] if made else dense_block(problem, small_terms(problem.rows, solution.solver))
    return assemble(problem, dense, solution, seed, effects=True)
