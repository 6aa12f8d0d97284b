"""From the user's `fixed` and `constraints` to a `Region`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.plane import Constraints, Plane
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.staging.products import matmul
from jaxvm.staging.program import Program, trace
from jaxvm.staging.records import PyTree, is_traced, snapshot


def read_region(layout: Layout, box: Box | None, fixed: PyTree, constraints: Any = None) -> Region:
    """The settings as arrays. Known ones stay known under `jit`, so that bad ones can raise."""
    if constraints is not None:
        matrix, target = as_matrix(constraints, layout)
        constraints = (matrix, target) if target.size else None
    with jax.ensure_compile_time_eval():
        fixed = None if fixed is None else layout.spread(fixed, "fixed", False, bool)
    return Region(box, fixed, constraints)


def check_consistent(region: Region, layout: Layout, x0: PyTree) -> None:
    """Raise if what is known already of the constraints and fixed variables leaves no point."""
    constraints, fixed = region.constraints, region.fixed
    if constraints is None or is_traced(constraints):
        return
    with jax.ensure_compile_time_eval():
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
    with jax.ensure_compile_time_eval():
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
        matrix, values = jax.jacfwd(residuals)(x[0]), jax.vmap(residuals)(x)
        allowed = layout.eps**0.6 * (matmul(abs(x), abs(matrix).T) + abs(values[:1]))
        affine = jnp.all(abs(values - values[:1] - matmul(x, matrix.T)) <= allowed)
        return matrix, jnp.where(affine, -values[0], jnp.nan)

    program = trace(linearize)
    if is_traced(program):
        return program()
    with jax.ensure_compile_time_eval():
        matrix, target = _evaluate(program)
    if not np.isfinite(target).all():
        raise ValueError(
            "constraints must be a finite affine function of x, such as lambda x: x[0] + x[1] - 1, "
            "but it is not. Give a curved constraint as equalities."
        )
    return matrix, target


@jax.jit
def _evaluate(program: Program) -> Constraints:
    return program()
