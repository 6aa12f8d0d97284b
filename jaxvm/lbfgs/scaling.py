"""H0, the diagonal matrix to which the stored corrections are applied."""

import jax
import jax.numpy as jnp

from jaxvm.core import vectors
from jaxvm.core.layout import Layout
from jaxvm.core.vectors import Vector


def scalar_scaling(h0: Vector, y: Vector, sy: jax.Array) -> Vector:
    """(s·y / y·y) I, as in VA35. The old H0 only keeps y·y from overflowing."""
    return h0 * (sy / vectors.dot(h0 * y, y))


def diagonal_scaling(h0: Vector, s: Vector, y: Vector, sy: jax.Array) -> Vector:
    """Gilbert and Lemaréchal's update (Math. Programming 45, 1989).

    D is scaled so that y·Dy = s·y. Then D⁻¹ becomes the diagonal of its own BFGS update:

        1/Dᵢ ← 1/Dᵢ + yᵢ²/(s·y) − (sᵢ/Dᵢ)² / Σⱼ sⱼ²/Dⱼ

    The two corrections are written as each variable's share of a sum, which cannot overflow.
    """
    gained, lost = h0 * y * y, s / h0 * s
    all_gained, all_lost = (vectors.total(jnp.sum, terms) for terms in (gained, lost))
    # Rounding can take the divisor to zero where one variable has all of s and none of y.
    divisor = vectors.maximum(1 - lost / all_lost + gained / all_gained, jnp.finfo(sy.dtype).eps)
    updated = h0 * (sy / all_gained) / divisor
    return vectors.where((updated > 0) & (updated < jnp.inf), updated, h0)


def first_bad_index(layout: Layout, diagonal: Vector) -> jax.Array:
    """The flat index of the first element that is not positive and finite, or −1."""
    good = layout.to_flat((diagonal > 0) & (diagonal < jnp.inf))
    return jnp.where(jnp.all(good), -1, jnp.argmin(good).astype(jnp.int32))
