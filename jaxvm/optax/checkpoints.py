"""Opening the checkpoints of earlier releases."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxvm.machine.migration import migrated
from jaxvm.machine.storage import named_leaves


def migrate(saved: Any, like: optax.OptState) -> optax.OptState:
    """An optimizer's state from a checkpoint of this or any earlier release.

    Args:
        saved: What a checkpointer restores when it is given no target: nested dicts and lists of
            arrays. An unpickled state will do too.
        like: The same thing as this release makes it, such as `optimizer.init(params)`. It may be
            any pytree that holds the adapter's state, and gives only the structure.

    >>> import jax.numpy as jnp, jaxvm
    >>> like = jaxvm.optax.from_solver(jaxvm.LBFGS()).init(jnp.zeros(3))
    >>> print(jaxvm.optax.is_done(jaxvm.optax.migrate(like._asdict(), like)))
    False
    """
    wanted = _by_name(like)
    arrays = migrated({name: np.asarray(leaf) for name, leaf in _by_name(saved).items()}, wanted)
    # Empty arrays hold nothing, and some checkpointers and releases leave them out.
    arrays = {name: leaf for name, leaf in arrays.items() if leaf.size}
    arrays |= {name: leaf for name, leaf in wanted.items() if 0 in np.shape(leaf)}
    if unshared := arrays.keys() ^ wanted.keys():
        name = min(unshared)
        holder, other = ("saved", "like") if name in arrays else ("like", "saved")
        raise ValueError(
            f"{holder} has {name}, but {other} has not. Make like with the optimizer, bounds and "
            "parameters of the run that was saved, and pass the same part of both."
        )
    for name, leaf in wanted.items():
        found = arrays[name]
        if hasattr(leaf, "dtype") and (found.shape, found.dtype) != (leaf.shape, leaf.dtype):
            raise ValueError(
                f"saved has {name} as {found.dtype}{list(found.shape)}, but like calls for "
                f"{leaf.dtype}{list(leaf.shape)}. Make like with the settings and "
                "precision of the run that was saved."
            )
    return jax.tree.unflatten(
        jax.tree.structure(like), [jnp.asarray(arrays[name]) for name in wanted]
    )


def _by_name(tree: Any) -> dict[str, Any]:
    """Flax NNX keeps each array in a box, which a checkpoint may or may not show."""
    leaves = named_leaves(tree)
    boxed = all(name.endswith("/value") for name in leaves)
    return {name.removesuffix("/value" * boxed): leaf for name, leaf in leaves.items()}
