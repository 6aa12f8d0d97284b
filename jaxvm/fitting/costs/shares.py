"""The share of each bin from a distribution function, also at an infinite edge and in a tail."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.derivatives.hessian import NOT_DIFFERENTIABLE
from jaxvm.staging.linalg import matmul

# From a vector like the edges to the distribution function there.
Cdf = Callable[[jax.Array], jax.Array]

# The distances beyond the histogram at which a limit is sought, as powers of two times its span.
# They are close at first, since a light tail overflows soon after it has levelled off.
POWERS = np.array([*range(-4, 12), 16, 24, 32, 48, 64, 96, 128, 256, 512])

# Lobatto's rule on five points of a bin, and Simpson's on three of them.
NODES = (1 + np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])) / 2
RULES = np.array([[9, 49, 64, 49, 9], [30, 0, 120, 0, 30]]) / 180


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


def rises(
    cdf: Cdf, edges: jax.Array, below: jax.Array, seen: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The rise of the cdf over each bin, and which of those `seen` have lost it to rounding.

    Far in the upper tail a difference has few digits or none, so the density is integrated there.
    """
    eps, shares = float(jnp.finfo(below.dtype).eps), jnp.diff(below)
    rounding = eps * abs(below[1:])
    blurred = seen & (shares < rounding / eps**0.6)
    lost = blurred & (shares < rounding / 2) & (shares > -4 * rounding)

    def integrated(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        # Other bins get a place where the density is surely harmless.
        middle = jax.lax.stop_gradient((edges[1:] + edges[:-1])[jnp.argmax(shares)] / 2)
        left, width = jnp.where(blurred, edges[:-1], middle), jnp.where(blurred, jnp.diff(edges), 0)
        points = left[None] + jnp.outer(jnp.asarray(NODES, edges.dtype), width)
        if (density := _density(cdf, jnp.pad(points, ((0, 0), (0, 1)), "edge"))) is None:
            return carry
        # A product of two matrices would keep the solve from becoming one kernel.
        rules = [jnp.asarray(rule, edges.dtype) for rule in RULES]
        lobatto, simpson = (matmul(rule, density[:, :-1]) * width for rule in rules)
        better = (abs(lobatto - simpson) < lobatto / 2) & (abs(lobatto - shares) <= 4 * rounding)
        return jnp.where(better, lobatto, shares), lost & ~better

    shares, lost = jax.lax.cond(jnp.any(blurred), integrated, lambda same: same, (shares, lost))
    return jnp.where(lost, rounding / 2, shares), lost


def _density(cdf: Cdf, points: jax.Array) -> jax.Array | None:
    """At each row of points, unless the cdf has a derivative rule that is not written in JAX."""

    def slope(x: jax.Array) -> jax.Array:
        return jax.jvp(cdf, (x,), (jnp.ones_like(x),))[1]

    try:
        jax.eval_shape(jax.vmap(lambda x: jax.jvp(slope, (x,), (x,))), points)
    except NOT_DIFFERENTIABLE:
        return None
    return jax.vmap(slope)(points)
