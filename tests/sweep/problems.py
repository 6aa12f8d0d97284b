"""Problems with known answers, made from any operations.

The model is m(x) = x + W φ(x), where φ has one entry for each operation and W is small. Fitted to
y = m(x*), its answer is x*, the answer's derivative in y is J⁻¹, and its covariance (JᵀJ)⁻¹. Both
y and the Jacobian J come from JAX alone.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tests.sweep.operations import CENTRE, FAMILIES, Data

LANES = 2

# Each leaves a function's values as they are, and buries the arrays that it closes over.
WRAPPERS = {
    "bare": lambda f: f,
    "jit": jax.jit,
    "vmap": lambda f: lambda x: jax.vmap(jax.jit(f))(jnp.stack([x, x]))[1],
    "scan": lambda f: lambda x: jax.lax.map(jax.jit(f), x[None])[0],
}


class Problem(NamedTuple):
    model: Callable
    start: np.ndarray
    answers: np.ndarray  # x*, y and J⁻¹ have a first axis of lanes
    targets: np.ndarray
    inverses: np.ndarray


def as_number(operation, x, d):
    values = jnp.ravel(operation(x, d))
    mixed = (values.real + values.imag).astype(x.dtype)
    return mixed @ np.cos(1 + np.arange(mixed.size)).astype(x.dtype)


def features(family, x, d):
    return jnp.stack([as_number(operation, x, d) for operation in FAMILIES[family].values()])


@functools.partial(jax.jit, static_argnums=0)
def _values_and_slopes(family, x, d):
    return features(family, x, d), jax.jacrev(functools.partial(features, family))(x, d)


def draw(family, wrapper, rng, dtype):
    d = Data.draw(rng)
    start, *answers = (CENTRE + rng.uniform(-0.03, 0.03, (1 + LANES, 3))).astype(dtype)
    found = [_values_and_slopes(family, x, d) for x in answers]
    values, slopes = map(np.array, zip(*found, strict=True))
    sizes = 1 + abs(values[0]) + np.linalg.norm(slopes[0], axis=1)
    weights = (rng.uniform(-0.2, 0.2, (3, len(sizes))) / sizes / len(sizes) ** 0.5).astype(dtype)
    model = WRAPPERS[wrapper](lambda x: x + weights @ features(family, x, d))
    inverses = np.linalg.inv(np.eye(3) + weights @ slopes)
    return Problem(model, start, np.array(answers), answers + values @ weights.T, inverses)
