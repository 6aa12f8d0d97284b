"""Intervals and contours where the answer is known, and where there is none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxvm
from jaxvm.fitting.errors.confidence import as_sigmas
from tests.fitting.models import SIGMA, START, X, Y, decay, flat


def test_contour_lies_on_the_level_and_touches_the_intervals():
    fit = jaxvm.curve_fit(decay, X, Y, START, sigma=SIGMA, absolute_sigma=True)

    def rise(level, rate):
        shape, rest = np.exp(-rate * X) / SIGMA, (Y - level) / SIGMA
        return rest @ rest - (shape @ rest) ** 2 / (shape @ shape) - fit.chi2

    curve = np.asarray(fit.contour("level", "rate"))
    assert curve.shape == (65, 2) and np.all(curve[0] == curve[-1])
    np.testing.assert_allclose([rise(*point) for point in curve], 1, atol=1e-5)
    ends = np.array([flat(end)[1:] for end in fit.interval()])
    np.testing.assert_allclose([curve.min(axis=0), curve.max(axis=0)], ends, atol=1e-3)
    wider = np.asarray(fit.contour("level", "rate", confidence=0.95))
    np.testing.assert_allclose([rise(*point) for point in wider], 5.9915, atol=1e-4)


@pytest.mark.exhaustive
@jax.enable_x64(False)
def test_awkward_profiles_in_float32():
    def fun(x, kind):
        square = x**2
        shapes = [
            2 * (x + 1 - jnp.log(jnp.where(kind == 0, x + 1, 1))),  # one count: a pole at −1
            0.5 * square / (1 + square),  # never rises by one
            square + 0 * jnp.sqrt(jnp.where(kind == 2, x + 0.25, 1)),  # NaN below −¼
            square - 5 * jnp.exp(-20 * (x - 1) ** 2),  # a lower minimum on one side
        ]
        return jnp.select([kind == i for i in range(4)], shapes)

    @jax.jit
    def interval(kind):
        return jnp.stack(jaxvm.fit(fun, 0.1, (kind,), errordef=1).interval())

    def rise(x):
        return 2 * (x - np.log1p(x)) - 1

    poisson = [scipy.optimize.brentq(rise, 0, end) for end in (-0.99, 9)]
    expected = [poisson, [-np.inf, np.inf], [-0.25, 1], [-1, np.nan]]
    for kind, ends in enumerate(expected):
        assert interval(kind) == pytest.approx(ends, abs=3e-3, nan_ok=True), kind


def test_an_estimated_variance_gives_the_quantiles_of_t_and_f(dtype):
    for dof in 1, 2, 3, 30, 10**4, 10**8:
        for confidence in 0.1, 0.68, 0.95, 1 - 1e-7:
            t, root = (as_sigmas(None, confidence, n, dtype, np.int32(dof)) for n in (1, 2))
            close = 1e-5 if dtype is np.float32 else 1e-8
            assert t == pytest.approx(scipy.stats.t.isf((1 - confidence) / 2, dof), rel=close)
            outside = scipy.stats.f.sf(float(root) ** 2 / 2, 2, dof)
            assert outside == pytest.approx(1 - confidence, rel=1e-4)


@pytest.mark.exhaustive
def test_intervals_and_contours_cover_when_sigma_is_estimated():
    x, count = np.arange(5.0), 1000
    toys = x[None] + np.random.default_rng(0).normal(0, 0.2, (count, 5))
    toys[0] = 0.1, 1.2, 1.9, 3.2, 3.9

    def study(y):
        fit = jaxvm.curve_fit(lambda p, x: p[0] + p[1] * x, x, y, np.ones(2))
        ends = fit.interval(1, confidence=0.95)
        return fit.x, fit.covariance, ends, fit.contour(0, 1, confidence=0.95, points=4)[0]

    found = jax.jit(jax.vmap(study))(toys)
    best, covariance, (lower, upper), edge = jax.device_get(found)
    np.testing.assert_allclose([lower[0], upper[0]], [0.8, 1.12], atol=1e-3)
    assert np.mean((lower < 1) & (upper > 1)) == pytest.approx(0.95, abs=0.02)
    truth, reach = (
        np.einsum("ti,tij,tj->t", point - best, np.linalg.inv(covariance), point - best)
        for point in (np.array([0, 1]), edge)
    )
    assert np.mean(truth < reach) == pytest.approx(0.95, abs=0.02)


@pytest.mark.exhaustive
def test_a_contour_follows_a_bound_to_its_corners(dtype):
    def fun(p):
        return (p[0] + 0.5) ** 2 + p[1] ** 2 + 0.6 * p[0] * p[1]

    # The minimum is on a bound, just inside one, and on one with another nearby.
    for lower in [0, -np.inf], [-0.56, -np.inf], [0, -0.5]:
        fit = jaxvm.fit(fun, np.ones(2), errordef=1, bounds=(np.array(lower), None))
        level = float(fit.fun) + 1
        corners = np.sort(np.roots([1, 0.6 * lower[0], (lower[0] + 0.5) ** 2 - level]))
        for pair, points in ((0, 1), 65), ((1, 0), 20):
            curve = np.asarray(fit.contour(*pair, points=points))[:, pair]
            on_bound = np.isclose(curve, lower, atol=1e-7)
            side = curve[on_bound[:, 0], 1]
            np.testing.assert_allclose([side.min(), side.max()], corners.clip(lower[1]), atol=2e-3)
            np.testing.assert_allclose(fun(curve[~on_bound.any(axis=1)].T), level, atol=4e-3)
