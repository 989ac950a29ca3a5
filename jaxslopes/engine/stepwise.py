"""A fit and its inference, a step at a time, so that the host can show progress and hear Ctrl-C."""

from collections.abc import Callable

import jax
import numpy as np

from jaxslopes.engine import stages
from jaxslopes.engine.blocks.problem import Problem, prepare
from jaxslopes.engine.compiling import compiled
from jaxslopes.engine.estimators.driver import State, Status
from jaxslopes.engine.estimators.solution import Solution
from jaxslopes.engine.fit import refuse_bad_input
from jaxslopes.engine.infer import infer_prepared
from jaxslopes.engine.inference.result import Inference
from jaxslopes.engine.passes.rows import Rows
from jaxslopes.engine.stages import Plan, Settings, Workspace

Watch = Callable[[str, int, float], None]  # the stage, the sweeps so far, and the last change


def fit_stepwise(rows: Rows, settings: Settings, plan: Plan, watch: Watch) -> tuple[Solution, Inference]:
    """The same steps as `fit` and `infer` take. The rows are on their devices, and the results in NumPy."""
    watch("summing the rows", 0, np.inf)
    problem, workspace, state = jax.block_until_ready(compiled(_begin, rows, "plan")(rows, settings, plan))
    problem, advance = problem._replace(rows=rows), compiled(stages.advance, rows, "plan")
    watch("compiling", 0, np.inf)
    sweeps = 0
    while int(state.status) == Status.UNFINISHED and sweeps < settings.max_sweeps:
        sweeps += 1
        state = advance(
            problem, workspace, state, settings._replace(max_sweeps=jax.device_put(np.array(sweeps))), plan
        )
        watch("fitting", sweeps, float(state.change))
    watch("finding standard errors", sweeps, float(state.change))
    solution = compiled(stages.finish, rows, "plan")(problem, state, plan)
    refuse_bad_input(rows, solution)
    inference = compiled(infer_prepared, rows, "effects")(problem, solution, settings.seed, True)
    return jax.device_get((solution, inference))


def _begin(rows: Rows, settings: Settings, plan: Plan) -> tuple[Problem, Workspace, State]:
    problem = prepare(rows)
    without_rows = problem._replace(rows=None)  # type: ignore[arg-type]  # returning them would copy them
    return without_rows, stages.workspace(problem, plan), stages.begin(problem, settings, plan)
