"""The state machine around every method: one evaluation in, the next trial point out.

    STARTING, RESUMING ──► SEARCHING ──► AT_REST, STUCK or AT_HORIZON

A method that pauses in one of the last three waits to be ended or restarted. `conclude` does that
for the bare method, and `jaxvm.safeguards` for one that has them.
"""

import functools
import operator

import jax
import jax.numpy as jnp

from jaxvm.machine import progress, warmth
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Arrival, Method, Report
from jaxvm.machine.result import Result
from jaxvm.machine.state import (
    AT_HORIZON,
    AT_REST,
    RESUMING,
    SEARCHING,
    STARTING,
    STUCK,
    Precision,
    State,
)
from jaxvm.machine.status import Status, code, first_status, has, is_success
from jaxvm.space import vectors
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector
from jaxvm.staging.control import branch, computed_once, first_of, select

_LIMITS = Status.MAX_ITER, Status.MAX_EVALS, Status.STOPPED, Status.TIME_LIMIT


def start(method: Method, layout: Layout, x: Vector, region: Region) -> State:
    """The state before the first evaluation."""
    setup = method.set_up(layout, x, region)
    x, box, status = setup.x, setup.box, setup.status
    if box is not None:
        status = jnp.where(box.valid, status, code(Status.BAD_BOUNDS))
        x = vectors.where(box.valid, box.clip(x), x)
    x = layout.round(x)
    unknown = method.blank(x, layout.dtype)
    return State(
        trial=x,
        current=unknown,
        best=unknown,
        box=box,
        method=setup.method,
        progress=progress.fresh(layout.dtype, box),
        precision=Precision.of(layout.dtype, layout.dtype),
        checks=None,
        phase=jnp.int32(STARTING),
        status=status,
        nit=jnp.int32(0),
        nfev=jnp.int32(0),
        layout=layout,
        solver_name=method.name,
    )


def advance(method: Method, state: State, arrival: Arrival, value: jax.Array) -> State:
    """Take in one evaluation, whose `value` is as the objective gave it. The method may pause."""
    point, due = arrival.point, arrival.due
    nfev = computed_once(state.nfev + jnp.asarray(due, jnp.int32))
    before = state.replace(trial=point.x, nfev=nfev)
    misled = _is_misled(method, before, point)
    state, report = method.step(before, arrival.replace(point=point.replace(x=None)))
    fields = progress.after(before, state, point, report.moved, report.iterated)
    fields |= _streaks(method, before, point, report)
    state = state.replace(
        progress=computed_once(select(due, state.progress.replace(**fields), state.progress)),
        precision=Precision.of(value.dtype, state.layout.dtype),
        nit=state.nit + report.iterated.astype(jnp.int32),
    )
    failed_start = state.starting & ~point.finite
    ending = first_status(
        (failed_start & (state.nfev == 1), Status.NONFINITE_START),
        (failed_start, Status.NONFINITE_NEARBY),
        (True, report.ending),
    )
    phase, status = select(due, judge(method, state, ending), (state.phase, state.status))
    state = state.replace(phase=computed_once(phase), status=computed_once(status))
    return branch(misled is not False and misled & report.moved, _started_cold, state)


def _is_misled(method: Method, state: State, point: Evaluation) -> jax.Array | bool:
    """Whether an early step of a warm start, if it ends at this point, refutes the metric."""

    def judge(_: jax.Array) -> jax.Array:
        s, g = point.x - state.current.x, state.current.g
        y, g = (method.tangent(state, vectors.where(abs(s) > 0, v, 0)) for v in (point.g - g, g))
        return warmth.misleads(state, s, y, g, method.step_length(state))

    if method.warm is None or method.takes_constraints:
        return False
    on_trial = ~(method.is_tried(state, warmth.TRIAL_STEPS) | state.starting)
    return branch(on_trial, judge, jnp.bool(False))


def _started_cold(state: State) -> State:
    status = jnp.where(state.status < Status.BAD_DIAGONAL.value, code(Status.RUNNING), state.status)
    phase, record = jnp.int32(STARTING), progress.restarted(state.progress, jnp.bool(True))
    return state.replace(trial=state.best.x, phase=phase, status=status, progress=record)


def judge(method: Method, state: State, ending: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The phase and the status that follow from the tests, and from the method's `ending`."""
    at_start = has(ending, Status.NONFINITE_START) | has(ending, Status.ZERO_GRADIENT)
    final = (ending >= Status.BAD_DIAGONAL.value) | (not method.persistent)
    status = first_status(
        (at_start, ending), (_converged(method, state), Status.CONVERGED), (final, ending)
    )
    phase = jnp.int32(SEARCHING)
    if method.persistent:
        phase = first_of(
            (~has(status, Status.RUNNING), SEARCHING),
            (state.progress.size > state.progress.horizon, AT_HORIZON),
            (has(ending, Status.CONVERGED) | (state.current.g_max == 0), AT_REST),
            (~has(ending, Status.RUNNING) | (state.progress.idle >= 0.999), STUCK),
            otherwise=SEARCHING,
        )
    return phase, status


def conclude(method: Method, state: State) -> State:
    """End or restart a bare method that has paused.

    A step may be negligible only because H is too small, so the first such step is searched along,
    and if the gradient is still large the method starts afresh from its best point. So does one
    that is stuck, which fails if that gains nothing.
    """
    if not method.persistent:
        return limited(method, state)
    record, resting, stuck = state.progress, state.phase == AT_REST, state.phase == STUCK
    walled = record.finite_streak < progress.NEAR_EDGE
    ended = resting & (record.settled | (state.current.g_max == 0))
    if not method.has_tolerance:
        gain = abs(state.method.latest_outlook().gain)
        ended |= resting & (gain == 0)
        ended |= stuck & ~walled & ((gain <= state.noise) | progress.is_faint(state))
    hopeful = (record.fruitless < 1) & (record.restarts < progress.MAX_RESTARTS) & ~state.done
    restarting = hopeful & jnp.where(ended, progress.is_sloping(state), stuck)
    ended &= ~restarting
    failed = stuck & ~restarting
    status = first_status(
        (state.done, state.status),
        (ended, Status.CONVERGED),
        ((state.phase == AT_HORIZON) | (failed & record.bottomless), Status.UNBOUNDED),
        (failed & walled, Status.NONFINITE_NEARBY),
        (failed, Status.NO_PROGRESS),
    )
    record = progress.restarted(record, restarting).replace(
        settled=record.settled | resting | ended
    )
    state = state.replace(
        trial=vectors.where(restarting, state.best.x, state.trial),
        progress=record,
        phase=first_of((restarting, STARTING), (resting, SEARCHING), otherwise=state.phase),
        status=status,
    )
    return limited(method, state)


def limited(method: Method, state: State) -> State:
    """Ended, if it has reached a limit. The start is always evaluated."""
    exempt = state.done | (state.nfev == 0)
    return state.replace(status=jnp.where(exempt, state.status, _limit_reached(method, state)))


def resume(method: Method, state: State) -> State:
    """Reopen a run that ended at a limit or a tolerance which this solver does not share."""
    by_default = state.progress.settled & (not method.has_tolerance)
    unmet = has(state.status, Status.CONVERGED) & ~(_converged(method, state) | by_default)
    if not (method.persistent or method.has_tolerance):
        unmet = jnp.bool(False)
    halted = functools.reduce(operator.or_, (has(state.status, each) for each in _LIMITS))
    reopened = (~state.done | halted | unmet) & (state.nfev > 0)
    anew = unmet & state.paused
    return state.replace(
        trial=vectors.where(anew, state.current.x, state.trial),
        phase=jnp.where(anew, RESUMING, state.phase),
        status=jnp.where(reopened, _limit_reached(method, state), state.status),
    )


def reopen(state: State, x: Vector, keep: jax.Array) -> State:
    """Begin again at x, on a changed objective. The method may `keep` what it has learned."""
    return state.replace(
        trial=x,
        progress=progress.fresh(state.layout.dtype, state.box),
        phase=jnp.where(keep, RESUMING, jnp.int32(STARTING)),
        status=code(Status.RUNNING),
        nfev=jnp.int32(0),
    )


def answer(state: State) -> Evaluation:
    """The point to return: the one that passed the test, or else the best."""
    # Steps judged by their slope can raise f by rounding, which must not show as a net loss.
    lost_ground = state.progress.settled & (state.current.f > state.progress.first_f)
    tested = has(state.status, Status.STOPPED) & ~_is_elsewhere(state)
    usual = select(tested | (is_success(state.status) & ~lost_ground), state.current, state.best)
    return state.method.answer(state, usual)


def summarize(state: State) -> Result:
    """The result's own fields, without the state."""
    point, layout = answer(state), state.layout
    return Result(
        x=layout.unpack(point.x),
        fun=point.f,
        jac=layout.unpack_gradient(point.g),
        success=is_success(state.status),
        status=state.status,
        nit=state.nit,
        nfev=state.nfev,
        aux=None,
        history=None,
        state=None,
        **state.method.result_fields(point),
    )


def iterate(state: State) -> Evaluation:
    """The point to report on the way."""
    return select(_is_elsewhere(state), state.best, state.current)


def _is_elsewhere(state: State) -> jax.Array:
    """Whether the iterate is about to be left, or may be no point of the user's objective."""
    return state.starting | (state.checks is not None and state.checks.standing_in)


def _streaks(
    method: Method, before: State, point: Evaluation, report: Report
) -> dict[str, jax.Array]:
    """How many iterations in a row have met `ftol`, and `xtol`.

    An iteration of Davidon's may make many moves. Meanwhile the count's fraction is the share of
    the tolerance that they have used, and it is −1 once they have used all.
    """
    here, dtype, changes = before.current, before.layout.dtype, {}
    if method.ftol is not None:
        allowed = jnp.asarray(method.ftol, dtype) * abs(point.f)
        changes["small_falls"] = abs(here.f - point.f), allowed
    if method.xtol is not None:
        step = progress.relative_size(before, point.x - here.x)
        changes["small_steps"] = step, jnp.asarray(method.xtol, dtype)
    moved, counts = (report.moved | report.iterated) & ~before.starting, {}
    for name, (change, allowed) in changes.items():
        count = getattr(before.progress, name)
        whole = jnp.floor(count)
        used = count - whole + jnp.where(change == 0, 0, change / allowed)
        count = jnp.where(moved, jnp.where(used < 1, whole + used, -1), count)
        counts[name] = jnp.where(report.iterated, jnp.floor(count) + 1, count)
    return counts


def _converged(method: Method, state: State) -> jax.Array:
    met = jnp.bool(False)
    if method.ftol is not None:
        met |= state.progress.small_falls >= progress.SUCCESSIVE
    if method.xtol is not None:
        met |= state.progress.small_steps >= progress.SUCCESSIVE
    met &= method.is_feasible(state)
    return met | method.meets_tolerance(state) if method.has_tolerance else met


def _limit_reached(method: Method, state: State) -> jax.Array:
    return first_status(
        (state.nit >= jnp.asarray(method.max_iter, jnp.int32), Status.MAX_ITER),
        (state.nfev >= jnp.asarray(method.max_evals, jnp.int32), Status.MAX_EVALS),
    )
