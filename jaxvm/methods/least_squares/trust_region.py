"""The step to the least of the linearized squares within a radius (Moré, 1978).

It comes from the singular values of the scaled Jacobian, never from JᵀJ.
"""

import jax
import jax.numpy as jnp

from jaxvm.methods.least_squares.linearization import Linearization, rank_threshold
from jaxvm.space.feasible.active_set import pressed
from jaxvm.space.feasible.region import Region
from jaxvm.staging.control import repeat
from jaxvm.staging.decompositions import singular
from jaxvm.staging.platforms import repeat_briefly
from jaxvm.staging.products import matmul
from jaxvm.staging.records import Record


class Step(Record):
    vector: jax.Array
    undamped: jax.Array  # the step if there were no radius
    promise: jax.Array  # the square root of the gain that the undamped step would bring
    damped: jax.Array
    reaction: jax.Array  # the part of the gradient that constraints and bounds bear
    flat: jax.Array  # each variable's share in the Jacobian's null space; the sum is its dimension
    errors: jax.Array  # for residuals of unit variance, with what curvature rounding could hide

    @classmethod
    def none(cls, x: jax.Array) -> "Step":
        zero = jnp.zeros_like(x)
        return cls(zero, zero, jnp.zeros((), x.dtype), jnp.bool(False), zero, zero, zero)


def feasible_step(
    point: Linearization, region: Region, scale: jax.Array, radius: jax.Array
) -> Step:
    """The step in the variables that no bound holds back."""
    box = region.box
    if box is None:
        return _step(point, region, scale, radius)

    def solve(carry: tuple[jax.Array, Step, jax.Array]) -> tuple[jax.Array, Step, jax.Array]:
        step = _step(point, region.holding(carry[0]), scale, radius)
        blocked = box.blocks(point.x, step.vector) & (step.vector != 0)
        return carry[0] | blocked, step, jnp.any(blocked & ~carry[0])

    first = pressed(region, point.x, point.g, scale), Step.none(point.x), jnp.bool(True)
    return repeat(lambda carry: carry[2], solve, first)[1]


def _step(point: Linearization, region: Region, scale: jax.Array, radius: jax.Array) -> Step:
    """The least of the linearized squares within the radius, whatever the bounds."""
    plane = region.steps(point.x, scale)
    factor = plane.tangent(point.factor / scale[None])
    values, vectors = singular(factor)
    kept = values > rank_threshold(point)
    axes = plane.tangent(vectors.T)
    errors = jnp.linalg.norm(axes / jnp.maximum(values, rank_threshold(point))[:, None], axis=0)
    values = jnp.where(kept, values, 1)
    slopes = jnp.where(kept, matmul(matmul(point.projected, factor), vectors), 0)
    damping = _damping(slopes, values**2, radius)
    scaled = plane.nearest(plane.tangent(-matmul(vectors, slopes / (values**2 + damping))))
    gradient = point.g / scale
    return Step(
        vector=scaled / scale,
        undamped=-matmul(vectors, slopes / values**2) / scale,
        promise=jnp.linalg.norm(slopes / values),
        damped=damping > 0,
        reaction=(gradient - plane.tangent(gradient)) * scale,
        flat=jnp.sum(jnp.where(kept[:, None], 0, axes**2), axis=0),
        errors=jnp.where(point.columns > 0, errors / scale, jnp.inf),
    )


def _damping(slopes: jax.Array, curvatures: jax.Array, radius: jax.Array) -> jax.Array:
    """The λ that brings the step's length to about the radius.

    1/length is concave and nearly linear in λ, so Newton's method rises straight to the root.
    """

    def relative_step(damping: jax.Array) -> jax.Array:
        return slopes / radius / (curvatures + damping)

    def improve(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        damping, length, count = carry
        shares = (relative_step(damping) / length) ** 2
        damping += (length - 1) / jnp.sum(shares / (curvatures + damping))
        return damping, jnp.linalg.norm(relative_step(damping)), count + 1

    # With less than this, one component alone would be too long.
    least = jnp.maximum(jnp.max(abs(slopes) / radius - curvatures), 0)
    return repeat_briefly(
        lambda carry: (carry[1] > 1.1) & (carry[2] < 30),
        improve,
        (least, jnp.linalg.norm(relative_step(least)), jnp.int32(0)),
    )[0]
