"""Data of any shape as curves along one axis, each with the model between its points."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxvm.fitting.display.canvas import Values, abscissa, is_pointwise, smoothly
from jaxvm.staging.records import PyTree

# A column of a table that has more distinct values is not taken to label curves.
MOST_GROUPS = 12


@dataclasses.dataclass(frozen=True)
class Series:
    """One real curve, ready to draw."""

    places: np.ndarray
    values: np.ndarray
    bars: np.ndarray | None
    pulls: np.ndarray  # without bars, the plain residuals
    grid: np.ndarray  # where the model is drawn: the bins' edges, if they outnumber `curve`
    curve: np.ndarray
    xlabel: Any
    ylabel: str = "y"
    label: str = ""  # among several
    band: np.ndarray | None = None
    x_bars: np.ndarray | None = None


@dataclasses.dataclass(frozen=True)
class Measured:
    """Arrays like ydata, and a model that gives one, and perhaps the band's roots before it."""

    predict: Callable[[PyTree], Values]
    xdata: PyTree
    y: np.ndarray
    bars: np.ndarray | None = None
    kept: np.ndarray | None = None
    x_bars: dict[int, Any] | None = None  # by the position of the array among xdata's leaves
    pulls: np.ndarray | None = None  # unless they are the residuals over the bars


@dataclasses.dataclass(frozen=True)
class _Curve:
    """Some of the points, and the entries that they take from each array of xdata that varies."""

    label: str
    points: np.ndarray
    entries: dict[int, np.ndarray]

    def alone(self, data: Measured) -> tuple[Callable[[PyTree], Values], PyTree]:
        """The model and xdata, as if there were no other points."""
        leaves, structure = jax.tree.flatten(jax.device_get(data.xdata))

        def predict(xdata: PyTree) -> Values:
            whole = list(leaves)
            for (i, entries), column in zip(
                self.entries.items(), jax.tree.leaves(xdata), strict=True
            ):
                whole[i] = leaves[i].copy()
                whole[i].flat[entries] = column
            found = data.predict(jax.tree.unflatten(structure, whole))
            return tuple(
                each.reshape(*each.shape[: each.ndim - data.y.ndim], -1)[..., self.points]
                for each in found
            )

        columns = (
            leaf.ravel()[self.entries[i]] if i in self.entries else None
            for i, leaf in enumerate(leaves)
        )
        return predict, jax.tree.unflatten(structure, columns)

    def merit(self, data: Measured) -> tuple[bool, bool, int]:
        """How well it follows one x."""
        predict, xdata = self.alone(data)
        _, places, along = abscissa(predict, xdata, fitted := predict(xdata)[0])
        if along is None or (distinct := np.unique(places).size) == 1:
            return False, False, self.points.size
        return True, is_pointwise(along, places, fitted), distinct


def series_of(data: Measured) -> list[Series]:
    """A series for each curve, or for complex data two."""
    kept = np.ones(data.y.size, bool) if data.kept is None else data.kept.ravel()
    if not kept.any():
        raise ValueError("Every point of this fit is missing, so there is nothing to draw.")
    curves = max(_ways_to_split(data), key=lambda curves: curves[0].merit(data))
    shown = [curve for curve in curves if kept[curve.points].any()]
    return [each for curve in shown for each in _series(data, curve, kept[curve.points])]


def _series(data: Measured, curve: _Curve, kept: np.ndarray) -> Iterator[Series]:
    predict, xdata = curve.alone(data)
    fitted = predict(xdata)
    name, places, along = abscissa(predict, xdata, fitted[0])
    grid, (model, *roots) = smoothly(along, places, fitted, kept)
    y, bars, pulls = (
        each if each is None else each.ravel()[curve.points[kept]]
        for each in (data.y, data.bars, data.pulls)
    )
    assert y is not None
    if pulls is None:
        pulls = (y - fitted[0][kept]) / (1 if bars is None else bars)
    x_bars = None
    for (i, entries), column in zip(curve.entries.items(), jax.tree.leaves(xdata), strict=True):
        if column is places and data.x_bars and i in data.x_bars:
            x_bars = np.ravel(data.x_bars[i])[entries[kept]]
    parts: dict[str, Any] = (
        {"real": np.real, "imag": np.imag} if np.iscomplexobj(y) else {"": np.real}
    )
    for suffix, part in parts.items():
        yield Series(
            *(places[kept], part(y), bars, part(pulls), grid, part(model), name),
            label=" ".join(filter(None, (curve.label, suffix))),
            band=np.linalg.norm(part(roots[0]), axis=0) if roots else None,
            x_bars=x_bars,
        )


def _ways_to_split(data: Measured) -> Iterator[list[_Curve]]:
    """The plainest first."""
    leaves, shape = jax.tree.leaves(data.xdata), data.y.shape or (1,)
    for axis in reversed(range(len(shape))):
        yield _along_axis(leaves, shape, axis)
    if len(shape) == 1:
        # Curves that were joined end to end, and those of a table with a row for each point.
        for size in sorted({leaf.size for leaf in leaves if leaf.ndim == 1}):
            if 2 < size < shape[0] <= MOST_GROUPS * size and shape[0] % size == 0:
                yield _along_axis(leaves, (shape[0] // size, size), 1)
        yield from _by_group(data.xdata, shape)


def _along_axis(leaves: list[Any], shape: tuple[int, ...], axis: int) -> list[_Curve]:
    def rows(own: tuple[int, ...]) -> np.ndarray:
        numbers = np.broadcast_to(np.arange(math.prod(own)).reshape(own), shape)
        return np.moveaxis(numbers, axis, -1).reshape(-1, shape[axis])

    upright = tuple(size if i == axis else 1 for i, size in enumerate(shape))
    entries = {}
    for i, leaf in enumerate(leaves):
        own = upright if leaf.shape == (shape[axis],) else leaf.shape
        if len(own) == len(shape) and own in (upright, shape):
            entries[i] = rows(own)
    curves, others = [], np.ndindex(shape[:axis] + shape[axis + 1 :])
    for row, (place, points) in enumerate(zip(others, rows(shape), strict=True)):
        label = f"curve {', '.join(map(str, place))}" if points.size < math.prod(shape) else ""
        curves.append(_Curve(label, points, {i: each[row] for i, each in entries.items()}))
    return curves


def _by_group(xdata: PyTree, shape: tuple[int, ...]) -> Iterator[list[_Curve]]:
    leaves = enumerate(jax.tree.leaves_with_path(xdata))
    columns = {i: (path, np.asarray(leaf)) for i, (path, leaf) in leaves if leaf.shape == shape}
    for path, column in columns.values() if len(columns) > 1 else ():
        groups = {
            value: np.flatnonzero(column == value) for value in np.unique(column)[: MOST_GROUPS + 1]
        }
        if 1 < len(groups) <= MOST_GROUPS and min(map(len, groups.values())) > 2:
            name = getattr(path[-1], "key", "group")
            yield [
                _Curve(f"{name} = {value:g}", points, dict.fromkeys(columns, points))
                for value, points in groups.items()
            ]
