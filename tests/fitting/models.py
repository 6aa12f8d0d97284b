"""Data and models that the tests of fitting share, so that they share compiled code too."""

import jax
import jax.numpy as jnp
import numpy as np

X = np.linspace(0, 4, 12)
SIGMA = np.linspace(0.2, 0.4, 12)
TRUTH = {"height": 5.0, "level": 1.0, "rate": 1.2}
START = {"height": 3.0, "level": 0.5, "rate": 0.7}
NAMES = tuple(TRUTH)


def decay(p, x, xp=jnp):
    return p["height"] * xp.exp(-p["rate"] * x) + p["level"]


Y = decay(TRUTH, X, np) + SIGMA * np.random.default_rng(0).normal(size=X.size)
COUNTS = np.random.default_rng(1).poisson(4 * decay(TRUTH, X, np)).astype(float)


def cost(p, y, poisson, xp=jnp):
    """A χ², or a Poisson negative log-likelihood."""
    mean = decay(p, X, xp)
    counts = xp.sum(4 * mean - y * xp.log(4 * xp.where(poisson, mean, 1)))
    return xp.where(poisson, counts, xp.sum(((mean - y) / SIGMA) ** 2))


def quadratic(x, hessian, centre):
    return (x - centre) @ hessian @ (x - centre) / 2


def linear(p, design):
    return design @ p


def flat(tree):
    return np.stack([np.asarray(leaf) for leaf in jax.tree.leaves(tree)], axis=-1)


def lane(batch, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], batch)
