"""How much of a traced function's value is lost to cancellation inside it.

The values alone may not show it. log(1 + eᶻ) − z is exactly zero for a large z: smooth, and wrong.
So the terms of every sum are disturbed in their last digits, and the value is watched, as in Monte
Carlo arithmetic.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxvm.objective.autodiff.hazards import is_inexact
from jaxvm.staging import walker
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.program import Program
from jaxvm.staging.records import PyTree

_SUMS = frozenset({"add", "add_any", "cumsum", "dot_general", "reduce_sum", "sub"})


def rounding_error(objective: Program, points: Sequence[PyTree], eps: float) -> float:
    """The typical error in `objective(x)[0]`, from samples at points that are close together."""
    # Large enough to survive rounding, and small enough to act linearly.
    gain = eps**-0.25
    changes = np.array([float(_change(objective, x, gain)) for x in points])
    changes = changes[np.isfinite(changes)]
    # A median, because a disturbance may cross a jump.
    return float(np.median(abs(changes))) / gain if changes.size else 0.0


@functools.partial(bounded_jit, static_argnums=2)
def _change(objective: Program, x: PyTree, gain: float) -> jax.Array:
    leaves = jax.tree.leaves(x)
    moving = [False] * len(objective.constants) + [True] * len(leaves)
    evaluate = functools.partial(_evaluate, gain, itertools.count(1), moving)
    return evaluate(objective.code.jaxpr, *objective.constants, *leaves)[0] - objective(x)[0]


def _evaluate(
    gain: float, salts: Iterator[int], moving: Iterable[bool], jaxpr: Any, *operands: Any
) -> walker.Arrays:
    """Only sums that depend on x are disturbed: the others are the same at every point."""
    dependent = set(itertools.compress(walker.parts(jaxpr)[0].invars, moving))

    def rule(equation: core.JaxprEqn, *inputs: Any) -> walker.Arrays:
        name = equation.primitive.name
        marks = [not isinstance(v, core.Literal) and v in dependent for v in equation.invars]
        if not any(marks):
            return walker.bind(equation, *inputs)
        dependent.update(equation.outvars)
        if name in walker.CALLS | walker.CUSTOM_DERIVATIVES:
            return _evaluate(gain, salts, marks, walker.callee(equation), *inputs)
        if name in walker.CONTROL_FLOW:
            all_moving = functools.partial(_evaluate, gain, salts, itertools.repeat(True))
            return walker.bind_with_bodies(equation, all_moving, *inputs)
        if name in _SUMS:
            return walker.bind(equation, *(_disturbed(term, gain, next(salts)) for term in inputs))
        return walker.bind(equation, *inputs)

    return walker.walk(rule, jaxpr, *operands)


def _disturbed(term: Any, gain: float, salt: int) -> jax.Array:
    """Each entry, moved by up to `gain` roundings, by a hash of its bits and its place."""
    term = jnp.asarray(term)
    if not is_inexact(term):
        return term
    bits = jax.lax.bitcast_convert_type(term.real.astype(np.float32), np.uint32)
    bits += jax.lax.iota(np.uint32, term.size).reshape(term.shape) * 7919 + salt * 104_729 % 2**31
    for _ in range(2):
        bits = (bits ^ (bits >> 15)) * 0x2C1B3C6D
    share = bits.astype(np.float32) / 2.0**31 - 1
    return term + term * (share * (gain * float(jnp.finfo(term.dtype).eps))).astype(term.dtype)
