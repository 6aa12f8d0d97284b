"""Training loops as users write them."""

import jax
import optax


def update(optimizer, fun, params, state, cached=False, **extra):
    if cached:
        value, grad = optax.value_and_grad_from_state(fun)(params, state=state, **extra)
    else:
        value, grad = jax.value_and_grad(fun)(params, **extra)
    step, state = optimizer.update(
        optax.tree.conj(grad), state, params, value=value, grad=grad, value_fn=fun, **extra
    )
    return optax.apply_updates(params, step), state


def train(optimizer, fun, params, count, cached=False, project=lambda p: p, **batches):
    """The last parameters and state, and all the parameters. `scan` demands stable dtypes."""

    def step(carry, batch):
        params, state = update(optimizer, fun, *carry, cached, **batch)
        return (project(params), state), project(params)

    (params, state), path = jax.lax.scan(step, (params, optimizer.init(params)), batches, count)
    return params, state, path
