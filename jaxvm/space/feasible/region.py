"""Where the parameters may go: bounds, fixed variables and linear constraints together."""

import jax
import jax.numpy as jnp

from jaxvm.space import vectors
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.plane import Constraints, Plane, is_immobile, is_satisfied
from jaxvm.space.vectors import Vector
from jaxvm.staging.linalg import matmul
from jaxvm.staging.records import Record


class Region(Record):
    """The feasible points, as drivers, methods, derivatives and fits describe them to each other.

    A fixed variable keeps whatever value it has. With constraints, vectors are flat.
    """

    box: Box | None = None
    fixed: Vector | None = None
    constraints: Constraints | None = None

    @classmethod
    def of(cls, box: Box | None, plane: Plane) -> "Region":
        return cls(box, plane.fixed, plane.constraints)

    def plane(self, x: jax.Array) -> Plane:
        """The region without its bounds. `x` supplies the values of the fixed variables."""
        return Plane.of(self.constraints, self.fixed, x)

    def pinned(self, x: Vector) -> Box | None:
        """The bounds, with equal ones that hold the fixed variables at their values in `x`.

        One that lies outside its own bounds makes the box invalid.
        """
        box, fixed = self.box, self.fixed
        if fixed is None:
            return box
        lower, upper = (-jnp.inf, jnp.inf) if box is None else (box.lower, box.upper)
        return Box(
            vectors.where(fixed & (x >= lower), x, lower),
            vectors.where(fixed & (x <= upper), x, upper),
        )

    def holding(self, held: Vector) -> "Region":
        """The same region, with more variables fixed."""
        return self.replace(fixed=held if self.fixed is None else self.fixed | held)

    def requiring(self, matrix: jax.Array, target: jax.Array) -> "Region":
        """The same region, with more constraints."""
        if self.constraints is not None:
            matrix = jnp.concatenate([self.constraints[0], matrix])
            target = jnp.concatenate([self.constraints[1], target])
        return self.replace(constraints=(matrix, target))

    def without_fixed(self, vector: Vector) -> Vector:
        """A vector, or a matrix's rows, with zeros for the fixed variables."""
        return vector if self.fixed is None else vectors.where(self.fixed, 0, vector)

    def is_fixed(self, x: Vector) -> Vector:
        return vectors.full_like(x, False, bool) if self.fixed is None else self.fixed

    def on_bound(self, x: jax.Array) -> jax.Array:
        """Which variables are on a bound, and not fixed."""
        if self.box is None:
            return jnp.zeros(x.shape, bool)
        return self.box.touches(x) & ~self.is_fixed(x)

    def freedom(self, x: jax.Array) -> jax.Array:
        """The number of parameters, less those that are fixed or follow from the constraints."""
        return self.plane(x).dimension

    def immobile(self, x: jax.Array) -> jax.Array:
        """Which variables are fixed, or left with one possible value by the constraints."""
        if self.constraints is None:
            return self.is_fixed(x)
        return is_immobile(self.plane(x).projector())

    def steps(self, x: jax.Array, scale: jax.Array) -> Plane:
        """The plane of steps z for which x + z / scale meets the constraints."""
        scaled = None
        if self.constraints is not None:
            matrix, target = self.constraints
            scaled = matrix / scale[None], target - matmul(matrix, x)
        return Plane.of(scaled, self.fixed, jnp.zeros_like(x))

    def complete(self, scale: jax.Array) -> jax.Array:
        """Replace a scale's zeros. A constraint that ties a variable to others gives it units."""
        known = scale > 0
        if self.constraints is not None:
            sizes = abs(self.constraints[0])
            rows = jnp.max(jnp.where(known, sizes / scale[None], 0), axis=1, keepdims=True)
            scale = jnp.where(known, scale, jnp.max(jnp.where(rows > 0, sizes / rows, 0), axis=0))
        return jnp.where(scale > 0, scale, 1)

    def clip(self, x: jax.Array) -> jax.Array:
        box = None if self.box is None else self.pinned(x)
        return x if box is None else box.clip(x)

    def satisfies(self, x: jax.Array) -> jax.Array:
        return jnp.bool(True) if self.constraints is None else is_satisfied(self.constraints, x)

    def room(self, x: jax.Array, step: jax.Array) -> jax.Array:
        """For each variable, the multiple of its step that brings it to a bound."""
        return jnp.full_like(x, jnp.inf) if self.box is None else self.box.room(x, step)

    def advance(self, x: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        """x + step, or the point where that meets a bound; and whether it was cut short."""
        if self.box is None:
            return jnp.where(step == 0, x, x + step), jnp.bool(False)
        room = self.room(x, step)
        fraction = jnp.minimum(jnp.min(room), 1)
        ahead = jnp.where(step > 0, self.box.upper, self.box.lower)
        moved = jnp.where(room <= fraction, ahead, self.box.clip(x + fraction * step))
        return jnp.where(step == 0, x, moved), fraction < 1
