import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from jaxvm.space import vectors
from jaxvm.space.layout import Layout, as_parameters


@pytest.mark.parametrize("shape", [(1,), (999,), (1009,), (64_000,), (3, 700), (2000, 2)])
def test_measure_agrees_with_numpy(dtype, shape):
    a, b = np.random.default_rng(0).normal(size=(2, *shape)).astype(dtype)
    measure = jax.jit(lambda a, b: vectors.measure([a * a, abs(b)], [a, b]))
    expected = [np.sum(a * a, dtype=float), np.sum(abs(b), dtype=float), abs(a).max(), abs(b).max()]
    np.testing.assert_allclose(measure(a, b), expected, rtol=20 * np.finfo(dtype).eps)
    b.flat[-1] = np.nan
    assert measure(a, b)[3] == np.inf


@pytest.mark.parametrize("scale", [1e-30, 0, 1e30])
def test_norm_survives_squares_that_would_not(scale):
    assert vectors.norm(jnp.float32([3 * scale, 4 * scale])) == pytest.approx(5 * scale, 1e-6, 0)


def test_blocks_hold_a_pytree_in_the_order_of_ravel_pytree():
    rng = np.random.default_rng(0)
    tree = {"z": rng.normal(size=(40, 40)), "a": [1.5, None], "m": rng.normal(size=1200), "n": 2.0}
    tree = as_parameters(tree)
    layout = Layout.of(tree, flat=False)
    vector = layout.pack(tree)
    assert [part.shape for part in vector.parts] == [(1200,), (40, 40), (2,)]
    flat = ravel_pytree(tree)[0]
    np.testing.assert_array_equal(layout.to_flat(2 * vector - 1), 2 * flat - 1)
    assert vectors.dot(vector, layout.from_flat(flat)) == pytest.approx(flat @ flat)
    jax.tree.map(np.testing.assert_array_equal, layout.unpack(vector), tree)
    assert layout.locate(1202 + 41) == "['z'][1, 1]"
