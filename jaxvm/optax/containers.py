"""The solvers' records as dictionaries of arrays, which any checkpointer or wrapper can hold."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvm.machine.migration import is_outdated
from jaxvm.machine.storage import named_leaves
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
