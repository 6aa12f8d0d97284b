"""Whether what a solve has learned still holds: of the same objective, or of one like it."""

import jax
import jax.numpy as jnp

from jaxvm.machine import progress
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.state import State
from jaxvm.space import vectors
from jaxvm.space.vectors import Vector

# An inherited metric is tried by so many steps.
TRIAL_STEPS = 4
# Cosines between a predicted and a true change of the gradient. A metric that reaches the first
# stays. Later steps aim at what it has got wrong, so there the identity must reach the second.
GOOD, FAIR = 0.95, 0.6
# The factors by which a step may miss. Updates shrink a metric far sooner than they enlarge it.
TOO_SHORT, TOO_LONG = 30, 1000
# A step shows more than rounding if it changes a variable by ε to this power.
TELLING = 0.6
# A share of x, as a power of ε, that is just enough to change every rounding inside f.
NOISE_WIDTH = 0.85
# Two programs for one function may differ by this many times what was measured of its rounding.
MARGIN = 2


def is_same_evaluation(state: State, found: Evaluation, beside: Evaluation) -> jax.Array:
    """Whether `found` differs from the iterate by no more than from a point some roundings away.

    Gradients are compared by the steps that they call for, so that no stiff variable hides another.
    """
    old, rounding = state.current, state.precision.rounding
    h, sizes = abs(state.method.inverse_curvatures()), progress.coarse_sizes(state)

    def beyond_rounding(g: Vector) -> Vector:
        terms = h * abs(found.g) + vectors.sqrt(h * abs(found.f))
        excess = h * abs(g - found.g) - rounding * terms
        return vectors.where(excess > 0, excess / sizes, 0)

    change, noise = vectors.measure(peaks=[beyond_rounding(old.g), beyond_rounding(beside.g)])
    scatter = jnp.where(beside.finite, abs(beside.f - found.f), 0)
    allowed = state.doubt + rounding * progress.scale(state) + MARGIN * scatter
    same = (change <= MARGIN * noise) & (abs(found.f - old.f) <= allowed)
    return jnp.where(old.finite, same & found.finite, ~found.finite)


def misleads(state: State, s: Vector, y: Vector, g: Vector, length: jax.Array) -> jax.Array:
    """Whether the step s = −length · Hg shows H to be worse than no estimate at all.

    H predicts that the gradient changes by y = −length · g, and a multiple of the identity that y
    is parallel to s. H must have the better direction, and roughly the right size.
    """
    telling = progress.relative_size(state, s) > state.layout.eps**TELLING
    (s, _), (y, y_norm), (g, g_norm) = map(_unit, (s, y, g))
    by_metric, by_identity, descent = vectors.measure([-g * y, s * y, -s * g])
    ratio = length * g_norm / y_norm * descent / by_identity
    needed = jnp.where(state.nit > 0, jnp.maximum(by_metric, FAIR), by_metric)
    aimed = (by_metric >= GOOD) | (by_identity <= needed)
    return telling & ~(aimed & (ratio < TOO_SHORT) & (ratio > 1 / TOO_LONG))


def _unit(vector: Vector) -> tuple[Vector, jax.Array]:
    norm = vectors.norm(vector)
    return vector / norm, norm
