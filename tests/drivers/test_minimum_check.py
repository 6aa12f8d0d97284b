"""Stuff: random unit steps, and the way back from each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvm
from jaxvm.methods.dense.davidon.random_steps import unit_step
from jaxvm.methods.dense.factor import decompose
from tests.methods.dense.general import N, kkt, objective, random_quadratic, solve
from tests.problems import random_hessian

KEYS = jax.random.split(jax.random.key(0), 3)


@jax.jit
def stuff_with_each_key(result, hessian, centre, quartic=0.0):
    args = (hessian, centre, quartic)
    return jax.vmap(lambda key: jaxvm.stuff(objective, result, key, 6, args))(KEYS)


@pytest.mark.exhaustive
def test_a_true_metric_gives_rises_of_one_half_within_the_constraints():
    rng = np.random.default_rng(0)
    x0, hessian, centre = random_quadratic(rng)
    constraints, fixed = (rng.normal(size=(1, N)), np.ones(1)), np.arange(N) == 2
    result = solve("straight", x0, hessian, centre, constraints=constraints, fixed=fixed)
    check = stuff_with_each_key(result, hessian, centre, 0.0)
    assert check.rises.shape == (3, 6) and check.success.all()
    assert_allclose(check.rises, 0.5, rtol=1e-3)
    assert_allclose(check.x, np.broadcast_to(result.x, check.x.shape), atol=1e-9)
    assert (check.x[..., 2] == x0[2]).all()


def test_it_teaches_the_metric_what_a_short_run_left_out():
    _, hessian, centre = random_quadratic(np.random.default_rng(1))
    constraints = np.ones((1, N)), np.array([centre.sum()])
    result = solve("straight", centre, hessian, centre, constraints=constraints)
    check = stuff_with_each_key(result, hessian, centre, 0.0)
    assert result.nit == 0 and check.success.all() and (check.rises[:, 0] > 1).all()
    assert_allclose(check.rises[:, -1], 0.5, rtol=1e-3)
    assert_allclose(check.hess_inv[0], kkt(hessian, centre, *constraints)[1], atol=1e-4)


def test_it_does_not_return_to_a_saddle():
    hessian = np.diag([1.0, 1, 1, 1, -1])
    result = solve("straight", np.zeros(N), hessian, np.zeros(N), 0.25)
    check = stuff_with_each_key(result, hessian, np.zeros(N), 0.25)
    assert not check.returned.any() and not check.success.any()
    assert_allclose(check.fun, -0.25)
    assert_allclose(check.distances, 1)


@pytest.mark.exhaustive
def test_without_learning_it_tests_one_metric_and_keeps_to_the_bounds():
    def fun(p):
        inside = jnp.sum(p["a"] ** 2) * 2 + (p["b"] - 1) ** 2
        return jnp.where(jnp.all(abs(p["a"]) <= 0.5), inside, jnp.nan), p["b"]

    with jax.enable_x64(False):
        solver, x0 = jaxvm.BFGS(errors=1.0), {"a": jnp.zeros(2), "b": 0.0}
        result = jaxvm.minimize(fun, x0, solver=solver, bounds=(-0.5, 0.5), has_aux=True)
        check = jaxvm.stuff(fun, result, KEYS[0], 4, solver=jaxvm.BFGS(), learn=False, has_aux=True)
        assert check.success and (check.x["b"] == 0.5).all()
        assert_allclose(check.rises, 2, rtol=1e-4)


def test_steps_are_uniform_on_the_ellipsoid():
    root = np.linalg.cholesky(random_hessian(np.random.default_rng(2), 3, 50))
    root = np.pad(root[:, :2], ((0, 1), (0, 0)))
    metric = decompose(jnp.asarray(root @ root.T))
    steps = jax.jit(jax.vmap(unit_step, (0, None)))(jax.random.split(KEYS[0], 4000), metric)
    x, y = circle = np.linalg.lstsq(root, np.asarray(steps).T)[0]
    assert_allclose(root @ circle, steps.T, atol=1e-12)
    assert_allclose(x * x + y * y, 1)
    counts, _ = np.histogram(np.arctan2(y, x), 8, (-np.pi, np.pi))
    assert_allclose(counts, 500, rtol=0.15)


def test_bad_arguments_are_named():
    x0, hessian, centre = random_quadratic(np.random.default_rng(3))
    result = solve("straight", x0, hessian, centre)
    good = {"fun": objective, "result": result, "key": KEYS[0], "k": 2, "args": (hessian, centre)}
    for change, message in [
        ({"result": x0}, "what minimize returned"),
        ({"result": result.replace(state=jaxvm.LBFGS().init(x0))}, "is from LBFGS"),
        ({"result": jax.tree.map(lambda leaf: np.asarray(leaf)[None], result)}, "vmap"),
        ({"key": 0}, "key"),
        ({"k": 0}, "k must be a positive integer"),
        ({"solver": jaxvm.LBFGS()}, "dense solver"),
        ({"solver": jaxvm.BFGS(errors=1.0)}, "solver has errors"),
        ({"tolerance": 0}, "tolerance"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            jaxvm.stuff(**good | change)
