"""Functions whose derivatives of every order, in either mode, have a strong zero.

Each derivative is a linear map, whose coefficients are a function of the inputs. The map is given
strong products, and the coefficients are made robust in their turn. If a `while_loop` keeps JAX
from transposing the map, its matrix is found by forward mode.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.objective.autodiff import forward, hazards
from jaxvm.objective.autodiff.custom_rules import (
    for_custom_rule,
    restricted,
    tangent_of,
    with_headroom,
    with_own_residuals,
)
from jaxvm.objective.autodiff.recovery import NEAR, moved, recovered
from jaxvm.objective.autodiff.strong_zero import strongly
from jaxvm.space.layout import Layout
from jaxvm.staging.program import Program, trace
from jaxvm.staging.records import PyTree, is_traced


class _Reversible(Program):
    def __call__(self, *arguments: PyTree) -> PyTree:
        return _robustly(Program(self.constants, self.code), *arguments)


class _RobustObjective(Program):
    def __call__(self, *arguments: PyTree) -> PyTree:
        objective, (x,) = Program(self.constants, self.code), arguments
        if hazards.has_edge(objective):
            x = _off_the_edge(_gradient, objective, x)
        return _robustly(objective, x)


def reversible(program: Program) -> Program:
    """The same function with the same leaves, in a form that has a reverse mode."""
    program = with_own_residuals(program)
    loops = hazards.has_while_loop(program)
    return _Reversible(program.constants, program.code) if loops else program


def robust(objective: Program) -> Program:
    """The same `x ↦ (value, aux)` with the same leaves, for differentiating at a minimum."""
    if hazards.has_singularity(objective):
        return _RobustObjective(objective.constants, with_own_residuals(objective).code)
    return reversible(objective)


def differentiably_recovered(derivative: Program, *arguments: PyTree, order: int = 1) -> Any:
    """`recovered`, with derivatives of its own."""
    if not is_traced((derivative, arguments)):
        return recovered(derivative, *arguments, order=order)
    return _recovered(order, *for_custom_rule((derivative, arguments)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _recovered(order: int, derivative: Program, arguments: tuple[PyTree, ...]) -> Any:
    return recovered(derivative, *arguments, order=order)


def _recovered_rule(order: int, primals: Any, tangents: Any) -> Any:
    def formula(inputs: Any) -> Any:
        derivative, (x, *rest) = inputs
        if hazards.has_edge(derivative):
            x = _off_the_edge(_with_lost_variables, derivative, x, *rest)
        mended = trace(functools.partial(strongly, derivative), x, *rest)
        return _robustly(mended, x, *rest)

    return _recovered(order, *primals), tangent_of(formula, primals, tangents)


_recovered.defjvp(_recovered_rule, symbolic_zeros=True)


def _off_the_edge(derive: Callable[..., Any], program: Program, x: PyTree, *rest: PyTree) -> PyTree:
    """x, a few roundings away in the variables whose derivative is NaN.

    A strong zero is wrong about a singularity at x itself: it gives |x|² no curvature at zero.
    """
    program, still, rest = jax.lax.stop_gradient((program, x, rest))
    slopes = derive(program, still, *rest)
    pairs = moved(still, NEAR), still
    step = jax.tree.map(lambda g, a, b: jnp.where(jnp.isnan(g), a - b, 0), slopes, *pairs)
    inside = jnp.all(jnp.isfinite(program(jax.tree.map(jnp.add, still, step), *rest)[0]))
    return jax.tree.map(lambda v, s: v + jnp.where(inside, s, 0), x, step)


def _gradient(objective: Program, x: PyTree) -> PyTree:
    return forward.value_and_gradient(lambda x: objective(x)[0], x)[1]


def _with_lost_variables(derivative: Program, x: jax.Array, *rest: PyTree) -> jax.Array:
    return jnp.sum(derivative(x, *rest)[1].reshape(x.size, -1), axis=1)


def _robustly(program: Program, *arguments: PyTree) -> PyTree:
    if hazards.has_effects(program):  # A custom rule may not have most of them.
        return program(*arguments)
    return _call(*for_custom_rule((program, arguments)))


@jax.custom_jvp
def _call(program: Program, arguments: tuple[PyTree, ...]) -> PyTree:
    return program(*arguments)


def _call_rule(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    def floats(inputs: Any) -> list[jax.Array]:
        return list(filter(hazards.is_inexact, jax.tree.leaves(inputs[0](*inputs[1]))))

    function, moving, steps = restricted(floats, primals, tangents)
    linearization = trace(functools.partial(_linearize, function), moving)
    if hazards.has_while_loop(primals[0]) and not _can_transpose(function, moving):
        matrices = trace(functools.partial(_linearize_forward, function), moving)
        linearization = trace(functools.partial(strongly, matrices), moving)
    linear = functools.partial(strongly, _robustly(linearization, moving))
    changes = iter(with_headroom(linear)(steps))

    def tangent(output: Any) -> Any:
        inexact = hazards.is_inexact(output)
        return next(changes) if inexact else np.zeros(np.shape(output), jax.dtypes.float0)

    outputs = jax.tree.map(jnp.asarray, _call(*primals))
    return outputs, jax.tree.map(tangent, outputs)


_call.defjvp(_call_rule, symbolic_zeros=True)


def _linearize(function: Callable[[PyTree], PyTree], x: PyTree) -> Program:
    """The derivative at x, whose constants are its coefficients."""
    return trace(jax.linearize(function, x)[1], x)


def _linearize_forward(function: Callable[[PyTree], PyTree], x: PyTree) -> Program:
    layout = Layout.of(x, flat=True)
    _, slopes = forward.all_slopes(lambda v: function(layout.unpack(v)), layout.pack(x))

    def product(step: PyTree) -> PyTree:
        vector = layout.pack(step)
        return [jnp.tensordot(vector.astype(v.dtype), v, 1, precision="highest") for v in slopes]

    return trace(product, x)


def _can_transpose(function: Callable[[PyTree], PyTree], x: PyTree) -> bool:
    def pull_back(x: PyTree) -> PyTree:
        outputs, pullback = jax.vjp(function, x)
        return pullback(outputs)

    try:
        jax.eval_shape(pull_back, x)
    except ValueError as error:
        if not forward.blames_a_loop(error):
            raise
        return False
    return True
