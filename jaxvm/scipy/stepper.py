"""Ask and tell for a vector of NumPy's, at the price of one call of JAX for each evaluation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.machine import step
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Method
from jaxvm.machine.state import State
from jaxvm.methods.constrained.point import LinearizedPoint
from jaxvm.methods.solver import Solver, method_of
from jaxvm.safeguards import wrapper
from jaxvm.scipy.differences import Array
from jaxvm.staging.kernels.call import call_as_kernel
from jaxvm.staging.packing import Packed


class Glance(NamedTuple):
    """Where a solve stands."""

    status: int
    nit: int
    fun: float
    violation: float
    x: Array
    trial: Array


class Stepper:
    """A solve under way. Its step is compiled once for each method and size."""

    def __init__(self, solver: Solver, state: State) -> None:
        self._method = jax.device_put(method_of(solver).for_state(state))
        self._take(*_begin(state))

    @property
    def state(self) -> State:
        return _unpack(self._packed)

    def tell(self, values: Array, jacobian: Array) -> None:
        """The first row is the objective's. Those of the equalities and inequalities follow."""
        self._take(*_advance(self._method, self._packed, np.column_stack([values, jacobian])))

    def _take(self, packed: Packed, glance: jax.Array) -> None:
        self._packed, vector = packed, np.asarray(glance)
        status, nit, fun, violation = vector[:4].tolist()
        self.now = Glance(int(status), int(nit), fun, violation, *vector[4:].reshape(2, -1))


def advanced(method: Method, state: State, found: Evaluation) -> State:
    return call_as_kernel(_step, method, state, found)


def _shown(state: State) -> tuple[Packed, jax.Array]:
    point = step.iterate(state)
    numbers = state.status, state.nit, point.f, getattr(point, "violation", 0)
    parts = *numbers, *map(state.layout.unpack, (point.x, state.trial))
    return Packed.of(state), jnp.concatenate([jnp.asarray(each, float).ravel() for each in parts])


_begin, _step, _unpack = jax.jit(_shown), jax.jit(wrapper.advance), jax.jit(Packed.unpacked)


@jax.jit
def _advance(method: Method, packed: Packed, rows: jax.Array) -> tuple[Packed, jax.Array]:
    state = packed.unpacked()
    x, f, g = state.trial, rows[0, 0], state.layout.pack_gradient(rows[0, 1:])
    if isinstance(state.current, LinearizedPoint):
        return _shown(advanced(method, state, LinearizedPoint(x, f, g, rows[1:, 0], rows[1:, 1:])))
    return _shown(advanced(method, state, Evaluation(x, f, g)))
