"""Checking that a state belongs with the rest of `minimize`'s arguments."""

import jax
import jax.numpy as jnp

from jaxvm.core import vectors
from jaxvm.core.bounds import Box
from jaxvm.core.layout import Layout
from jaxvm.core.pytrees import is_traced
from jaxvm.core.solver import Solver
from jaxvm.core.state import State
from jaxvm.core.status import Status, code

_UNBOUNDED = Box(-jnp.inf, jnp.inf)


def checked_state(
    state: State | None, solver: Solver, layout: Layout, box: Box | None
) -> State | None:
    """Raise unless `state` can be resumed. `solver` has been closed.

    A state carries its bounds and fixed variables, and all that it has learned depends on them.
    So they may be left out or repeated, but not changed.
    """
    if state is None:
        return None
    solver._check_state(state)
    if state.layout != layout:
        raise ValueError(
            f"state is for parameters like {_outline(state.layout)}, but x0 is like "
            f"{_outline(layout)}. Pass an x0 of the same structure, shapes and dtypes."
        )
    if box is None and solver.fixed is None:
        return state
    same = _has_same_box(solver, state, box)
    if is_traced(same):
        return state.replace(status=jnp.where(same, state.status, code(Status.BAD_BOUNDS)))
    if not same:
        raise ValueError(
            "bounds or the solver's fixed variables differ from those that state began with. To "
            "change them, start afresh from result.x, without state."
        )
    return state


@jax.jit
def _has_same_box(solver: Solver, state: State, box: Box | None) -> jax.Array:
    asked = solver._set_up(state.layout, state.trial, box or state.box).box or _UNBOUNDED
    held = state.box or _UNBOUNDED
    return vectors.every(
        vectors.equal(asked.lower, held.lower) & vectors.equal(asked.upper, held.upper)
    )


def _outline(layout: Layout) -> object:
    return layout.structure.unflatten(f"{leaf.dtype}{list(leaf.shape)}" for leaf in layout.leaves)
