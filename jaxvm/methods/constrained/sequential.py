"""Sequential quadratic programming with a variable metric (Han, 1977; Powell, 1978).

Each iteration solves the `subproblem`, backtracks along its step until a merit function falls, and
updates the Lagrangian's Hessian. The merit function is an augmented Lagrangian, as in NPSOL:

    M = f − λ·(c − s) + ½ Σ ρᵢ (cᵢ − sᵢ)² + the elastic penalty on s

The search moves x, the multipliers λ and the slacks s together toward the subproblem's solution
(Gill, Murray, Saunders and Wright, 1986). M is smooth, so unlike the ℓ1 penalty it accepts full
steps along a curved constraint, with no second-order correction.

After a stall at a feasible point, one probe measures the curvature, which the test of `optimality`
needs and a long last step does not show. Then the method restarts with new scales and a new H. An
infeasible point that is stationary for the violation may be a mere saddle, so it jumps some way off
and tries again. A feasible one may be too, so before a success it looks for a `saddle`.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Evaluator, Proposal, Report, Setup
from jaxvm.machine.state import State
from jaxvm.machine.status import Status, code, first_status, has
from jaxvm.machine.warmth import TELLING
from jaxvm.methods.constrained import optimality, subproblem
from jaxvm.methods.constrained.method import (
    ESCAPES,
    ConstrainedMethod,
    ConstrainedPoint,
    ConstrainedState,
    LinearizedPoint,
    blank_fields,
    displaced,
    escape,
    has_grown,
    is_vacuous,
    movable,
    probe,
    was_feasible,
)
from jaxvm.methods.constrained.optimality import (
    ROUNDING_UNITS,
    Errors,
    Sizes,
    Tolerances,
    largest_share,
    positive_or_one,
)
from jaxvm.methods.constrained.saddle import Survey, way_down
from jaxvm.methods.constrained.subproblem import Step, updated
from jaxvm.methods.dense.first_metric import FirstMetric, read_metric
from jaxvm.objective.constraints import General, with_jacobian
from jaxvm.space.checks import Number
from jaxvm.space.feasible.general import Rows
from jaxvm.space.feasible.plane import Constraints
from jaxvm.space.feasible.reading import check_consistent, read_region
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import max_norm
from jaxvm.staging.control import first_of, repeat, select, when
from jaxvm.staging.linalg import matmul
from jaxvm.staging.records import PyTree, Record, at_trace_time, static

# The least ρ, in units in which the gradients of f and of the constraint have length 1.
LEAST_PENALTY = 0.01

# What comes next: a subproblem; or an evaluation along its step, beside the iterate to measure the
# curvature, at a point from which to start again, or along the constraints to look for a way down.
AIMING, SEARCHING, PROBING, JUMPING, LOOKING = range(5)
# No variable changes by more than this multiple of its size, until such steps have gone well.
FIRST_RADIUS = 2.0
# A stall within this many evaluations of a NaN is put down to it.
NEAR_WALL = 8

# A relative violation at which a feasible point is surely close by.
NEAR = 1e-3
# Linearizations that contradict each other prove nothing unless the step leaves this share of it.
STUCK = 0.99

SUFFICIENT_DECREASE = 1e-4
MAX_TRIALS = 25
# A step may not end on a slope that rises so many times as fast as the first one fell.
STEEP = 1e3
# A multiplier may be this many times what its constraint alone would need to balance ∇f, and may
# grow by the second factor in an iteration.
FIRST_CAP, CAP_GROWTH = 1e3, 10
# The largest angle between a redundant constraint and those that it repeats.
MOST_TILT = 0.1
# A step that was cut to less than this share is no progress.
CRAWL = 1e-3

# Iterations in which neither the merit function falls nor the error halves, before a restart.
PATIENCE = 8
MAX_RESTARTS = 8
# H soon learns scales that differ by less than this.
UNEVEN = 1e5


class Merit(Record):
    """M along a step. Each `change` is that over the whole step."""

    multipliers: jax.Array
    multiplier_change: jax.Array
    slacks: jax.Array
    slack_change: jax.Array
    elastic_change: jax.Array
    penalties: jax.Array

    @classmethod
    def none(cls, zeros: jax.Array) -> "Merit":
        return cls(zeros, zeros, zeros, zeros, jnp.zeros((), zeros.dtype), zeros)

    def multipliers_at(self, length: jax.Array | float) -> jax.Array:
        return self.multipliers + length * self.multiplier_change

    def at(
        self,
        point: LinearizedPoint,
        direction: jax.Array,
        length: jax.Array | float,
        loose: jax.Array | bool = False,
    ) -> tuple[jax.Array, jax.Array]:
        """M and its slope, at the point that is so far along the step.

        The `loose` inequalities get the slacks that make M least, so their room costs nothing.
        """
        multipliers = self.multipliers_at(length)
        gaps = point.values - (self.slacks + length * self.slack_change)
        gaps = jnp.where(loose, jnp.fmin(point.values, multipliers / self.penalties), gaps)
        rates = matmul(point.jacobian, direction) - jnp.where(loose, 0, self.slack_change)
        value = jnp.sum((self.penalties * gaps / 2 - multipliers) * gaps)
        slope = jnp.sum(
            (self.penalties * gaps - multipliers) * rates - self.multiplier_change * gaps
        )
        return (
            point.f + length * self.elastic_change + value,
            matmul(point.g, direction) + self.elastic_change + slope,
        )


def _merit_along(
    point: LinearizedPoint,
    rows: Rows,
    step: Step,
    multipliers: jax.Array,
    penalties: jax.Array,
    gain: jax.Array,
    reaches: jax.Array,
    noise: jax.Array,
) -> Merit:
    """M for a new step, with penalties under which it falls at least half as fast as the model.

    `gain` and `reaches` are how much f and each constraint change if x changes by its own size.
    """
    values, relaxed = point.values, step.relaxed
    # Penalties that one bad step called for must not slow all the rest.
    penalties = jnp.maximum(penalties / 2, LEAST_PENALTY * gain / reaches / reaches)
    slacks = jnp.where(
        relaxed, values, rows.nearest(values - multipliers / positive_or_one(penalties))
    )
    predicted = values + matmul(point.jacobian, step.direction)
    goals = jnp.where(relaxed, predicted, rows.nearest(predicted))
    merit = Merit(
        multipliers=multipliers,
        multiplier_change=step.multipliers - multipliers,
        slacks=slacks,
        slack_change=goals - slacks,
        elastic_change=matmul(
            abs(step.multipliers), rows.violations(goals) - rows.violations(slacks)
        ),
        penalties=penalties,
    )
    lack = merit.at(point, step.direction, 0)[1] + matmul(step.whitened, step.whitened) / 2
    # Twice the smallest increase that makes it up.
    squares = ((values - slacks) / reaches) ** 2
    largest = positive_or_one(jnp.max(squares, initial=0))
    shares = squares / largest
    increase = 2 * lack / largest * shares / positive_or_one(matmul(shares, shares))
    return merit.replace(
        penalties=penalties + jnp.where(lack > noise, increase / reaches / reaches, 0)
    )


class Search(Record):
    """The search along a step."""

    length: jax.Array  # of the trial, as a share of the step
    span: jax.Array  # of the whole step, as a share of x
    value: jax.Array  # of the merit function at the iterate
    slope: jax.Array
    noise: jax.Array  # a change of it that is probably only rounding
    doubt: jax.Array  # one that may be
    limits: jax.Array  # on each constraint's violation
    trials: jax.Array  # that have been rejected


class Watch(Record):
    """What tells a stall from progress, and what has been tried against it."""

    first_f: jax.Array
    record: jax.Array  # the least error since the last restart
    last_stall: jax.Array  # the error just before that restart
    idle: jax.Array  # iterations since the record or the merit function fell
    failed: jax.Array  # the last search found no point
    probed: jax.Array  # the curvature has been measured at this iterate
    restarts: jax.Array
    escapes: jax.Array
    finite_streak: jax.Array
    saw_minus_infinity: jax.Array

    @classmethod
    def fresh(cls, dtype: jax.typing.DTypeLike) -> "Watch":
        infinity, none, no = jnp.full((), jnp.inf, dtype), jnp.int32(0), jnp.bool(False)
        return cls(
            first_f=infinity,
            record=infinity,
            last_stall=infinity,
            idle=none,
            failed=no,
            probed=no,
            restarts=none,
            escapes=none,
            finite_streak=jnp.int32(NEAR_WALL),
            saw_minus_infinity=no,
        )

    def searched(self, gained: jax.Array, failed: jax.Array | bool) -> "Watch":
        return self.replace(idle=jnp.where(gained, 0, self.idle), failed=self.failed | failed)

    def after(self, point: Evaluation, moved: jax.Array) -> "Watch":
        return self.replace(
            probed=self.probed & ~moved,
            finite_streak=jnp.where(point.finite, self.finite_streak + 1, 0),
            saw_minus_infinity=self.saw_minus_infinity | jnp.isneginf(point.f),
        )


class SQPState(ConstrainedState):
    """SQP's own part of the state."""

    task: jax.Array
    factor: jax.Array  # J
    updates: jax.Array  # how many it has had, or −1 if it is yet to be chosen
    unit: jax.Array  # how much f varied over x's own size at the last start, or 0 until then
    step: Step
    errors: Errors
    caps: jax.Array  # on the multipliers
    weights: jax.Array  # their recent magnitudes
    redundant: jax.Array  # the constraints that have seemed to repeat others
    merit: Merit
    search: Search
    radius: jax.Array
    target: jax.Array  # of a probe or a jump
    sizes: Sizes
    survey: Survey
    watch: Watch
    linear: Constraints | None

    @classmethod
    def empty(cls, x: jax.Array, rows: Rows, region: Region) -> "SQPState":
        box = region.pinned(x)
        zero, none = jnp.zeros((), x.dtype), jnp.zeros(rows.count, x.dtype)
        count = jnp.int32(0)
        return cls(
            task=jnp.int32(AIMING),
            factor=jnp.eye(x.size, dtype=x.dtype),
            updates=count - 1,
            unit=zero,
            step=Step.none(x, rows, box),
            errors=Errors.unknown(x.dtype),
            caps=none,
            weights=none,
            redundant=jnp.zeros(rows.count, bool),
            merit=Merit.none(none),
            search=Search(zero, zero, zero, zero, zero, zero, none, count),
            radius=zero + FIRST_RADIUS,
            target=x,
            sizes=Sizes.at(x if box is None else box.clip(x)),
            survey=Survey.fresh(x, zero + jnp.inf),
            watch=Watch.fresh(x.dtype),
            rows=rows,
            linear=region.constraints,
        )

    def spans(self, x: jax.Array, jacobian: jax.Array) -> jax.Array:
        """What each constraint's value is compared with."""
        fine, own = (matmul(abs(jacobian), size) for size in (self.sizes.fine(x), abs(x)))
        return optimality.spans(fine, own)

    def forgetting(self) -> "SQPState":
        """Ready to choose a new H and new penalties."""
        none = jnp.zeros_like(self.weights)
        return self.replace(
            updates=jnp.int32(-1),
            unit=jnp.zeros_like(self.unit),
            weights=none,
            merit=self.merit.replace(penalties=none),
            radius=jnp.full_like(self.radius, FIRST_RADIUS),
            watch=self.watch.replace(record=jnp.full_like(self.radius, jnp.inf)),
        )

    def inverse_hessian(self, state: State) -> jax.Array:
        return matmul(self.factor, self.factor.mT)

    def inverse_curvatures(self) -> jax.Array:
        return jnp.sum(self.factor**2, axis=-1)

    def region(self, state: State) -> Region:
        box = state.box
        fixed = box and jnp.broadcast_to(box.lower >= box.upper, state.trial.shape)
        return Region(box, fixed, self.linear)

    def latest_multipliers(self) -> jax.Array:
        return self.step.multipliers


def _iterate_of(state: State) -> LinearizedPoint:
    assert isinstance(state.current, LinearizedPoint)
    return state.current


class Assessment(Record):
    errors: Errors
    residual: jax.Array  # ∇L, less what presses against a bound
    conflicting: jax.Array  # the violation is stationary, and not zero
    redundant: jax.Array  # the constraints that seem to repeat others
    spoiled: jax.Array  # H is so ill conditioned that rounding has spoiled the step
    lagging: jax.Array  # the step leaves most of the violation, and higher caps might help


def _assess(state: State, point: LinearizedPoint, step: Step) -> Assessment:
    method, x, limits = state.method, point.x, Tolerances(state.layout.eps)
    rows, sizes = method.rows, method.sizes
    fine, coarse = sizes.fine(x), sizes.coarse(x)
    absolute, magnitudes = abs(step.multipliers), abs(point.jacobian)
    normal = matmul(step.multipliers, point.jacobian)
    free = optimality.free_part(state.box, sizes, x, point.g - normal)
    weights = optimality.weights(sizes, point, step.multipliers, matmul(magnitudes, fine))
    violations, spans = rows.violations(point.values), method.spans(x, point.jacobian)
    slacks = jnp.where(absolute > 0, abs(point.values), 0)
    errors = Errors(
        stationarity=optimality.stationarity(sizes, point, free, matmul(weights, magnitudes)),
        feasibility=largest_share(violations, spans),
        complementarity=largest_share(slacks, spans),
        distance=max_norm(step.direction / fine),
        residual=max_norm(free),
        violation=jnp.max(slacks, initial=0).clip(point.violation),
    )
    normal += step.bound_multipliers  # Aᵀλ + ν
    terms, residual = matmul(absolute, magnitudes) + abs(step.bound_multipliers), point.g - normal

    # Terms of Aᵀλ that cancel, and dwarf ∇f, are Farkas's proof that no step is feasible.
    negligible = limits.conflict * matmul(terms + sizes.local_stiffness, coarse)
    variation, relaxed = matmul(abs(point.g), coarse), jnp.any(step.relaxed)
    left = rows.violations(point.values + matmul(point.jacobian, step.direction))
    # Beside a feasible point, linearizations contradict each other if they repeat each other there.
    redundant = (
        step.relaxed
        & (errors.feasibility < NEAR)
        & (matmul(abs(normal), coarse) < matmul(terms, coarse) / 10)
    )
    remaining = matmul(jnp.where(step.relaxed, absolute, 0), left)
    present = matmul(absolute, violations)
    # Exactly, ∇L·d = −z·z.
    length = matmul(step.whitened, step.whitened)
    rounding = ROUNDING_UNITS * limits.eps * matmul(terms + abs(point.g), abs(step.direction))
    return Assessment(
        errors=errors,
        residual=free,
        conflicting=relaxed
        & (remaining >= STUCK * present)
        & ~point.feasible
        & (jnp.maximum(matmul(abs(normal), coarse), variation) <= negligible),
        redundant=redundant,
        spoiled=~(abs(matmul(residual, step.direction) + length) <= length / 2 + rounding),
        lagging=(remaining > present / 2) & (negligible > 0) & (variation >= negligible / 100),
    )


class WithJacobian(Evaluator):
    """Its program is x ↦ (values, Jacobian)."""

    def extend(self, state: State, found: Evaluation) -> LinearizedPoint:
        return LinearizedPoint(found.x, found.f, found.g, *self.program(found.x))


class SequentialQuadratic(ConstrainedMethod):
    """The method of `SQP`."""

    dense = True

    name: str = "SQP"
    gtol: Number | None = None
    ctol: Number | None = None
    errors: PyTree = None
    constraints: Any = None
    max_size: int = static()
    # What `prepare` makes of the errors.
    first: FirstMetric | None = dataclasses.field(default=None, repr=False)

    def constrained(self, general: General, layout: Layout) -> tuple[Self, Evaluator]:
        return self.replace(rows=general.rows), WithJacobian(with_jacobian(general, layout))

    def prepare(self, layout: Layout, x0: PyTree, bounded: Region) -> tuple[Self, Region]:
        assert self.rows is not None
        if layout.size > self.max_size:
            raise ValueError(
                f"x0 has {layout.size} variables, but SQP takes at most max_size={self.max_size}. "
                "Use jaxvm.LBFGS, which runs within an augmented Lagrangian, or raise max_size."
            )
        region, first = read_region(layout, bounded, self.fixed, self.constraints), None
        if self.errors is not None:
            with at_trace_time():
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
        return self._is_stationary(state) & (state.method.task < JUMPING)

    def _is_stationary(self, state: State) -> jax.Array:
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
        method = SQPState.empty(x, self.rows, region)
        if self.first is None:
            return Setup(x, box, method, code(Status.RUNNING))
        scales = jnp.where(box is None or box.lower < box.upper, self.first.factor.scales, 0)
        method = method.replace(factor=jnp.diag(scales), updates=jnp.int32(0))
        return Setup(x, box, method, first_status((~self.first.valid, Status.BAD_METRIC)))

    def inherit(self, state: State, earlier: State) -> tuple[SQPState, jax.Array]:
        """J, and the active set. The first subproblem gives λ, and the first step rescales J."""
        method, old = state.method, earlier.method
        factor = movable(state, old.factor.T).T
        if old.step.active.shape == method.step.active.shape:
            method = method.replace(step=method.step.replace(active=old.step.active))
        # A variable that was fixed then has a row of zeros.
        known = jnp.all(movable(state, jnp.all(factor == 0, axis=1).astype(factor.dtype)) == 0)
        usable = known & jnp.isfinite(factor).all() & (old.updates >= 0) & was_feasible(earlier)
        return method.replace(factor=factor, updates=jnp.int32(0)), usable

    def changes(self, state: State, point: LinearizedPoint) -> jax.Array:
        return matmul(abs(point.jacobian), state.method.sizes.coarse(point.x))

    def recognizes(self, state: State, found: Any, beside: Any) -> jax.Array:
        """A constraint may have turned about the point."""
        turned, noise = (
            self.changes(state, found.replace(jacobian=each.jacobian - found.jacobian))
            for each in (_iterate_of(state), beside)
        )
        allowed = noise + state.layout.eps**TELLING * self.changes(state, found)
        return super().recognizes(state, found, beside) & ~jnp.any(turned > allowed)

    def tangent(self, state: State, vector: jax.Array) -> jax.Array:
        """A gradient, less Aᵀλ."""
        step = state.method.step
        vector -= matmul(step.multipliers, _iterate_of(state).jacobian)
        return jnp.where(step.bound_multipliers == 0, movable(state, vector), 0)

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

    def begin(self, state: State) -> SQPState:
        return state.method.replace(watch=state.method.watch.replace(first_f=state.current.f))

    def propose(self, state: State) -> tuple[SQPState, Proposal]:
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
            bound = jnp.where(step.bound_multipliers > 0, state.box.lower, state.box.upper)
            trial = jnp.where((length == 1) & (step.bound_multipliers != 0), bound, trial)
        trial = jnp.where(method.task == SEARCHING, trial, method.target)
        return method, Proposal(trial, trouble)

    def _aim(self, state: State) -> tuple[SQPState, jax.Array]:
        """Solve the subproblem at the iterate, and begin a search along its step."""
        method, point = state.method, _as_modelled(state, _iterate_of(state))
        rows, x, limits = method.rows, point.x, Tolerances(state.layout.eps)
        fresh = method.unit == 0
        sizes = when(fresh, lambda _: _rescaled(state, point), method.sizes).reaching(point)
        method, coarse = method.replace(sizes=sizes), sizes.coarse(x)
        state = state.replace(method=method)
        changes = matmul(abs(point.jacobian), coarse)
        reaches = positive_or_one(changes + abs(point.values))
        gain = max_norm(point.g * coarse)
        unit = jnp.where(fresh, positive_or_one(sizes.gain(point)), method.unit)
        first = jnp.diag(movable(state, coarse)) / jnp.sqrt(unit)
        factor = jnp.where(method.updates < 0, first, method.factor)

        # Where ∇f vanishes, the constraints must still count for something.
        gain = jnp.maximum(gain, unit * jnp.where(point.feasible, limits.eps, 1 / FIRST_CAP))
        # However far off a constraint is, its multiplier must be able to outweigh ∇f.
        outweighing = jnp.where(changes > limits.eps * reaches, CAP_GROWTH * gain / changes, 0)
        caps = jnp.maximum(FIRST_CAP * gain / reaches, outweighing)
        caps = jnp.maximum(caps, CAP_GROWTH * method.weights)
        # While some constraint is relaxed the caps keep their ratios, so that there is one penalty
        # function to minimize.
        caps = jnp.where(jnp.any(method.step.relaxed) & ~fresh, method.caps, caps)
        # Constraints that are redundant where they hold need not be so nearby.
        tilt = jnp.minimum(
            MOST_TILT, jnp.sqrt(largest_share(rows.violations(point.values), reaches))
        )
        tilts = jnp.where(method.redundant, tilt, 0)
        step, tangents = subproblem.solve(
            point,
            rows,
            state.box,
            factor,
            caps,
            tilts,
            method.step.active,
            movable(state, method.survey.vectors),
        )
        survey, unexplored = method.survey.within(tangents)
        found = _assess(state, point, step)

        absolute = abs(step.multipliers)
        slopes = abs(point.g) + matmul(absolute, abs(point.jacobian))
        noise = ROUNDING_UNITS * limits.eps * (matmul(slopes, abs(x)) + abs(point.f))
        terms = matmul(slopes + sizes.local_stiffness, jnp.minimum(abs(x), coarse)) + abs(point.f)
        multipliers = jnp.where(
            fresh, step.multipliers, jnp.clip(method.merit.multipliers, -caps, caps)
        )
        line = _merit_along(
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
            doubt=jnp.maximum(limits.eps**0.6 * terms, noise),
            limits=rows.violations(point.values) + reaches,
            trials=jnp.int32(0),
        )
        raising = found.lagging & (jnp.max(caps * reaches, initial=0) < unit * limits.eps**-3)
        method = method.replace(
            task=jnp.int32(SEARCHING),
            factor=factor,
            updates=jnp.maximum(method.updates, 0),
            unit=unit,
            step=step,
            errors=found.errors,
            caps=jnp.where(raising, CAP_GROWTH * caps, caps),
            weights=jnp.maximum(absolute, (absolute + method.weights) / 2),
            redundant=method.redundant | found.redundant,
            merit=line,
            search=search,
            survey=survey,
        )
        state = state.replace(method=method)
        converged = self._is_stationary(state)
        reviewed, trouble = _review(state, found, raising, converged, self.safeguards)
        if not self.safeguards:
            return reviewed, trouble
        looking = (converged | has(trouble, Status.ROUNDING_LIMIT)) & unexplored
        looking &= point.f < survey.saddle - search.doubt
        target = displaced(state.box, x, survey.probe(point, sizes, factor, unit))
        return reviewed.replace(
            task=jnp.where(looking, LOOKING, reviewed.task),
            target=jnp.where(looking, target, reviewed.target),
        ), jnp.where(looking, code(Status.RUNNING), trouble)

    def observe(self, state: State, point: Evaluation) -> tuple[SQPState, Report]:
        assert isinstance(point, LinearizedPoint)
        method, finite = state.method, point.finite
        here, there = (_as_modelled(state, each) for each in (_iterate_of(state), point))
        searched, accepted = _accept_or_backtrack(state, there, finite)
        probed, jumped = (method.task == PROBING) & finite, (method.task == JUMPING) & finite

        multipliers, sizes, eps = method.step.multipliers, method.sizes, state.layout.eps
        change = there.g - here.g - matmul(multipliers, there.jacobian - here.jacobian)
        delta, end = there.x - here.x, select(accepted, there, here)
        residual = end.g - matmul(multipliers, end.jacobian)
        relative = max_norm(delta / sizes.fine(here.x))
        step, length, cut = method.step.whitened, method.search.length, method.search.trials > 0
        learning, moved = accepted & (relative > ROUNDING_UNITS * eps), accepted | jumped
        # The shortest steps go wherever rounding sends them.
        exploring = accepted & (relative > eps**0.6) & (matmul(change, delta) > 0)
        sizes = select(jumped, sizes.elsewhere(), sizes)
        stiffened = sizes.stiffened(end, delta, change, there.g - here.g, residual)
        searched = searched.replace(
            factor=when(
                learning,
                lambda J: updated(J, step, length, change, method.updates == 0, cut),
                method.factor,
            ),
            updates=method.updates + learning.astype(jnp.int32),
            sizes=select(learning | probed, stiffened, sizes),
            survey=select(
                moved, method.survey.stepped(jnp.where(exploring, step, 0)), method.survey
            ),
            watch=searched.watch.after(point, moved),
        )
        if self.safeguards:
            looked = _looked(state.replace(method=searched), here, there, change)
            searched = select(method.task == LOOKING, looked, searched)
        return searched, Report(moved, accepted, code(Status.RUNNING))


def _looked(
    state: State, here: LinearizedPoint, there: LinearizedPoint, change: jax.Array
) -> SQPState:
    """Take in a probe along the constraints, and jump that way if ∇L's `change` shows a saddle."""
    method, limits, delta = state.method, Tolerances(state.layout.eps), there.x - here.x
    terms = abs(here.g) + matmul(abs(method.step.multipliers), abs(here.jacobian))
    rounding = ROUNDING_UNITS * limits.eps * (terms + method.sizes.stiffness / limits.offset)
    # The multipliers, which weigh the constraints' curvature against that of f, are not exact.
    rounding += 100 * limits.stationary * abs(there.g - here.g)
    saddle = matmul(change, delta) < -matmul(rounding, abs(delta))
    survey = method.survey.looked(matmul(change, method.factor), ~jnp.any(abs(change) > rounding))
    return method.replace(
        task=jnp.where(saddle, JUMPING, method.task),
        target=here.x + way_down(here, method.sizes, delta, change),
        # The way down may lead to another saddle.
        survey=select(saddle, Survey.fresh(here.x, here.f), survey),
        watch=method.watch.searched(saddle, False),
    )


def _rescaled(state: State, point: LinearizedPoint) -> Sizes:
    """New scales, from the derivatives here."""
    sizes, restarts = state.method.sizes, state.method.watch.restarts
    magnitudes = abs(point.jacobian)
    even = optimality.equilibrated(
        # Away from the constraints the multipliers, and so the curvature, may be only their caps.
        sizes.replace(stiffness=jnp.where(point.feasible, sizes.stiffness, 0)),
        point,
        lambda scales: matmul(magnitudes, scales),
        lambda weights: matmul(weights, magnitudes),
    )
    chain = jnp.sum(state.method.rows.is_equality & jnp.any(magnitudes > 0, axis=1))
    sizes = sizes.rescaled(point.x, even, restarts, chain, UNEVEN)
    # A step must show in the constraints' values, however far off the nearest of them is.
    visible = Tolerances.of(point.x).conflict * state.method.rows.violations(point.values)
    lack = jnp.where(visible > 0, visible / matmul(magnitudes, sizes.coarse(point.x)), jnp.inf)
    lack = jnp.min(lack, initial=jnp.inf)
    growing = (restarts == 0) & (lack > 1) & (lack < jnp.inf)
    return sizes.replace(scales=jnp.where(growing, lack * sizes.coarse(point.x), sizes.scales))


def _as_modelled(state: State, point: LinearizedPoint) -> LinearizedPoint:
    """Without the infinities that do no harm: of fixed variables, and of vacuous constraints."""
    values = jnp.where(is_vacuous(state.method.rows, point.values), 1, point.values)
    return point.replace(g=movable(state, point.g), values=values)


def _has_little_to_gain(state: State, limits: Tolerances) -> jax.Array:
    """Far from the origin, a step that is a tiny share of x may still be most of the way."""
    search, distance = state.method.search, state.method.errors.distance
    return (-search.slope <= search.noise / 4) | (distance <= limits.complementary)


def _accept_or_backtrack(
    state: State, point: LinearizedPoint, finite: jax.Array
) -> tuple[SQPState, jax.Array]:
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
    # The slope is infinite at the bound of a root or an entropy. No step from there keeps its
    # promise, and none should end there.
    by_value |= (rise < -search.doubt) & (slope < 0)
    steep = by_value & (slope > -STEEP * search.slope + search.doubt)
    accepted = searching & credible & (by_value | by_slope) & ~steep

    parabola = jnp.where(steep, 0.9, jnp.clip(promise / (2 * (rise + promise)), 0.1, 0.5))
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


def _review(
    state: State, found: Assessment, raising: jax.Array, converged: jax.Array, jumps: bool
) -> tuple[SQPState, jax.Array]:
    """Let the new search go ahead, or put something else in its place. Also gives any trouble."""
    method, errors, eps = state.method, found.errors, state.layout.eps
    watch, horizon = method.watch, Tolerances(eps).horizon
    error = errors.largest
    better = error < watch.record / 2
    idle = jnp.where(better, 0, watch.idle + 1)
    futile = watch.failed | (idle > PATIENCE) | (errors.distance < eps)
    broken = found.spoiled | ~(method.search.slope <= method.search.doubt)
    stalled = found.conflicting | broken | (futile & ~raising)
    stalled |= has_grown(state, state.current.x, method.sizes.first, horizon)
    watch = watch.replace(
        record=jnp.where(better, error, watch.record), idle=idle, failed=watch.failed & stalled
    )
    return when(
        stalled & ~converged,
        lambda carry: _recover(state.replace(method=carry[0]), found, jumps),
        (method.replace(watch=watch), code(Status.RUNNING)),
    )


def _recover(state: State, found: Assessment, jumps: bool) -> tuple[SQPState, jax.Array]:
    method, point, best = state.method, _iterate_of(state), state.best
    assert isinstance(best, ConstrainedPoint)
    watch, errors, limits = method.watch, found.errors, Tolerances(state.layout.eps)
    probing = point.feasible & ~watch.probed

    # A stall may be H's fault, so a loose answer is believed only if a restart has not bettered it,
    # or if H has had its second chance. A further restart may lose the answer for good.
    retried = watch.restarts >= 2
    tight = (errors.stationarity <= limits.stationary) & (errors.feasibility <= limits.feasible)
    unbettered = errors.largest > watch.last_stall / 10
    success = errors.are_tolerable(limits) & (tight | retried | unbettered)
    spent = watch.restarts >= MAX_RESTARTS
    gone = has_grown(state, point.x, method.sizes.first, limits.horizon)
    # A minimum may be far from the start, so short of the horizon restarts must fail to find one.
    away = has_grown(state, best.x, method.sizes.first, limits.far)
    away &= best.feasible & (best.f < watch.first_f)
    away &= gone | retried & ~probing & ~success
    # Far out, a constraint is met if it is small beside its terms.
    terms = matmul(abs(point.jacobian), method.sizes.coarse(point.x))
    met = largest_share(method.rows.violations(point.values), terms) <= limits.nearly_stationary
    vanished = gone & met & (point.f < watch.first_f)
    away, end = away | vanished, select(vanished, point, best)
    lost = ~point.feasible & (found.conflicting | (watch.restarts % 3 == 2) | gone)
    escaping = lost & ~best.feasible
    exhausted = escaping & (watch.escapes >= (len(ESCAPES) if jumps else 0))
    walled = watch.finite_streak < NEAR_WALL
    level = abs(matmul(end.g, end.x)) <= limits.eps**0.25 * (watch.first_f - end.f)
    trouble = first_status(
        (away & level, Status.NO_FINITE_MINIMUM),
        (away, Status.UNBOUNDED),
        (probing, Status.RUNNING),
        (success, Status.ROUNDING_LIMIT),
        (~(spent | exhausted), Status.RUNNING),
        (watch.saw_minus_infinity & best.feasible, Status.UNBOUNDED),
        (walled, Status.NONFINITE_NEARBY),
        (~best.feasible, Status.INFEASIBLE),
        (True, Status.NO_PROGRESS),
    )

    jump = jnp.where(escaping, escape(state, method.sizes, watch.escapes), best.x)
    target = jnp.where(probing, probe(state, method.sizes, found.residual), jump)
    # The last trial marks the variables that have run away, as it does for every method.
    beyond = jnp.where(abs(point.x) > limits.eps**0.25 * point.x_max, 2 * point.x, point.x)
    restarting = ~probing & has(trouble, Status.RUNNING)
    method = select(restarting, method.forgetting(), method)
    return method.replace(
        task=first_of((probing, PROBING), (lost | away, JUMPING), otherwise=AIMING),
        target=jnp.where(away, beyond, target),
        watch=method.watch.replace(
            idle=jnp.where(probing, watch.idle, 0),
            failed=watch.failed & probing,
            last_stall=jnp.where(restarting, errors.largest, watch.last_stall),
            probed=watch.probed | probing,
            restarts=watch.restarts + restarting.astype(jnp.int32),
            escapes=watch.escapes + escaping.astype(jnp.int32),
        ),
    ), trouble
