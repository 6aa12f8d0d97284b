"""Names for the entries of the flat vector of parameters."""

import difflib
import functools
import operator
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxvm.space.checks import warn
from jaxvm.space.layout import Layout
from jaxvm.staging.records import PyTree


@functools.lru_cache(maxsize=32)
def names_of(layout: Layout) -> tuple[str, ...]:
    """Such as `mean`, `peak.width` and `w[0, 2]`; or `x[1]`, where the pytree has no names."""
    return layout.entries() if layout.labels is None else layout.labels


def index_of(name: str | int, names: tuple[str, ...]) -> int:
    """The place of a parameter that is given by its name, or by that place."""
    if isinstance(name, str):
        if name in names:
            return names.index(name)
        near = names if len(names) <= 12 else difflib.get_close_matches(name, names, 5, 0)
        raise ValueError(f"No parameter is named {name!r}. Among fit.names are {list(near)}.")
    if isinstance(name, bool) or not hasattr(name, "__index__"):
        raise TypeError(f"name must be one of fit.names, or an index into them, but is {name!r}.")
    if not -len(names) <= name < len(names):
        raise ValueError(f"There are {len(names)} parameters, so none has the index {name}.")
    return operator.index(name) % len(names)


def warn_of_order(x0: PyTree, name: str, *settings: Mapping[str, Any]) -> None:
    """Warn where a matrix among the settings meets a dict whose keys were not typed in order."""
    for each in settings:
        has_pair = isinstance(each.get("constraints"), tuple | list)
        # An operator, or a JAX array, has most likely come from an earlier result.
        has_metric = isinstance(each.get("metric"), np.ndarray | tuple | list)
        if (has_pair or has_metric) and (keys := _unsorted_keys(x0)):
            matrix = "A in constraints=(A, b)" if has_pair else "metric"
            other = ", or give the constraints as a function of the parameters" * has_pair
            warn(
                f"The columns of {matrix} follow the sorted keys {sorted(keys)}, but {name} has "
                f"them as {keys}. Write the dict in sorted order{other}."
            )


def _unsorted_keys(tree: PyTree) -> list[Any] | None:
    for node in jax.tree.leaves(tree, is_leaf=lambda node: type(node) is dict):
        if type(node) is dict:
            keys = [key for key, value in node.items() if value is not None]
            if found := (keys if keys != sorted(keys) else _unsorted_keys([*node.values()])):
                return found
    return None
