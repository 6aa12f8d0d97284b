"""The loop of evaluations, driven from Python.

The objective is compiled by itself, and the solver's step serves every objective with the same
shapes. So a new objective is answered at once, and Python can stop between any two evaluations.
"""

import enum
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.drivers import loop
from jaxvm.drivers.halting import Pace, Supervisor
from jaxvm.drivers.loop import Objective, Problem, Run
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Method
from jaxvm.machine.result import Result
from jaxvm.machine.status import Status
from jaxvm.objective.autodiff.recovering import can_recover, without_recovery
from jaxvm.safeguards import wrapper
from jaxvm.staging.control import branch, first_of
from jaxvm.staging.executables import Executable, can_run_now
from jaxvm.staging.kernels.call import call_as_kernel
from jaxvm.staging.packing import Packed
from jaxvm.staging.program import Program, has_callbacks
from jaxvm.staging.sharding import within_mesh_of

# By now the calls from Python have cost as much as compiling the whole loop will.
LONG_RUN = 30_000
# Python waits for the device only this often, and risks so many needless evaluations at the end.
LOOK_SECONDS, MOST_UNSEEN = 0.01, 8


def run(problem: Problem, time_limit: float | None = None) -> Result:
    """Solve a problem in the way that suits its inputs: from Python, unless they are traced."""
    if can_run_now(problem):
        return _run_in_steps(problem, time_limit)
    if time_limit is None:
        return loop.run(jax.lax.stop_gradient(problem))
    if not all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(problem)):
        raise ValueError("time_limit cannot serve several processes, whose clocks would disagree.")
    # A slice of no evaluations compiles the loop, before the clock starts.
    first = _slice(problem, None, np.int32(0))
    first = jax.block_until_ready(_slice(problem, first, np.int32(0)))
    with Supervisor(time_limit) as supervisor:
        last, verdict = _run_in_slices(problem, first, supervisor)
        result = _end_on_mesh(problem, last, np.int32(verdict))
    return supervisor.release(result)


class Outcome(enum.IntEnum):
    """Of one step."""

    GOES_ON = 0
    DONE = 1
    NEEDS_RECOVERY = 2  # Only the derivative was not finite, and the step was not taken.
    NEEDS_CHECK = 3  # The method has paused, or the evaluation is for the safeguards.


class _Steps:
    """A problem's solve, as programs of which only the objective's and the `stop` are its own."""

    def __init__(self, problem: Problem, timed: bool) -> None:
        shared = problem.replace(objective=None, stop=None if problem.stop is None else ())
        self._start = shared.replace(conclusion=None)
        rules = self._start.replace(region=None, x0=None, state=None)
        self._ending = rules.replace(conclusion=problem.conclusion)
        self._objective, hopeful = problem.objective, np.bool_(can_recover(problem.objective))

        # The steps take longest to compile, so only what gives their shapes goes before them.
        self._begin = Executable(_begin, self._start)
        like = self._like = self._begin.output[0]
        self._evaluate = Executable(evaluate, without_recovery(problem.objective), like)
        found, small = self._evaluate.output, like.replace(large=None)
        self._advance = Executable(advance, rules, hopeful, found, small, donated=like.large)
        # The default rule always ends with a check. A solve with a tolerance seldom needs one.
        self._attend = functools.cache(
            lambda: Executable(_attend, rules.method, found, small, donated=like.large)
        )
        expected = wrapper.has_checks(rules.method) and (timed or not rules.method.has_tolerance)
        checks = self._attend() if expected else None
        self._end = Executable(_end, self._ending, like, np.int32(0))
        self._test = None if problem.stop is None else Executable(_test, problem.stop, like)
        programs = self._begin, self._evaluate, self._advance, checks, self._end, self._test
        for each in filter(None, programs):
            each.wait()
        self._data, self._stop, self._rules, self._method, self._hopeful = map(
            _on_device, (problem.objective, problem.stop, rules, rules.method, hopeful)
        )
        self._checking = False

    def begin(self) -> tuple[Packed, bool]:
        packed, done = self._begin(self._start)
        return packed, bool(done)

    def take(self, packed: Packed, count: int) -> tuple[Packed, bool, int]:
        """Make up to so many evaluations. Also gives whether it is done, and their total."""
        small, large = jax.tree.leaves(packed.small), packed.large
        for _ in range(1 if self._checking else count):
            found = self._evaluate.flat([*self._data, *small, *large])
            *state, report = self._advance.flat(
                [*self._rules, *self._hopeful, *found, *small], large
            )
            small, large = state[: len(small)], state[len(small) :]
        outcome, nfev = np.asarray(report).tolist()
        self._checking = outcome == Outcome.NEEDS_CHECK
        if self._checking:
            *state, report = self._attend().flat([*self._method, *found, *small], large)
            small, large = state[: len(small)], state[len(small) :]
            outcome, nfev = np.asarray(report).tolist()
        if outcome == Outcome.NEEDS_RECOVERY:
            self._evaluate = Executable(evaluate, self._objective, self._like)
            self._hopeful = _on_device(np.False_)
        packed = jax.tree.unflatten(jax.tree.structure(packed), [*small, *large])
        return packed, outcome == Outcome.DONE, nfev

    def is_to_stop(self, packed: Packed) -> bool:
        return self._test is not None and bool(self._test(self._stop, packed))

    def end(self, packed: Packed, verdict: Status) -> Result:
        return self._end(self._ending, packed, np.int32(verdict))


def _run_in_steps(problem: Problem, time_limit: float | None) -> Result:
    steps = _Steps(problem, timed=time_limit is not None)
    # The user would see a needless evaluation that has a callback.
    careful = problem.stop is not None or has_callbacks(problem.objective)
    pace, verdict = Pace(LOOK_SECONDS, 1 if careful else MOST_UNSEEN), Status.RUNNING
    nfev = 0 if problem.state is None else int(problem.state.nfev)
    long = nfev + LONG_RUN
    with Supervisor(time_limit) as supervisor:
        packed, done = steps.begin()
        while not done and verdict == Status.RUNNING and nfev < long:
            lap = pace.lap()
            packed, done, nfev = steps.take(packed, min(lap.size, long - nfev))
            pace.note(lap, lap.size)
            verdict = Status.STOPPED if steps.is_to_stop(packed) else supervisor.verdict
        if not done and verdict == Status.RUNNING:
            last, verdict = _run_in_slices(problem, unpack(packed), supervisor)
            packed = _pack(last)
        result = steps.end(packed, verdict)
    return supervisor.release(result)


def _run_in_slices(problem: Problem, run: Run, supervisor: Supervisor) -> tuple[Run, Status]:
    pace, verdict = Pace.of_slices(), Status.RUNNING
    while not run.state.done and verdict == Status.RUNNING:
        lap = pace.lap()
        run = jax.block_until_ready(_slice(problem, run, np.int32(lap.size)))
        pace.note(lap, lap.size)
        verdict = supervisor.verdict
    return run, verdict


def _on_device(tree: Any) -> list[jax.Array]:
    """The leaves, so that no call need flatten the tree or send a number again."""
    return [v if isinstance(v, jax.Array) else jax.device_put(v) for v in jax.tree.leaves(tree)]


def _begin(problem: Problem) -> tuple[Packed, jax.Array]:
    return call_as_kernel(_begun, problem, outermost=True)


@jax.jit
def _begun(problem: Problem) -> tuple[Packed, jax.Array]:
    run = loop.begin(problem)
    return Packed.of(run), run.state.done


def evaluate(objective: Objective, packed: Packed) -> Evaluation:
    return objective.evaluate(unpack(packed).state).replace(x=None)


def advance(
    rules: Problem, hopeful: jax.Array, found: Evaluation, packed: Packed, large: list[jax.Array]
) -> tuple[Packed, jax.Array]:
    """The method's part of a step."""
    whole = packed.replace(large=large)
    return call_as_kernel(_advanced, rules, hopeful, found, whole, outermost=True)


@jax.jit
def _advanced(
    rules: Problem, hopeful: jax.Array, found: Evaluation, packed: Packed
) -> tuple[Packed, jax.Array]:
    run = packed.unpacked()
    spoiled = hopeful & jnp.isfinite(found.f) & ~_is_finite(found)
    found, due = found.replace(x=run.state.trial), ~run.state.done & ~spoiled
    state, unusual, _ = wrapper.search(rules.method, run.state, found, due)
    if rules.watchers is None:
        run = loop.noted(rules, run, state)
    else:
        taken, before = state.nfev > run.state.nfev, run
        idle = loop.noted(rules.replace(watchers=None), run, state)
        run = branch(taken, lambda _: loop.noted(rules, before, state), idle)
    return _reported(run, (spoiled, Outcome.NEEDS_RECOVERY), (unusual, Outcome.NEEDS_CHECK))


def _attend(
    method: Method, found: Evaluation, packed: Packed, large: list[jax.Array]
) -> tuple[Packed, jax.Array]:
    return call_as_kernel(attended, method, found, packed.replace(large=large), outermost=True)


@jax.jit
def attended(method: Method, found: Evaluation, packed: Packed) -> tuple[Packed, jax.Array]:
    """The safeguards' part of a step."""
    run = packed.unpacked()
    return _reported(run.replace(state=wrapper.attend(method, run.state, found)))


def _reported(run: Run, *cases: tuple[jax.Array, Outcome]) -> tuple[Packed, jax.Array]:
    outcome = first_of((run.state.done, Outcome.DONE), *cases, otherwise=Outcome.GOES_ON)
    return Packed.of(run), jnp.stack([outcome, run.state.nfev])


def _is_finite(tree: Any) -> jax.Array:
    return functools.reduce(operator.and_, (jnp.isfinite(v).all() for v in jax.tree.leaves(tree)))


def _test(stop: Program, packed: Packed) -> jax.Array:
    return loop.is_to_stop(stop, packed.unpacked())


def _end(problem: Problem, packed: Packed, verdict: jax.Array) -> Result:
    return call_as_kernel(_ended, problem, packed, verdict)


@jax.jit
def _ended(problem: Problem, packed: Packed, verdict: jax.Array) -> Result:
    return loop.end(problem, loop.halted(packed.unpacked(), verdict))


@jax.jit
def _slice(problem: Problem, run: Run | None, count: jax.Array) -> Run:
    with within_mesh_of(problem):
        return loop.begin(problem) if run is None else call_as_kernel(_iterate, problem, run, count)


@jax.jit
def _end_on_mesh(problem: Problem, run: Run, verdict: jax.Array) -> Result:
    with within_mesh_of(problem):
        return loop.end(problem, loop.halted(run, verdict))


_iterate = jax.jit(loop.iterate)
_pack, unpack = jax.jit(Packed.of), jax.jit(Packed.unpacked)
