"""The step of a whole solver: the method's own, and the checks that follow when it pauses.

    pause ──► ladder of probes ──► ray ──► verdict
      │              │              │
      │              └── restart ◄──┘
      └──► passage through a wall ──► restart

`advance` is the whole step. `search` and `attend` are the same in two parts, of which an ordinary
evaluation needs only the first. Without safeguards, that is all there is.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxvm.machine import progress, step
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Arrival, Method
from jaxvm.machine.state import AT_HORIZON, AT_REST, RESUMING, SEARCHING, STARTING, STUCK, State
from jaxvm.machine.status import Status, code, first_status, has
from jaxvm.safeguards import ladder, ray, walls
from jaxvm.safeguards.checks import (
    CLIMB,
    END,
    FOLLOW,
    LISTEN,
    MOVE,
    REFLECT,
    RESTART,
    RESUME,
    WATCH,
    Checks,
)
from jaxvm.space import vectors
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector
from jaxvm.staging.control import branch, branches, cheap_branches, computed_once, first_of


def has_checks(method: Method) -> bool:
    return method.safeguards and method.persistent


def start(method: Method, layout: Layout, x: Vector, region: Region) -> State:
    """The state before the first evaluation."""
    return suited(method, step.start(method, layout, x, region))


def resume(method: Method, state: State) -> State:
    """Reopen a run that ended at a limit or a tolerance which this solver does not share."""
    return step.resume(method, suited(method, method.suit(state)))


def reopen(state: State, x: Vector, keep: jax.Array) -> State:
    """Begin again at x, on a changed objective. The method may `keep` what it has learned."""
    return step.reopen(state, x, keep).replace(checks=jax.tree.map(jnp.zeros_like, state.checks))


def suited(method: Method, state: State) -> State:
    """The state of a solver with or without safeguards, as this one would have it."""
    if has_checks(method) == (state.checks is not None):
        return state
    if has_checks(method):
        unchecked = state.progress.replace(settled=False)
        return state.replace(checks=Checks.none(state.layout.dtype), progress=unchecked)
    busy = state.checks.standing_in | (state.checks.inquiry.task != WATCH)
    return state.replace(
        checks=None,
        trial=vectors.where(busy, state.best.x, state.trial),
        phase=jnp.where(busy, RESUMING, state.phase),
    )


def advance(method: Method, state: State, found: Evaluation, due: jax.Array | bool = True) -> State:
    """Take in one evaluation, if it is `due`. If it is, the solve must not be done."""
    state, unusual, found = search(method, suited(method, state), found, due)
    if not has_checks(method):
        return state
    return branch(unusual, lambda state: attend(method, state, found), state)


def search(
    method: Method, state: State, found: Evaluation, due: jax.Array | bool = True
) -> tuple[State, jax.Array, Evaluation]:
    """Give the method an evaluation, if it is its own.

    Also says whether `attend` must follow, and gives the evaluation for that.
    """
    if not has_checks(method):
        state = step.advance(method, state, Arrival(method.measured(state, found), due), found.f)
        return step.conclude(method, state), jnp.bool(False), found

    inquiry, value = state.checks.inquiry, found.f
    found = found.replace(f=jnp.asarray(value, state.layout.dtype))
    # An image that is lower than the best point is worth more as the new best.
    reflected = (inquiry.task == REFLECT) & ~(found.f < state.best.f) & ~state.paused & due
    found = cheap_branches([(reflected, functools.partial(walls.continued, state))], found)
    point = method.measured(state, found)
    own = (inquiry.task == WATCH) & (point.finite | ~inquiry.passing) & ~state.paused
    taken = computed_once((own & due) | reflected)
    state = step.advance(method, state, Arrival(point, taken, ~reflected), value)
    return *_after_method(method, state, taken, due & ~taken), found.replace(x=None)


def _after_method(
    method: Method, state: State, taken: jax.Array, untaken: jax.Array | bool
) -> tuple[State, jax.Array]:
    inquiry = state.checks.inquiry
    # No tolerance counts beyond a wall.
    beyond = taken & inquiry.passing & has(state.status, Status.CONVERGED)
    fading = taken & ~inquiry.passing & ~state.done & (state.phase == SEARCHING)
    fading &= ray.is_fading(state)
    state = state.replace(
        status=jnp.where(beyond, code(Status.RUNNING), state.status),
        phase=first_of((beyond, AT_REST), (fading, AT_HORIZON), otherwise=state.phase),
        checks=state.checks.replace(
            inquiry=inquiry.replace(task=jnp.where(taken, WATCH, inquiry.task))
        ),
    )
    unusual = untaken | (taken & state.paused)
    status = jnp.where(unusual | ~taken, state.status, step.limited(method, state).status)
    return state.replace(status=status), unusual


def proceed(method: Method, state: State, ending: jax.Array) -> State:
    """Go on from a method's step that took no evaluation."""
    phase, status = step.judge(method, state, ending)
    state = state.replace(phase=phase, status=status)
    if not has_checks(method):
        return step.conclude(method, state)
    state, unusual = _after_method(method, state, jnp.bool(True), False)
    return branch(unusual, lambda state: attend(method, state, state.current), state)


def attend(method: Method, state: State, found: Evaluation) -> State:
    """Begin the checks of a method that has paused, or take in an evaluation that is theirs."""
    tangent, task = functools.partial(method.tangent, state), state.checks.inquiry.task
    opening = state.paused & (task == WATCH)
    arrival = Arrival(method.measured(state, found.replace(x=state.trial)).replace(x=None))
    state = state.replace(nfev=state.nfev + (~opening).astype(jnp.int32))

    def weigh(state: State) -> State:
        state = arrival.kept(state, moved=False)
        return ladder.weigh(method, state, arrival.at(state))

    def reflect(state: State) -> State:
        """The method's own point is beyond the wall, or its image is the lowest yet."""
        inquiry = state.checks.inquiry.replace(task=jnp.where(task == WATCH, REFLECT, MOVE))
        state = arrival.kept(state, moved=False)
        image = walls.image(state, state.trial)
        return state.replace(trial=image, checks=state.checks.replace(inquiry=inquiry))

    cases: list[tuple[jax.Array, Callable[[State], State]]] = [
        (opening, functools.partial(_open, tangent)),
        ((task == LISTEN) | (task == CLIMB), weigh),
        (task == FOLLOW, lambda state: ray.follow(state, arrival, tangent)),
        (~state.paused, reflect),
    ]
    return step.limited(method, _carry_out(branches(cases, state), tangent))


def _open(tangent: ladder.Projection, state: State) -> State:
    """Choose the check that suits a pause."""
    inquiry, record, here = state.checks.inquiry, state.progress, state.current
    stuck, leaving, distant = state.phase == STUCK, inquiry.passing, state.phase == AT_HORIZON
    gone = distant & (record.size > record.horizon)
    at_wall = walls.is_at_wall(state) & ~leaving
    trapped = at_wall & (inquiry.at_wall | inquiry.walled)
    spent = record.bottomless | (inquiry.passages >= walls.MAX_PASSAGES)
    entering, hopeless = trapped & ~spent, trapped & spent & inquiry.walled
    inquiry = inquiry.replace(
        task=first_of(
            (hopeless, END),
            (entering | (leaving & (state.phase == AT_REST)), MOVE),
            (leaving, RESTART),
            (distant, FOLLOW),
            (stuck, LISTEN),
            otherwise=CLIMB,
        ),
        count=0,
        verdict=first_status(
            (gone | (record.bottomless & hopeless), Status.UNBOUNDED),
            (hopeless, Status.NONFINITE_NEARBY),
        ),
        tries=jnp.where(gone, ray.LAST_TRY, ray.ALL),
        share=2,
        scale=progress.scale(state),
        cost=jnp.inf,
        plain=True,
        stuck=stuck,
        at_wall=at_wall & ~entering,
        walled=False,
        passing=entering,
        passages=jnp.where(entering, inquiry.passages + 1, inquiry.passages),
    )
    # Nothing that was noted beyond a wall holds on this side.
    record = record.replace(
        record_f=jnp.where(leaving, state.best.f, record.record_f),
        record_g=jnp.where(leaving, state.best.g_max, record.record_g),
        fruitless=jnp.where(leaving, 0, record.fruitless),
        size=jnp.where(leaving, state.best.x_max, record.size),
        small_falls=0,
        small_steps=0,
        idle=0,
    )
    far = here.x + ray.part(state, abs(here.x) > state.layout.eps**0.5 * here.x_max, tangent)
    return state.replace(trial=far, progress=record, checks=state.checks.replace(inquiry=inquiry))


def _carry_out(state: State, tangent: ladder.Projection) -> State:
    """Do what a check has asked for."""
    inquiry = state.checks.inquiry
    task = inquiry.task
    at_foot = (task == LISTEN) | ((task == CLIMB) & (inquiry.count == 0))
    trial = vectors.where(at_foot, ladder.first_point(state, tangent), state.trial)
    trial = vectors.where(task == RESUME, state.current.x, state.asking(trial).trial)
    resuming = (task == RESUME) | (task == MOVE)
    return state.replace(
        trial=vectors.where((task == MOVE) | (task == RESTART), state.best.x, trial),
        phase=first_of((task == RESTART, STARTING), (resuming, RESUMING), otherwise=state.phase),
        status=jnp.where(task == END, inquiry.verdict.astype(jnp.int32), state.status),
        checks=state.checks.replace(
            inquiry=inquiry.replace(task=jnp.where(task >= RESUME, WATCH, task))
        ),
    )
