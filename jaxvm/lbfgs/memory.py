"""The last m correction pairs, and the inverse Hessian that they define.

The two-loop recursion has a block form. With the steps and gradient changes as the columns of S
and Y, oldest first, and R the upper triangle of SᵀY:

    α = R⁻¹ Sᵀg        r = H0 (g − Yα)        β = R⁻ᵀ (diag(R) α − Yᵀr)        Hg = r + Sβ

R⁻¹ is kept instead of R. A new pair adds a column to it, and dropping the oldest deletes a row and
a column, so nothing is ever solved, and the ring buffers' order never needs to be undone.
"""

import jax
import jax.numpy as jnp

from jaxvm.core import vectors
from jaxvm.core.pytrees import Record
from jaxvm.core.vectors import FULL_PRECISION, Vector


class Memory(Record):
    """Ring buffers of pairs. A slot that is not in use has a zero row and column in R⁻¹."""

    s: Vector  # one row for each slot
    y: Vector
    sy: jax.Array  # diag(R), or 1/ρ
    r_inverse: jax.Array
    stored: jax.Array  # how many pairs have been added since the memory was empty

    @classmethod
    def empty(cls, size: int, like: Vector) -> "Memory":
        rows = vectors.blockwise(
            lambda v: jnp.zeros_like(jnp.broadcast_to(v, (size, *v.shape))), like
        )
        dtype = jax.tree.leaves(like)[0].dtype
        return cls(rows, rows, jnp.zeros(size, dtype), jnp.zeros((size, size), dtype), jnp.int32(0))

    def cleared(self, condition: jax.Array | bool = True) -> "Memory":
        """Forget every pair. The buffers need no wiping: they only ever hold finite numbers."""
        return self.replace(
            r_inverse=jnp.where(condition, 0, self.r_inverse),
            stored=jnp.where(condition, 0, self.stored),
        )

    def add(self, s: Vector, y: Vector, sy: jax.Array) -> "Memory":
        """Put a pair with s·y > 0 in the place of the oldest."""
        slot = jax.lax.rem(self.stored, jnp.int32(self.sy.size))
        here = jnp.arange(self.sy.size, dtype=jnp.int32) == slot
        steps, changes = _write(self.s, s, slot), _write(self.y, y, slot)
        kept = jnp.where(here[:, None] | here, 0, self.r_inverse)
        column = jnp.where(here, 1, -_times(kept, _project(steps, y))) / sy
        return Memory(
            s=steps,
            y=changes,
            sy=jnp.where(here, sy, self.sy),
            r_inverse=jnp.where(here, column[:, None], kept),
            stored=self.stored + 1,
        )

    def apply(self, h0: Vector, g: Vector) -> Vector:
        """Hg, where H is the diagonal `h0` with every stored correction."""
        alpha = _times(self.r_inverse, _project(self.s, g))
        r = h0 * (g - _combine(alpha, self.y))
        beta = _times(self.r_inverse.T, self.sy * alpha - _project(self.y, r))
        return r + _combine(beta, self.s)


def _times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.matmul(matrix, vector, precision=FULL_PRECISION)


def _project(rows: Vector, vector: Vector) -> jax.Array:
    """The product of each row with a vector."""
    return vectors.total(
        lambda a, v: jnp.tensordot(a, v, v.ndim, precision=FULL_PRECISION), rows, vector
    )


def _combine(weights: jax.Array, rows: Vector) -> Vector:
    """A weighted sum of the rows."""
    return vectors.blockwise(lambda a: jnp.tensordot(weights, a, 1, precision=FULL_PRECISION), rows)


def _write(rows: Vector, vector: Vector, slot: jax.Array) -> Vector:
    return vectors.blockwise(
        lambda a, v: jax.lax.dynamic_update_index_in_dim(
            a, v, slot, 0, allow_negative_indices=False
        ),
        rows,
        vector,
    )
