"""On a GPU a curve fit has few loops, and gives the same numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvm.methods.least_squares.gauss_newton import feasible_step
from jaxvm.methods.least_squares.linearization import Linearization
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.region import Region
from jaxvm.staging.kernels.eligibility import fits_one_kernel
from jaxvm.staging.linalg import triangle

SIZE = 9


def step(columns, radius, box=None):
    """What one evaluation costs a fit, from the Jacobian's columns with the residuals last."""
    both, x = triangle(columns), jnp.zeros(SIZE, columns.dtype)
    factor, projected = both[:-1, :-1], both[:-1, -1]
    point = Linearization.unknown(x, x.dtype).replace(
        g=2 * projected @ factor, factor=factor, projected=projected, count=radius * 0 + 40
    )
    return feasible_step(point, Region(box=box), point.columns, radius)


@pytest.mark.parametrize(("box", "loops"), [(None, 1), (Box(-np.ones(SIZE), np.ones(SIZE)), 2)])
def test_only_the_damping_and_the_bounds_keep_a_loop(box, loops):
    traced = jax.jit(step).trace(np.ones((SIZE + 1, 40)), np.float64(1), box)
    assert traced.lower(lowering_platforms=("cuda",)).as_text().count("stablehlo.while") == loops
    assert fits_one_kernel(traced.jaxpr.jaxpr)


def test_the_branch_for_a_gpu_gives_the_same_step(dtype, monkeypatch):
    columns = np.random.default_rng(0).normal(size=(4, SIZE + 1, 40)).astype(dtype)
    columns[2, 1:-1] += 30 * columns[2, 0]
    columns[3, 1] = columns[3, 0]

    def steps():
        return jax.jit(jax.vmap(step))(columns, dtype([100, 0.3, 3, 0.3]))

    usual = steps()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, cuda, **_: cuda(*a))
    unrolled = steps()
    assert usual.damped.tolist() == unrolled.damped.tolist() == [False, True, True, True]
    for name in ("vector", "undamped", "promise", "flat"):
        found, expected = getattr(unrolled, name), getattr(usual, name)
        tolerance = 2000 * np.finfo(dtype).eps
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
