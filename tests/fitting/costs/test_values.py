"""Costs as functions and as pytrees, and what they say of bad input. Nothing here is fitted."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats
from jax.scipy.stats import expon, norm

import jaxvm
from jaxvm import costs
from tests.fitting.costs import peak

PAIRS = peak.pairs()
evaluate = jax.jit(lambda cost, params: cost(params))


def line(p, x):
    return p * x


def lifetime(p, t):
    return expon.logpdf(t, scale=p)


@pytest.mark.parametrize("name", PAIRS)
def test_the_value_is_that_of_iminuit(name):
    ours, theirs, _ = PAIRS[name]
    assert ours.errordef == 1 and isinstance(ours, costs.Cost)
    for params in peak.START, peak.TRUTH:
        assert evaluate(ours, params) == pytest.approx(theirs(*params.values()), rel=1e-9)


def test_a_batch_of_costs_and_the_gradient():
    times = np.array([[0.5, 1.5, 4.0], [1.0, 2.0, 6.0]])
    batch = jax.vmap(lambda t: costs.unbinned(lifetime, t))(times)
    slopes = jax.jit(jax.vmap(lambda cost: jax.grad(cost)(2.0)))(batch)
    np.testing.assert_allclose(slopes, 2 * (3 / 2 - times.sum(axis=1) / 4), atol=1e-12)


def test_sums_are_flat_and_work_with_sum():
    terms = [costs.normal(lambda p: p, mean, 2) for mean in (1, 3, 7)]
    assert sum(terms)(1.0) == pytest.approx(10)
    assert repr(terms[0] + (terms[1] + terms[2])) == " + ".join(["<normal cost of mean ()>"] * 3)


def test_data_take_the_precision_of_the_parameters():
    for name in "extended unbinned", "sum", "least squares":
        narrow = jax.tree.map(np.float32, peak.START)
        assert jax.eval_shape(PAIRS[name][0], narrow).dtype == np.float32


def test_lists_columns_and_tables_give_the_same_value():
    frame = pd.DataFrame({"t": [1, 2, 6], "label": list("abc")}, index=[7, 5, 3])
    wanted = 2 * (9 / 2 + 3 * np.log(2))
    for samples in [1, 2, 6], (1.0, 2.0, 6.0), frame.t, jnp.array([1, 2, 6]):
        assert evaluate(costs.unbinned(lifetime, samples), 2.0) == pytest.approx(wanted)
    table = costs.unbinned(lambda p, d: lifetime(p, d.t), frame)
    assert evaluate(table, 2.0) == pytest.approx(wanted)


def test_a_sample_of_weight_zero_may_lie_anywhere():
    cost = costs.unbinned(lifetime, [1, 2, -5], weights=[2, 1, 0])
    value, slope = jax.jit(jax.value_and_grad(cost))(2.0)
    np.testing.assert_allclose([value, slope], [2 * (2 + 3 * np.log(2)), 1])


def test_huge_and_empty_counts_keep_their_digits(dtype):
    counts, expected = np.array([0, 0, 1, 1e7]), np.array([0, 2, 1e-8, 1e7 + 4000])
    wanted = 2 * scipy.special.kl_div(counts, expected).sum()
    cost = costs.poisson(line, expected, counts)
    value, slope = jax.jit(jax.value_and_grad(cost))(dtype(1))
    assert value == pytest.approx(wanted, abs=1e-3)
    assert slope == pytest.approx(2 * (expected - counts).sum(), rel=1e-3)


def test_a_histogram_is_normalized_over_its_range_and_may_be_open(dtype):
    counts = np.array([30, 50, 20])
    for edges in [-1, 0, 1, 2], [-np.inf, 0, 1, np.inf]:
        shares = np.diff(scipy.stats.norm.cdf(edges, scale=2))
        cost = costs.binned(lambda p, x: norm.cdf(x / p), edges, counts)
        value, slope = jax.jit(jax.value_and_grad(cost))(dtype(2))
        wanted = 2 * scipy.special.kl_div(counts, 100 * shares / shares.sum()).sum()
        assert value == pytest.approx(wanted, rel=1e-5) and np.isfinite(slope)


def test_a_count_far_in_a_tail_leaves_the_cost_finite(dtype):
    cost = costs.binned(lambda p, x: norm.cdf(x - p), [-60, -50, 0, 50, 60], [1, 5, 5, 1])
    assert np.isfinite(jax.jit(jax.value_and_grad(cost))(dtype(0))).all()


def test_bad_traced_data_give_nan():
    assert np.isnan(jax.jit(lambda n: costs.poisson(line, [1], n)(1.0))(np.array([-1.0])))
    assert np.isnan(jax.jit(lambda s: costs.normal(lambda p: p, 0, s)(1.0))(-1.0))


GOOD = costs.unbinned(lifetime, [1, 2])


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: costs.unbinned([1, 2], lifetime), TypeError, "log_density must be a function"),
        (lambda: costs.unbinned(lambda x, a, b: x, [1]), TypeError, "one by one"),
        (lambda: costs.unbinned(lifetime, []), ValueError, "no numbers"),
        (lambda: costs.unbinned(lifetime, [1, None]), ValueError, r"at samples\[1\]"),
        (lambda: costs.unbinned(lifetime, [1], total=5), TypeError, "total must be a function"),
        (lambda: costs.unbinned(lifetime, [1], weights=[-1]), ValueError, "sum of weights"),
        (lambda: costs.unbinned(lifetime, [1], weights=[1, 1])(1.0), ValueError, "2 weights for 1"),
        (lambda: costs.unbinned(lambda p, x: x.sum(), [1])(1.0), ValueError, "Do not sum"),
        (lambda: costs.binned(line, *np.histogram([1, 2])), ValueError, "counts first"),
        (lambda: costs.binned(line, [0, 2, 1], [1, 1]), ValueError, r"after edges\[1\]"),
        (lambda: costs.binned(line, [0, 1], [0]), ValueError, "Every bin is empty"),
        (lambda: costs.binned(line, [0, 1], [[1]]), ValueError, "several dimensions"),
        (lambda: costs.poisson(line, [0, 1], [1, -1]), ValueError, r"at counts\[1\]"),
        (lambda: costs.poisson(line, [0, 1, 2], [1, 1])(1.0), ValueError, "counts has shape"),
        (lambda: costs.least_squares(line, [1], [1], None), TypeError, "needs sigma"),
        (lambda: costs.normal(line, [1, 2], [1, 2, 3]), ValueError, "length of mean"),
        (lambda: costs.normal(line, 1, 0), ValueError, "sigma must be positive"),
        (lambda: GOOD + lifetime, TypeError, "Only another cost"),
        (lambda: jaxvm.fit(GOOD, 1.0, errordef=0.5), ValueError, "its errordef is 1"),
        (lambda: jaxvm.fit(GOOD, 1.0, ([1, 2],)), TypeError, "leave out args"),
    ],
)
def test_bad_input_is_named(call, error, text):
    with pytest.raises(error, match=text):
        call()


def test_a_function_that_takes_the_data_first_is_doubted():
    with pytest.warns(UserWarning, match="seems to take samples first"):
        costs.unbinned(lambda t, tau: lifetime(tau, t), [1, 2])


@pytest.mark.parametrize(
    ("cdf", "law", "lowest"),
    [
        (lambda p, x: 1 - jnp.exp(-x / p), lambda p: scipy.stats.expon(scale=p), 0),
        (lambda p, x: 1 - jnp.exp(-x / p), lambda p: scipy.stats.expon(scale=p), -np.inf),
        (lambda p, x: 1 / (1 + jnp.exp(-x / p)), lambda p: scipy.stats.logistic(0, p), -np.inf),
        (lambda p, x: jnp.arctan(x / p), lambda p: scipy.stats.cauchy(0, p), -np.inf),
        (lambda p, x: -((1 + x) ** -p), scipy.stats.lomax, 0),
    ],
    ids=["exponential", "undefined below", "logistic", "cauchy", "power law"],
)
@pytest.mark.exhaustive(after=1)
def test_a_factor_makes_no_difference_at_an_infinite_edge(cdf, law, lowest, dtype):
    edges, counts = [lowest, 0.25, 0.5, 1, 2, np.inf], np.array([39, 24, 23, 12, 2])

    def wanted(p):
        return 2 * scipy.special.kl_div(counts, 100 * np.diff(law(p).cdf(edges))).sum()

    cost = costs.binned(lambda p, x: 7 * p * cdf(p, x), edges, counts)
    found = jax.jit(jax.value_and_grad(cost))(dtype(0.8))
    slope = (wanted(0.8 + 1e-6) - wanted(0.8 - 1e-6)) / 2e-6
    np.testing.assert_allclose(found, [wanted(0.8), slope], rtol=1e-4)


def test_a_cdf_without_a_limit_gives_nan():
    assert np.isnan(evaluate(costs.binned(line, [0, 1, np.inf], [1, 1]), 1.0))
