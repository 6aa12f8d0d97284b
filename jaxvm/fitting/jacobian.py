"""The derivatives of an array-valued function of the parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxvm.core.program import equations, trace


def value_and_slopes(
    function: Callable[[jax.Array], jax.Array], x: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """`function(x)`, and its derivative in each entry of the vector x along a new first axis."""
    program = trace(function, x)
    # There are few parameters, which suits forward mode; but a custom_vjp has none.
    if any(each.primitive.name == "custom_vjp_call" for each in equations(program.code.jaxpr)):
        return program(x), _by_reverse_mode(program, x)
    along = jax.vmap(lambda step: jax.jvp(program, (x,), (step,)), out_axes=(None, 0))
    return along(jnp.eye(x.size, dtype=x.dtype))


def _by_reverse_mode(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    if jnp.iscomplexobj(jax.eval_shape(function, x)):
        real = _by_reverse_mode(lambda x: function(x).real, x)
        return jax.lax.complex(real, _by_reverse_mode(lambda x: function(x).imag, x))
    return jnp.moveaxis(jax.jacrev(function)(x), -1, 0)
