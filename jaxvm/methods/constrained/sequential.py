"""Sequential quadratic programming with a variable metric (Han, 1977; Powell, 1978).

Each iteration solves the `subproblem`, backtracks along its step until the `merit` function falls,
and learns the Lagrangian's curvature from the step by the `update`. `recovery` decides what to do
when that stalls.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Proposal, Report, Setup
from jaxvm.machine.state import State
from jaxvm.machine.status import Status, code, first_status, has
from jaxvm.methods.constrained import assessment, merit, recovery, subproblem
from jaxvm.methods.constrained.iteration import (
    AIMING,
    FIRST_RADIUS,
    JUMPING,
    PROBING,
    SEARCHING,
    Iteration,
    Search,
    iterate_of,
)
from jaxvm.methods.constrained.method import ConstrainedMethod, movable
from jaxvm.methods.constrained.optimality import (
    ROUNDING_UNITS,
    Tolerances,
    largest_share,
    positive_or_one,
    stiffened,
)
from jaxvm.methods.constrained.point import LinearizedPoint, blank_fields, is_vacuous
from jaxvm.methods.constrained.update import updated
from jaxvm.methods.dense.first_metric import FirstMetric, read_metric
from jaxvm.space.checks import Number
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.reading import check_consistent, read_region
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import max_norm
from jaxvm.staging.control import repeat, select, when
from jaxvm.staging.products import matmul
from jaxvm.staging.records import PyTree, static

SUFFICIENT_DECREASE = 1e-4
MAX_TRIALS = 25
# A multiplier may be this many times what its constraint alone would need to balance ∇f, and may
# grow by the second factor in an iteration.
FIRST_CAP, CAP_GROWTH = 1e3, 10
# The largest angle between a redundant constraint and those that it repeats.
MOST_TILT = 0.1
# A step that was cut to less than this share is no progress.
CRAWL = 1e-3


class SequentialQuadratic(ConstrainedMethod):
    """The method of `SQP`."""

    name: str = "SQP"
    gtol: Number | None = None
    ctol: Number | None = None
    errors: PyTree = None
    constraints: Any = None
    max_size: int = static()
    # What `prepare` makes of the errors.
    first: FirstMetric | None = dataclasses.field(default=None, repr=False)

    def prepare(self, layout: Layout, x0: PyTree, box: Box | None) -> tuple[Self, Region]:
        assert self.rows is not None
        if layout.size > self.max_size:
            raise ValueError(
                f"x0 has {layout.size} variables, but SQP takes at most max_size={self.max_size}. "
                "Use jaxvm.LBFGS, which runs within an augmented Lagrangian, or raise max_size."
            )
        region, first = read_region(layout, box, self.fixed, self.constraints), None
        if self.errors is not None:
            with jax.ensure_compile_time_eval():
                first = read_metric(layout, None, self.errors, region)
                region = region.holding(first.empty)
        check_consistent(region, layout, x0)
        rows = self.rows.with_linear(
            0 if region.constraints is None else region.constraints[1].size
        )
        return self.replace(
            fixed=None, errors=None, constraints=None, first=first, rows=rows
        ), region

    def for_state(self, state: State) -> Self:
        return super().for_state(state).replace(errors=None, constraints=None)

    @property
    def has_tolerance(self) -> bool:
        return True

    def meets_tolerance(self, state: State) -> jax.Array:
        errors, limits = state.method.errors, Tolerances(state.layout.eps)
        if self.gtol is None:
            stationary = jnp.maximum(errors.stationarity, errors.distance) <= limits.stationary
            stationary &= _has_little_to_gain(state, limits)
        else:
            stationary = errors.residual <= jnp.asarray(self.gtol, errors.residual.dtype)
        if self.ctol is None:
            stationary &= errors.complementarity <= limits.complementary
        return stationary & self.is_feasible(state)

    def is_feasible(self, state: State) -> jax.Array:
        errors = state.method.errors
        if self.ctol is None:
            return errors.feasibility <= Tolerances(state.layout.eps).feasible
        return errors.violation <= jnp.asarray(self.ctol, errors.violation.dtype)

    def blank(self, x: jax.Array, dtype: jax.typing.DTypeLike) -> LinearizedPoint:
        assert self.rows is not None
        jacobian = jnp.zeros((self.rows.count, x.size), dtype)
        return LinearizedPoint(jacobian=jacobian, **blank_fields(x, self.rows))

    def set_up(self, layout: Layout, x: jax.Array, region: Region) -> Setup:
        assert self.rows is not None
        box = region.pinned(x)
        method = Iteration.empty(x, self.rows, box, region.constraints)
        if self.first is None:
            return Setup(x, box, method, code(Status.RUNNING))
        scales = jnp.where(box is None or box.lower < box.upper, self.first.factor.scales, 0)
        method = method.replace(factor=jnp.diag(scales), lessons=jnp.int32(0))
        return Setup(x, box, method, first_status((~self.first.valid, Status.BAD_METRIC)))

    def tangent(self, state: State, vector: jax.Array) -> jax.Array:
        """A gradient, less what the constraints bear."""
        step = state.method.step
        borne = matmul(step.multipliers, iterate_of(state).jacobian)
        return jnp.where(step.pressures == 0, movable(state, vector - borne), 0)

    def step_length(self, state: State) -> jax.Array:
        return state.method.search.length

    def measured(self, state: State, found: Evaluation) -> LinearizedPoint:
        assert isinstance(found, LinearizedPoint)
        rows, x = state.method.rows, found.x
        if state.method.linear is not None:
            matrix, target = state.method.linear
            found = found.replace(
                values=jnp.concatenate([matmul(matrix, x) - target, found.values]),
                jacobian=jnp.concatenate([matrix, found.jacobian]),
            )
        vacuous = is_vacuous(rows, found.values)
        jacobian = jnp.where(vacuous[:, None], 0, movable(state, found.jacobian))
        violations = jnp.where(vacuous, 0, rows.violations(found.values))
        spans = state.method.spans(x, jacobian)
        return found.replace(
            f=jnp.asarray(found.f, x.dtype),
            jacobian=jacobian,
            g_max=max_norm(movable(state, found.g)),
            x_max=max_norm(x),
            # A Jacobian or a value that is not finite spoils the point.
            violation=jnp.max(violations, initial=0) + jnp.sum(0 * spans + 0 * violations),
            feasible=largest_share(violations, spans)
            <= Tolerances(state.layout.eps).nearly_feasible,
        )

    def begin(self, state: State) -> Iteration:
        return state.method.beginning_at(iterate_of(state))

    def propose(self, state: State) -> tuple[Iteration, Proposal]:
        # A restart needs no evaluation, so it aims again at once.
        method, trouble = repeat(
            lambda carry: (carry[0].task == AIMING) & has(carry[1], Status.RUNNING),
            lambda carry: self._aim(state.replace(method=carry[0])),
            (state.method, code(Status.RUNNING)),
        )
        step, length = method.step, method.search.length
        trial = state.current.x + length * step.direction
        if state.box is not None:
            # A full step lands on its bounds exactly.
            bound = jnp.where(step.pressures > 0, state.box.lower, state.box.upper)
            trial = jnp.where((length == 1) & (step.pressures != 0), bound, trial)
        trial = jnp.where(method.task == SEARCHING, trial, method.target)
        return method, Proposal(trial, trouble)

    def _aim(self, state: State) -> tuple[Iteration, jax.Array]:
        """Solve the subproblem at the iterate, and begin a search along its step."""
        method, point = state.method, _as_modelled(state, iterate_of(state))
        rows, x, limits = method.rows, point.x, Tolerances(state.layout.eps)
        # A small start may be a mere guess, or the variable's true scale. Restarts try both.
        coarse = jnp.where(method.watch.restarts % 2, method.sizes.own(x), method.sizes.coarse(x))
        fresh = method.unit == 0
        reaches = positive_or_one(matmul(abs(point.jacobian), coarse) + abs(point.values))
        gain = max_norm(point.g * coarse)
        unit = jnp.where(fresh, positive_or_one(gain), method.unit)
        first = jnp.diag(movable(state, coarse)) / jnp.sqrt(unit)
        factor = jnp.where(method.lessons < 0, first, method.factor)

        # Where ∇f vanishes, the constraints must still count for something.
        gain = jnp.maximum(gain, unit * jnp.where(point.feasible, limits.eps, 1 / FIRST_CAP))
        caps = jnp.maximum(FIRST_CAP * gain / reaches, CAP_GROWTH * method.weights)
        # While some constraint is relaxed the caps keep their ratios, so that there is one penalty
        # function to minimize.
        caps = jnp.where(jnp.any(method.step.relaxed) & ~fresh, method.caps, caps)
        # Constraints that are redundant where they hold need not be so nearby.
        tilt = jnp.minimum(
            MOST_TILT, jnp.sqrt(largest_share(rows.violations(point.values), reaches))
        )
        tilts = jnp.where(method.redundant, tilt, 0)
        step = subproblem.solve(point, rows, state.box, factor, caps, tilts, method.step.active)
        found = assessment.assess(state, point, step)

        needs = abs(step.multipliers)
        terms = matmul(abs(point.g) + matmul(needs, abs(point.jacobian)), abs(x)) + abs(point.f)
        noise = ROUNDING_UNITS * limits.eps * terms
        multipliers = jnp.where(
            fresh, step.multipliers, jnp.clip(method.merit.multipliers, -caps, caps)
        )
        line = merit.along(
            point, rows, step, multipliers, method.merit.penalties, gain, reaches, noise
        )
        value, slope = line.at(point, step.direction, 0)
        span = max_norm(step.direction / coarse)
        search = Search(
            length=jnp.minimum(1, method.radius / span),
            span=span,
            value=value,
            slope=slope,
            noise=noise,
            doubt=limits.eps**0.6 * (terms + matmul(method.stiffness, abs(x))),
            limits=rows.violations(point.values) + reaches,
            trials=jnp.int32(0),
        )
        raising = found.lagging & (jnp.max(caps * reaches, initial=0) < unit * limits.eps**-3)
        method = method.replace(
            task=jnp.int32(SEARCHING),
            factor=factor,
            lessons=jnp.maximum(method.lessons, 0),
            unit=unit,
            step=step,
            errors=found.errors,
            caps=jnp.where(raising, CAP_GROWTH * caps, caps),
            weights=jnp.maximum(needs, (needs + method.weights) / 2),
            redundant=method.redundant | found.redundant,
            merit=line,
            search=search,
        )
        state = state.replace(method=method)
        return recovery.review(state, found, raising, self.meets_tolerance(state), self.safeguards)

    def observe(self, state: State, point: Evaluation) -> tuple[Iteration, Report]:
        assert isinstance(point, LinearizedPoint)
        method, finite = state.method, point.finite
        here, there = (_as_modelled(state, each) for each in (iterate_of(state), point))
        searched, accepted = _weigh(state, there, finite)
        probed, jumped = (method.task == PROBING) & finite, (method.task == JUMPING) & finite

        change = there.g - here.g - matmul(method.step.multipliers, there.jacobian - here.jacobian)
        size = method.sizes.fine(here.x)
        length = max_norm((there.x - here.x) / size)
        bend = matmul(abs(there.jacobian - here.jacobian), size)
        resolved = length > ROUNDING_UNITS * state.layout.eps
        step, cut = method.search.length * method.step.whitened, method.search.trials > 0
        learning, moved = accepted & resolved, accepted | jumped
        method = searched.replace(
            factor=when(
                learning,
                lambda J: updated(J, step, change, method.lessons == 0, cut),
                method.factor,
            ),
            lessons=method.lessons + learning.astype(jnp.int32),
            stiffness=jnp.where(
                learning | probed, stiffened(method.stiffness, change, length), method.stiffness
            ),
            bends=jnp.where(learning | probed, stiffened(method.bends, bend, length), method.bends),
            sizes=select(moved, method.sizes.including(point.x), method.sizes),
            watch=searched.watch.after(point, moved),
        )
        return method, Report(moved, accepted, code(Status.RUNNING))


def _as_modelled(state: State, point: LinearizedPoint) -> LinearizedPoint:
    """Without the infinities that do no harm: of fixed variables, and of vacuous constraints."""
    values = jnp.where(is_vacuous(state.method.rows, point.values), 1, point.values)
    return point.replace(g=movable(state, point.g), values=values)


def _has_little_to_gain(state: State, limits: Tolerances) -> jax.Array:
    """Far from the origin, a step that is a tiny share of x may still be most of the way."""
    search, gained = state.method.search, abs(state.method.watch.first_f - state.current.f)
    return -search.slope <= jnp.maximum(search.noise / 4, limits.stationary * gained)


def _weigh(state: State, point: LinearizedPoint, finite: jax.Array) -> tuple[Iteration, jax.Array]:
    """Accept the trial point, or backtrack from it."""
    method = state.method
    search, searching = method.search, method.task == SEARCHING
    length, direction = search.length, method.step.direction
    loose = ~method.rows.is_equality & ~method.step.relaxed
    value, slope = method.merit.at(point, direction, length, loose)
    rise, promise = value - search.value, -length * search.slope
    # Far from the constraints, the Lagrangian may be unbounded below.
    credible = finite & jnp.all(method.rows.violations(point.values) <= search.limits)
    # Once changes in M may be only rounding, its slope judges them (Hager and Zhang, 2005).
    by_slope = (jnp.maximum(promise, rise) <= search.doubt) & (slope <= -0.8 * search.slope)
    by_value = rise <= search.noise - SUFFICIENT_DECREASE * promise
    accepted = searching & credible & (by_value | by_slope)

    parabola = jnp.clip(promise / (2 * (rise + promise)), 0.1, 0.5)
    shorter = length * jnp.where(credible & (parabola > 0), parabola, 0.25)
    vanished = shorter * method.errors.distance < state.layout.eps
    failed = searching & ~accepted & (vanished | (search.trials >= MAX_TRIALS))
    taken, cut = length * search.span, search.trials > 0
    radius = jnp.where(
        cut, jnp.maximum(FIRST_RADIUS / 10, 2 * taken), jnp.maximum(method.radius, 4 * taken)
    )
    gained = accepted & (-rise > search.noise) & ~(cut & (length < CRAWL))
    multipliers = jnp.where(accepted, method.merit.multipliers_at(length), method.merit.multipliers)
    return method.replace(
        task=jnp.where(searching & ~accepted & ~failed, SEARCHING, jnp.int32(AIMING)),
        search=search.replace(length=shorter, trials=search.trials + 1),
        radius=jnp.where(accepted, radius, method.radius),
        merit=method.merit.replace(multipliers=multipliers),
        watch=method.watch.searched(gained, failed),
    ), accepted
