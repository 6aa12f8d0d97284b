"""A jaxpr as bytes, for another process with the same JAX.

It is the traced operations that travel, so the function that made them may be a lambda or a
closure. Custom derivative rules are Python that has not run yet, and stay behind.
"""

import io
import pickle
import pkgutil
import sys
from typing import Any, NoReturn

import jax
import numpy as np
from jax.extend import core, linear_util

from jaxvm.staging.closures import expansion, is_opaque
from jaxvm.staging.walker import CUSTOM_DERIVATIVES, bind, walk

Packed = tuple[str, bytes]  # the version of JAX, and the pickle


class Structure:
    """It unpickles as a pytree's structure, which is taken afresh from a tree of zeros.

    A structure may hold markers that are known by their identity, as Equinox's do.
    """

    def __init__(self, structure: Any) -> None:
        self.zeros = structure.unflatten([0] * structure.num_leaves)

    def __reduce__(self) -> tuple[Any, ...]:
        return jax.tree.structure, (self.zeros,)


def pack(jaxpr: core.Jaxpr) -> Packed | None:
    """`None` if it cannot travel, as one that calls back to a lambda cannot."""
    file = io.BytesIO()
    try:
        _Pickler(file, pickle.HIGHEST_PROTOCOL).dump(jaxpr)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return jax.__version__, file.getvalue()


def unpack(packed: Packed | None) -> core.Jaxpr | None:
    """`None` if this process has another JAX, or lacks something that the jaxpr names."""
    if packed is None or packed[0] != jax.__version__:
        return None
    try:
        return pickle.loads(packed[1])
    except (ImportError, AttributeError):
        return None


class _Pickler(pickle.Pickler):
    def reducer_override(self, part: Any) -> Any:
        if isinstance(part, core.JaxprEqn):
            operation = _expanded(part) if is_opaque(part) else part
            params = operation.params
            if operation.primitive.name in CUSTOM_DERIVATIVES:
                params = {name: _without_rule(value) for name, value in params.items()}
            atoms = part.invars, part.outvars
            return core.new_jaxpr_eqn, (*atoms, operation.primitive, params, operation.effects)
        if isinstance(part, np.ndarray) and type(part) is not np.ndarray:
            return np.asarray, (np.asarray(part),)  # JAX's subclass for literals unpickles wrongly.
        if isinstance(part, linear_util.WrappedFun):
            return _wrapped_refusal, (part.debug_info,)
        if isinstance(part, jax.core.ShapedArray):
            if not part.sharding.mesh.empty:
                raise pickle.PicklingError("Devices belong to their process.")
            return _abstract_array, (part.shape, part.dtype, part.weak_type)
        # JAX knows these by their identity, so they go by name, as a class does.
        if isinstance(part, core.Primitive) or type(part).__name__ == "UnspecifiedValue":
            return pkgutil.resolve_name, (_global_name(part),)
        return NotImplemented


def _expanded(equation: core.JaxprEqn) -> core.JaxprEqn:
    """A call of ordinary operations, for one that is made of Python functions."""
    call = jax.jit(lambda *operands: walk(bind, expansion(equation), *operands))
    (found,) = jax.make_jaxpr(call)(*(atom.aval for atom in equation.invars)).eqns
    return found


_names: dict[Any, str] = {}


def _global_name(part: Any) -> str:
    if part not in _names:
        found = (
            f"{module}:{name}"
            for module in sorted(sys.modules, key=lambda name: not name.startswith("jax."))
            for name, value in list(getattr(sys.modules[module], "__dict__", {}).items())
            if value is part
        )
        if (first := next(found, None)) is None:
            raise pickle.PicklingError(f"No module holds {part}.")
        _names[part] = first
    return _names[part]


def _abstract_array(shape: tuple[int, ...], dtype: Any, weak_type: bool) -> Any:
    return jax.core.ShapedArray(shape, dtype, weak_type=weak_type)


def _without_rule(value: Any) -> Any:
    return _refusal if callable(value) and not isinstance(value, linear_util.WrappedFun) else value


def _wrapped_refusal(debug_info: Any) -> linear_util.WrappedFun:
    return linear_util.wrap_init(_refusal, debug_info=debug_info)


def _refusal(*_: Any) -> NoReturn:
    raise ValueError("A custom derivative rule does not survive pickle. Make the fit again here.")
