"""The solvers' records as dictionaries of arrays, which any checkpointer or wrapper can hold."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxvm.machine.migration import is_outdated
from jaxvm.machine.storage import named_leaves
from jaxvm.space.arguments import MISUSE
from jaxvm.space.models import is_nnx_state
from jaxvm.staging.records import PyTree

Arrays = dict[str, Any]


class Pattern(NamedTuple):
    """A record's structure, with a name for each leaf. Empty ones stay here: Orbax refuses them."""

    structure: Any
    names: tuple[str, ...]
    empty: dict[str, jax.ShapeDtypeStruct]

    @classmethod
    def of(cls, record: PyTree) -> "Pattern":
        leaves = named_leaves(record)
        empty = {n: jax.ShapeDtypeStruct(v.shape, v.dtype) for n, v in leaves.items() if not v.size}
        return cls(jax.tree.structure(record), tuple(leaves), empty)

    def to_arrays(self, record: PyTree) -> Arrays:
        pairs = zip(self.names, jax.tree.leaves(record), strict=True)
        return {name: leaf for name, leaf in pairs if name not in self.empty}

    def fits(self, arrays: Arrays) -> bool:
        return arrays.keys() | self.empty.keys() == set(self.names)

    def to_record(self, arrays: Arrays, batch: tuple[int, ...] = ()) -> Any:
        if is_outdated(arrays):
            raise ValueError(
                "state is from an earlier release of jaxvm. Bring it up to date with "
                "jaxvm.optax.migrate(state, optimizer.init(params))."
            )
        if not self.fits(arrays):
            raise ValueError(
                "state was made for other parameters, or by another optimizer. Make it with this "
                "optimizer's init(params)."
            )
        arrays = arrays | {n: np.zeros(batch + v.shape, v.dtype) for n, v in self.empty.items()}
        return self.structure.unflatten(unwrapped(arrays[name]) for name in self.names)


def unwrapped(array: Any) -> Any:
    """An array, out of any box that a library such as Flax NNX has put it in."""
    return array if isinstance(array, jax.Array) else jax.tree.leaves(array)[0]


def is_empty(params: PyTree) -> bool:
    """Whether there is nothing to optimize, as in an unused partition or optax's placeholder."""
    return not jax.tree.leaves(params)


def require(name: str, value: Any, call: str) -> None:
    if value is None:
        raise TypeError(
            f"{name} is missing: call {call}. Flax's nnx.Optimizer.update passes keywords on, but "
            "TrainState.apply_gradients does not, so call the optimizer's update yourself there."
        )


@contextlib.contextmanager
def explaining(params: PyTree) -> Iterator[None]:
    """Name the cause where a search fails because a wrapper has changed the form of `params`."""
    try:
        yield
    except MISUSE as error:
        if "MaskedNode" in str(error) and any(map(_is_masked, jax.tree.leaves(params, _is_masked))):
            raise TypeError(
                "optax.masked and optax.multi_transform hide the other parameters from lbfgs, so "
                "its line search cannot call value_fn. Optimize only this part, with a value_fn "
                "that closes over the rest. Or use jaxvm.optax.from_solver, or linesearch=None, "
                f"which need no value_fn. The error was: {error}"
            ) from error
        if "State" in str(error) and is_nnx_state(params):
            raise TypeError(
                "value_fn is called with an nnx.State of the parameters, and not with the model. "
                "Take graphdef, _, rest = nnx.split(model, nnx.Param, ...), and pass value_fn="
                f"lambda params: loss(nnx.merge(graphdef, params, rest)). The error was: {error}"
            ) from error
        raise


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)
