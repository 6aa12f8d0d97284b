"""The covariance of a function of the parameters, to first order."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxvm.objective.tracing import value_and_slopes
from jaxvm.space.layout import Layout, as_parameters
from jaxvm.staging.linalg import matmul
from jaxvm.staging.program import trace
from jaxvm.staging.records import PyTree


def propagate(
    function: Callable[[PyTree], PyTree], x: PyTree, covariance: jax.Array
) -> tuple[PyTree, jax.Array]:
    value = as_parameters(function(x), "function(x)")
    layout, output = Layout.of(x, flat=True), Layout.of(value, flat=True)
    vector = layout.pack(x)
    program = trace(lambda v: output.pack(function(layout.unpack(v))).astype(v.dtype), vector)
    matrix = _transform(covariance, value_and_slopes(program, vector)[1])
    scalar = output.size == 1 and getattr(value, "shape", None) == ()
    return value, matrix[0, 0] if scalar else matrix


@jax.jit
def _transform(covariance: jax.Array, slopes: jax.Array) -> jax.Array:
    """JCJᵀ. An unknown variance spoils only the outputs that depend on that parameter."""
    variances = jnp.diag(covariance)[:, None]
    slopes = jnp.where(variances == 0, 0, slopes)
    spoiled = jnp.any(~jnp.isfinite(variances) & (slopes != 0), axis=0)
    matrix = matmul(slopes.T, matmul(jnp.where(jnp.isfinite(covariance), covariance, 0), slopes))
    return jnp.where(spoiled[None] | spoiled[:, None], jnp.nan, (matrix + matrix.T) / 2)
