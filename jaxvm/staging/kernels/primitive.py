"""A call whose form is chosen only when it is lowered, for a known platform and set of devices.

On one CPU, a small and plain function is best compiled into one kernel, and the lanes of a `vmap`
best run one after another. Tracing cannot tell whether that is the case: a `vmap` may come later,
and turn writes into scatters, and a sharding need not show in a type. So the call is a primitive,
which only takes note of each `vmap`. The function is traced once, whatever is decided at the end.

A small problem pays for each XLA operation, not for arithmetic, so one kernel is several times
faster. JAX 0.10 needs a hint for that, which is undocumented: XLA fails, or even aborts, if it
cannot honour it. Later releases make a kernel of a small loop by themselves.
"""

import contextvars
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend import core
from jax.extend.mlir import ir
from jax.interpreters import ad, mlir
from jax.interpreters import batching as batch_rules

from jaxvm.staging.closures import evaluate, separate
from jaxvm.staging.debugging import suspends_debugging
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.kernels.eligibility import fits_one_kernel
from jaxvm.staging.lanes import (
    Batch,
    Batching,
    FlatFunction,
    gains_by_groups,
    run_together,
    vectorized,
)
from jaxvm.staging.program import Code
from jaxvm.staging.records import PyTree, Record, static

# Any other effect ties the function to its surroundings, as a named axis or a mutable array does.
_CALLBACKS = frozenset({"DebugEffect", "OrderedDebugEffect", "IOEffect", "OrderedIOEffect"})

_call = core.Primitive("jaxvm_call")
_call.multiple_results = True
# JAX expands its high-level operations, such as `searchsorted`, before it lowers. It need not look
# for them in here: `_lower` traces the jaxpr again, which expands them.
_call.is_high = lambda *_, **__: False  # type: ignore[method-assign]


def call(jitted: Any, arguments: Sequence[PyTree], batching: Batching, outermost: bool) -> PyTree:
    traced = jitted.trace(*arguments)
    jaxpr, constants = separate(traced.jaxpr)
    operands = [*constants, *jax.tree.leaves(arguments)]
    if all(type(effect).__name__ in _CALLBACKS for effect in jaxpr.effects):
        outputs = _call.bind(
            *operands, jaxpr=jaxpr, batches=(), batching=batching, outermost=outermost
        )
    else:
        outputs = evaluate(jaxpr, *operands)
    return jax.tree.unflatten(jax.tree.structure(traced.out_info), outputs)


@_call.def_effectful_abstract_eval
def _output_types(*_: Any, jaxpr: core.Jaxpr, batches: tuple[Batch, ...], **__: Any) -> Any:
    types = [output.aval for output in jaxpr.outvars]
    for batch in batches:
        types = [core.unmapped_aval(batch.size, 0, each) for each in types]
    return types, jaxpr.effects


@suspends_debugging  # To find a NaN, JAX would call this again, without end.
def _run(*operands: Any, jaxpr: core.Jaxpr, **params: Any) -> Sequence[jax.Array]:
    with jax.disable_jit(False):
        return _compiled(_Call(Code(jaxpr, None), tuple(params.items())), *operands)


class _Call(Record):
    code: Code = static()
    params: tuple[tuple[str, Any], ...] = static()


@bounded_jit
def _compiled(call: _Call, *operands: Any) -> Sequence[jax.Array]:
    return _call.bind(*operands, jaxpr=call.code.jaxpr, **dict(call.params))


def _plainly(jaxpr: core.Jaxpr, batches: Sequence[Batch]) -> FlatFunction:
    return vectorized(functools.partial(evaluate, jaxpr), batches)


def _note_batch(
    axis: Any, operands: Sequence[jax.Array], dimensions: Sequence[int | None], **params: Any
) -> tuple[Sequence[jax.Array], list[int | None]]:
    covers = tuple(dimension is not None for dimension in dimensions)
    if not any(covers):
        outputs = _call.bind(*operands, **params)
        return outputs, [None] * len(outputs)
    operands = [
        operand if dimension is None else jax.numpy.moveaxis(operand, dimension, 0)
        for operand, dimension in zip(operands, dimensions, strict=True)
    ]
    batch = Batch(axis.size, covers, axis.spmd_name)
    if axis.explicit_mesh_axis or axis.spmd_name:
        # These lanes lie on different devices, so they cannot take turns.
        outputs = _plainly(params["jaxpr"], (*params["batches"], batch))(*operands)
    else:
        outputs = _call.bind(*operands, **params | {"batches": (*params["batches"], batch)})
    return outputs, [0] * len(outputs)


def _differentiate(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    function = _plainly(params["jaxpr"], params["batches"])
    return jax.jvp(function, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _lower(context: mlir.LoweringRuleContext, *operands: Any, **params: Any) -> Sequence[Any]:
    jaxpr, batches = params["jaxpr"], params["batches"]
    on_one_cpu = _is_on_one_cpu(context)
    alone = not batches and _wants_kernel(context, params["outermost"])
    function = _plainly(jaxpr, batches)
    if batches and not run_together(jaxpr, batches[-1], params["batching"], on_one_cpu):
        lane = params | {"batches": batches[:-1], "outermost": False}
        function = batches[-1].sequential(functools.partial(_call.bind, **lane))
    elif on_one_cpu and batches and gains_by_groups(jaxpr, batches[-1]):
        function = batches[-1].in_groups(_plainly(jaxpr, batches[:-1]))
    elif on_one_cpu and alone and fits_one_kernel(jaxpr):
        return _lower_as_kernel(context, function, operands)
    return mlir.lower_fun(function)(context, *operands)


HINTED_RELEASE = "0.10."

_HINT = {"xla_cpu_small_call": "true", "inlineable": "false"}

_within_kernel = contextvars.ContextVar("within_kernel", default=False)


def _wants_kernel(context: mlir.LoweringRuleContext, outermost: bool) -> bool:
    """Not for an exported module, which may meet any compiler, later."""
    return (
        (outermost or _needs_hint())
        and not _within_kernel.get()
        and not os.environ.get("JAXVM_NO_KERNELS")
        and not context.module_context.lowering_parameters.for_export
    )


def _is_on_one_cpu(context: mlir.LoweringRuleContext) -> bool:
    """Whether the code is for a CPU, and will not be partitioned, as in a `shard_map` it is not."""
    module = context.module_context
    if tuple(context.platforms or module.platforms) != ("cpu",):
        return False
    axes: Any = module.axis_context
    if hasattr(axes, "manual_axes"):
        return all(size == 1 or name in axes.manual_axes for name, size in axes.mesh.shape.items())
    return getattr(axes, "num_devices", None) == 1


def _lower_as_kernel(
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


_call.def_impl(_run)
ad.primitive_jvps[_call] = _differentiate
batch_rules.fancy_primitive_batchers[_call] = _note_batch
mlir.register_lowering(_call, _lower)
