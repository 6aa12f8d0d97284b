"""Objectives that level off with no finite minimum, and their look-alikes that have one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm
from jaxvm import Status
from jaxvm.safeguards.checks import FOLLOW
from tests.marks import EACH_SOLVER
from tests.problems import drive, status_of


def separable(seed, dtype):
    features = np.c_[np.ones(60), np.random.default_rng(seed).normal(size=(60, 2))]
    return features.astype(dtype), (features @ [0.3, 1, -1] > 0).astype(dtype)


def one_pure_group(seed, dtype):
    """Overlapping classes, but for a group of ten, marked by the last feature."""
    rng, group = np.random.default_rng(seed), np.arange(60) < 10
    features = np.c_[np.ones(60), rng.normal(size=60), group]
    labels = group | (features[:, 1] + rng.logistic(size=60) > 0)
    return features.astype(dtype), labels.astype(dtype)


def logistic(b, features, labels):
    return jnp.sum(jnp.logaddexp(0, features @ b) - labels * (features @ b))


def softplus(b, features, labels):
    return jnp.mean(jax.nn.softplus((1 - 2 * labels) * (features @ b)))


def penalized(b, features, labels):
    return logistic(b, features, labels) + 1e-4 * b @ b


def squared_hinge(b, features, labels):
    return jnp.sum(jax.nn.relu(1 + (1 - 2 * labels) * (features @ b)) ** 2)


def draw(data, dtype, count):
    return tuple(map(np.stack, zip(*(data(seed, dtype) for seed in range(count)), strict=True)))


def statuses_of(solver, loss, x0, samples):
    def solve(sample):
        return jaxvm.minimize(loss, x0, sample, solver=solver).status

    return jax.jit(lambda samples: jax.lax.map(solve, samples))(samples)


@functools.cache
def on(loss, data, dtype):
    features, labels = data(0, dtype)
    return lambda b: loss(b, features, labels)


@EACH_SOLVER
@pytest.mark.parametrize("loss", [logistic, softplus])
@pytest.mark.parametrize(
    ("data", "names"), [(separable, "x[0], x[1], x[2]"), (one_pure_group, "x[2]")]
)
def test_separation_is_named(solver, dtype, loss, data, names):
    result, _, values = drive(solver, on(loss, data, dtype), np.zeros(3, dtype))
    assert not result.success and status_of(result) == Status.NO_FINITE_MINIMUM
    assert result.message.endswith(f"Running away: {names}.")
    assert result.fun == values.min()


@pytest.mark.exhaustive
@pytest.mark.parametrize("solver", [jaxvm.LBFGS(), jaxvm.SelfScaledBroyden()])
@pytest.mark.parametrize("data", [separable, one_pure_group])
def test_separation_is_named_when_the_gradient_is_all_rounding(solver, data):
    """In float32 this loss ends with a gradient that is zero, or of either sign."""
    samples = draw(data, np.float32, 10_000)
    with jax.enable_x64(False):
        statuses = statuses_of(solver, logistic, np.zeros(3, np.float32), samples)
    assert np.mean(statuses == Status.NO_FINITE_MINIMUM) >= 0.99


@pytest.mark.exhaustive
@pytest.mark.parametrize("solver", [jaxvm.LBFGS(), jaxvm.SelfScaledBroyden()])
def test_a_runaway_ends_on_its_lowest_point(solver, dtype):
    """The gradient of this loss may round to zero, while its value has far to fall."""

    def solve(sample):
        def step(carry):
            state, lowest = carry
            value, grad = jax.value_and_grad(logistic)(solver.ask(state), *sample)
            return solver.tell(state, value, grad), jnp.minimum(lowest, value)

        start = solver.init(np.zeros(3, dtype)), dtype(np.inf)
        state, lowest = jax.lax.while_loop(lambda carry: ~carry[0].done, step, start)
        return state.status, solver.result(state).fun, lowest

    statuses, returned, lowest = jax.lax.map(solve, draw(separable, dtype, 500))
    named = statuses == Status.NO_FINITE_MINIMUM
    assert named.sum() > 480
    np.testing.assert_array_equal(returned[named], lowest[named])


@pytest.mark.exhaustive
@pytest.mark.parametrize("solver", [jaxvm.LBFGS(), jaxvm.BFGS()])
def test_a_runaway_is_seldom_flung_beyond_where_its_slope_dies(solver):
    """The logit of an empty category has no effect on f below about −40, and none on g at −750."""
    counts = np.random.default_rng(0).poisson(8, (300, 5)) + 1.0
    counts[:, 2] = 0

    def loss(logits, counts):
        return -counts @ jax.nn.log_softmax(jnp.append(0.0, logits))

    def solve(counts):
        result = jaxvm.minimize(loss, np.zeros(4), (counts,), solver=solver)
        return result.status, result.x[1]

    statuses, logits = jax.lax.map(solve, counts)
    assert np.mean(statuses == Status.NO_FINITE_MINIMUM) >= 0.98
    assert np.mean(logits < -1e6) <= 0.04


def censored_group(rng, count):
    """Weibull lifetimes of 24 subjects, of whom the six who were treated outlive the study."""
    shape = count, 24
    columns = 1, rng.uniform(0, 10, shape).round(1), np.arange(24) < 6, rng.normal(55, 10, shape)
    features = np.stack(np.broadcast_arrays(*columns), -1)
    features[..., 3] = features[..., 3].round()
    times = rng.weibull(1.5, shape) * np.exp(features @ [4, -0.1, 1, -0.01])
    times[:, :6] = 20
    return features, np.minimum(times, 20), times < 20


def weibull(p, features, times, died):
    z = (jnp.log(times) - features @ p[:4]) / jnp.exp(p[4])
    return -jnp.sum(died * (z - p[4]) - jnp.exp(z))


@pytest.mark.exhaustive
@pytest.mark.parametrize("solver", [jaxvm.LBFGS(), jaxvm.Davidon()])
def test_a_runaway_whose_slope_depends_on_the_other_variables(solver, dtype):
    samples = tuple(each.astype(dtype) for each in censored_group(np.random.default_rng(2), 1000))
    statuses = statuses_of(solver, weibull, np.zeros(5, dtype), samples)
    assert np.mean(statuses == Status.NO_FINITE_MINIMUM) >= 0.995
    assert not np.any(statuses == Status.MAX_EVALS)


@pytest.mark.exhaustive
@pytest.mark.parametrize("solver", [jaxvm.LBFGS(), jaxvm.BFGS()])
def test_a_runaway_whose_slope_cancels(solver, dtype):
    """Cox's partial likelihood, with the longest lives first. Those are all of one group."""
    rng, shape = np.random.default_rng(0), (300, 30)
    columns = rng.normal(50, 10, shape), rng.normal(size=shape), np.arange(30) < 6
    features = np.stack(np.broadcast_arrays(*columns), -1)
    samples = features.astype(dtype), (rng.random(shape) < 0.7).astype(dtype)

    def cox(b, features, died):
        return -jnp.sum(died * (features @ b - jax.lax.cumlogsumexp(features @ b)))

    statuses = statuses_of(solver, cox, np.zeros(3, dtype), samples)
    assert np.mean(statuses == Status.NO_FINITE_MINIMUM) >= 0.85


TAILS = {
    "exponential": lambda x: jnp.exp(-x[0]) + jnp.sum((x[1:] - 2) ** 2),
    "reciprocal": lambda x: 1 / x[0] + jnp.sum((x[1:] - 2) ** 2) + 5,
    "logarithm of a vanishing variance": lambda x: (
        jnp.log1p(jnp.exp(x[0])) + jnp.sum((x[1:] - 2) ** 2) + 5
    ),
}


@EACH_SOLVER
@pytest.mark.parametrize("name", TAILS)
def test_the_other_variables_are_at_their_best(solver, dtype, name):
    result = drive(solver, TAILS[name], np.ones(3, dtype))[0]
    assert result.message.endswith("Running away: x[0].")
    np.testing.assert_allclose(result.x[1:], 2, rtol=1e-3)


@EACH_SOLVER
@pytest.mark.parametrize("loss", [penalized, squared_hinge])
def test_a_minimum_that_is_attained_is_a_success(solver, dtype, loss):
    assert drive(solver, on(loss, separable, dtype), np.zeros(3, dtype))[0].success


def test_separable_softmax_regression(dtype):
    # Its gradient far out is all cancellation, and may point either way.
    rng = np.random.default_rng(0)
    features = rng.normal(size=(90, 10)).astype(dtype)
    labels = np.eye(3, dtype=dtype)[(features @ rng.normal(size=(10, 3))).argmax(1)]
    result = jaxvm.minimize(
        lambda w: -jnp.sum(labels * jax.nn.log_softmax(features @ w)), np.zeros((10, 3), dtype)
    )
    assert result.message.endswith("x[3, 0] and 20 more.")


def test_values_that_lose_their_digits_far_out_are_not_kept(dtype):
    solver, evaluate = jaxvm.LBFGS(), jax.jit(jax.value_and_grad(TAILS["exponential"]))
    state, spoiled = solver.init(np.ones(3, dtype)), 0
    while not state.done:
        value, grad = evaluate(solver.ask(state))
        if state.checks.inquiry.task == FOLLOW and state.checks.inquiry.share > 1:
            value, grad, spoiled = value - 1000, grad + 1, spoiled + 1
        state = solver.tell(state, value, grad)
    assert spoiled and 0 <= solver.result(state).fun < 1e-10


@pytest.mark.exhaustive
def test_a_valley_that_falls_for_ever_is_no_success():
    def valley(x):
        sums = jnp.cumsum(x)
        return jnp.sum(sums[:-2]) + sums[-2] ** 4 + sums[-1] ** 10

    assert not drive(jaxvm.LBFGS(), valley, np.full(1000, 10.0))[0].success


@pytest.mark.exhaustive
def test_a_bound_gives_the_tail_a_minimum(dtype):
    result = drive(jaxvm.LBFGS(), TAILS["exponential"], np.ones(3, dtype), bounds=(None, 500))[0]
    assert result.success


@pytest.mark.exhaustive
def test_no_fit_to_separable_classes_is_valid(dtype):
    samples = [separable(seed, dtype) for seed in range(10)] + [one_pure_group(0, dtype)]
    samples += [(samples[0][0], np.random.default_rng(0).permutation(samples[0][1]))]

    def fit(features, labels):
        start = {"offset": dtype(0), "weights": np.zeros(2, dtype)}
        return jaxvm.fit(
            lambda p: logistic(jnp.r_[p["offset"][None], p["weights"]], features, labels),
            start,
            errordef=0.5,
        )

    fits = jax.jit(jax.vmap(fit))(*map(np.stack, zip(*samples, strict=True)))
    assert fits.valid.tolist() == [False] * 11 + [True]
    assert (fits.status[:11] == Status.NO_FINITE_MINIMUM).all()
    assert fits.message[10].endswith("Running away: weights[1].")
    assert np.isinf(fits.errors["weights"][10, 1]) and np.isfinite(fits.errors["offset"][10])


LOSSES = {
    "softmax": lambda z, y: -jnp.mean(jnp.where(y, jax.nn.log_softmax(z), 0)),
    "cancelling": lambda z, y: jnp.sum(jnp.logaddexp(0, z) - jnp.where(y, z, 0)),
    "underflowing": lambda z, y: -jnp.mean(jax.nn.log_sigmoid(jnp.where(y, z, -z))),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", LOSSES)
def test_a_slope_that_rounding_has_already_ended(name, dtype):
    rng, classes = np.random.default_rng(0), 3 if name == "softmax" else 1
    features = rng.normal(size=(30, 40, 4)) * 10 ** rng.uniform(-0.5, 1, size=(30, 1, 4))
    scores = features @ rng.normal(size=(30, 4, classes))
    labels = scores > 0 if classes == 1 else scores == scores.max(-1, keepdims=True)

    def solve(rows, y):
        return jaxvm.minimize(lambda w: LOSSES[name](rows @ w, y), np.zeros((4, classes), dtype))

    results = jax.jit(jax.vmap(solve))(features.astype(dtype), labels)
    assert (results.status == Status.NO_FINITE_MINIMUM).all()
    # To halve f until it underflows would take a thousand evaluations in float64.
    assert np.median(results.nfev) < 250
