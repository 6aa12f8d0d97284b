"""A line search in the space of the variables: along a ray, bent by any bounds that it meets."""

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Report
from jaxvm.machine.state import State
from jaxvm.machine.status import first_status
from jaxvm.methods.linesearch import more_thuente
from jaxvm.methods.linesearch.more_thuente import Rules, Sample, Search
from jaxvm.space import vectors
from jaxvm.space.vectors import Vector
from jaxvm.staging.control import branch, computed_once


def sample(
    state: State, point: Evaluation, direction: Vector, search: Search
) -> tuple[Sample, jax.Array | bool]:
    """φ at `point`, which lies at `search.step` along `direction`, and if a bound bent the way."""
    bent: jax.Array | bool = False
    g = point.g
    if state.box is not None:
        stopped = state.box.blocks(point.x, direction)
        bent = ~vectors.every(~stopped | (abs(direction) <= 0))
        # A variable that stays on its bound may have an infinite gradient there.
        g = vectors.where(stopped | (abs(direction) <= 0), 0, g)
    rise = jnp.where(point.finite, point.f - state.current.f, jnp.nan)
    return Sample(search.step, rise, vectors.dot(g, direction)), bent


def judge(
    state: State, point: Evaluation, direction: Vector, search: Search, rules: Rules
) -> tuple[Search, Report]:
    """Accept `point`, or refine the search."""
    trial, bent = sample(state, point, direction, search)
    accepted = computed_once(more_thuente.accepts(search, rules, trial, state.doubt, bent))
    after = branch(
        ~accepted, lambda _: more_thuente.refine(search, rules, trial, state.doubt), search
    )
    failure = first_status((~accepted, more_thuente.failure(search, after, rules, trial)))
    return after, Report(moved=accepted, iterated=accepted, ending=failure)


def secant_pair(state: State, point: Evaluation) -> tuple[Vector, Vector]:
    """The step s from the iterate to `point`, and the change y of the gradient.

    y leaves out the variables that stayed on a bound. Once the same ones stay there, the pairs are
    exactly those of the smaller problem in the others.
    """
    s, y = point.x - state.current.x, point.g - state.current.g
    if state.box is not None:
        y = vectors.where(state.box.touches(point.x) & (abs(s) <= 0), 0, y)
    return s, y
