"""Many solves of one objective. From Python they go in step, and compile only that objective."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.drivers import loop, stepping
from jaxvm.drivers.loop import Objective, Problem
from jaxvm.drivers.stepping import Outcome
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.result import Result
from jaxvm.machine.status import Status, first_status
from jaxvm.objective.autodiff.recovering import can_recover, without_recovery
from jaxvm.safeguards import wrapper
from jaxvm.staging.control import branch, or_zeros
from jaxvm.staging.executables import can_run_now
from jaxvm.staging.packing import Packed
from jaxvm.staging.records import PyTree


def run_each(problems: Problem, objective: Objective, wanted: jax.Array) -> Result:
    """Solve a batch of problems that lack their objective. A lane not `wanted` gives nonsense."""
    if not can_run_now((problems, objective, wanted)):

        def solve(problem: Problem, wanted: jax.Array) -> Result:
            method = problem.method
            method = method.replace(max_evals=jnp.where(wanted, method.max_evals, 1))
            return loop.run(problem.replace(method=method, objective=objective))

        return jax.vmap(solve)(problems, wanted)

    packed, rules = _begin(problems, wanted), problems.replace(region=None, x0=None)
    current, hopeful = without_recovery(objective), np.bool_(can_recover(objective))
    while True:
        packed, outcomes = _advance(rules, hopeful, _evaluate(current, packed), packed)
        if np.all((outcomes := np.asarray(outcomes)) == Outcome.DONE):
            return _end(rules, packed)
        if Outcome.NEEDS_RECOVERY in outcomes:
            current, hopeful = objective, np.False_


def _in_turn(function: Callable[..., PyTree], *lanes: PyTree) -> PyTree:
    return jax.lax.map(lambda lane: function(*lane), lanes)


@jax.jit
def _begin(problems: Problem, wanted: jax.Array) -> Packed:
    def lane(problem: Problem, wanted: jax.Array) -> Packed:
        verdict = first_status((~wanted, Status.STOPPED))
        return Packed.of(loop.halted(loop.begin(problem), verdict))

    return _in_turn(lane, problems, wanted)


@jax.jit
def _evaluate(objective: Objective, packed: Packed) -> Evaluation:
    def lane(packed: Packed) -> Evaluation:
        done = stepping.unpack(packed).state.done
        return or_zeros(~done, lambda: stepping.evaluate(objective, packed))

    return _in_turn(lane, packed)


@jax.jit
def _advance(
    rules: Problem, hopeful: jax.Array, found: Evaluation, packed: Packed
) -> tuple[Packed, jax.Array]:
    def lane(rules: Problem, found: Evaluation, packed: Packed) -> tuple[Packed, jax.Array]:
        packed, report = stepping.advance(rules, hopeful, found, packed, packed.large)
        if wrapper.has_checks(rules.method):
            packed, report = branch(
                report[0] == Outcome.NEEDS_CHECK.value,
                lambda carry: stepping.attended(rules.method, found, carry[0]),
                (packed, report),
            )
        return packed, report[0]

    return _in_turn(lane, rules, found, packed)


@jax.jit
def _end(rules: Problem, packed: Packed) -> Result:
    return _in_turn(lambda rules, packed: loop.end(rules, packed.unpacked()), rules, packed)
