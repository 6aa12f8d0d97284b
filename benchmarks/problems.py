"""The objectives that the speed benchmarks share, built in JAX's current precision."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import sklearn.datasets

PENALTY = 5e-4


class Problem(NamedTuple):
    """Minimize `fun(x, *args)` over a flat array, from `x0`."""

    fun: Callable[..., jax.Array]
    x0: jax.Array
    args: tuple = ()

    def gradient(self, x: jax.Array) -> float:
        """Return max|g| at `x`, without relying on the solver that found it."""
        return float(np.max(np.abs(jax.jit(jax.grad(self.fun))(x, *self.args))))


def _rosenbrock(x: jax.Array) -> jax.Array:
    odd, even = x.reshape(-1, 2).T
    return jnp.sum(100 * (even - odd**2) ** 2 + (1 - odd) ** 2)


def rosenbrock(n: int) -> Problem:
    """The extended Rosenbrock function of an even number of variables, from (−1.2, 1, …)."""
    return Problem(_rosenbrock, jnp.asarray(np.tile([-1.2, 1.0], n // 2)))


def _softmax_loss(x: jax.Array, features: jax.Array, targets: jax.Array) -> jax.Array:
    logits = features @ x.reshape(features.shape[1], -1)
    return jnp.mean(optax.softmax_cross_entropy(logits, targets)) + PENALTY * (x @ x)


def _logistic_loss(x: jax.Array, features: jax.Array, targets: jax.Array) -> jax.Array:
    return jnp.mean(optax.sigmoid_binary_cross_entropy(features @ x, targets)) + PENALTY * (x @ x)


def _with_intercept(features: np.ndarray) -> jax.Array:
    return jnp.asarray(np.column_stack([features, np.ones(len(features))]))


def digits() -> Problem:
    """Softmax regression on scikit-learn's 1,797 digits, unscaled: 650 variables, from zero."""
    pixels, labels = sklearn.datasets.load_digits(return_X_y=True)
    features, targets = _with_intercept(pixels), jnp.asarray(np.eye(10)[labels])
    return Problem(_softmax_loss, jnp.zeros(10 * features.shape[1]), (features, targets))


def breast_cancer() -> Problem:
    """Logistic regression on the Wisconsin data, unscaled: 31 variables, from zero."""
    measurements, labels = sklearn.datasets.load_breast_cancer(return_X_y=True)
    features, targets = _with_intercept(measurements), jnp.asarray(labels, float)
    return Problem(_logistic_loss, jnp.zeros(features.shape[1]), (features, targets))


def _quadratic(x: jax.Array, curvatures: jax.Array) -> jax.Array:
    return 0.5 * jnp.sum(curvatures * x**2)


def quadratic(n: int, condition: float = 1e6) -> Problem:
    """A diagonal quadratic with its minimum at zero, from one. So cheap that the solver shows."""
    return Problem(_quadratic, jnp.ones(n), (jnp.asarray(np.geomspace(1, condition, n)),))
