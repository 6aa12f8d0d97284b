"""The solvers' records as dictionaries of arrays, which any checkpointer or wrapper can hold."""

from typing import Any, NamedTuple

import jax

from jaxvm.machine.migration import is_outdated
from jaxvm.machine.storage import named_leaves
from jaxvm.staging.records import PyTree

Arrays = dict[str, Any]


class Pattern(NamedTuple):
    """A record's structure, with a name for each leaf."""

    structure: Any
    names: tuple[str, ...]

    @classmethod
    def of(cls, record: PyTree) -> "Pattern":
        return cls(jax.tree.structure(record), tuple(named_leaves(record)))

    def to_arrays(self, record: PyTree) -> Arrays:
        return dict(zip(self.names, jax.tree.leaves(record), strict=True))

    def to_record(self, arrays: Arrays) -> Any:
        if is_outdated(arrays):
            raise ValueError(
                "state is from an earlier release of jaxvm. Bring it up to date with "
                "jaxvm.optax.migrate(state, optimizer.init(params))."
            )
        if arrays.keys() != set(self.names):
            raise ValueError(
                "state was made for other parameters, or by another optimizer. Make it with this "
                "optimizer's init(params)."
            )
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
