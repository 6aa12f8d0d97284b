"""`minimize`: check the arguments, trace the objective, run the loop, attach derivatives."""

from collections.abc import Callable
from typing import Any

import jax

from jaxvm.derivatives.options import DEFAULT_DERIVATIVE, Implicit, check_derivative
from jaxvm.derivatives.rule import Conditions, with_derivatives
from jaxvm.diagnostics.digits import warn_of_lost_digits
from jaxvm.diagnostics.monitor import Monitor
from jaxvm.diagnostics.watchers import dismissing, make_watchers
from jaxvm.drivers.constrained import constrained, evaluator_for, pose
from jaxvm.drivers.halting import Stop, check_time_limit, trace_stop
from jaxvm.drivers.loop import Problem, ValueAndGradient
from jaxvm.drivers.resuming import checked_state
from jaxvm.drivers.stepping import run
from jaxvm.machine.method import Method
from jaxvm.machine.result import Result
from jaxvm.machine.state import State
from jaxvm.methods.lbfgs.solver import LBFGS
from jaxvm.methods.solver import Solver, checked_method
from jaxvm.objective.constraints import General
from jaxvm.objective.tracing import trace_for_each_device, trace_objective, with_gradient
from jaxvm.space.any_start import takes_any_start
from jaxvm.space.feasible.box import Bounds, make_box
from jaxvm.space.keywords import explains_keywords
from jaxvm.space.parameters import as_parameters
from jaxvm.staging.lanes import Batching, check_batching
from jaxvm.staging.program import without_custom_rules
from jaxvm.staging.records import PyTree

DEFAULT_SOLVER = LBFGS()

_aux_at = jax.jit(lambda objective, x: objective(x)[1])


@explains_keywords
@takes_any_start("x0")
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    solver: Solver = DEFAULT_SOLVER,
    bounds: Bounds | None = None,
    has_aux: bool = False,
    monitor: Monitor | None = None,
    history: bool | int = False,
    state: State | None = None,
    derivative: Implicit = DEFAULT_DERIVATIVE,
    batching: Batching = "auto",
    equalities: Callable[..., PyTree] | None = None,
    inequalities: Callable[..., PyTree] | None = None,
    stop: Stop | None = None,
    time_limit: float | None = None,
) -> Result:
    """Minimize a smooth function of any pytree. It works under `jit`, `vmap` and `grad`.

    A solve that fails does not raise: it returns its best point, with a status that says why.

    Args:
        fun: `fun(x, *args)` returns a real scalar. It is traced once for each call.
        x0: The start: arrays or numbers, real or complex, in any pytree. Integers become floats.
            An Equinox or NNX model has its parameters varied, and comes back whole.
        args: More arguments for `fun`. Arrays and floats are traced, unless it needs their values.
            As everywhere in JAX, a dict arrives with its keys sorted.
        solver: The method, with its tolerances and limits.
        bounds: `(lower, upper)`, each `None`, a scalar, or a pytree or prefix like `x0`, in
            which a dict may leave names out. Or a `scipy.optimize.Bounds`.
        has_aux: Whether `fun` returns `(value, aux)`. `aux` is evaluated once more at the answer.
        monitor: A `Monitor`, to report while the solve runs.
        history: Whether to record each iteration in `result.history`, or how many to record.
        state: An earlier `result.state`, to go on from. `x0` then gives only the shapes.
        derivative: How derivatives of the answer are found; see `Implicit`.
        batching: Under `vmap`, whether the lanes run one after another ("sequential") or together
            ("vectorized"). "auto" chooses by the device and the work.
        equalities, inequalities: Functions that are called as `fun` is, and return any pytree of
            real arrays. Their values are to be zero, and zero or more. With no solver given, a
            small problem goes to `SQP`. Any other solver runs within an augmented Lagrangian.
        stop: A function of a record with `x`, `fun`, `jac`, `nit` and `nfev`. It is traced, and
            called after each iteration. If it is true, the solve ends with `Status.STOPPED`.
        time_limit: Seconds after which to end with `Status.TIME_LIMIT`, compilation apart. Only
            outside `jit`, `vmap` and `grad`.

    >>> import jax.numpy as jnp, jaxvm
    >>> def misfit(line, t, y):
    ...     return jnp.sum((line["slope"] * t + line["offset"] - y) ** 2)
    >>> t = jnp.arange(5.0)
    >>> result = jaxvm.minimize(misfit, {"slope": 0, "offset": 0}, (t, 2 * t + 1))
    >>> print(result.success, f"{result.x['slope']:.3f}")
    True 2.000
    """
    method = _check(solver, batching, derivative)
    check_time_limit(time_limit)
    x0 = as_parameters(x0)
    method, general = pose(method, equalities, inequalities, x0, args, solver is not DEFAULT_SOLVER)
    problem, conditions = _trace(method, fun, x0, args, bounds, has_aux, state, general)
    problem = problem.replace(batching=batching, stop=trace_stop(stop, conditions.layout))
    result = _run(problem, monitor, history, time_limit)
    warn_of_lost_digits(fun, args, has_aux, conditions.objective, problem.x0, result)
    if has_aux:
        objective = jax.lax.stop_gradient(without_custom_rules(conditions.objective))
        result = result.replace(aux=_aux_at(objective, result.x))
    return with_derivatives(result, conditions, derivative)


def _check(solver: Solver, batching: Batching, derivative: Implicit) -> Method:
    method = checked_method(solver)
    check_batching(batching)
    check_derivative(derivative)
    return method


def _trace(
    method: Method,
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    bounds: Bounds | None,
    has_aux: bool,
    state: State | None,
    general: General | None,
) -> tuple[Problem, Conditions]:
    """What the loop is to solve, and what its answer depends on."""
    objective, x0, layout = trace_for_each_device(
        lambda _, layout: trace_objective(fun, layout, args, has_aux),
        x0,
        (method, bounds, general),
        flat=method.flat,
    )
    method, region = method.prepare(layout, x0, make_box(layout, bounds))
    conditions = Conditions(objective, x0, layout, region, general=general)
    if state is not None:
        state = checked_state(state, method, layout, region)
        conditions = conditions.resuming(state)
    gradient = ValueAndGradient(with_gradient(objective, layout, recover=method.safeguards))
    both = constrained(gradient, evaluator_for(method, general, layout))
    return Problem(method, region, both, x0, state), conditions


def _run(
    problem: Problem, monitor: Monitor | None, history: bool | int, time_limit: float | None
) -> Result:
    with dismissing(watchers := make_watchers(monitor, history)):
        return run(problem.replace(watchers=watchers), time_limit)
