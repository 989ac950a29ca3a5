"""Runs several kinds of solves, one column at a time, through a single compiled copy of the solver.

A pass costs about the same per column however many there are, so batches would gain little, while single
columns let the number of draws be chosen as the program runs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from jaxslopes.engine.levels.equations import Equations, Request, Solved, solve


class Job(NamedTuple):
    """Each function is given every job's tally, by name, and how many columns this job has had."""

    tally: Any
    pending: Callable[[dict[str, Any], Array], Bool[Array, ""]]
    ask: Callable[[dict[str, Any], Array], Request]
    take: Callable[[dict[str, Any], Array, Request, Solved], Any]  # returns this job's new tally


def run(equations: Equations, jobs: dict[str, Job]) -> tuple[dict[str, Any], Bool[Array, ""]]:
    """Serves the first pending job until none is left. Returns the tallies, and whether all solves converged."""

    def pending(tallies: dict[str, Any], counts: Array) -> Bool[Array, " jobs"]:
        return jnp.array(
            [job.pending(tallies, count) for job, count in zip(jobs.values(), counts, strict=True)]
        )

    def serve(state: tuple[dict[str, Any], Array, Array]) -> tuple[dict[str, Any], Array, Array]:
        tallies, counts, _ = state
        current = pending(tallies, counts).argmax()
        request = lax.switch(current, [job.ask for job in jobs.values()], tallies, counts[current])
        solved = solve(equations, request)
        for position, (name, job) in enumerate(jobs.items()):

            def take(_: Array, tally: Any, name: str = name, job: Job = job, tallies: dict = tallies) -> Any:
                return job.take(tallies | {name: tally}, counts[current], request, solved)

            # A loop of at most one turn, since `cond` would copy a large tally that it does not change.
            tallies = tallies | {
                name: lax.fori_loop(0, (current == position).astype(int), take, tallies[name])
            }
        return tallies, counts.at[current].add(1), solved.converged

    start = {name: job.tally for name, job in jobs.items()}, jnp.zeros(len(jobs), int), jnp.array(True)
    tallies, _, converged = lax.while_loop(lambda state: pending(*state[:2]).any() & state[2], serve, start)
    return tallies, converged
