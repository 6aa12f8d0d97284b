"""A call whose form is chosen only when it is lowered, for a known platform and set of devices.

On one CPU, a small and plain function is best compiled into one kernel, and the lanes of a `vmap`
best run one after another. Tracing cannot tell whether that is the case: a `vmap` may come later,
and turn writes into scatters, and a sharding need not show in a type. So the call is a primitive,
which only takes note of each `vmap`. The function is traced once, whatever is decided at the end.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import ad, mlir
from jax.interpreters import batching as batch_rules

from jaxvm.staging.closures import evaluate, separate
from jaxvm.staging.debugging import suspends_debugging
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.kernels import lowering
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
    on_one_cpu = lowering.is_on_one_cpu(context)
    alone = not batches and lowering.wants_kernel(context, params["outermost"])
    function = _plainly(jaxpr, batches)
    if batches and not run_together(jaxpr, batches[-1], params["batching"], on_one_cpu):
        lane = params | {"batches": batches[:-1], "outermost": False}
        function = batches[-1].sequential(functools.partial(_call.bind, **lane))
    elif on_one_cpu and batches and gains_by_groups(jaxpr, batches[-1]):
        function = batches[-1].in_groups(_plainly(jaxpr, batches[:-1]))
    elif on_one_cpu and alone and fits_one_kernel(jaxpr):
        return lowering.lower_as_kernel(context, function, operands)
    return mlir.lower_fun(function)(context, *operands)


_call.def_impl(_run)
ad.primitive_jvps[_call] = _differentiate
batch_rules.fancy_primitive_batchers[_call] = _note_batch
mlir.register_lowering(_call, _lower)
