"""Ordinary input in another form gives the same fit, or a message that names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxvm
from jaxvm import costs
from jaxvm.space.layout import Layout

# The columns are not in sorted order.
FRAME = pd.DataFrame({"one": 1, "dose": [0.0, 1, 2, 3, 5], "age": [3, 1, 4, 1, 5]})
Y = np.array([1.0, 2.5, 2.9, 5.2, 6.8])
BEST = np.linalg.lstsq(FRAME.to_numpy(), Y)[0]


def linear(p, design):
    return design @ p


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize(
    "fit",
    [
        lambda p0: jaxvm.curve_fit(linear, FRAME, Y, p0),
        lambda p0: jaxvm.curve_fit(linear, FRAME, Y, p0, nan_policy="omit"),
        lambda p0: jaxvm.fit(costs.least_squares(linear, FRAME, Y, 1), p0),
        lambda p0: jaxvm.fit(lambda p, x: jnp.sum((x @ p - Y) ** 2), p0, (FRAME,), errordef=1),
    ],
    ids=["curve", "gaps", "cost", "args"],
)
def test_a_data_frame_serves_as_a_matrix(fit):
    np.testing.assert_allclose(fit(np.zeros(3)).x, BEST, atol=1e-6)


def test_a_misspelled_column_is_still_named():
    with pytest.raises(KeyError, match="dosis"):
        jaxvm.curve_fit(lambda p, d: p * d["dosis"], FRAME, Y, 1.0)


def test_a_setting_may_name_single_entries():
    layout = Layout.of(
        {"c": jnp.zeros(3), "peak": {"at": jnp.zeros(()), "w": jnp.zeros(())}}, flat=False
    )
    spread = layout.spread({"c[1]": 5, "peak.w": 7, "c": 2}, "errors", 1)
    np.testing.assert_array_equal(spread, [2, 5, 2, 1, 7])
    with pytest.raises(ValueError, match=r"names 'c\[3\]', which is no parameter"):
        layout.spread({"c[3]": 5}, "errors", 1)
    with pytest.raises(ValueError, match="real scalar"):
        layout.spread({"c[1]": [5, 6]}, "errors", 1)


@pytest.mark.exhaustive
def test_entries_are_fixed_and_bounded_by_their_names():
    design, start = FRAME.to_numpy(), {"c": np.array([1.0, 0, 0])}
    held = {"fixed": {"c[0]": True}, "bounds": ({"c[2]": 0}, None)}
    curve = jaxvm.curve_fit(lambda p, x: x @ p["c"], design, Y, start, **held)
    cost = costs.least_squares(lambda p, x: x @ p["c"], design, Y, 1)
    dose = design[:, 1]
    for fit in curve, jaxvm.fit(cost, start, **held):
        np.testing.assert_allclose(fit.x["c"], [1, dose @ (Y - 1) / (dose @ dose), 0], atol=1e-6)


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize("size", [0, 2])
def test_an_empty_weighted_sample_counts_as_none_seen(size):
    def channel(times, weights):
        def log_density(p, t):
            return jax.scipy.stats.expon.logpdf(t, scale=p["tau"])

        return costs.unbinned(log_density, times, weights=weights, total=lambda p: p["events"])

    cost = channel([1, 3], [3, 1]) + channel([1] * size, [0] * size)
    fit = jaxvm.fit(cost, {"events": 1, "tau": 1})
    assert fit.valid
    np.testing.assert_allclose([fit.x["events"], fit.x["tau"]], [2, 1.5], rtol=1e-5)
    assert fit.errors["events"] == pytest.approx(10**0.5 / 2, rel=1e-4)


@pytest.mark.parametrize("policy", ["raise", "omit"])
def test_data_sets_of_unequal_length_are_named(policy):
    sets = [np.arange(3.0), [0, 1, 2, 3]]
    with pytest.raises(TypeError, match="unequal lengths, such as 3 and 4") as caught:
        jaxvm.curve_fit(lambda p, x: p * x, sets, sets, 1.0, nan_policy=policy)
    assert "dates" not in str(caught.value)
