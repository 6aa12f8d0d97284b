"""What an objective tells of one point."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxvm.space import vectors
from jaxvm.space.vectors import Vector
from jaxvm.staging.records import Record


class Evaluation(Record):
    """A point with its value and gradient.

    A method that needs more, such as a Jacobian, takes a subclass. The machine keeps that whole.
    """

    x: Vector
    f: jax.Array
    g: Vector
    _: dataclasses.KW_ONLY
    # The machine measures these on arrival. NaN counts as ∞.
    g_max: Any = None  # max |gᵢ| over the variables that are free to descend
    x_max: Any = None

    @classmethod
    def unknown(cls, x: Vector, dtype: jax.typing.DTypeLike) -> "Evaluation":
        """A stand-in, until x is evaluated."""
        nan = jnp.asarray(jnp.nan, dtype)
        return Evaluation(x, nan, vectors.full_like(x, jnp.nan), g_max=nan, x_max=nan)

    @property
    def finite(self) -> jax.Array:
        return jnp.isfinite(self.f) & jnp.isfinite(jnp.maximum(self.g_max, self.x_max))

    def improves_on(self, best: Self, moved: jax.Array | bool) -> jax.Array:
        """Whether it is the better answer. Between equals, a new iterate is."""
        return (self.f < best.f) | (moved & (self.f == best.f))

    @property
    def featureless(self) -> jax.Array:
        """Whether it shows no way down, and nothing that tells a minimum from a plateau."""
        return vectors.every(abs(self.g) <= 0)
