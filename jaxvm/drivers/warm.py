"""A solve that begins with what an earlier one learned, and a resumed one that has to."""

from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxvm.drivers.loop import Problem
from jaxvm.machine import progress
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Method
from jaxvm.machine.result import Result
from jaxvm.machine.state import RESUMING, STARTING, State
from jaxvm.machine.status import Status, code, has
from jaxvm.machine.warmth import NOISE_WIDTH
from jaxvm.safeguards import wrapper
from jaxvm.space import vectors
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector
from jaxvm.staging.control import branch, select
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.kernels.call import call_as_kernel
from jaxvm.staging.records import PyTree, is_traced, without_derivatives
from jaxvm.staging.sharding import within_mesh_of

Answer = TypeVar("Answer", bound=Result)


def warm_started(problem: Problem, earlier: State) -> Problem:
    """The problem, to be solved from x0 with all that its method can take from `earlier`."""
    inputs = without_derivatives((problem.method, problem.x0, problem.region, earlier))
    with within_mesh_of(inputs):
        return _from_state(problem, *_start_as_kernel(*inputs))


def resumed(problem: Problem, state: State, method: Method) -> Problem:
    """The problem, to go on from `state`; or to start warm, if the objective is not the state's.

    `method` is prepared for the state.
    """
    inputs = without_derivatives((method, problem.objective, problem.x0, state))
    with within_mesh_of(inputs):
        return _from_state(problem, *_resume_or_start(*inputs))


def in_form_of(earlier: State | None, method: Method, result: Answer) -> Answer:
    """A traced result, whose state has the type of the one that it started warm from.

    A loop may thus begin with `solver.init(x0)`, which has no room for bounds. Such a state serves
    only for the next warm start: its status keeps it from being resumed without them.
    """
    state = result.state
    if earlier is None or state is None or not is_traced(earlier):
        return result
    if _form((earlier.box, earlier.region)) == _form((state.box, state.region)):
        return result
    earlier, state = jax.lax.stop_gradient((earlier, state))
    method = method.for_state(earlier)
    like = method.handed_out(_start(method, state.layout, state.best.x, earlier.region, state)[0])
    carried = state.replace(box=like.box, method=like.method, status=code(Status.BAD_BOUNDS))
    return result.replace(state=carried, hess_inv=result.hess_inv, log_det=result.log_det)


def _form(tree: PyTree) -> PyTree:
    return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]


def _from_state(problem: Problem, state: State, warm: jax.Array) -> Problem:
    return problem.replace(state=state, method=problem.method.replace(warm=warm))


def _start(
    method: Method, layout: Layout, x: Vector, region: Region, earlier: State
) -> tuple[State, jax.Array]:
    """The state before the first evaluation, and whether it has learned anything."""
    state = wrapper.start(method, layout, x, region)
    learned, usable = method.inherit(state, earlier)
    warm = usable & (earlier.phase != STARTING)
    return select(warm, state.replace(method=learned, phase=jnp.int32(RESUMING)), state), warm


@jax.jit
def _start_at(
    method: Method, x0: PyTree, region: Region, earlier: State
) -> tuple[State, jax.Array]:
    layout = Layout.of(x0, flat=method.flat)
    return _start(method, layout, layout.pack(x0), region, earlier)


@bounded_jit
def _start_as_kernel(*arguments: PyTree) -> tuple[State, jax.Array]:
    return call_as_kernel(_start_at, *arguments, outermost=True)


@bounded_jit
def _resume_or_start(
    method: Method, objective: PyTree, x0: PyTree, state: State
) -> tuple[State, jax.Array]:
    state, layout = wrapper.suited(method, method.suit(state)), state.layout
    refused = has(state.status, Status.BAD_BOUNDS) | has(state.status, Status.BAD_CONSTRAINTS)

    def has_changed(_: jax.Array) -> jax.Array:
        at_best = state.replace(current=state.best)
        return ~method.recognizes(at_best, *_at_and_beside(method, objective, at_best))

    changed = branch((state.nfev > 0) & ~refused, has_changed, jnp.bool(False))
    x = state.asking(layout.pack(x0)).trial
    started, warm = _start(method, layout, x, state.region, state)
    return select(changed, started, state), changed & warm


def _at_and_beside(method: Method, objective: PyTree, state: State) -> list[Evaluation]:
    """Evaluations at the iterate, and just far enough from it to change every rounding."""
    signs = vectors.blockwise(lambda v: jnp.sign(vectors.noise(v, 0)), state.current.x)
    step = signs * progress.coarse_sizes(state) * state.layout.eps**NOISE_WIDTH

    def evaluate(beside: jax.Array) -> Evaluation:
        x = state.current.x
        there = state.replace(trial=vectors.where(beside, state.asking(x + step).trial, x))
        return method.measured(there, objective.evaluate(there))

    both = jax.lax.map(evaluate, jnp.array([False, True]))
    return [jax.tree.map(lambda leaf, k=k: leaf[k], both) for k in range(2)]
