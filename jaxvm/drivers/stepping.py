"""The loop in Python, under every entry point that is called outside `jit`.

`drive` lets a solve make a few evaluations, and then looks at the clock and for Ctrl-C. A solve
comes as `Steps`, in which the objective is a program by itself and the solver's step serves every
objective with the same shapes; or as `Slices` of the compiled loop, which suit a long run.
"""

import abc
import enum
import functools
import math
import operator
import signal
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.drivers import loop
from jaxvm.drivers.loop import Objective, Problem, Run
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.result import Result
from jaxvm.machine.state import RESUMING
from jaxvm.machine.status import Status, first_status
from jaxvm.objective.autodiff.recovery import can_recover, without_recovery
from jaxvm.safeguards import wrapper
from jaxvm.staging.control import branch, first_of, is_small, or_zeros
from jaxvm.staging.executables import Executable, bounded_jit, can_run_now
from jaxvm.staging.kernels.call import call_as_kernel
from jaxvm.staging.packing import Packed
from jaxvm.staging.program import Program, has_callbacks
from jaxvm.staging.records import PyTree, count_numbers
from jaxvm.staging.sharding import within_mesh_of

# After so many evaluations, passing small arrays from the host has cost as much as placing them.
SHORT_RUN = 24
# After so many, the calls from Python have cost as much as compiling the whole loop.
LONG_RUN = 30_000
# Steps wait for the device only this often, and risk so many needless evaluations at the end.
LOOK_SECONDS, MOST_UNSEEN = 0.01, 8
# Up to so many numbers in the state, a call from Python costs far more than the work of a step; or
# the calls of a whole solve do, than the work of a program that runs a few times.
TINY_STEP, TINY_SOLVE = 600, 4096


def run(problem: Problem, time_limit: float | None = None) -> Result:
    """Solve a problem in the way that suits its inputs: from Python, unless they are traced."""
    stepper: Steps | Slices
    if can_run_now(problem):
        stepper = Steps(problem, timed=time_limit is not None, budget=LONG_RUN)
    elif time_limit is None:
        return loop.run(jax.lax.stop_gradient(problem))
    elif all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(problem)):
        stepper = Slices(problem, _slice(problem, None, np.int32(0)))
    else:
        raise ValueError("time_limit cannot serve several processes, whose clocks would disagree.")
    with Supervisor(time_limit) as supervisor:
        verdict = drive(stepper, supervisor)
        if verdict == Status.RUNNING and isinstance(stepper, Steps) and not stepper.done:
            stepper = Slices(problem, _unpack(stepper.packed))
            verdict = drive(stepper, supervisor)
        result = stepper.end(verdict)
    return supervisor.release(result)


def run_each(problems: Problem, objective: Objective, wanted: jax.Array) -> Result:
    """Solve a batch of problems that lack their objective. A lane not `wanted` gives nonsense."""
    if can_run_now((problems, objective, wanted)):
        steps = Steps(problems.replace(objective=objective), wanted=wanted)
        return steps.end(drive(steps))

    def solve(problem: Problem, wanted: jax.Array) -> Result:
        method = problem.method
        method = method.replace(max_evals=jnp.where(wanted, method.max_evals, 1))
        return loop.run(problem.replace(method=method, objective=objective))

    return jax.vmap(solve)(problems, wanted)


class Stepper(abc.ABC):
    """A solve under way."""

    pace: "Pace"
    goes_on: bool

    @abc.abstractmethod
    def take(self, count: int) -> int:
        """Make up to so many evaluations, wait for them, and say how many were made."""

    def verdict(self) -> Status:
        """`RUNNING`, or why a test of the caller's ends the solve. It follows each `take`."""
        return Status.RUNNING

    @abc.abstractmethod
    def end(self, verdict: Status) -> Result:
        """The result, whose status is the verdict unless that is `RUNNING`."""


def drive(stepper: Stepper, supervisor: "Supervisor | None" = None) -> Status:
    """Go on for as long as the solve does. Gives `RUNNING`, or why it was cut short."""
    verdict, pace = Status.RUNNING, stepper.pace
    while stepper.goes_on and verdict == Status.RUNNING:
        count, began = pace.count, time.perf_counter()
        pace.note(count, stepper.take(count), time.perf_counter() - began)
        verdict = stepper.verdict()
        if supervisor is not None and stepper.goes_on and verdict == Status.RUNNING:
            verdict = supervisor.verdict
    return verdict


class Pace:
    """How many evaluations to make between two looks at the clock. No answer depends on it.

    The defaults suit a compiled loop, which should come back to Python ten times a second.
    """

    def __init__(self, seconds: float = 0.1, most: int = 2**24) -> None:
        self.count, self._seconds, self._most = 1, seconds, most

    def note(self, asked: int, made: int, seconds: float) -> None:
        fitting = made * self._seconds / max(seconds, 1e-9)
        self.count = max(1, int(min(fitting, 8 * asked, self._most)))


class Supervisor:
    """Within this context Ctrl-C is put off, so that it cannot strike between two states.

    The clock starts with it. A second Ctrl-C is not put off.
    """

    def __init__(self, time_limit: float | None) -> None:
        self._limit = math.inf if time_limit is None else float(time_limit)
        self._handler: Any = None
        self._interrupt: KeyboardInterrupt | None = None

    def __enter__(self) -> "Supervisor":
        self._deadline = time.monotonic() + self._limit
        in_main_thread = threading.current_thread() is threading.main_thread()
        if in_main_thread and callable(signal.getsignal(signal.SIGINT)):
            self._handler = signal.signal(signal.SIGINT, self._put_off)
        return self

    def __exit__(self, *_: Any) -> None:
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)

    def _put_off(self, number: int, frame: Any) -> None:
        try:
            self._handler(number, frame)
        except KeyboardInterrupt as interrupt:
            if self._interrupt is not None:
                raise
            self._interrupt = interrupt

    @property
    def verdict(self) -> Status:
        """`RUNNING`, or why the solve must end now."""
        if self._interrupt is not None:
            return Status.STOPPED
        return Status.TIME_LIMIT if time.monotonic() >= self._deadline else Status.RUNNING

    def release(self, result: Any) -> Any:
        """Return the result, or raise the interrupt that was put off, with the result on it."""
        if self._interrupt is None:
            return result
        vars(self._interrupt)["result"] = jax.block_until_ready(result)
        raise self._interrupt


class Slices(Stepper):
    """A solve in the compiled loop, which returns to Python after a given count of evaluations."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run, self.pace = problem, run, Pace()
        self.take(0)  # so that compiling is not taken for a slow evaluation

    def take(self, count: int) -> int:
        self._run = jax.block_until_ready(_slice(self._problem, self._run, np.int32(count)))
        self.goes_on = not self._run.state.done
        return count

    def end(self, verdict: Status) -> Result:
        return _end_on_mesh(self._problem, self._run, np.int32(verdict))


@bounded_jit
def _slice(problem: Problem, run: Run | None, count: jax.Array) -> Run:
    with within_mesh_of(problem):
        return loop.begin(problem) if run is None else call_as_kernel(_iterate, problem, run, count)


@bounded_jit
def _end_on_mesh(problem: Problem, run: Run, verdict: jax.Array) -> Result:
    with within_mesh_of(problem):
        return _result(problem, run, verdict)


_iterate, _unpack = jax.jit(loop.iterate), jax.jit(Packed.unpacked)


class Outcome(enum.IntEnum):
    """Of one step."""

    GOES_ON = 0
    DONE = 1
    NEEDS_RECOVERY = 2  # Only the derivative was not finite, and the step was not taken.
    NEEDS_CHECK = 3  # The method has paused, or the evaluation is for the safeguards.


class Steps(Stepper):
    """A solve as separate programs, which compile side by side and pass on a packed state.

    The recovery of a NaN derivative is compiled only on meeting one, and so are safeguards that
    are seldom needed. For an objective outside JAX, override `compile_objective` and `evaluate`.

    Attributes:
        done: Whether the solver has ended it.
        glance: What `problem.glance` reads from the state, on the host.
    """

    _evaluate: Any = None

    def __init__(
        self,
        problem: Problem,
        *,
        wanted: jax.Array | None = None,
        timed: bool = False,
        budget: float = math.inf,
    ) -> None:
        """With `wanted`, all but the objective is a batch, whose lanes go in step.

        If it is `timed`, all is compiled first. It goes on for at most `budget` evaluations.
        """
        self._programs, self._lanes = (_ALONE, 1) if wanted is None else (_IN_LANES, wanted.size)
        self._objective, hopeful = problem.objective, np.bool_(can_recover(problem.objective))
        self._ending = problem.replace(
            objective=None, region=None, x0=None, state=None, stop=problem.stop and ()
        )
        rules = self._ending.replace(conclusion=None)
        start = rules.replace(region=problem.region, x0=problem.x0, state=problem.state)

        # The step and the safeguards take longest, so only what gives their shapes goes first.
        tiny = count_numbers(problem.x0) ** 2 <= TINY_SOLVE
        begin = Executable(self._programs.begin, None, start, wanted, tiny=tiny)
        like, report = begin.output
        self._compile(like, report, hopeful, rules, problem.stop, timed)

        # The user would see a needless evaluation that has a callback.
        careful = problem.stop or problem.glance or has_callbacks(problem.objective)
        self.pace = Pace(LOOK_SECONDS, 1 if careful else MOST_UNSEEN)
        inputs = problem.objective, problem.stop, (hopeful, rules)
        self._data, self._stop, self._rules = map(jax.tree.leaves, inputs)
        self._limit, self._checking = math.inf, False
        self._keep(begin.flat(jax.tree.leaves((start, wanted))))
        self._read()
        self._limit = self._nfev + budget
        self._place_at: float = self._nfev + (SHORT_RUN if is_small(inputs) else 0)

    def _compile(
        self,
        like: Packed,
        report: Any,
        hopeful: Any,
        rules: Problem,
        stop: Program | None,
        timed: bool,
    ) -> None:
        """Begin to compile the other programs, and wait for those that every evaluation needs."""
        programs, self._like = self._programs, like
        found, small = self.compile_objective(like), like.replace(large=None)
        # The size is the state's alone, since a history must not change the rounding.
        size = like.first_size * self._lanes
        seldom = functools.partial(Executable, tiny=size <= TINY_SOLVE)
        self._advance = Executable(
            programs.advance,
            hopeful,
            rules,
            found,
            small,
            donated=like.large,
            tiny=size <= TINY_STEP,
        )
        self._attend = functools.cache(
            lambda: seldom(
                programs.attend, hopeful, rules, found, report, small, donated=like.large
            )
        )
        # The default rule always ends with a check. A solve with a tolerance seldom needs one.
        expected = wrapper.has_checks(rules.method) and (timed or not rules.method.has_tolerance)
        self._later = [self._attend()] if expected else []
        self._end = seldom(programs.end, np.int32(0), self._ending, like)
        self._later.append(self._end)
        self._test = None if stop is None else Executable(_is_to_stop, stop, like)
        first = [self._evaluate, self._advance, self._test]
        for each in filter(None, first + self._later if timed else first):
            each.wait()

    def compile_objective(self, like: Packed) -> Evaluation:
        """Prepare `evaluate` for states like this, and give the shapes of what it will find."""
        objective = without_recovery(self._objective)
        self._evaluate = Executable(self._programs.evaluate, objective, like)
        return self._evaluate.output

    def evaluate(self, state: list[jax.Array]) -> list[Any]:
        """From the leaves of the packed state to those of an evaluation, less its x."""
        return self._evaluate.flat([*self._data, *state])

    def take(self, count: int) -> int:
        if self._nfev >= self._place_at:
            self._place_at = math.inf
            self._data, self._stop, self._rules = map(
                _placed, (self._data, self._stop, self._rules)
            )
        # A step that needs a check or a recovery changes nothing, however often it is repeated.
        count = 1 if self._checking else int(min(count, self._limit - self._nfev))
        for _ in range(count):
            found = self.evaluate([*self._small, *self._large])
            self._keep(self._advance.flat([*self._rules, *found, *self._small], self._large))
        outcomes = self._read()
        self._checking = Outcome.NEEDS_CHECK in outcomes
        if self._checking:
            arguments = [*self._rules, *found, self._report, *self._small]
            self._keep(self._attend().flat(arguments, self._large))
            self._read()
        if Outcome.NEEDS_RECOVERY in outcomes:
            self._evaluate = Executable(self._programs.evaluate, self._objective, self._like)
            self._rules[0] = jax.device_put(np.False_)  # no longer hopeful
        return count

    def verdict(self) -> Status:
        stopped = self._test and self._test.flat([*self._stop, *self._small, *self._large])[0]
        return Status.STOPPED if stopped else Status.RUNNING

    def end(self, verdict: Status) -> Result:
        for each in self._later:  # Nothing may be left running.
            each.wait()
        return self._end(np.int32(verdict), self._ending, self._small, self._large)

    @property
    def packed(self) -> Packed:
        return jax.tree.unflatten(jax.tree.structure(self._like), [*self._small, *self._large])

    def resume(self) -> None:
        """Let the method take the pending trial as a new start, with all that it has learned."""
        self._keep([*jax.tree.leaves(_resuming(self.packed)), self._report])

    def _keep(self, leaves: list[jax.Array]) -> None:
        split = len(self._like.small)
        self._small, self._large, self._report = leaves[:split], leaves[split:-1], leaves[-1]

    def _read(self) -> list[int]:
        """Wait for the latest report, and give the outcome in each lane."""
        # If the program has failed, as for want of memory, waiting raises but reading would hang.
        reports = np.atleast_2d(np.asarray(self._report.block_until_ready()))
        outcomes = reports[:, 0].tolist()
        self._nfev, self.glance = reports.item(1), reports[0, 2:]
        self.done = outcomes.count(Outcome.DONE) == len(outcomes)
        self.goes_on = not self.done and self._nfev < self._limit
        return outcomes


@jax.jit
def _resuming(packed: Packed) -> Packed:
    run = packed.unpacked()
    return Packed.of(run.replace(state=run.state.replace(phase=jnp.int32(RESUMING))))


def _placed(leaves: list[Any]) -> list[jax.Array]:
    return [leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf) for leaf in leaves]


# The programs of `Steps`. The first argument of each is what all the lanes of a batch share.
# Those that change the state also give a report: the outcome, nfev, and then any glance.
Reported = tuple[Packed, jax.Array]


def _begin(_: None, problem: Problem, wanted: jax.Array | None) -> Reported:
    return call_as_kernel(_begun, problem, wanted, outermost=True)


@jax.jit
def _begun(problem: Problem, wanted: jax.Array | None) -> Reported:
    run = loop.begin(problem)
    if wanted is not None:
        run = loop.halted(run, first_status((~wanted, Status.STOPPED)))
    return _reported(problem, run)


def _evaluate(objective: Objective, packed: Packed) -> Evaluation:
    return objective.evaluate(_unpack(packed).state).replace(x=None)


def _advance(
    hopeful: jax.Array, rules: Problem, found: Evaluation, small: Packed, large: list[jax.Array]
) -> Reported:
    packed = small.replace(large=large)
    return call_as_kernel(_advanced, hopeful, rules, found, packed, outermost=True)


@jax.jit
def _advanced(hopeful: jax.Array, rules: Problem, found: Evaluation, packed: Packed) -> Reported:
    """The method's part of a step. If it is `hopeful`, a recovery may yet mend the derivative."""
    run = packed.unpacked()
    finite = (jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    spoiled = hopeful & jnp.isfinite(found.f) & ~functools.reduce(operator.and_, finite)
    found, due = found.replace(x=run.state.trial), ~run.state.done & ~spoiled
    state, unusual, _ = wrapper.search(rules.method, run.state, found, due)
    if rules.watchers is None:
        run = loop.noted(rules, run, state)
    else:
        taken, before = state.nfev > run.state.nfev, run
        idle = loop.noted(rules.replace(watchers=None), run, state)
        run = branch(taken, lambda _: loop.noted(rules, before, state), idle)
    return _reported(rules, run, (spoiled, Outcome.NEEDS_RECOVERY), (unusual, Outcome.NEEDS_CHECK))


def _attend(
    _: jax.Array,
    rules: Problem,
    found: Evaluation,
    report: jax.Array,
    small: Packed,
    large: list[jax.Array],
) -> Reported:
    return call_as_kernel(_attended, rules, found, small.replace(large=large), outermost=True)


@jax.jit
def _attended(rules: Problem, found: Evaluation, packed: Packed) -> Reported:
    """The safeguards' part of a step."""
    run = packed.unpacked()
    return _reported(rules, run.replace(state=wrapper.attend(rules.method, run.state, found)))


def _reported(rules: Problem, run: Run, *cases: tuple[jax.Array, Outcome]) -> Reported:
    outcome = first_of((run.state.done, Outcome.DONE), *cases, otherwise=Outcome.GOES_ON)
    report = jnp.stack([outcome, run.state.nfev])
    if rules.glance is not None:
        parts = report, *rules.glance(run.state)
        report = jnp.concatenate([jnp.asarray(each, float).ravel() for each in parts])
    return Packed.of(run), report


def _is_to_stop(stop: Program, packed: Packed) -> jax.Array:
    return loop.is_to_stop(stop, packed.unpacked())


def _end(verdict: jax.Array, problem: Problem, packed: Packed) -> Result:
    return call_as_kernel(_ended, problem, packed, verdict)


@jax.jit
def _ended(problem: Problem, packed: Packed, verdict: jax.Array) -> Result:
    return _result(problem, packed.unpacked(), verdict)


def _result(problem: Problem, run: Run, verdict: jax.Array) -> Result:
    status = jnp.where(verdict == Status.RUNNING.value, run.state.status, verdict)
    return loop.end(problem, run.replace(state=run.state.replace(status=status)))


def _evaluate_unless_done(objective: Objective, packed: Packed) -> Evaluation:
    return or_zeros(~_unpack(packed).state.done, lambda: _evaluate(objective, packed))


def _attend_if_due(
    _: jax.Array,
    rules: Problem,
    found: Evaluation,
    report: jax.Array,
    small: Packed,
    large: list[jax.Array],
) -> Reported:
    due, before = report[0] == Outcome.NEEDS_CHECK.value, (small.replace(large=large), report)
    return branch(due, lambda before: _attended(rules, found, before[0]), before)


def _in_turn(program: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return lambda shared, *lanes: jax.lax.map(lambda lane: program(shared, *lane), lanes)


class _Programs(NamedTuple):
    begin: Callable[..., Reported]
    evaluate: Callable[..., Evaluation]
    advance: Callable[..., Reported]
    attend: Callable[..., Reported]
    end: Callable[..., Result]


_ALONE = _Programs(_begin, _evaluate, _advance, _attend, _end)
_IN_LANES = _Programs(
    _in_turn(_begin),
    _in_turn(_evaluate_unless_done),
    _in_turn(_advance),
    _in_turn(_attend_if_due),
    _in_turn(_end),
)
