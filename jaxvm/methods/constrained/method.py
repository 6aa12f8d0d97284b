"""What the methods for general constraints share: their points, and how they judge one.

Each error in the Karush–Kuhn–Tucker conditions is a backward one: the relative change of x that
would account for it. A constraint's value is compared with its gradient. An entry of ∇L is compared
with the terms that it sums, and with how fast it has been seen to change. So units play no part,
and no estimate of the Hessian is taken on trust.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import StagedMethod
from jaxvm.machine.state import MethodState, State
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.general import Rows
from jaxvm.space.vectors import noise
from jaxvm.staging.records import Record, static

# A sum is taken to be wrong by up to this many roundings of its terms.
ROUNDING_UNITS = 8
# A variable that has stayed near zero counts as this share of the largest.
LEAST_SIZE = 1e-3
# Only a step this short, as a share of x, tells of the curvature at its end.
LOCAL_STEP = 1e-2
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

    def for_state(self, state: State) -> Self:
        return super().for_state(state).replace(rows=state.method.rows)

    def check_state(self, state: State) -> None:
        super().check_state(state)
        if self.rows is not None and self.rows.with_linear(0) != state.method.rows.with_linear(0):
            raise ValueError(
                f"state is for {state.method.rows.outline()}, but these are {self.rows.outline()}. "
                "Give the constraints that it began with, or start afresh from result.x."
            )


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


def escape(state: State, sizes: "Sizes", attempt: jax.Array) -> jax.Array:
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


class Tolerances:
    """The default rule: the errors at which to stop, and those to accept if no step helps."""

    def __init__(self, eps: float) -> None:
        self.eps = eps
        self.stationary = max(1e-8, 200 * eps)
        self.feasible = max(1e-13, ROUNDING_UNITS * eps)
        self.complementary = max(1e-11, 200 * eps)
        self.nearly_stationary = eps ** (1 / 3)
        self.nearly_feasible = max(1e-9, 200 * eps)
        # A variable that ends far below its size is resolved down to this share of it.
        self.depth = max(LEAST_SIZE, min(100 * eps / self.stationary, 1))
        # Of the violation's gradient, where the constraints cannot be met.
        self.conflict = max(1e-6, 1000 * eps)
        # x may be running away once it has grown by the first factor, and is by the second.
        self.far, self.horizon = eps**-0.5, max(1e12, eps**-1.25)


class Errors(Record):
    """How far the iterate is from a solution."""

    stationarity: jax.Array
    feasibility: jax.Array
    complementarity: jax.Array  # the room left by a constraint or bound that has a multiplier
    distance: jax.Array  # as the method's model predicts it
    # In the user's units:
    residual: jax.Array  # max |∇L|
    violation: jax.Array

    @classmethod
    def unknown(cls, dtype: jax.typing.DTypeLike) -> "Errors":
        return cls(*[jnp.full((), jnp.inf, dtype)] * len(dataclasses.fields(cls)))

    @property
    def largest(self) -> jax.Array:
        return jnp.maximum(self.stationarity, jnp.maximum(self.feasibility, self.complementarity))

    def are_tolerable(self, limits: Tolerances) -> jax.Array:
        """Whether they make a success, if no step can lessen them."""
        return (
            (self.stationarity <= limits.nearly_stationary)
            & (self.feasibility <= limits.nearly_feasible)
            & (self.complementarity <= limits.stationary)
        )


class Sizes(Record):
    """The size of each variable. Zero has none, so it borrows from the past and the others."""

    extent: jax.Array  # the largest |xᵢ| so far, up to 1
    first: jax.Array  # the largest at the start, or 1 if that is more

    @classmethod
    def at(cls, x: jax.Array) -> "Sizes":
        return cls(jnp.minimum(abs(x), 1), jnp.max(abs(x), initial=1))

    def including(self, x: jax.Array) -> "Sizes":
        return self.replace(extent=jnp.maximum(self.extent, jnp.minimum(abs(x), 1)))

    def fine(self, x: jax.Array) -> jax.Array:
        """To judge accuracy by. While one variable runs away, another may shrink as fast."""
        far = self.first * Tolerances(float(jnp.finfo(x.dtype).eps)).far
        borrowed = jnp.maximum(self.extent, LEAST_SIZE * self._largest)
        return jnp.maximum(abs(x), borrowed * (far / jnp.maximum(jnp.max(abs(x)), far)))

    def coarse(self, x: jax.Array) -> jax.Array:
        """To choose steps by."""
        return jnp.maximum(abs(x), self._largest)

    def own(self, x: jax.Array) -> jax.Array:
        """With nothing borrowed from the others, unless a variable has always been zero."""
        return jnp.where(self.extent > 0, jnp.maximum(abs(x), self.extent), self._largest)

    @property
    def _largest(self) -> jax.Array:
        return positive_or_one(jnp.max(self.extent))


def stationarity(
    residual: jax.Array,
    gradient: jax.Array,
    terms: jax.Array,
    stiffness: jax.Array,
    size: jax.Array,
) -> jax.Array:
    """The error in ∇L = 0. `terms` sums the magnitudes of what `residual` sums."""
    eps = float(jnp.finfo(size.dtype).eps)
    rounding = 2 * ROUNDING_UNITS * eps * jnp.max(terms * size) / size
    # Redundant constraints can have huge multipliers that cancel, which excuses nothing.
    scale = jnp.minimum(terms, jnp.max(abs(gradient) * size) / size) + stiffness
    return largest_share(abs(residual) - rounding, scale)


def stiffened(stiffness: jax.Array, change: jax.Array, length: jax.Array) -> jax.Array:
    """The change in a derivative for a relative step of 1, after a step of this `length`."""
    return jnp.where(length < LOCAL_STEP, jnp.fmax(abs(change) / length, stiffness / 2), 0)


def largest_share(parts: jax.Array, wholes: jax.Array) -> jax.Array:
    """max partᵢ / wholeᵢ over the positive parts, or 0."""
    return jnp.max(jnp.where(parts <= 0, 0, parts / wholes), initial=0)


def positive_or_one(value: jax.Array) -> jax.Array:
    return jnp.where(value > 0, value, 1)
