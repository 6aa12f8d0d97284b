"""`fit`: minimize a χ² or a negative log-likelihood, and find the errors."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.derivatives.conditions import Lagrangian
from jaxvm.derivatives.hessian import dense_hessian, rounding, trace_hessian, with_hessian
from jaxvm.diagnostics.monitor import Monitor
from jaxvm.drivers.loop import Stop
from jaxvm.drivers.minimize import finish, solve
from jaxvm.drivers.posing import pose
from jaxvm.drivers.stepping import TINY_STEP
from jaxvm.drivers.warm import in_form_of
from jaxvm.fitting.build_fit import assemble
from jaxvm.fitting.cost_fit import read_errordef, rough_errors, with_cost, with_data_apart
from jaxvm.fitting.display.messages import NO_HESSIAN
from jaxvm.fitting.errors.covariance import Assessment, Flaw, assess, from_hessian, without
from jaxvm.fitting.errors.from_metric import assess_metric
from jaxvm.fitting.lost_digits import checked_fit
from jaxvm.fitting.problems import Objective, OnTangentPlane, Surface
from jaxvm.fitting.result import Fit, labelled
from jaxvm.machine.result import Result
from jaxvm.machine.state import State
from jaxvm.methods.constrained.solver import SQP
from jaxvm.methods.dense.broyden import BFGS
from jaxvm.methods.solver import Solver, checked_method, method_of, with_settings
from jaxvm.objective.autodiff.recovery import recovering_late
from jaxvm.objective.autodiff.robust import reversible
from jaxvm.objective.constraints import General
from jaxvm.objective.tracing import with_gradient
from jaxvm.space.any_start import amending_result, takes_any_start
from jaxvm.space.checks import Number, check_fixed, explains_keywords, warn
from jaxvm.space.feasible.box import Bounds, Box
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout, as_parameters
from jaxvm.staging.debugging import suspends_debugging
from jaxvm.staging.executables import ahead, bounded_jit, call_jitted, can_run_now
from jaxvm.staging.kernels.call import call_as_kernel
from jaxvm.staging.linalg import matmul
from jaxvm.staging.program import Program, without_custom_rules
from jaxvm.staging.records import PyTree, snapshot, without_derivatives


@explains_keywords
@takes_any_start("x0", label=labelled)
@suspends_debugging
def fit(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    errordef: Number | None = None,
    errors: PyTree = None,
    fixed: PyTree = None,
    constraints: Any = None,
    bounds: Bounds | None = None,
    solver: Solver | None = None,
    covariance: Literal["hessian", "metric"] = "hessian",
    has_aux: bool = False,
    monitor: Monitor | None = None,
    history: bool | int = False,
    stop: Stop | None = None,
    time_limit: float | None = None,
    equalities: Callable[..., PyTree] | None = None,
    inequalities: Callable[..., PyTree] | None = None,
    warm_start: State | None = None,
) -> Fit:
    """Minimize `fun(x, *args)`, and find the errors of `x` from the curvature there.

    Args:
        fun: A χ² or a negative log-likelihood, written in JAX, or one of `jaxvm.costs`.
        x0: The start: any pytree of numbers and arrays, or an Equinox or NNX model. The keys of a
            dict or a pandas Series name the parameters.
        args: Further arguments of `fun`, such as the data.
        errordef: The rise of `fun` that marks one standard deviation: 1 for χ², and 0.5 for a
            negative log-likelihood or χ²/2. Only a cost needs none.
        errors: Rough errors, a pytree like `x0`. They set the scale of the first steps. With
            the default solver, a cost finds its own.
        fixed: A pytree of booleans like `x0`, true for parameters that keep their starting values.
            Here and in `bounds`, a dict may name only some of them.
        constraints: An affine function of x that must be zero, or `(A, b)` for
            `A @ ravel(x) == b`, where a dict's keys are sorted.
        bounds: `(lower, upper)`, each `None`, a scalar or a pytree like `x0`.
        solver: By default `BFGS()`, or `SQP()` with `equalities` or `inequalities`. It is given
            `errors`, `fixed` and `constraints`.
        covariance: "hessian" inverts the exact Hessian. "metric" needs only gradients: it takes
            the solver's own estimate, once random steps have taught and confirmed it. Where JAX
            cannot take second derivatives, "hessian" falls back to it with a warning.
        has_aux: Whether `fun` returns `(value, aux)`.
        monitor, history, stop, time_limit: As for `minimize`.
        equalities, inequalities: As for `minimize`. The errors respect those that are active.
        warm_start: As for `minimize`: an earlier `fit.state`, or `BFGS().init(x0)`.

    >>> import jax.numpy as jnp, jaxvm
    >>> def nll(p, times):
    ...     return jnp.sum(times / p["tau"] + jnp.log(p["tau"]))
    >>> fit = jaxvm.fit(nll, {"tau": 1.0}, (jnp.array([0.5, 1.5, 2.0, 4.0]),), errordef=0.5)
    >>> print(f"{fit.x['tau']:.2f} ± {fit.errors['tau']:.2f}")
    2.00 ± 1.00
    """
    errordef = read_errordef(fun, errordef, args, has_aux)
    if errors is None and solver is None:
        errors = rough_errors(fun, x0)
    default = BFGS if equalities is None and inequalities is None else SQP
    solver = _configure(solver, default, errors=errors, fixed=fixed, constraints=constraints)
    _check_covariance(covariance, solver)
    cost = fun
    fun, args, equalities, inequalities = with_data_apart(cost, args, equalities, inequalities)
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
    )
    task, conditions = posed.problem(warm_start=warm_start)
    objective, general, x0 = posed.function, posed.general, posed.x0
    layout, region = posed.layout.flattened, _flat_region(task.region, posed.layout)
    errordef = jnp.asarray(snapshot(errordef), layout.dtype)

    # The errors have their safeguards, even if the solver has none.
    gradient = posed.gradient if posed.method.safeguards else with_gradient(objective, layout)
    problem = Objective(region, layout, gradient, surface=Surface.of(general, layout))
    judge: Callable[[Result], Assessment] = functools.partial(_judge_by_metric, problem, errordef)
    try:
        if covariance != "metric" and general is None:
            judge = _judge_by_hessian(objective, problem, x0, errordef)
        elif covariance != "metric" and general is not None:
            with _advising_the_metric():  # The Lagrangian is traced only after the solve.
                with_hessian(objective, layout, _flat(without_derivatives(x0)))
            judge = functools.partial(_judge_by_lagrangian, objective, general, problem, errordef)
    except TypeError:
        if not method_of(solver).dense:
            raise
        warn(NO_HESSIAN)
        covariance = "metric"

    result = finish(solve(task, monitor, history, time_limit), conditions, has_aux)
    with amending_result(lambda _: result, otherwise=result):
        answer = result.replace(aux=None, history=None)
        found = _with_runaways(judge(answer), without_derivatives(result.state))
        curved = objective
        if general is not None and result.multipliers is not None:
            packed = general.rows.pack(result.multipliers, layout.dtype)
            # The NaN derivatives of a failed lane must not reach what it shares with the others.
            packed = jnp.where(found.valid, packed, jax.lax.stop_gradient(packed))
            curved = Lagrangian(objective, layout, general).as_objective(packed)
        form = (
            None if covariance == "metric" else (functools.partial(_hessian_form, layout), curved)
        )
        whole = assemble(result, found, problem, errordef, None, form)
        checked = checked_fit(with_cost(whole, cost), fun, args, has_aux, objective)
        return in_form_of(warm_start, posed.method, checked)


def _flat_region(region: Region, layout: Layout) -> Region:
    """The region of a solver whose vectors may be in blocks."""

    def flat(vector: Any) -> Any:
        is_flat = vector is None or getattr(vector, "ndim", 2) < 2  # A bound may be a scalar.
        return vector if is_flat else layout.to_flat(vector)

    box = region.box and Box(flat(region.box.lower), flat(region.box.upper))
    return region.replace(box=box, fixed=flat(region.fixed))


def _judge_by_metric(problem: Objective, errordef: jax.Array, answer: Result) -> Assessment:
    problem, answer, errordef = without_derivatives((problem, answer, errordef))
    return assess_metric(problem.near(_flat(answer.x), answer.multipliers), answer, errordef)


def _judge_by_lagrangian(
    objective: Program, general: General, problem: Objective, errordef: jax.Array, answer: Result
) -> Assessment:
    problem, x, multipliers = without_derivatives((problem, answer.x, answer.multipliers))
    near = problem.near(_flat(x), multipliers)
    assert isinstance(near, OnTangentPlane)
    curved = Lagrangian(objective, problem.layout, general).as_objective(near.multipliers)
    bare = problem.replace(region=near.region, surface=None)
    return _judge_by_hessian(curved, bare, x, errordef)(answer)


def _judge_by_hessian(
    objective: Program, problem: Objective, x0: PyTree, errordef: jax.Array
) -> Callable[[Result], Assessment]:
    """What will assess the answer. It compiles meanwhile, and most of it serves any objective."""
    layout, bare = problem.layout, problem.replace(program=None)
    eps, x0 = rounding(objective, layout), without_derivatives(x0)
    with _advising_the_metric():
        hessian = with_hessian(objective, layout, _flat(x0))
        hessian = without_derivatives(without_custom_rules(hessian))
        find = recovering_late(_hessian_at, hessian, x0)
    bare, errordef = without_derivatives((bare, errordef))
    square = jax.ShapeDtypeStruct((layout.size, layout.size), layout.dtype)
    examples = square, bare, (x0, errordef, x0, np.True_), errordef, eps
    judge = ahead(_assess, *examples, tiny=layout.size**2 <= TINY_STEP)

    def assessed(answer: Result) -> Assessment:
        x, fun, jac, success = without_derivatives(
            (answer.x, answer.fun, answer.jac, answer.success)
        )
        with _advising_the_metric():
            inputs = find(hessian, x), bare, (x, fun, jac, success), errordef, eps
        # float32 leaves too few digits to tell a small eigenvalue from rounding by its size.
        is_single = layout.dtype == np.float32 and layout.size > 1
        if not is_single or can_run_now((inputs, objective)):
            found = judge(*inputs)
            if not is_single or np.asarray(found.curvature.flaw) != Flaw.SINGULAR:
                return found
        return _assess_twice(*inputs, without_derivatives(objective))

    return assessed


@contextlib.contextmanager
def _advising_the_metric() -> Iterator[None]:
    try:
        yield
    except TypeError as error:
        error.add_note('For errors from the gradient alone, pass covariance="metric" to fit.')
        raise


@jax.jit
def _with_runaways(found: Assessment, state: State) -> Assessment:
    """A parameter on its way to infinity has no finite error."""
    runaways = state.runaways()
    curvature = found.curvature.replace(undetermined=found.curvature.undetermined | runaways)
    covariance = without(found.covariance, runaways)
    return found.replace(curvature=curvature, covariance=covariance, runaways=runaways)


def _configure(solver: Solver | None, default: Callable[..., Solver], **settings: Any) -> Solver:
    """The solver, with the settings that were given to `fit`."""
    if solver is None:
        return default(**settings)
    own = checked_method(solver).settings
    check_fixed(settings["fixed"])
    given = {name: value for name, value in settings.items() if value is not None}
    for name in given:
        if name not in own:
            raise ValueError(
                f"{type(solver).__name__} takes no {name}. Leave out solver or {name}, or choose a "
                "dense solver such as jaxvm.BFGS()."
            )
        if own[name] is not None:
            raise ValueError(f"{name} is given both to fit and to its solver. Give it once.")
    return with_settings(solver, **given)


def _check_covariance(covariance: str, solver: Solver) -> None:
    if not isinstance(covariance, str) or covariance not in ("hessian", "metric"):
        raise ValueError(f'covariance must be "hessian" or "metric", but is {covariance!r}.')
    if covariance == "metric" and not method_of(solver).dense:
        raise ValueError(
            f'covariance="metric" needs a solver that learns the whole metric, such as '
            f"jaxvm.Davidon(), but solver is {type(solver).__name__}."
        )


@bounded_jit
def _hessian_at(hessian: Program, x: PyTree) -> jax.Array:
    return call_as_kernel(call_jitted, hessian, _flat(x))[1]


@jax.jit
def _assess(*arguments: Any) -> Assessment:
    return call_as_kernel(_assess_hessian, *arguments)


_flat = jax.jit(lambda x: Layout.of(x, flat=True).pack(x))


def _assessment(
    hessian: jax.Array,
    problem: Objective,
    answer: tuple[Any, ...],
    errordef: jax.Array,
    eps: float,
    objective: Program | None = None,
) -> Assessment:
    """Given the objective, it measures the curvature along each eigenvector once more."""
    (x, fun, jac, success), layout = answer, problem.layout
    x, gradient = layout.pack(x), layout.pack_gradient(jac)
    products = None if objective is None else functools.partial(_products, objective, layout)
    curvature = from_hessian(hessian, gradient, x, problem.region, errordef, eps, products)
    noise = eps * (abs(fun) + jnp.sum(eps * (curvature.scale * x) ** 2))
    return assess(curvature, gradient, success, errordef, 8 * noise)


_assess_hessian, _assess_twice = jax.jit(_assessment), bounded_jit(_assessment)


def _products(objective: Program, layout: Layout, x: jax.Array, rows: jax.Array) -> jax.Array:
    program = reversible(objective)
    product = trace_hessian(lambda x: program(layout.unpack(x))[0], x)(x)
    return jax.lax.map(product, rows)


def _hessian_form(layout: Layout, objective: Program, x: jax.Array, root: jax.Array) -> jax.Array:
    # The curvature may be infinite in a variable that is held.
    moving = jnp.any(root != 0, axis=1)
    hessian = jnp.where(jnp.outer(moving, moving), dense_hessian(objective, layout.unpack(x)), 0)
    return matmul(root.T, matmul(hessian, root)) / 2
