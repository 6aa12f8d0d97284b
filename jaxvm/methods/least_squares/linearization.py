"""What one evaluation tells of a sum of squares."""

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation


class Misfit(Evaluation):
    """f = |r|² at x, with or without the Jacobian J of the residuals r."""

    rounding: jax.Array  # how far rounding may have moved r
    count: jax.Array  # of residuals

    @property
    def columns(self) -> jax.Array:
        """The lengths of J's columns."""
        raise NotImplementedError

    @property
    def finite(self) -> jax.Array:
        return jnp.isfinite(self.f) & jnp.all(jnp.isfinite(self.columns) & jnp.isfinite(self.x))

    @property
    def featureless(self) -> jax.Array:
        """Never, since the Jacobian tells a minimum from a plateau."""
        return jnp.bool(False)

    @property
    def noise(self) -> jax.Array:
        """The largest change of f that may be only rounding."""
        return 4 * self.rounding * (jnp.sqrt(self.f) + self.rounding)

    @property
    def scatter(self) -> jax.Array:
        """The size of one residual."""
        return jnp.sqrt(self.f / self.count)


class Linearization(Misfit):
    """The residuals near x: |r(x + s)|² ≈ f + 2 c·Rs + |Rs|², with J = QR and c = Qᵀr."""

    factor: jax.Array  # R
    projected: jax.Array  # c
    roughness: jax.Array  # about f if the residuals are only noise

    @classmethod
    def unknown(cls, x: jax.Array, dtype: jax.typing.DTypeLike) -> "Linearization":
        blank = Evaluation.unknown(x, dtype)
        nan, square = blank.f, jnp.full((x.size, x.size), blank.f)
        return cls(x, nan, blank.g, nan, nan, square, blank.g, nan, g_max=nan, x_max=nan)

    @property
    def columns(self) -> jax.Array:
        return jnp.linalg.norm(self.factor, axis=0)


class Sketch(Misfit):
    """Of a Jacobian that is too large to form, it has only the rough lengths of the columns."""

    lengths: jax.Array

    @classmethod
    def unknown(cls, x: jax.Array, dtype: jax.typing.DTypeLike) -> "Sketch":
        blank = Evaluation.unknown(x, dtype)
        nan = blank.f
        return cls(x, nan, blank.g, nan, nan, blank.g, g_max=nan, x_max=nan)

    @property
    def columns(self) -> jax.Array:
        return self.lengths


def rank_threshold(point: Misfit) -> jax.Array:
    """The singular value of a Jacobian with unit columns that rounding cannot tell from zero."""
    eps = float(jnp.finfo(point.x.dtype).eps)
    return jnp.maximum(eps**0.8, eps * jnp.sqrt(point.count))
