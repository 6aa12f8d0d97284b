"""`check`, and errors from the learned metric."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm
from tests.fitting.models import SIGMA, START, X, Y, decay

HESSIAN = np.array([[4.0, 1, 0.5], [1, 3, -1], [0.5, -1, 2]])


def test_check_confirms_good_errors_and_exposes_poor_ones():
    def rises(scale):
        fit = jaxvm.curve_fit(decay, X, Y, START, sigma=scale * SIGMA, absolute_sigma=True)
        found = fit.check(jax.random.key(0))
        assert found.success
        return np.asarray(found.rises)

    np.testing.assert_allclose(rises(0.01), 1, atol=0.2)
    assert abs(rises(3) - 1).max() > 0.3


def outside_jax(x, hessian):
    """A likelihood that is not quadratic, and whose gradient JAX cannot differentiate."""

    def evaluate(x, hessian):
        return np.sum(np.exp(hessian @ x) - hessian @ x), hessian @ np.expm1(hessian @ x)

    @jax.custom_vjp
    def value(x, hessian):
        return forward(x, hessian)[0]

    def forward(x, hessian):
        return jax.pure_callback(evaluate, (x[0], x), x, hessian)

    value.defvjp(forward, lambda gradient, cotangent: (cotangent * gradient, None))
    return value(x, hessian)


@pytest.mark.exhaustive
def test_the_metric_gives_errors_without_a_hessian():
    @jax.jit
    def fit(hessian):
        return jaxvm.fit(
            outside_jax, jnp.full(3, 0.1), (hessian,), errordef=0.5, covariance="metric"
        )

    good = fit(HESSIAN)
    assert good.valid
    np.testing.assert_allclose(good.covariance, np.linalg.inv(HESSIAN @ HESSIAN), rtol=0.01)
    singular = fit(np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 1]]))
    assert not singular.valid and "did not confirm" in singular.message


@pytest.mark.exhaustive
def test_without_a_hessian_the_default_falls_back_to_the_metric_and_says_so():
    with pytest.warns(UserWarning, match='covariance="metric"'):
        fit = jaxvm.fit(outside_jax, jnp.full(3, 0.1), (HESSIAN,), errordef=0.5)
    assert fit.valid
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(HESSIAN @ HESSIAN), rtol=0.01)


def test_a_covariance_that_cannot_be_had_is_refused():
    def fit():
        return jaxvm.fit(outside_jax, jnp.ones(3), (HESSIAN,), errordef=0.5, solver=jaxvm.LBFGS())

    with pytest.raises(TypeError, match='covariance="metric"'):
        jax.eval_shape(fit)
    with pytest.raises(ValueError, match="whole metric"):
        jaxvm.fit(jnp.sum, 1.0, errordef=1, covariance="metric", solver=jaxvm.LBFGS())
