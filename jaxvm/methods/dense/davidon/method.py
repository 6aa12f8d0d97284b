"""Davidon's method as a state machine: which part takes each evaluation, and which comes next.

READY ──short──► READY
  │ past the minimum
  ▼
 Aim ──► SIDEWAYS ──lower──► Dress ──► READY
  ▲ │       │ otherwise        ▲
  │ └───────┴──► FIRE ─────────┘
  └── in one part ─┘
"""

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Report
from jaxvm.machine.state import State
from jaxvm.machine.status import Status, first_status
from jaxvm.methods.dense.active_set import Heading
from jaxvm.methods.dense.davidon import aim, dress, fire, ready
from jaxvm.methods.dense.davidon.line import FIRE, READY, SIDEWAYS, Cubic, End, Line
from jaxvm.methods.dense.method import DenseMethod, Iteration, free_gradient
from jaxvm.space import vectors
from jaxvm.space.checks import Number
from jaxvm.space.vectors import is_positive
from jaxvm.staging.control import branch, select
from jaxvm.staging.records import static

MAX_TRIES = 30


class VariableMetric(DenseMethod):
    """The method of `Davidon`, whose arguments these are."""

    keeps_determinant = True
    last_searches = 2

    eps: Number | None
    max_decrease: Number | None
    sideways: bool = static()

    @property
    def has_tolerance(self) -> bool:
        return self.eps is not None

    def meets_tolerance(self, state: State) -> jax.Array:
        gain = state.method.heading.gain
        return (gain >= 0) & (gain < jnp.asarray(self.eps, gain.dtype)) & self.is_tried(state)

    def fresh_search(self, heading: Heading) -> Line:
        zero, zeros, no = (
            jnp.zeros_like(heading.slope),
            jnp.zeros_like(heading.step),
            jnp.bool(False),
        )
        limit = jnp.asarray(jnp.inf if self.max_decrease is None else self.max_decrease, zero.dtype)
        end = End(zero, zero, zero, zeros)
        return Line(
            stage=jnp.int32(READY),
            step=zero,
            near=end,
            far=end,
            cubic=Cubic(zero, zero, zero, zero),
            sidestep=zeros,
            limit=limit,
            limited=no,
            cut=no,
            tries=jnp.int32(0),
        )

    def open_search(self, state: State, heading: Heading, search: Line) -> Line:
        return ready.ready(search, heading, state.method.metric.free(state.current.g))

    def displacement(self, heading: Heading, search: Line) -> jax.Array:
        aside = search.far.step * heading.step + search.sidestep
        return jnp.where(search.stage == SIDEWAYS, aside, search.step * heading.step)

    def follow(self, state: State, point: Evaluation) -> tuple[Iteration, Report]:
        metric, heading, line = state.method.metric, state.method.heading, state.method.search
        g, first_g = free_gradient(metric, point), metric.free(state.current.g)
        end = End(line.step, point.f - state.current.f, vectors.dot(g, heading.step), g)
        finite = point.finite & jnp.isfinite(end.slope)
        readying, firing = finite & (line.stage == READY), finite & (line.stage == FIRE)
        aside = line.stage == SIDEWAYS
        eps = jnp.asarray(0 if self.eps is None else self.eps, point.f.dtype)

        passed = readying & ready.has_passed_minimum(end, state.doubt)
        short = readying & ~passed
        hit, pair, part = fire.fire(state, line, end, jnp.maximum(eps, state.doubt))
        hit &= firing
        if self.sideways:
            lower, side_pair = aim.judge_sidestep(state, line, end)
            hit |= aside & finite & lower
            pair = select(aside, side_pair, pair)
        # A step that had to be cut says nothing against H's size, but its ends give a curvature.
        pair = select(short, fire.secant(heading, end, first_g), pair)
        dressing = (hit | (short & line.cut)) & is_positive(vectors.dot(pair.s, pair.y))

        # A refused sidestep leaves the ends as they were, and Aim then turns to the cubic.
        ends = select(firing, part, select(passed, line.replace(far=end), line))
        aimed = aim.aim(ends, state.doubt)
        if self.sideways:
            aimed = branch(passed, lambda line: aim.consider_sidestep(state, line), aimed)
        after = select(finite | aside, aimed, ready.retreat(line, heading, first_g))
        after = select(short, ready.after_short_step(line), after).replace(tries=line.tries + 1)

        stretching = short & ~line.cut & ~line.limited
        metric = metric.guarded(state, point.x - state.current.x, dressing | stretching)
        metric = branch(dressing, lambda metric: dress.dress(metric, pair, eps), metric)
        metric = branch(stretching, lambda metric: dress.stretch(metric, heading), metric)
        moved = short | hit
        lost = ~stretching & ~line.limited & jnp.all(point.x == state.current.x)
        trouble = first_status(
            (lost, Status.SEARCH_ROUNDING),
            (~moved & (after.tries >= MAX_TRIES), Status.SEARCH_TOO_LONG),
        )
        method = state.method.replace(metric=metric, search=after, needs_heading=moved)
        return method, Report(moved, hit | dressing, trouble)
