"""From a confidence to a number of standard deviations.

Where the variance is estimated from the residuals, the rise of χ² over `count` parameters follows
`count` times Fisher's F, which for one parameter is the square of Student's t.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.space.checks import Number, check_number

# The trapezoidal rule for ∫ f(u) sech u du from 0 to ∞, times 2/π. It converges geometrically.
COSH = np.cosh(np.arange(600) / 16)
WEIGHTS = np.where(COSH == 1, 1, 2) / (16 * np.pi * COSH)


def as_sigmas(
    sigmas: Number | None,
    confidence: Number | None,
    count: int,
    dtype: Any,
    dof: jax.Array | None = None,
) -> jax.Array:
    """How many standard deviations hold one or two parameters with the given confidence.

    `dof` is that of the estimated variance, and zero or `None` where the variance is known.
    """
    if confidence is None:
        sigmas = 1 if sigmas is None else sigmas
        check_number("sigmas", sigmas, lambda v: 0 < v < math.inf, "positive")
        return jnp.asarray(sigmas, dtype)
    if sigmas is not None:
        raise ValueError("Give sigmas or confidence, but not both.")
    check_number("confidence", confidence, lambda v: 0 < v < 1, "between 0 and 1")
    return _quantile(jnp.asarray(1 - confidence, dtype), count, dof)


@functools.partial(jax.jit, static_argnums=1)
def _quantile(outside: jax.Array, count: int, dof: jax.Array | None) -> jax.Array:
    known = -jax.scipy.special.ndtri(outside / 2) if count == 1 else jnp.sqrt(-2 * jnp.log(outside))
    if dof is None:
        return known
    nu = jnp.maximum(dof, 1).astype(outside.dtype)
    if count == 1:
        estimated = _student(outside, nu, known)
    else:
        estimated = jnp.sqrt(nu * jnp.expm1(known**2 / nu))
    return jnp.where(dof > 0, estimated, known)


def _student(outside: jax.Array, nu: jax.Array, normal: jax.Array) -> jax.Array:
    """The t with P(|T| > t) = `outside`, by bisection between the normal and Cauchy quantiles.

    That chance is (2/π) ∫ (1 + t² cosh²u / ν)^(−ν/2) sech u du, by Craig's form of the normal
    tail. Unlike the incomplete beta function, it keeps its digits in float32 for any ν.
    """
    cosh, weights = (jnp.asarray(each, nu.dtype) for each in (COSH, WEIGHTS))

    def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        t = jnp.sqrt(ends[0] * ends[1])
        short = jnp.sum(weights * jnp.exp(-nu / 2 * jnp.log1p((t * cosh) ** 2 / nu))) > outside
        return jnp.where(short, t, ends[0]), jnp.where(short, ends[1], t)

    return jax.lax.fori_loop(0, 56, halve, (normal, 1 / jnp.tan(jnp.pi / 2 * outside)))[1]
