"""`curve_fit`: fit a model to data by least squares."""

from collections.abc import Callable
from typing import Any, Literal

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
from jaxvm.fitting.curves.gaps import read_by_policy
from jaxvm.fitting.curves.losses import Loss, read_loss, shrunk
from jaxvm.fitting.curves.model import trace_model, warn_if_swapped
from jaxvm.fitting.curves.search import Outline, Search
from jaxvm.fitting.curves.squares import Squares
from jaxvm.fitting.display.messages import CURVE_ADVICE
from jaxvm.fitting.lost_digits import checked_curve
from jaxvm.fitting.problems import Curve, Surface
from jaxvm.fitting.result import Fit, labelled
from jaxvm.objective.constraints import trace_constraints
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
from jaxvm.staging.program import trace
from jaxvm.staging.records import PyTree, at_trace_time, is_traced, without_derivatives


@explains_keywords
@takes_any_start("p0", label=labelled)
@suspends_debugging
def curve_fit(
    model: Callable[[PyTree, Any], Any],
    xdata: Any,
    ydata: Any,
    p0: PyTree,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    fixed: PyTree = None,
    constraints: Any = None,
    bounds: Bounds | None = None,
    max_evals: Number | None = 10_000,
    monitor: Monitor | None = None,
    history: bool | int = False,
    stop: Stop | None = None,
    time_limit: float | None = None,
    equalities: Callable[[PyTree], PyTree] | None = None,
    inequalities: Callable[[PyTree], PyTree] | None = None,
    loss: Literal["linear", "soft_l1", "huber", "cauchy"] = "linear",
    loss_scale: Number = 1.0,
    nan_policy: Literal["raise", "omit"] = "raise",
) -> Fit:
    """Fit `model(params, xdata)` to `ydata` by least squares, with errors from the Jacobian.

    If the descent from `p0` ends badly, other starts are tried, and the best end is kept.

    Args:
        model: A function written in JAX, whose value has the shape of `ydata`.
        xdata: An array, list or pandas column, or a dict or data frame of them. The model receives
            JAX arrays in the precision of `p0`, and integers as floats.
        ydata: The measurements.
        p0: The start: any pytree of numbers and arrays, or an Equinox or NNX model. The keys of a
            dict or a pandas Series name the parameters.
        sigma: The errors of `ydata`: one number, one for each point, or a covariance matrix.
        absolute_sigma: Whether `sigma` is to be believed. If not, it gives only the points'
            relative weights, and the covariance is scaled by χ² / dof.
        fixed: A pytree of booleans like `p0`, true for parameters that keep their starting values.
            Here and in `bounds`, a dict may name only some of them.
        constraints: An affine function of the parameters that must be zero, or `(A, b)` for
            `A @ ravel(params) == b`, where a dict's keys are sorted.
        bounds: `(lower, upper)`, each `None`, a scalar or a pytree like `p0`.
        max_evals: The limit on evaluations of the model with its Jacobian, in all tries together.
        monitor, history: As for `minimize`. They follow every try, so χ² may rise between two.
        stop, time_limit: As for `minimize`.
        equalities, inequalities: Functions of the parameters alone, whose values are to be zero,
            and zero or more. With either, `SQP` makes the descents.
        loss: What a weighted residual costs: by default its square. The others grow more slowly,
            so that outliers pull less, and take the errors from the residuals. With
            `absolute_sigma`, those are never less than `sigma` gives by least squares.
        loss_scale: The residual, in units of `sigma`, at which a robust loss departs from a square.
        nan_policy: "omit" leaves out the points that are NaN or masked, in any of the data.

    >>> import jaxvm
    >>> def line(p, x):
    ...     return p["slope"] * x + p["offset"]
    >>> fit = jaxvm.curve_fit(line, [0, 1, 2, 3], [1, 3, 4, 7], {"slope": 1, "offset": 0})
    >>> print(f"{fit.x['slope']:.2f} ± {fit.errors['slope']:.2f}")
    1.90 ± 0.26
    """
    p0 = in_one_precision(as_parameters(p0, "p0"))
    layout = Layout.of(p0, flat=True)
    data, inputs = read_by_policy(nan_policy, model, p0, xdata, ydata, sigma)
    robust = read_loss(loss, loss_scale, data.correlated, layout.dtype)
    described = without_derivatives((data, p0, robust))
    outline_of = ahead(_outline, *described)  # It compiles while the model is traced.
    general = None
    if equalities is not None or inequalities is not None:
        general = trace_constraints(equalities, inequalities, layout, ())
    equations = 0 if general is None else general.rows.equalities
    region = _read_region(layout, p0, fixed, constraints, bounds, data.count, equations)
    predict, p0, layout = trace_for_each_device(
        lambda p0, layout: trace_model(model, layout, p0, data, inputs),
        p0,
        (data, region, general),
        flat=True,
    )

    def chi_square(params: PyTree) -> tuple[jax.Array, None]:
        residuals = shrunk(robust, data.weigh(predict(layout.pack(params), data.x) - data.y))
        return matmul(residuals, residuals), None

    squares = Squares(
        with_slopes(predict, layout.pack(p0), data.x), data, robust, alone=not is_under_trace()
    )
    limit = jnp.asarray(as_limit("max_evals", max_evals, 1), jnp.int32)
    problem = Curve(region, layout, squares, limit, surface=Surface.of(general, layout))
    absolute = jnp.asarray(absolute_sigma, bool)
    posed = _pose(problem, p0, outline_of(*described), absolute)
    posed = posed.replace(stop=trace_stop(stop, layout))
    with amending_result(lambda result: result.replace(aux=None)):
        result = solve(posed, monitor, history, time_limit, CURVE_ADVICE)
    (found, dof), result = result.aux, result.replace(aux=None)
    if wants_replay():
        replay(predict, layout.pack(result.x), data.x)
        if general is not None:
            replay(general.program, layout.pack(result.x))
    if region.fixed is not None:
        result = result.replace(jac=_whole_gradient(*without_derivatives((problem, result.x))))
    warn_if_swapped(model, p0, data, result.fun)

    if is_traced((squares, region, p0, general)):
        objective = trace(chi_square, layout.example())
        conditions = Conditions(objective, p0, layout, region, general=general)
        result = with_derivatives(result, conditions)
    errordef, chi2 = from_scatter(result.fun, dof, absolute), None
    if robust is not None:
        errordef, chi2, found = robust_errors(
            problem, result.replace(history=None), found, dof, absolute
        )
    fit = assemble(result, found, problem, errordef, dof, (jacobian_form, problem))
    fit = fit.replace(_absolute=absolute, _chi2=chi2)
    return checked_curve(fit, model, data, inputs, predict, robust)


def _read_region(
    layout: Layout,
    p0: PyTree,
    fixed: PyTree,
    constraints: Any,
    bounds: Any,
    count: Any,
    equations: int,
) -> Region:
    check_fixed(fixed)
    region = read_region(layout, read_bounds(layout, never_pairs(bounds)), fixed, constraints)
    check_consistent(region, layout, p0)
    with at_trace_time():
        if not is_traced(count) and count < layout.size:
            free = region.freedom(jnp.zeros(layout.size, layout.dtype)) - equations
            if not is_traced(free) and count < free:
                raise ValueError(
                    f"There are fewer points than parameters: ydata has {count}, and p0 has {free} "
                    "that are free. Fit more points, or fix some parameters."
                )
    return region


def _pose(curve: Curve, p0: PyTree, outline: Outline, absolute: jax.Array) -> Problem:
    count = _as_count(curve.squares.data.count)
    conclusion = Conclusion(curve.region, count, outline.spread, absolute)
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
