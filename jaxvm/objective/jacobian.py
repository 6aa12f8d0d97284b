"""Jacobians of traced functions, in a form that may pass through `jax.jit`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxvm.objective.autodiff.hazards import has_singularity, has_while_loop
from jaxvm.objective.autodiff.recovering import Recovering
from jaxvm.objective.autodiff.residuals import with_own_residuals
from jaxvm.objective.autodiff.robust import differentiably_recovered, reversible
from jaxvm.objective.autodiff.tangents import HEADROOM
from jaxvm.staging.program import Program, derive, equations
from jaxvm.staging.records import PyTree
from jaxvm.staging.sharding import varied, varying_axes

Function = Callable[[jax.Array], jax.Array]


def _holds(program: Program, *primitives: str) -> bool:
    return any(each.primitive.name in primitives for each in equations(program.code.jaxpr))


def with_slopes(program: Program, x: jax.Array, *rest: PyTree, recover: bool = True) -> Program:
    """`value_and_slopes` as a program, for arguments like these."""
    derivative = derive(_value_and_slopes, with_own_residuals(program), x, *rest)
    if recover and has_singularity(program):
        return Recovering.of(derivative, differentiably_recovered)
    return reversible(derivative) if has_while_loop(program) else derivative


def value_and_slopes(program: Program, x: jax.Array, *rest: PyTree) -> tuple[jax.Array, jax.Array]:
    """`program(x, *rest)`, and its derivative in each entry of the vector x along a first axis."""
    return with_slopes(program, x, *rest)(x, *rest)


def _value_and_slopes(program: Program, x: jax.Array, *rest: PyTree) -> tuple[jax.Array, jax.Array]:
    def function(x: jax.Array) -> jax.Array:
        return program(x, *rest)

    # There are few parameters, which suits forward mode; but a custom_vjp has none.
    if _holds(program, "custom_vjp_call"):
        return function(x), _by_reverse_mode(function, x)
    steps = varied(jnp.eye(x.size, dtype=x.dtype), varying_axes(x))
    if not has_singularity(program):
        return _along(program, function, x, steps)
    value, slopes = _along(program, function, x, steps / HEADROOM)
    return value, slopes * HEADROOM


def _along(
    program: Program, function: Function, x: jax.Array, steps: jax.Array
) -> tuple[jax.Array, jax.Array]:
    along = functools.partial(jax.vmap, lambda step: jax.jvp(function, (x,), (step,)))
    if _holds(program, "new_ref"):  # vmap batches every mutable array, and with them the value.
        values, slopes = along()(steps)
        return values[0], slopes
    return along(out_axes=(None, 0))(steps)


def _by_reverse_mode(function: Function, x: jax.Array) -> jax.Array:
    if jnp.iscomplexobj(jax.eval_shape(function, x)):
        real = _by_reverse_mode(lambda x: function(x).real, x)
        return jax.lax.complex(real, _by_reverse_mode(lambda x: function(x).imag, x))
    return jnp.moveaxis(jax.jacrev(function)(x), -1, 0)
