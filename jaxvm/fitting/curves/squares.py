"""The sum of squares of a curve fit."""

import jax
import jax.numpy as jnp

from jaxvm.fitting.curves.data import Data
from jaxvm.fitting.curves.losses import Loss
from jaxvm.machine.state import State
from jaxvm.methods.least_squares.linearization import Linearization, Sketch
from jaxvm.methods.least_squares.matrix_free import Jacobian
from jaxvm.staging.linalg import matmul, triangle
from jaxvm.staging.program import Program
from jaxvm.staging.records import Record, static

# r, Jᵀ, and the data as far as their rounding reaches r.
Weighed = tuple[jax.Array, jax.Array, jax.Array]


class Squares(Record):
    """The sum of the squared, weighted differences between a model and data."""

    # (flat parameters, xdata) ↦ (prediction, its derivative in each parameter)
    model: Program
    data: Data
    loss: Loss | None = None
    alone: bool = static(default=False)  # compiled by itself, and not within a loop
    distances: Program | None = None  # with errors in x: (flat parameters, data) ↦ as `_weighed`

    def residuals(self, x: jax.Array, fixed: jax.Array | None) -> tuple[jax.Array, jax.Array]:
        """r and Jᵀ, such that |r|² is the loss."""
        return self._shrink(*self._weighed(x, fixed))[:2]

    def plain_residuals(self, x: jax.Array, fixed: jax.Array | None) -> tuple[jax.Array, jax.Array]:
        """r and Jᵀ, such that |r|² is χ²."""
        return self._weighed(x, fixed)[:2]

    def _weighed(self, x: jax.Array, fixed: jax.Array | None) -> Weighed:
        data = self.data
        if self.distances is None:
            prediction, slopes = self.model(x, data.x)
            r, y = data.weigh(prediction - data.y), data.weigh(data.y)
            columns = jax.vmap(data.weigh)(slopes)
        else:
            r, columns, y = self.distances(x, data)
        return r, columns if fixed is None else jnp.where(fixed[:, None], 0, columns), y

    def _shrink(self, r: jax.Array, columns: jax.Array, y: jax.Array) -> Weighed:
        if self.loss is None:
            return r, columns, y
        r, slopes = self.loss.shrink(r)
        return r, columns * slopes[None], y * slopes

    def value_and_grad(self, x: jax.Array, fixed: jax.Array | None) -> tuple[jax.Array, jax.Array]:
        r, columns = self.residuals(x, fixed)
        return matmul(r, r), 2 * matmul(columns, r)

    def evaluate(self, state: State) -> Linearization:
        return self.linearize(state.trial, state.region.fixed)

    def linearize(self, x: jax.Array, fixed: jax.Array | None) -> Linearization:
        r, columns, y = self._shrink(*self._weighed(x, fixed))
        both = triangle(jnp.vstack([columns, r]), alone=self.alone)
        factor, projected, f = both[:-1, :-1], both[:-1, -1], matmul(r, r)
        rounding = _rounding(f, y, factor * x[None])
        count, roughness = jnp.asarray(self.data.count, x.dtype), self.data.roughness(r)
        gradient = 2 * matmul(projected, factor)
        return Linearization(x, f, gradient, rounding, count, factor, projected, roughness)


class LargeSquares(Record):
    """The same sum, whose Jacobian is known only by its products."""

    # (flat parameters, xdata) ↦ (prediction, the Program from a step to its change)
    model: Program
    data: Data
    loss: Loss | None = None

    def plain_residuals(self, x: jax.Array, fixed: jax.Array | None) -> tuple[jax.Array, Jacobian]:
        """r and J, such that |r|² is χ²."""
        prediction, change = self.model(x, self.data.x)

        def times(step: jax.Array) -> jax.Array:
            return self.data.weigh(change(step if fixed is None else jnp.where(fixed, 0, step)))

        return self.data.weigh(prediction - self.data.y), Jacobian.of(times, x)

    def _shrink(self, r: jax.Array, plain: Jacobian) -> tuple[jax.Array, Jacobian, jax.Array]:
        """r and J, such that |r|² is the loss; and the data, as far as their rounding reaches r."""
        y = self.data.weigh(self.data.y)
        if self.loss is None:
            return r, plain, y
        r, slopes = self.loss.shrink(r)
        shrunken = Jacobian(
            lambda step: slopes * plain.times(step), lambda w: plain.transposed_times(slopes * w)
        )
        return r, shrunken, y * slopes

    def jacobian(self, x: jax.Array, fixed: jax.Array | None) -> Jacobian:
        return self._shrink(*self.plain_residuals(x, fixed))[1]

    def value_and_grad(self, x: jax.Array, fixed: jax.Array | None) -> tuple[jax.Array, jax.Array]:
        r, jacobian, _ = self._shrink(*self.plain_residuals(x, fixed))
        return matmul(r, r), 2 * jacobian.transposed_times(r)

    def evaluate(self, state: State) -> Sketch:
        return self.linearize(state.trial, state.region.fixed)

    def linearize(self, x: jax.Array, fixed: jax.Array | None) -> Sketch:
        r, jacobian, y = self._shrink(*self.plain_residuals(x, fixed))
        f, lengths = matmul(r, r), jacobian.column_lengths(r)
        rounding, count = _rounding(f, y, lengths * x), jnp.asarray(self.data.count, x.dtype)
        return Sketch(x, f, 2 * jacobian.transposed_times(r), rounding, count, lengths)


def _rounding(f: jax.Array, y: jax.Array, terms: jax.Array) -> jax.Array:
    """That of the residuals, from the sizes of the data and of each parameter's part in them."""
    size = jnp.sqrt(matmul(y, y)) + jnp.linalg.norm(terms)
    return float(jnp.finfo(f.dtype).eps) * (size + jnp.sqrt(f))
