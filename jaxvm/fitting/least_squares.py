"""`least_squares`, and the fit of a sum of squares that it shares with `curve_fit`."""

import enum
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.derivatives.rule import Conditions, with_derivatives
from jaxvm.diagnostics.monitor import Monitor
from jaxvm.drivers.loop import Problem, Stop
from jaxvm.drivers.minimize import solve
from jaxvm.drivers.posing import trace_stop
from jaxvm.fitting.build_fit import as_fit, assemble
from jaxvm.fitting.curve_errors import (
    Conclusion,
    LargeConclusion,
    from_scatter,
    jacobian_form,
    robust_errors,
)
from jaxvm.fitting.curves.constrained_search import ConstrainedSearch
from jaxvm.fitting.curves.data import Data
from jaxvm.fitting.curves.losses import Loss, read_loss
from jaxvm.fitting.curves.orthogonal import feet_at, following, total_loss, with_x_errors
from jaxvm.fitting.curves.residuals import Residuals, Zeros, read_zeros, trace_residuals
from jaxvm.fitting.curves.search import BriefSearch, Outline, Search, Stages
from jaxvm.fitting.curves.squares import LargeSquares, Squares
from jaxvm.fitting.display.messages import CURVE_ADVICE, RESIDUAL_ADVICE
from jaxvm.fitting.errors.on_demand import NotFormed
from jaxvm.fitting.large_fit import LargeFit
from jaxvm.fitting.lost_digits import checked_residuals
from jaxvm.fitting.problems import Curve, LargeCurve, Surface
from jaxvm.fitting.result import Fit, labelled
from jaxvm.methods.least_squares.matrix_free import MatrixFreeGaussNewton
from jaxvm.objective.constraints import General, trace_constraints
from jaxvm.objective.tracing import trace_for_each_device, with_changes, with_slopes
from jaxvm.space.any_start import amending_result, takes_any_start
from jaxvm.space.checks import Number, as_limit, as_switch, check_fixed, explains_keywords, warn
from jaxvm.space.feasible.box import Bounds
from jaxvm.space.feasible.reading import check_consistent, never_pairs, read_bounds, read_region
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout, as_parameters, in_one_precision
from jaxvm.staging.debugging import replay, suspends_debugging, wants_replay
from jaxvm.staging.executables import ahead, bounded_jit, is_under_trace
from jaxvm.staging.program import Program, trace
from jaxvm.staging.records import PyTree, is_traced, without_derivatives

# A step by the singular values takes a tenth of a second with few parameters, and ten seconds with
# the most. Beyond those, or with more entries than fit in 2 GB, no Jacobian is formed.
FEW_PARAMETERS, MOST_PARAMETERS, MOST_ENTRIES = 500, 2500, 2**28
# Bare residuals suggest no values, and random ones find nothing among more parameters than this.
MOST_GUESSED = 20


class Plan(enum.Enum):
    """When the Jacobian is formed."""

    FACTORED = enum.auto()  # for each step
    FACTORED_ONCE = enum.auto()  # at the answer, for the covariance
    MATRIX_FREE = enum.auto()  # never


@explains_keywords
@takes_any_start("x0", label=labelled)
@suspends_debugging
def least_squares(
    residuals: Residuals,
    x0: PyTree,
    args: Any = (),
    *,
    sigma: PyTree = None,
    absolute_sigma: bool = False,
    fixed: PyTree = None,
    constraints: Any = None,
    bounds: Bounds | None = None,
    max_evals: Number | None = 10_000,
    monitor: Monitor | None = None,
    history: bool | int = False,
    stop: Stop | None = None,
    time_limit: float | None = None,
    equalities: Callable[..., PyTree] | None = None,
    inequalities: Callable[..., PyTree] | None = None,
    loss: Literal["linear", "soft_l1", "huber", "cauchy"] = "linear",
    loss_scale: Number = 1.0,
    matrix_free: bool | None = None,
) -> Fit:
    """Minimize the sum of the squares of `residuals(x, *args)`, with errors from the Jacobian.

    `fun` is that sum, which is twice SciPy's `cost`.

    Args:
        residuals: A function written in JAX. It returns any pytree of real or complex arrays.
        x0: The start: any pytree of numbers and arrays, or an Equinox or NNX model.
        args: Further arguments of `residuals`, as for `minimize`.
        sigma: The errors by which the residuals are divided: one number, or a pytree or prefix
            like the residuals, in which a name left out is 1.
        absolute_sigma: Whether the residuals, so divided, are known to have unit variance. If
            not, the covariance is scaled by χ² / dof.
        fixed, constraints, bounds, max_evals, loss, loss_scale: As for `curve_fit`.
        monitor, history, stop, time_limit, equalities, inequalities: As for `minimize`.
        matrix_free: Whether to do without the Jacobian, and find errors only when they are asked
            for by name. By default that is so beyond 2,500 parameters.

    >>> import jax.numpy as jnp, jaxvm
    >>> def off_circle(p, x, y):
    ...     return jnp.hypot(x - p["x"], y - p["y"]) - p["radius"]
    >>> x, y = jnp.array([3.1, 1.0, -0.9, 1.0, 2.4]), jnp.array([0.0, 2.0, 0.0, -2.1, 1.4])
    >>> fit = jaxvm.least_squares(off_circle, {"x": 0.5, "y": 0.5, "radius": 1}, (x, y))
    >>> print(f"{fit.x['radius']:.2f} ± {fit.errors['radius']:.2f}")
    2.02 ± 0.03
    """
    x0 = in_one_precision(as_parameters(x0))
    layout = Layout.of(x0, flat=True)
    traced, shapes = trace_residuals(residuals, layout, x0, args)

    def trace_at(x: PyTree, layout: Layout) -> Program:
        return traced if x is x0 else trace_residuals(residuals, layout, x, args)[0]

    data = read_zeros(shapes, sigma, layout.dtype)
    robust = read_loss(loss, loss_scale, False, layout.dtype)
    limits = read_limits(x0, fixed, constraints, bounds, equalities, inequalities, args)
    options = Options(absolute_sigma, max_evals, monitor, history, stop, time_limit, matrix_free)
    fit, _ = fit_squares(trace_at, x0, data, robust, *limits, options)
    return checked_residuals(fit, residuals, args, data, traced, robust)


class Options(NamedTuple):
    """As the user gave them."""

    absolute_sigma: bool
    max_evals: Number | None
    monitor: Monitor | None
    history: bool | int
    stop: Stop | None
    time_limit: float | None
    matrix_free: bool | None


def read_limits(
    x0: PyTree,
    fixed: PyTree,
    constraints: Any,
    bounds: Any,
    equalities: Callable[..., PyTree] | None,
    inequalities: Callable[..., PyTree] | None,
    args: Any = (),
) -> tuple[Region, General | None]:
    """Where the parameters may go."""
    layout, general = Layout.of(x0, flat=True), None
    if equalities is not None or inequalities is not None:
        general = trace_constraints(equalities, inequalities, layout, args)
    check_fixed(fixed)
    region = read_region(layout, read_bounds(layout, never_pairs(bounds)), fixed, constraints)
    check_consistent(region, layout, x0)
    return region, general


def fit_squares(
    trace_at: Callable[[PyTree, Layout], Program],
    p0: PyTree,
    data: Data,
    loss: Loss | None,
    region: Region,
    general: General | None,
    options: Options,
) -> tuple[Fit, Program]:
    """Fit the model that `trace_at(p0, layout)` gives, and return that too."""
    size = Layout.of(p0, flat=True).size
    plan = _plan(options.matrix_free, size, data, region, general)
    described = without_derivatives((data, p0, loss))
    # It compiles while the model is traced.
    outline_of = ahead(_outline, *described) if plan is Plan.FACTORED else _outline
    predict, p0, layout = trace_for_each_device(trace_at, p0, (data, region, general), flat=True)
    x0, absolute = layout.pack(p0), jnp.asarray(options.absolute_sigma, bool)
    limit = jnp.asarray(as_limit("max_evals", options.max_evals, 1), jnp.int32)

    large = None if plan is Plan.FACTORED else _large_squares(predict, x0, data, loss)
    if large is None and plan is not Plan.FACTORED:
        _object(options.matrix_free, plan, size, "a model that JAX cannot differentiate both ways")
    problem: Curve
    if large is not None and plan is Plan.MATRIX_FREE:
        problem = LargeCurve(region, layout, large, limit)
    else:
        squares = Squares(with_slopes(predict, x0, data.x), data, loss, alone=not is_under_trace())
        if data.x_sigma is not None:
            squares = with_x_errors(squares, predict, x0)
        problem = Curve(region, layout, squares, limit, surface=Surface.of(general, layout))
    if large is None:
        posed = _pose(problem, p0, outline_of(*described), absolute)
    else:
        posed = _pose_large(problem, large, p0, absolute)

    posed = posed.replace(stop=trace_stop(options.stop, layout))
    advice = RESIDUAL_ADVICE if isinstance(data, Zeros) else CURVE_ADVICE
    with amending_result(lambda result: result.replace(aux=None)):
        result = solve(posed, options.monitor, options.history, options.time_limit, advice)
    (found, dof), result = result.aux, result.replace(aux=None)
    if wants_replay():
        replay(predict, layout.pack(result.x), data.x)
        if general is not None:
            replay(general.program, layout.pack(result.x))
    if region.fixed is not None:
        result = result.replace(jac=_whole_gradient(*without_derivatives((problem, result.x))))

    if is_traced((problem.squares, region, p0, general)):
        feet = feet_at(predict, layout.pack(result.x), data)

        def chi_square(params: PyTree) -> tuple[jax.Array, None]:
            x = layout.pack(params)
            return total_loss(predict, x, data, loss, following(predict, x, data, feet)), None

        objective = trace(chi_square, layout.example())
        conditions = Conditions(objective, p0, layout, region, general=general)
        result = with_derivatives(result, conditions)
    errordef, chi2 = from_scatter(result.fun, dof, absolute), None
    if loss is not None:
        errordef, chi2, found = robust_errors(
            problem, result.replace(history=None), found, dof, absolute
        )
    if isinstance(problem, LargeCurve):
        fit = as_fit(LargeFit, result, found, problem, errordef, dof, NotFormed())
    else:
        fit = assemble(result, found, problem, errordef, dof, (jacobian_form, problem))
    return fit.replace(_absolute=absolute, _chi2=chi2), predict


def _plan(
    matrix_free: bool | None, size: int, data: Data, region: Region, general: General | None
) -> Plan:
    if matrix_free is not None:
        plan = Plan.MATRIX_FREE if as_switch("matrix_free", matrix_free) else Plan.FACTORED
    elif size <= FEW_PARAMETERS:
        plan = Plan.FACTORED
    elif size > MOST_PARAMETERS or size * data.y.size > MOST_ENTRIES:
        plan = Plan.MATRIX_FREE
    else:
        # A curve's basis is often dense and ill conditioned, and its further starts need the rank.
        plan = Plan.FACTORED_ONCE if isinstance(data, Zeros) else Plan.FACTORED
    if general is not None:
        obstacle = "equalities or inequalities"
    elif region.box is not None and region.constraints is not None:
        obstacle = "both bounds and constraints"
    elif data.x_sigma is not None:
        obstacle = "x_sigma"
    else:
        return plan
    _object(matrix_free, plan, size, obstacle)
    return Plan.FACTORED


def _object(matrix_free: bool | None, plan: Plan, size: int, obstacle: str) -> None:
    """Say that the Jacobian must be formed after all."""
    if matrix_free:
        raise ValueError(f"matrix_free=True cannot serve a fit with {obstacle}. Leave it out.")
    if plan is Plan.MATRIX_FREE:
        warn(
            f"A fit with {obstacle} forms its Jacobian, which for {size} parameters takes much "
            "time and memory. Pass matrix_free=False to silence this warning."
        )


def _large_squares(
    predict: Program, x: jax.Array, data: Data, loss: Loss | None
) -> LargeSquares | None:
    """`None` if JAX lacks one of the two products, as it does for a `while_loop`."""
    try:
        squares = LargeSquares(with_changes(predict, x, data.x), data, loss)
        _both_products.trace(*without_derivatives((squares, x)))
    except (NotImplementedError, TypeError, ValueError):
        return None
    return squares


@bounded_jit
def _both_products(squares: LargeSquares, x: jax.Array) -> jax.Array:
    jacobian = squares.jacobian(x, None)
    return jacobian.transposed_times(jacobian.times(x))


def _pose_large(curve: Curve, squares: LargeSquares, p0: PyTree, absolute: jax.Array) -> Problem:
    region, count = curve.region, _as_count(squares.data.count)
    method = MatrixFreeGaussNewton(squares=squares, max_evals=curve.max_evals)
    posed = Problem(method, region, squares, p0)
    if isinstance(curve, LargeCurve):
        return posed.replace(conclusion=LargeConclusion(region, count, absolute))
    return posed.replace(conclusion=Conclusion(region, count, None, absolute, curve))


def _pose(curve: Curve, p0: PyTree, outline: Outline, absolute: jax.Array) -> Problem:
    count = _as_count(curve.squares.data.count)
    spread = None if isinstance(curve.squares.data, Zeros) else outline.spread
    conclusion = Conclusion(
        curve.region, count, spread, absolute, along_x=curve.squares.data.along_x
    )
    if curve.surface is None:
        staged = curve.squares.distances is not None
        brief = spread is None and curve.layout.size > MOST_GUESSED
        search = BriefSearch if brief else Search
        method = search(outline=outline, max_evals=curve.max_evals, has_x_errors=staged)
        objective = Stages(curve.squares) if staged else curve.squares
        return Problem(method, curve.region, objective, p0, conclusion=conclusion)
    scales = _first_scales(*without_derivatives((curve, p0)))
    posed = curve.surface.pose(curve, curve.region, p0, scales, curve.max_evals)
    searching = ConstrainedSearch(**vars(posed.method), squares=curve.squares, outline=outline)
    return posed.replace(method=searching, conclusion=conclusion.replace(curve=curve))


@bounded_jit
def _first_scales(curve: Curve, p0: PyTree) -> jax.Array:
    """Those of the Gauss–Newton Hessian's diagonal, which no choice of units can spoil."""
    x = curve.region.clip(curve.layout.pack(p0))
    return 0.5**0.5 / jnp.linalg.norm(curve.squares.residuals(x, curve.region.fixed)[1], axis=1)


@bounded_jit
def _outline(data: Data, p0: PyTree, loss: Loss | None) -> Outline:
    return Outline.of(data, Layout.of(p0, flat=True).pack(p0), loss)


def _as_count(count: Any) -> Any:
    return count if is_traced(count) else np.int32(count)


@bounded_jit
def _whole_gradient(problem: Curve, x: PyTree) -> PyTree:
    gradient = problem.squares.value_and_grad(problem.layout.pack(x), None)[1]
    return problem.layout.unpack_gradient(gradient)
