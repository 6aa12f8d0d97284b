"""Small networks learn a sine wave, each library in its own idiom."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, serialization
from flax.training.train_state import TrainState

import jaxvm
from jaxvm.optax.stepwise import SolverState

INPUTS = np.linspace(-2, 2, 32, dtype=np.float32)[:, None]
TARGETS = np.sin(2 * INPUTS)
UPDATES, GOAL = 3000, 2e-4


@pytest.fixture(params=["lbfgs", "from_solver"])
def optimizer(request):
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        is_drop_in = request.param == "lbfgs"
        yield jaxvm.optax.lbfgs() if is_drop_in else jaxvm.optax.from_solver(jaxvm.LBFGS())


def loss_of(model):
    return jnp.mean((model(INPUTS) - TARGETS) ** 2)


def best(state, params):
    is_trial = isinstance(state, SolverState)
    return jaxvm.optax.best_params(state, params) if is_trial else params


@pytest.mark.exhaustive(after=1)
def test_flax_nnx(optimizer, nnx):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(1, 8, rngs=rngs), jnp.tanh, nnx.Linear(8, 1, rngs=rngs))
    trainer = nnx.Optimizer(model, optimizer, wrt=nnx.Param)
    graph = nnx.graphdef(model)

    def value_fn(params):
        return loss_of(nnx.merge(graph, params))

    @nnx.jit
    def step(model, trainer):
        value, grad = nnx.value_and_grad(loss_of)(model)
        trainer.update(model, grad, value=value, grad=grad, value_fn=value_fn)
        return value

    for _ in range(UPDATES):
        if step(model, trainer) < GOAL / 2:  # Each of NNX's calls takes milliseconds.
            break
    nnx.update(model, best(trainer.opt_state, nnx.state(model, nnx.Param)))
    assert loss_of(model) < GOAL
    if isinstance(trainer.opt_state, SolverState):
        outcome = jaxvm.optax.result(trainer.opt_state)
        assert outcome.fun == pytest.approx(float(loss_of(model)), rel=1e-2) and outcome.message


@pytest.mark.exhaustive
def test_flax_linen(optimizer):
    model = linen.Sequential([linen.Dense(8), jnp.tanh, linen.Dense(1)])
    params = jax.jit(model.init)(jax.random.key(0), INPUTS)
    state = first = TrainState.create(apply_fn=model.apply, params=params, tx=optimizer)

    def value_fn(params):
        return loss_of(model.bind(params))

    @jax.jit
    def step(state):
        value, grad = jax.value_and_grad(value_fn)(state.params)
        updates, opt_state = state.tx.update(
            grad, state.opt_state, state.params, value=value, grad=grad, value_fn=value_fn
        )
        params = optax.apply_updates(state.params, updates)
        return state.replace(step=state.step + 1, params=params, opt_state=opt_state)

    for _ in range(UPDATES):
        state = step(state)
    state = serialization.from_bytes(first, serialization.to_bytes(state))
    assert value_fn(best(state.opt_state, state.params)) < GOAL


@pytest.mark.exhaustive
def test_equinox(optimizer):
    model = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0))
    params, rest = eqx.partition(model, eqx.is_inexact_array)
    state = optimizer.init(params)

    def value_fn(params):
        return loss_of(jax.vmap(eqx.combine(params, rest)))

    @eqx.filter_jit
    def step(params, state):
        value, grad = eqx.filter_value_and_grad(value_fn)(params)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=value_fn
        )
        return eqx.apply_updates(params, updates), state

    for _ in range(UPDATES):
        params, state = step(params, state)
    assert value_fn(best(state, params)) < GOAL
