"""Models and labelled Series as starts. Only the first tests solve; the rest trace."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxvm
from jaxvm.space.models import parameters_of, with_parameters
from tests.fitting.models import START, X, Y, decay

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

KEY = jax.random.key(0)
INPUTS = np.linspace(-1, 1, 6)[:, None]


class Power(eqx.Module):
    scale: jax.Array
    link: callable = jnp.abs
    n: int = 2

    def __call__(self, x):
        return self.scale * self.link(x) ** self.n


class Line(eqx.Module):
    slope: float
    offset: float


@pytest.fixture
def Net(nnx):
    class Net(nnx.Module):
        def __init__(self, dtype=float):
            rngs, wide = nnx.Rngs(0), {"param_dtype": dtype}
            self.linear = nnx.Linear(1, 1, rngs=rngs, **wide)
            self.drop = nnx.Dropout(0.2, rngs=rngs)
            self.norm, self.tied = nnx.BatchNorm(1, rngs=rngs, **wide), self.linear

        def __call__(self, x):
            return self.tied(self.drop(self.norm(self.linear(x))))

    return Net


def misfit(model):
    return jnp.sum((model(INPUTS) - INPUTS**3) ** 2)


def names(tree):
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def test_an_equinox_model_is_fitted_and_returned():
    fit = jaxvm.curve_fit(lambda model, x: model(x), X, X**3, Power(jnp.ones(())))
    assert fit.valid and fit.names == ("scale",) and "scale" in str(fit)
    assert fit.x.n == 2 and fit.x.link is jnp.abs and fit.errors.n is None
    np.testing.assert_allclose(fit.x.scale, np.sum(X**5) / np.sum(X**4))
    value, variance = fit.propagate(lambda model: model(3.0))
    np.testing.assert_allclose([value, variance], [9 * fit.x.scale, 81 * fit.covariance[0, 0]])


def test_an_nnx_model_keeps_its_statistics_its_ties_and_its_keys(Net):
    model = Net()
    model.eval()
    before = jax.tree.map(lambda leaf: leaf, model)
    with jax.numpy_dtype_promotion("standard"):
        result = jaxvm.minimize(misfit, model, solver=jaxvm.LBFGS.va35())
        assert misfit(result.x) == pytest.approx(result.fun)
    assert result.fun == pytest.approx(np.linalg.lstsq(INPUTS, INPUTS**3)[1][0])
    assert result.x.norm.mean[...] == 0 and result.x.norm.var[...] == 1
    assert result.x.tied.kernel is result.x.linear.kernel
    assert result.x.drop.rngs.key[...] == model.drop.rngs.key[...]
    assert model.linear.kernel[...] == before.linear.kernel[...]


def test_a_model_in_training_may_change_its_own_copy(Net):
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        model = Net(jnp.float32)
        value = jax.eval_shape(lambda p: misfit(with_parameters(model, p)), parameters_of(model))
    assert value.shape == () and model.drop.rngs.count[...] == 0


def test_an_nnx_model_has_each_param_once(Net):
    assert len(names(parameters_of(Net()))) == 4


def test_what_counts_as_a_parameter():
    mlp = eqx.nn.MLP(1, 1, 2, 1, key=KEY)
    tree = {"net": mlp, "drop": eqx.nn.Dropout(), "noise": 1}
    assert names(parameters_of(tree, "x0")) == names(
        {"net": eqx.filter(mlp, eqx.is_inexact_array), "noise": 1}
    )
    for numbers in Line(1.0, 0.0), Line(1, 0):
        assert parameters_of(numbers, "x0") is numbers
    for mixed in Line(jnp.ones(()), 0.0), Line(1.0, 0):
        with pytest.warns(UserWarning, match=r"x0\.offset .* not varied"):
            assert names(parameters_of(mixed, "x0")) == [".slope"]


def test_every_entry_point_takes_a_model():
    def bounded(model):
        return jaxvm.spread_starts(KEY, 2, model, bounds=({"scale": 0}, 1))

    def held(model):
        return model(1.0) - 1

    def stuffed(model):
        result = jaxvm.minimize(misfit, model, solver=jaxvm.BFGS())
        return jaxvm.stuff(misfit, result, KEY, 1).x.scale, result.x

    model = Power(jnp.ones(()))
    for call in [
        lambda m: jaxvm.multistart(misfit, bounded(m)).best.x,
        lambda m: jaxvm.fit(misfit, m, errordef=1, constraints=held).x,
        lambda m: stuffed(m)[1],
    ]:
        found = eqx.filter_eval_shape(call, model)
        assert found.n == 2 and found.link is jnp.abs and found.scale.shape == ()
    assert [each.name for each in jaxvm.check_gradient(misfit, model).comparisons] == ["x.scale"]


@pytest.mark.parametrize(
    "init",
    [jaxvm.LBFGS().init, jaxvm.optax.lbfgs().init, jaxvm.optax.from_solver(jaxvm.BFGS()).init],
)
def test_a_loop_of_ones_own_is_told_to_filter(init):
    with pytest.raises(UserWarning, match=r"\.offset is no parameter.*eqx\.filter"):
        init(Line(jnp.ones(()), 2))


@pytest.mark.exhaustive
def test_a_series_keeps_its_names():
    series = pd.Series(START)[["rate", "height", "level"]]

    def by_place(p, x):
        return p[1] * jnp.exp(-p[0] * x) + p[2]

    named = jax.eval_shape(lambda: jaxvm.curve_fit(decay, X, Y, series))
    assert named.names == tuple(named.x) == ("rate", "height", "level")
    fit = jaxvm.curve_fit(by_place, X, Y, series, fixed={"level": True})
    assert fit.names == named.names and "\nrate " in str(fit)
    assert fit.x.shape == (3,) and fit.x[2] == START["level"] and fit.valid
    for no_scalar in lambda p: p[0] * X, lambda p: p["rate"] * X, lambda p: p.rate * X:
        with pytest.raises(ValueError, match="real scalar"):
            jaxvm.minimize(no_scalar, series)
    with pytest.raises(ValueError, match=r"'a'.*\['rate', 'height', 'level'\]"):
        jaxvm.minimize(jnp.sum, series, bounds=({"a": 0}, None))


@pytest.mark.parametrize("keys", ["ab", "ba"])
def test_a_matrix_warns_of_a_dict_that_is_not_in_order(keys):
    x0, pair = {"inner": dict.fromkeys(keys, 0.0)}, ([[1, 2]], [1])
    for call in [
        lambda: jaxvm.minimize(None, x0, solver=jaxvm.BFGS(constraints=pair)),
        lambda: jaxvm.fit(None, x0, errordef=1, constraints=pair),
        lambda: jaxvm.curve_fit(None, X, Y, x0, constraints=pair),
        lambda: jaxvm.BFGS(metric=np.eye(2)).init(x0, bounds=(None, None, None)),
    ]:
        # In order, the call gets as far as its other fault.
        with pytest.raises((TypeError, ValueError) if keys == "ab" else UserWarning) as caught:
            call()
        assert ("sorted keys ['a', 'b']" in str(caught.value)) == (keys == "ba")
