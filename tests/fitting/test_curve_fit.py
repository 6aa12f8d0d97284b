"""`curve_fit` beside SciPy and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize

import jaxvm
from tests.fitting.models import NAMES, SIGMA, START, TRUTH, X, Y, decay, flat, lane, linear

COVARIANCE = np.outer(SIGMA, SIGMA) * 0.5 ** abs(X - X[:, None])


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.3, SIGMA, COVARIANCE], ids=lambda sigma: np.ndim(sigma))
def test_sigma_means_what_it_does_in_scipy(sigma, absolute):
    fit = jaxvm.curve_fit(decay, X, Y, START, sigma=sigma, absolute_sigma=absolute)
    x, covariance, info, *_ = scipy.optimize.curve_fit(
        lambda x, *p: decay(dict(zip(NAMES, p, strict=True)), x, np),
        *(X, Y, flat(START), sigma, absolute),
        full_output=True,
        ftol=1e-14,
    )
    assert fit.valid and fit.names == NAMES and fit.dof == 9
    np.testing.assert_allclose(flat(fit.x), x, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)
    np.testing.assert_allclose(fit.chi2, np.sum(info["fvec"] ** 2), rtol=1e-9)
    np.testing.assert_allclose(2 * fit.errordef * fit.hess_inv, covariance, rtol=1e-4)


def test_lists_columns_and_integers_compile_nothing_new(compilations):
    x, y = np.arange(12), np.array([60, 41, 30, 21, 18, 14, 13, 11, 11, 10, 10, 11])
    first = jaxvm.curve_fit(decay, x.astype(float), y.astype(float), START, sigma=np.ones(12))
    frame = pd.DataFrame({"x": x, "y": y, "s": 1}, index=x[::-1] + 5).astype({"y": "Int64"})
    for data in (x.tolist(), y.tolist(), [1] * 12), (x, y, x * 0 + 1), (frame.x, frame.y, frame.s):
        with compilations() as compiled:
            fit = jaxvm.curve_fit(lambda p, x: decay(p, x), *data[:2], START, sigma=data[2])
        assert not compiled
        assert fit.valid and fit.x == first.x
        assert jax.tree.structure(fit) == jax.tree.structure(first)


@pytest.mark.exhaustive
def test_a_data_frame_and_complex_data():
    frame = pd.DataFrame({"u": X, "v": np.cos(X)})
    design = (frame.u + 1j * frame.v).to_numpy()
    y = (2 - 1j) * design + 0.1 * (np.sin(7 * X) + 1j * np.cos(5 * X))
    fit = jaxvm.curve_fit(lambda p, x: p * jax.lax.complex(x["u"], x["v"]), frame, y, 1j)
    (x,), (rss,), *_ = np.linalg.lstsq(design[:, None], y)
    assert fit.valid and fit.dof == 22 and fit.names == ("x.real", "x.imag")
    np.testing.assert_allclose(fit.x, x)
    np.testing.assert_allclose(fit.errors, (1 + 1j) * np.sqrt(rss / 22) / np.linalg.norm(design))


@pytest.mark.exhaustive
def test_intervals_cover_the_truth():
    noise = SIGMA / 4 * np.random.default_rng(2).normal(size=(4000, X.size))
    data = decay(TRUTH, X, np) + noise
    data[0, 3] = np.nan

    def fit(y):
        return jaxvm.curve_fit(decay, X, y, START, sigma=SIGMA / 4, absolute_sigma=True)

    fits = jax.jit(jax.vmap(fit))(data)
    assert not fits.valid[0] and np.all(fits.valid[1:])
    assert "NaN" in fits.message[0] and "4000 fits, 3999 valid" in str(fits)
    covered = abs(flat(fits.x) - flat(TRUTH)) <= flat(fits.errors)
    np.testing.assert_allclose(covered[1:].mean(axis=0), 0.683, atol=0.025)
    np.testing.assert_allclose(flat(lane(fits, 7).errors), flat(fit(data[7]).errors), rtol=1e-9)


def _least_on_every_face(design, y, matrix, target, lower, upper):
    """The constrained minimum, by trying each variable free and on each bound."""
    best = np.inf, None, None
    for sides in itertools.product([0, 1, 2], repeat=len(lower)):
        held = np.array(sides) > 0
        rows = np.vstack([matrix, np.eye(len(lower))[held]])
        values = np.concatenate([target, np.choose(sides, [lower, lower, upper])[held]])
        x, basis = np.linalg.lstsq(rows, values)[0], scipy.linalg.null_space(rows)
        x += basis @ np.linalg.lstsq(design @ basis, y - design @ x)[0]
        feasible = np.allclose(rows @ x, values) and np.allclose(x, np.clip(x, lower, upper))
        if feasible and (chi2 := np.sum((design @ x - y) ** 2)) < best[0] - 1e-9:
            best = chi2, x, basis @ np.linalg.inv(basis.T @ design.T @ design @ basis) @ basis.T
    return best


@pytest.mark.exhaustive
def test_bounds_constraints_and_fixed_together():
    @jax.jit
    def fit(design, y, start, matrix, target, fixed):
        return jaxvm.curve_fit(
            *(linear, design, y, start),
            absolute_sigma=True,
            bounds=(0, 1),
            constraints=(matrix, target),
            fixed=fixed,
        )

    rng = np.random.default_rng(3)
    for case in range(48):
        design = rng.normal(size=(8, 4)) * 10 ** rng.uniform(-1, 1, 4)
        y, inside = design @ rng.normal(0.5, 1, 4), rng.uniform(size=4)
        matrix = [np.zeros((2, 4)), np.ones((2, 4)), rng.normal(size=(2, 4))][case % 3]
        fixed = np.arange(4) == (case % 8)
        start = np.where(fixed, inside, rng.choice([-1, 0, 1, 0.5], 4))
        found = jax.device_get(fit(design, y, start, matrix, matrix @ inside, fixed))
        rows = np.vstack([matrix, np.eye(4)[fixed]])
        _, x, covariance = _least_on_every_face(design, y, rows, rows @ inside, [0] * 4, [1] * 4)
        assert found.valid, (case, found.status)
        np.testing.assert_allclose(found.x, x, atol=1e-9, err_msg=str(case))
        np.testing.assert_allclose(found.covariance, covariance, atol=1e-9, err_msg=str(case))
        assert found.dof == 4 + np.linalg.matrix_rank(rows)
        assert np.all(found.x[fixed] == start[fixed])
        assert np.all(found.at_bound == (abs(abs(x - 0.5) - 0.5) < 1e-9))
    impossible = fit(design, y, start, np.ones((2, 4)), np.full(2, 5.0), fixed)
    assert impossible.status == jaxvm.Status.BAD_CONSTRAINTS.value and not impossible.valid


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_undetermined_parameters_are_named_in_any_units(unit):
    design = np.column_stack([X * unit, 3 * X, np.ones(12), np.zeros(12)])
    fit = jaxvm.curve_fit(linear, design, Y, np.ones(4), absolute_sigma=True)
    assert fit.success and not fit.valid
    assert "do not determine x[0], x[1] and x[3]." in fit.message
    error = np.sqrt(np.linalg.inv(design[:, 1:3].T @ design[:, 1:3])[1, 1])
    np.testing.assert_allclose(fit.errors, [np.inf, np.inf, error, np.inf])
    np.testing.assert_allclose(fit.propagate(lambda p: 2 * p[2])[1], 4 * error**2)
    assert np.isnan(fit.propagate(lambda p: p[0] + p[2])[1])


@pytest.mark.exhaustive
def test_exact_data_and_no_degrees_of_freedom():
    design = np.vander(X, 4)
    fit = jaxvm.curve_fit(linear, design, design @ [1, 0, 2, 3], np.zeros(4))
    assert fit.valid and np.all(fit.errors < 1e-12)
    np.testing.assert_allclose(fit.x, [1, 0, 2, 3], atol=1e-12)
    assert "no scatter" in jaxvm.curve_fit(linear, [[2]], [3], np.ones(1)).message
    assert jaxvm.curve_fit(linear, [[2]], [3], np.ones(1), absolute_sigma=True).errors == 0.5


def test_failures_end_with_a_status():
    fit = jaxvm.curve_fit(decay, X, Y, START, max_evals=2)
    assert not fit.valid and fit.nfev == 2 and "max_evals" in fit.message
    assert "at p0" in jaxvm.curve_fit(decay, X, Y, START | {"rate": -1e3}).message

    def root(p, x):
        return jnp.sqrt(p) * x

    assert jaxvm.curve_fit(root, X, 1e-3 * X, 100.0).x == pytest.approx(1e-6)
    walled = jaxvm.curve_fit(root, X, -X, 1.0)
    assert not walled.valid and 0 <= walled.x < 1e-6


@pytest.mark.exhaustive
def test_float32_warns_of_a_large_offset_but_not_of_exact_data():
    def line(p, x):
        return p[0] + p[1] * x

    with jax.enable_x64(False):
        with np.testing.assert_no_warnings():
            assert jaxvm.curve_fit(line, X, 2 * X, [1, 1]).valid
        for x, y in (X, 1e7 + Y), (1.7e9 + 100 * X, Y):
            with pytest.warns(RuntimeWarning, match="float64"):
                jaxvm.curve_fit(line, x, y, [1, 1])


def _spoiled(array, value):
    return np.where(np.arange(12) == 4, value, array)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"ydata": _spoiled(Y, np.nan)}, ValueError, r"NaN.*ydata\[4\]"),
        ({"ydata": pd.Series([1, None] * 6, dtype="Int64")}, ValueError, r"NaN.*ydata\[1\]"),
        ({"ydata": np.ma.masked_greater(Y, 3)}, ValueError, "missing"),
        ({"xdata": list(_spoiled(X, np.inf))}, ValueError, r"infinite.*xdata\[4\]"),
        ({"xdata": ["a"] * 12}, TypeError, "xdata must be .* numbers"),
        ({"xdata": X[:-1]}, ValueError, r"\(11,\).*\(12,\).*same length"),
        ({"ydata": Y[:, None]}, ValueError, r"\(12, 1\)"),
        ({"xdata": [], "ydata": []}, ValueError, "empty"),
        ({"xdata": X[:2], "ydata": Y[:2]}, ValueError, "fewer points than parameters"),
        ({"sigma": _spoiled(SIGMA, 0)}, ValueError, r"positive.*sigma\[4\]"),
        ({"sigma": -1}, ValueError, "sigma must be positive"),
        ({"sigma": SIGMA[1:]}, ValueError, "sigma has shape"),
        ({"sigma": np.ones((12, 12))}, ValueError, "not positive definite"),
        ({"sigma": np.tril(COVARIANCE)}, ValueError, "not symmetric"),
        ({"fixed": {"levle": True}}, ValueError, r"'levle'.*\['height', 'level', 'rate'\]"),
        ({"fixed": ["rate"]}, TypeError, "fixed must be"),
        ({"constraints": lambda p: (p["rate"], p["rate"] - 1)}, ValueError, "contradict"),
        ({"model": lambda x, a, b, c: x}, TypeError, r"model\(params, xdata\)"),
    ],
)
def test_bad_input_is_named_even_under_jit(changes, error, message):
    arguments = {"model": decay, "xdata": X, "ydata": Y, "p0": START} | changes
    with pytest.raises(error, match=message):
        jax.eval_shape(lambda: jaxvm.curve_fit(**arguments))


@pytest.mark.parametrize("bounds", [[(0, 0), (2, 5)], ((0, 1), (2, 5)), [[0, 1], [2, 5]]])
def test_bounds_mean_what_they_do_in_scipy(bounds):
    t = np.arange(10.0)
    y = t + np.sin(t)
    wanted = scipy.optimize.curve_fit(lambda t, a, b: a * t + b, t, y, [1, 2], bounds=bounds)[0]
    found = jaxvm.curve_fit(lambda p, t: p[0] * t + p[1], t, y, np.array([1.0, 2]), bounds=bounds)
    np.testing.assert_allclose(found.x, wanted, atol=1e-5)


@pytest.mark.filterwarnings("ignore:float32 is too coarse")
def test_float64_is_advised_only_to_those_without_it(dtype):
    fit = jaxvm.curve_fit(lambda p, x: (p[0] + p[1]) * x, [1, 2, 3], [2, 4, 7], [1, 1])
    assert not fit.valid and ("use float64" in fit.message) == (dtype == np.float32)
