"""Dress: correct the metric so that Hy = s, and its determinant Δ to match."""

import jax
import jax.numpy as jnp

from jaxvm.methods.dense.active_set import Heading
from jaxvm.methods.dense.davidon.line import Pair
from jaxvm.methods.dense.metric import Metric
from jaxvm.space import vectors


def dress(metric: Metric, pair: Pair, eps: jax.Array) -> Metric:
    """With u = Hy, t₀ = y·u and g_ss = s·y:

    rank one, if u is parallel to s:  H + (1/g_ss − 1/ℓ) ssᵀ     Δ ℓ/g_ss
    rank two, otherwise:              H − uuᵀ/t₀ + ssᵀ/g_ss      Δ g_ss/t₀
    """
    s, y, length = pair.s, pair.y, pair.length
    u, g_ss = metric.times(y), vectors.dot(s, y)
    t0 = vectors.dot(y, u)
    size = metric.first_size(length / g_ss)
    u, t0, length = size * u, size * t0, length / size

    rank_one = t0 - g_ss / length * g_ss < jnp.maximum(eps, 16 * jnp.finfo(t0.dtype).eps * t0)
    removed = jnp.where(rank_one, s / jnp.sqrt(length), u / jnp.sqrt(t0))
    metric = metric.counted().scaled(size)
    metric = metric.plus((-1, removed), (1, s / jnp.sqrt(g_ss)))
    return metric.with_determinant_times(jnp.where(rank_one, length / g_ss, g_ss / t0))


def stretch(metric: Metric, heading: Heading) -> Metric:
    """Ready's own correction after a short step: H + ssᵀ/ℓ, which doubles Δ."""
    stretched = metric.plus((1, heading.step / jnp.sqrt(heading.length)))
    return stretched.with_determinant_times(jnp.full_like(heading.length, 2))
