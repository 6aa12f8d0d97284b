"""`curve_fit` with errors in x."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxvm

# Pearson's points (1901) with York's weights (1966).
X = np.array([0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4])
Y = np.array([5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5])
X_SIGMA = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5
SIGMA = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5


def line(p, x):
    return p[0] + p[1] * x


def york(x=X, y=Y, sigma=SIGMA, x_sigma=X_SIGMA, model=line, p0=(1, 1), **options):
    return jaxvm.curve_fit(
        model, x, y, np.array(p0, float), sigma=sigma, x_sigma=x_sigma, **options
    )


def with_every_x(model, x, y, p, sigma, x_sigma):
    """The parameters, their errors and χ², by SciPy with each true x as one more parameter."""

    def residuals(z):
        u = z[len(p) :].reshape(x.shape)
        misses = (model(z[: len(p)], x + x_sigma * u) - y) / sigma
        return np.concatenate([misses.ravel().view(float), u.ravel()])

    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-14)
    found = scipy.optimize.least_squares(residuals, [*p, *0 * x.ravel()], "3-point", **tight)
    variances = np.diag(np.linalg.inv(found.jac.T @ found.jac))
    return found.x[: len(p)], variances[: len(p)] ** 0.5, 2 * found.cost


def test_yorks_line(dtype):
    fit = york(absolute_sigma=True)
    assert fit.valid and fit.dof == 8
    assert_allclose(fit.x, [5.47991, -0.480533], rtol=1e-5)
    assert_allclose(fit.errors, [0.29497, 0.057985], rtol=1e-4)
    assert_allclose(fit.chi2, 11.8664, rtol=1e-5)


def test_a_start_on_the_wrong_side_of_an_upright_line_still_gets_there(dtype):
    fit, swapped = (
        york(y=200 * Y, sigma=np.full(10, 1e-3)),
        np.polyfit(200 * Y, X, 1, w=1 / X_SIGMA),
    )
    assert fit.valid
    assert_allclose(fit.x[1], 1 / swapped[0], rtol=1e-4)


def test_one_very_uncertain_x_does_not_turn_a_good_start_over(dtype):
    """With x taken as exact, the best line through these points rises."""
    x = np.array([-0.05, 0.93, 1.7, 2.61, 3.35, 4.33, 5.17, 5.93, 7.17, 4.23])
    y = np.array([4.7, 5.27, 4.37, 3.88, 3.89, 3.41, 3.05, 2.65, 2.6, 1.94])
    p, errors, _ = with_every_x(line, x, y, [5.5, -0.5], SIGMA, X_SIGMA)
    assert_allclose(
        (york(x, y, p0=(5, -0.3)).x - p.astype(dtype)) / errors.astype(dtype), 0, atol=0.01
    )


def test_exact_x_gives_the_ordinary_fit(dtype):
    slope, offset = np.polyfit(X, Y, 1, w=1 / SIGMA)
    assert_allclose(york(x_sigma=0).x, [offset, slope], rtol=1e-5)


def decay(p, x):
    return p[0] * x.__array_namespace__().exp(-p[1] * x) + p[2]


def surface(p, x):
    return p[0] * x[:, 0] * x[:, 1] ** p[1] + p[2]


def spiral(p, x):
    return p[0] * x.__array_namespace__().exp((1j - 0.1) * 2 * x) + p[1] + p[2] * x


def two_curves(p, x):
    return x.__array_namespace__().stack([p[0] * x[0] ** p[1], p[2] * x[0] * x[1], x[1] + p[0]], 1)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "shape"), [(decay, (25,)), (surface, (25, 2)), (spiral, (25,)), (two_curves, (2, 25))]
)
def test_it_agrees_with_a_fit_of_every_true_x(model, shape):
    rng, truth = np.random.default_rng(1), np.array([4, 0.8, 1.0])
    x, x_sigma = rng.uniform(1, 3, shape), rng.uniform(0.02, 0.1, shape)
    y = model(truth, x + x_sigma * rng.normal(size=shape))
    y = y + 0.05 * rng.normal(size=y.shape)
    with jax.numpy_dtype_promotion("standard"):
        fit = jaxvm.curve_fit(
            model, x, y, np.ones(3), sigma=0.05, x_sigma=x_sigma, absolute_sigma=True
        )
    p, errors, chi2 = with_every_x(model, x, y, truth, 0.05, x_sigma)
    assert fit.valid and fit.dof == y.view(float).size - 3
    assert_allclose((fit.x - p) / errors, 0, atol=1e-4)
    assert_allclose(fit.errors, errors, rtol=1e-4)
    assert_allclose(fit.chi2, chi2, rtol=1e-9)


@pytest.mark.exhaustive
def test_derivatives_under_vmap_match_differences():
    x = np.linspace(0.5, 3, 12)
    y = decay([4, 0.8, 1], x) + 0.03 * np.random.default_rng(0).normal(size=12)

    def answers(change):
        moved = x + change[0] * np.cos(5 * x), y + change[1] * np.sin(7 * x)
        fit = jaxvm.curve_fit(decay, *moved, np.ones(3), sigma=0.03, x_sigma=0.05 + change[2])
        return fit.x[1] + fit.errors[1] + fit.fun / 100

    steps = 1e-5 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(answers)))(steps)
    assert_allclose(slopes[0], (values[1:4] - values[4:]) / 2e-5, rtol=1e-4)


@pytest.mark.exhaustive
def test_an_interval_follows_the_profile_of_the_distances():
    def least(slope):
        weights = 1 / (SIGMA**2 + slope**2 * X_SIGMA**2)
        misses = Y - slope * X
        return weights @ (misses - np.average(misses, weights=weights)) ** 2

    fit = york(absolute_sigma=True)
    assert_allclose([least(float(end)) - fit.fun for end in fit.interval(1)], 1, rtol=5e-3)


@pytest.mark.exhaustive
def test_named_columns_and_gaps():
    def model(p, table):
        return line(p, table["t"]) * table["gain"]

    table = pd.DataFrame({"t": [*X, 9, np.nan], "gain": 1.0, "site": "a"})
    data = table, [*Y, 0, 0], [*SIGMA, 1, 1], {"t": [*X_SIGMA, np.nan, 1]}
    fit = york(*data, model=model, nan_policy="omit")
    assert fit.dof == 8
    assert_allclose(fit.x, [5.47991, -0.480533], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x_sigma": -X_SIGMA}, "x_sigma must be zero or more"),
        ({"x_sigma": X_SIGMA[:4]}, r"x_sigma has shape \(4,\)"),
        ({"x_sigma": X_SIGMA * np.nan}, "x_sigma must be finite"),
        ({"sigma": np.diag(SIGMA**2)}, "cannot be a covariance matrix"),
        ({"model": lambda p, x: line(p, x - x.mean())}, "that point's x alone"),
        ({"model": lambda p, x: line(p, jnp.cumsum(x))}, "that point's x alone"),
        ({"x": {"t": X}, "x_sigma": {"u": 1}}, "names 'u'"),
        ({"x": {"t": X, "u": X}}, "must say which"),
        ({"x_sigma": {"x": 1}}, "xdata is one array"),
        ({"x": None}, "no numbers in xdata"),
        ({"y": Y + 1j, "model": lambda p, x: line(p, x), "loss": "huber"}, "one real measurement"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        york(**options)
