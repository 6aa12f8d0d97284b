"""What one evaluation tells of a constrained problem."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.space.feasible.general import Rows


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
