"""Fire: check the interpolated point x̄, and measure the curvature there."""

import jax
import jax.numpy as jnp

from jaxvm.machine.state import State
from jaxvm.methods.dense.active_set import Heading
from jaxvm.methods.dense.davidon.line import End, Line, Pair
from jaxvm.staging.control import select

# Across a kink no number of interpolations makes a cubic fit.
PATIENT_TRIES = 6


def fire(state: State, line: Line, end: End, eps: jax.Array) -> tuple[jax.Array, Pair, Line]:
    """Whether x̄ is accepted, what it then teaches, and otherwise the part to interpolate in."""
    near, far, cubic, heading = line.near, line.far, line.cubic, state.method.heading
    too_high = (end.rise > jnp.minimum(near.rise, far.rise) + eps) | (end.rise > state.doubt)

    # g_ss = ḡ_s (a/(1 − a) − (1 − a)/a) + 2Q. The report prints a plus between the fractions,
    # but only the minus agrees with y.
    odds = cubic.a / cubic.rest
    ill_fitting = ~(abs(end.slope * (odds - 1 / odds)) < cubic.q)
    span = far.step - near.step
    y = (end.g - near.g) * odds + (far.g - end.g) / odds
    pair = Pair(span * heading.step, y, span * heading.length * span)

    # Right beside an end, those fractions would only magnify rounding.
    beside_end = jnp.minimum(cubic.a, cubic.rest) * span < state.layout.eps**0.4 * end.step
    plain = beside_end | (ill_fitting & (line.tries >= PATIENT_TRIES))
    # Short of a kink the slope has not changed at all, and only the far end shows the curvature.
    witness = select(end.slope > 0.9 * heading.slope, end, far)
    first_g = state.method.metric.free(state.current.g)
    pair = select(plain, secant(heading, witness, first_g), pair)

    keep_near = jnp.where(too_high, near.rise <= far.rise, end.slope > 0)
    part = select(keep_near, line.replace(far=end), line.replace(near=end))
    return ~too_high & (plain | ~ill_fitting), pair, part


def secant(heading: Heading, end: End, g: jax.Array) -> Pair:
    """The plain change of gradient, from `g` at the iterate to `end`."""
    return Pair(end.step * heading.step, end.g - g, end.step * heading.length * end.step)
