"""`jaxvm.optax.lbfgs` in programs that were written for `optax.lbfgs`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from flax import serialization

import jaxvm
from tests.optax.loops import train, update
from tests.problems import rosenbrock, rosenbrock_start

lbfgs = jaxvm.optax.lbfgs
CURVATURES = np.geomspace(1, 30, 6)


def bowl(x):
    return jnp.sum(CURVATURES * jnp.cosh(x - 0.5))


@pytest.mark.exhaustive(after=2)
@pytest.mark.parametrize(
    "options",
    [
        {"learning_rate": 0.5, "linesearch": None, "memory_size": 3},
        {"learning_rate": lambda count: 0.01 * (count + 1.0).astype(float), "linesearch": None},
        {"learning_rate": 0.02, "linesearch": None, "scale_init_precond": False},
        {"linesearch": optax.scale_by_backtracking_linesearch(20)},
        {"linesearch": optax.scale_by_zoom_linesearch(20), "learning_rate": 3.0},
    ],
)
def test_with_scalar_scaling_the_iterates_are_optaxs(options):
    with jax.numpy_dtype_promotion("standard"):  # optax's searches need it.
        ours = train(lbfgs(**{"scale_init_precond": "scalar"} | options), bowl, jnp.zeros(6), 9)
        theirs = train(optax.lbfgs(**options), bowl, jnp.zeros(6), 9)
    np.testing.assert_allclose(ours[2], theirs[2], rtol=1e-8)


def test_it_converges_and_stays_there_in_a_batch(dtype):
    def run(x0, scale, offset):
        return train(lbfgs(), lambda x: scale * rosenbrock(x) + offset, x0, 500, cached=True)

    starts = np.array([[-1.2, 1], [1, 1], [30, -40], [-1.2, 1], [-1.2, 1], [np.nan, 0]], dtype)
    scales, offsets = np.array([[1, 1, 1, 1e-12, 1e12, 1], [0, 0, 5, 0, 1e12, 0]], dtype)
    _, state, path = jax.vmap(run)(starts, scales, offsets)
    np.testing.assert_allclose(path[:5, 300:], 1, atol=np.finfo(dtype).eps ** 0.5)
    assert np.all(path[5, :, 1] == 0) and np.all(optax.tree.get(state, "count") == 500)


def test_the_state_answers_optaxs_lookups():
    optimizer, x0 = lbfgs(optax.constant_schedule(0.5)), jnp.zeros(6)
    x, state = update(optimizer, bowl, x0, optimizer.init(x0), cached=True)
    value, grad = jax.value_and_grad(bowl)(x)
    assert optax.tree.get(state, "value") == pytest.approx(float(value), rel=1e-14)
    np.testing.assert_allclose(optax.tree.get(state, "grad"), grad, rtol=1e-14)
    assert optax.tree.get(state, "count") == optax.tree.get(state, "num_linesearch_steps") == 1
    assert optax.tree.get(state, "learning_rate") == 1
    assert np.linalg.norm(x) == pytest.approx(0.5)
    assert optax.tree.get(state, "decrease_error") == optax.tree.get(state, "curvature_error") == 0
    doubled = optax.tree_map_params(optimizer, lambda leaf: 2 * leaf, state)
    np.testing.assert_allclose(optax.tree.get(doubled, "grad"), 2 * grad)


@pytest.mark.exhaustive
@pytest.mark.parametrize("linesearch", ["more_thuente", optax.scale_by_backtracking_linesearch(9)])
def test_an_eager_loop_compiles_nothing_and_resumes_from_a_checkpoint(linesearch, compilations):
    optimizer, x = lbfgs(linesearch=linesearch), jnp.zeros(6)

    def step(x, state, weight):
        return update(optimizer, lambda x, weight: weight * bowl(x), x, state, weight=weight)

    with jax.numpy_dtype_promotion("standard"):
        x, state = step(*step(x, optimizer.init(x), 1.0), 1.0)
        restored = serialization.from_bytes(optimizer.init(x), serialization.to_bytes(state))
        assert np.array_equal(step(x, restored, 1.0)[0], step(x, state, 1.0)[0])
        with compilations() as compiled:
            for count in range(12):
                x, state = step(x, state, 1 + 1e-9 * count)
    assert not compiled
    np.testing.assert_allclose(x, 0.5, atol=1e-3)


def test_complex_bfloat16_and_missing_leaves():
    def fun(p):
        half = jnp.sum((p["half"].astype(jnp.float32) - 0.75) ** 2)
        return jnp.sum(abs(p["z"] ** 2 - (3 + 4j)) ** 2) + half

    x0 = {"z": jnp.array([1 + 2j], jnp.complex64), "half": jnp.zeros(3, jnp.bfloat16), "no": None}
    x, state, _ = train(lbfgs(), fun, x0, 60, cached=True)
    np.testing.assert_allclose(x["z"], 2 + 1j, atol=1e-4)
    assert np.all(x["half"] == 0.75) and optax.tree.get(state, "grad")["half"].dtype == jnp.bfloat16


def test_a_wall_of_nan_and_a_loss_without_a_floor_leave_it_finite():
    def run(walled):
        def fun(x):
            return jnp.sum(jnp.where(walled, 100 * x - jnp.log(x), -x))

        return train(lbfgs(), fun, jnp.float32([0.5, 3]), 200, cached=True)[0]

    walled, unbounded = jax.vmap(run)(np.array([True, False]))
    np.testing.assert_allclose(walled, 0.01, rtol=1e-4)
    assert np.all(np.isfinite(unbounded) & (unbounded > 1e6))


def test_noise_in_the_values_does_not_stop_it():
    x, *_ = train(lbfgs(), lambda x: (bowl(x) + 1e9) - 1e9, jnp.zeros(6), 60, cached=True)
    np.testing.assert_allclose(x, 0.5, atol=1e-9)


@pytest.mark.exhaustive
def test_a_projection_between_updates():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(40, 10)) * np.geomspace(1, 5, 10), 3 * rng.normal(size=40)

    def fun(x):
        return jnp.sum((a @ x - b) ** 2)

    project = optax.projections.projection_non_negative
    fresh, cached = (train(lbfgs(), fun, jnp.zeros(10), 40, c, project)[2] for c in (False, True))
    # The cached value belongs to the point before the projection, and must not be believed.
    np.testing.assert_allclose(cached[:8], fresh[:8], atol=1e-9)
    assert fun(cached[-1]) == pytest.approx(scipy.optimize.nnls(a, b)[1] ** 2, rel=2e-2)


@pytest.mark.exhaustive
@pytest.mark.parametrize("cached", [False, True])
def test_minibatches_as_extra_arguments(cached):
    rng = np.random.default_rng(0)
    # With batches of 50, rounding decides whether the loss ever spikes, for optax.lbfgs too.
    features = rng.normal(size=(20, 200, 10)) * np.geomspace(1, 10, 10)
    labels = 1.0 * (features @ rng.normal(size=10) / 5 + rng.logistic(size=(20, 200)) > 0)

    def fun(w, features, labels):
        return jnp.mean(optax.sigmoid_binary_cross_entropy(features @ w, labels)) + w @ w / 100

    epochs = {"features": np.tile(features, (10, 1, 1)), "labels": np.tile(labels, (10, 1))}
    path = train(lbfgs(), fun, jnp.zeros(10), 200, cached, **epochs)[2]
    losses = jax.vmap(fun, (0, None, None))(path[50:], features, labels)
    least = scipy.optimize.minimize(jax.jit(fun), np.zeros(10), (features, labels)).fun
    assert np.median(losses) < 1.05 * least and np.max(losses) < np.log(2)


def test_in_a_chain_and_with_injected_hyperparameters():
    injected = optax.inject_hyperparams(lbfgs, static_args="memory_size")(0.5, memory_size=4)
    optimizer = optax.chain(optax.zero_nans(), injected, optax.clip(0.2))
    np.testing.assert_allclose(train(optimizer, bowl, jnp.zeros(6), 50)[0], 0.5, atol=1e-8)


@pytest.mark.exhaustive
def test_without_a_search_it_stays_finite_and_can_be_differentiated():
    def final(rate, count):
        return train(lbfgs(rate, linesearch=None), bowl, jnp.zeros(6), count)[0]

    np.testing.assert_allclose(final(1.0, 300), 0.5, atol=1e-12)
    assert jaxvm.check_gradient(lambda rate: bowl(final(rate, 4)), 0.3)


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_steps_without_a_search_have_the_derivative_of_differences(mode):
    def final(penalty, start):
        def loss(p):
            return jnp.sum(jnp.cosh(p - 1) + penalty * p**2 * np.array([1.0, 2, 3]))

        return train(lbfgs(0.5, linesearch=None), loss, jnp.full(3, start), 3)[0].sum()

    # From 3, the length of the first step depends on the penalty too.
    value, slope = jax.jit(final), jax.jit(mode(final))
    for start in (0.0, 3.0):
        difference = (value(0.1 + 1e-6, start) - value(0.1 - 1e-6, start)) / 2e-6
        np.testing.assert_allclose(slope(0.1, start), difference, rtol=1e-7)
    assert slope(0.1, 0.0) == pytest.approx(-3.605, abs=1e-4)


EACH_SEARCH = pytest.mark.parametrize(
    "search", ["more_thuente", optax.scale_by_backtracking_linesearch(5)]
)


@EACH_SEARCH
def test_a_wrapper_that_changes_the_parameters_is_named(search):
    def loss(p):
        return jnp.sum(p["a"] ** 2 + p["b"] ** 2)

    p = {"a": jnp.ones(2), "b": jnp.ones(2)}
    parts = {"a": lbfgs(linesearch=search), "b": optax.set_to_zero()}
    optimizer = optax.multi_transform(parts, {"a": "a", "b": "b"})
    with pytest.raises(TypeError, match="multi_transform hide the other parameters"):
        optimizer.update(p, optimizer.init(p), p, value=4.0, grad=p, value_fn=loss)


@EACH_SEARCH
def test_a_value_fn_that_expects_an_nnx_model_is_explained(search, nnx):
    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    trainer = nnx.Optimizer(model, lbfgs(linesearch=search), wrt=nnx.Param)
    grad = nnx.state(model, nnx.Param)
    for value_fn in (lambda m: m(jnp.ones(1))[0], lambda m: m.predict(jnp.ones(1))):
        with pytest.raises(TypeError, match="not with the model"):
            trainer.update(model, grad, value=1.0, grad=grad, value_fn=value_fn)


def test_bad_input():
    x = jnp.asarray(rosenbrock_start(2))
    state = lbfgs().init(x)
    given = {"value": 1.0, "grad": x, "value_fn": rosenbrock}
    for name in given:
        with pytest.raises(TypeError, match=f"{name} is missing"):
            lbfgs().update(x, state, x, **{k: v for k, v in given.items() if k != name})
    with pytest.raises(TypeError, match="params is missing"):
        lbfgs().update(x, state, **given)
    with pytest.raises(TypeError, match="unexpected keyword argument 'batch'"):
        lbfgs().update(x, state, x, **given, batch=1)
    with pytest.raises(ValueError, match="another memory_size"):
        lbfgs(memory_size=3).update(x, state, x, **given)
    for name, value in [
        ("memory_size", 0),
        ("scale_init_precond", "diagonal"),
        ("linesearch", "zoom"),
        ("learning_rate", -1.0),
    ]:
        with pytest.raises((TypeError, ValueError), match=f"{name} must be"):
            lbfgs(**{name: value})
