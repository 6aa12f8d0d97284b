"""Models of Equinox and Flax NNX, in which only some leaves are parameters.

A solver sees a model with `None` for all the rest. Neither library is imported here: if the user
has not imported it, there is no model of it.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.space.checks import warn
from jaxvm.staging.records import PyTree


def parameters_of(tree: PyTree, name: str | None = None) -> PyTree:
    """The tree with `None` for what is no parameter in its models; itself, if there is none such.

    Given the tree's `name`, it warns of Python numbers that may have been meant to vary.
    """
    if not (kinds := _classes("equinox.Module", "flax.nnx.Module")):
        return tree

    def select(path: Any, node: Any) -> Any:
        if not isinstance(node, kinds):
            return node
        if not isinstance(node, _classes("equinox.Module")):
            return _of_nnx(node, seen)
        return _of_equinox(node, name and name + jax.tree_util.keystr(path), node is tree)

    seen: set[int] = set()
    found = jax.tree.map_with_path(select, tree, is_leaf=lambda node: isinstance(node, kinds))
    return tree if len(jax.tree.leaves(found)) == len(jax.tree.leaves(tree)) else found


def with_parameters(model: PyTree, parameters: PyTree) -> PyTree:
    """A new model, with these parameters and all else from `model`."""
    variable = _classes("flax.nnx.Variable")
    made: dict[int, Any] = {}

    def fill(new: Any, old: Any) -> Any:
        if not isinstance(old, variable):
            return old if new is None else new
        # One that is shared stays shared. A copy may be changed under a trace, as BatchNorm does.
        source = new if jax.tree.leaves(new) else old
        return made.setdefault(id(old), jax.tree.map(lambda leaf: leaf, source))

    return jax.tree.map(
        fill, parameters, model, is_leaf=lambda node: node is None or isinstance(node, variable)
    )


def like_parameters(model: PyTree, like: PyTree) -> PyTree:
    """The leaves of a model at the places where `like`, such as its gradient, has any."""
    return jax.tree.map(
        lambda there, leaf: None if there is None else leaf,
        like,
        model,
        is_leaf=lambda node: node is None,
    )


@functools.singledispatch
def of_parameters(function: Callable[..., Any], model: PyTree) -> Callable[..., Any]:
    """A function of a model, as one of its parameters."""

    @functools.wraps(function, updated=())
    def adapted(parameters: PyTree, *rest: Any) -> Any:
        return function(with_parameters(model, parameters), *rest)

    return adapted


def arrays_of(tree: PyTree) -> PyTree:
    """The tree with `None` for what cannot pass through `jit`. `with_parameters` puts it back."""
    return jax.tree.map(lambda leaf: leaf if _is_array(leaf) else None, tree)


def each_array(function: Callable[[Any], Any], tree: PyTree) -> PyTree:
    return with_parameters(tree, jax.tree.map(function, arrays_of(tree)))


def first_of(models: PyTree) -> PyTree:
    """The first of a batch of models."""
    return each_array(lambda array: array[0] if array.ndim else array, models)


def repeated(model: PyTree, count: int) -> PyTree:
    """A batch of copies of a model."""
    return each_array(lambda array: jnp.broadcast_to(array, (count, *array.shape)), model)


def warn_unless_filtered(tree: PyTree, name: str) -> None:
    """For a loop of the user's own, which must take a model apart and put it together itself."""
    if (parameters := parameters_of(tree)) is tree:
        return None
    varied = {path for path, _ in jax.tree.leaves_with_path(parameters)}
    for path, _ in jax.tree.leaves_with_path(tree):
        if path not in varied:
            return warn(
                f"{name}{jax.tree_util.keystr(path)} is no parameter of its model, but init takes "
                "every leaf for one. Pass eqx.filter(model, eqx.is_inexact_array) or "
                "nnx.state(model, nnx.Param), or give the whole model to jaxvm.minimize."
            )


def is_nnx_state(tree: PyTree) -> bool:
    return isinstance(tree, _classes("flax.nnx.State"))


def _classes(*names: str) -> tuple[type, ...]:
    """Those of the classes whose libraries have been imported."""
    found = (getattr(sys.modules.get(m), c, None) for m, _, c in (n.rpartition(".") for n in names))
    return tuple(filter(None, found))


def _of_nnx(model: Any, seen: set[int]) -> Any:
    """Each `Param` once. A model with none has only its bare arrays to vary."""
    variable, param = _classes("flax.nnx.Variable", "flax.nnx.Param")
    nodes, structure = jax.tree.flatten(model, is_leaf=lambda node: isinstance(node, variable))
    has_params = any(isinstance(node, param) for node in nodes)

    def select(node: Any) -> Any:
        wanted = isinstance(node, param) if has_params else _is_inexact_array(node)
        wanted &= id(node) not in seen
        if isinstance(node, variable):
            seen.add(id(node))
        return node if wanted else jax.tree.map(lambda _: None, node)

    return jax.tree.unflatten(structure, map(select, nodes))


def _of_equinox(model: Any, name: str | None, alone: bool) -> Any:
    """The floating arrays; failing those, Python's floats; and if nothing else can vary, all."""
    leaves, wanted, doubtful = jax.tree.leaves(model), _is_inexact_array, _is_float
    if not any(map(wanted, leaves)) and not _is_layer(model):
        wanted, doubtful = _is_float, _is_integer
        if alone and not any(map(wanted, leaves)):
            return model
    if name is not None:
        for path, leaf in jax.tree.leaves_with_path(model, is_leaf=_is_layer):
            if doubtful(leaf):
                warn(
                    f"{name}{jax.tree_util.keystr(path)} is a Python {type(leaf).__name__}, which "
                    "Equinox does not count as a parameter, so it is not varied. Make all the "
                    "parameters arrays, and declare the rest with eqx.field(static=True)."
                )
    return jax.tree.map(lambda leaf: leaf if wanted(leaf) else None, model)


def _is_layer(node: Any) -> bool:
    """Whether it is one of Equinox's own, whose Python numbers are surely settings."""
    return type(node).__module__.startswith("equinox.")


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _is_inexact_array(leaf: Any) -> bool:
    return _is_array(leaf) and bool(jnp.issubdtype(leaf.dtype, jnp.inexact))


def _is_float(leaf: Any) -> bool:
    return type(leaf) in (float, complex)


def _is_integer(leaf: Any) -> bool:
    return type(leaf) is int
