"""The further arguments of a user's function."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.space.tables import (
    TIMES_AS_NUMBERS,
    Named,
    columns_of,
    has_gaps,
    holds_times,
    in_order_of,
)
from jaxvm.staging.records import PyTree, snapshot

_Form = TypeVar("_Form")
_Value = TypeVar("_Value")

# What a function raises when it is handed the wrong kind of thing.
MISUSE = (AttributeError, LookupError, TypeError, ValueError)


def first_that_works(
    call: Callable[[_Form], _Value],
    forms: Sequence[_Form],
    errors: tuple[type[Exception], ...] = MISUSE,
) -> _Value:
    """`call(form)`, for the first form that raises none of `errors`, or else for the last."""
    if len(forms) == 1:
        return call(forms[0])
    try:
        return call(forms[0])
    except errors:
        return first_that_works(call, forms[1:], errors)


def with_tables(call: Callable[[PyTree], _Value], data: PyTree) -> _Value:
    """`call(data)` or, if that is refused, the same with each table as a matrix."""
    try:
        return call(data)
    except MISUSE:
        # The first fault is the one to report, since it names what the function asked for.
        if any(map(_is_table, jax.tree.leaves(data, _is_table))):
            with contextlib.suppress(*MISUSE):
                return call(as_matrices(data))
        raise


def as_matrices(data: PyTree) -> PyTree:
    """Each table becomes the matrix of its columns, as `X @ p` needs."""

    def stacked(table: Named) -> Any:
        columns = [_as_numpy(column) for column in table.values()]
        on_host = all(isinstance(column, np.ndarray) for column in columns)
        return np.column_stack(columns) if on_host else jnp.column_stack(columns)

    return jax.tree.map(lambda n: stacked(n) if _is_table(n) else n, data, is_leaf=_is_table)


def _is_table(node: Any) -> bool:
    return isinstance(node, Named)


# What JAX raises when Python needs the value of something traced.
_NEEDS_VALUES = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


def with_arguments(trace: Callable[[tuple[Any, ...]], _Value], args: Any) -> _Value:
    """`trace(args)`, with floats and arrays made JAX's, so that new ones compile nothing.

    They stay as they are for a function that needs their values, and a data frame becomes a dict
    of columns for one that computes with those. As in SciPy, all but a tuple is a single argument.
    """
    args = args if isinstance(args, tuple) else (args,)

    def with_arrays(args: tuple[Any, ...]) -> _Value:
        plain = jax.tree.map(_as_numpy, args)
        forms = _distinct(jax.tree.map(_as_jax, plain), plain)
        return first_that_works(trace, forms, _NEEDS_VALUES)

    try:
        forms = _distinct(args, jax.tree.map(_as_columns, args))
        return first_that_works(functools.partial(with_tables, with_arrays), forms)
    except MISUSE as error:
        if found := _first_unfit(args):
            error.add_note(found)
        raise


def _first_unfit(args: tuple[Any, ...]) -> str | None:
    """What among the arguments JAX cannot compute with, though it may look like numbers."""
    for path, leaf in jax.tree.leaves_with_path(args, lambda n: n is not args and has_gaps(n)):
        place = f"args{jax.tree_util.keystr(path)}"
        if has_gaps(leaf):
            return f"{place} holds None among numbers. Drop the points that are missing."
        if isinstance(array := _as_numpy(leaf), np.ndarray) and holds_times(array):
            return f"{place} holds dates or durations. {TIMES_AS_NUMBERS}"
    return None


def with_keywords(trace: Callable[[dict[str, Any]], _Value], keywords: dict[str, Any]) -> _Value:
    """As `with_arguments`, but whatever would work if it were passed on untouched must work."""
    traced = in_order_of(keywords, jax.tree.map(lambda leaf: _as_jax(_as_numpy(leaf)), keywords))
    return first_that_works(trace, _distinct(traced, keywords), MISUSE)


def host_arrays(tree: PyTree) -> list[np.ndarray]:
    """The arrays and columns of real numbers that are not JAX's, and so may hold more digits."""
    leaves = map(_as_numpy, jax.tree.leaves(jax.tree.map(_as_columns, tree)))
    arrays = [leaf for leaf in leaves if isinstance(leaf, np.ndarray)]
    return [np.asarray(each) for each in arrays if each.size > 1 and each.dtype.kind in "iuf"]


def _distinct(first: PyTree, second: PyTree) -> list[PyTree]:
    ours, theirs = jax.tree.leaves(first), jax.tree.leaves(second)
    return [first] if list(map(id, ours)) == list(map(id, theirs)) else [first, second]


def _as_columns(leaf: Any) -> Any:
    return leaf if (columns := columns_of(leaf)) is None else Named(columns)


def _as_numpy(leaf: Any) -> Any:
    is_column = hasattr(leaf, "to_numpy") and getattr(leaf, "ndim", None) == 1
    return leaf.to_numpy() if is_column else leaf


def _as_jax(leaf: Any) -> Any:
    """Integers, booleans, strings and the like stay as they are, for use in shapes and branches."""
    numeric = isinstance(leaf, np.ndarray | np.inexact) and leaf.dtype.kind in "biufc"
    return jnp.asarray(snapshot(leaf)) if numeric or isinstance(leaf, float | complex) else leaf
