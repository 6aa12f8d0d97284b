"""Programs written for `scipy.optimize.curve_fit`, with SciPy run beside."""

import contextlib
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy.integrate import solve_ivp
from scipy.optimize import OptimizeWarning

from jaxvm.scipy import curve_fit
from tests import nist

X = np.linspace(0.1, 5, 30)
NOISE = np.random.default_rng(0).normal(size=X.size)


@pytest.fixture(autouse=True)
def default_configuration():
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        yield


def decay(x, a, b, c):
    return a * np.exp(-b * x) + c


def slopes(x, a, b, c, error=0.0):
    return np.column_stack([np.exp(-b * x), -a * x * np.exp(-(1 + error) * b * x), np.ones(len(x))])


def simulated(t, a, b, c):
    return solve_ivp(lambda _, y: b * (c - y), (0, 5), [a + c], t_eval=t, rtol=1e-9).y[0]


def capped(x, a, b, c):
    """Its trace lacks the cap, which does not act at the start."""
    with contextlib.suppress(Exception):
        b = min(float(b), 1 + 0.5 * b)
    return a / (1 + b * x) + c


def peak(x, height, place, width):
    return height * np.exp(-(((x - place) / width) ** 2))


Y = decay(X, 2.5, 1.3, 0.5) + 0.02 * NOISE
GAPS = np.where(np.arange(X.size) % 7 == 0, np.nan, Y)
WILD = np.where(np.arange(X.size) % 7 == 5, Y + 0.5, Y)
LINE = 574 + X / 100
DIFFERENCES = "finite differences"
PROGRAMS = {
    "numpy": ((decay, X, Y), {}, DIFFERENCES),
    "lists": ((lambda x, a, b, c: a / (b + x) + c, list(X), list(Y)), {}, "exact"),
    "starred": ((lambda x, *p: p[0] + p[1] * x + p[2] * np.log(x), X, Y, [0] * 3), {}, "exact"),
    "two variables": ((lambda x, a, b, c: a * x[0] + b * x[1] + c, (X, X**2), Y), {}, "exact"),
    "series": ((decay, pd.Series(X), pd.Series(Y)), {}, DIFFERENCES),
    "frame": ((lambda d, *p: decay(d.t, *p), pd.DataFrame({"t": X}), Y, [1] * 3), {}, DIFFERENCES),
    "simulator": ((simulated, X, Y), {}, DIFFERENCES),
    "jac": ((decay, X, Y), {"jac": slopes}, "jac"),
    "col_deriv": ((decay, X, Y), {"jac": lambda *v: slopes(*v).T, "col_deriv": True}, "jac"),
    "false trace": ((capped, X, 2 / (1 + 3 * X) + 0.01 * NOISE), {}, DIFFERENCES),
    "rough jac": ((decay, X, Y), {"jac": lambda *v: slopes(*v, error=0.05)}, "jac"),
    "sigma": ((decay, X, Y, None, 0.1 * X, True), {}, DIFFERENCES),
    "no weight": ((decay, X, Y, None, np.where(X > 4, np.inf, 1)), {}, DIFFERENCES),
    "covariance": ((decay, X, Y, None, np.exp(-abs(X - X[:, None]))), {}, DIFFERENCES),
    "gaps": ((decay, X, GAPS, None, 1 + X), {"nan_policy": "omit"}, DIFFERENCES),
    "on a bound": ((decay, X, Y), {"bounds": (0, [3, 1, 1])}, DIFFERENCES),
    **{
        loss: ((decay, X, WILD), {"method": "trf", "loss": loss, "f_scale": 0.05}, DIFFERENCES)
        for loss in ("soft_l1", "huber", "cauchy")
    },
    "small units": ((decay, 1e9 * X, 1e-6 * Y, [1e-6, 1e-9, 0]), {}, DIFFERENCES),
    "narrow peak": (
        (peak, LINE, peak(LINE, 3, 574.025, 0.005) + 0.02 * NOISE, [2, 574.02, 0.01]),
        {},
        DIFFERENCES,
    ),
}


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.filterwarnings("error")
def test_the_fit_is_scipys(name):
    arguments, keywords, source = PROGRAMS[name]
    ours, theirs = (
        fit(*arguments, **keywords, full_output=True)
        for fit in (curve_fit, scipy.optimize.curve_fit)
    )
    errors = np.sqrt(np.diag(theirs[1]))
    assert all(type(each) is np.ndarray and each.dtype == np.float64 for each in ours[:2])
    assert np.all(abs(ours[0] - theirs[0]) < 0.01 * errors)
    assert np.all(abs(ours[1] - theirs[1]) < 3e-3 * np.outer(errors, errors))
    assert ours[2].keys() == theirs[2].keys() | {"derivatives"} and ours[2]["derivatives"] == source
    np.testing.assert_allclose(
        ours[2]["fvec"], theirs[2]["fvec"], atol=0.01 * theirs[2]["fvec"].std()
    )


@pytest.mark.parametrize("name", ["Bennett5", "Eckerle4", "MGH10", "Rat42"])
def test_differences_reach_nists_certified_values_from_the_far_start(name):
    data, model = nist.load(name), nist.MODELS[name]
    with jax.enable_x64(True):  # The models use jax.numpy.
        popt, pcov = curve_fit(lambda x, *b: np.array(model(b, x)), data.x, data.y, data.starts[0])
    assert nist.digits(popt, data.certified) > 5
    assert nist.digits(np.sqrt(np.diag(pcov)), data.deviations) > 4


@pytest.mark.parametrize(("double", "error"), [(True, 1e-12), (False, 1e-5)])
def test_a_model_in_jax_is_fitted_in_the_callers_precision(double, error):
    def model(x, a, b, c):
        assert jnp.ones(1).dtype == (np.float64 if double else np.float32)
        return a * jnp.exp(-b * x) + c

    with jax.enable_x64(double), warnings.catch_warnings(action="error"):
        popt, _, info, *_ = curve_fit(model, X, decay(X, 2.5, 1.3, 0.5), full_output=1)
        noisy, _ = curve_fit(model, X, Y)
    assert info["derivatives"] == "exact"
    np.testing.assert_allclose(popt, [2.5, 1.3, 0.5], rtol=error)
    np.testing.assert_allclose(noisy, scipy.optimize.curve_fit(decay, X, Y)[0], rtol=1e-4)


def test_fjac_and_ipvt_factor_the_normal_matrix():
    _, pcov, info, *_ = curve_fit(decay, X, Y, absolute_sigma=True, full_output=True)
    root = np.triu(info["fjac"].T[:3]) @ np.eye(3)[info["ipvt"]]
    np.testing.assert_allclose(root.T @ root, np.linalg.inv(pcov), rtol=1e-9)


def test_further_starts_find_what_scipy_misses():
    def wave(x, a, w, phase):
        return a * np.sin(w * x + phase)

    x = np.linspace(0.1, 10, 40)
    ours, theirs = (
        fit(wave, x, wave(x, 1, 2.3, 0.4), full_output=True)[2]["fvec"].std()
        for fit in (curve_fit, scipy.optimize.curve_fit)
    )
    assert ours < 1e-8 and theirs > 0.1


def test_only_an_error_at_a_further_start_is_passed_over():
    rates = []

    def picky(x, a, b, c):
        rates.append(b)
        return decay(x, a, math.sqrt(b) ** 2, c)

    _, _, info, *_ = curve_fit(picky, X, Y + 0.5 * np.sin(4 * X), full_output=True)
    assert min(rates) < 0 and info["nfev"] == len(rates)
    with pytest.raises(ValueError, match=r"domain|nonnegative"):
        curve_fit(picky, X, X, [1, 1e-3, 1])


def test_options():
    def calls(**options):
        return curve_fit(decay, X, Y, full_output=True, **options)[2]["nfev"]

    assert calls(ftol=0.1) < calls() > calls(xtol=0.01)
    with pytest.raises(RuntimeError, match=r"Optimal parameters not found.*maxfev = 2"):
        calls(maxfev=2)
    with pytest.warns(OptimizeWarning, match="options: factor"):
        calls(factor=1)
    rounded, _ = curve_fit(lambda x, *p: decay(x, *p).round(6), X, Y, [1, 1, 1], epsfcn=1e-6)
    np.testing.assert_allclose(rounded, curve_fit(decay, X, Y)[0], rtol=1e-4)


def test_what_the_data_do_not_decide_has_infinite_variance():
    def idle(x, a, b, c):
        return decay(x, a, 1.3, c)

    with pytest.warns(OptimizeWarning, match="Covariance"):
        assert np.isinf(curve_fit(idle, X, Y)[1]).all()
    with pytest.warns(OptimizeWarning, match="Covariance"):
        variances = np.diag(curve_fit(idle, X, Y, bounds=(0, 9))[1])
    held = curve_fit(decay, X, Y, bounds=([0, 1.3, 0], [9, 1.3, 9]))[1]
    np.testing.assert_allclose(variances, np.diag(held) * 28 / 27 + [0, np.inf, 0], rtol=1e-6)


def test_a_fit_that_runs_away_is_returned_with_a_warning():
    with pytest.warns(OptimizeWarning) as caught:
        popt, _ = curve_fit(decay, X, X)
    assert "no finite minimum" in str(caught[0].message)
    np.testing.assert_allclose(decay(X, *popt), X, atol=0.1)


def test_another_numpy_model_compiles_nothing(compilations):
    curve_fit(decay, X, Y)
    with compilations() as found:
        curve_fit(peak, X, peak(X, 1, 2, 1))
    assert not found


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"ydata": GAPS}, "ydata must not contain"),
        ({"ydata": Y[1:]}, "30 values, but ydata has 29"),
        ({"ydata": 1j * Y}, "must be real"),
        ({"f": lambda x, *p: x}, "number of fit parameters"),
        ({"f": lambda x, a: None}, "real numbers"),
        ({"bounds": [(0, 1)] * 3}, "two sides"),
        ({"p0": [1, 1, 1], "bounds": (2, 3)}, "outside"),
        ({"sigma": [1, 2]}, "sigma has shape"),
        ({"loss": "arctan"}, "cauchy"),
        ({"maxfev": -1}, "maxfev"),
        ({"f": lambda x, a, b, c: np.nan * x}, "NaN or infinite at p0"),
    ],
)
def test_bad_input(keywords, words):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=words):
        curve_fit(**{"f": decay, "xdata": X, "ydata": Y} | keywords)
