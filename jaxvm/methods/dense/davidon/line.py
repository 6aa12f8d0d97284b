"""What Davidon's method knows of the line x + λs that it is searching."""

import jax

from jaxvm.staging.records import Record

# Which part of the method asked for the next evaluation.
READY, SIDEWAYS, FIRE = range(3)


class End(Record):
    """A point of the line."""

    step: jax.Array  # λ
    rise: jax.Array  # f there, less f at the iterate
    slope: jax.Array  # g_s = s·g
    g: jax.Array


class Cubic(Record):
    """The cubic through two ends. Its minimum is at a x + (1 − a) x⁺."""

    a: jax.Array
    rest: jax.Array  # 1 − a, to its own precision
    q: jax.Array
    drop: jax.Array  # how far the minimum lies below f⁺


class Line(Record):
    stage: jax.Array
    step: jax.Array  # the λ to try
    near: End  # x and x⁺, between which a minimum lies once Ready has found x⁺
    far: End
    cubic: Cubic
    sidestep: jax.Array  # t, from x⁺
    limit: jax.Array  # d
    limited: jax.Array  # d has shortened the step
    cut: jax.Array  # a bound has, or a value that was not finite
    tries: jax.Array


class Pair(Record):
    """What Dress is to learn: Hy = s, for a step whose squared length in the metric is ℓ.

    The report's λ has been multiplied into s, and so into ℓ and g_ss = s·y.
    """

    s: jax.Array
    y: jax.Array
    length: jax.Array
