"""Fits of costs, beside iminuit and closed forms, and the coverage of their errors."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from iminuit import Minuit
from jax.scipy.stats import norm

import jaxvm
from jaxvm import costs
from tests.fitting.costs import peak
from tests.fitting.models import flat

PAIRS = peak.pairs()
QUICK = ("extended unbinned", "sum")
UNIT = {"mean": 0.3, "width": 1.3}


def gaussian(p, x):
    return norm.logpdf(x, p["mean"], p["width"])


def assert_covers(fits, truth, slack=0.0):
    """The share within one error and within two, to three of its own standard deviations."""
    assert fits.valid.all()
    pulls = (flat(fits.x) - flat(truth)) / flat(fits.errors)
    for errors, share in (1, 0.6827), (2, 0.9545):
        scatter = np.sqrt(share * (1 - share) / len(pulls))
        np.testing.assert_allclose((abs(pulls) < errors).mean(0), share, atol=3 * scatter + slack)


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.exhaustive) for n in PAIRS]
)
def test_values_and_errors_are_those_of_iminuit(name, dtype):
    ours, theirs, dof = PAIRS[name]
    shape_only = name in ("unbinned", "binned")
    fit = jaxvm.fit(ours, peak.START, fixed={"total": True} if shape_only else None)
    minuit = Minuit(theirs, **peak.START)
    minuit.fixed["total"], minuit.tol, minuit.strategy = shape_only, 1e-4, 2
    minuit.migrad().hesse()
    assert fit.valid and minuit.valid and fit.errordef == 1 and fit.dof == dof
    for key in {*peak.START} - ({"total"} if shape_only else set()):
        assert fit.x[key] == pytest.approx(minuit.values[key], abs=0.005 * minuit.errors[key])
        assert fit.errors[key] == pytest.approx(minuit.errors[key], rel=0.005)
    if dof is None:
        assert fit.chi2 is None and fit.p_value is None
    else:
        assert fit.chi2 == pytest.approx(minuit.fval, abs=2e-3)
        assert fit.p_value == pytest.approx(scipy.stats.chi2.sf(minuit.fval, dof), abs=1e-3)
        assert f"dof = {dof}" in repr(fit) and "p_value" in repr(fit)


@pytest.mark.exhaustive
def test_toy_histograms_cover_and_their_p_values_are_even():
    expected = 1000 * np.diff(peak.cdf(peak.TRUTH, peak.EDGES, np, scipy.stats))
    toys = np.random.default_rng(1).poisson(expected, (1000, 40))

    def fit(counts):
        return jaxvm.fit(costs.binned(peak.cdf, peak.EDGES, counts, total=peak.total), peak.START)

    fits = jax.jit(jax.vmap(fit))(toys)
    assert_covers(fits, peak.TRUTH)
    assert scipy.stats.kstest(fits.p_value, "uniform").statistic < 0.06
    assert "1000 valid" in repr(fits)


@pytest.mark.exhaustive
def test_no_toy_is_flung_to_where_its_density_is_not_normalized():
    def fit(samples):
        return jaxvm.fit(costs.unbinned(peak.log_density, samples, total=peak.total), peak.START)

    fits = jax.jit(jax.vmap(fit))(peak.draw(np.random.default_rng(0), (500, 1000)))
    assert fits.valid.all()
    pulls = (fits.x["mass"] - peak.TRUTH["mass"]) / fits.errors["mass"]
    assert pulls.std() == pytest.approx(1, abs=0.1)


def weighted_fit(x, weights):
    cost = costs.unbinned(gaussian, x, weights=weights, total=lambda p: p["total"])
    return jaxvm.fit(cost, UNIT | {"total": weights.sum() / 2})


def sandwich(x, w):
    """The values and covariance of the mean, the sum and the deviation, from their influences."""
    mean = jnp.sum(w * x) / w.sum()
    width = jnp.sqrt(jnp.sum(w * (x - mean) ** 2) / w.sum())
    of_width = ((x - mean) ** 2 - width**2) / (2 * width * w.sum())
    influences = w[None] * jnp.stack([(x - mean) / w.sum(), jnp.ones_like(x), of_width])
    return jnp.stack([mean, w.sum(), width]), influences @ influences.T


X = np.random.default_rng(2).normal(size=2000)
WEIGHTS = np.random.default_rng(3).uniform(-0.2, 1, 2000) * (1 + X**2)


@pytest.mark.exhaustive
def test_weighted_samples_get_the_sandwich_whatever_their_unit(dtype):
    for unit in 1e-3, 1.0, 1e3:
        fit = weighted_fit(X, unit * WEIGHTS)
        values, covariance = map(np.asarray, sandwich(X, unit * WEIGHTS))
        errors = np.sqrt(np.diag(covariance))
        assert fit.valid
        np.testing.assert_allclose((flat(fit.x) - values) / errors, 0, atol=1e-3)
        np.testing.assert_allclose(
            (fit.covariance - covariance) / np.outer(errors, errors), 0, atol=1e-3
        )


@pytest.mark.exhaustive
def test_intervals_contours_and_axes_follow_the_sandwich():
    fit = weighted_fit(X, WEIGHTS)
    lower, upper = map(flat, fit.interval())
    np.testing.assert_allclose((upper - lower) / 2, flat(fit.errors), rtol=0.01)
    lengths, directions = fit.axes
    np.testing.assert_allclose(
        directions * lengths[None] ** 2 @ directions.T, fit.covariance, atol=1e-9
    )
    offsets = np.asarray(fit.contour("total", "width", points=9)) - flat(fit.x)[1:]
    distances = np.sum(offsets * np.linalg.solve(fit.covariance[1:, 1:], offsets.T).T, axis=1)
    np.testing.assert_allclose(distances, 1, atol=0.1)


@pytest.mark.exhaustive
def test_the_sandwich_has_derivatives():
    x, weights = X[:50], WEIGHTS[:50]
    ours = jax.jit(jax.grad(lambda w: weighted_fit(x, w).errors["width"]))(weights)
    wanted = jax.grad(lambda w: jnp.sqrt(sandwich(x, w)[1][2, 2]))(weights)
    np.testing.assert_allclose(ours, wanted, atol=1e-7)


@pytest.mark.exhaustive
def test_weighted_toys_cover_beside_an_outside_measurement():
    """Events are drawn from a wider density, and weighted back. Weight zero is padding."""
    rng = np.random.default_rng(4)
    x, outside = rng.normal(0, 2, (1000, 500)), rng.normal(0, 0.05, 1000)
    weights = 3 * np.exp(-3 * x**2 / 8) * (np.arange(500) < rng.integers(300, 500, (1000, 1)))

    def fit(x, weights, outside):
        cost = costs.unbinned(gaussian, x, weights=weights)
        return jaxvm.fit(cost + costs.normal(lambda p: p["mean"], outside, 0.05), UNIT)

    assert_covers(jax.jit(jax.vmap(fit))(x, weights, outside), {"mean": 0, "width": 1})


@pytest.mark.exhaustive
def test_a_million_samples_keep_their_digits_in_float32():
    x = np.random.default_rng(5).normal(91.19, 2.5, 10**6)
    errors = x.std() / np.sqrt([1e6, 2e6])
    with jax.enable_x64(False):
        fit = jaxvm.fit(costs.unbinned(gaussian, x), {"mean": 90, "width": 3})
        ends = np.array(fit.interval("width"), float)
    assert fit.valid and fit.fun.dtype == np.float32
    np.testing.assert_allclose((flat(fit.x) - [x.mean(), x.std()]) / errors, 0, atol=0.01)
    np.testing.assert_allclose(flat(fit.errors), errors, rtol=1e-3)
    np.testing.assert_allclose((ends - x.std()) / errors[1], [-1, 1], atol=0.01)


@pytest.mark.exhaustive
def test_data_that_float32_spoils_get_a_warning():
    x = 2_460_000 + np.linspace(0, 0.4, 50) ** 2
    cost = costs.unbinned(lambda p, t: norm.logpdf(t - 2_460_000, p, 0.05), x)
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="too coarse"):
        jaxvm.fit(cost, 0.1)


@pytest.mark.exhaustive
def test_new_data_compile_nothing_and_bad_fits_are_named(compilations):
    def fit(counts):
        cost = costs.poisson(lambda p, x: p[0] + p[1] * x, np.arange(6), counts)
        return jaxvm.fit(cost, np.ones(2))

    first = fit([1, 2, 0, 4, 5, 6])
    assert first.valid and "!" not in repr(first)
    with compilations() as compiled:
        poor, negative = fit([90, 5, 80, 3, 70, 60]), fit([0, 0, 10, 20, 30, 40])
    assert not compiled and jax.tree.structure(poor) == jax.tree.structure(first)
    assert "Poor fit" in poor.message and "negative count" in negative.message


@pytest.mark.exhaustive
def test_a_model_as_the_start():
    class Line(eqx.Module):
        slope: jax.Array
        label: str

    cost = costs.least_squares(lambda p, x: len(p.label) * p.slope * x, [3, 4], [6.5, 7.5], 0.5)
    fit = jaxvm.fit(cost, Line(jnp.array(1.0), "ab"))
    assert fit.valid and fit.dof == 1 and fit.x.label == "ab"
    np.testing.assert_allclose([fit.x.slope, fit.errors.slope], [0.99, 0.05])


@pytest.mark.exhaustive
def test_the_constraints_of_a_cost_take_the_parameters_alone():
    x = np.array([0.2, 1.1, 1.9, 2.4, 4.0])
    fit = jaxvm.fit(costs.unbinned(gaussian, x), UNIT, equalities=lambda p: p["mean"] - 1)
    assert fit.valid and fit.x["width"] == pytest.approx(np.mean((x - 1) ** 2) ** 0.5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["poisson", "binned"])
def test_far_counts_have_their_say_or_the_fit_is_not_valid(kind, dtype):
    edges, bulk = np.linspace(-10, 50, 241), np.random.default_rng(0).normal(size=1000)
    centres = (edges[1:] + edges[:-1]) / 2

    def fit(counts):
        if kind == "binned":
            cost = costs.binned(lambda p, x: norm.cdf(x, p["mean"], p["width"]), edges, counts)
        else:
            cost = costs.poisson(lambda p, x: 1003 / 4 * jnp.exp(gaussian(p, x)), centres, counts)
        return jaxvm.fit(cost, {"mean": 0, "width": 1})

    counts = np.histogram([*bulk, 8.1, 8.1, 8.1], edges)[0]
    # Sheppard's correction takes out the spread that binning adds.
    width = np.sqrt(np.repeat(centres, counts).var() - (kind == "binned") / 16 / 12)
    near, far = fit(counts), fit(np.histogram([*bulk, 49.9], edges)[0])
    assert near.valid and near.x["width"] == pytest.approx(width, abs=1e-3)
    assert near.errors["width"] == pytest.approx(width / 2006**0.5, rel=0.02)
    assert not far.valid and "ignored them" in far.message


@pytest.mark.exhaustive
def test_p_values_are_even_however_small_the_counts(dtype):
    x, rng = np.linspace(-1, 1, 2000), np.random.default_rng(6)

    @jax.jit
    @jax.vmap
    def fit(counts):
        cost = costs.poisson(lambda p, x: jnp.exp(p[0] + p[1] * x), x, counts)
        return jaxvm.fit(cost, np.zeros(2))

    for level in -2.5, 0.2, 2, 6:
        fits = fit(rng.poisson(np.exp(level + 0.3 * x), (200, x.size)).astype(dtype))
        assert scipy.stats.kstest(fits.p_value, "uniform").pvalue > 0.01, level
        assert sum("Poor fit" in text for text in fits.message) <= 2
    wrong = fit(rng.poisson(np.exp(np.sin(9 * x)), (200, x.size)).astype(dtype))
    assert all("Poor fit" in text for text in wrong.message)


@pytest.mark.exhaustive
def test_p_values_of_a_sparse_histogram_beside_a_measurement_are_even():
    edges, rng = np.linspace(-6, 6, 101), np.random.default_rng(7)

    def p_value(counts, outside):
        cost = costs.binned(lambda p, x: norm.cdf(x, p["mean"], p["width"]), edges, counts)
        return jaxvm.fit(cost + costs.normal(lambda p: p["mean"], outside, 0.1), UNIT).p_value

    toys = rng.multinomial(60, np.diff(scipy.stats.norm.cdf(edges)), 500)
    found = jax.jit(jax.vmap(p_value))(toys, rng.normal(0, 0.1, 500))
    assert scipy.stats.kstest(found, "uniform").pvalue > 0.01
