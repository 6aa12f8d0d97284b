"""A descent from the user's start and, only if that ends badly, descents from others.

An end is bad if the descent failed or ran away, if the Jacobian is singular there, or if the
residuals are large and follow a pattern. The tries are then, in order: beside that end, which
leaves a saddle; from the user's start with a bold first step; and from scattered guesses. They stop
at a good end, or when they keep coming back to the best one. Together they are one method, which
asks for one evaluation at a time like any other.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxvm.fitting.curves import guesses
from jaxvm.fitting.curves.data import Data
from jaxvm.fitting.curves.ends import (
    BOLD,
    FIRST,
    NUDGED,
    SCATTERED,
    End,
    Tally,
    compare,
    conclude,
    review,
)
from jaxvm.fitting.curves.losses import Loss
from jaxvm.fitting.curves.runaway import Milestone
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Proposal, Report, Setup
from jaxvm.machine.state import MethodState, State
from jaxvm.machine.status import Status, first_status, has, is_success
from jaxvm.methods.least_squares.gauss_newton import FIRST_RADIUS, Descent, GaussNewton, iterate_of
from jaxvm.space.checks import NO_LIMIT
from jaxvm.space.feasible.active_set import enter
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.staging.control import select, when
from jaxvm.staging.records import Record

# MINPACK's first radius, which can leap a ridge that short steps would follow to infinity.
BOLD_RADIUS = 100
# Evaluations for each parameter, and one more, before a descent is set aside. If it still is the
# lowest when the tries are over, it goes on.
FIRST_SHARE, FURTHER_SHARE = 100, 20


class Outline(Record):
    """All that a fit needs of the data besides its evaluations. Their length does not show."""

    variation: jax.Array  # the χ² of the best constant
    spread: jax.Array  # the length of their weighted deviations from the mean
    likely: jax.Array  # values for the parameters

    @classmethod
    def of(cls, data: Data, x0: jax.Array, loss: Loss | None = None) -> "Outline":
        likely = guesses.from_data(data, x0)
        if loss is None:
            spread = jnp.linalg.norm(data.weigh(data.y - jnp.mean(data.y)))
            return cls(data.variation(), spread, likely)
        # Beside the mean, one wild point would make every fit look good.
        middle = jnp.median(data.y.real).astype(data.y.dtype)
        spread = jnp.linalg.norm(loss.shrink(data.weigh(data.y - middle))[0])
        return cls(spread**2, spread, likely)


class Attempt(Record):
    """What is noted of a descent while it goes on."""

    start: jax.Array
    began: jax.Array  # the count of evaluations before it
    share: jax.Array  # how many it may take
    first_factor: jax.Array  # the Jacobian's, at the start
    origin: jax.Array  # the iterate before the last evaluation
    milestone: Milestone


class Searching(Record, MethodState):
    """The search's own part of the state."""

    x0: jax.Array
    variation: jax.Array  # of the data
    descent: Descent
    attempt: Attempt
    tally: Tally

    def region(self, state: State) -> Region:
        return self.descent.feasible

    def answer(self, state: State, usual: Evaluation) -> Evaluation:
        between_descents = (self.tally.tries > 0) & (state.nfev == self.attempt.began)
        return select(between_descents, self.tally.best.point, usual)

    def runaways(self, state: State) -> jax.Array:
        """Which parameters made the status `NO_FINITE_MINIMUM`."""
        return self.tally.best.runaways & has(state.status, Status.NO_FINITE_MINIMUM)


class Search(GaussNewton):
    """The best end that can be found within `max_evals`."""

    name: str = "curve_fit"
    outline: Outline

    def set_up(self, layout: Layout, x: jax.Array, region: Region) -> Setup:
        setup = super().set_up(layout, x, region)
        assert isinstance(setup.method, Descent)
        tally = Tally.empty(x)
        attempt = _attempt(tally, setup.x, jnp.int32(0))
        return setup.replace(
            method=Searching(x, self.outline.variation, setup.method, attempt, tally)
        )

    def begin(self, state: State) -> Any:
        return state.method.replace(descent=super().begin(_of_descent(state)))

    def observe(self, state: State, point: Evaluation) -> tuple[Any, Report]:
        descent, report = super().observe(_of_descent(state), point)
        attempt = state.method.attempt.replace(origin=state.current.x)
        return state.method.replace(descent=descent, attempt=attempt), report

    def propose(self, state: State) -> tuple[Any, Proposal]:
        search, point = state.method, iterate_of(state)
        descent, proposal = super().propose(_of_descent(state))
        attempt, spent = search.attempt, state.nfev - search.attempt.began
        origin, errors = select(
            spent == 1, (point.x, descent.step.errors), (attempt.origin, search.descent.step.errors)
        )
        attempt = attempt.replace(
            first_factor=jnp.where(spent == 1, point.factor, attempt.first_factor),
            milestone=attempt.milestone.after(point, origin, errors, search.variation),
        )
        ended = ~has(proposal.ending, Status.RUNNING) | (spent >= attempt.share)
        return when(
            ended | (state.nfev >= self.max_evals),
            lambda carry: self._try_again(state.replace(method=carry[0]), carry[1].ending),
            (search.replace(descent=descent, attempt=attempt), proposal),
        )

    def _try_again(self, state: State, ending: jax.Array) -> tuple[Searching, Proposal]:
        """Close the descent, and open the next unless the search is over."""
        search, limit = state.method, jnp.asarray(self.max_evals, jnp.int32)
        tally = compare(search.tally, _end(state, ending), search.variation)
        tally = review(tally, state.nfev, limit, search.variation)
        going_on = tally.unfinished & (state.nfev < limit)
        status = first_status((~going_on, conclude(tally, state.nfev)))

        start, region = self._next_start(tally, search.x0, state.region), state.region
        bold = tally.exploring & (tally.tries % 4 == BOLD)
        descent = Descent.at(start, region, jnp.where(bold, BOLD_RADIUS, FIRST_RADIUS))
        search = search.replace(
            descent=descent, attempt=_attempt(tally, start, state.nfev), tally=tally
        )
        return search, Proposal(start, status)

    def _next_start(self, tally: Tally, x0: jax.Array, region: Region) -> jax.Array:
        tries, best = tally.tries, tally.best.point
        guess = guesses.scattered(
            jnp.maximum(tries - SCATTERED, 0), x0, self.outline.likely, region
        )
        x = jnp.where(tries >= SCATTERED, guess, x0)
        x = jnp.where(tries == NUDGED, guesses.nudged(best), x)
        x = jnp.where(tally.exploring, x, best.x)
        return enter(region, jnp.where(region.is_fixed(x0), x0, x))


def _of_descent(state: State) -> State:
    return state.replace(method=state.method.descent)


def _attempt(tally: Tally, start: jax.Array, nfev: jax.Array) -> Attempt:
    share = jnp.where(tally.tries == FIRST, FIRST_SHARE, FURTHER_SHARE).astype(jnp.int32)
    onward = (tally.tries == NUDGED) | ~tally.exploring
    return Attempt(
        start=start,
        began=nfev,
        share=jnp.where(tally.exploring, share * (start.size + 1), NO_LIMIT),
        first_factor=jnp.zeros_like(tally.best.point.factor),
        origin=start,
        milestone=select(onward, tally.best.milestone, Milestone.none(start)),
    )


def _end(state: State, status: jax.Array) -> End:
    point, step, attempt = iterate_of(state), state.method.descent.step, state.method.attempt
    runaways = attempt.milestone.runaways(point, step, state.region)
    isolated = is_success(status) & (jnp.sum(step.flat) < 0.5) & ~jnp.any(runaways)
    moved = (point.x != attempt.start) | state.region.is_fixed(point.x)
    linear = jnp.all(moved) & jnp.all(point.factor == attempt.first_factor)
    return End(point, status, attempt.milestone, runaways, isolated, linear)
