"""`curve_fit`: fit a model to data by least squares."""

from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp

from jaxvm.diagnostics.monitor import Monitor
from jaxvm.drivers.loop import Stop
from jaxvm.fitting.curves.gaps import read_by_policy
from jaxvm.fitting.curves.losses import read_loss
from jaxvm.fitting.curves.model import trace_model, warn_if_swapped
from jaxvm.fitting.least_squares import Options, fit_squares, read_limits
from jaxvm.fitting.lost_digits import checked_curve
from jaxvm.fitting.result import Fit, labelled
from jaxvm.objective.constraints import General
from jaxvm.space.any_start import takes_any_start
from jaxvm.space.checks import Number, explains_keywords
from jaxvm.space.feasible.box import Bounds
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout, as_parameters, in_one_precision
from jaxvm.staging.debugging import suspends_debugging
from jaxvm.staging.records import PyTree, at_trace_time, is_traced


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
    matrix_free: bool | None = None,
    x_sigma: Any = None,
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
        matrix_free: As for `least_squares`.
        x_sigma: The errors of `xdata`: one number, an array like it or, for a dict or data frame,
            a dict that names the uncertain columns. The fit then minimizes the points' weighted
            distances from the curve. Give `sigma` too, which is otherwise 1 in the units of y.

    >>> import jaxvm
    >>> def line(p, x):
    ...     return p["slope"] * x + p["offset"]
    >>> fit = jaxvm.curve_fit(line, [0, 1, 2, 3], [1, 3, 4, 7], {"slope": 1, "offset": 0})
    >>> print(f"{fit.x['slope']:.2f} ± {fit.errors['slope']:.2f}")
    1.90 ± 0.26
    """
    p0 = in_one_precision(as_parameters(p0, "p0"))
    layout = Layout.of(p0, flat=True)
    data, inputs = read_by_policy(nan_policy, model, p0, xdata, ydata, sigma, x_sigma)
    robust = read_loss(loss, loss_scale, data.correlated, layout.dtype)
    region, general = read_limits(p0, fixed, constraints, bounds, equalities, inequalities)
    _check_enough_points(data.count, layout, region, general)
    fit, predict = fit_squares(
        lambda p0, layout: trace_model(model, layout, p0, data, inputs),
        p0,
        data,
        robust,
        region,
        general,
        Options(absolute_sigma, max_evals, monitor, history, stop, time_limit, matrix_free),
    )
    warn_if_swapped(model, p0, data, fit.fun)
    return checked_curve(fit, model, data, inputs, predict, robust)


def _check_enough_points(
    count: Any, layout: Layout, region: Region, general: General | None
) -> None:
    with at_trace_time():
        if not is_traced(count) and count < layout.size:
            equations = 0 if general is None else general.rows.equalities
            free = region.freedom(jnp.zeros(layout.size, layout.dtype)) - equations
            if not is_traced(free) and count < free:
                raise ValueError(
                    f"There are fewer points than parameters: ydata has {count}, and p0 has {free} "
                    "that are free. Fit more points, or fix some parameters."
                )
