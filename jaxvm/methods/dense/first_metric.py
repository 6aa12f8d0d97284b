"""The first metric, from the user's `metric` and `errors`.

They are brought to one form: a positive metric, in a region. A zero error or a zero row fixes a
variable, and any other null direction of the metric becomes one more constraint.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.methods.dense.factor import Factor, Spectrum, decompose
from jaxvm.space.feasible.plane import Plane
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.staging.linalg import matmul
from jaxvm.staging.records import PyTree, Record, is_traced


class FirstMetric(Record):
    """What `metric` and `errors` say."""

    factor: Factor
    empty: jax.Array  # the variables that they fix
    null_rows: jax.Array  # the other directions that they forbid; zero rows mean nothing
    valid: jax.Array

    @classmethod
    def diagonal(cls, errors: jax.Array) -> "FirstMetric":
        """From positive errors, which forbid nothing."""
        none = jnp.zeros((0, errors.size), errors.dtype)
        return cls(Factor(errors), jnp.zeros(errors.shape, bool), none, jnp.bool(True))


def read_metric(layout: Layout, metric: Any, errors: PyTree, region: Region) -> FirstMetric:
    """Check and factor the settings. Given both, the metric is scaled by the errors."""
    scales = jax.lax.stop_gradient(layout.spread(errors, "errors", 1))
    good = (scales >= 0) & (scales < jnp.inf)
    if not is_traced(good) and not good.all():
        index = int(np.argmin(good))
        raise ValueError(
            f"errors must be finite and not negative, but is {scales[index]} for "
            f"x0{layout.locate(index)}. Give a rough uncertainty, or zero to fix the variable."
        )
    empty, valid = scales == 0, good.all()
    factor, rows = Factor(jnp.where(empty, 1, scales)), jnp.zeros((0, layout.size), layout.dtype)
    if metric is None:
        return FirstMetric(factor, empty, rows, valid)

    spectrum = decompose(jax.lax.stop_gradient(_as_square(metric, layout)))
    bounded = region.box is not None
    valid &= _check(spectrum, bounded)
    spectrum = spectrum.replace(scales=spectrum.scales * factor.scales)
    empty |= spectrum.empty
    if not bounded and (is_traced(spectrum.null) or spectrum.null.any()):
        rows = _null_rows(spectrum, jax.lax.stop_gradient(region.holding(empty)))
        rows = rows if is_traced(rows) else jnp.asarray(np.asarray(rows)[np.any(rows, axis=1)])
    return FirstMetric(spectrum.factor, empty, rows, valid)


def _as_square(metric: Any, layout: Layout) -> jax.Array:
    wanted = (
        f"metric must be a real {layout.size} × {layout.size} matrix, in the order of ravel_pytree"
    )
    try:
        matrix = jnp.asarray(metric.todense() if hasattr(metric, "todense") else metric)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{wanted}, but is {type(metric).__name__}.") from error
    if matrix.shape != (layout.size, layout.size) or jnp.iscomplexobj(matrix):
        raise ValueError(
            f"{wanted}, but is {matrix.dtype} of shape {matrix.shape}. For a diagonal metric, give "
            "its square roots as errors."
        )
    return matrix.astype(layout.dtype)


def _check(spectrum: Spectrum, bounded: bool) -> jax.Array:
    """Raise if the metric is known to be bad. Otherwise say whether it is good."""
    demands = {
        "must be finite, but holds NaN or infinity.": spectrum.finite,
        "must be symmetric, but is not. Pass (metric + metric.T) / 2.": spectrum.symmetric,
        "must be non-negative, but has a negative eigenvalue. It estimates the inverse Hessian at "
        "a minimum: pass a covariance matrix, or errors.": spectrum.non_negative,
        "is singular. With bounds, pass a positive metric, and give the directions that it forbids "
        "as constraints. Zero rows and columns are allowed.": ~(spectrum.null.any() & bounded),
    }
    for complaint, met in demands.items():
        if not is_traced(met) and not met:
            raise ValueError(f"metric {complaint}")
    return jnp.stack(list(demands.values())).all()


@jax.jit
def _null_rows(spectrum: Spectrum, region: Region) -> jax.Array:
    """The null directions of the metric that are not forbidden already.

    A metric from an earlier fit repeats that fit's constraints, but only to within its rounding.
    Counted twice, they would take away a degree of freedom.
    """
    scales, constraints = spectrum.scales, region.constraints
    scaled = None if constraints is None else (constraints[0] * scales[None], constraints[1])
    null_axes = jnp.where(spectrum.null, spectrum.axes, 0)
    novel = Plane.of(scaled, region.fixed, scales).tangent(null_axes.T)
    squared_sines, mixtures = jnp.linalg.eigh(matmul(novel, novel.T))
    rows = matmul(null_axes, mixtures).T / scales[None]
    return jnp.where(squared_sines[:, None] > float(jnp.finfo(scales.dtype).eps) ** 0.75, rows, 0)
