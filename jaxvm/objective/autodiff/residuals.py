"""Keeping the residuals of a `custom_vjp` right beyond the first derivative.

JAX remembers a residual that is also an argument by its position. Differentiating a loop can put
constants before the arguments, and JAX then leaves the position as it was. So the next derivative
takes another array: the Hessian is wrong, or fails on a shape. Copies have no position to lose.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad

from jaxvm.objective.autodiff.hazards import has_custom_vjp
from jaxvm.staging import walker
from jaxvm.staging.program import Program, rewritten, trace
from jaxvm.staging.records import PyTree


def with_own_residuals(program: Program) -> Program:
    """The same function with the same leaves, in which no `custom_vjp` keeps an argument itself."""
    if not has_custom_vjp(program.code.jaxpr):
        return program
    return rewritten(Program(program.constants, program.code), _apply)


def _evaluate(jaxpr: Any, *operands: Any) -> walker.Arrays:
    return walker.walk(_apply, jaxpr, *operands)


def _apply(equation: core.JaxprEqn, *operands: Any) -> walker.Arrays:
    name, bodies = equation.primitive.name, core.jaxprs_in_params(equation.params)
    if name == "custom_vjp_call" and not equation.effects:
        return _copying(equation)(*operands)
    if name in walker.CALLS | walker.CONTROL_FLOW and any(map(has_custom_vjp, bodies)):
        return walker.bind_with_bodies(equation, _evaluate, *operands)
    return walker.bind(equation, *operands)


def _copying(equation: core.JaxprEqn) -> Callable[..., walker.Arrays]:
    """A `custom_vjp` with the same rules. Those that the rules call are mended in their turn."""

    def linearize(moving: dict[int, Any], still: dict[int, Any]) -> PyTree:
        def original(moving: dict[int, Any]) -> walker.Arrays:
            return list(walker.bind(equation, *jax.tree.leaves(moving | still)))

        return jax.vjp(original, moving)

    def forward(*primals: Any) -> PyTree:
        moving = {i: each.value for i, each in enumerate(primals) if each.perturbed}
        still = {i: each.value for i, each in enumerate(primals) if not each.perturbed}
        outputs, pullback = _mended(linearize, moving, still)
        return outputs, jax.tree.map(jnp.copy, pullback)

    def backward(pullback: Any, cotangents: walker.Arrays) -> tuple[Any, ...]:
        cotangents = [
            ad.zeros_like_aval(v.aval) if isinstance(v, SymbolicZero) else v for v in cotangents
        ]
        (moving,) = _mended(pullback, cotangents)
        return tuple(map(moving.get, range(len(equation.invars))))

    function = jax.custom_vjp(lambda *a: walker.walk(walker.bind, walker.callee(equation), *a))
    function.defvjp(forward, backward, symbolic_zeros=True)
    return function


def _mended(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return with_own_residuals(trace(function, *arguments))(*arguments)
