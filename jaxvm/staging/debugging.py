"""JAX's debugging aids, which should see the user's functions and not the solver.

A solver keeps NaN and infinity in its state on purpose, and steps back from a trial that gives
one. So `debug_nans` and `debug_infs` are off while it works, and `checkify` cannot see into its
primitive. Instead, the user's functions are replayed at the answer, where all three see them.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend import core, source_info_util

from jaxvm.staging import walker
from jaxvm.staging.executables import bounded_jit, call_jitted, is_under_trace
from jaxvm.staging.program import Program, trace, without_custom_rules
from jaxvm.staging.records import PyTree, is_traced, without_derivatives
from jaxvm.staging.sharding import within_mesh_of

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")

# The user's `debug_nans` and `debug_infs`, while they are suspended.
_suspended = contextvars.ContextVar("suspended", default=(False, False))


def suspends_debugging(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Run an entry point without `debug_nans` and `debug_infs`."""

    @functools.wraps(function)
    def suspended(*arguments: Any, **keywords: Any) -> _Value:
        config: Any = jax.config
        if not (config.jax_debug_nans or config.jax_debug_infs):
            return function(*arguments, **keywords)
        token = _suspended.set((config.jax_debug_nans, config.jax_debug_infs))
        try:
            with jax.debug_nans(False), jax.debug_infs(False):
                return function(*arguments, **keywords)
        finally:
            _suspended.reset(token)

    return suspended


def is_debugging() -> bool:
    return any(_suspended.get())


def wants_replay() -> bool:
    """Whether a debugger is on, or the code is being staged out, as it is for `checkify`."""
    return is_debugging() or (is_under_trace() and is_traced(jax.lax.iota(np.int32, 1)))


def replay(program: Program, *arguments: PyTree) -> None:
    """Call a program for the debuggers' sake. Under `jit` the call is unused, and is dropped."""
    if program.code.jaxpr.effects and not is_debugging():  # It would not be dropped.
        return
    inputs = without_derivatives((without_custom_rules(program), *arguments))
    nans, infs = _suspended.get()
    with within_mesh_of(inputs), jax.debug_nans(nans), jax.debug_infs(infs):
        (_call_inline if nans or infs else call_jitted)(*inputs)


@bounded_jit
def _call_inline(program: Program, *arguments: PyTree) -> walker.Arrays:
    """JAX 0.10 does not look for a NaN within a traced call, so each is replaced by its body."""
    with jax.debug_nans(False), jax.debug_infs(False):
        whole = trace(program, *arguments)
    return walker.walk(_inline, whole.code.jaxpr, *whole.constants, *jax.tree.leaves(arguments))


def _inline(equation: core.JaxprEqn, *operands: Any) -> walker.Arrays:
    if equation.primitive.name in walker.CALLS | walker.CUSTOM_DERIVATIVES:
        return walker.walk(_inline, walker.callee(equation), *operands)
    with source_info_util.user_context(equation.source_info.traceback):
        return walker.bind(equation, *operands)
