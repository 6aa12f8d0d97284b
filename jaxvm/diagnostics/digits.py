"""Whether float32 has cost data the digits that matter, as it does time stamps.

That depends on what the user's function does with them. So outside a trace it is traced once more,
in float64 and on the data as they were given, and evaluated at the answer.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.objective.autodiff.recovery import recovering_late
from jaxvm.objective.penalty import Penalty
from jaxvm.objective.tracing import trace_objective, with_gradient
from jaxvm.space.arguments import host_arrays
from jaxvm.space.checks import warn
from jaxvm.space.layout import Layout
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.program import Program, equations
from jaxvm.staging.records import PyTree, is_traced

# Data that vary by less than this share of their size lose two of float32's seven digits.
NARROW = 1e-2
# Where the effect is unknown, rounding by this share of the data's range is taken to matter.
BLUR = 1e-5

LOST_DIGITS = (
    "float32 is too coarse for the data: in float64, fun has another value at the answer. Subtract "
    'their offset first, or turn on float64 with jax.config.update("jax_enable_x64", True) at the '
    "start of the program."
)


def in_float64(
    objective: Callable[[Layout], Program], *points: PyTree
) -> list[tuple[np.ndarray, np.ndarray]] | None:
    """The value and flat gradient at each point; `None` if float64 cannot be had."""
    try:
        with (
            jax.enable_x64(True),
            jax.numpy_dtype_promotion("standard"),
            warnings.catch_warnings(action="ignore"),
        ):
            wide = jax.tree.map(widened, points)
            layout = Layout.of(wide[0], flat=True)
            if not _is_repeatable(program := objective(layout)):
                return None
            program = with_gradient(_with_wide_constants(program), layout)
            flat = recovering_late(_flat, program, wide[0])
            return [jax.device_get(flat(program, point)) for point in wide]
    except Exception:  # The device has no float64, or the function insists on float32.
        return None


@bounded_jit
def _flat(program: Program, x: PyTree) -> tuple[jax.Array, jax.Array]:
    value, gradient = program(x)
    return value, Layout.of(x, flat=True).pack_gradient(gradient)


def traced_anew(fun: Callable[..., Any], args: Any, has_aux: bool) -> Callable[[Layout], Program]:
    args = unseen(args)
    return lambda layout: trace_objective(fun, layout, args, has_aux)


def unseen(args: Any) -> Any:
    """JAX remembers the precision in which it first saw a NumPy array, so these are copies."""
    return jax.tree.map(lambda leaf: leaf.copy() if host_arrays(leaf) else leaf, args)


def _with_wide_constants(program: Program) -> Program:
    """For the same reason, an array that the function closes over arrives already rounded."""

    def widen(array: Any) -> Any:
        return (
            widened(array) if isinstance(array, np.ndarray) and array.dtype.kind in "fc" else array
        )

    return program.replace(constants=tuple(map(widen, program.constants)))


def widened(array: Any) -> np.ndarray:
    array = np.asarray(array)
    if array.dtype == bool:
        return array
    return array.astype(np.complex128 if np.iscomplexobj(array) else np.float64)


def _is_repeatable(program: Program) -> bool:
    """Random numbers differ with the precision, and a callback's calls belong to the user."""
    names = {equation.primitive.name for equation in equations(program.code.jaxpr)}
    return not any(word in name for name in names for word in ("random_", "callback", "debug"))


def is_blurred(data: PyTree) -> bool:
    """Whether rounding to float32 moves some points noticeably, whatever is done with them."""
    with np.errstate(all="ignore"):
        return any(
            _exceeds_range(abs(exact.astype(np.float32) - exact) / BLUR, exact)
            for exact in map(widened, host_arrays(data))
        )


def _exceeds_range(sizes: np.ndarray, array: np.ndarray) -> bool:
    """Along the array's longest axis, which is taken to be that of the points."""
    axis = int(np.argmax(array.shape))
    span = np.ptp(array, axis)
    return bool(np.any((sizes.max(axis) > span) & (span > 0)))


def warn_of_lost_digits(
    fun: Callable[..., Any],
    args: Any,
    has_aux: bool,
    objective: Program,
    x0: PyTree,
    result: Any,
    penalty: Penalty | None = None,
) -> None:
    """For a minimum, which has no errors to judge by: only narrow data are looked into."""
    if result.fun.dtype != jnp.float32 or is_traced((objective, x0, result.fun)):
        return
    arrays = host_arrays((args, objective.constants))
    with np.errstate(all="ignore"):
        if not any(_exceeds_range(NARROW * abs(array), array) for array in arrays):
            return
    x, value = result.x, float(np.min(result.fun))
    if result.fun.ndim:
        best = np.argmin(np.nan_to_num(np.asarray(result.fun), nan=np.inf))
        x0, x, value = jax.tree.map(lambda leaf: np.asarray(leaf)[best], (x0, x, result.fun))
    found = in_float64(traced_anew(fun, args, has_aux), x0, x)
    if found is None:
        return
    (first, _), (last, _) = found
    if penalty is not None:
        last = last + float(penalty(Layout.of(x, flat=False).pack(x)))
    # A perfect fit leaves only rounding, which is nothing beside the descent.
    if abs(last - value) > 1e-3 * abs(last) + 1e-7 * abs(np.nan_to_num(first)):
        warn(LOST_DIGITS, RuntimeWarning)
