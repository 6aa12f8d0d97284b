"""The augmented Lagrangian method (Hestenes; Powell; Rockafellar), around any other.

In each round the inner solver minimizes, within the bounds,

    f + Σ (ρᵢ eᵢ / 2 − λᵢ) eᵢ,    with e = h for an equality, and min(c, λ/ρ) for an inequality.

Then λ ← λ − ρe, and ρ is raised if e has not halved. A round ends early, once the gradient is small
beside the change that this will make. The inner solver keeps what it has learned, and its own
stopping rule judges the last round. No Jacobian is formed.
"""

from typing import Self

import jax
import jax.numpy as jnp

from jaxvm.machine import step
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Method, Proposal, Report, Setup
from jaxvm.machine.state import State
from jaxvm.machine.status import Status, code
from jaxvm.methods.constrained import rounds
from jaxvm.methods.constrained.method import ConstrainedMethod
from jaxvm.methods.constrained.optimality import Tolerances, largest_share
from jaxvm.methods.constrained.outer import REVIEWING, SOLVING, Outer, PenalizedPoint
from jaxvm.methods.constrained.point import blank_fields, is_vacuous
from jaxvm.safeguards import wrapper
from jaxvm.space.checks import NO_LIMIT
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import max_norm, norm
from jaxvm.staging.control import select, when
from jaxvm.staging.records import PyTree

# A round ends when the gradient is this share of its first value, and of the change to come.
LOOSENESS = 0.1


class AugmentedLagrangian(ConstrainedMethod):
    """It counts, and limits, the iterations and evaluations of all rounds together."""

    inner: Method

    @classmethod
    def around(cls, inner: Method) -> "AugmentedLagrangian":
        return cls(
            name=f"the augmented Lagrangian around {inner.name}",
            inner=inner.replace(max_iter=NO_LIMIT, max_evals=NO_LIMIT),
            safeguards=inner.safeguards,
            max_iter=inner.max_iter,
            max_evals=inner.max_evals,
        )

    def prepare(self, layout: Layout, x0: PyTree, box: Box | None) -> tuple[Self, Region]:
        inner, region = self.inner.prepare(layout, x0, box)
        return self.replace(inner=inner), region

    def for_state(self, state: State) -> Self:
        return super().for_state(state).replace(inner=self.inner.for_state(state.method.inner))

    def check_state(self, state: State) -> None:
        super().check_state(state)
        self.inner.check_state(state.method.inner)

    def suit(self, state: State) -> State:
        inner = wrapper.suited(self.inner, state.method.inner)
        return state.replace(method=state.method.replace(inner=inner))

    def blank(self, x: jax.Array, dtype: jax.typing.DTypeLike) -> PenalizedPoint:
        assert self.rows is not None
        spans = jnp.zeros((2, self.rows.count), dtype)
        return PenalizedPoint(borne=jnp.zeros_like(x), spans=spans, **blank_fields(x, self.rows))

    def set_up(self, layout: Layout, x: jax.Array, region: Region) -> Setup:
        assert self.rows is not None
        inner = wrapper.start(self.inner, layout, x, region)
        outer = Outer.around(inner, self.rows)
        return Setup(inner.trial, inner.box, outer, inner.status)

    def tangent(self, state: State, vector: jax.Array) -> jax.Array:
        """A gradient, less what the constraints bear."""
        vector -= _iterate_of(state).borne
        if state.box is not None:
            vector = jnp.where(state.box.touches(state.current.x), 0, vector)
        return self.inner.tangent(state.method.inner, vector)

    def step_length(self, state: State) -> jax.Array:
        return self.inner.step_length(state.method.inner)

    def measured(self, state: State, found: Evaluation) -> PenalizedPoint:
        assert isinstance(found, PenalizedPoint)
        rows, x = state.method.rows, found.x
        violations = jnp.where(is_vacuous(rows, found.values), 0, rows.violations(found.values))
        slope = found.g - found.borne
        feasibility = largest_share(violations, found.spans[0])
        return found.replace(
            f=jnp.asarray(found.f, x.dtype),
            g_max=max_norm(slope if state.box is None else state.box.free_gradient(x, slope)),
            x_max=max_norm(x),
            violation=jnp.max(violations, initial=0),
            feasible=feasibility <= Tolerances(state.layout.eps).nearly_feasible,
        )

    def begin(self, state: State) -> Outer:
        return rounds.surveyed(state, state.method, _iterate_of(state))

    def observe(self, state: State, point: Evaluation) -> tuple[Outer, Report]:
        assert isinstance(point, PenalizedPoint)
        solving = state.method.task == SOLVING

        def between_rounds(carry: tuple[Outer, jax.Array]) -> tuple[Outer, jax.Array]:
            outer, running = carry
            surveyed = rounds.surveyed(state, outer, point), running
            return select(outer.task == REVIEWING, rounds.reviewed(state, outer, point), surveyed)

        nit = state.method.inner.nit
        outer = when(solving, lambda outer: self._advance(outer, point), state.method)
        outer, verdict = when(~solving, between_rounds, (outer, code(Status.RUNNING)))
        iterated = outer.inner.nit > nit
        return outer, Report(iterated | (~solving & point.finite), iterated, verdict)

    def _advance(self, outer: Outer, point: PenalizedPoint) -> Outer:
        """Tell the inner solver, and see whether its round is over."""
        inner = wrapper.advance(self.inner, outer.inner, outer.augmented(point))
        slope = self.inner.tangent(inner, inner.free_gradient()) * outer.sizes.coarse(point.x)
        slope, gaps = norm(slope), abs(outer.gaps(point.values))
        first_slope = jnp.where(outer.first_slope == 0, slope, outer.first_slope)
        coming = jnp.linalg.norm(outer.penalties * gaps * outer.spans[1])
        unmet = largest_share(gaps, outer.spans[0]) > Tolerances(inner.layout.eps).complementary
        enough = unmet & (slope <= LOOSENESS * jnp.minimum(coming, first_slope))
        over = inner.done | (enough & (inner.nit > outer.inner.nit))
        task = jnp.where(over, REVIEWING, outer.task)
        return outer.replace(inner=inner, task=task, first_slope=first_slope)

    def propose(self, state: State) -> tuple[Outer, Proposal]:
        outer = state.method
        inner = outer.inner
        end = jnp.where(inner.done, step.answer(inner).x, inner.current.x)
        trial = jnp.where(outer.task == REVIEWING, end, inner.trial)
        return outer, Proposal(trial, code(Status.RUNNING))


def _iterate_of(state: State) -> PenalizedPoint:
    assert isinstance(state.current, PenalizedPoint)
    return state.current
