"""Lower and upper bounds on the variables."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxvm.space import vectors
from jaxvm.space.vectors import Vector
from jaxvm.staging.records import PyTree, Record

Bounds = tuple[PyTree, PyTree] | Any  # or a scipy.optimize.Bounds


class Box(Record):
    """The bounds. Each side is a vector, or a scalar that holds for every variable."""

    lower: Vector
    upper: Vector

    @property
    def valid(self) -> jax.Array:
        return vectors.every(self.ordered)

    @property
    def ordered(self) -> Vector:
        return (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)

    def clip(self, x: Vector) -> Vector:
        """The nearest feasible point. A clipped variable has its bound's very bits."""
        return vectors.where(
            x <= self.lower, self.lower, vectors.where(x >= self.upper, self.upper, x)
        )

    def touches(self, x: Vector) -> Vector:
        """Which variables are on a bound."""
        return (x <= self.lower) | (x >= self.upper)

    def blocks(self, x: Vector, direction: Vector) -> Vector:
        """Which variables cannot move along `direction`."""
        at_lower, at_upper = x <= self.lower, x >= self.upper
        return (at_lower & ((direction < 0) | at_upper)) | (at_upper & (direction > 0))

    def free_gradient(self, x: Vector, g: Vector) -> Vector:
        """The gradient, less the components that press a variable against its bound."""
        return vectors.where(self.blocks(x, -g), 0, g)

    def room(self, x: jax.Array, step: jax.Array) -> jax.Array:
        """For each entry of a flat vector, the multiple of its step that brings it to a bound."""
        room = (jnp.where(step > 0, self.upper, self.lower) - x) / step
        return jnp.where(abs(step) > 0, jnp.maximum(room, 0), jnp.inf)
