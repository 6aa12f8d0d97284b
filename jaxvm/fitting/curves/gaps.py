"""Leaving out the points that are missing.

The arrays keep their shapes, as `vmap` needs. A gap is filled from a neighbouring point, so that
the model and its derivatives stay finite there, and is then given no weight.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxvm.fitting.curves.data import Data, ordered_data, read_data, read_measurements
from jaxvm.fitting.curves.model import Model, trace_model
from jaxvm.fitting.curves.reading import (
    Inputs,
    as_floats,
    cast,
    is_covariance,
    module_for,
    read_inputs,
    read_numbers,
)
from jaxvm.fitting.curves.x_errors import read_x_errors
from jaxvm.space.layout import Layout
from jaxvm.staging.records import PyTree, is_traced
from jaxvm.staging.walker import CALLS, callee, parts

Shape = tuple[int, ...]


def read_by_policy(
    nan_policy: str,
    model: Model,
    p0: PyTree,
    xdata: Any,
    ydata: Any,
    sigma: Any,
    x_sigma: Any = None,
) -> tuple[Data, Inputs]:
    """As `read_data`, in the precision of `p0`."""
    layout = Layout.of(p0, flat=True)
    if not isinstance(nan_policy, str) or nan_policy not in ("raise", "omit"):
        raise ValueError(f'nan_policy must be "raise" or "omit", but is {nan_policy!r}.')
    if nan_policy == "raise":
        data, inputs = read_data(xdata, ydata, sigma, layout.dtype)
        x_errors = read_x_errors(x_sigma, inputs, layout.dtype, gaps=False)
        return data.replace(x_sigma=cast(x_errors, layout.dtype)), inputs

    y = read_measurements(ydata, layout.dtype, gaps=True)
    inputs = read_inputs(xdata, y.shape[:1], layout.dtype, gaps=True)
    sigma = None if sigma is None else read_numbers(sigma, "sigma", layout.dtype, gaps=True)
    columns, structure = jax.tree.flatten_with_path(inputs.exact)
    x_errors = read_x_errors(x_sigma, inputs, layout.dtype, gaps=True) or {}
    xp = module_for((y, inputs.exact, sigma, x_errors))
    for index, errors in x_errors.items():  # An x whose error is missing is missing too.
        path, column = columns[index]
        columns[index] = path, xp.where(xp.isnan(errors), np.nan, as_floats(column))
        x_errors[index] = xp.where(xp.isnan(errors), 0, errors)

    missing = xp.isnan(y) | _gaps_in_sigma(sigma, y.shape)
    read = _columns_read(model, layout, p0, y, inputs)
    filled = []
    for (path, column), is_read in zip(columns, read, strict=True):
        if (axes := _point_axes(column.shape, y.shape)) is None:
            if is_read:
                _refuse_gaps(column, "xdata" + jax.tree_util.keystr(path), y.shape)
            filled.append(column)
            continue
        rest = tuple(axis for axis in range(column.ndim) if axis not in axes)
        gaps = module_for(column).isnan(column).any(axis=rest)
        if is_read:
            missing |= gaps.reshape(gaps.shape + (1,) * (y.ndim - gaps.ndim))
        filled.append(_filled(column, gaps, axes))
    if not is_traced(missing) and missing.all():
        raise ValueError(
            "Every point is missing from xdata, ydata or sigma: nothing is left to fit."
        )

    x, y = jax.tree.unflatten(structure, filled), _filled(y, missing, range(y.ndim))
    data = ordered_data(x, y, _sigma_without(sigma, missing), layout.dtype, ~missing)
    data = data.replace(x_sigma=cast(x_errors, layout.dtype) or None)
    return data, dataclasses.replace(inputs, exact=x)


def _gaps_in_sigma(sigma: Any, shape: Shape) -> Any:
    if sigma is None:
        return False
    sizes = sigma.diagonal().reshape(shape) if is_covariance(sigma, shape) else sigma
    return module_for(sigma).isnan(sizes.reshape(()) if sizes.size == 1 else sizes)


def _sigma_without(sigma: Any, missing: Any) -> Any:
    """A missing point gets an error of one, and no correlation with the others."""
    if sigma is None or sigma.size == 1:
        return sigma
    xp = module_for((sigma, missing))
    if not is_covariance(sigma, missing.shape):
        return xp.where(missing, 1, sigma)
    absent = missing.ravel()
    return xp.where(absent[None] | absent[:, None], xp.eye(absent.size, dtype=sigma.dtype), sigma)


def _point_axes(column: Shape, points: Shape) -> range | None:
    """The axes of an array in xdata that run over the points, unless that is in doubt."""
    first = range(min(len(column), len(points)))
    last = range(len(column) - len(points), len(column))
    leads = bool(first) and column[: len(first)] == points[: len(first)]
    trails = last.start > 0 and column[last.start :] == points
    # One axis of a grid could be any of the points' axes that has its length.
    shared = len(column) < len(points) and len(set(points)) < len(points)
    return None if leads == trails or shared else first if leads else last


def _refuse_gaps(column: Any, name: str, points: Shape) -> None:
    if not is_traced(column) and np.isnan(column).any():
        raise ValueError(
            f"{name} has missing values, but its shape {column.shape} does not show which points "
            f"of ydata, with shape {points}, they belong to. Fill them, and put NaN in ydata."
        )


def _filled(array: Any, gaps: Any, axes: range) -> Any:
    """Each gap takes the values of the last point before it, or else of the first there is."""
    xp, gaps = module_for((array, gaps)), gaps.ravel()
    places = xp.where(gaps, xp.argmin(gaps), xp.arange(gaps.size))
    places = (
        jax.lax.cummax(places) if is_traced(places) else np.maximum.accumulate(np.asarray(places))
    )
    flat = array.reshape((*array.shape[: axes.start], gaps.size, *array.shape[axes.stop :]))
    return xp.take(flat, places, axis=axes.start, mode="clip").reshape(array.shape)


def _columns_read(model: Model, layout: Layout, p0: PyTree, y: Any, inputs: Inputs) -> list[bool]:
    """For each array in xdata, whether the model uses it. Gaps in the others cost no point."""
    count = len(jax.tree.leaves(inputs.exact))
    if count < 2:
        return [True] * count
    data = Data.of(inputs.exact, y, None, False, layout.dtype)
    return _arguments_used(trace_model(model, layout, p0, data, inputs).code.jaxpr)[-count:]


def _arguments_used(jaxpr: core.Jaxpr) -> list[bool]:
    used = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if used.isdisjoint(map(id, equation.outvars)):
            continue
        needed = [True] * len(equation.invars)
        if equation.primitive.name in CALLS:
            needed = _arguments_used(parts(callee(equation))[0])
        used.update(
            id(atom) for atom, is_needed in zip(equation.invars, needed, strict=True) if is_needed
        )
    return [id(argument) in used for argument in jaxpr.invars]
