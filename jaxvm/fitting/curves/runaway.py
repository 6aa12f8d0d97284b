"""Telling a run to infinity from a minimum.

A parameter has run away if it has grown severalfold while χ² all but stood still, if its error has
grown too, and if nothing settles it at the end. A parameter that is merely redundant had a huge
error all along, and one that is only poorly determined does settle.
"""

import jax
import jax.numpy as jnp

from jaxvm.methods.least_squares.gauss_newton import Step
from jaxvm.methods.least_squares.linearization import Linearization
from jaxvm.space.feasible.region import Region
from jaxvm.staging.control import select
from jaxvm.staging.records import Record

# A gain is a trifle up to one point's part of χ², plus this share of the data's variation.
TRIFLE = 1e-3
# More than parameters wander along a flat valley, and less than float32 lets them run.
GROWTH = 3


class Milestone(Record):
    """The last step after which χ² was lower by more than a trifle."""

    f: jax.Array
    x: jax.Array
    origin: jax.Array  # where the step began
    errors: jax.Array  # there

    @classmethod
    def none(cls, x: jax.Array) -> "Milestone":
        far = jnp.full_like(x, jnp.inf)
        return cls(jnp.full((), jnp.inf, x.dtype), far, far, far)

    def after(
        self, point: Linearization, origin: jax.Array, errors: jax.Array, variation: jax.Array
    ) -> "Milestone":
        """The milestone once the descent has gone from `origin`, which had `errors`, to `point`."""
        # Constant data have no variation. For them the last half of the digits are the trifle.
        digits = point.rounding**2 / float(jnp.finfo(point.f.dtype).eps)
        trifle = point.scatter**2 + jnp.maximum(TRIFLE * variation, digits)
        passed = Milestone(point.f, point.x, origin, errors)
        return select(point.f < self.f - trifle, passed, self)

    def runaways(self, end: Linearization, step: Step, region: Region) -> jax.Array:
        """Which parameters were on their way to infinity at the end, with `step` still to go."""
        x, rounding = end.x, end.rounding
        # One step may carry a rate to where it has no effect, and then it moves no more.
        inert = end.columns * abs(x) <= rounding
        earlier = jnp.where(inert, self.origin, self.x)
        # The last term keeps a parameter that is zero but for rounding from seeming to grow.
        grown = abs(x) > GROWTH * abs(earlier) + rounding * self.errors
        released = step.errors > GROWTH * self.errors
        play = abs(step.undamped) + rounding * step.errors
        unsettled = (step.flat > 0.01) | (play > 0.1 * abs(x))
        return grown & released & unsettled & jnp.isinf(region.room(x, x))
