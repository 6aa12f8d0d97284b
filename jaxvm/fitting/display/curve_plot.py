"""The picture of a curve fit: its data, the model with its band, the values and the residuals."""

import collections
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxvm.fitting.curves.squares import Squares
from jaxvm.fitting.display.canvas import Values, literal, pyplot, show_verdict
from jaxvm.fitting.display.report import value_and_error
from jaxvm.fitting.display.series import Measured, Series, series_of
from jaxvm.fitting.display.summary import Findings, Summary
from jaxvm.staging.executables import bounded_jit

MOST_VALUES, MOST_COLOURS = 10, 10
POINTS = {"fmt": "o", "ms": 3, "lw": 0.8, "color": "0.3", "zorder": 1}

_predict = bounded_jit(lambda model, x, xdata: model(x, xdata))
_residuals = bounded_jit(lambda squares, x: squares.plain_residuals(x, None)[0])


def draw_curve(squares: Squares, found: Findings, summary: Summary, ax: Any) -> Any:
    """Axes of the user's own keep their scales, and get no panel of residuals."""
    data, root = (
        squares.data,
        np.asarray(found.curvature.root) * np.sqrt(np.asarray(found.errordef)),
    )
    moving = root.any(axis=1)

    def predict(xdata: Any) -> Values:
        value, slopes = jax.device_get(_predict(squares.model, found.x, xdata))
        return (value, np.tensordot(root[moving].T, slopes[moving], 1))[: 1 + int(summary.valid[0])]

    y, bars, kept, x_bars = jax.device_get((data.y, data.error_bars(), data.kept, data.x_sigma))
    pulls = None
    if x_bars is not None:  # They are the distances from the curve, which count both errors.
        parts = -np.asarray(_residuals(squares, found.x)).reshape(-1, y.size)
        pulls = parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]
    measured = Measured(predict, data.x, np.asarray(y), bars, kept, x_bars, pulls)
    series, bottom = series_of(measured), None
    if ax is None:
        _, (ax, bottom) = pyplot().subplots(
            2, sharex=True, height_ratios=(3, 1), figsize=(6.4, 5.6), layout="constrained"
        )
        ax.set_xscale(scale_for(np.concatenate([each.places for each in series])))
        ax.set_yscale(scale_for(np.concatenate([each.values for each in series])))
        residual = "data − fit" if bars is None else "(data − fit) / σ"
        bottom.set_ylabel(residual if x_bars is None else "distance / σ")
    draw_series(series, ax, bottom)
    draw_legend(ax, summary)
    show_verdict(ax.set_title, summary)
    return ax


def draw_series(series: list[Series], ax: Any, bottom: Any) -> None:
    """The data and the model in `ax`, and the pulls in `bottom` if there is one."""
    count = len(series)
    colours = [f"C{number}" for number in range(count)]
    if count > MOST_COLOURS:
        colours = list(pyplot().colormaps["viridis"](np.linspace(0, 0.9, count)))
    if bottom is not None:
        bottom.axhline(0, color="C0" if count == 1 else "0.5", lw=1)
    for number, (each, colour) in enumerate(zip(series, colours, strict=True)):
        names, points, line = ("data", "fit", "± 1 error"), POINTS, {}
        if count > 1:
            is_named = count <= MOST_COLOURS or number in (0, count - 1)
            names = (literal(each.label) if is_named else "_data", "_fit", "_band")
            points, line = POINTS | {"color": colour}, {"color": colour}
        ax.errorbar(each.places, each.values, each.bars, each.x_bars, label=names[0], **points)
        if each.grid.size > each.curve.size:
            steps = {"baseline": None, "color": colour, "lw": 1.5, "zorder": 2}
            ax.stairs(each.curve, each.grid, label=names[1], **steps)
        else:
            colour = ax.plot(each.grid, each.curve, label=names[1], **line)[0].get_color()
        if each.band is not None:
            edges = each.curve - each.band, each.curve + each.band
            ax.fill_between(each.grid, *edges, label=names[2], color=colour, alpha=0.3, lw=0)
        if bottom is not None:
            bottom.errorbar(each.places, each.pulls, None if each.bars is None else 1, **points)
    ax.set_ylabel(series[0].ylabel)
    (ax if bottom is None else bottom).set_xlabel(literal(series[0].xlabel))


def draw_legend(ax: Any, summary: Summary, nuisances: Collection[int] = ()) -> None:
    title = literal(_values(summary, nuisances))
    ax.legend(title=title, alignment="left", fontsize="small", title_fontsize="small")


def _values(summary: Summary, nuisances: Collection[int]) -> str:
    lines = []
    if summary.loss is not None:
        lines.append(f"{summary.loss} loss")
    elif summary.dof is not None and summary.p_value is not None:
        lines.append(f"χ² / dof = {summary.fun[0]:.5g} / {summary.dof[0]}")
        if np.isfinite(summary.p_value[0]):
            lines[0] += f", p = {summary.p_value[0]:.2g}"
    shown = _of_interest(summary, nuisances)
    for i in shown:
        value, error = value_and_error(summary, i)
        lines.append(
            f"{summary.names[i]} = {value} " + (error if error.startswith("±") else f"({error})")
        )
    if len(summary.names) > len(shown):
        lines.append(f"({len(summary.names) - len(shown)} more)")
    return "\n".join([*lines, *["errors rescaled by √(χ² / dof)"] * summary.is_rescaled(0)])


def _of_interest(summary: Summary, nuisances: Collection[int]) -> list[int]:
    """All the parameters if they are few, and otherwise the likeliest to matter.

    Those that are fixed come last, and before them the nuisances. Otherwise a parameter yields to
    one with fewer namesakes, as `shift[12]` does to `mass`.
    """
    indices = range(len(summary.names))
    if len(indices) <= MOST_VALUES:
        return list(indices)
    stems = ["".join(letter for letter in name if not letter.isdigit()) for name in summary.names]
    namesakes = collections.Counter(stems)
    ranks = [(summary.fixed[0, i], i in nuisances, namesakes[stems[i]]) for i in indices]
    first, *rest = sorted(indices, key=ranks.__getitem__)[:MOST_VALUES]
    # A few out of many would say nothing, unless there is nothing else.
    return [first, *(i for i in rest if ranks[i][2] <= MOST_VALUES or ranks[i] == ranks[first])]


def scale_for(values: np.ndarray) -> str:
    """Logarithmic if they span two decades, and lie more evenly on that scale."""
    if not 0 < 100 * values.min() <= values.max():
        return "linear"

    def unevenness(points: np.ndarray) -> float:
        shares = (np.sort(points) - points.min()) / np.ptp(points)
        return float(np.mean(abs(shares - np.linspace(0, 1, points.size))))

    return "log" if unevenness(np.log(values)) < unevenness(values) else "linear"
