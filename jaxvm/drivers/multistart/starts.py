"""Starts that are spread more evenly than random ones.

The points form a Latin hypercube: each variable has exactly one in each of `count` equal strata.
The first few variables take their strata in the order of a scrambled Halton sequence, which
spreads the points evenly in those variables jointly. The others take theirs in random order.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from jaxvm.space.checks import as_size
from jaxvm.space.feasible.box import Bounds, Box
from jaxvm.space.feasible.reading import read_bounds
from jaxvm.space.layout import Layout, as_parameters
from jaxvm.space.models import parameters_of, repeated, with_parameters
from jaxvm.staging.records import PyTree, at_trace_time, is_traced

# In larger bases, Halton's sequence needs a great many points to be better than chance.
HALTON_BASES = (2, 3, 5, 7, 11, 13, 17, 19)


def spread_starts(
    key: jax.Array,
    count: int,
    x0: PyTree,
    *,
    bounds: Bounds | None = None,
    scale: PyTree = None,
) -> PyTree:
    """Starts for `multistart`, spread evenly over a box or around a point.

    Args:
        key: A random key. The same key gives the same starts.
        count: How many starts to make.
        x0: A pytree that gives each start its structure, shapes and dtypes, and with `scale` its
            centre.
        bounds: `(lower, upper)`, as for `minimize`. Without `scale`, the starts fill this box
            uniformly, so it must be finite.
        scale: The standard deviation of a normal distribution around `x0`, which is cut off at
            any bounds: a number, or a pytree or prefix like `x0`. Zero holds a variable still.

    >>> import jax, jax.numpy as jnp, jaxvm
    >>> starts = jaxvm.spread_starts(jax.random.key(0), 4, jnp.zeros(2), bounds=(0, 4))
    >>> print(jnp.sort(starts[:, 0]).astype(int))
    [0 1 2 3]
    """
    if (parameters := parameters_of(x0, "x0")) is not x0:
        starts = spread_starts(key, count, parameters, bounds=bounds, scale=scale)
        return with_parameters(repeated(x0, count), starts)
    count, x0 = as_size("count", count), as_parameters(x0)
    dtype = getattr(key, "dtype", None)
    if dtype is None or not (jnp.issubdtype(dtype, jax.dtypes.prng_key) or dtype == jnp.uint32):
        raise TypeError(f"key must be a random key, as from jax.random.key(0), but is {key!r}.")
    layout = Layout.of(x0, flat=True)
    with at_trace_time():
        box = read_bounds(layout, (None, None) if bounds is None else bounds).box
        widths = None if scale is None else layout.spread(scale, "scale")
        _check_extent(box, widths, bounds, scale)
    return _spread(key, count, x0, box, widths)


def _check_extent(
    box: Box | None, widths: jax.Array | None, bounds: Bounds | None, scale: PyTree
) -> None:
    if widths is not None:
        if not is_traced(widths) and not jnp.all((widths >= 0) & (widths < jnp.inf)):
            raise ValueError(f"scale must be finite, and zero or more, but is {scale!r}.")
    elif not is_traced(box) and not all(jnp.isfinite(v).all() for v in jax.tree.leaves(box)):
        raise ValueError(
            f"Without a scale, bounds must be finite on both sides, but is {bounds!r}. Give "
            "bounds=(lower, upper) to fill a box, or scale to spread the starts around x0."
        )


@functools.partial(jax.jit, static_argnames="count")
def _spread(key: jax.Array, count: int, x0: PyTree, box: Box, widths: jax.Array | None) -> PyTree:
    layout = Layout.of(x0, flat=True)

    def point(shares: jax.Array) -> jax.Array:
        if widths is None:
            return (1 - shares) * box.lower + shares * box.upper
        centre = box.clip(layout.pack(x0))
        divisor = jnp.where(widths > 0, widths, 1)
        low, high = (ndtr((side - centre) / divisor) for side in (box.lower, box.upper))
        margin = jnp.finfo(layout.dtype).eps
        return centre + widths * ndtri(jnp.clip(low + shares * (high - low), margin, 1 - margin))

    cube = _latin_hypercube(key, count, layout)
    return jax.vmap(lambda shares: layout.unpack(box.clip(point(shares))))(cube)


def _latin_hypercube(key: jax.Array, count: int, layout: Layout) -> jax.Array:
    """Points in the unit cube, one in each row."""
    halton_key, order_key, jitter_key = jax.random.split(key, 3)
    bases = HALTON_BASES[: layout.size]
    keys = jax.random.split(halton_key, len(bases))
    ordered = jnp.stack([_halton(keys[i], count, base) for i, base in enumerate(bases)], axis=1)
    shuffled = jax.random.bits(order_key, (count, layout.size - len(bases)), jnp.uint32)
    strata = jnp.concatenate([ordered, shuffled], axis=1).argsort(axis=0).argsort(axis=0)
    jitter = jax.random.uniform(jitter_key, strata.shape, layout.dtype)
    return (strata.astype(layout.dtype) + jitter) / count


def _halton(key: jax.Array, count: int, base: int) -> jax.Array:
    """0 to count − 1 with their digits reversed, and each place's digits shifted at random."""
    places = math.ceil(math.log(count + 1, base))
    powers = jnp.asarray([base**place for place in range(places)], jnp.uint32)
    shifts = jax.random.bits(key, (places,), jnp.uint32) % base
    digits = (jnp.arange(count, dtype=jnp.uint32)[:, None] // powers[None] + shifts[None]) % base
    return jnp.sum(digits * powers[None, ::-1], axis=1, dtype=jnp.uint32)
