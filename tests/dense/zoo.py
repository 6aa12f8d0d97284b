"""One objective with many shapes, so that a solver is compiled once for all of them.

In z = x / units, every shape that has a minimum has it at z = 1.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxvm
from tests.problems import rosenbrock

N = 4
SOLVERS = (jaxvm.BFGS, jaxvm.SelfScaledBroyden, jaxvm.Davidon, jaxvm.DavidonRankOne)


def _bowl(z, hessian):
    return (z - 1) @ hessian @ (z - 1) / 2


def _likelihood(z, _):
    """Two normal samples of mean 1 and variance 1, in their raw means and variances."""
    mean, variance = z[:2], z[2:]
    return 20 * jnp.sum((1 + (mean - 1) ** 2) / variance + jnp.log(variance))


def _with_gradient_of(value, other):
    return jax.lax.stop_gradient(value - other) + other


SHAPES = {
    "bowl": _bowl,
    "valley": lambda z, _: rosenbrock(z),
    "likelihood": _likelihood,
    "logarithm": lambda z, _: jnp.sum(z - jnp.log(z)),
    "root": lambda z, _: jnp.sum(z - 2 * jnp.sqrt(z)),
    "cosh": lambda z, _: jnp.sum(jnp.cosh(z - 1)),
    "fenced": lambda z, hessian: jnp.where(z[0] < 1.3, _bowl(z, hessian), jnp.nan),
    "abs": lambda z, _: jnp.sum(abs(z - 1) * np.arange(1, N + 1, dtype=z.dtype)) + z[0] / 3,
    "relu": lambda z, _: jnp.sum(3 * jnp.maximum(z - 1, 0) + (z - 2) ** 2),
    "slope": lambda z, _: z[0] + jnp.sum(z[1:] ** 2),
    "dome": lambda z, _: -jnp.sum(z**2),
    "reversed": lambda z, h: _with_gradient_of(_bowl(z, h), -_bowl(z, h)),
    "shifted": lambda z, h: _with_gradient_of(_bowl(z, h), _bowl(z + 1, h)),
}


def objective(x, shape, hessian, units, scale, offset):
    return scale * (jax.lax.switch(shape, list(SHAPES.values()), x / units, hessian) + offset)


@functools.cache
def _compiled(solver_type):
    def solve(x0, args):
        result = jaxvm.minimize(objective, x0, args, solver=solver_type())
        return result, objective(x0, *args)

    return jax.jit(solve)


def solve(solver_type, dtype, shape, start, *, hessian=None, units=1, scale=1, offset=0):
    """Minimize with default settings. Return the result, its z, and f at the start."""
    units = np.broadcast_to(np.asarray(units, dtype), N)
    hessian = np.asarray(np.eye(N) + 0.5 if hessian is None else hessian, dtype)
    args = (np.int32(list(SHAPES).index(shape)), hessian, units, dtype(scale), dtype(offset))
    result, first = _compiled(solver_type)(np.asarray(start * units, dtype), args)
    return result, np.asarray(result.x) / units, first
