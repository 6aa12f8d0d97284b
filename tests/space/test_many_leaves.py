"""Many small leaves cost little more to compile than their gradient does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxvm
from jaxvm.space.layout import Layout
from jaxvm.staging.packing import MANY_PIECES
from tests.counts import distinct_kernels


def leaves(count, shapes=((3,),)):
    rng = np.random.default_rng(0)
    return [jnp.asarray(rng.uniform(size=shapes[k % len(shapes)])) for k in range(count)]


def bowl(p, centre=1.0):
    return sum(jnp.sum(jnp.cosh(v - centre)) for v in p)


def test_the_vector_is_that_of_ravel_pytree(dtype):
    x = leaves(2 * MANY_PIECES, [(3,), (), (2, 2), (0,)])
    layout, (vector, _) = Layout.of(x, flat=True), ravel_pytree(x)
    np.testing.assert_array_equal(layout.pack(x), vector, strict=True)
    jax.tree.map(np.testing.assert_array_equal, layout.unpack(vector), x)
    batch = jnp.stack([vector, 0 * vector, vector * np.nan])
    again = jax.jit(jax.vmap(lambda v: layout.pack(layout.unpack(v))))(batch)
    np.testing.assert_array_equal(again, batch)


def test_more_leaves_bring_no_more_kernels():
    def descent(count):
        layout = Layout.of(leaves(count), flat=False)

        def descend(v):
            return v - layout.pack(jax.grad(bowl)(layout.unpack(v)))

        def loop(v):
            return jax.lax.while_loop(lambda v: v[0] < 0, descend, v)

        return loop, np.zeros(layout.size)

    few, (loop, start) = descent(MANY_PIECES), descent(2 * MANY_PIECES)
    assert "xla_cpu_small_call" not in jax.jit(loop).lower(start).compile().as_text()
    assert distinct_kernels(loop, start) < distinct_kernels(*few) + MANY_PIECES / 4


@pytest.mark.exhaustive
def test_the_answer_and_its_derivative(dtype):
    def mean(centre):
        return ravel_pytree(jaxvm.minimize(bowl, leaves(MANY_PIECES), (centre,)).x)[0].mean()

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(mean))(2.0), (2, 1), rtol=1e-3)
