"""What SQP does when it stalls short of its tolerance, and why it finally gives up.

At a feasible point it first measures the curvature by one probe, since the test needs that and a
long last step does not show it. Then it starts afresh with a new H. At an infeasible point that is
stationary for the violation, which may be a mere saddle, it jumps some way off and tries again.
"""

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.state import State
from jaxvm.machine.status import Status, code, first_status, has
from jaxvm.methods.constrained.assessment import Assessment
from jaxvm.methods.constrained.iteration import (
    AIMING,
    JUMPING,
    NEAR_WALL,
    PROBING,
    Iteration,
    iterate_of,
)
from jaxvm.methods.constrained.method import displaced, pattern
from jaxvm.methods.constrained.optimality import (
    LOCAL_STEP,
    ROUNDING_UNITS,
    Tolerances,
    largest_share,
)
from jaxvm.methods.constrained.point import ConstrainedPoint
from jaxvm.staging.control import first_of, select, when
from jaxvm.staging.products import matmul

PATIENCE = 8
MAX_RESTARTS = 8
# The jumps away from the least violation, as shares of x.
ESCAPES = (0.1, 1.0)


def review(
    state: State, found: Assessment, raising: jax.Array, converged: jax.Array, jumps: bool
) -> tuple[Iteration, jax.Array]:
    """Let the new search go ahead, or put something else in its place. Also gives any trouble."""
    method, errors, eps = state.method, found.errors, state.layout.eps
    watch, horizon = method.watch, Tolerances(eps).horizon
    error = errors.largest
    better = error < watch.record / 2
    idle = jnp.where(better, 0, watch.idle + 1)
    futile = watch.failed | (idle > PATIENCE) | (errors.distance < ROUNDING_UNITS * eps)
    broken = found.spoiled | ~(method.search.slope <= method.search.doubt)
    stalled = found.conflicting | broken | (futile & ~raising) | _has_grown(state, horizon)
    watch = watch.replace(
        record=jnp.where(better, error, watch.record), idle=idle, failed=watch.failed & stalled
    )
    return when(
        stalled & ~converged,
        lambda carry: _recover(state.replace(method=carry[0]), found, jumps),
        (method.replace(watch=watch), code(Status.RUNNING)),
    )


def _has_grown(state: State, factor: float, point: Evaluation | None = None) -> jax.Array:
    """Whether x has grown by a factor, to where no bound will stop it."""
    x, box = (point or state.current).x, state.box
    open_ended = box is None or jnp.isinf(jnp.where(x > 0, box.upper, box.lower))
    return jnp.any(open_ended & (abs(x) / factor > state.method.sizes.first))


def _recover(state: State, found: Assessment, jumps: bool) -> tuple[Iteration, jax.Array]:
    method, point, best = state.method, iterate_of(state), state.best
    assert isinstance(best, ConstrainedPoint)
    watch, errors, limits = method.watch, found.errors, Tolerances(state.layout.eps)
    probing = point.feasible & ~watch.probed

    # A stall may be H's fault, so a loose answer is believed only if a restart has not bettered it.
    tight = (errors.stationarity <= limits.stationary) & (errors.feasibility <= limits.feasible)
    success = errors.are_tolerable(limits) & (tight | (errors.largest > watch.last_stall / 10))
    spent = watch.restarts >= MAX_RESTARTS
    gone = _has_grown(state, limits.horizon)
    # A minimum may be far from the start, so short of the horizon restarts must fail to find one.
    away = _has_grown(state, limits.far, best) & best.feasible & (best.f < watch.first_f)
    away &= gone | (watch.restarts >= 2) & ~probing & ~success
    # Far out, a constraint is met if it is small beside its terms.
    terms = matmul(abs(point.jacobian), method.sizes.coarse(point.x))
    met = largest_share(method.rows.violations(point.values), terms) <= limits.nearly_stationary
    vanished = gone & met & (point.f < watch.first_f)
    away, end = away | vanished, select(vanished, point, best)
    lost = ~point.feasible & (found.conflicting | (watch.restarts % 3 == 2) | gone)
    escaping = lost & ~best.feasible
    hopeless = escaping & (watch.escapes >= (len(ESCAPES) if jumps else 0))
    walled = watch.finite_streak < NEAR_WALL
    level = abs(matmul(end.g, end.x)) <= limits.eps**0.25 * (watch.first_f - end.f)
    trouble = first_status(
        (away & level, Status.NO_FINITE_MINIMUM),
        (away, Status.UNBOUNDED),
        (probing, Status.RUNNING),
        (success, Status.ROUNDING_LIMIT),
        (~(spent | hopeless), Status.RUNNING),
        (watch.saw_minus_infinity & best.feasible, Status.UNBOUNDED),
        (walled, Status.NONFINITE_NEARBY),
        (~best.feasible, Status.INFEASIBLE),
        (True, Status.NO_PROGRESS),
    )

    shares = pattern(point.x, watch.escapes)
    width = min(limits.eps ** (1 / 3), LOCAL_STEP / 2)
    probe = width * method.sizes.fine(point.x) * abs(shares)
    probe = displaced(state.box, point.x, jnp.where(found.residual > 0, -probe, probe))
    share = jnp.where(watch.escapes == 0, *(jnp.asarray(each, point.x.dtype) for each in ESCAPES))
    jump = jnp.where(escaping, share * shares * method.sizes.coarse(best.x), 0)
    target = jnp.where(probing, probe, displaced(state.box, best.x, jump))
    # The last trial marks the variables that have run away, as it does for every method.
    beyond = jnp.where(abs(point.x) > limits.eps**0.25 * point.x_max, 2 * point.x, point.x)
    restarting = ~probing & has(trouble, Status.RUNNING)
    method = select(restarting, method.forgetting(), method)
    return method.replace(
        task=first_of((probing, PROBING), (lost | away, JUMPING), otherwise=AIMING),
        target=jnp.where(away, beyond, target),
        watch=method.watch.replace(
            idle=jnp.where(probing, watch.idle, 0),
            failed=watch.failed & probing,
            last_stall=jnp.where(restarting, errors.largest, watch.last_stall),
            probed=watch.probed | probing,
            restarts=watch.restarts + restarting.astype(jnp.int32),
            escapes=watch.escapes + escaping.astype(jnp.int32),
        ),
    ), trouble
