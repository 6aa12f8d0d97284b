"""Pictures of a fit, drawn with Matplotlib."""

from typing import Any, Protocol

import jax
import numpy as np

from jaxvm.fitting.display.canvas import axes_or_new, literal, pyplot, show_verdict
from jaxvm.fitting.display.cost_plot import draw_cost
from jaxvm.fitting.display.curve_plot import draw_curve
from jaxvm.fitting.display.summary import Findings, summarize
from jaxvm.fitting.problems import Curve

MOST_PANELS = 8


class Profiles(Protocol):
    """What a picture asks a fit to compute. A parameter is given by its index."""

    @property
    def names(self) -> tuple[str, ...]: ...

    def profile(self, name: int) -> tuple[jax.Array, jax.Array]: ...

    def interval(self, name: int) -> tuple[jax.Array, jax.Array]: ...

    def contour(self, first: int, second: int, *, confidence: float) -> jax.Array: ...


def draw(fit: Profiles, found: Findings, indices: list[int], triangle: bool, ax: Any) -> Any:
    problem, summary = found.problem, summarize(found)
    if not triangle and len(indices) in (1, 2):
        if len(indices) == 1:
            ax = draw_profile(fit, found, indices[0], ax)
        else:
            ax = draw_contours(fit, (indices[0], indices[1]), np.asarray(found.x), ax)
        show_verdict(ax.set_title, summary)
        return ax
    if isinstance(problem, Curve) and summary.has_data and not (triangle or indices):
        return draw_curve(problem.squares, found, summary, ax)
    if found.terms and not (triangle or indices):
        axes = draw_cost(found.terms, problem.layout, found.x, summary, ax)
        if axes is not None:
            return axes
    if ax is not None:
        raise ValueError("ax holds one panel: name one parameter for its profile, or two.")
    free = np.flatnonzero(~np.asarray(problem.region.immobile(found.x)))
    axes = draw_triangle(fit, found, indices or free.tolist())
    show_verdict(axes[0, 0].figure.suptitle, summary)
    return axes


def draw_profile(fit: Profiles, found: Findings, index: int, ax: Any) -> Any:
    """The profile beside the parabola that the error implies, and the interval of one error."""
    ax = axes_or_new(ax)
    value, error = float(found.x[index]), np.sqrt(float(found.covariance[index, index]))
    grid, fun = map(np.asarray, fit.profile(index))
    unit = float(found.errordef)
    if found.curvature.spread is not None and 0 < error < np.inf:
        unit = error**2 / np.sum(np.asarray(found.curvature.root)[index] ** 2)
    ax.plot(grid, (fun - float(found.fun)) / unit, label="profile")
    if 0 < error < np.inf:
        ax.plot(grid, ((grid - value) / error) ** 2, "--", color="0.5", lw=1, label="parabola")
    ends = np.clip(np.asarray(fit.interval(index)), grid[0], grid[-1])
    if np.isfinite(ends).all():
        ax.axvspan(*ends, alpha=0.15, lw=0, label="interval")
    ax.axhline(1, color="0.5", lw=0.5)
    ax.set(xlabel=literal(fit.names[index]), ylabel="rise / errordef")
    ax.set_ylim(bottom=0)
    ax.legend()
    return ax


def draw_contours(fit: Profiles, pair: tuple[int, int], x: np.ndarray, ax: Any) -> Any:
    """The regions that hold both true values with 68% and 95% confidence."""
    ax = axes_or_new(ax)
    for confidence, style in (0.68, "-"), (0.95, "--"):
        curve = np.asarray(fit.contour(*pair, confidence=confidence))
        ax.plot(*curve.T, style, color="C0", label=f"{confidence:.0%}")
    ax.plot(x[pair[0]], x[pair[1]], "+", color="0.2")
    ax.set(xlabel=literal(fit.names[pair[0]]), ylabel=literal(fit.names[pair[1]]))
    ax.legend()
    return ax


def draw_triangle(fit: Profiles, found: Findings, free: list[int]) -> Any:
    """Every free parameter's profile on the diagonal, and every pair's contours below it."""
    if not 0 < len(free) <= MOST_PANELS:
        raise ValueError(
            f"plot() draws 1 to {MOST_PANELS} free parameters, but there are {len(free)}. Name the "
            "ones to draw."
        )
    count = len(free)
    size = (max(2.4 * count, 4.8),) * 2
    figure, axes = pyplot().subplots(
        count, count, figsize=size, squeeze=False, layout="constrained"
    )
    for (row, column), ax in np.ndenumerate(axes):
        i, j = free[column], free[row]
        if column > row:
            ax.set_axis_off()
            continue
        if i == j:
            draw_profile(fit, found, i, ax)
        else:
            draw_contours(fit, (i, j), np.asarray(found.x), ax)
        ax.get_legend().remove()
    figure.legend(
        handles=[handle for ax in axes[:2, 0] for handle in ax.get_legend_handles_labels()[0]]
    )
    return axes
