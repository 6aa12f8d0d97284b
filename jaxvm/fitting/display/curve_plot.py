"""The picture of a curve fit: its data, the model with its band, the values and the residuals."""

from typing import Any

import jax
import numpy as np

from jaxvm.fitting.curves.squares import Squares
from jaxvm.fitting.display.canvas import abscissa, literal, pyplot, show_verdict, smoothly
from jaxvm.fitting.display.report import value_and_error
from jaxvm.fitting.display.summary import Findings, Summary
from jaxvm.staging.executables import bounded_jit

MOST_VALUES = 10
POINTS = {"fmt": "o", "ms": 3, "lw": 0.8, "color": "0.3", "zorder": 1}

_predict = bounded_jit(lambda model, x, xdata: model(x, xdata))


def draw_curve(squares: Squares, found: Findings, summary: Summary, ax: Any) -> Any:
    """Axes of the user's own keep their scales, and get no panel of residuals."""
    data, y = squares.data, np.asarray(squares.data.y)
    if np.iscomplexobj(y) or y.ndim != 1:
        raise ValueError(
            f"plot() draws a vector of real data, but ydata is {y.dtype}{list(y.shape)}. "
            "Use fit.propagate for the band, or name parameters for a profile or contours."
        )

    def predict(xdata: Any) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(_predict(squares.model, found.x, xdata))

    fitted, slopes = predict(data.x)
    name, places, along = abscissa(predict, data.x, fitted)
    kept = np.ones(y.size, bool) if data.kept is None else np.asarray(data.kept)
    if not kept.any():
        raise ValueError("Every point of this fit is missing, so there is nothing to draw.")
    grid, (curve, slopes) = smoothly(along, places, (fitted, slopes), kept)

    places, y, fitted, bottom = places[kept], y[kept], fitted[kept], ax
    bars = None if data.sigma is None else np.asarray(data.error_bars())[kept]
    if ax is None:
        _, (ax, bottom) = pyplot().subplots(
            2, sharex=True, height_ratios=(3, 1), figsize=(6.4, 5.6), layout="constrained"
        )
        ax.set(xscale=scale_for(places), yscale=scale_for(y))
        _draw_residuals(bottom, places, y - fitted, bars)
    ax.errorbar(places, y, bars, label="data", **POINTS)
    (line,) = ax.plot(grid, curve, label="fit")
    if summary.valid[0]:
        root = np.asarray(found.curvature.root) * np.sqrt(np.asarray(found.errordef))
        moving = root.any(axis=1)
        band = np.linalg.norm(root[moving].T @ slopes[moving], axis=0)
        shade = {"color": line.get_color(), "alpha": 0.3, "lw": 0}
        ax.fill_between(grid, curve - band, curve + band, label="± 1 error", **shade)
    ax.set_ylabel("y")
    bottom.set_xlabel(literal(name))
    draw_legend(ax, summary)
    show_verdict(ax.set_title, summary)
    return ax


def draw_legend(ax: Any, summary: Summary) -> None:
    ax.legend(
        title=literal(_values(summary)), alignment="left", fontsize="small", title_fontsize="small"
    )


def _draw_residuals(ax: Any, places: np.ndarray, residuals: np.ndarray, bars: Any) -> None:
    ax.axhline(0, color="C0", lw=1)
    if bars is None:
        ax.errorbar(places, residuals, **POINTS)
    else:
        ax.errorbar(places, residuals / bars, 1, **POINTS)
    ax.set_ylabel("data − fit" if bars is None else "(data − fit) / σ")


def _values(summary: Summary) -> str:
    lines = []
    if summary.loss is not None:
        lines.append(f"{summary.loss} loss")
    elif summary.dof is not None and summary.p_value is not None:
        lines.append(f"χ² / dof = {summary.fun[0]:.5g} / {summary.dof[0]}")
        if np.isfinite(summary.p_value[0]):
            lines[0] += f", p = {summary.p_value[0]:.2g}"
    for i, name in enumerate(summary.names[:MOST_VALUES]):
        value, error = value_and_error(summary, i)
        lines.append(f"{name} = {value} " + (error if error.startswith("±") else f"({error})"))
    if len(summary.names) > MOST_VALUES:
        lines.append(f"({len(summary.names) - MOST_VALUES} more)")
    return "\n".join([*lines, *["errors rescaled by √(χ² / dof)"] * summary.is_rescaled(0)])


def scale_for(values: np.ndarray) -> str:
    """Logarithmic if they span two decades, and lie more evenly on that scale."""
    if not 0 < 100 * values.min() <= values.max():
        return "linear"

    def unevenness(points: np.ndarray) -> float:
        shares = (np.sort(points) - points.min()) / np.ptp(points)
        return float(np.mean(abs(shares - np.linspace(0, 1, points.size))))

    return "log" if unevenness(np.log(values)) < unevenness(values) else "linear"
