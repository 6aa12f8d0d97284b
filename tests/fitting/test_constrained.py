"""Fits under general constraints, against closed forms and fits with a parameter eliminated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvm

exhaustive = pytest.mark.exhaustive
SIGMA = 0.1
START = {"x": 1.0, "y": 0.5}


def misfit(p, seen):
    return ((p["x"] - seen[0]) ** 2 + (p["y"] - seen[1]) ** 2) / SIGMA**2


@jax.jit
def on_circle(seen, least_y=-np.inf):
    """A point measured in the plane, and known to lie on the unit circle."""
    return jaxvm.fit(
        misfit,
        START,
        (seen,),
        errordef=1,
        equalities=lambda p, _: [(h := p["x"] ** 2 + p["y"] ** 2 - 1), h * (2 + p["x"] ** 2)],
        inequalities=lambda p, _: {"high": p["y"] - least_y, "left": 5 - p["x"]},
    )


def circle_covariance(seen):
    """The angle's variance is σ² / radius, for which the constraint's curvature must count."""
    radius = jnp.linalg.norm(seen)
    along = jnp.array([-seen[1], seen[0]]) / radius
    return SIGMA**2 / radius * jnp.outer(along, along)


def test_the_errors_of_a_point_on_a_circle(dtype):
    seen, tolerance = jnp.array([1.2, 1.6]), 1e-7 if dtype is np.float64 else 1e-3
    fit = on_circle(seen)
    assert fit.valid, fit.message
    assert_allclose([fit.x["x"], fit.x["y"]], [0.6, 0.8], tolerance)
    assert_allclose(fit.covariance, circle_covariance(seen), tolerance)
    assert "Active" not in fit.message


@exhaustive
def test_its_intervals_follow_the_circle_and_stop_at_an_inequality():
    seen, angle = jnp.array([1.2, 1.6]), np.arctan2(4, 3)
    turn = np.arccos(1 - SIGMA**2 / 4)
    assert_allclose(on_circle(seen).interval("y"), np.sin([angle - turn, angle + turn]), 1e-6)
    assert_allclose(on_circle(seen, 0.79).interval("y"), [0.79, np.sin(angle + turn)], 1e-6)

    held = on_circle(seen, 0.9)
    assert held.valid and np.all(held.covariance == 0)
    assert "Active: inequalities['high']." in held.message
    turn = np.arccos(np.cos(np.arcsin(0.9) - angle) - SIGMA**2 / 4)
    assert_allclose(held.interval("y"), [0.9, np.sin(angle + turn)], 1e-6)


def test_constraints_that_cannot_be_met_are_named():
    fit = on_circle(jnp.array([1.2, 1.6]), 3.0)
    assert fit.status == jaxvm.Status.INFEASIBLE and not fit.valid
    assert "The worst constraint is" in fit.message and "worst" in repr(fit)


def circle(p, *_):
    return p["x"] ** 2 + p["y"] ** 2 - 1


@exhaustive
def test_the_covariance_has_derivatives_in_a_batch():
    def covariance(seen):
        return jaxvm.fit(misfit, START, (seen,), errordef=1, equalities=circle).covariance

    seen = jnp.array([[1.2, 1.6], [0.3, -0.6]])
    found = jax.jit(jax.vmap(jax.jacobian(covariance)))(seen)
    assert_allclose(found, jax.vmap(jax.jacobian(circle_covariance))(seen), 1e-6, 1e-10)


@exhaustive
@pytest.mark.parametrize("options", [{"covariance": "metric"}, {"solver": jaxvm.LBFGS()}], ids=str)
def test_other_ways_to_the_same_errors(options):
    seen = jnp.array([1.2, 1.6])
    fit = jaxvm.fit(misfit, START, (seen,), errordef=1, equalities=circle, **options)
    assert fit.valid, fit.message
    assert_allclose(fit.covariance, circle_covariance(seen), 1e-4)
    check = fit.check(jax.random.key(0))
    assert check.success
    assert_allclose(check.rises, 1, 1e-3)


@exhaustive
@pytest.mark.parametrize("kind", ["constraints", "equalities"])
def test_the_shares_of_a_multinomial_with_an_empty_class(kind):
    counts = np.array([50.0, 30, 20, 0])

    def nll(shares):
        return -jnp.sum(counts[:3] * jnp.log(shares[:3]))

    whole = {kind: lambda shares: jnp.sum(shares) - 1}
    fit = jaxvm.fit(nll, np.full(4, 0.25), errordef=0.5, bounds=(0, 1), **whole)
    shares = counts / 100
    assert fit.valid and fit.at_bound.tolist() == [False, False, False, True]
    assert_allclose(fit.x, shares, 1e-7)
    assert_allclose(fit.covariance, (np.diag(shares) - np.outer(shares, shares)) / 100, 1e-6)
    assert_allclose(fit.interval(3), [0, 1 - np.exp(-0.5 / 100)], 1e-5)


TIMES = np.linspace(0, 8, 30)
NOISE = 0.05 * np.random.default_rng(0).normal(size=30)


def decay(p, t):
    return p["height"] * jnp.exp(-p["rate"] * t) + p["level"]


def with_area(area, kind="equalities"):
    """The area under the decay is `area`, or at most that."""
    data, start = 3 * np.exp(-0.7 * TIMES) + 1 + NOISE, {"height": 1.0, "rate": 1.0, "level": 0.0}
    return jaxvm.curve_fit(
        decay, TIMES, data, start, **{kind: lambda p: area - p["height"] / p["rate"]}
    )


def eliminated(area):
    def model(p, t):
        return decay(p | {"height": area * p["rate"]}, t)

    data = 3 * np.exp(-0.7 * TIMES) + 1 + NOISE
    return jaxvm.curve_fit(model, TIMES, data, {"rate": 1.0, "level": 0.0})


@exhaustive
def test_a_curve_fit_equals_one_with_a_parameter_eliminated(dtype):
    fit, peer, tolerance = with_area(4.0), eliminated(4.0), 1e-6 if dtype is np.float64 else 1e-3
    assert fit.valid and fit.dof == peer.dof == 28, fit.message
    assert_allclose([fit.x["rate"], fit.chi2], [peer.x["rate"], peer.chi2], tolerance)
    assert_allclose(fit.covariance[1:, 1:], peer.covariance, tolerance)
    assert_allclose(fit.errors["height"], 4 * peer.errors["rate"], tolerance)


@exhaustive
def test_so_do_its_intervals_and_derivatives():
    assert_allclose(with_area(4.0).interval("rate"), eliminated(4.0).interval("rate"), 1e-6)

    def slopes(fitted):
        return jax.jacfwd(lambda area: ((fit := fitted(area)).x["rate"], fit.errors["rate"]))(4.0)

    assert_allclose(slopes(with_area), slopes(eliminated), 1e-5)


@exhaustive
def test_an_inequality_counts_only_while_it_is_active():
    tight, loose = with_area(4.0, "inequalities"), with_area(9.0, "inequalities")
    assert tight.dof == loose.dof == 27 and loose.multipliers.inequalities == 0
    assert_allclose(tight.correlation_of("height", "rate"), 1, 1e-9)
    free = jaxvm.curve_fit(decay, TIMES, 3 * np.exp(-0.7 * TIMES) + 1 + NOISE, loose.x)
    assert_allclose(loose.covariance, free.covariance, 1e-5)


@exhaustive
def test_a_constrained_curve_fit_tries_other_starts():
    def peak(p, t):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]

    t, truth = np.linspace(0, 10, 80), np.array([3, 6.5, 0.6, 1])
    y = np.array(peak(truth, t)) + 0.05 * np.random.default_rng(0).normal(size=80)
    y[[10, 70]] += 3

    @jax.jit
    def fit(p0):
        area = {"equalities": lambda p: p[0] * p[2] - 1.8}
        return jaxvm.curve_fit(peak, t, y, p0, loss="cauchy", loss_scale=0.2, **area)

    near, poor = fit(truth), fit(np.array([1, 2, 0.3, 0.5]))
    assert near.valid and poor.valid and near.nfev < 40
    assert_allclose(near.x, truth, 0.05)
    assert_allclose(abs(poor.x), near.x, 1e-5)
    assert_allclose(poor.errors, near.errors, 1e-3)
