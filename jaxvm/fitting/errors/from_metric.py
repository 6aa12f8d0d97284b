"""Davidon's Stuff for fits: as a test of the errors, and as a way to them without a Hessian."""

import functools

import jax
import jax.numpy as jnp

from jaxvm.drivers.minimum_check import DEFAULT_SOLVER, Minimum, Stuffing, run_stuff
from jaxvm.fitting.errors.covariance import Assessment, Curvature, Flaw, assess, first_flaw, held_at
from jaxvm.fitting.problems import Problem
from jaxvm.machine.result import Result
from jaxvm.methods.solver import method_of
from jaxvm.objective.differences import slope
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.linalg import eigen, matmul
from jaxvm.staging.program import trace
from jaxvm.staging.records import PyTree

# The share by which a measured curvature may miss the metric's. An error misses by half as much.
CONFIRMATION = 0.02


@functools.partial(bounded_jit, static_argnames=("k", "learn"))
def take_steps(
    problem: Problem,
    answer: tuple[PyTree, jax.Array],
    hess_inv: jax.Array,
    rise: jax.Array,
    key: jax.Array,
    k: int,
    learn: bool,
) -> Stuffing:
    """Stuff from `answer`, which is (x, fun), with steps that should raise fun by `rise`."""
    layout = problem.layout

    def value_and_grad(x: PyTree) -> tuple[jax.Array, PyTree]:
        value, gradient = problem.value_and_grad(layout.pack(x))
        return value, layout.unpack_gradient(gradient)

    region = held_at(problem.region, layout.pack(answer[0]))
    return run_stuff(
        method_of(DEFAULT_SOLVER),
        trace(value_and_grad, layout.example()),
        Minimum(*answer, hess_inv, region),
        radius=jnp.sqrt(2 * rise),
        key=key,
        k=k,
        learn=learn,
    )


@bounded_jit
def assess_metric(problem: Problem, result: Result, errordef: jax.Array) -> Assessment:
    """The errors from the solver's metric.

    Random steps of one error teach it the directions that the solve left out, and must all lead
    back to the minimum. What is learned on the way back is an average over the path, so the
    gradient's changes over short steps then correct the metric, and confirm it.
    """
    layout, x = problem.layout, problem.layout.pack(result.x)
    region = held_at(problem.region, x)
    answer, key = (result.x, result.fun), jax.random.key(0)
    found = take_steps(problem, answer, result.hess_inv, errordef, key, max(x.size, 3), True)

    sizes = jnp.sqrt(2 * jnp.diag(found.hess_inv))
    scale = 1 / jnp.where(sizes > 0, sizes, 1)
    values, vectors = eigen(2 * found.hess_inv * scale[None] * scale[:, None])
    # The forbidden directions are those with the least eigenvalues.
    free = jnp.argsort(jnp.argsort(-values)).astype(jnp.int32) < region.freedom(x)
    axes = region.steps(x, scale).tangent(vectors.T) / scale[None]
    axes = jnp.where(free[:, None], jnp.sqrt(abs(values))[:, None] * axes, 0)

    def correct(axes: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        form = _measure(problem, x, axes, errordef) + jnp.diag(~free).astype(x.dtype)
        values, vectors = eigen((form + form.T) / 2)
        inverse_root = matmul(vectors / jnp.sqrt(values)[None], vectors.T)
        miss = jnp.max(abs(form - jnp.eye(x.size, dtype=x.dtype)))
        return jnp.where(free[:, None], matmul(inverse_root, axes), 0), miss

    axes, misses = jax.lax.scan(correct, axes, length=3)
    confirmed = (found.success & (misses[-1] <= CONFIRMATION)) | ~jnp.any(free)
    flaw = first_flaw((~confirmed, Flaw.UNCONFIRMED))
    curvature = Curvature(axes.T, scale, jnp.zeros(x.shape, bool), flaw)
    noise = 8 * layout.eps * abs(result.fun)
    return assess(curvature, layout.pack_gradient(result.jac), result.success, errordef, noise)


def _measure(problem: Problem, x: jax.Array, axes: jax.Array, errordef: jax.Array) -> jax.Array:
    """WᵀHW / 2, from the gradient on both sides of x along each row of Wᵀ."""
    eps, moving = problem.layout.eps, jnp.any(axes != 0, axis=0)
    # A small share of an error, unless the rounding of x would blur that.
    spacing = eps * jnp.max(jnp.where(moving, abs(x) / jnp.linalg.norm(axes, axis=0), 0))
    length = jnp.maximum(eps**0.25 * jnp.sqrt(errordef), 1000 * spacing)

    def slopes(step: jax.Array) -> jax.Array:
        gradient = problem.value_and_grad(problem.region.advance(x, step)[0])[1]
        return matmul(axes, jnp.where(moving, gradient, 0))

    def row(axis: jax.Array) -> jax.Array:
        room = jnp.minimum(problem.region.room(x, axis), problem.region.room(x, -axis))
        t = jnp.minimum(length, jnp.min(room))
        ahead, behind = jax.lax.map(slopes, jnp.stack([t * axis, -t * axis]))
        return slope((t, -t), (ahead, behind)) / 2

    return jax.lax.map(row, axes)
