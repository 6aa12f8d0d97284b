"""`curve_fit` from poor starts, and where there is no minimum to find."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import partial_eval

import jaxvm
from jaxvm import Status
from jaxvm.drivers import loop
from jaxvm.fitting.display import messages
from jaxvm.methods.least_squares.gauss_newton import GaussNewton
from jaxvm.staging.program import equations
from tests import curves

pytestmark = pytest.mark.filterwarnings("ignore:float32 is too coarse")

T = np.linspace(0, 5, 60)
NOISE = np.random.default_rng(0).normal(size=T.size)
recovery = curves.FAMILIES["Recovery"].predict
two_exponentials = curves.FAMILIES["Two exponentials"].predict
peak = curves.FAMILIES["Gaussian peak"].predict


def test_a_run_to_infinity_is_left_if_there_is_a_minimum_and_named_if_not(dtype):
    fit = jaxvm.curve_fit(recovery, T, recovery((20, 7, 3), T), np.ones(3))
    assert fit.valid
    np.testing.assert_allclose(fit.x, [20, 7, 3], rtol=1e-4)

    fit = jaxvm.curve_fit(recovery, T, 1 + 2 * T, np.ones(3))
    assert fit.status == Status.NO_FINITE_MINIMUM.value and not fit.success and not fit.valid
    assert "with x[0] and x[1] running away" in fit.message and np.all(np.isinf(fit.errors[:2]))
    np.testing.assert_allclose(recovery(np.asarray(fit.x, float), T), 1 + 2 * T, atol=0.05)


@pytest.mark.exhaustive
def test_a_rate_runs_away_unless_it_is_bounded_or_the_data_hold_it(dtype):
    @jax.jit
    @jax.vmap
    def fit(second, most):
        y = jnp.zeros(T.size).at[:2].set(jnp.array([3, second]))
        return jaxvm.curve_fit(
            lambda p, t: p[0] * jnp.exp(-p[1] * t), T, y, [1, 1], bounds=(0, most)
        )

    fits = fit(np.array([-0.1, 0, -0.1, 0.003]), np.array([np.inf, np.inf, 50, np.inf]))
    assert np.all(fits.status[:2] == Status.NO_FINITE_MINIMUM.value)
    assert fits.valid.tolist() == [False, False, True, True]
    assert "with x[1] running away" in fits.message[0]
    np.testing.assert_allclose(fits.x[1][2:], [50, np.log(1000) / T[1]], rtol=1e-4)


@pytest.mark.exhaustive
def test_a_saddle_is_left_and_is_no_success_at_any_limit(dtype):
    y, limits = two_exponentials((6, 2.5, 3, 0.25), T), np.arange(1, 200, dtype=np.int32)
    fits = jax.jit(
        jax.vmap(lambda most: jaxvm.curve_fit(two_exponentials, T, y, np.ones(4), max_evals=most))
    )(limits)
    assert fits.valid[-1] and np.all(fits.nfev <= limits)
    assert np.all(fits.success | (fits.status == Status.MAX_EVALS.value))
    rates = np.sort(fits.x[fits.success][:, 1::2])
    np.testing.assert_allclose(rates, np.broadcast_to([0.25, 2.5], rates.shape), rtol=1e-3)


def test_a_product_leaves_zero_and_its_redundancy_is_no_run_to_infinity():
    y = 500 * T + NOISE
    fit = jaxvm.curve_fit(lambda p, t: p[0] * p[1] * t, T, y, np.zeros(2))
    assert fit.success and not fit.valid and "do not determine x[0] and x[1]" in fit.message
    np.testing.assert_allclose(np.prod(fit.x), T @ y / (T @ T))


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["Two peaks", "Power law with an offset"])
def test_noisy_curves_in_any_order_reach_the_least_chi2(name, dtype):
    family, (data, starts, goals) = curves.FAMILIES[name], curves.sample(name, 16, seed=7)
    order = np.random.default_rng(1).permutation(family.t.size)
    fit = jax.vmap(lambda t, y, p0: jaxvm.curve_fit(family.predict, t, y, p0), (None, 0, 0))
    fits = jax.jit(fit)(family.t[order], data[:, order], starts)
    assert np.all(fits.valid) and np.all(np.array(list(map(family.chi2, fits.x, data))) <= goals)


@pytest.mark.exhaustive
def test_further_tries_respect_bounds_fixed_parameters_and_constraints():
    truth, t = np.array([9, 432, 6, 2]), np.linspace(400, 500, 60)
    fit = jaxvm.curve_fit(
        *(peak, t, peak(truth, t), np.array([1.0, 1, 1, 2])),
        bounds=(0, np.array([np.inf, 600, 50, np.inf])),
        fixed=np.array([False, False, False, True]),
        constraints=lambda p: 2 * p[0] - 3 * p[2],
    )
    assert fit.valid and fit.x[3] == 2
    np.testing.assert_allclose(fit.x, truth)


@pytest.mark.exhaustive
def test_a_peak_that_the_start_chooses_is_kept():
    y = peak((3, 1, 0.2, 0), T) + peak((5, 4, 0.2, 0), T) + 0.05 * NOISE
    for centre in 1, 4:
        fit = jaxvm.curve_fit(peak, T, y, np.array([2, centre + 0.1, 0.3, 0]))
        assert fit.valid and abs(fit.x[1] - centre) < 0.02


@pytest.mark.exhaustive
def test_a_good_end_and_a_linear_model_are_not_tried_again():
    start = np.array([2, 2.1, 0.6, 0.5])
    fit = jaxvm.curve_fit(peak, T, peak((3, 2, 0.5, 1), T) + 0.5 * NOISE, start)
    alone = loop.run(loop.Problem(GaussNewton(), fit._problem.region, fit._problem.squares, start))
    # The two programs round differently, and a second descent would take ten evaluations or more.
    assert fit.valid and abs(fit.nfev - alone.nfev) < 5
    line = jaxvm.curve_fit(jnp.polyval, T, np.sin(3 * T), np.ones(2))
    assert line.valid and line.nfev < 10
    np.testing.assert_allclose(line.x, np.polyfit(T, np.sin(3 * T), 1))


@pytest.mark.exhaustive
def test_derivatives_are_those_of_the_end_that_is_kept():
    def answer(truth):
        return jaxvm.curve_fit(recovery, T, recovery(truth, jnp.asarray(T)), np.ones(3)).x

    slopes = jax.jit(jax.jacrev(answer))(np.array([20.0, 7, 3]))
    np.testing.assert_allclose(slopes, np.eye(3), atol=1e-9)


def test_the_program_holds_the_model_once():
    def fit(y):
        return jaxvm.curve_fit(lambda p, t: p[0] * jnp.arctan(p[1] * t), T, y, np.ones(2))

    # The call that only checkify uses is dead code.
    live, _ = partial_eval.dce_jaxpr(jax.make_jaxpr(fit)(T).jaxpr, True)
    names = [each.primitive.name for each in equations(live)]
    assert names.count("atan") == 1


def test_no_message_advises_an_option_that_curve_fit_lacks():
    flaws = [text for flaw, text in messages.CURVE_FLAWS.items() if flaw.name != "UNCONFIRMED"]
    for text in *messages.CURVE_FAILURES.values(), *flaws:
        assert not any(word in text for word in ("tolerance", "resume", "state", "solver")), text


@pytest.mark.exhaustive
def test_coils_are_found_past_their_many_false_minima():
    def impedance(p, omega):
        return abs(1 / (1 / (p[0] + 1j * omega * p[1]) + 1j * omega * p[2]))

    def fit(y):
        start = np.array([5, 1e-6, 1e-12])
        return jaxvm.curve_fit(impedance, omega, y, start, sigma=y, bounds=(0, np.inf))

    rng, omega = np.random.default_rng(11), 2 * np.pi * np.geomspace(1e4, 3e8, 40)
    coils = np.array([12, 4.7e-6, 8e-12]) * 2 ** rng.uniform(-1, 1, (20, 3))
    clean = np.array([impedance(coil, omega) for coil in coils])
    data = clean * (1 + 0.02 * rng.normal(size=clean.shape))
    with jax.numpy_dtype_promotion("standard"):
        fits = jax.jit(jax.vmap(fit))(data)
    found = fits.valid & (fits.fun <= np.sum((clean / data - 1) ** 2, axis=1))
    # The guesses are random, so a coil may be missed. A single descent finds none.
    assert found.sum() >= 17


def test_a_pattern_in_the_residuals_is_cautioned_against_and_noise_is_not(dtype):
    shuffled = np.random.default_rng(0).permutation(T.size)
    exact = recovery((20, 7, 3), T)

    def message(y, t=T):
        return jaxvm.curve_fit(recovery, t, y, np.array([20.0, 7, 3], dtype)).message

    wavy = exact + 0.2 * np.sin(4 * T) + 0.05 * NOISE
    assert "plain pattern" in message(wavy) and "plain pattern" in message(
        wavy[shuffled], T[shuffled]
    )
    for y in (exact, exact + 1e-5 * np.sin(4 * T), exact + 0.2 * NOISE):
        assert "pattern" not in message(y)
