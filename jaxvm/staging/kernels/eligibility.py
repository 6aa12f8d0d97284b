"""Which computations XLA can compile into one native function on a CPU.

Compilation fails if such a function holds anything that needs XLA's runtime: a scatter, a sort, an
FFT, LAPACK, a callback, a collective, or an operation that XLA hands to a library. So a jaxpr
qualifies only if it is made entirely of operations that the tests have compiled in that way.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax.extend import core

# Past this many numbers in one array, XLA's threads and tuned kernels win.
SMALL_ARRAY = 32_768
# XLA hands to a library any reduction of this many numbers, and any product of two matrices with a
# side this long.
LIBRARY_REDUCTION, LIBRARY_SIDE = 4096, 8

_REDUCTIONS = """
    argmax argmin cumlogsumexp cummax cummin cumprod cumsum reduce reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum
"""
_OTHERS = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e
    bitcast_convert_type broadcast_in_dim cbrt ceil clamp complex concatenate cond conj
    convert_element_type copy cos cosh custom_jvp_call custom_vjp_call digamma div dot_general
    dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt imag
    integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul ne neg nextafter not
    optimization_barrier or pad platform_index polynomial pow real reduce_precision rem reshape rev
    round rsqrt scan select_n shift_left shift_right_arithmetic sign sin sinh slice split sqrt
    square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
"""
_DTYPES = "bool int32 int64 uint8 uint32 uint64 float32 float64 complex64 complex128"

REDUCTIONS = frozenset(_REDUCTIONS.split())
PLAIN_OPERATIONS = REDUCTIONS | frozenset(_OTHERS.split())
PLAIN_DTYPES = frozenset(map(jnp.dtype, _DTYPES.split()))


def fits_one_kernel(jaxpr: core.Jaxpr) -> bool:
    """Whether a jaxpr is small, and free of anything that one native function could not hold."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return not jaxpr.effects and all(map(_is_plain_array, inputs)) and _is_plain_on_cpu(jaxpr)


def _is_plain_on_cpu(jaxpr: core.Jaxpr) -> bool:
    return all(_is_plain(e) and all(map(_is_plain_on_cpu, _bodies_on_cpu(e))) for e in jaxpr.eqns)


def _bodies_on_cpu(equation: core.JaxprEqn) -> list[core.Jaxpr]:
    """Of the branches of a `platform_dependent`, only one is lowered. The default comes last."""
    bodies = list(core.jaxprs_in_params(equation.params))
    if platforms := equation.params.get("branches_platforms"):
        return [b for b, on in zip(bodies, platforms, strict=True) if not on or "cpu" in on][:1]
    return bodies


def _is_plain(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "jaxvm_call":
        return not equation.params["batches"]
    # A user's own attributes for XLA may ask for anything.
    if name not in PLAIN_OPERATIONS or equation.ctx.xla_metadata:
        return False
    if not all(map(_is_plain_array, (*equation.invars, *equation.outvars))):
        return False
    if name == "dot_general":
        return _is_plain_product(equation)
    return name not in REDUCTIONS or math.prod(_shape(equation.invars[0])) < LIBRARY_REDUCTION


def _is_plain_array(atom: Any) -> bool:
    if getattr(atom.aval, "dtype", None) not in PLAIN_DTYPES:
        return False
    size = math.prod(_shape(atom))
    return isinstance(size, int) and size <= SMALL_ARRAY


def _is_plain_product(equation: core.JaxprEqn) -> bool:
    left, right = map(_shape, equation.invars)
    (summed, _), (batched, _) = equation.params["dimension_numbers"]
    depth, count = (math.prod(left[axis] for axis in axes) for axes in (summed, batched))
    atoms: list[Any] = [*equation.invars, *equation.outvars]
    # A precision that is not a pair names an algorithm, which may bring in a narrower float.
    ordinary = isinstance(equation.params["precision"], tuple | None)
    if not ordinary or len({atom.aval.dtype for atom in atoms}) > 1:
        return False
    if not depth * count:
        return True
    rows, columns = (math.prod(shape) // (depth * count) for shape in (left, right))
    if min(rows, columns, depth) > 1 and max(rows, columns, depth) >= LIBRARY_SIDE:
        return False
    # A product of vectors, or a batch of products, may be rewritten as a reduction.
    stays_a_product = count == 1 and max(rows, columns) > 1
    return stays_a_product or count * rows * columns * depth < LIBRARY_REDUCTION


def _shape(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape
