"""The share of each bin from a distribution function, also at an infinite edge and in a tail."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

# From a vector like the edges to the distribution function there.
Cdf = Callable[[jax.Array], jax.Array]

# The distances beyond the histogram at which a limit is sought, as powers of two times its span.
# They are close at first, since a light tail overflows soon after it has levelled off.
POWERS = np.array([*range(-4, 12), 16, 24, 32, 48, 64, 96, 128, 256, 512])


def at_open_edges(cdf: Cdf, edges: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Finite stand-ins for the edges, and the cdf there, which for an infinite edge is its limit.

    At infinity itself the derivative is apt to be ∞ · 0. A cdf with no limit below, such as one
    that is written only for positive numbers, begins at zero. With none above, it ends in NaN.
    """
    finite, ends, numbers = jnp.isfinite(edges), np.array([0, -1]), jnp.finfo(edges.dtype)
    inner = jnp.where(finite, edges, 0).at[ends].set(edges[np.array([1, -2])])
    inner = jnp.where(finite, edges, jnp.where(jnp.isfinite(inner), inner, 0))
    span = inner[-1] - inner[0]
    factors = np.outer(2.0 ** POWERS[numbers.maxexp > POWERS], [-1, 1]).astype(edges.dtype)
    rungs = inner[ends][None] + jnp.where(span > 0, span, 1) * factors
    rungs = jax.lax.stop_gradient(rungs)
    values = jax.lax.map(
        lambda far: jax.lax.stop_gradient(cdf(inner.at[ends].set(far))[ends]), rungs
    )

    # The first rung that has the limit's value stands in for infinity.
    usable = jnp.cumsum(~jnp.isfinite(values), axis=0) == 0
    last, sides = jnp.sum(usable, axis=0) - 1, np.arange(2)
    limit, before = values[last, sides], values[last - 1, sides]
    size = jnp.fmax(abs(limit), jnp.nanmax(abs(values[0])))
    first = jnp.argmax(abs(values - limit[None]) <= float(numbers.eps) * size[None], axis=0)
    # A heavy tail is still creeping at the last rung.
    settled = (last > 0) & ((first < last) | (usable[-1] & (abs(limit - before) < 0.01 * size)))
    places = inner.at[ends].set(
        jnp.where(settled & ~finite[ends], rungs[first, sides], inner[ends])
    )
    below = cdf(places)
    otherwise = jnp.array([0, jnp.nan], below.dtype)
    return places, below.at[ends].set(jnp.where(settled | finite[ends], below[ends], otherwise))
