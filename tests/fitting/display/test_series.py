"""Pictures of several curves, of complex data, and of fits with many nuisance parameters."""

import pickle

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxvm
from jaxvm import costs
from jaxvm.fitting.display.series import Measured, series_of

matplotlib.use("agg")
T, RATES = np.linspace(1, 2, 4), np.array([1.0, 2, 3])
CURVES, TIMES = np.exp(np.outer(RATES, T)), np.tile(T, (3, 1))
TABLE = {"run": np.tile(RATES, 4), "t": np.repeat(T, 3)}


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


FORMS = {
    "rows": (lambda t: np.exp(np.outer(RATES, t)), T),
    "columns": (lambda t: np.exp(np.outer(t, RATES)), T),
    "x as a column": (lambda t: np.exp(t * RATES), T[:, None]),
    "an x for each": (lambda t: np.exp(RATES[:, None] * t), TIMES),
    "a mesh": (lambda d: np.exp(d["rate"] * d["t"]), {"rate": RATES + 0 * TIMES.T, "t": TIMES.T}),
    "end to end": (lambda t: np.exp(np.outer(RATES, t)).ravel(), T),
    "a table": (lambda d: np.exp(d["run"] * d["t"]), TABLE),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_curve_is_found_and_drawn_between_its_points(form):
    model, xdata = FORMS[form]
    series = series_of(Measured(lambda x: (np.asarray(model(x)),), xdata, model(xdata) + 0.5))
    assert len({each.label for each in series}) == 3
    for each, rate, values in zip(series, RATES, CURVES, strict=True):
        np.testing.assert_allclose([each.places, each.values], [T, values + 0.5])
        np.testing.assert_allclose(each.curve, np.exp(rate * each.grid))
        assert each.grid.size > 100 and each.pulls == pytest.approx(0.5)


@pytest.mark.exhaustive
def test_complex_curves_with_gaps_have_their_parts_and_bands():
    def model(p, t):
        return p.astype(complex) * t[None].astype(complex) * np.array([[1 + 2j], [3 + 4j]])

    y = model(np.array(2.0), T) + 0.1j * np.cos(T)
    y[1, 2] = np.nan
    fit = jaxvm.curve_fit(model, T, y, 1.0, sigma=0.5, nan_policy="omit")
    ax = fit.plot()
    labels = [f"curve {row} {part}" for row in (0, 1) for part in ("real", "imag")]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == labels
    np.testing.assert_allclose(
        ax.containers[3].lines[0].get_ydata().astype(float), y[1, [0, 1, 3]].imag
    )
    top = ax.collections[-1].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(4 * T[-1] * (fit.x + fit.errors))
    pulls = [each.lines[0].get_ydata().astype(float) for each in ax.figure.axes[1].containers]
    assert np.sum(np.concatenate(pulls) ** 2) == pytest.approx(fit.chi2)


@pytest.mark.exhaustive
def test_errors_in_x_have_bars_and_count_in_the_pulls_even_after_a_pickle():
    y = 2 * T + np.cos(9 * T) / 4
    fit = jaxvm.curve_fit(lambda p, t: p * t, T, y, 1.0, sigma=0.1, x_sigma=T / 10)
    ax = pickle.loads(pickle.dumps(fit)).plot()
    ends = np.array(ax.containers[0].lines[2][0].get_segments())[:, :, 0]
    np.testing.assert_allclose(ends, np.outer(T, [0.9, 1.1]))
    pulls = ax.figure.axes[1].containers[0].lines[0].get_ydata().astype(float)
    np.testing.assert_allclose(pulls, (y - fit.x * T) / np.hypot(0.1, fit.x * T / 10))


@pytest.mark.exhaustive
def test_nuisances_are_named_and_do_not_crowd_the_legend():
    cost = costs.least_squares(lambda p, t: p["yield"] * t + p["alpha"].sum(), T, 2 * T, 1)
    cost += costs.normal(lambda p: p["alpha"], np.zeros(20), 0.1)
    cost += costs.normal(lambda p: p["yield"] - p["alpha"][3], 2, 5)
    ax = jaxvm.fit(cost, {"alpha": np.zeros(20), "yield": 1.0}).plot()
    _, value, rest = ax.get_legend().get_title().get_text().splitlines()
    assert value.startswith("yield = 2.0") and rest == "(20 more)"
    labels = [text.get_text() for text in ax.figure.axes[-1].get_yticklabels()]
    assert labels[19:] == ["alpha[19]: 0.00 ± 0.10", "alpha[3], yield: 2.0 ± 5.0"]
