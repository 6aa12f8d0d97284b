"""H0, the diagonal matrix to which the stored corrections are applied."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxvm.space import vectors
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector
from jaxvm.staging.control import computed_once
from jaxvm.staging.records import Record, is_function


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
