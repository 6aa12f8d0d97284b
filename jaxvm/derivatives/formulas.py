"""Derivatives for what is computed after the solve.

The values come from decompositions and iterations that run under `stop_gradient`. Their derivatives
come from a formula that has the same value, and is traced only if they are wanted.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxvm.derivatives.undefined import shield, shield_tangents, undefined
from jaxvm.objective.autodiff.custom_rules import for_custom_rule, tangent_of
from jaxvm.staging.records import PyTree, is_traced

Formula = Callable[[PyTree], jax.Array]


def differentiable(
    value: jax.Array, formula: Formula, inputs: PyTree, usable: jax.Array
) -> jax.Array:
    """`value`, with the derivatives of `formula(inputs)` if it is `usable`, and otherwise NaN."""
    return _attach(formula, usable, for_custom_rule(inputs), value) if is_traced(inputs) else value


def not_differentiable(values: PyTree, inputs: PyTree) -> PyTree:
    """`values`, with NaN for their derivatives with respect to `inputs`, where 0 would be wrong."""
    if not is_traced(inputs):
        return values
    inputs = for_custom_rule(inputs)

    def mark(value: jax.Array) -> jax.Array:
        inexact = jnp.issubdtype(value.dtype, jnp.inexact)
        return _attach(None, jnp.bool(False), inputs, value) if inexact else value

    return jax.tree.map(mark, values)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(formula: Formula | None, usable: jax.Array, inputs: PyTree, value: Any) -> jax.Array:
    return value


def _rule(formula: Formula | None, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (usable, inputs, value), change = primals, tangents[1]
    (tangent,) = undefined(~usable, inputs, change, [value])
    if formula is not None:
        motion = tangent_of(formula, shield(usable, inputs), shield_tangents(usable, change))
        tangent += jnp.where(usable, motion, 0)
    return _attach(formula, *primals), tangent


_attach.defjvp(_rule, symbolic_zeros=True)
