"""The augmented Lagrangian method (Hestenes; Powell; Rockafellar), around any other.

In each round the inner solver minimizes, within the bounds,

    f + Σ (ρᵢ eᵢ / 2 − λᵢ) eᵢ,    with e = h for an equality, and min(c, λ/ρ) for an inequality.

Then λ ← λ − ρe, and ρ is raised if e has not halved. A round ends early, once the gradient is small
beside the change that this will make. The inner solver keeps what it has learned, and its own
stopping rule judges the last round. No Jacobian is formed.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxvm.machine import step
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Evaluator, Method, Proposal, Report, Setup
from jaxvm.machine.state import State
from jaxvm.machine.status import Status, code, first_status, has, is_success
from jaxvm.methods.constrained.method import (
    ConstrainedMethod,
    ConstrainedPoint,
    ConstrainedState,
    Sizes,
    Tolerances,
    blank_fields,
    escape,
    has_grown,
    is_vacuous,
    largest_share,
    movable,
    positive_or_one,
)
from jaxvm.objective.constraints import General, with_products
from jaxvm.safeguards import wrapper
from jaxvm.space.checks import NO_LIMIT
from jaxvm.space.feasible.general import Rows
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import max_norm, noise, norm
from jaxvm.staging.control import select, when
from jaxvm.staging.program import Program
from jaxvm.staging.records import PyTree

# What the next evaluation is for: the inner solver; or a review of where that ended; or a survey of
# a point from which it is to start afresh.
SOLVING, REVIEWING, SURVEYING = range(3)
# So many random products measure the length of every constraint's gradient.
PRODUCTS = 8

# A round ends when the gradient is this share of its first value, and of the change to come.
LOOSENESS = 0.1

# The first ρ, in units in which the gradients of f and of each constraint have length 1.
FIRST_PENALTY, GROWTH = 10, 10
# Rounds in a row that may fail, or leave the constraints as they were.
PATIENCE = 3
# After a jump from the least violation, so many raises of ρ keep f from pulling x back.
ESCAPE_RAISES = 3


class PenalizedPoint(ConstrainedPoint):
    """With the products of the Jacobian A that the method asked for."""

    jacobian_t_multipliers: jax.Array  # Aᵀλ, at the λ that this point's values suggest
    spans: jax.Array  # two rows: each constraint's change if x changes by its fine, or coarse, size


class Outer(ConstrainedState):
    """The method's own part of the state."""

    inner: State  # of the solver that minimizes the augmented Lagrangian
    task: jax.Array
    multipliers: jax.Array  # λ
    penalties: jax.Array  # ρ
    weight: jax.Array  # of the penalties, in the units of f
    raises: jax.Array  # of that
    spans: jax.Array
    sizes: Sizes
    anchor: jax.Array  # where this round began
    first_slope: jax.Array  # the length of the gradient there
    last_gaps: jax.Array  # their magnitudes there
    stagnant: jax.Array  # rounds in a row in which those hardly fell
    failures: jax.Array  # of the inner solver, in a row
    escaped: jax.Array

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
            spans=jnp.stack([none, none]),
            sizes=Sizes.at(x),
            anchor=x,
            first_slope=zero,
            last_gaps=none + jnp.inf,
            stagnant=count,
            failures=count,
            escaped=jnp.bool(False),
        )

    def forgetting(self) -> "Outer":
        return Outer.around(self.inner, self.rows).replace(sizes=self.sizes)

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

    def spans_from(self, state: State, product: Callable[[jax.Array], jax.Array]) -> jax.Array:
        """Those of the trial point, given v ↦ Av. Within a round, they are not measured again."""
        x = state.trial
        sizes = self.sizes.including(x)
        units = movable(state, jnp.stack([sizes.fine(x), sizes.coarse(x)]))

        def add(seed: jax.Array, total: jax.Array) -> jax.Array:
            steps = jnp.sign(noise(x, seed))[None] * units
            return jnp.hypot(total, jax.vmap(product)(steps))

        def measure(spans: jax.Array) -> jax.Array:
            total = jax.lax.fori_loop(0, PRODUCTS, add, 0 * spans) / PRODUCTS**0.5
            return jnp.where(jnp.isfinite(total), total, spans)

        return when(self.task != SOLVING, measure, self.spans)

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

    def latest_multipliers(self) -> jax.Array:
        return self.multipliers


class WithProducts(Evaluator):
    """Its program is that of `General`."""

    pull: Program  # (x, w) ↦ Aᵀw
    push: Program  # (x, v) ↦ Av

    def extend(self, state: State, found: Evaluation) -> PenalizedPoint:
        values = self.program(found.x)[1]
        transposed = self.pull(found.x, state.method.estimates(values))
        spans = state.method.spans_from(state, lambda step: self.push(found.x, step))
        return PenalizedPoint(found.x, found.f, found.g, values, transposed, spans)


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
        spans = jnp.zeros((2, self.rows.count), dtype)
        return PenalizedPoint(
            jacobian_t_multipliers=jnp.zeros_like(x), spans=spans, **blank_fields(x, self.rows)
        )

    def set_up(self, layout: Layout, x: jax.Array, region: Region) -> Setup:
        assert self.rows is not None
        inner = wrapper.start(self.inner, layout, x, region)
        outer = Outer.around(inner, self.rows)
        return Setup(inner.trial, inner.box, outer, inner.status)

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
        feasibility = largest_share(violations, found.spans[0])
        return found.replace(
            f=jnp.asarray(found.f, x.dtype),
            g_max=max_norm(slope if state.box is None else state.box.free_gradient(x, slope)),
            x_max=max_norm(x),
            violation=jnp.max(violations, initial=0),
            feasible=feasibility <= Tolerances(state.layout.eps).nearly_feasible,
        )

    def begin(self, state: State) -> Outer:
        return _surveyed(state, state.method, _iterate_of(state))

    def observe(self, state: State, point: Evaluation) -> tuple[Outer, Report]:
        assert isinstance(point, PenalizedPoint)
        solving = state.method.task == SOLVING

        def between_rounds(carry: tuple[Outer, jax.Array]) -> tuple[Outer, jax.Array]:
            outer, running = carry
            surveyed = _surveyed(state, outer, point), running
            return select(outer.task == REVIEWING, _reviewed(state, outer, point), surveyed)

        nit = state.method.inner.nit
        outer = when(solving, lambda outer: self._advance(outer, point), state.method)
        outer, verdict = when(~solving, between_rounds, (outer, code(Status.RUNNING)))
        iterated = outer.inner.nit > nit
        return outer, Report(iterated | (~solving & point.finite), iterated, verdict)

    def _advance(self, outer: Outer, point: PenalizedPoint) -> Outer:
        """Tell the inner solver, and see whether its round is over."""
        inner = wrapper.advance(self.inner, outer.inner, outer.augmented(point))
        slope = self.inner.tangent(inner, inner.free_gradient()) * outer.sizes.coarse(point.x)
        slope, gaps = norm(slope), abs(outer.gaps(point.values))
        first_slope = jnp.where(outer.first_slope == 0, slope, outer.first_slope)
        coming = jnp.linalg.norm(outer.penalties * gaps * outer.spans[1])
        unmet = largest_share(gaps, outer.spans[0]) > Tolerances(inner.layout.eps).complementary
        enough = unmet & (slope <= LOOSENESS * jnp.minimum(coming, first_slope))
        over = inner.done | (enough & (inner.nit > outer.inner.nit))
        task = jnp.where(over, REVIEWING, outer.task)
        return outer.replace(inner=inner, task=task, first_slope=first_slope)

    def propose(self, state: State) -> tuple[Outer, Proposal]:
        outer = state.method
        inner = outer.inner
        end = jnp.where(inner.done, step.answer(inner).x, inner.current.x)
        trial = jnp.where(outer.task == REVIEWING, end, inner.trial)
        return outer, Proposal(trial, code(Status.RUNNING))


def _iterate_of(state: State) -> PenalizedPoint:
    assert isinstance(state.current, PenalizedPoint)
    return state.current


def _surveyed(state: State, outer: Outer, point: PenalizedPoint) -> Outer:
    """Ready for a round from this point, with penalties that suit it."""
    outer, reaches = outer.replace(sizes=outer.sizes.including(point.x)), _reaches(point)
    # f changes on the way to the constraints, which may be many times the size of x.
    violations = jnp.where(point.spans[1] > 0, outer.rows.violations(point.values), 0)
    distance = jnp.fmax(largest_share(violations, point.spans[1]), 1)
    first = _suited(outer, positive_or_one(_gain(state, outer, point) * distance))
    weight = jnp.where(outer.weight > 0, outer.weight, first)
    return outer.replace(
        task=jnp.int32(SOLVING),
        penalties=weight / reaches / reaches,
        weight=weight,
        spans=point.spans,
        anchor=point.x,
        first_slope=jnp.zeros_like(weight),
    )


def _reviewed(state: State, outer: Outer, point: PenalizedPoint) -> tuple[Outer, jax.Array]:
    """Update the multipliers and the penalties where a round has ended. Also gives any verdict."""
    inner, limits = outer.inner, Tolerances(state.layout.eps)
    gaps, multipliers = abs(outer.gaps(point.values)), outer.estimates(point.values)
    error, gain = largest_share(gaps, point.spans[0]), _gain(state, outer, point)
    met, close = error <= limits.complementary, error <= limits.stationary
    # Both rounds' gaps are in the same units.
    shrinkage = largest_share(gaps, _reaches(point)) / largest_share(
        outer.last_gaps, _reaches(point)
    )
    halved = shrinkage <= 1 / 2
    stagnant = jnp.where(~met & (shrinkage > 0.9), outer.stagnant + 1, 0)

    solved = is_success(inner.status)
    failed = inner.done & ~solved
    failures = jnp.where(failed, outer.failures + 1, 0)
    grown = has_grown(state, point.x, jnp.maximum(max_norm(outer.anchor), 1), limits.far)
    levelled = has(inner.status, Status.NO_FINITE_MINIMUM)
    away = has(inner.status, Status.UNBOUNDED) | levelled | (failed & grown)
    # Far out, a constraint is met if it is small beside its terms.
    met_far_out = (
        largest_share(outer.rows.violations(point.values), point.spans[1]) <= limits.conflict
    )

    # Multipliers that dwarf ∇f, and still achieve nothing, show that the constraints conflict.
    dwarfed = gain <= limits.conflict * jnp.max(abs(multipliers) * point.spans[1], initial=0)
    exhausted = outer.raises >= round(-1.5 * math.log(limits.eps, GROWTH))
    conflicting = ((stagnant >= PATIENCE) & dwarfed) | exhausted
    escaping = conflicting & ~outer.escaped
    walled = has(inner.status, Status.NONFINITE_NEARBY)
    verdict = first_status(
        (inner.status >= Status.BAD_DIAGONAL.value, inner.status),
        (met & has(inner.status, Status.ZERO_GRADIENT) & (state.nit > 0), Status.CONVERGED),
        (met & solved, inner.status),
        (close & solved & ~halved, Status.ROUNDING_LIMIT),
        (away & met_far_out & levelled, Status.NO_FINITE_MINIMUM),
        (away & met_far_out, Status.UNBOUNDED),
        (~away & (failures >= PATIENCE) & (close | walled), inner.status),
        (~conflicting | escaping, Status.RUNNING),
        (state.best.feasible, Status.NO_PROGRESS),  # type: ignore[attr-defined]
        (True, Status.INFEASIBLE),
    )

    # The penalties that suited a distant start would make the last rounds needlessly stiff.
    raising = away | ~(halved | close)
    lowered = jnp.clip(_suited(outer, gain), outer.weight / GROWTH, outer.weight)
    outer = outer.replace(
        task=jnp.int32(SURVEYING),
        weight=jnp.where(raising, GROWTH * outer.weight, lowered),
        raises=outer.raises + raising.astype(jnp.int32),
        stagnant=stagnant,
        failures=failures,
    )
    onward = _surveyed(state, outer.replace(multipliers=multipliers, last_gaps=gaps), point)
    # After a run to infinity, the round is begun again under the higher penalties.
    start, outer = select(away | ~point.finite, (outer.anchor, outer), (point.x, onward))
    jump = escape(state, outer.sizes, jnp.int32(0))
    afresh = outer.forgetting().replace(escaped=escaping, raises=jnp.int32(ESCAPE_RAISES))
    start, outer = select(escaping, (jump, afresh), (start, outer))
    return outer.replace(inner=wrapper.reopen(inner, start, keep=~(failed | escaping))), verdict


def _suited(outer: Outer, gain: jax.Array) -> jax.Array:
    return FIRST_PENALTY * gain * GROWTH ** outer.raises.astype(gain.dtype)


def _gain(state: State, outer: Outer, point: PenalizedPoint) -> jax.Array:
    """How much f changes if one variable changes by its own size."""
    changes = abs(movable(state, point.g)) * outer.sizes.coarse(point.x)
    return max_norm(jnp.where(jnp.isfinite(changes), changes, 0))


def _reaches(point: PenalizedPoint) -> jax.Array:
    """The same for each constraint, or its value if that is more."""
    values = jnp.where(jnp.isfinite(point.values), abs(point.values), 0)
    return positive_or_one(point.spans[1] + values)
