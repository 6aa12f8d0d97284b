"""JAX's transfer guard. Every test runs under its strict promotion of dtypes and ranks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm

LIMITS = {"fixed": np.array([True, False, False]), "constraints": lambda x: x[1] - x[2]}
BOUNDS = (np.zeros(3), 3)


def bowl(x):
    return jnp.sum(jnp.cosh(x - 1))


def line(p, t):
    return p[0] + p[1] * t + p[2]


CALLS = {
    "minimize": lambda x: jaxvm.minimize(
        bowl, x, solver=jaxvm.BFGS(errors=0.1, **LIMITS, safeguards=False), bounds=BOUNDS
    ),
    "SQP": lambda x: jaxvm.minimize(
        bowl, x, solver=jaxvm.SQP(errors=0.1, **LIMITS), inequalities=jnp.sin, bounds=BOUNDS
    ),
    "curve_fit": lambda x: jaxvm.curve_fit(line, np.arange(2), [1, 2], x, bounds=BOUNDS, **LIMITS),
    "spread_starts": lambda x: jaxvm.spread_starts(jax.random.key(0), 4, x, bounds=BOUNDS),
}


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize("name", CALLS)
def test_settings_from_python_pass_a_transfer_guard_under_jit(name):
    x = jnp.full(3, 2.0)
    with jax.transfer_guard("disallow"):
        found = jax.eval_shape(CALLS[name], x)
    assert getattr(found, "x", found).shape[-1] == 3
