"""`least_squares`, with a Jacobian and without, beside SciPy and NumPy's own linear algebra."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxvm
from tests import sparse_problems

T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-0.7 * T) + np.random.default_rng(0).normal(0, 0.05, T.size)
START = {"height": 1.0, "rate": 1.0}


def misses(p, t, y):
    """A pytree with a prior and a complex leaf."""
    r = p["height"] * jnp.exp(-p["rate"] * t) - y
    return {"early": jax.lax.complex(r[:5], r[5:10]), "late": [r[10:]], "prior": p["rate"] - 0.6}


@jax.enable_x64(False)
def test_any_pytree_of_residuals_gives_scipys_values_and_errors():
    def flat(v):
        return np.r_[(v[0] * np.exp(-v[1] * T) - Y) / 0.05, v[1] - 0.6]

    peer = scipy.optimize.least_squares(flat, [1, 1], ftol=1e-14)
    errors = np.diag(np.linalg.inv(peer.jac.T @ peer.jac)) ** 0.5
    sigma = {"early": 0.05, "late": [np.full(20, 0.05)]}
    fit = jaxvm.least_squares(misses, START, (T, Y), sigma=sigma, absolute_sigma=True)
    assert fit.valid and fit.dof == 29 and fit.fun.dtype == np.float32
    np.testing.assert_allclose(fit.fun, 2 * peer.cost, rtol=1e-4)
    np.testing.assert_allclose([*fit.x.values()], peer.x, atol=0.01 * errors.min())
    np.testing.assert_allclose([*fit.errors.values()], errors, rtol=1e-3)
    assert fit.error_of("rate") == fit.errors["rate"]


@pytest.mark.parametrize(
    ("residuals", "options", "error", "words"),
    [
        (3, {}, TypeError, "must be a function"),
        (lambda p: None, {}, ValueError, "no numbers"),
        (lambda p: p == 1, {}, TypeError, "a - b in place"),
        (lambda p: p, {"sigma": -1}, ValueError, "real and positive"),
        (lambda p: p, {"sigma": np.ones((3, 3))}, ValueError, "does not broadcast"),
        (lambda p: p, {"matrix_free": "yes"}, TypeError, "matrix_free"),
        (lambda p: p, {"matrix_free": True, "equalities": jnp.sum}, ValueError, "equalities"),
        (
            lambda p: jax.lax.while_loop(lambda v: v[0] < 9, lambda v: 2 * v, p),
            {"matrix_free": True},
            ValueError,
            "both ways",
        ),
    ],
)
def test_bad_input_is_named(residuals, options, error, words):
    with pytest.raises(error, match=words):
        jaxvm.least_squares(residuals, np.ones(3), **options)


GRAPH = sparse_problems.pose_graph(150, anchored=False)
ANCHOR, NOTHING = np.arange(150) < 3, np.zeros(150, bool)


def fit_graph(fixed=ANCHOR, **options):
    options |= {"fixed": fixed, "matrix_free": True}
    return jaxvm.least_squares(GRAPH.residuals, GRAPH.x0, GRAPH.args, **options)


def exact(problem, x, free):
    """The Gauss–Newton step that is left at x, in errors, and the covariance; by NumPy."""
    with jax.enable_x64(True):
        x = np.asarray(x, float)
        r = problem.formula(np, x, *problem.args)
        jacobian = np.array(jax.jit(jax.jacfwd(problem.residuals))(x, *problem.args))[:, free]
    variance, inverse = r @ r / (r.size - free.sum()), np.linalg.pinv(jacobian, 1e-10)
    covariance = np.zeros((x.size, x.size))
    covariance[np.ix_(free, free)] = variance * inverse @ inverse.T
    return np.linalg.norm(jacobian @ inverse @ r) / variance**0.5, covariance


def distance(x):
    return jnp.hypot(x[90] - x[30], x[91] - x[31])


def test_errors_by_name_are_those_of_the_jacobian(dtype):
    fit = fit_graph()
    left, covariance = exact(GRAPH, fit.x, ~ANCHOR)
    assert fit.valid and left < (1e-3 if dtype == np.float64 else 0.05)
    np.testing.assert_allclose(fit.error_of("x[90]") ** 2, covariance[90, 90], rtol=1e-3)
    assert fit.error_of(0) == 0
    slopes = np.asarray(jax.grad(distance)(fit.x))
    np.testing.assert_allclose(fit.propagate(distance)[1], slopes @ covariance @ slopes, rtol=1e-3)

    # With a free gauge, only what does not depend on it has an error.
    loose = fit_graph(NOTHING)
    assert loose.success and loose.error_of(90) == np.inf
    np.testing.assert_allclose(loose.fun, fit.fun, rtol=1e-3)
    per_unit = [each.propagate(distance)[1] / each.errordef for each in (loose, fit)]
    np.testing.assert_allclose(*per_unit, rtol=1e-2)


@jax.enable_x64(False)
def test_a_large_fit_prints_and_keeps_and_says_what_it_lacks(tmp_path):
    fit = fit_graph()
    jaxvm.save_fit(tmp_path / "fit", fit)
    reopened = jaxvm.load_fit(tmp_path / "fit", like=GRAPH.x0)
    assert "error_of" in repr(fit) and "nan" not in repr(fit) and repr(reopened) == repr(fit)
    for again in pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit):
        assert again.error_of(90) == fit.error_of(90)
    for ask in (
        lambda: fit.errors[0],
        lambda: np.diag(fit.covariance),
        lambda: fit.correlation,
        fit.interval,
        fit.plot,
    ):
        with pytest.raises(ValueError, match="by name"):
            ask()
    with pytest.raises(ValueError, match="before that"):
        reopened.error_of(90)
    pytest.importorskip("pandas")
    np.testing.assert_array_equal(fit.to_frame()["error"], np.where(ANCHOR, 0, np.nan))


@pytest.mark.exhaustive
def test_an_interval_ends_where_a_refit_has_risen_by_errordef():
    fit = fit_graph()
    held = ANCHOR | (np.arange(150) == 90)
    for end in fit.interval(90):
        start = np.asarray(fit.x.at[90].set(end))
        refit = jaxvm.least_squares(
            GRAPH.residuals, start, GRAPH.args, fixed=held, matrix_free=True
        )
        np.testing.assert_allclose(refit.fun - fit.fun, fit.errordef, rtol=1e-3)


@pytest.mark.exhaustive
def test_bounds_and_a_robust_loss_agree_with_scipy_in_each_lane():
    problem = sparse_problems.smoothing(120, positive=True)
    data = problem.args[0] - 0.5 + np.random.default_rng(1).standard_t(2, (2, 120)) / 5

    def solve(y):
        options = {"bounds": (0, np.inf), "loss": "soft_l1", "matrix_free": True}
        return jaxvm.least_squares(problem.residuals, problem.x0, (y,), **options)

    fits = jax.jit(jax.vmap(solve))(data)
    assert fits.valid.all() and fits.at_bound.any(axis=1).all() and "2 fits" in repr(fits)
    for y, x, fun in zip(data, fits.x, fits.fun, strict=True):
        peer = problem._replace(args=(y,)).by_scipy(loss="soft_l1", jac_sparsity=None, ftol=1e-13)
        assert fun <= 2 * peer.cost * (1 + 1e-8)
        np.testing.assert_allclose(x, peer.x, atol=1e-3)


@pytest.mark.exhaustive
def test_points_from_their_distances_need_no_gauge_and_no_guesses():
    """Each point's distance from itself is among them, and has no finite derivative."""
    rng, (i, j) = np.random.default_rng(4), np.triu_indices(12)
    truth = rng.normal(size=(12, 2))

    def misses(p):
        return jnp.linalg.norm(p[i] - p[j], axis=1) - np.linalg.norm(truth[i] - truth[j], axis=1)

    start = rng.normal(truth, 0.1)
    free = jaxvm.least_squares(misses, start, matrix_free=True)
    assert free.success and free.fun < 1e-24
    dense = jaxvm.least_squares(lambda p: (jnp.diff(p[:, 0], 2), jnp.diff(p[:, 1]), 1.0), start)
    assert dense.success and dense.undetermined.all() and dense.nfev < 60


def chain(x, steps):
    return jnp.concatenate([x[:1], jnp.diff(x) - steps[0], jnp.diff(x) - steps[1]])


@pytest.mark.exhaustive
def test_a_long_chain_has_its_known_answer_error_and_derivative():
    """It is past the size, and its smooth modes hardly show in the gradient."""
    size = 3000
    steps = np.random.default_rng(2).normal(size=(2, size - 1))

    def last(steps):
        fit = jaxvm.least_squares(chain, np.zeros(size), (steps,), absolute_sigma=True)
        return fit.x[-1], (fit.x, fit.error_of(-1))

    slopes, (x, error) = jax.jit(jax.grad(last, has_aux=True))(steps)
    np.testing.assert_allclose(error**2, 1 + (size - 1) / 2, rtol=1e-6)
    np.testing.assert_allclose(x[1:], steps.mean(axis=0).cumsum(), atol=1e-3 * error)
    np.testing.assert_allclose(slopes, 0.5, rtol=1e-5)


@pytest.mark.exhaustive
def test_a_middling_fit_keeps_its_covariance_under_a_constraint():
    size = 520
    steps = np.random.default_rng(3).normal(size=(2, size - 1))
    fit = jaxvm.least_squares(
        lambda x: chain(x, steps)[1:], np.ones(size), constraints=jnp.sum, absolute_sigma=True
    )
    walk = np.r_[0, steps.mean(axis=0).cumsum()]
    differences = np.diff(np.eye(size), axis=0)
    assert fit.valid
    np.testing.assert_allclose(fit.x, walk - walk.mean(), atol=1e-3)
    expected = np.linalg.pinv(2 * differences.T @ differences, 1e-10)
    np.testing.assert_allclose(fit.covariance, expected, atol=1e-6)


@pytest.mark.exhaustive
def test_memory_is_linear_in_the_size_for_curve_fit_too():
    size = 100_000

    def solve(y):
        fit = jaxvm.curve_fit(lambda p, _: jnp.r_[p, jnp.diff(p)], None, y, jnp.zeros(size))
        return fit.x, fit.error_of(5)

    memory = jax.jit(solve).lower(np.ones(2 * size - 1)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 100 * 8 * size


def test_keywords_from_elsewhere_get_advice_that_works():
    with pytest.raises(TypeError, match="always takes Gauss–Newton steps"):
        jaxvm.least_squares(jnp.sin, [1.0], method="lm")
    with pytest.raises(TypeError, match="The errors of xdata are x_sigma"):
        jaxvm.curve_fit(jnp.polyval, [1, 2], [1, 2], [1.0], sigma_x=0.1)
