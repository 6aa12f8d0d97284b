"""Stuff: random steps of length one in the metric. `jaxvm.stuff` minimizes from each."""

import jax
import jax.numpy as jnp

from jaxvm.methods.dense.factor import Spectrum
from jaxvm.space import vectors
from jaxvm.space.feasible.region import Region
from jaxvm.staging.linalg import matmul


def unit_step(key: jax.Array, metric: Spectrum) -> jax.Array:
    """A step drawn uniformly from the ellipsoid s·H⁺s = 1, within the range of H."""
    normal = jax.random.normal(key, metric.scales.shape, metric.scales.dtype)
    draw = matmul(jnp.where(metric.empty, 0, normal), metric.axes)
    draw = jnp.where(metric.null, 0, draw)
    size = vectors.norm(draw)
    step = matmul(metric.axes, jnp.sqrt(metric.values) * draw / jnp.where(size > 0, size, 1))
    return jnp.where(metric.empty, 0, metric.scales * step)


def length(step: jax.Array, metric: Spectrum) -> jax.Array:
    """√(s·H⁻¹s). Outside the range of H, a step counts as if the variables were uncorrelated."""
    return vectors.norm(matmul(step / metric.scales, metric.axes) / jnp.sqrt(metric.values))


def displace(x: jax.Array, step: jax.Array, metric: Spectrum, region: Region) -> jax.Array:
    """x + step or, if bounds would cut more off that, x − step."""
    if (box := region.box) is None:
        return x + step
    ahead, behind = box.clip(x + step), box.clip(x - step)
    return jnp.where(length(behind - x, metric) > 1.01 * length(ahead - x, metric), behind, ahead)
