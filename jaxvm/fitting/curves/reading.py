"""Reading and checking data. They keep all their digits until `cast` rounds them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.space.tables import (
    TIMES_AS_NUMBERS,
    Named,
    Unusable,
    columns_of,
    has_gaps,
    holds_times,
    in_order_of,
)
from jaxvm.staging.records import PyTree, is_traced, snapshot

OMIT = ' curve_fit does so with nan_policy="omit".'


@dataclasses.dataclass(frozen=True)
class Inputs:
    """xdata as it was handed over, and how to show it to the model."""

    given: PyTree  # with a table as a dict of its columns
    exact: PyTree  # like `Data.x`, before it is rounded
    unusable: dict[Any, Unusable]

    @property
    def forms(self) -> list[Callable[[PyTree], Any]]:
        """From `Data.x` to the model's argument. A table stays a plain dict if that will do."""
        if type(self.given) is not dict:
            return [self._plain]
        return [self.named] if self.unusable else [self._plain, self.named]

    def _plain(self, x: PyTree) -> PyTree:
        return in_order_of(self.given, x | self.unusable if self.unusable else x)

    def named(self, x: PyTree) -> Named:
        return Named(self._plain(x))


def read_inputs(
    xdata: Any, length: tuple[int, ...], dtype: np.dtype, title: str = "xdata", gaps: bool = False
) -> Inputs:
    """A table's bad column raises only once the model reads it."""

    def read(tree: PyTree, name: str) -> PyTree:
        return jax.tree.map_with_path(
            lambda path, leaf: read_numbers(leaf, name + jax.tree_util.keystr(path), dtype, gaps),
            tree,
            is_leaf=lambda node: (
                _is_array_like(node) or (has_gaps(node) and (len(node),) == length)
            ),
        )

    table = xdata if type(xdata) is dict else columns_of(xdata)
    if table is None:
        return Inputs(xdata, read(xdata, title), {})
    exact, unusable = {}, {}
    for name, column in table.items():
        try:
            exact[name] = read(column, f"{title}[{name!r}]")
        except (TypeError, ValueError) as error:
            unusable[name] = Unusable(type(error), str(error))
    return Inputs(table, exact, unusable)


def _is_array_like(node: Any) -> bool:
    """Whether a node is a list or tuple that makes a regular array, as it would in SciPy."""
    if type(node) not in (list, tuple):
        return False
    try:
        return len({np.shape(item) for item in node}) <= 1 and not any(
            item is None or isinstance(item, dict) for item in node
        )
    except jax.errors.TracerArrayConversionError:
        return True
    except ValueError:
        return False


def read_numbers(values: Any, name: str, dtype: np.dtype, gaps: bool = False) -> Any:
    """An array of finite numbers, or NaN if `gaps` are allowed: NumPy's, unless it is traced."""
    if is_traced(values):
        return jnp.asarray(values)
    if lengths := _unequal_lengths(values):
        raise TypeError(
            f"{name} must be a regular array of numbers, but holds data sets of unequal lengths, "
            f"such as {lengths[0]} and {lengths[-1]}. To fit them together, join them with "
            "np.concatenate, or add up one of jaxvm.costs for each. To fit each by itself, loop "
            'over them, or pad them with NaN and use vmap with nan_policy="omit".'
        )
    try:
        array = _with_gaps_as_nan(values)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a regular array of numbers, but cannot be read as one ({error}). "
            f"{TIMES_AS_NUMBERS} Convert labels too, or let the model close over them."
        ) from error
    missing = np.isnan(array)
    for bad, what, advice in (
        (missing & (not gaps), "NaN (missing)", OMIT),
        (np.isinf(array), "infinite", ""),
    ):
        if bad.any():
            raise ValueError(
                f"{name} must be finite, but {bad.sum()} of its {bad.size} values are {what}, "
                f"the first {first_place(name, bad)}. Drop those points.{advice}"
            )
    if float(abs(array).max(initial=0, where=~missing)) > float(np.finfo(dtype).max):
        raise ValueError(f"{name} is too large for {dtype}. Rescale it, or use float64.")
    return array


def _unequal_lengths(values: Any) -> list[int]:
    """Those of a list of arrays, in rising order, unless they are all the same."""
    if type(values) not in (list, tuple):
        return []
    sets = (each for each in values if type(each) in (list, tuple) or getattr(each, "shape", None))
    lengths = sorted(set(map(len, sets)))
    return lengths if len(lengths) > 1 else []


def _with_gaps_as_nan(values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    array = np.asarray(values)
    if holds_times(array):
        raise TypeError("it holds dates or durations")
    if array.dtype == object and hasattr(values, "to_numpy"):
        return values.to_numpy(dtype=float, na_value=np.nan)
    if array.dtype.kind in "SU":
        raise TypeError(f"its dtype is {array.dtype}")
    return array if array.dtype.kind in "biufc" else array.astype(float)


def first_place(name: str, bad: np.ndarray) -> str:
    return f"at {name}{np.argwhere(bad)[0].tolist()}" if bad.ndim else "being the only one"


def module_for(tree: PyTree) -> Any:
    """NumPy where the values are known, which keeps their digits and compiles nothing."""
    return jnp if is_traced(tree) else np


def cast(tree: PyTree, dtype: np.dtype) -> PyTree:
    """JAX arrays of one precision. Booleans stay as they are."""

    def convert(array: Any) -> jax.Array:
        wanted = np.result_type(dtype, np.complex64) if jnp.iscomplexobj(array) else dtype
        return jnp.asarray(snapshot(array) if array.dtype == bool else array.astype(wanted))

    return jax.tree.map(convert, tree)


def explain_floats(error: Exception) -> None:
    """Add the cause to an error that came of indexing with data that were `cast`."""
    if "integer" in str(error).lower():
        error.add_note(
            "jaxvm hands integer data over as floats. To index with g, use g.astype(int)."
        )


def as_floats(array: Any) -> Any:
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def is_covariance(sigma: Any, shape: tuple[int, ...], of: str = "ydata") -> bool:
    """Whether sigma is a matrix, and not one error for all points or for each."""
    count = math.prod(shape)
    if jnp.iscomplexobj(sigma):
        raise TypeError("sigma must be real. It holds for both parts of complex data.")
    if sigma.size == 1 or sigma.shape == shape:
        return False
    if sigma.shape == (count, count):
        return True
    raise ValueError(
        f"sigma has shape {sigma.shape}, which does not match the length of {of}. Give one "
        f"number, one for each point with shape {shape}, or a covariance matrix with shape "
        f"{(count, count)}."
    )


def read_sigma(
    sigma: Any, shape: tuple[int, ...], dtype: np.dtype, of: str = "ydata"
) -> tuple[Any, bool]:
    """The errors or the covariance's lower Cholesky factor, and whether it is the latter."""
    sigma = as_floats(read_numbers(sigma, "sigma", dtype))
    if is_covariance(sigma, shape, of):
        return _cholesky(sigma, dtype, of), True
    sigma = sigma.reshape(()) if sigma.size == 1 else sigma
    if is_traced(sigma):
        return jnp.where(sigma > 0, sigma, jnp.nan), False
    if (bad := sigma <= 0).any():
        if sigma.size == 1:
            raise ValueError(f"sigma must be positive, but is {sigma.item()}.")
        raise ValueError(
            f"sigma must be positive, but {bad.sum()} of its {bad.size} values are not, the "
            f"first {first_place('sigma', bad)}. Drop those points, or give them an error."
        )
    return sigma, False


def _cholesky(matrix: Any, dtype: np.dtype, of: str) -> Any:
    sizes = abs(matrix.diagonal()) ** 0.5
    symmetric = (abs(matrix - matrix.T) <= 1e-5 * sizes[None] * sizes[:, None]).all()
    if is_traced(matrix):
        factor = jnp.linalg.cholesky(matrix.astype(jax.dtypes.canonicalize_dtype(dtype)))
        return jnp.where(symmetric, factor, jnp.nan)
    wanted = f"sigma is a matrix, so it must be the covariance of {of}, but it is not"
    if not symmetric:
        raise ValueError(f"{wanted} symmetric.")
    try:
        return np.linalg.cholesky(matrix.astype(np.float64))
    except np.linalg.LinAlgError as error:
        raise ValueError(
            f"{wanted} positive definite. Look for a variance that is not positive, or for points "
            "that are wholly correlated."
        ) from error
