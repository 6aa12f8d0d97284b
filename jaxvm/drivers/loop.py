"""The loop of evaluations, as one compiled program.

Searching is a small loop of its own, with probes, restarts and diagnosis in a loop around it. Under
`vmap`, an ordinary evaluation thus has no test but that of the inner loop.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp

from jaxvm.diagnostics.watchers import Watch, Watchers, numbered
from jaxvm.machine import step
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Method
from jaxvm.machine.result import Result, with_state
from jaxvm.machine.state import State
from jaxvm.machine.status import Status, first_status
from jaxvm.safeguards import wrapper
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.staging.control import branch, is_small, repeat, when
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.kernels.call import call_as_kernel
from jaxvm.staging.lanes import Batching
from jaxvm.staging.program import Program
from jaxvm.staging.records import PyTree, Record, static
from jaxvm.staging.sharding import within_mesh_of


class Objective(Protocol):
    """A pytree that gives a method the kind of evaluation that it takes."""

    def evaluate(self, state: State) -> Evaluation:
        """At `state.trial`."""


class ValueAndGradient(Record):
    program: Program  # parameters ↦ (value, gradient)

    def evaluate(self, state: State) -> Evaluation:
        value, grad = self.program(state.layout.unpack(state.trial))
        return Evaluation(state.trial, value, state.layout.pack_gradient(grad))


class Problem(Record):
    """All that one solve needs. Every array in it is a leaf, so that it can be batched."""

    method: Method  # prepared
    region: Region
    objective: Any  # an Objective, or None where Python supplies the evaluations
    x0: PyTree
    state: State | None = None  # to resume from, in place of the region and x0
    batching: Batching = static(default="auto")
    watchers: Watchers | None = None
    stop: Any = None  # a Program: Iterate ↦ whether to end there
    conclusion: Callable[[Result], Result] | None = None  # a pytree, to be compiled with the rest
    # State ↦ arrays that a loop in Python reads after every evaluation
    glance: Callable[[State], Sequence[Any]] | None = static(default=None)


class Iterate(Record):
    """Where a solve stands after an iteration, under the names of `Result`."""

    x: PyTree
    fun: jax.Array
    jac: PyTree
    nit: jax.Array
    nfev: jax.Array

    @classmethod
    def of(cls, state: State) -> "Iterate":
        point, layout = step.iterate(state), state.layout
        x, jac = layout.unpack(point.x), layout.unpack_gradient(point.g)
        return cls(x, point.f, jac, state.nit, state.nfev)


Stop = Callable[[Iterate], Any]


class Run(Record):
    """What a loop carries."""

    state: State
    watch: Watch | None
    iterated: jax.Array | None  # by the last evaluation; kept only for a `stop`


def run(problem: Problem) -> Result:
    if problem.watchers is not None:
        problem = problem.replace(watchers=_numbered(problem.watchers, problem))
    with within_mesh_of(problem):
        return call_as_kernel(_solve, problem, batching=problem.batching, outermost=True)


def solve(problem: Problem) -> Result:
    return end(problem, iterate(problem, begin(problem)))


def begin(problem: Problem) -> Run:
    state, watchers, resumed = first_state(problem), problem.watchers, problem.state is not None
    watch = None if watchers is None else watchers.begin(problem.method, state, resumed)
    return Run(state, watch, None if problem.stop is None else jnp.bool(False))


def iterate(problem: Problem, run: Run, count: jax.Array | None = None) -> Run:
    """Go on until the solve is done, or for `count` evaluations."""
    first, method = run.state.nfev, problem.method

    def goes_on(state: State) -> jax.Array:
        return ~state.done if count is None else ~state.done & (state.nfev - first < count)

    unwatched = problem.watchers is None and problem.stop is None

    def update(run: Run) -> Run:
        if unwatched and is_small(run) and wrapper.has_checks(method):
            return run.replace(state=_search_and_attend(problem, run.state, goes_on))
        found = problem.objective.evaluate(run.state)
        run = noted(problem, run, call_as_kernel(_advance, method, run.state, found))
        if problem.stop is None:
            return run
        return halted(run, first_status((is_to_stop(problem.stop, run), Status.STOPPED)))

    return repeat(lambda run: goes_on(run.state), update, run)


def noted(problem: Problem, run: Run, state: State) -> Run:
    """The run with the state that its next evaluation has led to."""
    before, watch = run.state, run.watch
    if problem.watchers is not None and watch is not None:
        watch = problem.watchers.note(problem.method, watch, before, state)
    return Run(state, watch, None if run.iterated is None else state.nit > before.nit)


def is_to_stop(stop: Program, run: Run) -> jax.Array:
    due = ~run.state.done & jnp.asarray(run.iterated)
    return when(due, lambda _: stop(Iterate.of(run.state)), due)


def halted(run: Run, verdict: jax.Array) -> Run:
    """With this status, unless it has ended by itself."""
    state = run.state
    return run.replace(state=state.replace(status=jnp.where(state.done, state.status, verdict)))


def end(problem: Problem, run: Run) -> Result:
    state = problem.method.handed_out(run.state)
    result = with_state(step.summarize(run.state), state, problem.method.operator)
    if problem.watchers is not None and run.watch is not None:
        result = result.replace(history=problem.watchers.end(problem.method, run.watch, run.state))
    return result if problem.conclusion is None else problem.conclusion(result)


def first_state(problem: Problem) -> State:
    if problem.state is not None:
        return wrapper.resume(problem.method, problem.state)
    layout = Layout.of(problem.x0, flat=problem.method.flat)
    return wrapper.start(problem.method, layout, layout.pack(problem.x0), problem.region)


def _search_and_attend(
    problem: Problem, state: State, goes_on: Callable[[State], jax.Array]
) -> State:
    """Evaluate for as long as nothing unusual happens, and then deal with what has."""
    method, objective = problem.method, problem.objective

    def search(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        found = objective.evaluate(loop[1]).replace(x=None)
        state, unusual, found = call_as_kernel(_search, method, loop[1], found)
        return ~unusual & goes_on(state), state, unusual, found

    # Under vmap, a lane that is done goes through all this too, and must not keep the rest.
    blank = Evaluation(None, state.current.f, state.current.g)
    first = goes_on(state), state, jnp.bool(False), blank
    _, state, unusual, found = repeat(lambda loop: loop[0], search, first)
    return call_as_kernel(_attend, method, state, found, unusual)


_solve = bounded_jit(solve)
_numbered = bounded_jit(numbered)


# In a kernel, XLA could not tell that the point evaluated and the trial are one array.
@jax.jit
def _advance(method: Method, state: State, found: Evaluation) -> State:
    return wrapper.advance(method, state, found.replace(x=state.trial))


@jax.jit
def _search(method: Method, state: State, found: Evaluation) -> tuple[Any, ...]:
    return wrapper.search(method, state, found.replace(x=state.trial))


@jax.jit
def _attend(method: Method, state: State, found: Evaluation, due: jax.Array) -> State:
    return branch(due, lambda state: wrapper.attend(method, state, found), state)
