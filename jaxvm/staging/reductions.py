"""Several sums and maxima in one pass over memory.

XLA's CPU backend writes the operand of an ordinary reduction to memory, and then reads it back. It
does not for a reduction with several operands, which also shares one pass among them all.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from jaxvm.staging.sharding import on_current_mesh

# A longer sum is taken row by row: added in one sequence, float32 would lose most of its digits.
LONGEST_ROW = 1000
SHORTEST_ROW = 8
# Up to this many numbers, a vectorized maximum gains nothing.
VECTORIZED_SIZE = 16

Arrays = Sequence[jax.Array]


def sums_and_peaks(
    sums: Sequence[jax.Array], peaks: Sequence[jax.Array]
) -> tuple[list[jax.Array], list[jax.Array]]:
    """Σ vᵢ for each of `sums`, and max |vᵢ| for each of `peaks`, which is infinite for a NaN.

    The arrays share a shape and a floating dtype.
    """
    first = [*sums, *peaks][0]
    if not peaks or first.size <= VECTORIZED_SIZE:
        return _by_values(sums, peaks)
    if first.dtype.itemsize < 8:
        return _by_bits(sums, peaks)
    # XLA emulates float64 on a TPU, where it has no bits to compare.
    operands = on_current_mesh((list(sums), list(peaks)))
    return jax.lax.platform_dependent(*operands, default=_by_bits, tpu=_by_values)


def _by_values(sums: Arrays, peaks: Arrays) -> tuple[list[jax.Array], list[jax.Array]]:
    return _reduce(sums, [jnp.where(jnp.isnan(v), jnp.inf, jax.lax.abs(v)) for v in peaks])


def _by_bits(sums: Arrays, peaks: Arrays) -> tuple[list[jax.Array], list[jax.Array]]:
    """Magnitudes order as their bits do, with NaN last, and integer maxima are vectorized."""
    dtype, cast = peaks[0].dtype, jax.lax.bitcast_convert_type
    integer = jnp.dtype(f"int{8 * dtype.itemsize}")
    totals, largest = _reduce(sums, [cast(jax.lax.abs(v), integer) for v in peaks])
    infinity = cast(jnp.asarray(jnp.inf, dtype), integer)
    return totals, [cast(jax.lax.min(v, infinity), dtype) for v in largest]


def _reduce(sums: Arrays, magnitudes: Arrays) -> tuple[list[jax.Array], list[jax.Array]]:
    arrays, count = [*sums, *magnitudes], len(sums)

    def combine(a: Sequence[jax.Array], b: Sequence[jax.Array]) -> list[jax.Array]:
        return [*map(jax.lax.add, a[:count], b), *map(jax.lax.max, a[count:], b[count:])]

    def together(arrays: list[jax.Array], axes: range) -> list[jax.Array]:
        zeros = [jnp.zeros((), array.dtype) for array in arrays]
        return jax.lax.reduce(arrays, zeros, combine, tuple(axes))

    if arrays[0].size <= LONGEST_ROW:
        arrays = together(arrays, range(arrays[0].ndim))
    else:
        if shape := _rows(arrays[0].shape):
            arrays = together([array.reshape(shape) for array in arrays], range(1, len(shape)))
            # Stacked, the rows' results cost one exchange between devices, and not one each.
            arrays = [*_finish(jnp.sum, arrays[:count]), *_finish(jnp.max, arrays[count:])]
        else:
            arrays = [*map(jnp.sum, arrays[:count]), *map(jnp.max, arrays[count:])]
    return list(arrays[:count]), list(arrays[count:])


def _finish(reduce: Callable[..., jax.Array], partials: list[jax.Array]) -> Sequence[jax.Array]:
    return jnp.unstack(reduce(jnp.stack(partials), axis=1)) if partials else []


@functools.cache
def _rows(shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """A shape with rows of a useful length, whose first axis can be sharded as the array's is."""
    if len(shape) > 1:
        return shape if SHORTEST_ROW <= math.prod(shape[1:]) <= 64 * LONGEST_ROW else None
    (size,) = shape
    share = size // math.gcd(size, 64)
    lengths = [k for k in range(SHORTEST_ROW, LONGEST_ROW + 1) if share % k == 0]
    return (size // lengths[-1], lengths[-1]) if lengths else None
