"""What the augmented Lagrangian method does between two rounds of its inner solver."""

import math

import jax
import jax.numpy as jnp

from jaxvm.machine.state import State
from jaxvm.machine.status import Status, first_status, has, is_success
from jaxvm.methods.constrained.method import displaced, movable, pattern
from jaxvm.methods.constrained.optimality import Tolerances, largest_share, positive_or_one
from jaxvm.methods.constrained.outer import SOLVING, SURVEYING, Outer, PenalizedPoint
from jaxvm.safeguards import wrapper
from jaxvm.space.vectors import max_norm
from jaxvm.staging.control import select

# The first ρ, in units in which the gradients of f and of each constraint have length 1.
FIRST_PENALTY, GROWTH = 10, 10
# Rounds in a row that may fail, or leave the constraints as they were.
PATIENCE = 3
# The jump away from a least violation that may be a saddle, as a share of x, and the raises of ρ
# that keep f from pulling it back.
ESCAPE, ESCAPE_RAISES = 0.1, 3


def surveyed(state: State, outer: Outer, point: PenalizedPoint) -> Outer:
    """Ready for a round from this point, with penalties that suit it."""
    outer, reaches = outer.replace(sizes=outer.sizes.including(point.x)), _reaches(point)
    # f changes on the way to the constraints, which may be many times the size of x.
    violations = jnp.where(point.spans[1] > 0, outer.rows.violations(point.values), 0)
    distance = jnp.fmax(largest_share(violations, point.spans[1]), 1)
    first = _suited(outer, positive_or_one(_gain(state, outer, point) * distance))
    weight = jnp.where(outer.weight > 0, outer.weight, first)
    return outer.replace(
        task=jnp.int32(SOLVING),
        penalties=weight / reaches / reaches,
        weight=weight,
        spans=point.spans,
        anchor=point.x,
        first_slope=jnp.zeros_like(weight),
    )


def reviewed(state: State, outer: Outer, point: PenalizedPoint) -> tuple[Outer, jax.Array]:
    """Update the multipliers and the penalties where a round has ended. Also gives any verdict."""
    inner, limits = outer.inner, Tolerances(state.layout.eps)
    gaps, multipliers = abs(outer.gaps(point.values)), outer.estimates(point.values)
    error, gain = largest_share(gaps, point.spans[0]), _gain(state, outer, point)
    met, close = error <= limits.complementary, error <= limits.stationary
    # Both rounds' gaps are in the same units.
    shrinkage = largest_share(gaps, _reaches(point)) / largest_share(
        outer.last_gaps, _reaches(point)
    )
    halved = shrinkage <= 1 / 2
    stagnant = jnp.where(~met & (shrinkage > 0.9), outer.stagnant + 1, 0)

    solved = is_success(inner.status)
    failed = inner.done & ~solved
    failures = jnp.where(failed, outer.failures + 1, 0)
    grown = point.x_max * limits.eps**0.5 > jnp.maximum(max_norm(outer.anchor), 1)
    levelled = has(inner.status, Status.NO_FINITE_MINIMUM)
    away = has(inner.status, Status.UNBOUNDED) | levelled | (failed & grown)
    # Far out, a constraint is met if it is small beside its terms.
    afloat = largest_share(outer.rows.violations(point.values), point.spans[1]) <= limits.conflict

    # Multipliers that dwarf ∇f, and still achieve nothing, show that the constraints conflict.
    dwarfed = gain <= limits.conflict * jnp.max(abs(multipliers) * point.spans[1], initial=0)
    exhausted = outer.raises >= round(-1.5 * math.log(limits.eps, GROWTH))
    hopeless = ((stagnant >= PATIENCE) & dwarfed) | exhausted
    escaping = hopeless & ~outer.escaped
    walled = has(inner.status, Status.NONFINITE_NEARBY)
    verdict = first_status(
        (inner.status >= Status.BAD_DIAGONAL.value, inner.status),
        (met & has(inner.status, Status.ZERO_GRADIENT) & (state.nit > 0), Status.CONVERGED),
        (met & solved, inner.status),
        (close & solved & ~halved, Status.ROUNDING_LIMIT),
        (away & afloat & levelled, Status.NO_FINITE_MINIMUM),
        (away & afloat, Status.UNBOUNDED),
        (~away & (failures >= PATIENCE) & (close | walled), inner.status),
        (~hopeless | escaping, Status.RUNNING),
        (state.best.feasible, Status.NO_PROGRESS),  # type: ignore[attr-defined]
        (True, Status.INFEASIBLE),
    )

    # The penalties that suited a distant start would make the last rounds needlessly stiff.
    raising = away | ~(halved | close)
    lowered = jnp.clip(_suited(outer, gain), outer.weight / GROWTH, outer.weight)
    outer = outer.replace(
        task=jnp.int32(SURVEYING),
        weight=jnp.where(raising, GROWTH * outer.weight, lowered),
        raises=outer.raises + raising.astype(jnp.int32),
        stagnant=stagnant,
        failures=failures,
    )
    onward = surveyed(state, outer.replace(multipliers=multipliers, last_gaps=gaps), point)
    # After a run to infinity, the round is begun again under the higher penalties.
    start, outer = select(away | ~point.finite, (outer.anchor, outer), (point.x, onward))
    jump = ESCAPE * pattern(start, jnp.int32(0)) * outer.sizes.coarse(state.best.x)
    afresh = outer.forgetting().replace(escaped=escaping, raises=jnp.int32(ESCAPE_RAISES))
    start, outer = select(
        escaping, (displaced(state.box, state.best.x, jump), afresh), (start, outer)
    )
    return outer.replace(inner=wrapper.reopen(inner, start, keep=~(failed | escaping))), verdict


def _suited(outer: Outer, gain: jax.Array) -> jax.Array:
    return FIRST_PENALTY * gain * GROWTH ** outer.raises.astype(gain.dtype)


def _gain(state: State, outer: Outer, point: PenalizedPoint) -> jax.Array:
    """How much f changes if one variable changes by its own size."""
    changes = abs(movable(state, point.g)) * outer.sizes.coarse(point.x)
    return max_norm(jnp.where(jnp.isfinite(changes), changes, 0))


def _reaches(point: PenalizedPoint) -> jax.Array:
    """The same for each constraint, or its value if that is more."""
    values = jnp.where(jnp.isfinite(point.values), abs(point.values), 0)
    return positive_or_one(point.spans[1] + values)
