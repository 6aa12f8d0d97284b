"""The last m correction pairs, the diagonal H0 that they correct, and the H that results.

The two-loop recursion has a block form. With the steps and gradient changes as the columns of S
and Y, oldest first, and R the upper triangle of SᵀY:

    α = R⁻¹ Sᵀg        r = H0 (g − Yα)        β = R⁻ᵀ (diag(R) α − Yᵀr)        Hg = r + Sβ

R⁻¹ is kept instead of R. A new pair adds a column to it, and dropping the oldest deletes a row and
a column, so nothing is ever solved, and the ring buffers' order never needs to be undone.

S and R⁻¹ occur only in the product R⁻¹Sᵀ, to which a new pair adds a matrix of rank one. With few
variables it is cheaper to keep that product in place of both.

Pairs may be kept in a narrower type. H stays positive, whatever rounding does to them.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxvm.space import vectors
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector
from jaxvm.staging.control import cheap_branches, computed_once, is_small
from jaxvm.staging.linalg import in_full_precision
from jaxvm.staging.records import Record, is_function
from jaxvm.staging.sharding import whole_like

# Up to this many variables, R⁻¹ is folded into the steps. Saved states depend on this number.
FOLDED_SIZE = 32
# XLA's matrix-vector product uses one thread, and fuses with nothing. For very short or very long
# rows it is faster to write the product out term by term, so long as there are not too many.
# Narrow rows always are, or XLA would first make a wide copy of them all.
TINY_SIZE, THREADED_SIZE, FUSED_ROWS = 4, 100_000, 20


class Memory(Record):
    """Ring buffers of pairs. A slot that is not in use has a zero row in R⁻¹Sᵀ."""

    s: Vector  # Sᵀ, with one row for each slot; or R⁻¹Sᵀ, if there is no `r_inverse`
    y: Vector
    sy: jax.Array  # diag(R), or 1/ρ, over each pair's stiffening
    r_inverse: jax.Array | None
    stored: jax.Array  # m for each time that the memory has been filled, plus the next slot
    # In a narrow type, each row of S and Y is kept over its largest entry, so that it is in range.
    s_units: jax.Array | None = None
    y_units: jax.Array | None = None

    @classmethod
    def empty(cls, size: int, like: Vector, history_dtype: jnp.dtype | None = None) -> "Memory":
        blocks = jax.tree.leaves(like)
        dtype = blocks[0].dtype
        kept = dtype if history_dtype is None else narrower(dtype, history_dtype)
        rows = vectors.blockwise(
            lambda v: jnp.zeros_like(jnp.broadcast_to(v, (size, *v.shape)), kept), like
        )
        folded = kept == dtype and sum(block.size for block in blocks) <= FOLDED_SIZE
        r_inverse = None if folded else jnp.zeros((size, size), dtype)
        units = None if kept == dtype else jnp.zeros(size, dtype)
        return cls(rows, rows, jnp.zeros(size, dtype), r_inverse, jnp.int32(0), units, units)

    @property
    def is_narrow(self) -> bool:
        return self.s_units is not None

    def cleared(self, condition: jax.Array | bool = True) -> "Memory":
        """Forget every pair. S and Y need no wiping: they only ever hold finite numbers."""
        emptied = self.replace(stored=jnp.where(condition, 0, self.stored))
        if self.r_inverse is None:
            return emptied.replace(s=vectors.where(condition, 0, self.s))
        return emptied.replace(r_inverse=jnp.where(condition, 0, self.r_inverse))

    @property
    def slot(self) -> jax.Array:
        """Where the next pair goes."""
        return computed_once(jax.lax.rem(self.stored, jnp.int32(self.sy.size)))

    def weights(self, vector: Vector) -> jax.Array:
        """R⁻¹Sᵀv, which for the gradient is α."""
        along = _times(self.s_units, _project(self.s, vector))
        return along if self.r_inverse is None else _project(self.r_inverse, along)

    def column(self, y_weights: jax.Array, rho: jax.Array) -> jax.Array:
        """What a new pair adds to R⁻¹, given the `weights` of its y, and ρ = 1/(s·y)."""
        return jnp.where(self._next, 1, -y_weights) * rho

    def reweighted(self, weights: jax.Array, column: jax.Array, sv: jax.Array) -> jax.Array:
        """What the `weights` of v become when a pair is added, given s·v."""
        return jnp.where(self._next, 0, weights) + column * sv

    def add(
        self,
        s: Vector,
        y: Vector,
        sy: jax.Array,
        column: jax.Array,
        peaks: Sequence[jax.Array] = (),
        usable: jax.Array | bool = True,
    ) -> "Memory":
        """Put a pair in the next slot. Hy is then s, times s·y over this `sy`.

        A narrow memory needs the `peaks` of s and y. A pair that is not `usable` must come with a
        column of zeros. It leaves the slot empty for the next.
        """
        slot, units = self.slot, []
        s, y = vectors.where(usable, s, 0), vectors.where(usable, y, 0)
        if self.is_narrow:
            peaks = [jnp.where(usable, each, 1) for each in peaks]
            s, y = s * (1 / peaks[0]), y * (1 / peaks[1])
            both = zip((self.s_units, self.y_units), peaks, strict=True)
            units = [_write(*each, slot) for each in both]

        def write(rows: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            return _write(rows[0], s, slot), _write(rows[1], y, slot)

        # An oldest or demoted pair has a column of one entry, so clearing its row removes it.
        if self.r_inverse is None:
            staying = (~self._next).astype(column.dtype)
            steps, r_inverse = _scaled_rows(staying, self.s) + _outer(column, s), None
            changes = _write(self.y, y, slot)
        else:
            # Small rows lie in a conditional, where XLA writes in place only in one of their own.
            if is_small(self) and not isinstance(usable, bool):
                steps, changes = cheap_branches([(usable, write)], (self.s, self.y))
            else:
                steps, changes = write((self.s, self.y))
            kept = _write(self.r_inverse, jnp.zeros_like(column), slot)
            r_inverse = _write(kept, column, slot, axis=1)
        sy = _write(self.sy, jnp.where(usable, sy, 1), slot)
        return Memory(steps, changes, sy, r_inverse, self.stored + jnp.int32(usable), *units)

    def most_redundant(self) -> jax.Array:
        """The slot of the pair that the newer ones have most nearly superseded.

        A row of R⁻¹Sᵀ starts as s / s·y, and each newer pair projects its own y out of it. Its
        product with its y thus falls from 1, to 0 if the newer pairs span it. Where R⁻¹ is kept,
        those projections are the rest of its row, and cost no pass over the vectors.
        """
        if self.r_inverse is None:
            return jax.lax.argmin(abs(_row_sums(self.s * self.y)), 0, jnp.int32)
        diagonal = _row_sums(self.r_inverse * jnp.eye(self.sy.size, dtype=self.sy.dtype))
        unit = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
        projections = unit[:, None] * self.r_inverse * unit[None]
        return jax.lax.argmax(
            jnp.where(diagonal > 0, _row_sums(projections**2), jnp.inf), 0, jnp.int32
        )

    def demoted(self, slot: jax.Array, weights: jax.Array) -> tuple["Memory", jax.Array]:
        """With the pair in `slot` as the next to go, and what a vector's `weights` become.

        No other row may depend on a step that is about to be overwritten. One step of Gaussian
        elimination leaves them as if that pair had never been added. Folded rows stand alone.
        """
        memory = self.replace(stored=self.stored - self.slot + slot)
        if self.r_inverse is None:
            return memory, weights

        def in_slot(array: jax.Array) -> jax.Array:
            """The last index is chosen by a mask, which a sharded `vmap` can batch."""
            return jnp.where(jnp.broadcast_to(memory._next, array.shape), array, 0).sum(-1)

        row, column = in_slot(self.r_inverse.T), in_slot(self.r_inverse)
        multipliers = jnp.where(memory._next | (column == 0), 0, column / in_slot(column))
        r_inverse = self.r_inverse - _outer(multipliers, row)
        return memory.replace(r_inverse=r_inverse), weights - multipliers * in_slot(weights)

    def newest(self) -> tuple[Vector, jax.Array]:
        """The y and s·y of the pair that was added last, if any was."""
        slot = jax.lax.rem(self.slot + (self.sy.size - 1), jnp.int32(self.sy.size))
        chosen = jnp.arange(self.sy.size, dtype=jnp.int32) == slot
        y = vectors.blockwise(
            lambda rows: jax.lax.dynamic_index_in_dim(rows, slot, keepdims=False), self.y
        )
        y = vectors.blockwise(lambda row: row.astype(self.sy.dtype), y)
        if self.y_units is not None:
            y *= jnp.where(chosen, self.y_units, 0).sum()
        return y, jnp.where(chosen, self.sy, 0).sum()

    def hessian_diagonal(self) -> Vector:
        """The diagonal of Σ yyᵀ / s·y, over a full memory. For n conjugate pairs it is exact."""
        y = vectors.blockwise(lambda rows: rows.astype(self.sy.dtype), self.y)
        weights = _times(self.y_units, _times(self.y_units, 1 / self.sy))
        return _combine(jnp.ones_like(self.sy), _scaled_rows(weights, y) * y)

    def apply(self, h0: Vector, g: Vector, alpha: jax.Array | None = None) -> Vector:
        """Hg, where H is the diagonal `h0` with every correction. `alpha` is g's `weights`."""
        alpha = self.weights(g) if alpha is None else alpha
        return self.second_loop(h0 * self.first_loop(g, alpha), alpha)

    def first_loop(self, g: Vector, alpha: jax.Array) -> Vector:
        """g − Yα, which H0 is to multiply."""
        return g - _combine(_times(self.y_units, alpha), self.y)

    def second_loop(self, r: Vector, alpha: jax.Array) -> Vector:
        """Hg, from that product."""
        r = computed_once(r)
        beta = self.sy * alpha - _times(self.y_units, _project(self.y, r))
        if self.r_inverse is not None:
            beta = _combine(beta, self.r_inverse)
        return r + _combine(_times(self.s_units, beta), self.s)

    @property
    def _next(self) -> jax.Array:
        return jnp.arange(self.sy.size, dtype=jnp.int32) == self.slot


def narrower(first: jnp.dtype, second: jnp.dtype) -> jnp.dtype:
    return min(first, second, key=lambda dtype: dtype.itemsize)


def _times(units: jax.Array | None, weights: jax.Array) -> jax.Array:
    return weights if units is None else units * weights


def _project(rows: Vector, vector: Vector) -> jax.Array:
    """The product of each row with a vector."""

    def within(rows: jax.Array, vector: jax.Array) -> jax.Array:
        if vector.size <= TINY_SIZE:
            return _weighted_sum(vector, rows, axis=1)
        if rows.dtype != vector.dtype or (vector.size >= THREADED_SIZE and len(rows) <= FUSED_ROWS):
            products = [row.astype(vector.dtype) * vector for row in _each(rows)]
            return jnp.stack(vectors.measure(products))
        product = functools.partial(jnp.tensordot, axes=vector.ndim, out_sharding=whole_like(rows))
        return in_full_precision(product, rows, vector)

    return vectors.total(within, rows, vector)


def _combine(weights: jax.Array, rows: Vector) -> Vector:
    """A weighted sum of the rows."""

    def within(rows: jax.Array) -> jax.Array:
        length, narrow = rows.size // len(rows), rows.dtype != weights.dtype
        if narrow or (not FOLDED_SIZE < length < THREADED_SIZE and len(rows) <= FUSED_ROWS):
            return _weighted_sum(weights, rows, axis=0)
        return in_full_precision(functools.partial(jnp.tensordot, axes=1), weights, rows)

    return vectors.blockwise(within, rows)


def _row_sums(rows: Vector) -> jax.Array:
    return vectors.total(lambda a: jnp.sum(a, range(1, a.ndim)), rows)


def _scaled_rows(factors: jax.Array, rows: Vector) -> Vector:
    return vectors.blockwise(lambda a: jnp.expand_dims(factors, range(1, a.ndim)) * a, rows)


def _outer(column: jax.Array, row: Vector) -> Vector:
    return _scaled_rows(column, vectors.blockwise(lambda v: v[None], row))


def _weighted_sum(weights: jax.Array, array: jax.Array, axis: int) -> jax.Array:
    parts = [part.astype(weights.dtype) for part in _each(array, axis)]
    return functools.reduce(operator.add, map(operator.mul, _each(weights), parts))


def _each(array: jax.Array, axis: int = 0) -> list[jax.Array]:
    return [jax.lax.index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis])]


def _write(rows: Vector, vector: Vector, slot: jax.Array, axis: int = 0) -> Vector:
    return vectors.blockwise(
        lambda a, v: jax.lax.dynamic_update_index_in_dim(
            a, v.astype(a.dtype), slot, axis, allow_negative_indices=False
        ),
        rows,
        vector,
    )


class Curvature(Record):
    """The products of a pair with itself: s·y, y·H0 y and s·H0⁻¹s."""

    sy: jax.Array
    yhy: jax.Array
    sbs: jax.Array

    @staticmethod
    def terms(h0: Vector, s: Vector, y: Vector) -> list[Vector]:
        """What to sum for each field, in an order that keeps y² from overflowing."""
        return [s * y, h0 * y * y, s / h0 * s]

    @property
    def usable(self) -> jax.Array:
        return vectors.is_positive(self.sy)


def kind_of(diagonal: Any) -> str:
    """How H0 is found, given the user's `diagonal`."""
    if diagonal is None:
        return "diagonal"
    if not isinstance(diagonal, str):
        return "function" if is_function(diagonal) else "constant"
    if diagonal not in ("scalar", "ask"):
        raise ValueError(
            f'diagonal must be None, "scalar", "ask", a pytree like x0 or a function of x, but is '
            f"{diagonal!r}."
        )
    return diagonal


def rescaled(scaling: str, h0: Vector, s: Vector, y: Vector, curvature: Curvature) -> Vector:
    """H0 after a pair, by the rule of that name."""
    if scaling == "scalar":
        return scalar_scaling(h0, curvature.sy, curvature.yhy)
    return diagonal_scaling(h0, s, y, curvature) if scaling == "diagonal" else h0


def scalar_scaling(h0: Vector, sy: jax.Array, yhy: jax.Array) -> Vector:
    """(s·y / y·y) I, as in VA35, given that the old H0 is also a multiple of I."""
    factor = sy / yhy
    return h0 * jnp.where((factor > 0) & (factor < jnp.inf), factor, 1)


def diagonal_scaling(h0: Vector, s: Vector, y: Vector, curvature: Curvature) -> Vector:
    """Gilbert and Lemaréchal's update (Math. Programming 45, 1989).

    D is scaled so that y·Dy = s·y, and D⁻¹ becomes the diagonal of its own BFGS update:

        1/Dᵢ ← 1/Dᵢ + yᵢ²/(s·y) − (sᵢ/Dᵢ)² / Σⱼ sⱼ²/Dⱼ

    The two corrections are written as each variable's share of a sum, which cannot overflow.
    """
    per_yhy, per_sbs, factor = computed_once(
        jnp.stack([1 / curvature.yhy, 1 / curvature.sbs, _factor(curvature)])
    )
    gained, lost = h0 * y * y * per_yhy, s * per_sbs * s
    # This is Dᵢ² over Dᵢ (1 + gained) − lost, with one division. Rounding can take the divisor to
    # zero where one variable has all of s and none of y.
    divisor = vectors.maximum(h0 * (1 + gained) - lost, jnp.finfo(curvature.sy.dtype).eps * h0)
    updated = h0 / divisor * h0 * factor
    return vectors.where((updated > 0) & (updated < jnp.inf), updated, h0)


def _factor(curvature: Curvature) -> jax.Array:
    """s·y / y·Dy, moved an eighth of the way toward s·D⁻¹s / s·y, on a logarithmic scale.

    Those are the least and the greatest factor that the pair supports. The least favours the stiff
    directions, and makes every step too short in the soft ones.
    """
    least, greatest = curvature.sy / curvature.yhy, curvature.sbs / curvature.sy
    return least * jnp.sqrt(jnp.sqrt(jnp.sqrt(jnp.minimum(greatest / least, 1e4))))


def first_bad_index(layout: Layout, diagonal: Vector) -> jax.Array:
    """The flat index of the first element that is not positive and finite, or −1."""
    good = layout.to_flat((diagonal > 0) & (diagonal < jnp.inf))
    return jnp.where(jnp.all(good), -1, jnp.argmin(good).astype(jnp.int32))
