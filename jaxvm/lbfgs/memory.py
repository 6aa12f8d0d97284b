"""The last m correction pairs, and the inverse Hessian that they define.

The two-loop recursion has a block form. With the steps and gradient changes as the columns of S
and Y, oldest first, and R the upper triangle of SᵀY:

    α = R⁻¹ Sᵀg        r = H0 (g − Yα)        β = R⁻ᵀ (diag(R) α − Yᵀr)        Hg = r + Sβ

R⁻¹ is kept instead of R. A new pair adds a column to it, and dropping the oldest deletes a row and
a column, so nothing is ever solved, and the ring buffers' order never needs to be undone.
"""

import functools
import operator

import jax
import jax.numpy as jnp

from jaxvm.core import vectors
from jaxvm.core.pytrees import Record
from jaxvm.core.sharding import whole_like
from jaxvm.core.vectors import FULL_PRECISION, Vector

# XLA's matrix-vector product uses one thread, and fuses with nothing. For very short or very long
# rows it is faster to write the product out term by term, so long as there are not too many.
TINY_SIZE, THREADED_SIZE, FUSED_ROWS = 4, 100_000, 20


class Memory(Record):
    """Ring buffers of pairs. A slot that is not in use has a zero row and column in R⁻¹."""

    s: Vector  # one row for each slot
    y: Vector
    sy: jax.Array  # diag(R), or 1/ρ, over each pair's stiffening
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

    @property
    def slot(self) -> jax.Array:
        """Where the next pair goes."""
        return jax.lax.rem(self.stored, jnp.int32(self.sy.size))

    def along_steps(self, vector: Vector) -> jax.Array:
        """Sᵀv."""
        return _project(self.s, vector)

    def add(
        self,
        s: Vector,
        y: Vector,
        sy: jax.Array,
        overlaps: jax.Array | None = None,
        stiffening: jax.Array | None = None,
    ) -> "Memory":
        """Put a pair with s·y > 0 in the place of the oldest, so that Hy = s / stiffening.

        `overlaps` is Sᵀy, if that is known.
        """
        slot = self.slot
        steps, changes = _write(self.s, s, slot), _write(self.y, y, slot)
        overlaps = _project(steps, y) if overlaps is None else overlaps
        # The oldest pair's column has only its diagonal entry, so clearing its row removes it.
        kept = _write(self.r_inverse, jnp.zeros_like(self.sy), slot)
        column = _write(_project(kept, overlaps), -jnp.ones_like(sy), slot) * (-1 / sy)
        return Memory(
            s=steps,
            y=changes,
            sy=_write(self.sy, sy if stiffening is None else sy / stiffening, slot),
            r_inverse=_write(kept, column, slot, axis=1),
            stored=self.stored + 1,
        )

    def apply(self, h0: Vector, g: Vector, along: jax.Array | None = None) -> Vector:
        """Hg, where H is the diagonal `h0` with every correction. `along` is Sᵀg, if known."""
        alpha = _project(self.r_inverse, self.along_steps(g) if along is None else along)
        r = h0 * (g - _combine(alpha, self.y))
        beta = _combine(self.sy * alpha - _project(self.y, r), self.r_inverse)
        return r + _combine(beta, self.s)


def _project(rows: Vector, vector: Vector) -> jax.Array:
    """The product of each row with a vector."""

    def within(rows: jax.Array, vector: jax.Array) -> jax.Array:
        if vector.size <= TINY_SIZE:
            return _weighted_sum(vector, rows, axis=1)
        if vector.size >= THREADED_SIZE and len(rows) <= FUSED_ROWS:
            return jnp.stack(vectors.measure([row * vector for row in _each(rows)]))
        return jnp.tensordot(
            rows, vector, vector.ndim, precision=FULL_PRECISION, out_sharding=whole_like(rows)
        )

    return vectors.total(within, rows, vector)


def _combine(weights: jax.Array, rows: Vector) -> Vector:
    """A weighted sum of the rows."""

    def within(rows: jax.Array) -> jax.Array:
        length = rows.size // len(rows)
        if not TINY_SIZE < length < THREADED_SIZE and len(rows) <= FUSED_ROWS:
            return _weighted_sum(weights, rows, axis=0)
        return jnp.tensordot(weights, rows, 1, precision=FULL_PRECISION)

    return vectors.blockwise(within, rows)


def _weighted_sum(weights: jax.Array, array: jax.Array, axis: int) -> jax.Array:
    return functools.reduce(operator.add, map(operator.mul, _each(weights), _each(array, axis)))


def _each(array: jax.Array, axis: int = 0) -> list[jax.Array]:
    return [jax.lax.index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis])]


def _write(rows: Vector, vector: Vector, slot: jax.Array, axis: int = 0) -> Vector:
    return vectors.blockwise(
        lambda a, v: jax.lax.dynamic_update_index_in_dim(
            a, v, slot, axis, allow_negative_indices=False
        ),
        rows,
        vector,
    )
