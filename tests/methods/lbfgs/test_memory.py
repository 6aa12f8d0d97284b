import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm
from jaxvm.methods.lbfgs import memory as memory_module
from jaxvm.methods.lbfgs.memory import Curvature, Memory, diagonal_scaling
from jaxvm.methods.lbfgs.method import end_stiffening
from jaxvm.space import vectors
from tests.problems import naive_bfgs, quadratic, random_hessian


@pytest.mark.parametrize("sizes", [(0, 0, 99), (0, 0, 1), (0, 99, 99), (99, 99, 99)])
def test_block_form_is_bfgs_on_the_newest_pairs(dtype, sizes, monkeypatch):
    for name, size in zip(("TINY_SIZE", "FOLDED_SIZE", "THREADED_SIZE"), sizes, strict=True):
        monkeypatch.setattr(memory_module, name, size)
    rng = np.random.default_rng(0)
    hessian, h0, g = random_hessian(rng, 7, 100), rng.uniform(0.1, 1, 7), rng.normal(size=7)
    pairs = [(s, hessian @ s, rng.uniform(0.5, 2)) for s in rng.normal(size=(8, 7))]

    @jax.jit
    def add_and_apply(memory, g, s, y, stiffening):
        column = memory.column(memory.weights(y), 1 / (s @ y))
        alpha = memory.reweighted(memory.weights(g), column, s @ g)
        memory = memory.add(s, y, s @ y / stiffening, column)
        return memory, [memory.apply(h0.astype(dtype), g, known) for known in (None, alpha)]

    memory = Memory.empty(3, jnp.zeros(7, dtype))
    for count, pair in enumerate(pairs, 1):
        memory, products = add_and_apply(memory, *(np.asarray(v, dtype) for v in (g, *pair)))
        expected = naive_bfgs(h0, pairs[:count][-3:]) @ g
        np.testing.assert_allclose(products, [expected] * 2, atol=200 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(memory.cleared().weights(g.astype(dtype)), 0)


def test_diagonal_scaling_is_proportional_to_the_published_formula():
    rng = np.random.default_rng(1)
    d, s = rng.uniform(0.1, 1, 5), rng.normal(size=5)
    y = random_hessian(rng, 5, 10) @ s
    scaled = d * (y @ s) / (y @ (d * y))
    published = 1 / (1 / scaled + y**2 / (y @ s) - (s / scaled) ** 2 / np.sum(s**2 / scaled))
    boldness = ((s @ (s / d)) * (y @ (d * y)) / (y @ s) ** 2) ** (1 / 8)
    curvature = Curvature(*vectors.measure(Curvature.terms(d, s, y)))
    np.testing.assert_allclose(diagonal_scaling(d, s, y, curvature), boldness * published)


def test_stiffening_is_one_on_a_quadratic_and_less_down_a_quartic():
    def stiffening(power):
        fall, s, g, old_g = 2.0**power - 1, -1.0, power, power * 2.0 ** (power - 1)
        return end_stiffening(fall, s * g, s * (g - old_g), 0.0)

    assert stiffening(2) == 1
    assert stiffening(4) == pytest.approx(22 / 28)


def test_hess_inv_is_the_inverse_hessian_after_exact_searches():
    rng = np.random.default_rng(2)
    hessian, centre = random_hessian(rng, 4, 30), rng.normal(size=4)
    solver = jaxvm.LBFGS.va35(4, curvature=1e-4, diagonal=1.0, eps=1e-8)
    solve = jax.jit(lambda x0: jaxvm.minimize(quadratic, x0, (hessian, centre), solver=solver))
    operator, inverse = solve(jnp.zeros(4)).hess_inv, np.linalg.inv(hessian)
    v, matrix = rng.normal(size=4), rng.normal(size=(4, 2))
    assert operator.shape == (4, 4)
    np.testing.assert_allclose(operator.todense(), inverse, atol=1e-6)
    np.testing.assert_allclose(operator @ v, inverse @ v, atol=1e-6)
    np.testing.assert_allclose(operator @ matrix, inverse @ matrix, atol=1e-6)
    np.testing.assert_allclose(matrix.T @ operator, matrix.T @ inverse, atol=1e-6)
    with pytest.raises(ValueError, match="4 rows"):
        operator @ np.ones(3)
