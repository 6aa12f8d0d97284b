"""A call whose form is chosen only when it is lowered, for a known platform and set of devices.

A small problem pays for each XLA operation, not for arithmetic. On a CPU, XLA can compile a whole
call, loops included, into one native function. The hint that asks for this is undocumented, and is
safe only on one device, for plain operations, and outside `vmap`, which turns writes into scatters.

Tracing can know none of that: a `vmap` may come later, and a sharding need not show in a type. So
the call is a primitive, which only takes note of each `vmap`, and decides everything at the end.
"""

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.extend.mlir import ir
from jax.interpreters import batching as batch_rules
from jax.interpreters import ad, mlir

from jaxvm.core.lanes import Batch, Batching, FlatFunction, shares_a_matrix
from jaxvm.core.plain import fits_one_kernel
from jaxvm.core.program import trace
from jaxvm.core.pytrees import PyTree

_HINT = {"xla_cpu_small_call": "true", "inlineable": "false"}

# Any other effect ties the function to its surroundings, as a named axis or a mutable array does.
_CALLBACKS = frozenset({"DebugEffect", "OrderedDebugEffect", "IOEffect", "OrderedIOEffect"})

_in_kernel = contextvars.ContextVar("in_kernel", default=False)

_call = core.Primitive("jaxvm_call")
_call.multiple_results = True


def call_as_kernel(
    jitted: Callable[..., PyTree], *arguments: PyTree, batching: Batching = "auto"
) -> PyTree:
    """Call a jitted function, as one native function where that is possible and worthwhile.

    Under `vmap`, its lanes run as `batching` says.
    """
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return jitted(*arguments)
    program = trace(jitted, *arguments)
    jaxpr = program.code.jaxpr
    if any(type(effect).__name__ not in _CALLBACKS for effect in jaxpr.effects):
        return program(*arguments)
    operands = jax.tree.leaves((program.constants, arguments))
    outputs = _call.bind(*operands, jaxpr=jaxpr, batches=(), batching=batching)
    return program.code.output_structure.unflatten(outputs)


def _evaluate(jaxpr: core.Jaxpr, *operands: jax.Array) -> Sequence[jax.Array]:
    count = len(jaxpr.constvars)
    return jax.core.eval_jaxpr(jaxpr, operands[:count], *operands[count:])


def _vectorized(jaxpr: core.Jaxpr, batches: Sequence[Batch]) -> FlatFunction:
    function: FlatFunction = functools.partial(_evaluate, jaxpr)
    for batch in batches:
        function = batch.vectorized(function)
    return function


@_call.def_impl
def _call_eagerly(*operands: jax.Array, **params: Any) -> Sequence[jax.Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_call.bind, **params))(*operands)


@_call.def_effectful_abstract_eval
def _output_types(*_: Any, jaxpr: core.Jaxpr, batches: tuple[Batch, ...], batching: str) -> Any:
    types = [output.aval for output in jaxpr.outvars]
    for batch in batches:
        types = [core.unmapped_aval(batch.size, 0, each) for each in types]
    return types, jaxpr.effects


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
        outputs = _vectorized(params["jaxpr"], (*params["batches"], batch))(*operands)
    else:
        outputs = _call.bind(*operands, **params | {"batches": (*params["batches"], batch)})
    return outputs, [0] * len(outputs)


def _differentiate(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    function = _vectorized(params["jaxpr"], params["batches"])
    return jax.jvp(function, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _lower(
    context: mlir.LoweringRuleContext,
    *operands: Any,
    jaxpr: core.Jaxpr,
    batches: tuple[Batch, ...],
    batching: Batching,
) -> Sequence[Any]:
    on_one_cpu = _is_on_one_cpu(context)
    if not batches:
        # An exported module may meet another compiler, or be called with sharded arrays.
        exported = context.module_context.lowering_parameters.for_export
        if on_one_cpu and not exported and not _in_kernel.get() and fits_one_kernel(jaxpr):
            return _lower_as_kernel(context, operands, jaxpr)
        return mlir.lower_fun(functools.partial(_evaluate, jaxpr))(context, *operands)

    *inner, outer = batches
    if batching == "auto":
        together = not on_one_cpu or shares_a_matrix(jaxpr, outer)
    else:
        together = batching == "vectorized"
    if together:
        function = _vectorized(jaxpr, batches)
    else:
        lane = functools.partial(_call.bind, jaxpr=jaxpr, batches=tuple(inner), batching=batching)
        function = outer.sequential(lane)
    return mlir.lower_fun(function)(context, *operands)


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
    context: mlir.LoweringRuleContext, operands: Sequence[Any], jaxpr: core.Jaxpr
) -> Sequence[Any]:
    def zeros(*_: jax.Array) -> list[jax.Array]:
        return [ad.instantiate_zeros(ad.Zero(output.aval)) for output in jaxpr.outvars]

    @jax.jit
    def kernel(*operands: jax.Array) -> Sequence[jax.Array]:
        # XLA splits a costly operation among threads, and then cannot compile it here. It leaves
        # alone the branches of a conditional.
        always = jax.lax.optimization_barrier(True)
        return jax.lax.cond(always, functools.partial(_evaluate, jaxpr), zeros, *operands)

    token = _in_kernel.set(True)
    try:
        outputs = mlir.lower_fun(kernel)(context, *operands)
    finally:
        _in_kernel.reset(token)
    _attach_hint(operands, outputs)
    return outputs


def _attach_hint(operands: Sequence[Any], outputs: Sequence[Any]) -> None:
    """Mark the call that made `outputs`. An operand that was only passed on came from elsewhere."""
    for output in set(outputs) - set(operands):
        if isinstance(output, ir.OpResult) and output.owner.operation.name == "func.call":
            attributes = output.owner.attributes
            name = "mhlo.frontend_attributes"
            given = {a.name: a.attr for a in attributes[name]} if name in attributes else {}
            hint = {key: ir.StringAttr.get(value) for key, value in _HINT.items()}
            attributes[name] = ir.DictAttr.get(given | hint)
            return


ad.primitive_jvps[_call] = _differentiate
batch_rules.fancy_primitive_batchers[_call] = _note_batch
mlir.register_lowering(_call, _lower)
