"""Which computations XLA can compile into one native function on a CPU.

Compilation fails if such a function holds anything that needs XLA's runtime: a scatter, a sort, an
FFT, LAPACK, a callback, a collective, or an operation that XLA hands to a library. So a jaxpr
qualifies only if it is made entirely of operations that the tests have compiled in that way.
"""

import math
from typing import Any

from jax.extend import core

from jaxvm.core.program import equations

# Past this many numbers in one array, XLA's threads and tuned kernels win.
SMALL_ARRAY = 32_768
# XLA hands to a library any reduction of this many numbers, and any product of two matrices with a
# side this long.
LIBRARY_REDUCTION, LIBRARY_SIDE = 4096, 8

PLAIN_OPERATIONS = frozenset(
    """
    abs bitcast_convert_type reduce acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim cbrt
    ceil clamp closed_call complex concatenate cond conj convert_element_type copy cos cosh
    custom_jvp_call custom_vjp_call div dot_general dynamic_slice dynamic_update_slice eq erf erfc
    exp exp2 expm1 floor ge gt imag integer_pow iota is_finite jit le log log1p logistic lt max min
    mul ne neg not or pad pow real reduce_and reduce_max reduce_min reduce_or reduce_precision
    reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n shift_left sign sin sinh slice
    split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()
)


def fits_one_kernel(jaxpr: core.Jaxpr) -> bool:
    """Whether a jaxpr is small, and free of anything that one native function could not hold."""
    return not jaxpr.effects and all(map(_is_plain, equations(jaxpr)))


def _is_plain(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "jaxvm_call":
        return not equation.params["batches"]
    arrays = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if name not in PLAIN_OPERATIONS or not all(map(_is_small, arrays)):
        return False
    if name == "dot_general":
        return _is_plain_product(equation)
    return not name.startswith(("reduce_", "arg", "cum")) or arrays[0].size < LIBRARY_REDUCTION


def _is_plain_product(equation: core.JaxprEqn) -> bool:
    left, right = (_shape(atom.aval) for atom in equation.invars)
    (summed, _), (batched, _) = equation.params["dimension_numbers"]
    depth, count = (math.prod(left[axis] for axis in axes) for axes in (summed, batched))
    if not depth * count:
        return False
    rows, columns = (math.prod(shape) // (depth * count) for shape in (left, right))
    if min(rows, columns, depth) > 1 and max(rows, columns, depth) >= LIBRARY_SIDE:
        return False
    # A product of vectors, or a batch of products, may be rewritten as a reduction.
    stays_a_product = count == 1 and max(rows, columns) > 1
    return stays_a_product or count * rows * columns * depth < LIBRARY_REDUCTION


def _shape(array: Any) -> tuple[int, ...]:
    return getattr(array, "shape", ())


def _is_small(array: Any) -> bool:
    size = math.prod(_shape(array))
    return isinstance(size, int) and size <= SMALL_ARRAY
