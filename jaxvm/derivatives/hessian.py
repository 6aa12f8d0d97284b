"""Second derivatives of a traced objective."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxvm.objective.autodiff.custom_rules import Function, with_headroom
from jaxvm.objective.autodiff.hazards import has_singularity
from jaxvm.objective.autodiff.recovery import Recovering
from jaxvm.objective.autodiff.robust import differentiably_recovered, reversible
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector
from jaxvm.staging.control import computed_once
from jaxvm.staging.program import Program, derive, trace
from jaxvm.staging.records import PyTree
from jaxvm.staging.sharding import varied, varying_axes

# Each row in the making holds a copy of the objective's intermediate arrays.
ROWS_AT_ONCE = 32

# What JAX raises on meeting an operation that it cannot differentiate.
NOT_DIFFERENTIABLE = (AttributeError, NotImplementedError, TypeError, ValueError)


def rounding(objective: Program, layout: Layout) -> float:
    """The relative error of the objective's arithmetic, as far as its dtypes show it."""
    value = jax.eval_shape(lambda x: objective(x)[0], layout.example())
    return max(layout.eps, float(jnp.finfo(value.dtype).eps))


def trace_hessian(function: Function, like: Vector) -> Program:
    """`x ↦ (v ↦ Hv)`: a program that does the work that depends on x alone, and returns another.

    H is symmetric, so Hv is the gradient's pullback. Unlike its tangent, that exists for a
    function with a `custom_vjp`.
    """

    def product_at(x: Vector) -> Program:
        _, pullback = jax.vjp(jax.grad(function), x)
        return trace(lambda v: pullback(v)[0], x)

    return trace(product_at, like)


def as_matrix(hessian_at: Callable[[Vector], Function], x: Vector, layout: Layout) -> jax.Array:
    """The Hessian at `x` as a matrix, in the order of `ravel_pytree`."""
    size, product = layout.size, hessian_at(x)

    def row(index: jax.Array) -> jax.Array:
        unit = (jnp.arange(size) == index).astype(layout.dtype)
        return layout.to_flat(product(varied(layout.from_flat(unit), varying_axes(x))))

    # Equal batches, the last one padded, so that the product is compiled once.
    batches = math.ceil(size / ROWS_AT_ONCE)
    indices = jnp.arange(batches * math.ceil(size / batches)).reshape(batches, -1)
    rows = jax.vmap(row)(indices[0]) if batches == 1 else jax.lax.map(jax.vmap(row), indices)
    # XLA would carry LAPACK's column order back into the products, and its FFT fails on that.
    matrix = computed_once(rows.ravel()).reshape(-1, size)[:size]
    return (matrix + matrix.T) / 2


def with_hessian(objective: Program, layout: Layout, like: jax.Array) -> Program:
    """A flat vector ↦ `objective(x)[0]` and its Hessian. It is differentiable."""
    hessian = derive(_ValueAndHessian(layout), objective, like)
    return Recovering.of(hessian, _recovered) if has_singularity(objective) else hessian


def dense_hessian(objective: Program, x: PyTree) -> jax.Array:
    """The Hessian of `objective(x)[0]`, in the order of `ravel_pytree`."""
    layout = Layout.of(x, flat=True)
    vector = layout.pack(x)
    return with_hessian(objective, layout, vector)(vector)[1]


@dataclasses.dataclass(frozen=True)
class _ValueAndHessian:
    layout: Layout

    def __call__(self, objective: Program, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        program = reversible(objective)
        try:
            product_at = trace_hessian(lambda x: program(self.layout.unpack(x))[0], x)
        except NOT_DIFFERENTIABLE as error:
            raise TypeError(_explain_missing_hessian(error)) from error
        guard = with_headroom if has_singularity(objective) else lambda product: product
        matrix = as_matrix(lambda x: guard(product_at(x)), x, self.layout)
        return objective(self.layout.unpack(x))[0], matrix


_recovered = functools.partial(differentiably_recovered, order=2)


def explain_failure(error: Exception, function: Function, x: Vector) -> str:
    """Why a minimum has no derivative. The user's function is blamed only if it fails by itself."""
    try:
        trace_hessian(reversible(trace(function, x)), x)
    except NOT_DIFFERENTIABLE as own:
        return _explain_missing_hessian(own)
    return f"The linear system for the derivative of x could not be traced. JAX said: {error}"


def _explain_missing_hessian(error: Exception) -> str:
    return (
        "This needs the second derivatives of fun and of any constraints, and JAX cannot take "
        "them. For a callback, write its derivative rule in JAX, or give that rule a rule of its "
        f"own. The first derivative of result.fun needs neither. JAX said: {error}"
    )
