"""Davidon's Stuff: displace x at random, and see whether the solver comes back."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxvm.drivers.loop import Problem, ValueAndGradient, run
from jaxvm.machine.method import Method
from jaxvm.machine.result import Result
from jaxvm.methods.dense.davidon.random_steps import displace, length, unit_step
from jaxvm.methods.dense.davidon.solver import Davidon
from jaxvm.methods.dense.factor import decompose
from jaxvm.methods.solver import Solver, method_of
from jaxvm.objective.tracing import trace_objective, with_gradient
from jaxvm.space.checks import Number, as_size, as_switch, check_number
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.models import like_parameters, of_parameters
from jaxvm.staging.debugging import suspends_debugging
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.program import Program
from jaxvm.staging.records import PyTree, Record

# Exact line minima teach the most about the metric.
DEFAULT_SOLVER = Davidon(sideways=False)


class Stuffing(Record):
    """What `stuff` found. Every field but `hess_inv` has one entry for each random step.

    Attributes:
        rises: How far f rose. It is ½ where the metric is the inverse Hessian and f is quadratic.
        returned: Whether the solve from there succeeded, and ended at the same minimum.
        distances: How far from that minimum it ended, in the metric.
        x: Where it ended.
        fun: The objective there. A lower value than the result's shows a better minimum.
        status: How it ended.
        nfev: How many evaluations it took.
        hess_inv: The metric after all the solves that returned.
    """

    rises: jax.Array
    returned: jax.Array
    distances: jax.Array
    x: PyTree
    fun: jax.Array
    status: jax.Array
    nfev: jax.Array
    hess_inv: jax.Array

    @property
    def success(self) -> jax.Array:
        """Whether every solve returned."""
        return jnp.all(self.returned, axis=-1)


@suspends_debugging
def stuff(
    fun: Callable[..., Any],
    result: Result,
    key: jax.Array,
    k: int,
    args: Any = (),
    *,
    solver: Solver = DEFAULT_SOLVER,
    learn: bool = True,
    tolerance: Number = 0.1,
    has_aux: bool = False,
) -> Stuffing:
    """Test a minimum and its metric: `k` times, take a random unit step and minimize again.

    The result's bounds, constraints and fixed variables hold throughout. A step that a bound cuts
    short has its rise scaled up to unit length. Nothing in the answer has a derivative.

    Args:
        fun: The objective that was minimized, with its `args` and `has_aux`.
        result: What a dense solver returned.
        key: A JAX random key.
        k: The number of steps. As many as there are variables will teach all of the metric.
        solver: The dense solver to return with. It takes no first metric or constraints of its own.
        learn: Whether each step is drawn from the metric that the last solve left, as in the
            report. With `False`, every rise is a test of `result.hess_inv` itself.
        tolerance: The greatest distance in the metric that counts as the same minimum.

    >>> import jax, jax.numpy as jnp, jaxvm
    >>> fun = lambda x: (x[0] - 1) ** 2 + 5 * (x[0] + x[1]) ** 2
    >>> result = jaxvm.minimize(fun, jnp.array([2.0, 1.0]), solver=jaxvm.Davidon())
    >>> check = jaxvm.stuff(fun, result, jax.random.key(0), 3)
    >>> print(check.rises.round(2), check.success)
    [0.5 0.5 0.5] True
    """
    _check_result(result)
    method = _as_method(solver)
    if not hasattr(key, "dtype"):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), but is {key!r}.")
    check_number("tolerance", tolerance, lambda v: v > 0, "positive")
    assert result.state is not None
    layout = result.state.layout
    x = like_parameters(result.x, layout.example())
    objective = trace_objective(of_parameters(fun, result.x), layout, args, has_aux)
    value_and_grad = with_gradient(objective, layout, recover=method.safeguards)
    minimum = Minimum(x, result.fun, result.hess_inv, result.state.region)
    k, learn = as_size("k", k), as_switch("learn", learn)
    inputs = jax.lax.stop_gradient((method, value_and_grad, minimum, tolerance))
    return run_stuff(*inputs, key=key, k=k, learn=learn)


class Minimum(Record):
    """A point to test, with its metric and whatever confines it."""

    x: PyTree
    fun: jax.Array
    hess_inv: jax.Array
    region: Region


@functools.partial(bounded_jit, static_argnames=("k", "learn"))
def run_stuff(
    method: Method,
    value_and_grad: Program,
    minimum: Minimum,
    tolerance: Number = 0.1,
    radius: Number = 1.0,
    *,
    key: jax.Array,
    k: int,
    learn: bool,
) -> Stuffing:
    """Stuff, with steps of length `radius`. Distances are in that unit; f rises by radius²/2."""
    layout, region = Layout.of(minimum.x, flat=True), minimum.region
    centre, radius = layout.pack(minimum.x), jnp.asarray(radius, layout.dtype)
    plane = region.plane(centre)
    region = Region.of(region.box, plane)

    def trial(hess_inv: jax.Array, key: jax.Array) -> tuple[jax.Array, tuple[Any, ...]]:
        metric = decompose(hess_inv if learn else minimum.hess_inv)
        step = radius * plane.tangent(unit_step(key, metric))
        start = layout.round(displace(centre, step, metric, region))
        if plane.fixed is not None:
            start = jnp.where(plane.fixed, centre, start)
        returning = method.starting_with(metric if learn else decompose(hess_inv))
        result = run(
            Problem(returning, region, ValueAndGradient(value_and_grad), layout.unpack(start))
        )
        assert result.state is not None

        reach = length(start - centre, metric) / radius
        rise = (result.state.progress.first_f - minimum.fun) / reach**2
        distance = length(layout.pack(result.x) - centre, metric) / radius
        returned = result.success & (distance <= jnp.asarray(tolerance, layout.dtype))
        report = (rise, returned, distance, result.x, result.fun, result.status, result.nfev)
        return jnp.where(returned, result.hess_inv, hess_inv), report

    hess_inv, reports = jax.lax.scan(trial, minimum.hess_inv, jax.random.split(key, k))
    rises, returned, distances, x, fun, status, nfev = reports
    return Stuffing(rises, returned, distances, x, fun, status, nfev, hess_inv)


def _check_result(result: Any) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"result must be what minimize returned, but is {type(result).__name__}.")
    if result.state is None or not result.state.method.has_metric:
        found = "has no state" if result.state is None else f"is from {result.state.solver_name}"
        raise ValueError(
            f"result must hold a dense solver's metric, but {found}. Minimize from result.x with "
            "jaxvm.Davidon() first."
        )
    if result.status.ndim:
        raise ValueError(
            f"result is a batch of shape {result.status.shape}. Call stuff under jax.vmap."
        )


def _as_method(solver: Any) -> Method:
    method = method_of(solver) if isinstance(solver, Solver) else None
    if method is None or not method.dense or method.takes_constraints:
        raise TypeError(f"solver must be a dense solver, such as Davidon(), but is {solver!r}.")
    for name in ("metric", "errors", "fixed", "constraints"):
        if method.settings[name] is not None:
            raise ValueError(f"solver has {name}, but stuff takes that from result. Leave it out.")
    return method
