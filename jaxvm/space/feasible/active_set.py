"""Which bounds hold a variable, where constraints tie it to others."""

import jax
import jax.numpy as jnp

from jaxvm.space.feasible.projector import Projector
from jaxvm.space.feasible.region import Region
from jaxvm.staging.control import repeat
from jaxvm.staging.products import matmul


def enter(region: Region, x: jax.Array) -> jax.Array:
    """A feasible point near x, if there is one."""
    x, box = region.clip(x), region.box
    if region.constraints is None:
        return x
    plane = region.plane(x)
    if box is None:
        # The second projection removes the rounding that a distant start leaves.
        return plane.nearest(plane.nearest(x))

    # The distance to the plane is minimized within the bounds, by an active-set method.
    def approach(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        x, held, count = carry
        free = ~held & ~region.is_fixed(x)
        gap = plane.offsets - matmul(plane.normals, x)
        step = jnp.where(
            free, matmul(jnp.linalg.pinv(plane.normals * free.astype(x.dtype)), gap), 0
        )
        x, cut = region.advance(x, step)
        held = jnp.where(cut, held | box.blocks(x, step), box.blocks(x, plane.nearest(x) - x))
        return x, held, count + 1

    return repeat(
        lambda carry: ~region.satisfies(carry[0]) & (carry[2] < 20 + 10 * x.size),
        approach,
        (x, jnp.zeros(x.shape, bool), jnp.int32(0)),
    )[0]


def pressed(region: Region, x: jax.Array, gradient: jax.Array, scale: jax.Array) -> jax.Array:
    """Which variables the gradient, less what the constraints bear, holds on their bounds."""
    box = region.box
    assert box is not None
    if region.constraints is None:
        return box.blocks(x, -gradient)
    matrix = region.constraints[0]

    def release(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        held = carry[0]
        multipliers = Projector.onto(region.holding(held), 1 / scale).multipliers(gradient)
        still = held & box.blocks(x, matmul(multipliers, matrix) - gradient)
        return still, jnp.any(still) & jnp.any(still != held)

    touching = region.on_bound(x)
    return repeat(lambda c: c[1], release, (touching, jnp.any(touching)))[0]
