"""`minimize`: check the arguments, trace the objective, run the loop, attach derivatives."""

from collections.abc import Callable, Mapping
from typing import Any

from jaxvm.derivatives.options import DEFAULT_DERIVATIVE, Implicit, check_derivative
from jaxvm.derivatives.rule import Conditions, with_derivatives
from jaxvm.diagnostics.digits import warn_of_lost_digits
from jaxvm.diagnostics.monitor import Monitor
from jaxvm.diagnostics.watchers import dismissing, make_watchers
from jaxvm.drivers.loop import Problem, Stop
from jaxvm.drivers.posing import DEFAULT_SOLVER, check_time_limit, pose
from jaxvm.drivers.stepping import run
from jaxvm.drivers.warm import in_form_of
from jaxvm.machine.result import Result
from jaxvm.machine.state import State
from jaxvm.machine.status import Status
from jaxvm.methods.solver import Solver
from jaxvm.objective.tracing import replay_objective
from jaxvm.space.any_start import takes_any_start
from jaxvm.space.checks import explains_keywords
from jaxvm.space.feasible.box import Bounds
from jaxvm.space.layout import as_parameters
from jaxvm.staging.debugging import replay, suspends_debugging, wants_replay
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.lanes import Batching, check_batching
from jaxvm.staging.program import without_custom_rules
from jaxvm.staging.records import PyTree, without_derivatives

_aux_at = bounded_jit(lambda objective, x: objective(x)[1])


@explains_keywords
@takes_any_start("x0")
@suspends_debugging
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
    warm_start: State | None = None,
    l1: PyTree = None,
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
        state: An earlier `result.state`, to go on from. `x0` then gives only the shapes. If the
            objective turns out not to be the state's, this is a `warm_start`.
        derivative: How derivatives of the answer are found; see `Implicit`.
        batching: Under `vmap`, whether the solves run one after another ("sequential") or together
            ("vectorized"). "auto" chooses by the device and the work.
        equalities, inequalities: Functions that are called as `fun` is, and return any pytree of
            real arrays. Their values are to be zero, and zero or more. With no solver given, a
            small problem goes to `SQP`. Any other solver runs within an augmented Lagrangian.
        stop: A function of a record with `x`, `fun`, `jac`, `nit` and `nfev`. It is traced, and
            called after each iteration. If it is true, the solve ends with `Status.STOPPED`.
        time_limit: Seconds after which to end with `Status.TIME_LIMIT`, compilation apart. Only
            outside `jit`, `vmap` and `grad`.
        warm_start: The `result.state` of a similar problem, whose metric and multipliers this solve
            is to begin with, at `x0`. For the first step of a `scan`, pass `solver.init(x0)`.
        l1: Weights w, to minimize `fun` + Σ wᵢ|xᵢ| with exact zeros: a number, or a pytree or
            prefix like `x0`, in which `None` or a name left out is 0. Only `LBFGS` takes them.

    >>> import jax.numpy as jnp, jaxvm
    >>> def misfit(line, t, y):
    ...     return jnp.sum((line["slope"] * t + line["offset"] - y) ** 2)
    >>> t = jnp.arange(5.0)
    >>> result = jaxvm.minimize(misfit, {"slope": 0, "offset": 0}, (t, 2 * t + 1))
    >>> print(result.success, f"{result.x['slope']:.3f}")
    True 2.000
    """
    check_batching(batching)
    check_derivative(derivative)
    posed = pose(
        fun,
        as_parameters(x0),
        args,
        solver,
        bounds=bounds,
        has_aux=has_aux,
        equalities=equalities,
        inequalities=inequalities,
        stop=stop,
        l1=l1,
        earlier=warm_start if state is None else state,
    )
    problem, conditions = posed.problem(state, warm_start)
    result = solve(problem.replace(batching=batching), monitor, history, time_limit)
    warn_of_lost_digits(fun, args, has_aux, posed.function, posed.x0, result, posed.penalty)
    return in_form_of(warm_start, posed.method, finish(result, conditions, has_aux, derivative))


def solve(
    problem: Problem,
    monitor: Monitor | None,
    history: bool | int,
    time_limit: float | None,
    advice: Mapping[Status, str] | None = None,
) -> Result:
    """Run the loop, with its watchers. `advice` replaces the monitor's words for some failures."""
    check_time_limit(time_limit)
    with dismissing(watchers := make_watchers(monitor, history, advice)):
        return run(problem.replace(watchers=watchers), time_limit)


def finish(
    result: Result, conditions: Conditions, has_aux: bool, derivative: Implicit = DEFAULT_DERIVATIVE
) -> Result:
    """Add the aux, and the derivatives of the answer."""
    if wants_replay():
        replay_objective(conditions.objective, conditions.layout, result.x)
        if conditions.general is not None:
            replay(conditions.general.program, conditions.layout.flattened.pack(result.x))
    if has_aux:
        objective = without_derivatives(without_custom_rules(conditions.objective))
        result = result.replace(aux=_aux_at(objective, result.x))
    return with_derivatives(result, conditions, derivative)
