"""The sum of squares of a curve fit."""

import jax
import jax.numpy as jnp

from jaxvm.fitting.curves.data import Data
from jaxvm.fitting.curves.losses import Loss
from jaxvm.machine.state import State
from jaxvm.methods.least_squares.linearization import Linearization
from jaxvm.staging.linalg import matmul, triangle
from jaxvm.staging.program import Program
from jaxvm.staging.records import Record, static


class Squares(Record):
    """The sum of the squared, weighted differences between a model and data."""

    # (flat parameters, xdata) ↦ (prediction, its derivative in each parameter)
    model: Program
    data: Data
    loss: Loss | None = None
    alone: bool = static(default=False)  # compiled by itself, and not within a loop

    def residuals(self, x: jax.Array, fixed: jax.Array | None) -> tuple[jax.Array, jax.Array]:
        """r and Jᵀ, such that |r|² is the loss."""
        return self._shrink(*self.plain_residuals(x, fixed))[:2]

    def plain_residuals(self, x: jax.Array, fixed: jax.Array | None) -> tuple[jax.Array, jax.Array]:
        """r and Jᵀ, such that |r|² is χ²."""
        prediction, slopes = self.model(x, self.data.x)
        columns = jax.vmap(self.data.weigh)(slopes)
        if fixed is not None:
            columns = jnp.where(fixed[:, None], 0, columns)
        return self.data.weigh(prediction - self.data.y), columns

    def _shrink(self, r: jax.Array, columns: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Also the data, as far as their rounding reaches r."""
        y = self.data.weigh(self.data.y)
        if self.loss is None:
            return r, columns, y
        r, slopes = self.loss.shrink(r)
        return r, columns * slopes[None], y * slopes

    def evaluate(self, state: State) -> Linearization:
        return self.linearize(state.trial, state.region.fixed)

    def linearize(self, x: jax.Array, fixed: jax.Array | None) -> Linearization:
        r, columns, y = self._shrink(*self.plain_residuals(x, fixed))
        both = triangle(jnp.vstack([columns, r]), alone=self.alone)
        factor, projected, f = both[:-1, :-1], both[:-1, -1], matmul(r, r)
        size = jnp.sqrt(matmul(y, y)) + jnp.linalg.norm(factor * x[None])
        rounding = float(jnp.finfo(x.dtype).eps) * (size + jnp.sqrt(f))
        count, roughness = jnp.asarray(self.data.count, x.dtype), self.data.roughness(r)
        gradient = 2 * matmul(projected, factor)
        return Linearization(x, f, gradient, factor, projected, rounding, count, roughness)
