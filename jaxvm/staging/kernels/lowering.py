"""Having XLA compile a call, loops included, into one native function.

A small problem pays for each XLA operation, not for arithmetic, so this makes it several times
faster on a CPU. JAX 0.10 needs a hint, which is undocumented: XLA fails, or even aborts, if it
cannot honour it. `eligibility` says which computations are safe, and this module gives the call a
safe form. Later releases make a kernel of a small loop by themselves.
"""

import contextvars
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend.mlir import ir
from jax.interpreters import ad, mlir

HINTED_RELEASE = "0.10."

_HINT = {"xla_cpu_small_call": "true", "inlineable": "false"}

_within_kernel = contextvars.ContextVar("within_kernel", default=False)


def wants_kernel(context: mlir.LoweringRuleContext, outermost: bool) -> bool:
    """Not for an exported module, which may meet any compiler, later."""
    return (
        (outermost or _needs_hint())
        and not _within_kernel.get()
        and not os.environ.get("JAXVM_NO_KERNELS")
        and not context.module_context.lowering_parameters.for_export
    )


def is_on_one_cpu(context: mlir.LoweringRuleContext) -> bool:
    """Whether the code is for a CPU, and will not be partitioned, as in a `shard_map` it is not."""
    module = context.module_context
    if tuple(context.platforms or module.platforms) != ("cpu",):
        return False
    axes: Any = module.axis_context
    if hasattr(axes, "manual_axes"):
        return all(size == 1 or name in axes.manual_axes for name, size in axes.mesh.shape.items())
    return getattr(axes, "num_devices", None) == 1


def lower_as_kernel(
    context: mlir.LoweringRuleContext, function: Callable[..., Any], operands: Sequence[Any]
) -> Sequence[Any]:
    """Lower a flat function that `fits_one_kernel`."""
    lower = _with_hint if _needs_hint() else _as_loop
    token = _within_kernel.set(True)
    try:
        return lower(context, function, operands)
    finally:
        _within_kernel.reset(token)


def _needs_hint() -> bool:
    return jaxlib.__version__.startswith(HINTED_RELEASE)


def _as_loop(
    context: mlir.LoweringRuleContext, function: Callable[..., Any], operands: Sequence[Any]
) -> Sequence[Any]:
    def once(*arguments: jax.Array) -> Sequence[jax.Array]:
        def body(carry: Any) -> Any:
            # XLA must not see that the loop runs once, nor move work out of it.
            due, own = jax.lax.optimization_barrier((carry[0], arguments))
            return ~due, list(function(*own))

        blank = list(map(_zeros, context.avals_out))
        return jax.lax.while_loop(lambda carry: carry[0], body, (True, blank))[1]

    return mlir.lower_fun(once)(context, *operands)


def _with_hint(
    context: mlir.LoweringRuleContext, function: Callable[..., Any], operands: Sequence[Any]
) -> Sequence[Any]:
    inputs: Any = context.avals_in

    @jax.jit
    def kernel(filled: list[jax.Array]) -> Sequence[jax.Array]:
        rest = iter(filled)
        arguments = [next(rest) if each.size else _zeros(each) for each in inputs]
        # XLA splits a costly operation among threads, and then cannot compile it here. But it
        # leaves the branches of a conditional alone.
        return jax.lax.cond(
            _true_after_reading(filled),
            lambda: list(function(*arguments)),
            lambda: list(map(_zeros, context.avals_out)),
        )

    def call(*arrays: jax.Array) -> Sequence[jax.Array]:
        # XLA would move a constant into the kernel, and so leave its operand unused.
        return kernel(jax.lax.optimization_barrier([array for array in arrays if array.size]))

    outputs = mlir.lower_fun(call)(context, *operands)
    _attach_hint(set(outputs) - set(operands))
    return outputs


def _true_after_reading(arrays: Sequence[jax.Array]) -> jax.Array:
    """True, though XLA cannot tell. It aborts on a kernel's operand that ends up unused."""
    firsts = [array[(0,) * array.ndim] if array.ndim else array for array in arrays]
    flags = [jax.lax.ne(first, np.zeros((), first.dtype)) for first in firsts]
    return functools.reduce(jax.lax.bitwise_or, flags, jax.lax.optimization_barrier(True))


def _zeros(array_type: Any) -> jax.Array:
    return ad.instantiate_zeros(ad.Zero(array_type))


def _attach_hint(made: set[Any]) -> None:
    for value in made:
        if isinstance(value, ir.OpResult) and value.owner.operation.name == "func.call":
            hint: dict[str, Any] = {key: ir.StringAttr.get(text) for key, text in _HINT.items()}
            value.owner.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(hint)
            return
