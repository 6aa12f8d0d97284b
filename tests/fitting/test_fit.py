"""`fit` beside iminuit and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from iminuit import Minuit
from sklearn.datasets import load_breast_cancer

import jaxvm
from tests.fitting.models import (
    COUNTS,
    NAMES,
    SIGMA,
    START,
    TRUTH,
    X,
    Y,
    cost,
    decay,
    flat,
    lane,
    quadratic,
)

HESSIAN = np.array([[4.0, 1, 0.5], [1, 3, -1], [0.5, -1, 2]])
CENTRE = np.array([1.0, -2, 3])


def ours(poisson, lowest_level=-np.inf):
    y, errordef = (COUNTS, 0.5) if poisson else (Y, 1)
    lower = {"height": None, "level": lowest_level, "rate": None}
    return jaxvm.fit(cost, START, (y, np.array(poisson)), errordef=errordef, bounds=(lower, None))


def minuits(poisson):
    y, errordef = (COUNTS, 0.5) if poisson else (Y, 1)
    minuit = Minuit(
        lambda p: cost(dict(zip(NAMES, p, strict=True)), y, poisson, np),
        [4.5, 1.3, 1.1],
        name=NAMES,
    )
    minuit.errors, minuit.errordef, minuit.strategy, minuit.tol = 0.1, errordef, 2, 1e-4
    return minuit.migrad().hesse()


@pytest.fixture(params=[False, True], ids=["chi-square", "likelihood"])
def pair(request):
    return ours(request.param), minuits(request.param)


def test_errors_agree_with_hesse(pair):
    fit, minuit = pair
    assert fit.valid and fit.names == NAMES and fit.edm < 1e-12 and fit.chi2 is None
    np.testing.assert_allclose(flat(fit.x), minuit.values, rtol=1e-4)
    np.testing.assert_allclose(flat(fit.errors), minuit.errors, rtol=2e-3)
    np.testing.assert_allclose(fit.correlation, minuit.covariance.correlation(), atol=2e-3)
    lengths, directions = fit.axes
    np.testing.assert_allclose(lengths**2, np.linalg.eigvalsh(fit.covariance))
    np.testing.assert_allclose(directions * lengths[None] ** 2 @ directions.T, fit.covariance)


@pytest.mark.exhaustive
def test_intervals_agree_with_minos(pair):
    fit, minuit = pair
    for sigmas in 1, 2:
        minos = [[e.lower, e.upper] for e in minuit.minos(cl=sigmas).merrors.values()]
        ends = np.array([flat(end) - flat(fit.x) for end in fit.interval(sigmas=sigmas)])
        np.testing.assert_allclose(ends.T, minos, rtol=3e-3)
    assert abs(ends[0, 2] / ends[1, 2]) < 0.9
    np.testing.assert_allclose(
        flat(fit.interval(confidence=0.9544997)), flat(fit.interval(sigmas=2)), 1e-5
    )


def test_profile_agrees_with_minuit(pair):
    fit, minuit = pair
    values, fun = fit.profile("rate")
    assert values[15] == pytest.approx(float(fit.x["rate"]))
    np.testing.assert_allclose(fun, minuit.mnprofile("rate", grid=values)[1], atol=2e-3)


def test_a_bound_is_flagged_and_stops_the_interval():
    fit, minuit = ours(False, lowest_level=1.2), minuits(False)
    minuit.fixto("level", 1.2).migrad().hesse()
    assert fit.valid and fit.at_bound.tolist() == [False, True, False]
    assert "On a bound: level" in fit.message and "at bound" in str(fit)
    np.testing.assert_allclose(flat(fit.errors), np.sqrt(np.diag(minuit.covariance)), rtol=2e-3)
    lower, upper = (end["level"] for end in fit.interval())
    assert lower == 1.2
    assert minuit.fixto("level", upper).migrad().fval == pytest.approx(float(fit.fun) + 1, abs=1e-3)
    assert ours(False, lowest_level=0.9).interval()[0]["level"] == 0.9


def test_new_data_compile_nothing(compilations):
    first = ours(False)
    first.interval()
    with compilations() as compiled:
        second = ours(True)
        second.interval()
    assert not compiled
    assert jax.tree.structure(first) == jax.tree.structure(second)


@pytest.mark.exhaustive
def test_errors_and_intervals_cover_the_truth():
    counts = np.random.default_rng(4).poisson(40 * decay(TRUTH, X, np), (3000, X.size))
    counts = np.vstack([np.full(X.size, np.nan), counts])

    def nll(p, y):
        mean = 40 * decay(p, X)
        return jnp.sum(mean - y * jnp.log(mean))

    fits = jax.jit(jax.vmap(lambda y: jaxvm.fit(nll, START, (y,), errordef=0.5)))(counts)
    assert not fits.valid[0] and np.all(fits.valid[1:])
    covered = abs(flat(fits.x) - flat(TRUTH)) <= flat(fits.errors)
    np.testing.assert_allclose(covered[1:].mean(axis=0), 0.683, atol=0.025)
    lower, upper = jax.device_get(fits.interval("rate"))
    assert np.isnan(lower[0]) and np.isfinite(lower[1:]).all() and np.isfinite(upper[1:]).all()
    assert np.mean((lower < 1.2) & (upper > 1.2)) == pytest.approx(0.683, abs=0.025)
    value, variance = fits.propagate(lambda p: 1 / p["rate"])
    np.testing.assert_allclose(variance[1:] ** 0.5, (fits.errors["rate"] * value**2)[1:])
    assert "3001 fits, 3000 valid" in str(fits) and "Valid fit" in str(lane(fits, 1))


@pytest.mark.exhaustive
def test_fixed_variables_and_constraints():
    matrix, fixed = np.array([[1.0, 2, 3]]), np.array([True, False, False])
    fit = jaxvm.fit(
        *(quadratic, np.array([0.1, 0, 0]), (HESSIAN, CENTRE)),
        errordef=0.5,
        errors=np.full(3, 0.3),
        fixed=fixed,
        constraints=lambda x: matrix @ x - 1,
    )
    basis = scipy.linalg.null_space(np.vstack([matrix, fixed]))
    covariance = basis @ np.linalg.inv(basis.T @ HESSIAN @ basis) @ basis.T
    assert fit.valid and fit.x[0] == 0.1 and fit.errors[0] == 0 and "fixed" in str(fit)
    np.testing.assert_allclose(fit.covariance, covariance, atol=1e-14)
    np.testing.assert_allclose(fit.correlation, [[1, 0, 0], [0, 1, -1], [0, -1, 1]])
    np.testing.assert_allclose(fit.interval(), [fit.x - fit.errors, fit.x + fit.errors], rtol=1e-6)
    value, spread = fit.propagate(lambda x: {"sum": matrix[0] @ x, "x": x[1]})
    assert value["sum"] == pytest.approx(1)
    np.testing.assert_allclose(spread, np.diag([0, covariance[1, 1]]), atol=1e-14)


@pytest.mark.exhaustive
def test_curvature_is_judged_in_any_units(dtype):
    @jax.jit
    def fit(hessian, units, start):
        scaled = hessian / units[None] / units[:, None]
        return jaxvm.fit(
            quadratic, start * units, (scaled, jnp.zeros(3)), errordef=0.5, errors=units
        )

    singular = np.array([[1.0, 2, 1], [2, 4, 2], [1, 2, 3]])
    for units in np.ones(3), np.array([1e-8, 1, 1e8]):
        good = fit(HESSIAN, units, CENTRE)
        assert good.valid and good.errors.dtype == dtype
        errors = np.sqrt(np.diag(np.linalg.inv(HESSIAN)))
        np.testing.assert_allclose(good.errors, units * errors, rtol=1e-5)
        flat_valley = fit(singular, units, np.zeros(3))
        assert not flat_valley.valid and "do not determine x[0] and x[1]." in flat_valley.message
        np.testing.assert_allclose(flat_valley.errors, [np.inf, np.inf, units[2] / 2**0.5], 1e-5)
        saddle = fit(np.diag([1.0, -1, 1]), units, np.zeros(3))
        assert saddle.success and not saddle.valid and np.isnan(saddle.errors).all()
        assert "not positive definite: x is no minimum along x[1]," in saddle.message


@pytest.mark.exhaustive
def test_a_curved_valley_of_minima_is_not_valid():
    def chi2(p):
        return jnp.sum(((p["a"] * p["b"] * X + p["c"] - Y) / SIGMA) ** 2)

    starts = dict(zip("abc", np.random.default_rng(5).uniform(-3, 3, (3, 100)), strict=True))
    fits = jax.jit(jax.vmap(lambda start: jaxvm.fit(chi2, start, errordef=1)))(starts)
    assert not np.any(fits.valid)
    assert np.all(np.asarray(fits.undetermined) == [True, True, False])


def test_fits_trace_under_shard_map():
    def errors(y):
        fit = jaxvm.fit(cost, START, (y[0], np.array(False)), errordef=1)
        return fit.errors["rate"][None], jaxvm.curve_fit(decay, X, y[0], START).covariance[None]

    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], "lanes"), jax.P("lanes")
    shapes = jax.eval_shape(
        jax.shard_map(errors, mesh=mesh, in_specs=spec, out_specs=spec), Y[None]
    )
    assert [each.shape for each in shapes] == [(1,), (1, 3, 3)]


@pytest.mark.exhaustive
def test_the_users_solver_takes_effect():
    def fit(**options):
        fixed = np.array([False, True, False])
        solver = jaxvm.LBFGS(**options)
        arguments = quadratic, np.zeros(3), (HESSIAN, CENTRE)
        return jaxvm.fit(*arguments, errordef=0.5, solver=solver, fixed=fixed)

    good = fit(gtol=1e-9)
    assert good.valid and good.x[1] == 0 and good.errors[1] == 0
    np.testing.assert_allclose(good.covariance[::2, ::2], np.linalg.inv(HESSIAN[::2, ::2]))
    assert "limit on iterations" in fit(gtol=1e-9, max_iter=1).message
    loose = fit(gtol=100.0)
    assert loose.success and not loose.valid and "edm" in loose.message
    assert loose.edm == pytest.approx(loose.fun - good.fun)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, TypeError, "errordef"),
        ({"errordef": 0}, ValueError, "errordef must be positive"),
        ({"errordef": 1, "solver": "migrad"}, TypeError, "solver must be"),
        ({"errordef": 1, "solver": jaxvm.LBFGS(), "errors": 1}, ValueError, "takes no errors"),
        ({"errordef": 1, "solver": jaxvm.BFGS(errors=1), "errors": 2}, ValueError, "Give it once"),
        ({"errordef": 1, "solver": jaxvm.BFGS(), "fixed": "a"}, TypeError, "fixed must be"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        jaxvm.fit(jnp.sum, np.zeros(2), **options)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda fit: fit.interval("rat"), ValueError, "No parameter is named 'rat'.*'rate'"),
        (lambda fit: fit.interval(3), ValueError, "index 3"),
        (lambda fit: fit.interval(sigmas=1, confidence=0.9), ValueError, "not both"),
        (lambda fit: fit.interval(confidence=68), ValueError, "between 0 and 1"),
        (lambda fit: fit.contour("rate", -1), ValueError, "two parameters"),
        (lambda fit: fit.profile("rate", np.eye(2)), ValueError, "vector"),
        (lambda fit: jax.jit(lambda fit: fit.message)(fit), TypeError, "under jit"),
    ],
)
def test_bad_questions(call, error, message):
    with pytest.raises(error, match=message):
        call(ours(False))


@pytest.mark.exhaustive
def test_a_solver_that_keeps_large_leaves_apart_gives_the_errors_its_bounds():
    x0 = {"grid": np.zeros((32, 32)), "free": np.zeros(1)}
    fit = jaxvm.fit(
        lambda p: jnp.sum((p["grid"] - 1) ** 2) + jnp.sum((p["free"] - 1) ** 2) / 4,
        x0,
        errordef=1,
        solver=jaxvm.LBFGS(),
        bounds=(-1, {"free": 5}),
        fixed={"grid": True},
    )
    assert fit.valid and not fit.errors["grid"].any() and fit.errors["free"] == pytest.approx(2)


@pytest.mark.exhaustive
@jax.enable_x64(False)
def test_float32_tells_a_strong_correlation_from_a_redundancy():
    features, labels = load_breast_cancer(return_X_y=True)
    design = np.column_stack([np.ones(len(labels)), features[:, :10]])

    def nll(p, design):
        return jnp.sum(jnp.logaddexp(0, design @ p) - labels.astype(np.float32) * (design @ p))

    def regress(design):
        return jaxvm.fit(nll, np.zeros(11), (design,), errordef=0.5)

    redundant = design.copy()
    redundant[:, 10] = 0.3 * design[:, 2] + 1.7 * design[:, 5]
    for fit in regress, jax.jit(regress):
        found = fit(design)
        chances = scipy.special.expit(design @ np.asarray(found.x))
        covariance = np.linalg.inv(design.T * chances * (1 - chances) @ design)
        assert found.valid
        np.testing.assert_allclose(found.errors, np.sqrt(np.diag(covariance)), rtol=0.01)
        found = fit(redundant)
        assert not found.valid and found.undetermined[np.array([2, 10])].all()
