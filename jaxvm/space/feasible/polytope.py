"""The part of a plane that lies within bounds: its nearest points, and its ways downhill."""

import jax
import jax.numpy as jnp

from jaxvm.space.feasible import quadratic
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.plane import Plane, is_immobile
from jaxvm.space.feasible.region import Region
from jaxvm.staging.control import repeat
from jaxvm.staging.linalg import matmul

# A projection is taken to be wrong by up to this many roundings of its terms.
ROUNDING_UNITS = 8


def enter(region: Region, x: jax.Array) -> jax.Array:
    """A feasible point near x, if there is one.

    The distance to the plane is minimized within the bounds. Unlike `project`, that finds a
    feasible set which is a single ill-conditioned vertex, but it calls LAPACK.
    """
    x, box = region.clip(x), region.box
    if region.constraints is None:
        return x
    plane = region.plane(x)
    if box is None:
        return project(plane, None, x)

    def approach(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        before, held, count = carry
        free = ~held & ~region.is_fixed(before)
        gap = plane.offsets - matmul(plane.normals, before)
        step = jnp.where(free, matmul(jnp.linalg.pinv(jnp.where(free, plane.normals, 0)), gap), 0)
        x, cut = region.advance(before, step)
        x = _with_exact_zeros(box, x, _rounding(plane, before))
        held = jnp.where(cut, held | box.blocks(x, step), box.blocks(x, plane.nearest(x) - x))
        return x, held, count + 1

    return repeat(
        lambda carry: ~region.satisfies(carry[0]) & (carry[2] < 20 + 10 * x.size),
        approach,
        (x, jnp.zeros(x.shape, bool), jnp.int32(0)),
    )[0]


def project(plane: Plane, box: Box | None, x: jax.Array) -> jax.Array:
    """`nearest`, for any point. The second pass removes the rounding that a distant one leaves."""

    def one_pass(_: jax.Array, x: jax.Array) -> jax.Array:
        found = plane.nearest(x) if box is None else nearest(plane, box, plane.nearest(x))
        return _with_exact_zeros(box, found, _rounding(plane, x))

    return jax.lax.fori_loop(0, 2, one_pass, x)


def nearest(plane: Plane, box: Box, x: jax.Array) -> jax.Array:
    """The feasible point closest to one of the plane. If there is none, it leaves the plane."""
    rounding = _rounding(plane, x)
    found = _shortest(plane, Box(box.lower - x, box.upper - x), jnp.zeros_like(x), rounding)
    x = x + found.step
    # The constraints' rounding must not leave a variable just short of its bound.
    lower = (found.multipliers > 0) | (x - box.lower <= rounding)
    upper = (found.multipliers < 0) | (box.upper - x <= rounding)
    return jnp.where(lower, box.lower, jnp.where(upper, box.upper, x))


def descent(plane: Plane, box: Box, x: jax.Array, g: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The feasible direction closest to −g, and the variables whose bounds shape it.

    Those are independent of each other and of the plane, even at a degenerate vertex.
    """
    # An infinite gradient holds its variable on its bound, whatever the constraints' multipliers.
    stuck, zero = ~jnp.isfinite(g) & box.blocks(x, -g), jnp.zeros_like(x)
    cone = Box(
        jnp.where(stuck | (x <= box.lower), zero, -jnp.inf),
        jnp.where(stuck | (x >= box.upper), zero, jnp.inf),
    )
    found = _shortest(plane, cone, plane.tangent(jnp.where(stuck, 0, g)), zero)
    return jnp.where(found.active, 0, cone.clip(found.step)), found.active


def binding(region: Region, x: jax.Array, g: jax.Array, scale: jax.Array) -> jax.Array:
    """The variables whose bounds have a multiplier, for steps that are measured as scale · step."""
    assert region.box is not None
    if region.constraints is None:
        return region.box.blocks(x, -g)
    return descent(region.steps(x, scale), region.box, x, g / scale)[1]


@jax.jit
def _shortest(plane: Plane, steps: Box, g: jax.Array, slack: jax.Array) -> quadratic.Solution:
    """The least of ½ z·z + g·z, among the steps z along the plane that are within bounds."""
    # Row by row, since a product of two matrices would keep a small solve from being one kernel.
    moves = jax.lax.map(plane.tangent, jnp.eye(g.size, dtype=g.dtype))
    immobile, zero = is_immobile(moves), jnp.zeros_like(g)
    lengths = jnp.where(immobile, 1, jnp.linalg.norm(moves, axis=1))
    program = quadratic.Quadratic(
        gradient=g,
        rows=jnp.where(immobile[:, None], 0, moves / lengths[:, None]),
        lower=jnp.where(immobile, -jnp.inf, steps.lower / lengths),
        upper=jnp.where(immobile, jnp.inf, steps.upper / lengths),
        cap=zero + jnp.inf,
        slack=slack / lengths,
        tilt=zero + _eps(g) ** 0.75,
        likely=immobile,
    )
    return quadratic.solve(program)


def _with_exact_zeros(box: Box | None, x: jax.Array, rounding: jax.Array) -> jax.Array:
    """If every term of an equation is zero, it holds to rounding only if it holds exactly."""
    allowed = box is None or (box.lower <= 0) & (box.upper >= 0)
    return jnp.where((abs(x) < rounding) & allowed, 0, x)


def _rounding(plane: Plane, x: jax.Array) -> jax.Array:
    """The error in each entry of x's projection on the plane."""
    weights = abs(plane.normals)
    return ROUNDING_UNITS * _eps(x) * matmul(matmul(weights, abs(x)), weights)


def _eps(array: jax.Array) -> float:
    return float(jnp.finfo(array.dtype).eps)
