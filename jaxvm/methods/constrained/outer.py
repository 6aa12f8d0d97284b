"""All that the augmented Lagrangian method carries from one evaluation to the next."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.state import State
from jaxvm.methods.constrained.method import ConstrainedState, movable
from jaxvm.methods.constrained.optimality import Sizes
from jaxvm.methods.constrained.point import ConstrainedPoint, is_vacuous
from jaxvm.space.feasible.general import Rows
from jaxvm.space.feasible.region import Region
from jaxvm.space.vectors import noise
from jaxvm.staging.control import when

# What the next evaluation is for: the inner solver; or a review of where that ended; or a survey of
# a point from which it is to start afresh.
SOLVING, REVIEWING, SURVEYING = range(3)
# So many random products measure the length of every constraint's gradient.
PRODUCTS = 8


class PenalizedPoint(ConstrainedPoint):
    """With the products of the Jacobian A that the method asked for."""

    borne: jax.Array  # Aᵀλ, at the multipliers that this point's values suggest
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
        return Evaluation(point.x, value, point.g - point.borne)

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
