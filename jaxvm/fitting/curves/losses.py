"""Losses that grow more slowly than a square, so that an outlier pulls less.

With z = (r / scale)², a residual r costs scale² · ρ(z), as in SciPy's `least_squares`. That is the
square of a shrunken residual, so the same Gauss–Newton steps minimize it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.space.checks import Number, check_number
from jaxvm.staging.records import Record, is_traced, static


class Shape(NamedTuple):
    """A loss at z. Each entry is 1 at z = 0, and everywhere for a plain square."""

    share: jax.Array  # ρ / z
    weight: jax.Array  # ρ', by which a residual's pull ψ = r ρ' is weakened
    stiffness: jax.Array  # dψ/dr = ρ' + 2z ρ''


def _soft_l1(z: jax.Array) -> Shape:
    """ρ = 2 (√(1 + z) − 1)"""
    root = jnp.sqrt(1 + z)
    return Shape(2 / (1 + root), 1 / root, 1 / root / (1 + z))


def _huber(z: jax.Array) -> Shape:
    """ρ = z up to 1, and 2√z − 1 beyond"""
    weight = jax.lax.rsqrt(jnp.where(z <= 1, 1, z))
    return Shape(weight * (2 - weight), weight, (z <= 1).astype(z.dtype))


def _cauchy(z: jax.Array) -> Shape:
    """ρ = log(1 + z)"""
    small = z < float(jnp.finfo(z.dtype).eps) ** (1 / 3)
    near, far, weight = jnp.where(small, z, 0), jnp.where(small, 1, z), 1 / (1 + z)
    share = jnp.where(small, 1 - near / 2 + near**2 / 3, jnp.log1p(far) / far)
    return Shape(share, weight, weight * (2 * weight - 1))


SHAPES: dict[str, Callable[[jax.Array], Shape]] = {
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _cauchy,
}


class Loss(Record):
    scale: jax.Array
    name: str = static()

    def at(self, residuals: jax.Array) -> Shape:
        return SHAPES[self.name]((residuals / self.scale) ** 2)

    def at_squares(self, squares: jax.Array) -> Shape:
        return SHAPES[self.name](squares / self.scale**2)

    def shrink(self, residuals: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Residuals whose squares are the loss, and their derivatives in the plain ones."""
        shape = self.at(residuals)
        factor = jnp.sqrt(shape.share)
        return residuals * factor, shape.weight / factor


def shrunk(loss: Loss | None, residuals: jax.Array) -> jax.Array:
    return residuals if loss is None else loss.shrink(residuals)[0]


def read_loss(name: str, scale: Number, correlated: bool, dtype: np.dtype) -> Loss | None:
    """`None` for plain least squares."""
    if not isinstance(name, str) or name not in ("linear", *SHAPES):
        raise ValueError(
            f'loss must be "linear", "soft_l1", "huber" or "cauchy", but is {name!r}. For a loss '
            "of your own, use jaxvm.fit."
        )
    check_number("loss_scale", scale, lambda v: 0 < v < math.inf, "positive")
    if name == "linear":
        return None
    if correlated:
        raise ValueError(
            f"loss={name!r} judges each point alone, so sigma cannot be a covariance matrix, "
            "which would spread an outlier over its neighbours. Give an error for each point."
        )
    size = jnp.asarray(scale, dtype)
    return Loss(jnp.where(size > 0, size, jnp.nan) if is_traced(scale) else size, name)
