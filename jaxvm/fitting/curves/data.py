"""The data of a curve fit."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.fitting.curves.reading import (
    Inputs,
    as_floats,
    cast,
    module_for,
    read_inputs,
    read_numbers,
    read_sigma,
)
from jaxvm.staging.linalg import matmul
from jaxvm.staging.records import PyTree, Record, static


class Data(Record):
    """Measurements, and their errors."""

    x: PyTree
    y: jax.Array
    sigma: jax.Array | None  # like y or, if `correlated`, the covariance's lower Cholesky factor
    order: jax.Array | None  # of the points along x if that is one number each; omitted ones last
    correlated: bool = static()
    kept: jax.Array | None = None  # like y: false for a point that only holds a place
    x_sigma: dict[int, jax.Array] | None = None  # by the position of its array among x's leaves
    along_x: bool = static(default=False)  # `order` follows x, so neighbours are alike

    @classmethod
    def of(cls, x: PyTree, y: Any, sigma: Any, correlated: bool, dtype: np.dtype) -> Self:
        """From what has been read, in one precision."""
        if sigma is not None and not correlated:
            sigma = module_for(sigma).broadcast_to(sigma, y.shape)
        x, y, sigma = cast((x, as_floats(y), sigma), dtype)
        return cls(x, y, sigma, None, correlated)

    @property
    def count(self) -> Any:
        """The number of real measurements."""
        points = self.y.size if self.kept is None else self.kept.sum(dtype=np.int32)
        return points * (2 if jnp.iscomplexobj(self.y) else 1)

    def weigh(self, deviations: jax.Array) -> jax.Array:
        """Deviations from y as a real vector of independent numbers with unit variance."""
        if self.kept is not None:
            deviations = jnp.where(self.kept, deviations, 0)
        parts = [deviations.real, deviations.imag] if jnp.iscomplexobj(self.y) else [deviations]
        return jnp.concatenate([self._weigh_real(part) for part in parts])

    def _weigh_real(self, part: jax.Array) -> jax.Array:
        if self.sigma is None:
            return part.ravel()
        if self.correlated:
            return jax.scipy.linalg.solve_triangular(self.sigma, part.ravel(), lower=True)
        return (part / self.sigma).ravel()

    def counted(self) -> jax.Array | None:
        """Which entries of a weighed vector are measurements, unless all are."""
        if self.kept is None:
            return None
        return jnp.tile(self.kept.ravel(), 2 if jnp.iscomplexobj(self.y) else 1)

    def variation(self) -> jax.Array:
        """The χ² of the best constant or, if that is less with errors in x, of an upright line."""
        least = _about_mean(self.weigh(self.y), self.weigh(jnp.ones_like(self.y)))
        for index, errors in (self.x_sigma or {}).items():
            weights = jnp.where(errors > 0, 1 / errors, 0)
            upright = _about_mean(jax.tree.leaves(self.x)[index] * weights, weights)
            least = jnp.where(upright > 0, jnp.minimum(upright, least), least)
        return least

    def roughness(self, residuals: jax.Array) -> jax.Array:
        """Σ(rᵢ₊₁ − rᵢ)² / 2 over neighbours: von Neumann's estimate of the noise's part in Σr²."""
        parts = residuals.reshape(-1, self.y.size)
        if self.order is not None:
            parts = jnp.take(parts, self.order, axis=1, mode="clip")
        steps = jnp.diff(parts)
        if self.kept is not None:
            steps = jnp.where(
                jnp.arange(1, self.y.size, dtype=np.int32) < self.count // len(parts), steps, 0
            )
        return matmul(steps.ravel(), steps.ravel()) / 2

    def error_bars(self) -> jax.Array | None:
        if self.sigma is not None and self.correlated:
            return jnp.linalg.norm(self.sigma, axis=1).reshape(self.y.shape)
        return self.sigma


def _about_mean(weighed: jax.Array, level: jax.Array) -> jax.Array:
    level /= jnp.max(abs(level))
    return jnp.sum((weighed - level * jnp.sum(level * weighed) / jnp.sum(level**2)) ** 2)


def read_data(xdata: Any, ydata: Any, sigma: Any, dtype: np.dtype) -> tuple[Data, Inputs]:
    """The data in the parameters' precision.

    Known values raise if they are bad, but a table's column only once the model reads it. Bad
    traced ones are, or become, NaN.
    """
    y = read_measurements(ydata, dtype)
    inputs = read_inputs(xdata, y.shape[:1], dtype)
    return ordered_data(inputs.exact, y, sigma, dtype), inputs


def read_measurements(ydata: Any, dtype: np.dtype, name: str = "ydata", gaps: bool = False) -> Any:
    y = as_floats(read_numbers(ydata, name, dtype, gaps))
    if not y.size:
        raise ValueError(f"{name} is empty, so there is nothing to fit.")
    return y


def ordered_data(x: PyTree, y: Any, sigma: Any, dtype: np.dtype, kept: Any = None) -> Data:
    """From x and y as they were read, and sigma as it was given."""
    factor, correlated = (None, False) if sigma is None else read_sigma(sigma, y.shape, dtype)
    columns = jax.tree.leaves(x)
    along_x = not correlated and len(columns) == y.ndim == 1 and columns[0].shape == y.shape
    keys = [columns[0].real] if along_x else []
    keys += [] if kept is None else [~kept.ravel()]
    order = module_for(keys).lexsort(keys).astype(np.int32) if keys else None
    return Data.of(x, y, factor, correlated, dtype).replace(order=order, kept=kept, along_x=along_x)
