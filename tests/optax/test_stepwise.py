import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization

import jaxvm
from jaxvm.optax import best_params, from_solver, is_done, result
from tests.optax.loops import train, update
from tests.problems import rosenbrock, rosenbrock_start

VA35 = jaxvm.LBFGS.va35()


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize(
    "solver",
    [jaxvm.LBFGS(), jaxvm.Davidon(), jaxvm.DavidonRankOne(), jaxvm.SelfScaledBroyden()],
    ids=lambda solver: type(solver).__name__,
)
def test_every_family_converges_and_then_stays(solver):
    x, state, path = train(from_solver(solver), rosenbrock, np.float32([-1.2, 1]), 500)
    outcome = result(state, solver)
    assert is_done(state) and outcome.success and outcome.nfev < 490
    np.testing.assert_allclose(x, 1, atol=1e-3)
    assert np.all(path[outcome.nfev + 1 :] == outcome.x[None]) and outcome.hess_inv.shape == (2, 2)


def test_an_eager_loop_follows_the_published_run_through_a_checkpoint(compilations):
    optimizer, x = from_solver(VA35), jnp.asarray(rosenbrock_start(100))
    state, fun, lowest = optimizer.init(x), jax.jit(rosenbrock), np.inf
    for _ in range(9):  # The ninth evaluation is far uphill.
        lowest = min(lowest, fun(x))
        x, state = update(optimizer, fun, x, state)
    assert fun(best_params(state)) == pytest.approx(float(lowest)) == result(state).fun
    assert not is_done(state)
    state = serialization.from_bytes(optimizer.init(x), serialization.to_bytes(state))
    x, state = update(optimizer, fun, x, state)
    with compilations() as compiled:
        while not is_done(state):
            x, state = update(from_solver(VA35), fun, x, state)
    assert not compiled and (result(state).nit, result(state).nfev) == (35, 46)


@pytest.mark.exhaustive
def test_rounded_and_complex_parameters_in_a_batch():
    def fun(p):
        half = jnp.sum((p["half"].astype(jnp.float32) - 0.75) ** 2)
        return abs(p["z"] ** 2 - (3 + 4j)) ** 2 + half

    solver = jaxvm.LBFGS(gtol=1e-3)
    with jax.enable_x64(False):
        x0 = {"z": jnp.array([1 + 2j, -3 + 0j]), "half": jnp.full((2, 3), 300, jnp.bfloat16)}
        x, state, _ = jax.vmap(lambda x0: train(from_solver(solver), fun, x0, 150))(x0)
        outcome = result(state, solver)
        np.testing.assert_allclose(x["z"] ** 2, 3 + 4j, atol=1e-3)
        assert np.all(x["half"] == 0.75) and outcome.state.nit.shape == (2,)
        np.testing.assert_allclose(outcome.fun, jax.vmap(fun)(outcome.x), atol=1e-9)


def test_the_solver_uses_the_parameters_it_is_handed():
    optimizer, x = from_solver(VA35), jnp.asarray(rosenbrock_start(100))
    _, state = update(optimizer, rosenbrock, x, optimizer.init(x))
    _, state = update(optimizer, rosenbrock, jnp.full(100, 0.99), state)
    assert np.all(best_params(state) == 0.99)


@pytest.mark.exhaustive
def test_a_start_that_breaks_a_constraint_is_moved_first():
    solver = jaxvm.BFGS(constraints=lambda x: x[0] + x[1] - 1)
    x, state, path = train(from_solver(solver), lambda x: x @ x + x[0], jnp.zeros(2), 30)
    np.testing.assert_allclose(path.sum(axis=1), 1)
    np.testing.assert_allclose(x, [0.25, 0.75])
    assert result(state).success


@pytest.mark.parametrize("wrapper", ["masked", "multi_transform"])
def test_other_leaves_can_be_frozen(wrapper):
    def fun(p):
        return rosenbrock(p["free"] - p["frozen"])

    inner = optax.inject_hyperparams(
        lambda eps, memory: from_solver(jaxvm.LBFGS.va35(memory, eps=eps)), static_args="memory"
    )(eps=1e-8, memory=5)
    if wrapper == "masked":
        frozen = optax.masked(optax.set_to_zero(), {"free": False, "frozen": True})
        optimizer = optax.chain(optax.masked(inner, {"free": True, "frozen": False}), frozen)
    else:
        parts = {"a": inner, "b": optax.set_to_zero(), "unused": from_solver(VA35)}
        optimizer = optax.multi_transform(parts, {"free": "a", "frozen": "b"})
    x, state, _ = train(optimizer, fun, {"free": jnp.zeros(2), "frozen": jnp.ones(2)}, 100)
    best = best_params(state, x)
    np.testing.assert_allclose(best["free"], 2, atol=1e-7)
    assert np.all(best["frozen"] == 1) and result(state).success


def test_minibatches_end_the_run_early_with_finite_parameters():
    centres = np.random.default_rng(0).normal(size=(400, 5))
    x, state, _ = train(
        from_solver(VA35), lambda x, c: jnp.sum((x - c) ** 2), jnp.ones(5), 400, c=centres
    )
    assert is_done(state) and not result(state).success and np.all(x == best_params(state))


def test_bad_input():
    optimizer, x = from_solver(VA35), jnp.asarray(rosenbrock_start(100))
    state = optimizer.init(x)
    with pytest.raises(TypeError, match=r"value is missing: call update\(.*value=loss\)"):
        optimizer.update(x, state, x)
    with pytest.raises(TypeError, match="params is missing"):
        optimizer.update(x, state, value=1.0)
    with pytest.raises(ValueError, match="value must be a real scalar"):
        optimizer.update(x, state, x, value=x)
    with pytest.raises(ValueError, match="state was made for"):
        optimizer.update(x[:2], state, x[:2], value=1.0)
    with pytest.raises(ValueError, match="holds 0"):
        best_params(optax.adam(0.1).init(x))
    with pytest.raises(TypeError, match="solver must be a solver"):
        from_solver(jaxvm.LBFGS)
    with pytest.raises(ValueError, match='diagonal="ask"'):
        from_solver(jaxvm.LBFGS(diagonal="ask"))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("solver", "dtype"),
    [
        (jaxvm.LBFGS(), jnp.float64),
        (jaxvm.LBFGS(), jnp.float32),
        pytest.param(jaxvm.LBFGS(), jnp.bfloat16, marks=pytest.mark.exhaustive),
        pytest.param(jaxvm.BFGS(), jnp.float32, marks=pytest.mark.exhaustive),
    ],
)
def test_no_update_rounds_a_parameter_across_a_bound(solver, dtype):
    rng = np.random.default_rng(0)
    lower, centre = 10 ** rng.uniform(-12, 0, 40), rng.normal(size=40)
    lower, centre = (jnp.asarray(each, dtype) for each in (lower, centre))
    x0 = {"w": jnp.asarray(rng.uniform(1, 50, 40), dtype), "b": jnp.asarray(7, dtype)}

    def fun(p):
        p = jax.tree.map(lambda leaf: leaf.astype(float), p)
        return jnp.sum(jnp.hypot(1, p["w"] - centre.astype(float))) + (p["b"] - 3) ** 2

    optimizer = from_solver(solver, bounds=({"w": lower}, {"b": 2}))
    x, state, path = train(optimizer, fun, x0, 300)
    assert np.all(path["w"] >= lower[None]) and np.all(path["b"] <= 2)
    outcome, held = result(state, solver), centre < lower
    assert outcome.success and outcome.state.nfev == outcome.nfev
    assert np.all(x["w"][held] == lower[held]) and x["b"] == 2
    np.testing.assert_allclose(*np.float64([x["w"][~held], centre[~held]]), atol=0.01)


def test_sqp_is_refused_with_advice():
    with pytest.raises(TypeError, match="ask and tell"):
        from_solver(jaxvm.SQP())


@pytest.mark.parametrize("solver", [jaxvm.LBFGS(), jaxvm.BFGS(), jaxvm.DavidonRankOne()])
def test_the_state_has_no_empty_array_which_orbax_would_refuse(solver):
    states = jax.vmap(from_solver(solver).init)(np.ones((3, 2)))
    assert all(leaf.size for leaf in jax.tree.leaves(states))
    assert {len(leaf) for leaf in jax.tree.leaves(result(states, solver).state)} == {3}
