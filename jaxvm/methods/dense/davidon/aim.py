"""Aim: interpolate between the two ends, or step sideways from the far one."""

import jax
import jax.numpy as jnp

from jaxvm.machine.state import State
from jaxvm.methods.dense.davidon.line import FIRE, SIDEWAYS, Cubic, End, Line, Pair
from jaxvm.space import vectors
from jaxvm.space.vectors import is_positive

# A sound H predicts the same least f from both ends. If the far end promises this many times the
# fall, it is on a wall that H knows nothing of, and a sidestep would fling x away.
CREDIBLE = 100
# A minimum within this share of the interval from its near end does not narrow it.
CREEPING = 0.01


def aim(line: Line, noise: jax.Array) -> Line:
    """Fire at the minimum of the cubic."""
    near, far = line.near, line.far
    # Seen from beyond a high ridge, every cubic has its minimum right beside the near end.
    ridge = (far.slope < 0) & (line.tries > 1)
    cubic = interpolate(near, far, noise, margin=jnp.where(ridge, CREEPING, 0))
    step = cubic.a * near.step + cubic.rest * far.step
    return line.replace(stage=jnp.int32(FIRE), step=step, cubic=cubic)


def interpolate(near: End, far: End, noise: jax.Array, margin: jax.Array) -> Cubic:
    """The cubic that has the values and slopes of both ends.

    The midpoint stands in for a minimum that is outside them, or within `margin` of the near one.

    z = 3 (f − f⁺)/λ + g_s + g_s⁺,  Q = √(z² − g_s g_s⁺),  a = (g_s⁺ + Q − z)/(g_s⁺ − g_s + 2Q)
    """
    span, rise = far.step - near.step, far.rise - near.rise
    # Values that differ from a parabola's only by rounding would add nothing but noise.
    parabolic = span * (near.slope + far.slope) / 2
    rise = jnp.where(abs(rise - parabolic) <= noise, parabolic, rise)

    z = -3 * rise / span + near.slope + far.slope
    unit = jnp.maximum(abs(z), jnp.maximum(abs(near.slope), abs(far.slope)))
    z, here, there = z / unit, near.slope / unit, far.slope / unit
    q = jnp.sqrt(jnp.maximum(z * z - here * there, 0))
    # One of Q ± z cancels, and is found from their product instead.
    larger = q + abs(z)
    smaller = -here * there / larger
    to_far = there + jnp.where(z > 0, smaller, larger)
    to_near = jnp.where(z > 0, larger, smaller) - here
    a, rest = to_far / (to_far + to_near), to_near / (to_far + to_near)
    inside = (a >= 0) & (rest > margin)
    a, rest = jnp.where(inside, a, 0.5), jnp.where(inside, rest, 0.5)
    return Cubic(a, rest, q * unit, (there + z + 2 * q) * unit * a * a * span / 3)


def consider_sidestep(state: State, line: Line) -> Line:
    """Prefer t = −Hg⁺ + (g_s⁺/ℓ) s, if its expected gain −t·g⁺/2 is more than the cubic's.

    The report can also be read as comparing twice that gain. Like is compared with like here.
    """
    metric, heading, far = state.method.metric, state.method.heading, line.far
    t = far.slope / heading.length * heading.step - metric.times(far.g)
    gain = -vectors.dot(t, far.g) / 2
    better = (gain > line.cubic.drop) & (gain - far.rise < CREDIBLE * heading.length)
    if metric.held is not None and state.box is not None:
        x = state.current.x + far.step * heading.step + t
        better &= jnp.all(state.box.clip(x) == x)
    return line.replace(stage=jnp.where(better, SIDEWAYS, line.stage), sidestep=t)


def judge_sidestep(state: State, line: Line, end: End) -> tuple[jax.Array, Pair]:
    """Whether x⁺ + t beat the cubic's prediction, and what the whole step from x teaches."""
    heading, far, t = state.method.heading, line.far, line.sidestep
    pair = Pair(
        s=far.step * heading.step + t,
        y=end.g - line.near.g,
        length=far.step**2 * heading.length - vectors.dot(t, far.g),
    )
    lower = end.rise < jnp.minimum(far.rise - line.cubic.drop, 0) - state.doubt
    return lower & is_positive(vectors.dot(pair.s, pair.y)), pair
