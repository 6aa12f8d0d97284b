"""What the methods for general constraints share: their points, their probes and their jumps."""

import abc
import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import StagedMethod
from jaxvm.machine.state import MethodState, State
from jaxvm.machine.warmth import NOISE_WIDTH
from jaxvm.methods.constrained.optimality import LOCAL_STEP, ROUNDING_UNITS, Sizes
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.general import Rows
from jaxvm.space.vectors import noise
from jaxvm.staging.records import Record, static

# The jumps away from the least violation, as shares of x.
ESCAPES = (0.1, 1.0)


class ConstrainedPoint(Evaluation):
    """A point with the values of its constraints. Feasible points are better than all others."""

    values: jax.Array
    _: dataclasses.KW_ONLY
    # These are measured on arrival.
    violation: Any = None  # the largest
    feasible: Any = None  # whether each is negligible

    @property
    def finite(self) -> jax.Array:
        return super().finite & jnp.isfinite(self.violation)

    @property
    def featureless(self) -> jax.Array:
        """Never, since the constraints may lead somewhere."""
        return jnp.bool(False)

    def improves_on(self, best: Self, moved: jax.Array | bool) -> jax.Array:
        lower = super().improves_on(best, moved)
        nearer = (self.violation < best.violation) | ((self.violation == best.violation) & lower)
        return jnp.where(best.feasible, self.feasible & lower, self.feasible | nearer)


class LinearizedPoint(ConstrainedPoint):
    """With the Jacobian A, which has a row for each constraint."""

    jacobian: jax.Array


def blank_fields(x: jax.Array, rows: Rows) -> dict[str, Any]:
    """Those of a `ConstrainedPoint` that has yet to be evaluated."""
    blank = Evaluation.unknown(x, x.dtype)
    values = jnp.full(rows.count, blank.f)
    return vars(blank) | {"values": values, "violation": blank.f, "feasible": jnp.bool(False)}


def is_vacuous(rows: Rows, values: jax.Array) -> jax.Array:
    """Which are inequalities with infinite room, as `limit - x` is for a limit of ∞."""
    return ~rows.is_equality & jnp.isposinf(values)


class ConstrainedState(Record, MethodState):
    """What the records of these methods have in common."""

    rows: Rows = static()

    def latest_multipliers(self) -> jax.Array:
        raise NotImplementedError

    def result_fields(self, answer: ConstrainedPoint) -> dict[str, Any]:
        return {
            "multipliers": self.rows.unpack(self.latest_multipliers()),
            "constraint_values": self.rows.unpack(answer.values),
            "violation": answer.violation,
        }


class ConstrainedMethod(StagedMethod):
    """A method for h(x) = 0 and c(x) ≥ 0. Its own tests end it."""

    flat = takes_constraints = True

    rows: Rows | None = static(default=None, repr=False)  # known once there is a problem

    @property
    def persistent(self) -> bool:
        return False

    @abc.abstractmethod
    def changes(self, state: State, point: Any) -> jax.Array:
        """How much each constraint changes if x changes by its coarse size."""

    def recognizes(self, state: State, found: Any, beside: Any) -> jax.Array:
        old: Any = state.current
        allowed = state.layout.eps**NOISE_WIDTH * (self.changes(state, found) + abs(found.values))
        allowed += jnp.where(beside.finite, abs(beside.values - found.values), 0)
        moved = jnp.any(abs(found.values - old.values) > allowed)
        return super().recognizes(state, found, beside) & ~moved

    def for_state(self, state: State) -> Self:
        return super().for_state(state).replace(rows=state.method.rows)

    def check_state(self, state: State) -> None:
        super().check_state(state)
        if self.rows is not None and self.rows.with_linear(0) != state.method.rows.with_linear(0):
            raise ValueError(
                f"state is for {state.method.rows.outline()}, but these are {self.rows.outline()}. "
                "Give the constraints that it began with, or start afresh from result.x."
            )


def was_feasible(state: State) -> jax.Array:
    """Whether a solve found a feasible point. If not, its multipliers only grew."""
    assert isinstance(state.best, ConstrainedPoint)
    return state.best.feasible


def movable(state: State, array: jax.Array) -> jax.Array:
    """A vector, or a matrix's rows, with zeros for the fixed variables."""
    return array if state.box is None else jnp.where(state.box.lower < state.box.upper, array, 0)


def pattern(x: jax.Array, seed: jax.Array) -> jax.Array:
    """Irregular shares of both signs, between ½ and 1 in size, for a step that breaks symmetry."""
    draws = noise(x, seed)
    return (jnp.sign(draws) + draws) / 2


def displaced(box: Box | None, x: jax.Array, step: jax.Array) -> jax.Array:
    """x + step, or x − step for a variable that would leave its bounds."""
    if box is None:
        return x + step
    return box.clip(jnp.where((x + step < box.lower) | (x + step > box.upper), x - step, x + step))


def probe(state: State, sizes: Sizes, residual: jax.Array) -> jax.Array:
    """A point just downhill of the iterate, at which to measure the curvature."""
    x, eps = state.current.x, state.layout.eps
    widths = min(eps ** (1 / 3), LOCAL_STEP / 10) * sizes.natural(x)
    widths = jnp.maximum(widths, 2 * ROUNDING_UNITS * eps * abs(x)) * abs(pattern(x, state.nfev))
    return displaced(state.box, x, jnp.where(residual > 0, -widths, widths))


def escape(state: State, sizes: Sizes, attempt: jax.Array) -> jax.Array:
    """A point some way from the best one, whose violation may be only a saddle."""
    x = state.best.x
    first, later = (jnp.asarray(each, x.dtype) for each in ESCAPES)
    share = jnp.where(attempt == 0, first, later)
    return displaced(state.box, x, share * pattern(x, attempt) * sizes.coarse(x))


def has_grown(state: State, x: jax.Array, size: jax.Array, factor: float) -> jax.Array:
    """Whether a variable is past `factor` times `size`, with no bound ahead to stop it."""
    box = state.box
    open_ended = box is None or jnp.isinf(jnp.where(x > 0, box.upper, box.lower))
    return jnp.any(open_ended & (abs(x) / factor > size))
