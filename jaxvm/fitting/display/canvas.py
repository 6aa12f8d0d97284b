"""What the pictures share: axes, titles, and a model's values between the data."""

import textwrap
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.fitting.display.summary import Summary
from jaxvm.staging.records import PyTree

INVALID, DOUBTFUL = "#c62828", "#a86400"

CURVE_POINTS = 400

# A model's values, and perhaps more arrays whose last axis runs over the points.
Values = tuple[np.ndarray, ...]
# From as many places on the x axis as the data have.
Along = Callable[[np.ndarray], Values]


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: pip install matplotlib.") from error
    return matplotlib.pyplot


def axes_or_new(ax: Any) -> Any:
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def literal(text: object) -> str:
    """Matplotlib would typeset what lies between dollar signs, or fail to."""
    return str(text).replace("$", r"\$")


def show_verdict(set_title: Any, summary: Summary) -> None:
    """Head a picture with the first sentence of why the fit is not valid, or of each caution."""
    valid = summary.valid[0]
    texts = summary.cautions(0) if valid else [f"INVALID fit: {summary.message(0)}"]
    lines = [line for text in texts for line in textwrap.wrap(text.partition(". ")[0], 70)]
    if lines:
        set_title(literal("\n".join(lines)), color=DOUBTFUL if valid else INVALID, size="medium")


def abscissa(
    predict: Callable[[PyTree], Values], xdata: PyTree, fitted: np.ndarray
) -> tuple[Any, np.ndarray, Along | None]:
    """The one column of xdata that the model depends on, by name; or else the points' numbers."""
    columns, structure = jax.tree.flatten_with_path(xdata)

    def along(index: int) -> Along:
        def model(places: np.ndarray) -> Values:
            leaves = [jnp.asarray(places) if i == index else v for i, (_, v) in enumerate(columns)]
            return predict(jax.tree.unflatten(structure, leaves))

        return model

    def matters(index: int) -> bool:
        moved = along(index)(np.roll(columns[index][1], 1))[0]
        return not np.array_equal(moved, fitted, equal_nan=True)

    used = [i for i, (_, column) in enumerate(columns) if column.shape == fitted.shape]
    used = used if len(used) == 1 else [*filter(matters, used)]
    if len(used) != 1 or columns[used[0]][1].dtype.kind != "f":
        return "point", np.arange(fitted.size), None
    path, places = columns[used[0]]
    return getattr(path[-1], "key", "x") if path else "x", np.asarray(places), along(used[0])


def is_pointwise(along: Along, places: np.ndarray, fitted: np.ndarray) -> bool:
    """Whether each prediction depends on its own x alone, so that others can be asked for."""
    shuffled = np.roll(np.random.default_rng(0).permutation(places.size), 1)
    finite = fitted[np.isfinite(fitted)]
    slack = 1e-5 * np.ptp(finite) if finite.size else 0
    return all(
        np.allclose(along(places[order])[0], fitted[order], 1e-6, slack, equal_nan=True)
        for order in (shuffled, np.roll(np.arange(places.size), 1))
    )


def at_any(along: Along, grid: np.ndarray, places: np.ndarray) -> Values:
    """The model was traced for as many points as the data have, so it takes a grid in turns."""
    turns = np.resize(grid.astype(places.dtype), (-(-grid.size // places.size), places.size))
    parts = zip(*map(along, turns), strict=True)
    return tuple(np.concatenate(each, axis=-1)[..., : grid.size] for each in parts)


def smoothly(
    along: Along | None, places: np.ndarray, fitted: Values, kept: np.ndarray | None = None
) -> tuple[np.ndarray, Values]:
    """The model on a grid that is fine on a linear axis, a logarithmic one, and amid the data.

    If it cannot be asked for other places, the grid is the data's.
    """
    indices = np.arange(places.size) if kept is None else np.flatnonzero(kept)
    shown = places[indices]
    if along is None or not is_pointwise(along, places, fitted[0]):
        order = indices[np.argsort(shown)]
        return places[order], tuple(each[..., order] for each in fitted)
    low, high = shown.min(), shown.max()
    grids = [np.linspace(low, high, CURVE_POINTS)]
    grids.append(np.quantile(shown, np.linspace(0, 1, CURVE_POINTS)))
    if low > 0:
        grids.append(np.geomspace(low, high, CURVE_POINTS))
    grid = np.unique(np.concatenate(grids).astype(places.dtype))
    return grid, at_any(along, grid, places)
