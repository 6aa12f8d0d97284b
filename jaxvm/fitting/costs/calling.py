"""Calling the user's functions, with errors that say what was expected of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.fitting.costs.cost import precision_of
from jaxvm.fitting.curves.model import is_named_as_in_scipy, takes_parameters_singly
from jaxvm.fitting.curves.reading import cast, explain_floats, read_inputs
from jaxvm.space.arguments import MISUSE, with_tables
from jaxvm.space.checks import warn
from jaxvm.staging.records import PyTree

# A cost is made before the parameters are known, so its data are read in the widest precision.
EXACT = np.dtype(np.float64)


def read_table(xdata: Any, length: tuple[int, ...], name: str) -> PyTree:
    """Any pytree of arrays. A table becomes a dict that keeps its order and answers to `d.t`."""
    inputs = read_inputs(xdata, length, EXACT, name)
    return inputs.named(inputs.exact) if type(inputs.given) is dict else inputs.exact


def check_order(function: Any, name: str, data: str) -> None:
    """iminuit's functions take the data first, and then each parameter by itself."""
    expected = f"jaxvm calls {name}(params, {data}), with all the parameters in the first argument"
    if takes_parameters_singly(function):
        raise TypeError(
            f"{expected}, but {name} takes them one by one. For f(x, a, b), pass "
            'lambda p, x: f(x, **p), with a start such as {"a": 1, "b": 2}.'
        )
    if is_named_as_in_scipy(function):
        warn(
            f"{expected}, but {name} seems to take {data} first. Swap its arguments or, if their "
            "order is right, name the first one params."
        )


def call(function: Callable[..., Any], name: str, params: PyTree, *data: PyTree) -> jax.Array:
    """`function(params, *data)`, with the data and the value in the parameters' precision."""
    dtype = precision_of(params)
    try:
        value = with_tables(lambda data: function(params, *data), cast(data, dtype))
        return cast(jnp.asarray(value), dtype)
    except MISUSE as error:
        explain_floats(error)
        error.add_note(
            f"This came from {name}, which gets all the parameters as its first argument, and "
            "must be written with jax.numpy or jax.scipy."
        )
        raise


def shaped(value: jax.Array, name: str, shape: tuple[int, ...], of: str) -> jax.Array:
    """One value for each entry of the data. A single one holds for all."""
    if value.shape not in ((), shape):
        raise ValueError(
            f"The value of {name} has shape {value.shape}, but {of} has shape {shape}. Return one "
            f"number for each entry of {of}."
        )
    return jnp.broadcast_to(value, shape)


def real(value: jax.Array, name: str) -> jax.Array:
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"The value of {name} must be real, but has dtype {value.dtype}.")
    return value


def call_total(total: Callable[..., Any], params: PyTree) -> jax.Array:
    value = real(call(total, "total", params), "total")
    if value.shape:
        raise ValueError(
            f"total(params) must be one number, the expected count, but has shape {value.shape}."
        )
    return value
