"""Davidon's Stuff for fits: as a test of the errors, and as a way to them without a Hessian."""

import functools

import jax
import jax.numpy as jnp

from jaxvm.core.constraints import Plane
from jaxvm.core.program import trace
from jaxvm.core.pytrees import PyTree
from jaxvm.core.result import Result
from jaxvm.drivers.stuff import DEFAULT_SOLVER, Minimum, Stuffing, run_stuff
from jaxvm.fitting.covariance import Assessment, Flaw, assess, first_flaw, from_metric, held_at
from jaxvm.fitting.problems import Problem

# The share by which a rise may miss its expected size. An error misses by half as much.
CONFIRMATION = 0.05


@functools.partial(jax.jit, static_argnames=("k", "learn"))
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

    x = layout.pack(answer[0])
    region = held_at(problem.region, x)
    plane = Plane.of(region.constraints, region.fixed, x)
    return run_stuff(
        DEFAULT_SOLVER,
        trace(value_and_grad, layout.example()),
        Minimum(*answer, hess_inv, plane, region.box),
        radius=jnp.sqrt(2 * rise),
        key=key,
        k=k,
        learn=learn,
    )


@jax.jit
def assess_metric(problem: Problem, result: Result, errordef: jax.Array) -> Assessment:
    """The errors from the solver's metric, in three rounds of Stuff.

    Steps of one error must lead back to the minimum. Short steps, over which fun is quadratic, then
    teach the metric, and more of them confirm it.
    """
    layout, answer = problem.layout, (result.x, result.fun)
    noise = 8 * layout.eps * abs(result.fun)
    small = jnp.clip(100 * noise, 1e-4 * errordef, errordef)

    def one_round(
        hess_inv: jax.Array, plan: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, tuple]:
        found = take_steps(problem, answer, hess_inv, *plan, k=max(layout.size, 3), learn=True)
        return found.hess_inv, (found.success, found.rises / plan[0])

    plans = jnp.stack([errordef, small, small]), jax.random.split(jax.random.key(0), 3)
    hess_inv, (returned, rises) = jax.lax.scan(one_round, result.hess_inv, plans)
    confirmed = jnp.all(returned) & jnp.all(abs(rises[-1] - 1) <= CONFIRMATION)
    # With nothing left to vary, there are no steps to take.
    confirmed |= jnp.all(hess_inv == 0)
    curvature = from_metric(hess_inv).replace(flaw=first_flaw((~confirmed, Flaw.UNCONFIRMED)))
    return assess(curvature, layout.pack_gradient(result.jac), result.success, errordef, noise)
