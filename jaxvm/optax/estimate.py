"""The L-BFGS matrix, learned from whatever parameters and gradients a training loop brings.

Nothing here branches or loops, so without a line search an update can be differentiated.
"""

import jax
import jax.numpy as jnp

from jaxvm.methods.lbfgs.memory import Curvature, Memory, rescaled
from jaxvm.space import vectors
from jaxvm.space.vectors import Vector
from jaxvm.staging.control import computed_once
from jaxvm.staging.records import Record


class Estimate(Record):
    """H, and the point from which the next correction pair is measured."""

    memory: Memory
    h0: Vector
    x: Vector
    g: Vector

    @classmethod
    def empty(cls, size: int, x: Vector) -> "Estimate":
        return cls(Memory.empty(size, x), vectors.full_like(x, 1), x, vectors.full_like(x, 0))

    def learn(self, x: Vector, g: Vector, scaling: str, wanted: jax.Array) -> "Estimate":
        """Add the pair that ends at `x`.

        A pair without positive curvature is stored as zeros, which correct nothing. It still
        displaces the oldest, so a matrix that leads nowhere is soon forgotten.
        """
        s, y, h0 = x - self.x, g - self.g, self.h0
        measured = Curvature(*_sums(Curvature.terms(h0, s, y)))
        usable = wanted & measured.usable
        # Ones and zeros keep 0/0 out of the derivative of the choice that is not taken.
        curvature = jax.tree.map(lambda product: jnp.where(usable, product, 1), measured)
        s, y = vectors.where(usable, s, 0), vectors.where(usable, y, 0)
        h0 = rescaled(scaling, h0, s, y, curvature)
        column = self.memory.column(self.memory.weights(y), 1 / curvature.sy)
        column, h0 = computed_once((column, h0))
        return self.replace(memory=self.memory.add(s, y, curvature.sy, column), h0=h0)

    def rescaled(self, condition: jax.Array, g: Vector, scaling: str) -> "Estimate":
        """If the condition holds, take optax's first H0, whose step is at most 1 long."""
        if scaling == "identity":
            return self
        # The unit cancels, so it needs no derivative. The root of zero would have none.
        unit = jnp.maximum(vectors.max_norm(jax.lax.stop_gradient(g)), 1)
        square = vectors.dot(g / unit, g / unit)
        long = (square * unit**2 > 1) & (unit < jnp.inf)
        scale = jnp.where(long, jax.lax.rsqrt(jnp.where(long, square, 1)) / unit, 1)
        return self.replace(h0=vectors.where(condition, scale, self.h0))

    def cleared(self, condition: jax.Array) -> "Estimate":
        return self.replace(memory=self.memory.cleared(condition))

    def descend(self, g: Vector) -> tuple[Vector, "Estimate"]:
        """−Hg. If that is not finite, there is no step and the pairs are dropped."""
        direction = computed_once(-self.memory.apply(self.h0, g))
        finite = vectors.every(vectors.isfinite(direction))
        return vectors.where(finite, direction, 0), self.cleared(~finite)


@jax.custom_jvp
def _sums(terms: list[Vector]) -> list[jax.Array]:
    """In one pass. JAX's own rule for that fails unless every operand has a tangent."""
    return vectors.measure(terms)


@_sums.defjvp
def _sums_rule(primals: tuple[list[Vector]], tangents: tuple[list[Vector]]) -> tuple[list, list]:
    return _sums(*primals), [vectors.total(jnp.sum, each) for each in tangents[0]]
