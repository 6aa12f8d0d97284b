"""The loop of evaluations."""

import jax

from jaxvm.core import machine
from jaxvm.core.bounds import Box
from jaxvm.core.layout import Layout
from jaxvm.core.program import Program
from jaxvm.core.pytrees import PyTree, Record
from jaxvm.core.result import Result
from jaxvm.core.solver import Solver, summarize
from jaxvm.core.state import State


class Problem(Record):
    """All that one solve needs. Every array in it is a leaf, so that it can be batched."""

    solver: Solver
    value_and_grad: Program
    x0: PyTree
    box: Box | None
    state: State | None  # to resume from, in place of x0 and box


def first_state(problem: Problem) -> State:
    if problem.state is not None:
        return machine.resume(problem.solver, problem.state)
    layout = Layout.of(problem.x0, flat=problem.solver._flat)
    return machine.start(problem.solver, layout, layout.pack(problem.x0), problem.box)


def step(problem: Problem, state: State) -> State:
    """Evaluate where the solver asks, and tell it."""
    value, grad = problem.value_and_grad(state.layout.unpack(state.trial))
    return machine.advance(
        problem.solver, state, state.trial, value, state.layout.pack_gradient(grad)
    )


def run(problem: Problem) -> Result:
    state = jax.lax.while_loop(
        lambda state: ~state.done, lambda state: step(problem, state), first_state(problem)
    )
    return summarize(state).replace(state=state)
