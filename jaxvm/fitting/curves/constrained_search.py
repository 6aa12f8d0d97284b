"""The `search` of a curve fit under general constraints, in which SQP makes each descent.

SQP leaves a saddle by itself, so the further tries are all from scattered guesses. When they are
over it returns to the best end and converges there again, so that the multipliers are that end's.
"""

import jax
import jax.numpy as jnp

from jaxvm.fitting.curves import search
from jaxvm.fitting.curves.search import SCATTERED, End, Milestone, Outline, Tally
from jaxvm.fitting.curves.squares import Squares
from jaxvm.machine.method import Proposal, Setup
from jaxvm.machine.state import State
from jaxvm.machine.status import Status, code, first_status, has, is_success
from jaxvm.methods.constrained.sequential import JUMPING, SequentialQuadratic, SQPState
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.staging.control import select, when

# SQP takes so many times the evaluations of Gauss–Newton.
SLOWNESS = 2


class Searching(SQPState):
    x0: jax.Array
    tally: Tally
    began: jax.Array  # the count of evaluations before this descent


class ConstrainedSearch(SequentialQuadratic):
    """The best end that can be found within `max_evals`."""

    squares: Squares
    outline: Outline

    def set_up(self, layout: Layout, x: jax.Array, region: Region) -> Setup:
        setup = super().set_up(layout, x, region)
        own = {"x0": x, "tally": Tally.empty(x), "began": jnp.int32(0)}
        return setup.replace(method=Searching(**vars(setup.method), **own))

    def propose(self, state: State) -> tuple[SQPState, Proposal]:
        method, proposal = super().propose(state)
        assert isinstance(method, Searching)
        converged = self.meets_tolerance(state.replace(method=method))
        status = first_status((converged, Status.CONVERGED), (True, proposal.ending))
        share = jnp.where(method.tally.tries == 0, search.FIRST_SHARE, search.FURTHER_SHARE)
        spent = state.nfev - method.began >= SLOWNESS * (state.layout.size + 1) * share
        return when(
            method.tally.exploring & (spent | ~has(status, Status.RUNNING)),
            lambda carry: self._try_again(state.replace(method=carry[0]), carry[1], status),
            (method, proposal),
        )

    def _try_again(
        self, state: State, proposal: Proposal, status: jax.Array
    ) -> tuple[Searching, Proposal]:
        method, region, variation = state.method, state.region, self.outline.variation
        limit, first = jnp.asarray(self.max_evals, jnp.int32), method.tally.tries == 0
        tally = search.compare(method.tally, self._end(state, status), variation)
        tally = search.review(tally, state.nfev, limit, variation)
        tally = tally.replace(tries=jnp.maximum(tally.tries, SCATTERED))

        guess = search.guess(tally, method.x0, self.outline.likely, region)
        start = region.clip(jnp.where(tally.exploring, guess, tally.best.point.x))
        fresh = SQPState.empty(start, method.rows, region)
        fresh = fresh.replace(task=jnp.int32(JUMPING), target=start)
        onward = Searching(**vars(fresh), x0=method.x0, tally=tally, began=state.nfev)
        return select(
            first & ~tally.exploring,
            (method.replace(tally=tally), proposal),
            (onward, Proposal(start, code(Status.RUNNING))),
        )

    def _end(self, state: State, status: jax.Array) -> End:
        x = state.current.x
        point = self.squares.linearize(x, state.region.fixed)
        # An end that does not meet the constraints is worse than any that does.
        met = is_success(status) | state.current.feasible  # type: ignore[attr-defined]
        f = jnp.where(met, point.f, float(jnp.finfo(x.dtype).max) ** 0.5)
        point = point.replace(f=f, g_max=state.current.g_max, x_max=state.current.x_max)
        no = jnp.bool(False)
        return End(
            point, status, Milestone.none(x), jnp.zeros(x.shape, bool), is_success(status), no
        )
