"""Arithmetic on the solvers' vectors.

A vector is one real array or, when the parameters have several large leaves, `Blocks` of arrays.
Large leaves are never concatenated: that would copy them, and gather them if they are sharded.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxvm.staging.records import Record
from jaxvm.staging.reductions import sums_and_peaks

Vector = Any


def blockwise(function: Callable[..., Any], *operands: Any) -> Vector:
    """Apply a function to corresponding blocks. Other operands are passed to every call."""
    counts = [len(operand.parts) for operand in operands if isinstance(operand, Blocks)]
    if not counts:
        return function(*operands)
    columns = [o.parts if isinstance(o, Blocks) else (o,) * counts[0] for o in operands]
    return Blocks(tuple(map(function, *columns)))


def _forward(operation: Callable[..., Any]) -> Callable[..., Vector]:
    return lambda *operands: blockwise(operation, *operands)


def _reflected(operation: Callable[..., Any]) -> Callable[..., Vector]:
    return lambda self, other: blockwise(operation, other, self)


class Blocks(Record):
    """A vector in several arrays, with an array's elementwise operators."""

    parts: tuple[jax.Array, ...]

    __add__ = __radd__ = _forward(operator.add)
    __mul__ = __rmul__ = _forward(operator.mul)
    __and__ = __rand__ = _forward(operator.and_)
    __or__ = __ror__ = _forward(operator.or_)
    __sub__, __rsub__ = _forward(operator.sub), _reflected(operator.sub)
    __truediv__, __rtruediv__ = _forward(operator.truediv), _reflected(operator.truediv)
    __lt__, __le__ = _forward(operator.lt), _forward(operator.le)
    __gt__, __ge__ = _forward(operator.gt), _forward(operator.ge)
    __neg__, __abs__ = _forward(operator.neg), _forward(operator.abs)
    __invert__ = _forward(operator.invert)


where = _forward(jnp.where)
equal = _forward(jnp.equal)
maximum = _forward(jnp.maximum)
minimum = _forward(jnp.minimum)
isfinite = _forward(jnp.isfinite)
sqrt = _forward(jnp.sqrt)
full_like = _forward(jnp.full_like)


def _reduce(combine: Callable[..., Any], within: Callable[..., Any], *vectors: Vector) -> jax.Array:
    return functools.reduce(combine, jax.tree.leaves(blockwise(within, *vectors)))


def total(within: Callable[..., jax.Array], *vectors: Vector) -> jax.Array:
    """The sum over blocks of a function of them."""
    return _reduce(operator.add, within, *vectors)


def dot(a: Vector, b: Vector) -> jax.Array:
    return total(lambda a, b: jnp.sum(a * b), a, b)


def every(mask: Vector) -> jax.Array:
    return _reduce(operator.and_, jnp.all, mask)


def measure(sums: Sequence[Vector] = (), peaks: Sequence[Vector] = ()) -> list[jax.Array]:
    """Σ vᵢ for each of `sums`, then max |vᵢ| for each of `peaks`, in one pass. NaN peaks at ∞."""
    blocks = zip(*map(jax.tree.leaves, [*sums, *peaks]), strict=True)
    parts = [sums_and_peaks(block[: len(sums)], block[len(sums) :]) for block in blocks]
    added, largest = (zip(*column, strict=True) for column in zip(*parts, strict=True))
    return [
        *(functools.reduce(operator.add, terms) for terms in added),
        *(functools.reduce(jnp.maximum, terms) for terms in largest),
    ]


def fused_dot(a: Vector, b: Vector) -> jax.Array:
    """a·b, or NaN after an overflow. Beside a second reduction, the sum is faster than alone."""
    product, largest = measure([a * b], [a * b])
    return jnp.where(largest < jnp.inf, product, jnp.nan)


def max_norm(vector: Vector) -> jax.Array:
    """max |vᵢ|, which is infinite if any entry is NaN."""
    return measure(peaks=[vector])[0]


def norm(vector: Vector, largest: jax.Array | None = None) -> jax.Array:
    """The Euclidean norm, without overflow or underflow. `largest` is `max_norm`, if known."""
    largest = max_norm(vector) if largest is None else largest
    unit = vector / jnp.where(largest > 0, largest, 1)
    return largest * jnp.sqrt(dot(unit, unit))


def is_positive(number: jax.Array) -> jax.Array:
    """Whether it is safe to divide by a number that should be positive."""
    return (number > jnp.finfo(number.dtype).tiny) & (number < jnp.inf)


def noise(like: jax.Array, seed: int | jax.Array) -> jax.Array:
    """Numbers spread over (−1, 1), by MurmurHash3's mixer: `jax.random` is slow to compile."""
    offset = jnp.asarray(seed).astype(jnp.uint32) + 1
    bits = jnp.arange(like.size, dtype=jnp.uint32) + offset * jnp.uint32(0x9E3779B9)
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        # A kernel may hold a division, and no shift to the right.
        bits = (bits ^ jax.lax.div(bits, jnp.uint32(1 << shift))) * jnp.uint32(multiplier)
    return bits.reshape(like.shape).astype(like.dtype) / 2.0**31 - 1
