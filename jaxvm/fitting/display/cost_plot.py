"""The picture of a cost's fit: for each data set the data, the model and the pulls."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvm.fitting.costs.cost import Term
from jaxvm.fitting.costs.counts import Binned, Poisson, deviances
from jaxvm.fitting.costs.gaussian import LeastSquares, Normal
from jaxvm.fitting.costs.samples import Unbinned
from jaxvm.fitting.display.canvas import (
    Along,
    abscissa,
    at_any,
    is_pointwise,
    literal,
    pyplot,
    show_verdict,
    smoothly,
)
from jaxvm.fitting.display.curve_plot import POINTS, draw_legend, scale_for
from jaxvm.fitting.display.report import rounded
from jaxvm.fitting.display.summary import Summary
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.records import PyTree

MOST_BINS, POINTS_IN_A_BIN, COLUMNS, MOST_LABELS = 60, 16, 3, 25
# A histogram of samples ends so many interquartile ranges from the median, if they go on.
FARTHEST = 12

_call = bounded_jit(lambda function, *arguments: function(*arguments))
_expected = bounded_jit(lambda term, params: term.expected(params))
_deviances = bounded_jit(deviances)


@dataclasses.dataclass(frozen=True)
class Panel:
    """One data set, ready to draw."""

    places: np.ndarray
    values: np.ndarray
    bars: np.ndarray
    pulls: np.ndarray
    grid: np.ndarray  # where the model is drawn: the bins' edges, if they outnumber `curve`
    curve: np.ndarray
    xlabel: Any
    ylabel: str


def draw_cost(terms: tuple[Term, ...], params: PyTree, summary: Summary, ax: Any) -> Any:
    """A panel for each data set that lies along one axis, and one for all outside measurements.

    It returns `None` if there is none. Axes of the user's own keep their scales, and get no pulls.
    """
    outside = [term for term in terms if isinstance(term, Normal)]
    found = [_panel(term, params) for term in terms if not isinstance(term, Normal)]
    if not (panels := [panel for panel in found if panel is not None]):
        return None
    if ax is not None:
        if len(panels) > 1:
            raise ValueError(
                "ax holds one panel, but the cost has several data sets. Leave it out."
            )
        _draw(panels[0], ax, None)
        draw_legend(ax, summary)
        show_verdict(ax.set_title, summary)
        return ax
    columns = min(len(panels), COLUMNS)
    rows, widths = -(-len(panels) // columns), [4.8] * columns + [1.6] * bool(outside)
    figure = pyplot().figure(figsize=(1.6 + sum(widths), 0.8 + 4.8 * rows), layout="constrained")
    cells = figure.add_gridspec(
        2 * rows, len(widths), height_ratios=(3, 1) * rows, width_ratios=widths
    )
    axes = []
    for number, panel in enumerate(panels):
        row, column = divmod(number, columns)
        axes.append(top := figure.add_subplot(cells[2 * row, column]))
        _draw(panel, top, figure.add_subplot(cells[2 * row + 1, column], sharex=top))
    if outside:
        _draw_measurements(outside, params, figure.add_subplot(cells[:, -1]))
    draw_legend(axes[0], summary)
    show_verdict(figure.suptitle if len(axes) > 1 else axes[0].set_title, summary)
    return np.array(axes, object) if len(axes) > 1 else axes[0]


def _draw_measurements(terms: list[Normal], params: PyTree, ax: Any) -> None:
    """Each has a unit of its own, so only their pulls can share an axis."""
    y, bars, fitted = map(np.concatenate, zip(*(_compared(t, params) for t in terms), strict=True))
    ax.axvline(0, color="C0", lw=1)
    ax.errorbar((y - fitted) / bars, range(y.size), xerr=1, **POINTS)
    if y.size <= MOST_LABELS:
        labels = [
            " ± ".join(rounded(*pair)) for pair in zip(y.tolist(), bars.tolist(), strict=True)
        ]
        ax.set_yticks(range(y.size), labels)
    ax.set(xlabel="pull", ylabel="outside measurement", ylim=(y.size - 0.5, -0.5))


def _draw(panel: Panel, ax: Any, bottom: Any) -> None:
    ax.errorbar(panel.places, panel.values, panel.bars, label="data", **POINTS)
    if panel.grid.size > panel.curve.size:
        ax.stairs(panel.curve, panel.grid, baseline=None, label="fit", color="C0", lw=1.5, zorder=2)
    else:
        ax.plot(panel.grid, panel.curve, label="fit")
    ax.set_ylabel(panel.ylabel)
    (ax if bottom is None else bottom).set_xlabel(literal(panel.xlabel))
    if bottom is None:
        return
    # Empty bins have no place on a logarithmic axis, and no say in choosing one.
    heights = panel.values[panel.values != 0]
    ax.set_xscale(scale_for(panel.places))
    if heights.size and scale_for(heights) == "log":
        ax.set_yscale("log")
        ax.set_ylim(bottom=max(ax.get_ylim()[0], heights.min() / 5))
    ax.tick_params(labelbottom=False)
    bottom.axhline(0, color="C0", lw=1)
    bottom.errorbar(panel.places, panel.pulls, 1, **POINTS)
    bottom.set_ylabel("pull")


def _panel(term: Term, params: PyTree) -> Panel | None:
    match term:
        case Unbinned():
            return _of_samples(term, params)
        case Binned():
            return _of_histogram(term, params)
        case Poisson() if term.counts.ndim == 1:
            counts, fitted = np.asarray(term.counts), np.asarray(_expected(term, params))
            points = counts, np.sqrt(counts), _pulls_of_counts(counts, fitted)
            return _along_x(term.model, params, term.x, fitted, points, "counts")
        case LeastSquares() if term.y.ndim == 1 and not jnp.iscomplexobj(term.y):
            y, bars, fitted = _compared(term, params)
            return _along_x(
                term.model, params, term.arguments[0], fitted, (y, bars, (y - fitted) / bars), "y"
            )
    return None


def _compared(term: LeastSquares, params: PyTree) -> tuple[np.ndarray, ...]:
    bars = term.data(jnp.finfo(term.y.dtype).dtype).error_bars()
    return tuple(np.asarray(each).real.ravel() for each in (term.y, bars, _expected(term, params)))


def _pulls_of_counts(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The signed roots of the deviances, which are nearly normal even for a few counts."""
    squares = np.asarray(_deviances(counts.astype(expected.dtype), expected))
    return np.sign(counts - expected) * np.sqrt(np.maximum(squares, 0))


def _along_x(
    model: Any,
    params: PyTree,
    xdata: PyTree,
    fitted: np.ndarray,
    points: tuple[np.ndarray, ...],
    label: str,
) -> Panel:
    def predict(xdata: PyTree) -> tuple[np.ndarray]:
        return (np.broadcast_to(_call(model, params, xdata), fitted.shape),)

    name, places, along = abscissa(predict, xdata, fitted)
    grid, (curve,) = smoothly(along, places, (fitted,))
    return Panel(places, points[0], points[1], points[2], grid, curve, name, label)


def _of_histogram(term: Binned, params: PyTree) -> Panel | None:
    edges, counts, fitted = map(np.asarray, (term.edges, term.counts, _expected(term, params)))
    widths, pulls = np.diff(edges), _pulls_of_counts(counts, fitted)
    if not (shown := np.isfinite(widths)).any():
        return None
    edges, widths = edges[np.isfinite(edges)], widths[shown]
    even = np.allclose(widths, widths.mean(), rtol=0.01)
    unit, label = (1, "counts") if even else (widths, "counts / bin width")
    heights, bars, curve = (each[shown] / unit for each in (counts, np.sqrt(counts), fitted))
    return Panel(edges[:-1] + widths / 2, heights, bars, pulls[shown], edges, curve, "x", label)


def _of_samples(term: Unbinned, params: PyTree) -> Panel | None:
    def predict(samples: PyTree) -> tuple[np.ndarray]:
        return (np.asarray(_call(term.log_density, params, samples)),)

    (logs,) = predict(term.samples)
    name, samples, along = abscissa(predict, term.samples, logs)
    if along is None or not logs.size or not is_pointwise(along, samples, logs):
        return None
    weights = np.ones(logs.size) if term.weights is None else np.asarray(term.weights, float)
    total = weights.sum() if term.total is None else float(_call(term.total, params))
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
    return Panel(centres, counts, np.sqrt(variances), pulls, grid, curve, name, label)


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
