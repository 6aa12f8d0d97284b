"""From the user's `bounds`, `fixed` and `constraints` to a `Region`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.space.checks import warn
from jaxvm.space.feasible.box import Bounds, Box
from jaxvm.space.feasible.plane import Constraints, Plane
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.linalg import matmul
from jaxvm.staging.program import Program, explains_tracing, trace
from jaxvm.staging.records import PyTree, at_trace_time, is_traced, snapshot

# Forward mode takes any function, but needs memory for the square of the number of variables.
MOST_BY_COLUMNS = 2500

_FROM_PAIRS = "From SciPy's (min, max) pairs, pass tuple(map(list, zip(*pairs)))."


def read_region(layout: Layout, bounded: Region, fixed: PyTree, constraints: Any = None) -> Region:
    """Add settings to the bounds. Known ones stay known under `jit`, so that bad ones can raise."""
    if constraints is not None:
        matrix, target = as_matrix(constraints, layout)
        constraints = (matrix, target) if target.size else None
    with at_trace_time():
        fixed = None if fixed is None else layout.spread(fixed, "fixed", False, bool)
    return Region(bounded.box, fixed, constraints)


def check_consistent(region: Region, layout: Layout, x0: PyTree) -> None:
    """Raise if what is known already of the constraints and fixed variables leaves no point."""
    constraints, fixed = region.constraints, region.fixed
    if constraints is None or is_traced(constraints):
        return
    with at_trace_time():
        x = layout.pack(x0)
        if fixed is None or is_traced((fixed, x)) or not np.isfinite(x).all():
            fixed, x = None, jnp.zeros(x.shape, x.dtype)
        if _is_consistent(constraints, fixed, x):
            return
    others = "" if fixed is None else ", or the starting values of the fixed variables"
    raise ValueError(
        f"constraints contradict each other{others}: no point satisfies them all. Remove or "
        "correct one of them."
    )


@jax.jit
def _is_consistent(constraints: Constraints, fixed: jax.Array | None, x: jax.Array) -> jax.Array:
    return Plane.of(constraints, fixed, x).meets(constraints, x)


def as_matrix(constraints: Any, layout: Layout) -> Constraints:
    """The user's constraints, an affine function or a pair, as the arrays (A, b).

    Known ones stay known under `jit`, and raise if they are bad. Bad traced ones hold NaN.
    """
    if callable(constraints):
        return _from_function(constraints, layout.flattened)
    with at_trace_time():
        return _from_pair(constraints, layout)


def _from_pair(pair: Any, layout: Layout) -> Constraints:
    if not isinstance(pair, tuple | list) or len(pair) != 2 or any(map(callable, pair)):
        raise TypeError(
            "constraints must be one affine function of x that is to be zero (it may return "
            f"several numbers), or a pair (A, b) for A @ ravel(x) == b, but is {pair!r}."
        )
    matrix, target = (jnp.asarray(snapshot(part)) for part in pair)
    matrix = jnp.atleast_2d(matrix)
    if jnp.iscomplexobj(matrix) or jnp.iscomplexobj(target):
        raise TypeError(
            "constraints=(A, b) must be real, with two columns for a complex parameter. Or give "
            "a function, which may be complex."
        )
    if matrix.shape[1:] != (layout.size,) or target.shape not in ((), matrix.shape[:1]):
        raise ValueError(
            f"constraints=(A, b) must have shapes (k, {layout.size}) and (k,), with a column for "
            f"each parameter, but has {matrix.shape} and {target.shape}."
        )
    matrix = matrix.astype(layout.dtype)
    target = jnp.broadcast_to(target.astype(layout.dtype), matrix.shape[:1])
    if any(not is_traced(part) and not np.isfinite(part).all() for part in (matrix, target)):
        raise ValueError("constraints=(A, b) must be finite, but holds NaN or infinity.")
    return matrix, target


def _from_function(function: Callable[[PyTree], PyTree], layout: Layout) -> Constraints:
    def residuals(x: jax.Array) -> jax.Array:
        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(function(layout.unpack(x)))]
        if not leaves or not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves):
            raise TypeError(
                "constraints(x) must return the numbers that are to be zero, but returned "
                f"{[str(leaf.dtype) for leaf in leaves] or None}. Write a - b in place of a == b. "
                "For a >= b, use bounds or inequalities."
            )
        return Layout.of(leaves, flat=True).pack(leaves).astype(layout.dtype)

    def linearize() -> Constraints:
        # Irregular points of both signs and several sizes show up products, abs and clipping.
        points = np.outer([0, 1, -1, 1e3, -1e3], np.cos(np.arange(1, layout.size + 1) ** 2))
        x = jax.vmap(layout.round)(jnp.asarray(points, layout.dtype))
        jacobian = jax.jacfwd if layout.size <= MOST_BY_COLUMNS else jax.jacrev
        matrix, values = jacobian(residuals)(x[0]), jax.vmap(residuals)(x)
        allowed = layout.eps**0.6 * (matmul(abs(x), abs(matrix).T) + abs(values[:1]))
        affine = jnp.all(abs(values - values[:1] - matmul(x, matrix.T)) <= allowed)
        return matrix, jnp.where(affine, -values[0], jnp.nan)

    with explains_tracing("constraints"):
        program = trace(linearize)
    if is_traced(program):
        return program()
    with at_trace_time():
        matrix, target = _evaluate(program)
    if not np.isfinite(target).all():
        raise ValueError(
            "constraints must be a finite affine function of x, such as lambda x: x[0] + x[1] - 1, "
            "but it is not. Give a curved constraint as equalities."
        )
    return matrix, target


@bounded_jit
def _evaluate(program: Program) -> Constraints:
    return program()


def read_bounds(layout: Layout, bounds: Bounds | None) -> Region:
    """Check the user's bounds, and round them to the parameters' dtypes."""
    if bounds is None:
        return Region()
    bounds = _as_sides(layout, bounds)
    # Known bounds stay known under jit, so that crossed ones can raise.
    with at_trace_time():
        box = Box(
            _side(layout, bounds[0], "bounds[0]", -np.inf),
            _side(layout, bounds[1], "bounds[1]", np.inf),
        )
        if not is_traced(box) and not box.valid:
            _raise_crossed(layout, box)
    return Region(box)


def _side(layout: Layout, side: Any, name: str, missing: float) -> Vector:
    side = jax.tree.map(lambda v: missing if v is None else v, side, is_leaf=lambda v: v is None)
    scalar = isinstance(side, int | float) or getattr(side, "shape", None) == ()
    if scalar and not layout.rounds and not jnp.iscomplexobj(side):
        return jnp.asarray(snapshot(side), layout.dtype)
    return layout.round(layout.spread(side, name, missing))


def _raise_crossed(layout: Layout, box: Box) -> None:
    zero = layout.spread(0.0, "bounds")
    lower, upper = (layout.to_flat(side + zero) for side in (box.lower, box.upper))
    index = int(jnp.argmin(Box(lower, upper).ordered))
    raise ValueError(
        f"bounds leave no room for x0{layout.locate(index)}: its lower bound is {lower[index]} and "
        f"its upper bound is {upper[index]}. Give bounds=(lower, upper) with lower <= upper."
    )


def _as_sides(layout: Layout, bounds: Any) -> tuple[PyTree, PyTree]:
    """The lower and upper side. Two of two numbers each may have been meant as two pairs."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return _scalar_if_single(bounds.lb), _scalar_if_single(bounds.ub)
    if isinstance(bounds, dict):
        raise _refusal(bounds, "Pass one dict of lower bounds and one of upper bounds.")
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise _refusal(bounds, _FROM_PAIRS)
    if layout.size == 2 and _may_be_pairs(bounds):
        _object_to_pairs(layout, bounds)
    return bounds[0], bounds[1]


def never_pairs(bounds: Any) -> Any:
    """Bounds in a spelling that is beyond doubt, where SciPy too would read two sides."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        return bounds
    return tuple(list(side) if type(side) is tuple else side for side in bounds)


def _scalar_if_single(side: Any) -> Any:
    """SciPy keeps a scalar as a vector of one."""
    return side[0] if np.shape(side) == (1,) else side


def _may_be_pairs(bounds: Any) -> bool:
    """Whether SciPy's reading is possible and differs. A tuple of lists or arrays is ours."""
    if isinstance(bounds, tuple) and not any(type(side) is tuple for side in bounds):
        return False
    if not all(map(_is_two_numbers, bounds)):
        return False
    if is_traced(bounds):
        return True
    (_, first_max), (second_min, _) = bounds
    ordered = all(low is None or high is None or low <= high for low, high in bounds)
    return ordered and first_max != second_min


def _is_two_numbers(side: Any) -> bool:
    if type(side) not in (tuple, list):
        return getattr(side, "shape", None) == (2,) and not np.iscomplexobj(side)
    return len(side) == 2 and all(
        end is None or (np.isscalar(end) or getattr(end, "shape", None) == ()) for end in side
    )


def _object_to_pairs(layout: Layout, bounds: Any) -> None:
    """Refuse the spellings that are usual in SciPy, and warn of the others."""
    sides = tuple([_plain(end) for end in side] for side in bounds)
    pairs = tuple(map(list, zip(*sides, strict=True)))
    advice = (
        f"If these are SciPy's (min, max) pairs, pass bounds={pairs}. If they are already the two "
        f"sides, pass a tuple of two lists: bounds={sides}."
    )
    if _is_scipys_spelling(layout, bounds):
        raise _refusal(bounds, advice)
    warn(f"bounds is read as (lower, upper), but for two variables it is ambiguous. {advice}")


def _is_scipys_spelling(layout: Layout, bounds: Any) -> bool:
    if not all(isinstance(side, tuple | list) for side in bounds):
        return False
    if not all(isinstance(end, int | float | None) for side in bounds for end in side):
        return False
    if len({type(bounds), *map(type, bounds)}) > 1:
        return isinstance(bounds, list)
    intervals = all(low is None or high is None or low < high for low, high in bounds)
    return intervals and (len(layout.leaves) == 1 or bounds[0] == bounds[1])


def _plain(end: Any) -> Any:
    return end.item() if hasattr(end, "item") and not is_traced(end) else end


def _refusal(bounds: Any, advice: str) -> ValueError:
    return ValueError(
        f"bounds must be a pair (lower, upper), each None, a scalar or a pytree like x0, but is "
        f"{bounds!r}. {advice}"
    )
