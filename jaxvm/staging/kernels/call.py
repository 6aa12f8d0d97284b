"""The one door to jaxvm's own primitive, and the plain way round it."""

import os
from collections.abc import Callable

import jax
from jax.custom_batching import sequential_vmap

from jaxvm.staging.lanes import Batching
from jaxvm.staging.records import PyTree


def uses_primitives() -> bool:
    """Whether jaxvm may define and bind primitives of its own. Each is defined at its first use."""
    return not os.environ.get("JAXVM_NO_PRIMITIVE")


def call_as_kernel(
    jitted: Callable[..., PyTree],
    *arguments: PyTree,
    batching: Batching = "auto",
    outermost: bool = False,
) -> PyTree:
    """Call a jitted function, as one native function where that is possible and worthwhile.

    Under `vmap`, its lanes run as `batching` says. An `outermost` call is seldom inside a loop, so
    XLA would not make it part of a kernel by itself.
    """
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return jitted(*arguments)
    if not uses_primitives():
        return (sequential_vmap(jitted) if batching == "sequential" else jitted)(*arguments)
    # Imported late, so that the plain way is open on a JAX that cannot even define the primitive.
    from jaxvm.staging.kernels import primitive

    return primitive.call(jitted, arguments, batching, outermost)
