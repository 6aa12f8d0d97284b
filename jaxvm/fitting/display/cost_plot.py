"""The picture of a cost's fit: for each data set the data, the model and the pulls."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.fitting.costs.cost import Term
from jaxvm.fitting.costs.counts import Binned, Poisson, deviances
from jaxvm.fitting.costs.gaussian import LeastSquares, Normal
from jaxvm.fitting.costs.samples import Unbinned
from jaxvm.fitting.display.canvas import (
    Along,
    Values,
    abscissa,
    at_any,
    is_pointwise,
    literal,
    pyplot,
    show_verdict,
)
from jaxvm.fitting.display.curve_plot import POINTS, draw_legend, draw_series, scale_for
from jaxvm.fitting.display.report import rounded
from jaxvm.fitting.display.series import Measured, Series, series_of
from jaxvm.fitting.display.summary import Summary
from jaxvm.objective.tracing import value_and_slopes
from jaxvm.space.layout import Layout
from jaxvm.staging.executables import bounded_jit, call_jitted
from jaxvm.staging.program import trace
from jaxvm.staging.records import PyTree

MOST_BINS, POINTS_IN_A_BIN, COLUMNS, MOST_LABELS = 60, 16, 3, 40
# A histogram of samples ends so many interquartile ranges from the median, if they go on.
FARTHEST = 12

_expected = bounded_jit(lambda term, params: term.expected(params))
_slopes = bounded_jit(lambda program, x: value_and_slopes(program, x)[1])
_deviances = bounded_jit(deviances)


def draw_cost(
    terms: tuple[Term, ...], layout: Layout, x: jax.Array, summary: Summary, ax: Any
) -> Any:
    """A panel for each data set that lies along one axis, and one for all outside measurements.

    It returns `None` if there is none. Axes of the user's own keep their scales, and get no pulls.
    """
    params = layout.unpack(x)
    outside = [term for term in terms if isinstance(term, Normal)]
    found = [_panel(term, params) for term in terms if not isinstance(term, Normal)]
    measured = [row for term in outside for row in _parameters_of(term, layout, x)]
    nuisances = {row[0] for row in measured if len(row) == 1}
    if not (panels := [panel for panel in found if panel]):
        return None
    if ax is not None:
        if len(panels) > 1:
            raise ValueError(
                "ax holds one panel, but the cost has several data sets. Leave it out."
            )
        _draw(panels[0], ax, None)
        draw_legend(ax, summary, nuisances)
        show_verdict(ax.set_title, summary)
        return ax
    columns = min(len(panels), COLUMNS)
    rows, widths = -(-len(panels) // columns), [4.8] * columns + [1.6] * bool(outside)
    width = 1.6 + sum(widths) + 0.8 * bool(outside)
    height = 0.8 + max(4.8 * rows, 0.17 * min(len(measured), MOST_LABELS))
    figure = pyplot().figure(figsize=(width, height), layout="constrained")
    cells = figure.add_gridspec(
        2 * rows, len(widths), height_ratios=(3, 1) * rows, width_ratios=widths
    )
    axes = []
    for number, panel in enumerate(panels):
        row, column = divmod(number, columns)
        axes.append(top := figure.add_subplot(cells[2 * row, column]))
        _draw(panel, top, figure.add_subplot(cells[2 * row + 1, column], sharex=top))
    if outside:
        names = [_name(row, summary.names) for row in measured]
        _draw_measurements(outside, names, params, figure.add_subplot(cells[:, -1]))
    draw_legend(axes[0], summary, nuisances)
    show_verdict(figure.suptitle if len(axes) > 1 else axes[0].set_title, summary)
    return np.array(axes, object) if len(axes) > 1 else axes[0]


def _parameters_of(term: Normal, layout: Layout, x: jax.Array) -> list[list[int]]:
    """For each of its measurements, the parameters on which that depends."""
    program = trace(lambda x: term.expected(layout.unpack(x)).ravel(), x)
    return [np.flatnonzero(row).tolist() for row in np.asarray(_slopes(program, x)).T]


def _name(indices: list[int], names: tuple[str, ...]) -> str:
    listed = [names[i] for i in indices[:3]] + ["…"] * (len(indices) > 3)
    return ", ".join(listed) or "constant"


def _draw_measurements(terms: list[Normal], names: list[str], params: PyTree, ax: Any) -> None:
    """Each has a unit of its own, so only their pulls can share an axis."""
    parts = zip(*(_compared(term, params) for term in terms), strict=True)
    y, bars, fitted = (np.concatenate([each.real.ravel() for each in part]) for part in parts)
    pulls = (y - fitted) / bars
    shown = np.sort(np.argsort(-abs(pulls))[:MOST_LABELS])
    ax.axvline(0, color="C0", lw=1)
    ax.errorbar(pulls[shown], range(shown.size), xerr=1, **POINTS)
    labels = [f"{names[i]}: {' ± '.join(rounded(float(y[i]), float(bars[i])))}" for i in shown]
    ax.set_yticks(range(shown.size), [*map(literal, labels)], fontsize="small")
    some = f" (the {shown.size} largest pulls of {y.size})" * (shown.size < y.size)
    ax.set(xlabel="pull", ylabel=f"outside measurement{some}", ylim=(shown.size - 0.5, -0.5))


def _draw(panel: list[Series], ax: Any, bottom: Any) -> None:
    draw_series(panel, ax, bottom)
    if len(panel) > 1:
        ax.legend(fontsize="small")
    if bottom is None:
        return
    # Empty bins have no place on a logarithmic axis, and no say in choosing one.
    heights = np.concatenate([each.values[each.values != 0] for each in panel])
    ax.set_xscale(scale_for(np.concatenate([each.places for each in panel])))
    if heights.size and scale_for(heights) == "log":
        ax.set_yscale("log")
        ax.set_ylim(bottom=max(ax.get_ylim()[0], heights.min() / 5))
    ax.tick_params(labelbottom=False)
    bottom.set_ylabel("pull")


def _panel(term: Term, params: PyTree) -> list[Series]:
    match term:
        case Unbinned():
            return _of_samples(term, params)
        case Binned():
            return _of_histogram(term, params)
        case Poisson() if term.counts.ndim == 1:
            counts, fitted = np.asarray(term.counts), np.asarray(_expected(term, params))
            predict, pulls = _model(term.model, params, counts), _pulls_of_counts(counts, fitted)
            series = series_of(Measured(predict, term.x, counts, np.sqrt(counts), pulls=pulls))
            return [dataclasses.replace(each, ylabel="counts") for each in series]
        case LeastSquares() if term.y.ndim:
            y, bars, _ = _compared(term, params)
            return series_of(Measured(_model(term.model, params, y), term.arguments[0], y, bars))
    return []


def _model(model: Any, params: PyTree, y: np.ndarray) -> Callable[[PyTree], Values]:
    return lambda xdata: (np.broadcast_to(call_jitted(model, params, xdata), y.shape),)


def _compared(term: LeastSquares, params: PyTree) -> tuple[np.ndarray, ...]:
    bars = term.data(jnp.finfo(term.y.dtype).dtype).error_bars()
    return tuple(map(np.asarray, (term.y, bars, _expected(term, params))))


def _pulls_of_counts(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The signed roots of the deviances, which are nearly normal even for a few counts."""
    squares = np.asarray(_deviances(counts.astype(expected.dtype), expected))
    return np.sign(counts - expected) * np.sqrt(np.maximum(squares, 0))


def _of_histogram(term: Binned, params: PyTree) -> list[Series]:
    edges, counts, fitted = map(np.asarray, (term.edges, term.counts, _expected(term, params)))
    widths, pulls = np.diff(edges), _pulls_of_counts(counts, fitted)
    if not (shown := np.isfinite(widths)).any():
        return []
    edges, widths = edges[np.isfinite(edges)], widths[shown]
    even = np.allclose(widths, widths.mean(), rtol=0.01)
    unit, label = (1, "counts") if even else (widths, "counts / bin width")
    heights, bars, curve = (each[shown] / unit for each in (counts, np.sqrt(counts), fitted))
    return [Series(edges[:-1] + widths / 2, heights, bars, pulls[shown], edges, curve, "x", label)]


def _of_samples(term: Unbinned, params: PyTree) -> list[Series]:
    def predict(samples: PyTree) -> tuple[np.ndarray]:
        return (np.asarray(call_jitted(term.log_density, params, samples)),)

    (logs,) = predict(term.samples)
    name, samples, along = abscissa(predict, term.samples, logs)
    if along is None or not logs.size or not is_pointwise(along, samples, logs):
        return []
    weights = np.ones(logs.size) if term.weights is None else np.asarray(term.weights, float)
    total = weights.sum() if term.total is None else float(call_jitted(term.total, params))
    edges, grid = _bins_for(samples[weights != 0])
    curve = total * (edges[1] - edges[0]) * _density(along, grid, samples)
    fitted = curve.reshape(edges.size - 1, -1).mean(axis=1)
    counts, variances = (np.histogram(samples, edges, weights=w)[0] for w in (weights, weights**2))
    if weights.min() >= 0:
        # A sum of weights is much like a count of events of one size (Bohm and Zech, 2014).
        typical = np.sum(weights**2) / weights.sum()
        size = np.divide(variances, counts, np.full(counts.size, typical), where=counts > 0)
        pulls = _pulls_of_counts(counts / size, (fitted / size).astype(logs.dtype))
    else:
        pulls = (counts - fitted) / np.sqrt(np.where(variances > 0, variances, np.nan))
    label = "samples in a bin" if term.weights is None else "weight in a bin"
    centres = (edges[1:] + edges[:-1]) / 2
    return [Series(centres, counts, np.sqrt(variances), pulls, grid, curve, name, label)]


def _density(along: Along, grid: np.ndarray, samples: np.ndarray) -> np.ndarray:
    return np.exp(at_any(along, grid, samples)[0].astype(float))


def _bins_for(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Even edges, and as many points in each bin, at which to take the density's mean."""
    lower, median, upper = np.quantile(samples.astype(float), [0.25, 0.5, 0.75])
    reach = FARTHEST * (upper - lower) or np.inf
    low, high = max(float(samples.min()), median - reach), min(float(samples.max()), median + reach)
    count = int(np.clip(np.sqrt(samples.size), 5, MOST_BINS))
    if np.all(samples == np.round(samples)) and high - low < 100 * MOST_BINS:
        # The density may be a probability, which only whole numbers have.
        low, span = np.floor(low), np.ceil(high) - np.floor(low) + 1
        width = np.ceil(span / MOST_BINS)
        edges = low - 0.5 + width * np.arange(np.ceil(span / width) + 1)
        return edges, np.arange(low, edges[-1])
    fine = np.linspace(low, high if high > low else low + 1, count * POINTS_IN_A_BIN + 1)
    return fine[::POINTS_IN_A_BIN], (fine[1:] + fine[:-1]) / 2
