"""The test of a point, which both methods for general constraints use.

Each error in the Karush–Kuhn–Tucker conditions is a backward one: the relative change of x that
would account for it. A constraint's value is compared with the terms of its linearization. An entry
of ∇L is compared with the terms that it sums, and with how fast it has been seen to change nearby.
All of these are in the units of what they judge, and no estimate of the Hessian is taken on trust.

Only a variable near zero needs a size from elsewhere. It gets the distance over which it would
matter to f, or to the constraints.
"""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.space.feasible.box import Box
from jaxvm.space.vectors import max_norm
from jaxvm.staging.records import Record

# A sum is taken to be wrong by up to this many roundings of its terms.
ROUNDING_UNITS = 8
# Only a step this short, as a share of x, tells of the curvature at its end.
LOCAL_STEP = 1e-2
# A variable that tends to zero, along with all that could give it a size, keeps this share of its
# scale.
LEAST_SIZE = 1e-5
# Where a constraint's gradient vanishes, its multiplier makes ∇L as stiff as you like. That counts
# only up to this multiple of the slopes of f.
SHARPEST = 1e3
# The rounds of `equilibrated`. One is enough for a dense Jacobian.
SWEEPS = 3

Product = Callable[[jax.Array], jax.Array]


class Tolerances:
    """The default rule: the errors at which to stop, and those to accept if no step helps."""

    def __init__(self, eps: float) -> None:
        self.eps = eps
        self.stationary = max(1e-8, 200 * eps)
        self.feasible = max(1e-13, 2 * eps)
        self.complementary = max(1e-11, ROUNDING_UNITS * eps)
        self.nearly_stationary = min(eps ** (1 / 3), 1e-3)
        self.nearly_feasible = max(1e-9, 200 * eps)
        # x may be far from the origin, so a share of x itself must be this much smaller.
        self.offset = self.complementary / self.stationary
        # Of the violation's gradient, where the constraints cannot be met.
        self.conflict = max(1e-6, 1000 * eps)
        # x may be running away once it has grown by the first factor, and is by the second.
        self.far, self.horizon = eps**-0.5, max(1e12, eps**-1.25)

    @classmethod
    def of(cls, x: jax.Array) -> "Tolerances":
        return cls(float(jnp.finfo(x.dtype).eps))


class Errors(Record):
    """How far the iterate is from a solution."""

    stationarity: jax.Array
    feasibility: jax.Array
    complementarity: jax.Array  # the room left by a constraint that has a multiplier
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
    """What is known of each variable's size. A point given here has no slope in fixed ones."""

    scales: jax.Array  # typical changes
    origin: jax.Array  # the distance from here is one too
    reach: jax.Array  # how far a variable must go to change f by all of its `energy`
    stiffness: jax.Array  # how much each entry of ∇L would change if x went as far
    local_stiffness: jax.Array  # as much of that as is known to hold at the iterate
    extent: jax.Array  # the largest |xᵢ| so far, up to 1
    first: jax.Array  # the largest |xᵢ| at the start, or 1 if that is more

    @classmethod
    def at(cls, x: jax.Array) -> "Sizes":
        zeros, largest = jnp.zeros_like(x), jnp.max(abs(x), initial=0)
        extent = jnp.minimum(largest, 1)
        scales = zeros + positive_or_one(extent)
        return cls(scales, zeros, zeros, zeros, zeros, extent, jnp.maximum(largest, 1))

    def coarse(self, x: jax.Array) -> jax.Array:
        """To choose steps by."""
        return jnp.maximum(abs(x - self.origin), self.scales)

    def natural(self, x: jax.Array) -> jax.Array:
        """To probe by. A variable that is far from the origin is not large for that."""
        return jnp.clip(self.reach, self._least(x), self.coarse(x))

    def fine(self, x: jax.Array) -> jax.Array:
        """To judge accuracy by."""
        return jnp.maximum(abs(x), jnp.clip(self.reach, self._least(x), self.scales))

    def energy(self, point: Evaluation) -> jax.Array:
        """What the rounding of f, or of x, is a share of."""
        return self._first_order(point) + self._second_order(point.x, self.stiffness)

    def reaching(self, point: Evaluation) -> Self:
        """With the reach at this point."""
        extent = jnp.maximum(self.extent, jnp.minimum(max_norm(point.x), 1))
        reach = self.energy(point) / (abs(point.g) + self.stiffness)
        return self.replace(reach=jnp.where(jnp.isnan(reach), 0, reach), extent=extent)

    def stiffened(
        self,
        point: Evaluation,
        step: jax.Array,
        change: jax.Array,
        own: jax.Array,
        residual: jax.Array,
    ) -> Self:
        """After a step to or from this point, over which ∇L changed by `change`, and ∇f by `own`.

        The step's length is taken from the work that it does, which has no units of x. Curvature
        may be very local, as that of x log x is, so an entry counts only if it changed by more than
        its `residual`.
        """
        work, second = jnp.sum(abs(change * step)), self._second_order(point.x, abs(change))
        first = jnp.sqrt(self._first_order(point)) * jnp.sqrt(work)
        # An indefinite Hessian may do no work at all.
        plain = max_norm(step / jnp.maximum(abs(point.x), self.scales))
        length, extent = (
            jnp.fmax(work / jnp.hypot(first, each), plain)
            for each in (second, second / Tolerances.of(step).offset)
        )
        seen, local = jnp.where(length > 0, abs(change) / length, 0), extent < LOCAL_STEP
        fine = self.fine(point.x)
        most = abs(own) / length + SHARPEST * jnp.sum(abs(point.g) * fine) / fine
        sure = jnp.where(abs(change) >= abs(residual), jnp.fmin(seen, most), 0)
        sure = jnp.where(local, jnp.fmax(sure, self.local_stiffness / 2), 0)
        return self.replace(stiffness=jnp.fmax(seen, sure), local_stiffness=sure)

    def elsewhere(self) -> Self:
        """After a move that showed nothing of the curvature."""
        return self.replace(local_stiffness=jnp.zeros_like(self.local_stiffness))

    def guess(self, x: jax.Array) -> jax.Array:
        """The scales that suit a problem whose variables are in like units."""
        return jnp.maximum(abs(x), positive_or_one(self.extent))

    def rescaled(
        self, x: jax.Array, even: jax.Array, restarts: jax.Array, chain: jax.Array, spread: float
    ) -> Self:
        """With the `equilibrated` scales if the units differ. Restarts try those and the guess.

        Slopes are uneven by chance too, so that takes more than this `spread`. In a `chain` of so
        many equalities, a coefficient of 1/chain may be only a step of time.
        """
        tolerated = spread * jnp.maximum(chain, 1).astype(x.dtype)
        tolerated = jnp.where(restarts % 2, 0, jnp.where(restarts % 4, jnp.inf, tolerated))
        ratios = even / self.guess(x)
        uneven = jnp.max(ratios) > tolerated * jnp.min(ratios)
        scales = jnp.where(uneven, even, positive_or_one(self.extent))
        return self.replace(scales=scales, origin=jnp.where(uneven, x, 0))

    def gain(self, point: Evaluation) -> jax.Array:
        """How much f changes if one variable changes by its coarse size."""
        size = self.coarse(point.x)
        bend = max_norm(self.local_stiffness * size)
        return jnp.fmax(max_norm(point.g * size), bend / self.energy(point) * bend)

    def _first_order(self, point: Evaluation) -> jax.Array:
        limits = Tolerances.of(point.x)
        underflow = float(jnp.finfo(point.x.dtype).tiny) / limits.stationary**2
        return abs(point.f) + jnp.sum(abs(point.g) * self._nonzero(point.x)) + underflow

    def _second_order(self, x: jax.Array, changes: jax.Array) -> jax.Array:
        return Tolerances.of(x).offset * jnp.sum(changes * self._nonzero(x))

    def _nonzero(self, x: jax.Array) -> jax.Array:
        return jnp.maximum(abs(x), self._least(x))

    def _least(self, x: jax.Array) -> jax.Array:
        """While one variable runs away, another may shrink as fast."""
        far = self.first / LEAST_SIZE
        return LEAST_SIZE * self.scales * (far / jnp.maximum(max_norm(x), far))


def equilibrated(
    sizes: Sizes, point: Evaluation, by_rows: Product, by_columns: Product
) -> jax.Array:
    """Scales in which every variable matters as much as any other, to f and the constraints.

    This is Sinkhorn's scaling of the Jacobian, with the slopes of f as one more row. The
    products are v ↦ |A|v and w ↦ |A|ᵀw. The geometric mean of the `guess` is kept.
    """
    guess, slopes = sizes.guess(point.x), abs(point.g) + sizes.stiffness
    # A slope alone may be small by chance. With the curvature, it outweighs all the constraints.
    known = jnp.any(sizes.stiffness > 0)
    weight = jnp.where(known, guess.size, 1).astype(guess.dtype)

    def inverses(sums: jax.Array) -> jax.Array:
        """A variable that has no effect keeps its guess."""
        seen = (sums > 0) & (sums < jnp.inf)
        logs = jnp.where(seen, jnp.log(sums) + jnp.log(guess), 0)
        mean = jnp.sum(logs) / jnp.maximum(jnp.sum(seen.astype(logs.dtype)), 1)
        return guess * jnp.where(seen, jnp.exp(mean - logs), 1)

    def sweep(_: jax.Array, scales: jax.Array) -> jax.Array:
        rows = by_rows(scales)
        own = weight * slopes / positive_or_one(jnp.sum(slopes * scales))
        return inverses(by_columns(jnp.where(rows > 0, 1 / rows, 0)) + own)

    return jax.lax.fori_loop(0, SWEEPS, sweep, jnp.where(known, inverses(slopes), guess))


def spans(fine: jax.Array, own: jax.Array) -> jax.Array:
    """What each constraint's value is compared with, given |A| times the fine sizes and |x|.

    No borrowed size excuses a violation that is far more than all of the constraint's terms.
    """
    return jnp.minimum(fine, own / float(jnp.finfo(own.dtype).eps))


def weights(
    sizes: Sizes, point: Evaluation, multipliers: jax.Array, fine_spans: jax.Array
) -> jax.Array:
    """The multipliers' magnitudes. One that should be zero is so only to within its doubt."""
    limits = Tolerances.of(point.x)
    doubt = 2 * limits.offset * _variation(sizes, point) / positive_or_one(fine_spans)
    return jnp.where(multipliers == 0, 0, abs(multipliers) + doubt)


def free_part(box: Box | None, sizes: Sizes, x: jax.Array, residual: jax.Array) -> jax.Array:
    """∇L, less what presses against a bound."""
    if box is None:
        return residual
    room = jnp.where(residual > 0, x - box.lower, box.upper - x)
    return jnp.where(room <= Tolerances.of(x).complementary * sizes.fine(x), 0, residual)


def stationarity(
    sizes: Sizes, point: Evaluation, residual: jax.Array, terms: jax.Array
) -> jax.Array:
    """The error in ∇L = 0, given its `free_part`, and |A|ᵀ times the `weights`."""
    terms, x = terms + abs(point.g), point.x
    rounding = 2 * ROUNDING_UNITS * Tolerances.of(x).eps * terms
    # Redundant constraints can have huge multipliers that cancel, which excuses nothing.
    most = _variation(sizes, point) / jnp.minimum(sizes.fine(x), sizes.coarse(x))
    scale = jnp.minimum(terms, most) + sizes.local_stiffness
    error = largest_share(abs(residual) - rounding, scale)
    return jnp.where(jnp.all(point.g == 0), 0, error)


def _variation(sizes: Sizes, point: Evaluation) -> jax.Array:
    return jnp.sum((abs(point.g) + sizes.local_stiffness) * sizes.fine(point.x))


def largest_share(parts: jax.Array, wholes: jax.Array) -> jax.Array:
    """max partᵢ / wholeᵢ over the positive parts, or 0."""
    return jnp.max(jnp.where(parts <= 0, 0, parts / wholes), initial=0)


def positive_or_one(value: jax.Array) -> jax.Array:
    return jnp.where(value > 0, value, 1)
