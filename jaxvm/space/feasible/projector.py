"""Splitting steps and gradients into what a region allows, and what its constraints balance."""

import jax
import jax.numpy as jnp

from jaxvm.space.feasible.region import Region
from jaxvm.space.vectors import Vector
from jaxvm.staging.linalg import matmul
from jaxvm.staging.records import Record


class Projector(Record):
    """I − GA, onto the steps u that move no fixed variable and have Au = 0. Bounds play no part.

    Unlike a `Plane` it keeps A's own rows, which may be redundant, and so gives their multipliers.
    """

    region: Region
    inverse: jax.Array | None  # G, with AGA = A and zero rows for the fixed variables

    @classmethod
    def onto(cls, region: Region, scale: Vector = None) -> "Projector":
        """G gives the shortest steps in units of `scale`, which by default evens A's columns."""
        if region.constraints is None:
            return cls(region, None)
        matrix = region.without_fixed(region.constraints[0])
        sizes = jax.lax.stop_gradient(abs(matrix))
        if scale is None:
            scale = evening_scale(sizes, jnp.ones_like(sizes[0]))
        weights = _reciprocal(jnp.max(sizes * scale[None], axis=1))
        inverse = jnp.linalg.pinv(weights[:, None] * matrix * scale[None])
        # Rounding must not leak into a variable that no constraint mentions.
        scale = jnp.where(jnp.any(sizes > 0, axis=0), scale, 0)
        return cls(region, scale[:, None] * inverse * weights[None])

    @property
    def matrix(self) -> jax.Array:
        """A, with zeros in the columns of the fixed variables."""
        assert self.region.constraints is not None
        return self.region.without_fixed(self.region.constraints[0])

    def project(self, step: Vector) -> Vector:
        """(I − GA) u."""
        step = self.region.without_fixed(step)
        if self.inverse is None:
            return step
        return step - matmul(self.inverse, matmul(self.matrix, step))

    def project_gradient(self, gradient: Vector) -> Vector:
        """(I − GA)ᵀ g: the part that neither fixed variables nor constraints can balance."""
        gradient = self.region.without_fixed(gradient)
        if self.inverse is None:
            return gradient
        return gradient - matmul(self.multipliers(gradient), self.matrix)

    def multipliers(self, gradient: Vector) -> jax.Array:
        """Gᵀg: the μ with Aᵀμ = g on the free variables, if there is one."""
        assert self.inverse is not None
        return matmul(self.region.without_fixed(gradient), self.inverse)


def evening_scale(sizes: jax.Array, scale: jax.Array) -> jax.Array:
    """For each variable, a step that counts in some row of |A| as much as the steps `scale` do."""
    weights = _reciprocal(jnp.max(sizes * scale[None], axis=1))
    return _reciprocal(jnp.max(weights[:, None] * sizes, axis=0))


def _reciprocal(sizes: jax.Array) -> jax.Array:
    return 1 / jnp.where(sizes > 0, sizes, 1)
