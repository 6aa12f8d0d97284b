"""The augmented Lagrangian method (Hestenes; Powell; Rockafellar), around any other.

In each round the inner solver minimizes, within the bounds,

    f + Σ (ρᵢ eᵢ / 2 − λᵢ) eᵢ,    with e = h for an equality, and min(c, λ/ρ) for an inequality.

Then λ ← λ − ρe, and ρ is raised if e has not halved. A round ends early, once the gradient is small
beside the change that this will make. The inner solver keeps what it has learned, and its own
stopping rule judges the last round, which must then pass the test of `optimality`. No Jacobian is
formed: between rounds, random products with it measure what that test and the penalties need.
"""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxvm.machine import step
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Arrival, Evaluator, Method, Proposal, Report, Setup
from jaxvm.machine.state import RESUMING, STARTING, State
from jaxvm.machine.status import Status, code, first_status, has, is_success
from jaxvm.methods.constrained import optimality
from jaxvm.methods.constrained.method import (
    ConstrainedMethod,
    ConstrainedPoint,
    ConstrainedState,
    blank_fields,
    displaced,
    escape,
    has_grown,
    is_vacuous,
    movable,
    pattern,
    probe,
    was_feasible,
)
from jaxvm.methods.constrained.optimality import (
    Product,
    Sizes,
    Tolerances,
    largest_share,
    positive_or_one,
)
from jaxvm.objective.constraints import General, with_products
from jaxvm.safeguards import wrapper
from jaxvm.space.checks import NO_LIMIT
from jaxvm.space.feasible.general import Rows
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import max_norm, norm
from jaxvm.staging.control import select, when
from jaxvm.staging.program import Program
from jaxvm.staging.records import PyTree, Record

# What the next evaluation is for: the inner solver; a review of where that ended; a survey of a
# point, for new scales and penalties; or a probe of the curvature, which ends the review.
SOLVING, REVIEWING, SURVEYING, PROBING = range(4)
# So many random products measure the length of every row of the Jacobian, or of every column.
PRODUCTS = 8

# The penalties can bear scales that differ by less than this.
UNEVEN = 1e3

# A round ends when the gradient is this share of its first value, and of the change to come.
LOOSENESS = 0.1
# The error in ∇L = 0 that high penalties may leave, even in float64.
STATIONARY = 1e-4

# The first ρ, in units in which the gradients of f and of each constraint have length 1.
FIRST_PENALTY, GROWTH = 10, 10
# Rounds in a row that may fail, or leave the constraints as they were.
PATIENCE = 3
# After a jump from the least violation, so many raises of ρ keep f from pulling x back.
ESCAPE_RAISES = 3
# From a symmetric start no step leaves the symmetry, so x is moved by this share of its size:
# after the first round, and after any that does not end `NEAR` the constraints.
NUDGE = 1e-2
# A violation, as a share of what a constraint would change over x's own size.
NEAR = 0.1

STALLED = (
    "An augmented Lagrangian is slow, above all on a long chain of equalities, such as the steps "
    "of a differential equation. Up to a few thousand variables, try solver=jaxvm.SQP(max_size=n). "
    "Beyond that, use a coarser grid, or integrate within the objective."
)


class Gauge(Record):
    """What was last measured between two rounds."""

    sizes: Sizes
    spans: jax.Array  # what each constraint's value is compared with
    changes: jax.Array  # how much each changes if x changes by its coarse size
    terms: jax.Array  # the size of those that each entry of Aᵀλ sums


class PenalizedPoint(ConstrainedPoint):
    """With the products of the Jacobian A that the method asked for."""

    jacobian_t_multipliers: jax.Array  # Aᵀλ, at the λ that this point's values suggest
    _: dataclasses.KW_ONLY
    gauge: Any = None  # It passes to the method's record on arrival.


class Outer(ConstrainedState):
    """The method's own part of the state."""

    inner: State  # of the solver that minimizes the augmented Lagrangian
    task: jax.Array
    multipliers: jax.Array  # λ
    penalties: jax.Array  # ρ
    weight: jax.Array  # of the penalties, in the units of f
    raises: jax.Array  # of that
    gauge: Gauge
    anchor: jax.Array  # where this round began
    first_slope: jax.Array  # the length of the gradient there
    last_gaps: jax.Array  # their magnitudes there
    stagnant: jax.Array  # rounds in a row in which those hardly fell
    failures: jax.Array  # of the inner solver, in a row
    escaped: jax.Array
    nudged: jax.Array

    @classmethod
    def around(cls, inner: State, rows: Rows) -> "Outer":
        x, count = inner.trial, jnp.int32(0)
        zero, none = jnp.zeros((), x.dtype), jnp.zeros(rows.count, x.dtype)
        return cls(
            rows=rows,
            inner=inner,
            task=jnp.int32(SURVEYING),
            multipliers=none,
            penalties=none,
            weight=zero,
            raises=count,
            gauge=Gauge(Sizes.at(x), none, none, jnp.zeros_like(x)),
            anchor=x,
            first_slope=zero,
            last_gaps=none + jnp.inf,
            stagnant=count,
            failures=count,
            escaped=jnp.bool(False),
            nudged=jnp.bool(False),
        )

    def forgetting(self) -> "Outer":
        return Outer.around(self.inner, self.rows).replace(gauge=self.gauge, nudged=self.nudged)

    def estimates(self, values: jax.Array) -> jax.Array:
        """The multipliers at which ∇L is the gradient of the augmented Lagrangian."""
        shifted = self.multipliers - self.penalties * values
        shifted = jnp.where(self.rows.is_equality, shifted, jnp.maximum(shifted, 0))
        return jnp.where(is_vacuous(self.rows, values), 0, shifted)

    def gaps(self, values: jax.Array) -> jax.Array:
        """How far each constraint is from being met, or from being without a multiplier."""
        return jnp.where(
            self.rows.is_equality, values, jnp.fmin(values, self.multipliers / self.penalties)
        )

    def augmented(self, point: PenalizedPoint) -> Evaluation:
        """What the inner solver is told."""
        gaps = self.gaps(point.values)
        value = point.f + jnp.sum((self.penalties * gaps / 2 - self.multipliers) * gaps)
        value = jnp.where(jnp.isfinite(point.violation), value, jnp.nan)
        return Evaluation(point.x, value, point.g - point.jacobian_t_multipliers)

    def region(self, state: State) -> Region:
        return self.inner.region

    def inverse_hessian(self, state: State) -> Any:
        return self.inner.method.inverse_hessian(self.inner)

    def inverse_curvatures(self) -> jax.Array:
        return self.inner.method.inverse_curvatures()

    def log_determinant(self) -> jax.Array | None:
        return self.inner.method.log_determinant()

    def first_bad_index(self) -> jax.Array | None:
        return self.inner.method.first_bad_index()

    def advice(self, status: Status) -> str:
        return STALLED if status in (Status.MAX_EVALS, Status.NO_PROGRESS) else ""

    def latest_multipliers(self) -> jax.Array:
        return self.multipliers


class WithProducts(Evaluator):
    """Its program is that of `General`."""

    pull: Program  # (x, w) ↦ Aᵀw
    push: Program  # (x, v) ↦ Av

    def extend(self, state: State, found: Evaluation) -> PenalizedPoint:
        outer, values = state.method, self.program(found.x)[1]
        # A probe is to show how ∇L changes while the multipliers do not.
        probing = outer.task == PROBING
        multipliers = outer.estimates(jnp.where(probing, _iterate_of(state).values, values))
        gauge = when(
            (outer.task == REVIEWING) | (outer.task == SURVEYING),
            lambda _: self._gauge(state, _as_modelled(state, found), multipliers),
            outer.gauge,
        )
        transposed = self.pull(found.x, multipliers)
        return PenalizedPoint(found.x, found.f, found.g, values, transposed, gauge=gauge)

    def _gauge(self, state: State, point: Evaluation, multipliers: jax.Array) -> Gauge:
        outer, x = state.method, point.x
        by_rows = _lengths(lambda step: self.push(x, movable(state, step)), multipliers)
        by_columns = _lengths(lambda weights: movable(state, self.pull(x, weights)), x)

        def rescale(sizes: Sizes) -> Sizes:
            even = optimality.equilibrated(sizes, point, by_rows, by_columns)
            return sizes.rescaled(
                x, even, jnp.minimum(outer.failures, 1), jnp.sum(outer.rows.is_equality), UNEVEN
            )

        sizes = when(outer.task == SURVEYING, rescale, outer.gauge.sizes).reaching(point)
        fine, own, coarse = jax.lax.map(by_rows, jnp.stack([sizes.fine(x), x, sizes.coarse(x)]))
        terms = by_columns(optimality.weights(sizes, point, multipliers, fine))
        gauge = Gauge(sizes, optimality.spans(fine, own), coarse, terms)
        return select(jnp.isfinite(point.f + jnp.sum(0 * x)), gauge, outer.gauge)


def _lengths(product: Product, like: jax.Array) -> Product:
    """From v ↦ Mv, an estimate of v ↦ the length of each row of M diag(v)."""

    def lengths(scales: jax.Array) -> jax.Array:
        def add(seed: jax.Array, total: jax.Array) -> jax.Array:
            return jnp.hypot(total, product(pattern(scales, seed) * scales))

        # The mean square of the pattern is 7/12.
        total = jax.lax.fori_loop(0, PRODUCTS, add, 0 * like) / (PRODUCTS * 7 / 12) ** 0.5
        return jnp.where(jnp.isfinite(total), total, 0)

    return lengths


class AugmentedLagrangian(ConstrainedMethod):
    """It counts, and limits, the iterations and evaluations of all rounds together."""

    inner: Method

    @classmethod
    def around(cls, inner: Method) -> "AugmentedLagrangian":
        return cls(
            name=f"the augmented Lagrangian around {inner.name}",
            inner=inner.replace(max_iter=NO_LIMIT, max_evals=NO_LIMIT),
            safeguards=inner.safeguards,
            max_iter=inner.max_iter,
            max_evals=inner.max_evals,
        )

    def constrained(self, general: General, layout: Layout) -> tuple[Self, Evaluator]:
        evaluator = WithProducts(general.program, *with_products(general, layout))
        return self.replace(rows=general.rows), evaluator

    def prepare(self, layout: Layout, x0: PyTree, bounded: Region) -> tuple[Self, Region]:
        inner, region = self.inner.prepare(layout, x0, bounded)
        return self.replace(inner=inner), region

    def for_state(self, state: State) -> Self:
        return super().for_state(state).replace(inner=self.inner.for_state(state.method.inner))

    def check_state(self, state: State) -> None:
        super().check_state(state)
        self.inner.check_state(state.method.inner)

    def suit(self, state: State) -> State:
        inner = wrapper.suited(self.inner, state.method.inner)
        return state.replace(method=state.method.replace(inner=inner))

    def blank(self, x: jax.Array, dtype: jax.typing.DTypeLike) -> PenalizedPoint:
        assert self.rows is not None
        fields = blank_fields(x, self.rows)
        return PenalizedPoint(jacobian_t_multipliers=jnp.zeros_like(x), **fields)

    def set_up(self, layout: Layout, x: jax.Array, region: Region) -> Setup:
        assert self.rows is not None
        inner = wrapper.start(self.inner, layout, x, region)
        outer = Outer.around(inner, self.rows)
        return Setup(inner.trial, inner.box, outer, inner.status)

    def inherit(self, state: State, earlier: State) -> tuple[Outer, jax.Array]:
        """The multipliers, the inner metric, and all but one raise of ρ, lest those add up."""
        outer, old = state.method, earlier.method
        learned, usable = self.inner.inherit(outer.inner, old.inner)
        warm = outer.inner.replace(method=learned, phase=jnp.int32(RESUMING))
        outer = outer.replace(
            inner=select(usable & (old.inner.phase != STARTING), warm, outer.inner),
            multipliers=old.multipliers,
            raises=jnp.maximum(old.raises - 1, 0),
        )
        return outer, was_feasible(earlier) & jnp.isfinite(old.multipliers).all()

    def changes(self, state: State, point: PenalizedPoint) -> jax.Array:
        return state.method.gauge.changes

    @property
    def operator(self) -> Any:
        return self.inner.operator

    def tangent(self, state: State, vector: jax.Array) -> jax.Array:
        """A gradient, less Aᵀλ."""
        vector -= _iterate_of(state).jacobian_t_multipliers
        if state.box is not None:
            vector = jnp.where(state.box.touches(state.current.x), 0, vector)
        return self.inner.tangent(state.method.inner, vector)

    def step_length(self, state: State) -> jax.Array:
        return self.inner.step_length(state.method.inner)

    def measured(self, state: State, found: Evaluation) -> PenalizedPoint:
        assert isinstance(found, PenalizedPoint)
        rows, x = state.method.rows, found.x
        violations = jnp.where(is_vacuous(rows, found.values), 0, rows.violations(found.values))
        slope = found.g - found.jacobian_t_multipliers
        feasibility = largest_share(violations, found.gauge.spans)
        return found.replace(
            f=jnp.asarray(found.f, x.dtype),
            g_max=max_norm(slope if state.box is None else state.box.free_gradient(x, slope)),
            x_max=max_norm(x),
            violation=jnp.max(violations, initial=0),
            feasible=feasibility <= Tolerances(state.layout.eps).nearly_feasible,
        )

    def step(self, state: State, arrival: Arrival) -> tuple[State, Report]:
        point: Any = arrival.point
        outer = state.method.replace(gauge=select(arrival.due, point.gauge, state.method.gauge))
        arrival = arrival.replace(point=point.replace(gauge=None))
        return super().step(state.replace(method=outer), arrival)

    def begin(self, state: State) -> Outer:
        return _surveyed(state, state.method, _iterate_of(state))

    def observe(self, state: State, point: Evaluation) -> tuple[Outer, Report]:
        assert isinstance(point, PenalizedPoint)
        task, nit = state.method.task, state.method.inner.nit

        def between_rounds(carry: tuple[Outer, jax.Array]) -> tuple[Outer, jax.Array]:
            outer, running = carry
            probing = outer.replace(task=jnp.int32(PROBING))
            other = select(task == REVIEWING, probing, _surveyed(state, outer, point)), running
            # To read the inner solver from `state` would keep a second copy of its pairs alive.
            reviewed = self._reviewed(state.replace(method=outer), point)
            return select(task == PROBING, reviewed, other)

        outer = when(task == SOLVING, lambda outer: self._advance(outer, point), state.method)
        outer, verdict = when(task != SOLVING, between_rounds, (outer, code(Status.RUNNING)))
        iterated, stopped = outer.inner.nit > nit, (task == REVIEWING) | (task == SURVEYING)
        return outer, Report(iterated | (stopped & point.finite), iterated, verdict)

    def _advance(self, outer: Outer, point: PenalizedPoint) -> Outer:
        """Tell the inner solver, and see whether its round is over."""
        inner, gauge = (
            wrapper.advance(
                self.inner.replace(warm=self.warm), outer.inner, outer.augmented(point)
            ),
            outer.gauge,
        )
        slope = self.inner.tangent(inner, inner.free_gradient()) * gauge.sizes.coarse(point.x)
        slope, gaps = norm(slope), abs(outer.gaps(point.values))
        first_slope = jnp.where(outer.first_slope == 0, slope, outer.first_slope)
        coming = jnp.linalg.norm(outer.penalties * gaps * gauge.changes)
        unmet = largest_share(gaps, gauge.spans) > Tolerances(inner.layout.eps).complementary
        enough = unmet & (slope <= LOOSENESS * jnp.minimum(coming, first_slope))
        over = inner.done | (enough & (inner.nit > outer.inner.nit))
        task = jnp.where(over, REVIEWING, outer.task)
        return outer.replace(inner=inner, task=task, first_slope=first_slope)

    def propose(self, state: State) -> tuple[Outer, Proposal]:
        def aside(_: jax.Array) -> jax.Array:
            inner, here = outer.inner, _iterate_of(state)
            beside = probe(state, outer.gauge.sizes, here.g - here.jacobian_t_multipliers)
            beside = jnp.where(_is_away(inner), here.x, self._allowed(inner, here.x, beside))
            end = jnp.where(inner.done, step.answer(inner).x, inner.current.x)
            return jnp.where(outer.task == PROBING, beside, end)

        outer = state.method
        reviewing = (outer.task == REVIEWING) | (outer.task == PROBING)
        return outer, Proposal(when(reviewing, aside, outer.inner.trial), code(Status.RUNNING))

    def _allowed(self, inner: State, x: jax.Array, target: jax.Array) -> jax.Array:
        """A point toward the target that keeps to the inner solver's linear constraints."""
        return inner.asking(x + self.inner.tangent(inner, target - x)).trial

    def _stationarity(self, state: State, probed: PenalizedPoint) -> tuple[Sizes, jax.Array]:
        """The sizes after the probe, and the error in ∇L = 0 at the iterate."""
        inner, gauge, here = state.method.inner, state.method.gauge, _iterate_of(state)
        slope, there = (each.g - each.jacobian_t_multipliers for each in (here, probed))
        free = self.inner.tangent(inner, inner.free_gradient(Evaluation(here.x, here.f, slope)))
        point, known = _as_modelled(state, here), gauge.sizes.elsewhere()
        changes = [movable(state, each) for each in (there - slope, probed.g - here.g)]
        whole, own = (
            known.stiffened(point, probed.x - here.x, each, changes[1], slope) for each in changes
        )
        # Scales set the penalties, so they must not grow with the multipliers that those make.
        sizes = whole.replace(stiffness=own.stiffness).reaching(point)
        return sizes, optimality.stationarity(sizes, point, movable(state, free), gauge.terms)

    def _is_stationary(self, error: jax.Array, limits: Tolerances) -> jax.Array | bool:
        """High penalties make a narrow valley, in which the inner solver may rest too soon."""
        inner = self.inner
        users_own = inner.has_tolerance or inner.ftol is not None or inner.xtol is not None
        return users_own or error <= max(limits.nearly_stationary, STATIONARY)

    def _reviewed(self, state: State, probed: PenalizedPoint) -> tuple[Outer, jax.Array]:
        """Update the multipliers and the penalties after a round. Also gives any verdict."""
        outer, point, limits = state.method, _iterate_of(state), Tolerances(state.layout.eps)
        sizes, stationarity = self._stationarity(state, probed)
        inner, gauge = outer.inner, outer.gauge.replace(sizes=sizes)
        gaps, multipliers = abs(outer.gaps(point.values)), outer.estimates(point.values)
        error, gain = largest_share(gaps, gauge.spans), _gain(state, sizes, point)
        met, close = error <= limits.complementary, error <= limits.stationary
        # Both rounds' gaps are in the same units.
        reaches = _reaches(gauge, point)
        shrinkage = largest_share(gaps, reaches) / largest_share(outer.last_gaps, reaches)
        stagnant = jnp.where(~met & (shrinkage > 0.9), outer.stagnant + 1, 0)

        solved = is_success(inner.status) & self._is_stationary(stationarity, limits)
        failed = inner.done & ~solved
        failures = jnp.where(failed, outer.failures + 1, 0)
        grown = has_grown(state, point.x, jnp.maximum(max_norm(outer.anchor), 1), limits.far)
        away = _is_away(inner) | (inner.done & ~is_success(inner.status) & grown)
        # Far out, a constraint is met if it is small beside its terms.
        violations = outer.rows.violations(point.values)
        met_far_out = largest_share(violations, gauge.changes) <= limits.conflict

        # Multipliers that dwarf ∇f, and still achieve nothing, show that the constraints conflict.
        dwarfed = gain <= limits.conflict * jnp.max(abs(multipliers) * gauge.changes, initial=0)
        exhausted = outer.raises >= round(-1.5 * math.log(limits.eps, GROWTH))
        conflicting = ((stagnant >= PATIENCE) & dwarfed) | exhausted
        escaping = conflicting & ~outer.escaped
        distant = largest_share(gaps, reaches) > NEAR
        nudging = (~outer.nudged | distant) & ~away & self.safeguards
        walled = has(inner.status, Status.NONFINITE_NEARBY)
        failure = jnp.where(is_success(inner.status), code(Status.NO_PROGRESS), inner.status)
        verdict = first_status(
            (inner.status >= Status.BAD_DIAGONAL.value, inner.status),
            (nudging & ~outer.nudged, Status.RUNNING),
            (met & has(inner.status, Status.ZERO_GRADIENT) & (state.nit > 0), Status.CONVERGED),
            (met & solved, inner.status),
            (close & solved & (stagnant > 1), Status.ROUNDING_LIMIT),
            (away & met_far_out & has(inner.status, Status.NO_FINITE_MINIMUM), inner.status),
            (away & met_far_out, Status.UNBOUNDED),
            (~away & (failures >= PATIENCE) & (close | walled), failure),
            (~conflicting | escaping, Status.RUNNING),
            (state.best.feasible, Status.NO_PROGRESS),  # type: ignore[attr-defined]
            (True, Status.INFEASIBLE),
        )

        too_high = close & is_success(inner.status) & ~solved
        raising = away | ~((shrinkage <= 1 / 2) | met | too_high)
        # The penalties that suited a distant start would make the last rounds needlessly stiff.
        lowered = jnp.clip(_suited(outer, gain), outer.weight / GROWTH, outer.weight)
        # Far from the constraints, lower penalties could let x run away, and so lower them further.
        least = distant.astype(gain.dtype)
        outer = outer.replace(
            task=jnp.int32(SURVEYING),
            gauge=gauge,
            penalties=least * outer.penalties,
            weight=jnp.where(failed, 0, jnp.where(raising, GROWTH * outer.weight, lowered)),
            raises=outer.raises + raising.astype(jnp.int32) - too_high.astype(jnp.int32),
            stagnant=stagnant,
            failures=failures,
            nudged=outer.nudged | nudging,
        )
        onward = outer.replace(multipliers=multipliers, last_gaps=gaps)
        onward = select(raising | failed, onward, _penalized(onward, point))
        # After a run to infinity, the round is begun again under the higher penalties.
        lost = away | has(inner.status, Status.NONFINITE_START)
        start, outer = select(lost, (outer.anchor, outer), (point.x, onward))
        nudge = NUDGE * pattern(start, jnp.int32(0)) * sizes.natural(start)
        nudge = displaced(state.box, start, nudge)
        target = jnp.where(escaping, escape(state, sizes, jnp.int32(0)), nudge)
        start = jnp.where(escaping | nudging, self._allowed(inner, start, target), start)
        afresh = outer.forgetting().replace(escaped=escaping, raises=jnp.int32(ESCAPE_RAISES))
        outer = select(escaping, afresh, outer)
        return outer.replace(inner=wrapper.reopen(inner, start, keep=~(failed | escaping))), verdict


def _iterate_of(state: State) -> PenalizedPoint:
    assert isinstance(state.current, PenalizedPoint)
    return state.current


def _as_modelled(state: State, point: Evaluation) -> Evaluation:
    """Without the slopes that play no part: of fixed variables, and infinite ones on a bound."""
    g = movable(state, jnp.where(jnp.isfinite(point.g), point.g, 0))
    return Evaluation(point.x, point.f.astype(g.dtype), g)


def _is_away(inner: State) -> jax.Array:
    return has(inner.status, Status.UNBOUNDED) | has(inner.status, Status.NO_FINITE_MINIMUM)


def _surveyed(state: State, outer: Outer, point: PenalizedPoint) -> Outer:
    """Ready for a round from this point, with a weight that suits it, if it has none."""
    changes, gain = outer.gauge.changes, _gain(state, outer.gauge.sizes, point)
    # f changes on the way to the constraints, which may be many times the size of x.
    violations = jnp.where(changes > 0, outer.rows.violations(point.values), 0)
    distance = jnp.fmax(largest_share(violations, changes), 1)
    first = _suited(outer, positive_or_one(gain * distance))
    return _penalized(outer.replace(weight=jnp.where(outer.weight > 0, outer.weight, first)), point)


def _penalized(outer: Outer, point: PenalizedPoint) -> Outer:
    """Ready for a round from this point, with penalties of its weight, and no less than it has."""
    reaches = _reaches(outer.gauge, point)
    # If the constraints still conflict after a jump, the violation is least in the user's units.
    hopeless = outer.escaped & (outer.stagnant >= PATIENCE - 1)
    reaches = jnp.where(hopeless, jnp.max(reaches, initial=0), reaches)
    least = jnp.where(hopeless, 0, outer.penalties)
    return outer.replace(
        task=jnp.int32(SOLVING),
        penalties=jnp.maximum(outer.weight / reaches / reaches, least),
        anchor=point.x,
        first_slope=jnp.zeros_like(outer.weight),
    )


def _gain(state: State, sizes: Sizes, point: PenalizedPoint) -> jax.Array:
    """How much f changes if one variable changes by its own size."""
    return max_norm(_as_modelled(state, point).g * sizes.coarse(point.x))


def _suited(outer: Outer, gain: jax.Array) -> jax.Array:
    return FIRST_PENALTY * gain * GROWTH ** outer.raises.astype(gain.dtype)


def _reaches(gauge: Gauge, point: PenalizedPoint) -> jax.Array:
    """How much each constraint changes if x changes by its own size, or its value if more."""
    values = jnp.where(jnp.isfinite(point.values), abs(point.values), 0)
    return positive_or_one(gauge.changes + values)
