"""What the methods for general constraints share."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxvm.machine.method import StagedMethod
from jaxvm.machine.state import MethodState, State
from jaxvm.methods.constrained.point import ConstrainedPoint
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.general import Rows
from jaxvm.space.vectors import noise
from jaxvm.staging.records import Record, static


class ConstrainedState(Record, MethodState):
    """What the records of these methods have in common."""

    rows: Rows = static()

    def latest_multipliers(self) -> jax.Array:
        raise NotImplementedError

    def result_fields(self, answer: ConstrainedPoint) -> dict[str, Any]:
        return {
            "multipliers": self.rows.unpack(self.latest_multipliers()),
            "constraint_values": self.rows.unpack(answer.values),
            "violation": answer.violation,
        }


class ConstrainedMethod(StagedMethod):
    """A method for h(x) = 0 and c(x) ≥ 0. Its own tests end it."""

    flat = True

    rows: Rows | None = static(default=None, repr=False)  # known once there is a problem

    @property
    def persistent(self) -> bool:
        return False

    def for_state(self, state: State) -> Self:
        return super().for_state(state).replace(rows=state.method.rows)

    def check_state(self, state: State) -> None:
        super().check_state(state)
        if self.rows is not None and self.rows.with_linear(0) != state.method.rows.with_linear(0):
            raise ValueError(
                f"state is for {state.method.rows.outline()}, but these are {self.rows.outline()}. "
                "Give the constraints that it began with, or start afresh from result.x."
            )


def movable(state: State, array: jax.Array) -> jax.Array:
    """A vector, or a matrix's rows, with zeros for the fixed variables."""
    return array if state.box is None else jnp.where(state.box.lower < state.box.upper, array, 0)


def pattern(x: jax.Array, seed: jax.Array) -> jax.Array:
    """Irregular shares of both signs, between ½ and 1 in size, for a step that breaks symmetry."""
    draws = noise(x, seed)
    return (jnp.sign(draws) + draws) / 2


def displaced(box: Box | None, x: jax.Array, step: jax.Array) -> jax.Array:
    """x + step, or x − step for a variable that would leave its bounds."""
    if box is None:
        return x + step
    return box.clip(jnp.where((x + step < box.lower) | (x + step > box.upper), x - step, x + step))
