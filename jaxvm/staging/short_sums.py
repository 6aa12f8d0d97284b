"""Sums along a short axis, such as that of three coordinates, written out term by term.

On a CPU, XLA hands each reduction and each batch of small products to a library, which is slow on
a short axis and keeps the arithmetic around it from being fused.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxvm.staging import walker
from jaxvm.staging.program import Program, rewritten

MOST_TERMS = 8


def with_short_sums(program: Program) -> Program:
    """The same function, but for rounding."""
    return rewritten(program, _written_out)


def _written_out(equation: core.JaxprEqn, *operands: Any) -> walker.Arrays:
    name, run = equation.primitive.name, functools.partial(walker.walk, _written_out)
    if name in walker.CALLS:
        return run(walker.callee(equation), *operands)
    if name == "cond":
        return walker.bind_with_bodies(equation, run, *operands)
    if name == "reduce_sum" and _is_short(operands[0], axes := equation.params["axes"]):
        return [functools.reduce(operator.add, _terms(operands[0], axes))]
    if name == "dot_general":
        summed, batch = equation.params["dimension_numbers"]
        types: Any = [atom.aval for atom in (*equation.invars, *equation.outvars)]
        if batch[0] and _is_short(operands[0], summed[0]) and len({t.dtype for t in types}) == 1:
            left, right = map(_terms, operands, summed, batch)
            products = map(functools.partial(_outer, len(batch[0])), left, right)
            return [functools.reduce(operator.add, products)]
    return walker.bind(equation, *operands)


def _is_short(array: Any, axes: Sequence[int]) -> bool:
    return 1 < math.prod(jnp.shape(array)[axis] for axis in axes) <= MOST_TERMS


def _terms(array: jax.Array, summed: Sequence[int], batch: Sequence[int] = ()) -> list[jax.Array]:
    """The slices along the summed axes, with the batch's axes first."""
    others = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
    array = jnp.transpose(array, (*batch, *others, *summed))
    return [array[..., *index] for index in np.ndindex(array.shape[-len(summed) :])]


def _outer(batch: int, a: jax.Array, b: jax.Array) -> jax.Array:
    """The outer product within each entry of so many first axes."""
    size = a.ndim + b.ndim - batch
    return jnp.expand_dims(a, range(a.ndim, size)) * jnp.expand_dims(b, range(batch, a.ndim))
