"""Passing through a wall of NaN or infinity that has trapped a method.

The minimum may be well inside the objective's domain, although the method's way there cuts a
corner. So the objective is continued beyond the wall, by reflection in the best point a:

    F(x) = f(2a − x) + 2 g(a)·(x − a)

F has f's value, gradient and curvature at a, and is f itself if that is quadratic. The method goes
on as if there were no wall, at two evaluations for each point beyond it. No such point is ever an
answer: when the method next pauses, it goes back to the best real point.
"""

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.state import STUCK, State
from jaxvm.space import vectors
from jaxvm.space.vectors import Vector
from jaxvm.staging.control import after

# If the minimum is on the edge, each passage is long and in vain.
MAX_PASSAGES = 8
# A method that sticks within this many evaluations of a NaN is stuck because of it.
NEAR_WALL = 6
# F is believed only as far out as f is nearly quadratic: the rest is this share of the bend.
CUBIC_SHARE = 1 / 8


def is_at_wall(state: State) -> jax.Array:
    """Whether a wall has stopped the method. A passage begins if that happens twice in a row."""
    return (state.phase == STUCK) & (state.progress.finite_streak < NEAR_WALL)


def image(state: State, x: Vector) -> Vector:
    return state.best.x + (state.best.x - x)


def continued(state: State, found: Evaluation) -> Evaluation:
    """F at the image of a point where f was evaluated."""
    anchor = state.best
    step = anchor.x - found.x
    # A variable that stays on its bound may have an infinite gradient there.
    slope, bend = vectors.measure(
        [vectors.where(abs(step) > 0, v * step, 0) for v in (anchor.g, anchor.g - found.g)]
    )
    misfit = abs(found.f - (anchor.f - slope + bend / 2))
    f = jnp.where(misfit <= CUBIC_SHARE * bend + state.doubt, found.f + 2 * slope, jnp.nan)
    found = after(f, found)
    return Evaluation(image(state, found.x), f, anchor.g + (anchor.g - found.g))
