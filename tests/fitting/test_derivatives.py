"""Derivatives of a fit, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm
from tests.fitting.models import SIGMA, START, X, Y, decay


def outputs(fit):
    value, variance = fit.propagate(lambda p: p["height"] / p["rate"])
    parts = fit.x["rate"], fit.errors["rate"], fit.covariance[0, 2], value, variance
    return jnp.stack(parts)


def assert_matches_differences(function, point, mode):
    """`function` is compiled once, with its Jacobian."""
    both = jax.jit(mode(lambda t: (function(t),) * 2, has_aux=True))
    steps = 1e-5 * np.eye(point.size)
    differences = [(both(point + step)[1] - both(point - step)[1]) / 2e-5 for step in steps]
    np.testing.assert_allclose(both(point)[0], np.transpose(differences), rtol=1e-4, atol=1e-7)


def test_curve_fit_in_data_errors_and_constraints():
    def function(t):
        fit = jaxvm.curve_fit(
            *(decay, X + t[0] * X**2, Y + t[1] * np.cos(X), START),
            sigma=SIGMA + t[2],
            constraints=lambda p: p["height"] + t[3] * p["level"] - 6,
        )
        return outputs(fit)

    assert_matches_differences(function, np.array([0.01, 0.02, 0.03, 1.1]), jax.jacfwd)


@jax.custom_vjp
def square(r):
    return r**2


square.defvjp(lambda r: (square(r), r), lambda r, cotangent: (2 * r * cotangent,))


@pytest.mark.exhaustive
def test_fit_with_a_custom_vjp_in_args_and_a_fixed_value():
    def chi2(p, x, y):
        return jnp.sum(square((decay(p, x) - y) / SIGMA))

    def function(t):
        start, fixed = START | {"level": t[2]}, {"height": False, "level": True, "rate": False}
        arguments = X + t[0] * X**2, Y + t[1] * np.cos(X)
        return outputs(jaxvm.fit(chi2, start, arguments, errordef=1, fixed=fixed))

    assert_matches_differences(function, np.array([0.01, 0.02, 0.9]), jax.jacrev)


@pytest.mark.exhaustive
def test_second_order_and_a_failed_lane():
    # The slope of a line through the origin has the error σ / |x|.
    def loss(sigma):
        def fit(y):
            line = lambda p, x: p * x  # noqa: E731
            return jaxvm.curve_fit(line, X, y, 1.0, sigma=sigma, absolute_sigma=True)

        fits = jax.vmap(fit)(np.stack([Y, Y * np.nan]))
        return jnp.sum(jnp.where(fits.valid, fits.errors, 0) ** 3)

    first, second = jax.jit(jax.value_and_grad(jax.grad(loss)))(0.5)
    np.testing.assert_allclose([first, second], np.array([0.75, 3]) / np.linalg.norm(X) ** 3)


@pytest.mark.exhaustive
def test_what_has_no_derivative_gives_nan_and_not_zero():
    def function(y):
        fit = jaxvm.curve_fit(lambda p, x: square(p) * x, X, y, 1.0)
        return jnp.stack([fit.x, fit.interval()[1], fit.edm, fit.axes[0][0]])

    jacobian = jax.jit(jax.jacrev(function))(Y)
    assert jacobian[0] == pytest.approx(X / (2 * np.sqrt((X @ Y) * (X @ X))))
    assert np.isnan(jacobian[1:]).all()
