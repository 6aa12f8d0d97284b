"""What `fit` makes of a cost: its errordef, its goodness of fit, and a sandwich for weights."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.derivatives.formulas import differentiable, not_differentiable
from jaxvm.fitting.costs.cost import Cost, Term, terms_of
from jaxvm.fitting.costs.counts import Counted
from jaxvm.fitting.errors.covariance import (
    Assessment,
    Curvature,
    Flaw,
    assess,
    first_flaw,
    standard_deviations,
)
from jaxvm.fitting.problems import Problem
from jaxvm.fitting.result import Fit
from jaxvm.objective.tracing import value_and_slopes, with_slopes
from jaxvm.space.checks import Number, check_number
from jaxvm.space.layout import Layout, as_parameters
from jaxvm.staging.control import computed_once
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.linalg import matmul
from jaxvm.staging.program import Program, trace
from jaxvm.staging.records import PyTree, is_traced, without_derivatives

# A larger Jacobian takes more memory than a good first step is worth.
MOST_SLOPES = 2**25


def read_errordef(fun: Any, errordef: Number | None, args: Any, has_aux: bool) -> Number:
    wanted = "1 for a chi-square, or 0.5 for a negative log-likelihood"
    if errordef is not None:
        check_number("errordef", errordef, lambda v: 0 < v < float("inf"), f"positive: {wanted}")
    if not isinstance(fun, Cost):
        if errordef is None:
            raise TypeError(f"fit needs errordef, unless fun is one of jaxvm.costs: {wanted}.")
        return errordef
    if has_aux or not (isinstance(args, tuple) and not args):
        raise TypeError("A cost holds its data and returns one number: leave out args and has_aux.")
    if errordef is not None and (is_traced(errordef) or errordef != fun.errordef):
        raise ValueError(
            f"A cost is on the scale of -2 log L, so its errordef is 1, and not {errordef}. Leave "
            "errordef out. For a wider interval, give sigmas or confidence to fit.interval."
        )
    return fun.errordef


def with_data_apart(fun: Any, args: Any, *constraints: Any) -> tuple[Any, ...]:
    """A cost as a function and its arguments, so that a check in float64 gets all the digits.

    The constraints follow, and ignore those arguments.
    """
    if not isinstance(fun, Cost):
        return fun, args, *constraints

    def of_params(function: Any) -> Any:
        return (lambda params, _: function(params)) if callable(function) else function

    return _evaluate, (fun,), *map(of_params, constraints)


def _evaluate(params: PyTree, cost: Cost) -> jax.Array:
    return cost(params)


def rough_errors(fun: Any, x0: PyTree) -> PyTree:
    """For a cost, the errors that its information at the start implies; otherwise `None`.

    A first step in the user's units can carry a share or a width to where the density is no longer
    normalized, and the likelihood has no bound.
    """
    if not isinstance(fun, Cost):
        return None
    layout = Layout.of(x0 := as_parameters(x0), flat=True)
    program = _standardized(terms_of(fun), layout, x := layout.pack(x0))
    if layout.size * jax.eval_shape(program, x).size > MOST_SLOPES:
        return None
    return layout.unpack(_rough_errors(*without_derivatives((with_slopes(program, x), x))))


@bounded_jit
def _rough_errors(slopes_at: Program, x: jax.Array) -> jax.Array:
    # From a constant start, XLA would work out a whole batch while it compiles, and slowly.
    x = computed_once(x)
    errors = 0.5**0.5 / jnp.linalg.norm(slopes_at(x)[1], axis=1)
    # A parameter that has hardly any effect yet must not be flung away.
    errors = jnp.where(x == 0, errors, jnp.fmin(errors, abs(x)))
    return jnp.where((errors > 0) & (errors < jnp.inf), errors, jnp.where(x == 0, 1, abs(x)))


def _standardized(terms: tuple[Term, ...], layout: Layout, like: jax.Array) -> Program:
    def standardized(x: jax.Array) -> jax.Array:
        params = layout.unpack(x)
        return jnp.concatenate([term.standardized(params).astype(x.dtype) for term in terms])

    return trace(standardized, like)


def with_cost(fit: Fit, cost: Any) -> Fit:
    """Add what only a cost can tell. The fit of a plain function stays as it is."""
    if not isinstance(cost, Cost):
        return fit
    problem = fit._problem
    terms = tuple(term.traced(problem.layout.example()) for term in terms_of(cost))
    fit = fit.replace(_terms=without_derivatives(terms))
    if any(term.is_weighted for term in terms):
        fit = _with_sandwich(fit, terms)
    if counted := [term for term in terms if isinstance(term, Counted)]:
        verdict = counted, fit.x, fit.valid, fit._curvature.flaw
        valid, flaw = _unless_clamped(*without_derivatives(verdict))
        fit = fit.replace(valid=valid, _curvature=fit._curvature.replace(flaw=flaw))
    counts = [term.measurements for term in terms if term.measurements is not None]
    if len(counts) < len(terms):
        return fit
    bare = problem.replace(program=None)
    dof, believed = _freedom_left(np.int32(sum(counts)), *without_derivatives((bare, fit.x)))
    return fit.replace(dof=dof, _absolute=believed)


@bounded_jit
def _unless_clamped(
    terms: list[Counted], x: PyTree, valid: jax.Array, flaw: jax.Array
) -> tuple[jax.Array, jax.Array]:
    clamped = jnp.stack([term.is_clamped(x) for term in terms]).any()
    return valid & ~clamped, first_flaw((clamped, Flaw.CLAMPED), (~clamped, flaw))


@jax.jit
def _freedom_left(count: Any, problem: Problem, x: PyTree) -> tuple[jax.Array, jax.Array]:
    return count - problem.freedom(problem.layout.pack(x)), jnp.bool(True)


def _with_sandwich(fit: Fit, terms: tuple[Term, ...]) -> Fit:
    """The covariance C SᵀS C, for C from the curvature, and SᵀS the variance of the gradient."""
    layout = fit._problem.layout

    x, gradient = layout.pack(fit.x), layout.pack_gradient(fit.jac)
    program = _standardized(terms, layout, x)
    inputs = with_slopes(program, x), x, gradient, fit._curvature, fit.fun, fit.success
    found, errordef = _assess_sandwich(*without_derivatives(inputs))
    covariance = differentiable(
        found.covariance, _sandwich, (program, x, fit.covariance), found.valid
    )
    curvature, errordef = not_differentiable((found.curvature, errordef), x)
    return fit.replace(
        errors=layout.unpack(standard_deviations(covariance)),
        covariance=covariance,
        valid=found.valid,
        errordef=errordef,
        _curvature=curvature,
    )


@bounded_jit
def _assess_sandwich(
    slopes_at: Program,
    x: jax.Array,
    gradient: jax.Array,
    curvature: Curvature,
    fun: jax.Array,
    success: jax.Array,
) -> tuple[Assessment, jax.Array]:
    """Also the errordef: how much fun rises over one error, on average over the directions."""
    slopes, root = slopes_at(x)[1], curvature.root
    image = _image(root, slopes)
    spread, directions = matmul(image, image.T), jnp.any(root != 0, axis=0).sum().astype(x.dtype)
    # With every parameter on a bound, an interval still needs a scale.
    unheld = jnp.nanmean(jnp.sum((slopes / curvature.scale[:, None]) ** 2, axis=1))
    errordef = jnp.where(directions > 0, jnp.trace(spread) / directions, unheld)
    # Whether the solver came near enough depends on the size of the weights.
    flaw = jnp.where(curvature.flaw == Flaw.FAR.value, Flaw.NONE.value, curvature.flaw)
    curvature = curvature.replace(spread=spread / errordef, flaw=flaw)
    noise = 8 * float(jnp.finfo(x.dtype).eps) * abs(fun).astype(x.dtype)
    return assess(curvature, gradient, success, errordef, noise), errordef


def _sandwich(inputs: tuple[Program, jax.Array, jax.Array]) -> jax.Array:
    program, x, plain = inputs
    image = _image(plain, value_and_slopes(program, x)[1])
    return matmul(image, image.T)


def _image(directions: jax.Array, slopes: jax.Array) -> jax.Array:
    """The slopes along each column. They may be infinite for a parameter that is held."""
    return matmul(directions.T, jnp.where(jnp.any(directions != 0, axis=1)[:, None], slopes, 0))
