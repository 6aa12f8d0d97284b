"""`least_squares`, and the fit of a sum of squares that it shares with `curve_fit`."""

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
from jaxvm.fitting.build_fit import assemble
from jaxvm.fitting.curve_errors import Conclusion, from_scatter, jacobian_form, robust_errors
from jaxvm.fitting.curves.constrained_search import ConstrainedSearch
from jaxvm.fitting.curves.data import Data
from jaxvm.fitting.curves.losses import Loss, read_loss, shrunk
from jaxvm.fitting.curves.residuals import Residuals, Zeros, read_zeros, trace_residuals
from jaxvm.fitting.curves.search import Outline, Search
from jaxvm.fitting.curves.squares import Squares
from jaxvm.fitting.display.messages import CURVE_ADVICE
from jaxvm.fitting.lost_digits import checked_residuals
from jaxvm.fitting.problems import Curve, Surface
from jaxvm.fitting.result import Fit, labelled
from jaxvm.objective.constraints import General, trace_constraints
from jaxvm.objective.tracing import trace_for_each_device, with_slopes
from jaxvm.space.any_start import amending_result, takes_any_start
from jaxvm.space.checks import Number, as_limit, check_fixed, explains_keywords
from jaxvm.space.feasible.box import Bounds
from jaxvm.space.feasible.reading import check_consistent, never_pairs, read_bounds, read_region
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout, as_parameters, in_one_precision
from jaxvm.staging.debugging import replay, suspends_debugging, wants_replay
from jaxvm.staging.executables import ahead, bounded_jit, is_under_trace
from jaxvm.staging.linalg import matmul
from jaxvm.staging.program import Program, trace
from jaxvm.staging.records import PyTree, is_traced, without_derivatives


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
    options = Options(absolute_sigma, max_evals, monitor, history, stop, time_limit)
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
    described = without_derivatives((data, p0, loss))
    outline_of = ahead(_outline, *described)  # It compiles while the model is traced.
    predict, p0, layout = trace_for_each_device(trace_at, p0, (data, region, general), flat=True)

    def chi_square(params: PyTree) -> tuple[jax.Array, None]:
        residuals = shrunk(loss, data.weigh(predict(layout.pack(params), data.x) - data.y))
        return matmul(residuals, residuals), None

    squares = Squares(
        with_slopes(predict, layout.pack(p0), data.x), data, loss, alone=not is_under_trace()
    )
    limit = jnp.asarray(as_limit("max_evals", options.max_evals, 1), jnp.int32)
    problem = Curve(region, layout, squares, limit, surface=Surface.of(general, layout))
    absolute = jnp.asarray(options.absolute_sigma, bool)
    posed = _pose(problem, p0, outline_of(*described), absolute)
    posed = posed.replace(stop=trace_stop(options.stop, layout))
    with amending_result(lambda result: result.replace(aux=None)):
        result = solve(posed, options.monitor, options.history, options.time_limit, CURVE_ADVICE)
    (found, dof), result = result.aux, result.replace(aux=None)
    if wants_replay():
        replay(predict, layout.pack(result.x), data.x)
        if general is not None:
            replay(general.program, layout.pack(result.x))
    if region.fixed is not None:
        result = result.replace(jac=_whole_gradient(*without_derivatives((problem, result.x))))

    if is_traced((squares, region, p0, general)):
        objective = trace(chi_square, layout.example())
        conditions = Conditions(objective, p0, layout, region, general=general)
        result = with_derivatives(result, conditions)
    errordef, chi2 = from_scatter(result.fun, dof, absolute), None
    if loss is not None:
        errordef, chi2, found = robust_errors(
            problem, result.replace(history=None), found, dof, absolute
        )
    fit = assemble(result, found, problem, errordef, dof, (jacobian_form, problem))
    return fit.replace(_absolute=absolute, _chi2=chi2), predict


def _pose(curve: Curve, p0: PyTree, outline: Outline, absolute: jax.Array) -> Problem:
    count = _as_count(curve.squares.data.count)
    spread = None if isinstance(curve.squares.data, Zeros) else outline.spread
    conclusion = Conclusion(curve.region, count, spread, absolute)
    if curve.surface is None:
        method = Search(outline=outline, max_evals=curve.max_evals)
        return Problem(method, curve.region, curve.squares, p0, conclusion=conclusion)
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
    r, columns = problem.squares.residuals(problem.layout.pack(x), None)
    return problem.layout.unpack_gradient(2 * matmul(columns, r))
