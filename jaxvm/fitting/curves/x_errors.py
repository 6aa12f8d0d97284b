"""Reading `x_sigma`, and telling which axes of the data run over the points."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvm.fitting.curves.reading import Inputs, as_floats, first_place, module_for, read_numbers
from jaxvm.space.layout import for_each_leaf
from jaxvm.space.tables import columns_of, has_names
from jaxvm.staging.records import is_traced

Shape = tuple[int, ...]
# By the position of an array among the leaves of xdata, its errors. Exact arrays are left out.
XErrors = dict[int, Any]


class Points(NamedTuple):
    size: int  # how many there are
    coordinates: int  # of each, that have errors
    leads: bool  # the points run along the first axes of ydata, and otherwise along the last
    arrays: dict[int, bool]  # the same, for each array that has errors


def points_of(errors: XErrors | None, shape: Shape) -> Points:
    """The points' axes are those that each array with errors shares with ydata, at either end."""
    assert errors is not None
    shapes = [shape, *(each.shape for each in errors.values())]

    def leads(whole: Shape, axes: Shape) -> bool:
        return whole[: len(axes)] == axes

    for rank in range(len(shape), 0, -1):
        for axes in (shape[:rank], shape[-rank:]):
            if all(leads(each, axes) or each[-rank:] == axes for each in shapes):
                count = math.prod(axes)
                arrays = {index: leads(errors[index].shape, axes) for index in sorted(errors)}
                size = sum(each.size for each in errors.values())
                return Points(count, size // count, leads(shape, axes), arrays)
    raise ValueError(
        f"x_sigma is for arrays of xdata that have a value at each point, but those have shapes "
        f"{shapes[1:]}, and ydata has {shape}. Name the uncertain ones, as in x_sigma={{'t': 0.1}}."
    )


def read_x_errors(x_sigma: Any, inputs: Inputs, dtype: np.dtype, gaps: bool) -> XErrors | None:
    """Each in the shape of its array. Bad ones raise or, if traced, become NaN."""
    if x_sigma is None:
        return None
    x_sigma = columns_of(x_sigma) or x_sigma
    example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), inputs.exact)
    if isinstance(example, jax.ShapeDtypeStruct):
        if isinstance(x_sigma, Mapping):
            raise ValueError("x_sigma is a dict, but xdata is one array. Give its errors alone.")
        settings = [x_sigma]
    else:
        settings = _for_each_array(x_sigma, example, inputs)
    errors = {
        index: _read(setting, like, "x_sigma" + jax.tree_util.keystr(path), dtype, gaps)
        for index, ((path, like), setting) in enumerate(
            zip(jax.tree.leaves_with_path(example), settings, strict=True)
        )
        if setting is not None and like.dtype != bool
    }
    if not errors:
        raise ValueError("x_sigma was given, but it gives errors to no numbers in xdata.")
    return errors


def _for_each_array(x_sigma: Any, example: Any, inputs: Inputs) -> list[Any]:
    if isinstance(example, Mapping):
        if has_names(x_sigma):
            for name in dict(x_sigma).keys() - example.keys():
                if name in inputs.unusable:
                    raise inputs.unusable[name].kind(inputs.unusable[name].text)
                raise ValueError(f"x_sigma names {name!r}, but xdata has {list(example)}.")
        elif len(example) > 1 and np.shape(x_sigma):
            raise ValueError(
                f"xdata has the columns {list(example)}, so x_sigma must say which it is for, as "
                f"in x_sigma={{{next(iter(example))!r}: errors}}."
            )
        elif np.shape(x_sigma):
            x_sigma = dict.fromkeys(example, x_sigma)
    return for_each_leaf(x_sigma, example, "x_sigma", partial=True)


def _read(setting: Any, like: Any, name: str, dtype: np.dtype, gaps: bool) -> Any:
    if like.dtype.kind == "c":
        raise TypeError(f"{name} is for complex xdata. Give its real and imaginary parts apart.")
    # xdata=(a, b) has become a matrix, and x_sigma=(0.1, errors) has an entry for each of its rows.
    if type(setting) in (list, tuple) and like.ndim > 1 and len(setting) == like.shape[0]:
        row = jax.ShapeDtypeStruct(like.shape[1:], like.dtype)
        rows = [_read(0 if each is None else each, row, name, dtype, gaps) for each in setting]
        return module_for(rows).stack(rows)
    errors = as_floats(read_numbers(setting, name, dtype, gaps))
    if errors.dtype.kind == "c":
        raise TypeError(f"{name} must be real.")
    xp = module_for(errors)
    if not is_traced(errors) and (bad := errors < 0).any():
        place = f" {first_place(name, bad)}" if bad.ndim else ""
        raise ValueError(f"{name} must be zero or more, but is {errors[bad][0]}{place}.")
    if like.ndim == 2 and errors.shape == like.shape[:1] != like.shape[1:]:
        errors = errors[:, None]
    try:
        # The infinity fails the fit, where a NaN could pass for a gap.
        return xp.broadcast_to(xp.where(errors < 0, np.inf, errors), like.shape)
    except ValueError as error:
        raise ValueError(
            f"{name} has shape {errors.shape}, but is for xdata of shape {like.shape}. Give one "
            "number, or one for each. The errors of different points cannot be correlated."
        ) from error
