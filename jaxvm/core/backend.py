"""The one hint that we give to XLA, and the check that makes it safe.

A small problem pays for each XLA operation, not for arithmetic. On a CPU, XLA can compile a whole
call, loops included, into one native function. The attribute that asks for this is undocumented,
and compilation fails if the call holds anything that needs XLA's runtime (a scatter, a sort, an
FFT, LAPACK, a callback). So it is given only for a jaxpr made entirely of known operations.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jaxvm.core.program import equations
from jaxvm.core.pytrees import PyTree

# Past this many numbers in one array, XLA's threads and tuned kernels win.
SMALL_ARRAY = 4096

_PLAIN_OPERATIONS = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim cbrt
    ceil clamp closed_call complex concatenate cond conj convert_element_type copy cos cosh
    custom_jvp_call custom_vjp_call div dot_general dynamic_slice dynamic_update_slice eq erf erfc
    exp exp2 expm1 floor ge gt imag integer_pow iota is_finite jit le log log1p logistic lt max min
    mul ne neg not or pad pow real reduce_and reduce_max reduce_min reduce_or reduce_precision
    reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n shift_left sign sin sinh slice
    split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()
)


def fits_one_kernel(jaxpr: core.Jaxpr) -> bool:
    """Whether a jaxpr is small, and free of anything that `call_as_kernel` could not compile."""
    return (
        not jaxpr.effects
        and all(e.primitive.name in _PLAIN_OPERATIONS for e in equations(jaxpr))
        and all(math.prod(aval.shape) <= SMALL_ARRAY for aval in _arrays(jaxpr))
    )


def call_as_kernel(jitted: Any, *arguments: PyTree) -> PyTree:
    """Call a jitted function, as one native function where that is possible and worthwhile."""
    if not fits_one_kernel(jitted.trace(*arguments).jaxpr.jaxpr):
        return jitted(*arguments)

    def hinted(*arguments: PyTree) -> PyTree:
        # Tagging an output marks the call alone. As a context, the tag would also mark, and keep
        # from being inlined, every call within it.
        (first, *others), structure = jax.tree.flatten(jitted(*arguments))
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return structure.unflatten([first, *others])

    return _guarded(hinted, jitted)(*arguments)


def _guarded(
    on_cpu: Callable[..., PyTree], elsewhere: Callable[..., PyTree]
) -> Callable[..., PyTree]:
    """Choose by platform, and keep `vmap` out of `on_cpu`, where it would make scatters."""

    @jax.custom_batching.custom_vmap
    def call(*arguments: PyTree) -> PyTree:
        return jax.lax.platform_dependent(*arguments, cpu=on_cpu, default=elsewhere)

    @call.def_vmap
    def lane_by_lane(size: int, batched: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(batched)

        def over_lanes(
            mapper: Callable[..., Any], function: Callable[..., PyTree]
        ) -> Callable[..., PyTree]:
            def mapped(*leaves: jax.Array) -> PyTree:
                def lane(own: list[jax.Array]) -> PyTree:
                    rest = iter(own)
                    merged = [next(rest) if f else v for v, f in zip(leaves, flags, strict=True)]
                    return function(*structure.unflatten(merged))

                return mapper(lane, [v for v, f in zip(leaves, flags, strict=True) if f])

            return mapped

        outputs = _guarded(
            over_lanes(jax.lax.map, on_cpu),
            over_lanes(lambda lane, lanes: jax.vmap(lane)(lanes), elsewhere),
        )(*leaves)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return call


def _arrays(jaxpr: core.Jaxpr) -> Iterator[Any]:
    for equation in equations(jaxpr):
        for atom in (*equation.invars, *equation.outvars):
            if hasattr(atom.aval, "shape"):
                yield atom.aval
