"""One iteration of L-BFGS: a direction, a search along it, and a new correction pair."""

import jax
import jax.numpy as jnp

from jaxvm.core import vectors
from jaxvm.core.pytrees import Record, when
from jaxvm.core.state import Point, State
from jaxvm.core.vectors import Vector
from jaxvm.lbfgs.memory import Memory
from jaxvm.lbfgs.operator import InverseHessian
from jaxvm.lbfgs.scaling import diagonal_scaling, scalar_scaling
from jaxvm.linesearch import more_thuente
from jaxvm.linesearch.more_thuente import Search
from jaxvm.linesearch.path import secant_pair


class Iteration(Record):
    """L-BFGS's own part of the state."""

    memory: Memory
    h0: Vector
    direction: Vector
    search: Search
    needs_direction: jax.Array
    awaits_diagonal: jax.Array
    bad_index: jax.Array

    @classmethod
    def empty(cls, size: int, x: Vector) -> "Iteration":
        memory = Memory.empty(size, x)
        zero = jnp.zeros((), memory.sy.dtype)
        return cls(
            memory=memory,
            h0=vectors.full_like(x, 1),
            direction=vectors.full_like(x, 0),
            search=more_thuente.begin(zero, zero),
            needs_direction=jnp.bool(True),
            awaits_diagonal=jnp.bool(False),
            bad_index=jnp.int32(-1),
        )

    def inverse_hessian(self, state: State) -> InverseHessian:
        fixed = None
        if state.box is not None and jax.tree.leaves(state.box.lower)[0].ndim > state.nit.ndim:
            fixed = state.box.lower >= state.box.upper
        return InverseHessian(self.memory, self.h0, fixed, state.layout)


def free_gradient(state: State) -> Vector:
    x, g = state.current.x, state.current.g
    return g if state.box is None else state.box.free_gradient(x, g)


def descent_direction(state: State, memory: Memory, h0: Vector) -> tuple[Vector, jax.Array]:
    """p = −Hg over the variables that are free to move, and the slope g·p.

    A variable on a bound stays there if either g or p points outward. Dropping the second kind
    only steepens the slope.
    """
    x, g = state.current.x, free_gradient(state)
    direction = -memory.apply(h0, g)
    if state.box is not None:
        held = state.box.blocks(x, -state.current.g) | state.box.blocks(x, direction)
        direction = vectors.where(held, 0, direction)
    return direction, vectors.dot(g, direction)


def learn(state: State, point: Point, scaling: str, moved: jax.Array) -> tuple[Memory, Vector]:
    """The memory and H0 after a step to `point`, whose pair is stored if its curvature is positive."""
    s, y = secant_pair(state, point)
    sy = vectors.dot(s, y)

    def update(carry: tuple[Memory, Vector]) -> tuple[Memory, Vector]:
        memory, h0 = carry
        if scaling == "diagonal":
            h0 = diagonal_scaling(h0, s, y, sy)
        elif scaling == "scalar":
            h0 = scalar_scaling(h0, y, sy)
        return memory.add(s, y, sy), h0

    usable = moved & (sy > jnp.finfo(sy.dtype).tiny) & (sy < jnp.inf)
    return when(usable, update, (state.method.memory, state.method.h0))
