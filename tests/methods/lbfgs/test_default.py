"""The default solver on real data, and its use of memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import sklearn.datasets

import jaxvm
from tests.problems import rosenbrock, rosenbrock_start


def logistic_loss(w, features, signs):
    return jnp.mean(jax.nn.softplus(-signs * (features @ w))) + 5e-4 * (w @ w)


def test_unscaled_logistic_regression_agrees_with_newtons_method(dtype):
    measurements, labels = sklearn.datasets.load_breast_cancer(return_X_y=True)
    features = np.column_stack([measurements, np.ones(len(labels))])
    newton = np.zeros(31)
    for _ in range(30):
        chance = scipy.special.expit(features @ newton)
        gradient = features.T @ (chance - labels) / len(labels) + 1e-3 * newton
        hessian = features.T * (chance * (1 - chance)) @ features / len(labels) + 1e-3 * np.eye(31)
        newton -= np.linalg.solve(hessian, gradient)
    data = features.astype(dtype), (2 * labels - 1).astype(dtype)
    result = jax.jit(lambda *data: jaxvm.minimize(logistic_loss, jnp.zeros(31), data))(*data)
    assert result.success and result.nfev < 3000
    np.testing.assert_allclose(result.x, newton, atol=3e-2 if dtype == np.float32 else 1e-6)


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize("settings", [{"diagonal": "scalar"}, {"memory": 1}, {"curvature": 0.1}])
def test_other_settings_reach_the_tolerance(settings):
    solver = jaxvm.LBFGS(gtol=1e-9, **settings)
    result = jaxvm.minimize(rosenbrock, rosenbrock_start(4), solver=solver)
    assert result.status == jaxvm.Status.CONVERGED and abs(result.jac).max() <= 1e-9
    np.testing.assert_allclose(result.x, 1, atol=1e-8)


@pytest.mark.exhaustive
def test_a_large_solve_is_accurate_in_float32():
    centre = np.random.default_rng(0).normal(size=200_000).astype(np.float32)
    weights = np.geomspace(1, 100, centre.size, dtype=np.float32)
    result = jaxvm.minimize(lambda x: jnp.sum(weights * (x - centre) ** 2), 0 * centre)
    assert result.success and result.nfev < 200
    np.testing.assert_allclose(result.x, centre, atol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("keep", "vectors"), [(lambda r: r.x, 28), (lambda r: r, 31)])
def test_the_history_is_held_once(keep, vectors):
    x = jax.ShapeDtypeStruct((10**6,), np.float64)
    solve = jax.jit(lambda x0, w: keep(jaxvm.minimize(lambda x: jnp.sum(w * x**2), x0)))
    memory = solve.lower(x, x).compile().memory_analysis()
    beyond_x = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 8e6 - 1
    copied_at_a_barrier = jax.__version_info__ < (0, 11)
    assert beyond_x < vectors + copied_at_a_barrier + 0.1


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("narrow", "scale"), [("float32", 1e60), ("bfloat16", 1), ("float16", 1e-9)]
)
def test_a_narrow_history_costs_no_digits_at_any_scale(narrow, scale, tmp_path):
    rng = np.random.default_rng(0)
    root, centre = np.eye(40) + 0.1 * rng.normal(size=(40, 40)), rng.normal(size=40)
    solver, x0 = jaxvm.LBFGS(history_dtype=narrow), np.zeros(40)
    result = jaxvm.minimize(
        lambda x: scale * jnp.sum((root @ (x - centre)) ** 2), x0, solver=solver
    )
    assert result.success and result.nfev < 200
    np.testing.assert_allclose(result.x, centre, atol=1e-11)
    assert result.state.method.memory.y.dtype == narrow
    assert np.linalg.eigvalsh(result.hess_inv.todense()).min() > 0

    jaxvm.save_state(tmp_path / "state.npz", result.state)
    loaded = jaxvm.load_state(tmp_path / "state.npz", like=solver.init(x0))
    assert all(jax.tree.leaves(jax.tree.map(jnp.array_equal, loaded.method, result.state.method)))


def test_a_history_dtype_must_be_a_float_and_suit_the_state():
    for bad in ("int8", "wide", 32):
        with pytest.raises(ValueError, match="history_dtype must be"):
            jaxvm.LBFGS(history_dtype=bad)
    with pytest.raises(ValueError, match="keeps its pairs in float64"):
        jaxvm.LBFGS(history_dtype=jnp.float32).ask(jaxvm.LBFGS().init(np.zeros(2)))
