"""The safeguards' own part of the state."""

from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxvm.staging.control import computed_once
from jaxvm.staging.records import Flag, Numbers, Record

# The tasks. In the first five the trial is, in turn: the method's own; the mirror image of that;
# a probe for noise; a rung of the ladder; a stop on the ray.
WATCH, REFLECT, LISTEN, CLIMB, FOLLOW = range(5)
# A check ends with one of these, which the wrapper carries out at once. The method goes on from
# its iterate, or from the best point; it starts afresh there; or the solve ends with the verdict.
RESUME, MOVE, RESTART, END = range(5, 9)

RUNGS, STOPS = 5, 11

Readings = TypeVar("Readings", bound=Numbers)


class Inquiry(Numbers):
    """Which check is under way, and what the wrapper is to know of it."""

    task: jax.Array
    count: jax.Array  # of the rungs or stops read so far
    verdict: jax.Array  # the status to end with, unless the ray overturns it
    tries: jax.Array  # which variables are on the ray
    share: jax.Array  # where on it the trial is, as a multiple of x
    leap: jax.Array  # the ratio of that to the stop before
    cost: jax.Array  # the least that the probes have shown it would cost to double x
    plain: Flag  # on every rung the values confirmed a parabola
    walled: Flag  # some rung was not finite
    scale: jax.Array  # that of the method's `Outlook`
    stuck: Flag  # the method did not come to rest by itself
    at_wall: Flag  # it was stuck beside a value that was not finite
    passing: Flag  # it is being led through a wall
    passages: jax.Array
    overshot: Flag  # doubling x has failed to hurry a descent, and is not tried again


class Rung(Numbers):
    """What a probe at x + δ found. The gradient changes by y."""

    slope: jax.Array  # |g·δ|
    bend: jax.Array  # y·δ
    ratio: jax.Array  # theirs: the distance to the minimum along δ, in units of δ
    steep: jax.Array  # the part of the slope from variables whose gradient is far from small
    worst: jax.Array  # the largest ratio of any one variable
    misfit: jax.Array  # the change of f that the trapezoid rule leaves unexplained
    excess: jax.Array  # the part of it that no monotonic slope can explain
    effect: jax.Array  # how much δ changes f, scaled back to the first rung's widths


class Stop(Numbers):
    """What was found at a point of the ray."""

    rise: jax.Array
    pull: jax.Array  # how fast f falls against the logarithm of the distance from zero


class Checks(Record):
    inquiry: Inquiry
    ladder: Rung  # a row for each rung; those not yet read are NaN
    ray: Stop  # and for each stop

    @classmethod
    def none(cls, dtype: jax.typing.DTypeLike) -> "Checks":
        return cls(Inquiry.zeros(dtype), Rung.zeros(dtype, RUNGS), Stop.zeros(dtype, STOPS))

    @property
    def standing_in(self) -> jax.Array:
        """Whether the method may be at a point of the reflected objective."""
        return self.inquiry.passing


def with_row(table: Readings, index: jax.Array, row: Readings) -> Readings:
    """A table of readings in which this row is the last. Those after it are NaN."""
    (old,), (new,) = table.arrays, row.arrays
    rows = jnp.arange(len(old), dtype=old.dtype)[:, None]
    after = jnp.where(rows < index, old, jnp.where(rows == index, new[None], jnp.nan))
    return computed_once(table.of(after))


def greatest(*columns: jax.Array) -> list[jax.Array]:
    """The maximum of zero and each column of a table, in one pass. None may be NaN."""
    zeros = [jnp.zeros((), column.dtype) for column in columns]

    def combine(a: list[jax.Array], b: list[jax.Array]) -> list[jax.Array]:
        return [
            x | y if x.dtype == bool else jnp.where(x > y, x, y) for x, y in zip(a, b, strict=True)
        ]

    return jax.lax.reduce(list(columns), zeros, combine, (0,))
