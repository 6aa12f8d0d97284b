"""L-BFGS for f + Σ wᵢ|xᵢ|, after OWL-QN (Andrew and Gao, ICML 2007).

Within one orthant the penalty is linear. So each iteration is one of bounded L-BFGS, with an
orthant as its box: that of the signs of x or, where xᵢ is zero, the side on which the sum falls. If
it falls on neither, equal bounds hold xᵢ. The penalty's slope is the same at both ends of a step,
so the pairs are those of f alone, and the line search and the safeguards meet no kink.

Two things differ from the paper. Only a variable at zero must move as its own slope says, so once
the zeros are found this is plain L-BFGS in the others. And the search asks for Wolfe's conditions.

The iterate's gradient is the least subgradient, from which its orthant follows. So a state that is
handed out can hold the user's own bounds, and has the same type as one without a penalty.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Method, Setup
from jaxvm.machine.state import State
from jaxvm.machine.status import Status, first_status, has
from jaxvm.methods.lbfgs.method import LimitedMemory
from jaxvm.objective.penalty import Penalty
from jaxvm.space import vectors
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector
from jaxvm.staging.control import select
from jaxvm.staging.records import PyTree, Record


class Penalized(Record):
    """An objective with the penalty added, and differentiated within the state's orthant."""

    objective: Any
    penalty: Penalty

    def evaluate(self, state: State) -> Evaluation:
        found, penalty = self.objective.evaluate(state), self.penalty
        side = vectors.where(abs(found.x) > 0, _sign(found.x), _side(state))
        g = vectors.where(abs(side) > 0, found.g + side * penalty.weights, penalty.shrunk(found.g))
        return Evaluation(found.x, found.f + penalty(found.x).astype(found.f.dtype), g)


class OrthantWise(LimitedMemory):
    """The method of `LBFGS`, given `l1`. While it runs, `state.box` is the orthant."""

    penalty: Penalty
    bounds: Region | None = None  # the user's, once it is prepared

    def aim(self, state: State, diagonal: Vector = None) -> State:
        """Choose the orthant of a new iterate, and begin a search in it."""
        here, penalty, side = state.current, self.penalty, _side(state)
        # A variable that has come down to zero still has the slope of the side that it came from.
        arrived = penalty.holds(here.x) & (abs(side) > 0)
        g = vectors.where(arrived, penalty.shrunk(here.g - side * penalty.weights), here.g)
        state = state.replace(box=self._orthant(here.x, g))
        here = self.measured(state, here.replace(g=g))
        is_best = vectors.every(vectors.equal(here.x, state.best.x))
        state = state.replace(current=here, best=select(is_best, here, state.best))
        alpha = state.method.memory.weights(state.free_gradient())
        return super().aim(state.replace(method=state.method.replace(alpha=alpha)), diagonal)

    def _orthant(self, x: Vector, g: Vector) -> Box:
        """Within the user's bounds. Where g is not yet known, a zero is held."""
        box = self._box or Box(-jnp.inf, jnp.inf)
        side, kinked = vectors.where(abs(x) > 0, x, -g), self.penalty.weights > 0
        return Box(
            vectors.where(kinked & ~(side < 0) & (box.lower < 0), _zeros(x), box.lower),
            vectors.where(kinked & ~(side > 0) & (box.upper > 0), _zeros(x), box.upper),
        )

    def ending(self, state: State) -> jax.Array:
        ending = super().ending(state)
        # A start that the penalty holds at zero is a minimum, and no sign of a lost gradient.
        held = ~vectors.every(~self.penalty.holds(state.current.x))
        return first_status(
            (has(ending, Status.ZERO_GRADIENT) & held, Status.CONVERGED), (True, ending)
        )

    def set_up(self, layout: Layout, x: Vector, region: Region) -> Setup:
        setup, box = super().set_up(layout, x, Region()), self._box
        inside = x if box is None else box.clip(x)
        status = first_status((~self.penalty.valid, Status.BAD_PENALTY))
        return setup.replace(box=self._orthant(inside, _zeros(x)), status=status)

    def prepare(self, layout: Layout, x0: PyTree, bounded: Region) -> tuple[Self, Region]:
        method, region = super().prepare(layout, x0, bounded)
        box = region.box if region.fixed is None else region.pinned(layout.pack(x0))
        return method.replace(bounds=Region(box)), region

    def for_state(self, state: State) -> Self:
        return super().for_state(state).replace(bounds=state.region)

    def suit(self, state: State) -> State:
        return state.replace(box=self._orthant(state.current.x, state.current.g))

    def handed_out(self, state: State) -> State:
        return state.replace(box=self._box)

    @property
    def _box(self) -> Box | None:
        assert self.bounds is not None
        return self.bounds.box


def check_takes_penalty(method: Method, is_constrained: bool) -> None:
    if not isinstance(method, LimitedMemory) or method.exact_va35:
        raise ValueError(
            f"l1 needs jaxvm.LBFGS(), the default solver, but the solver is {method.name}. Leave "
            "solver out."
        )
    if is_constrained:
        raise ValueError(
            "l1 goes with bounds and fixed variables, but not with equalities or inequalities. "
            "With those, write x as u - v with bounds=(0, None), and add sum(l1 * (u + v)) to fun."
        )


def _side(state: State) -> Vector:
    """For a variable that can be zero, the sign that its orthant allows, or 0 if it is held."""
    box, zeros = state.box, _zeros(state.trial)
    assert box is not None
    return vectors.where(box.upper > 0, 1, vectors.where(box.lower < 0, -1, zeros))


def _sign(x: Vector) -> Vector:
    return vectors.blockwise(jnp.sign, x)


def _zeros(like: Vector) -> Vector:
    return vectors.full_like(like, 0)
