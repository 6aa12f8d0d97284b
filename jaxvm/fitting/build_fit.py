"""From a solve and its assessment to a `Fit`, whose covariance has derivatives."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxvm.derivatives.formulas import differentiable, not_differentiable
from jaxvm.fitting.errors.covariance import Assessment, held_at, standard_deviations
from jaxvm.fitting.problems import Problem
from jaxvm.fitting.result import Fit
from jaxvm.machine.result import Result
from jaxvm.staging.linalg import matmul
from jaxvm.staging.records import PyTree, is_traced, without_derivatives

# (problem, x, W) ↦ WᵀHW / 2
Form = Callable[[PyTree, jax.Array, jax.Array], jax.Array]


def assemble(
    result: Result,
    found: Assessment,
    problem: Problem,
    errordef: jax.Array,
    dof: jax.Array | None,
    curvature: tuple[Form, PyTree] | None,
) -> Fit:
    """`curvature` is a differentiable form with its first argument, if there is one."""
    layout, covariance, sources = problem.layout, found.covariance, (result.x, errordef)
    if curvature is None:
        covariance = not_differentiable(covariance, sources)
    elif is_traced((sources, curvature[1])):
        # The NaN derivatives of a failed lane must not reach what it shares with the others.
        x, rise = (
            jnp.where(found.valid, each, jax.lax.stop_gradient(each))
            for each in (layout.pack(result.x), errordef)
        )
        surface, region = problem.surface, problem.region
        multipliers = surface and surface.pack(without_derivatives(result.multipliers), x.dtype)
        inputs = curvature[1], x, rise, (region, surface, multipliers), found.curvature
        formula = functools.partial(_covariance, curvature[0])
        covariance = differentiable(covariance, formula, inputs, found.valid)
    errors = layout.unpack(standard_deviations(covariance))
    return as_fit(Fit, result, found.replace(covariance=covariance), problem, errordef, dof, errors)


def as_fit(
    kind: type[Fit],
    result: Result,
    found: Assessment,
    problem: Problem,
    errordef: jax.Array,
    dof: jax.Array | None,
    errors: PyTree,
) -> Fit:
    edm, shape = not_differentiable((found.edm, found.curvature), (result.x, errordef))
    return kind(
        **vars(result),
        errors=errors,
        covariance=found.covariance,
        valid=found.valid,
        edm=edm,
        errordef=errordef,
        dof=dof,
        _problem=without_derivatives(problem),
        _curvature=shape,
        _coarse=found.coarse,
        _runaways=found.runaways,
        _patterned=found.patterned,
    )


def _covariance(form: Form, inputs: PyTree) -> jax.Array:
    """errordef · W (WᵀHW/2)⁻¹ Wᵀ, which holds for any W that spans the free directions.

    With the root that is already known, the matrix in brackets is the identity but for its
    derivatives, so nothing ill conditioned is inverted.
    """
    objective, x, errordef, (region, surface, multipliers), curvature = inputs
    if surface is not None:
        region = surface.tangent(region, x, multipliers)
    root, scale = curvature.root, curvature.scale
    if region.constraints is not None:
        plane = held_at(region, x).steps(x, scale)
        root = (plane.tangent(root.T * scale[None]) / scale[None]).T
    matrix = form(objective, x, root)
    matrix = jnp.eye(x.size, dtype=x.dtype) + (matrix - jax.lax.stop_gradient(matrix))
    return errordef * matmul(root, jnp.linalg.solve(matrix, root.T))
