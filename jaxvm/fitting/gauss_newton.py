"""Least squares by Gauss–Newton steps in a trust region (Levenberg; Marquardt; Moré, 1978).

Lengths are measured in units of the Jacobian's columns, so a run does not depend on the units of
the parameters. Steps come from the singular values of the scaled Jacobian, never from JᵀJ. Once
changes in f = |r|² are lost in rounding, steps are judged by the slopes, which gains the last
digits. A step ends at the first bound that it meets.
"""

import jax
import jax.numpy as jnp

from jaxvm.core.constraints import matmul
from jaxvm.core.program import Program
from jaxvm.core.pytrees import Record, repeat, select
from jaxvm.core.status import Status, first_status, has
from jaxvm.fitting.data import Data
from jaxvm.fitting.decompositions import singular, triangle
from jaxvm.fitting.jacobian import Deferred
from jaxvm.fitting.region import Region

# The first radius, as a share of the start. A bold first step tends to carry a rate or a width to
# where the model no longer depends on it.
FIRST_RADIUS = 0.1
# Evaluations that may fail to shorten the Gauss–Newton step, once its gain is lost in rounding.
# Steps that the radius or a bound held back get more, but not without limit: rounding can cycle.
PATIENCE, PATIENCE_ONWARD = 4, 32
MAX_REJECTIONS, MAX_RESCALINGS = 60, 8


class Linearization(Record):
    """The residuals near x: |r(x + s)|² ≈ f + 2 c·Rs + |Rs|², with J = QR and c = Qᵀr."""

    x: jax.Array
    f: jax.Array
    factor: jax.Array  # R
    projected: jax.Array  # c
    rounding: jax.Array  # how far rounding may have moved r
    count: jax.Array  # of residuals

    @property
    def finite(self) -> jax.Array:
        return jnp.isfinite(self.f) & jnp.all(jnp.isfinite(self.columns))

    @property
    def columns(self) -> jax.Array:
        """The lengths of J's columns."""
        return jnp.linalg.norm(self.factor, axis=0)

    @property
    def gradient(self) -> jax.Array:
        return 2 * matmul(self.projected, self.factor)

    @property
    def noise(self) -> jax.Array:
        """The largest change of f that may be only rounding."""
        return 4 * self.rounding * (jnp.sqrt(self.f) + self.rounding)

    @property
    def scatter(self) -> jax.Array:
        """The size of one residual."""
        return jnp.sqrt(self.f / self.count)


class Squares(Record):
    """The sum of the squared, weighted differences between a model and data."""

    # (flat parameters, xdata) ↦ (prediction, its derivative in each parameter)
    model: Deferred | Program
    data: Data

    def residuals(self, x: jax.Array, fixed: jax.Array | None) -> tuple[jax.Array, jax.Array]:
        """r and Jᵀ."""
        prediction, slopes = self.model(x, self.data.x)
        columns = jax.vmap(self.data.weigh)(slopes)
        if fixed is not None:
            columns = jnp.where(fixed[:, None], 0, columns)
        return self.data.weigh(prediction - self.data.y), columns

    def linearize(self, x: jax.Array, fixed: jax.Array | None) -> Linearization:
        r, columns = self.residuals(x, fixed)
        both = triangle(jnp.vstack([columns, r]))
        factor, f = both[:-1, :-1], matmul(r, r)
        size = jnp.linalg.norm(self.data.weigh(self.data.y)) + jnp.linalg.norm(factor * x)
        rounding = float(jnp.finfo(x.dtype).eps) * (size + jnp.sqrt(f))
        return Linearization(x, f, factor, both[:-1, -1], rounding, jnp.asarray(r.size, x.dtype))


class Step(Record):
    vector: jax.Array
    promise: jax.Array  # the square root of the gain that the undamped step would bring
    damped: jax.Array
    reaction: jax.Array  # the part of the gradient that constraints and bounds bear


class Descent(Record):
    """The state of the iteration."""

    point: Linearization
    scale: jax.Array  # the longest that each column has been
    radius: jax.Array
    least_promise: jax.Array
    idle: jax.Array  # patience spent since that fell
    rejections: jax.Array  # in a row
    walled: jax.Array  # the last trial was not finite
    rescalings: jax.Array
    status: jax.Array
    nit: jax.Array
    nfev: jax.Array


def descend(squares: Squares, region: Region, start: jax.Array, max_evals: jax.Array) -> Descent:
    """Minimize from the feasible point nearest to `start`."""
    point = squares.linearize(region.enter(start), region.fixed)
    status = first_status(
        (region.box is not None and ~region.box.valid, Status.BAD_BOUNDS),
        (~region.satisfies(point.x), Status.BAD_CONSTRAINTS),
        (~point.finite | ~jnp.all(jnp.isfinite(point.x)), Status.NONFINITE_START),
    )

    def iterate(state: Descent) -> Descent:
        scale = region.complete(state.scale)
        step = _feasible_step(state.point, region, scale, state.radius)
        status = _verdict(state, step)
        # A column that has shrunk far below its scale may hide a direction that is still downhill.
        columns = state.point.columns
        stale = jnp.any((state.scale > 100 * columns) & (columns > 0))
        again = stale & (state.rescalings < MAX_RESCALINGS)
        rested = state.replace(status=status)
        rested = select(again, _afresh(rested, state.rescalings + 1), rested)
        tried = _try(squares, region, state, step, scale)
        going = has(status, Status.RUNNING)
        spent = state.replace(status=first_status((True, Status.MAX_EVALS)))
        return select(going, select(state.nfev < max_evals, tried, spent), rested)

    zero = jnp.int32(0)
    state = _begin(point, zero, zero, zero + 1).replace(status=status)
    return repeat(lambda state: has(state.status, Status.RUNNING), iterate, state)


def _begin(point: Linearization, rescalings: jax.Array, nit: jax.Array, nfev: jax.Array) -> Descent:
    size = jnp.linalg.norm(point.columns * point.x)
    size = jnp.where(size > 0, jnp.maximum(size, point.rounding), 0.01 * jnp.sqrt(point.f))
    return Descent(
        point=point,
        scale=point.columns,
        radius=FIRST_RADIUS * size,
        least_promise=jnp.full_like(size, jnp.inf),
        idle=jnp.int32(0),
        rejections=jnp.int32(0),
        walled=jnp.bool(False),
        rescalings=rescalings,
        status=first_status(),
        nit=nit,
        nfev=nfev,
    )


def _afresh(state: Descent, rescalings: jax.Array) -> Descent:
    return _begin(state.point, rescalings, state.nit, state.nfev)


def rank_threshold(point: Linearization) -> jax.Array:
    """The singular value of a Jacobian with unit columns that rounding cannot tell from zero."""
    eps = float(jnp.finfo(point.x.dtype).eps)
    return jnp.maximum(eps**0.8, eps * jnp.sqrt(point.count))


def _feasible_step(
    point: Linearization, region: Region, scale: jax.Array, radius: jax.Array
) -> Step:
    """The step in the variables that no bound holds back."""
    box = region.box
    if box is None:
        return _step(point, region, scale, radius)

    def solve(carry: tuple[jax.Array, Step, jax.Array]) -> tuple[jax.Array, Step, jax.Array]:
        step = _step(point, region.holding(carry[0]), scale, radius)
        blocked = box.blocks(point.x, step.vector) & (step.vector != 0)
        return carry[0] | blocked, step, jnp.any(blocked & ~carry[0])

    yes = jnp.bool(True)
    first = (
        region.pressed(point.x, point.gradient, scale),
        Step(point.x, point.f, yes, point.x),
        yes,
    )
    return repeat(lambda carry: carry[2], solve, first)[1]


def _step(point: Linearization, region: Region, scale: jax.Array, radius: jax.Array) -> Step:
    """The least of the linearized squares within the radius, whatever the bounds."""
    plane = region.steps(point.x, scale)
    factor = plane.tangent(point.factor / scale)
    values, vectors = singular(factor)
    kept = values > rank_threshold(point)
    values = jnp.where(kept, values, 1)
    slopes = jnp.where(kept, matmul(matmul(point.projected, factor), vectors), 0)
    damping = _damping(slopes, values**2, radius)
    scaled = plane.nearest(plane.tangent(-matmul(vectors, slopes / (values**2 + damping))))
    gradient = point.gradient / scale
    reaction = (gradient - plane.tangent(gradient)) * scale
    return Step(scaled / scale, jnp.linalg.norm(slopes / values), damping > 0, reaction)


def _damping(slopes: jax.Array, curvatures: jax.Array, radius: jax.Array) -> jax.Array:
    """The λ that brings the step's length to about the radius.

    1/length is concave and nearly linear in λ, so Newton's method rises straight to the root.
    """

    def relative_step(damping: jax.Array) -> jax.Array:
        return slopes / radius / (curvatures + damping)

    def improve(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        damping, length, count = carry
        shares = (relative_step(damping) / length) ** 2
        damping += (length - 1) / jnp.sum(shares / (curvatures + damping))
        return damping, jnp.linalg.norm(relative_step(damping)), count + 1

    # With less than this, one component alone would be too long.
    least = jnp.maximum(jnp.max(abs(slopes) / radius - curvatures), 0)
    return repeat(
        lambda carry: (carry[1] > 1.1) & (carry[2] < 30),
        improve,
        (least, jnp.linalg.norm(relative_step(least)), jnp.int32(0)),
    )[0]


def _verdict(state: Descent, step: Step) -> jax.Array:
    point, eps = state.point, float(jnp.finfo(step.vector.dtype).eps)
    resolution = jnp.maximum(eps**0.7 * point.scatter, point.rounding / jnp.sqrt(point.count) / 4)
    lost = step.promise**2 <= point.noise
    vanished = (state.rejections > 0) & ~jnp.any(abs(step.vector) > eps * abs(point.x))
    stuck = vanished | (state.rejections >= MAX_REJECTIONS)
    # A model may be noisier than its dtype, as one that integrates adaptively is.
    close = lost | (step.promise <= 1e-3 * point.scatter)
    return first_status(
        (step.promise <= resolution, Status.CONVERGED),
        ((lost & (state.idle >= PATIENCE_ONWARD)) | (stuck & close), Status.ROUNDING_LIMIT),
        (stuck & state.walled, Status.NONFINITE_NEARBY),
        (stuck, Status.NO_PROGRESS),
    )


def _try(squares: Squares, region: Region, state: Descent, step: Step, scale: jax.Array) -> Descent:
    """Evaluate at the end of the step, move there if that is lower, and adjust the radius."""
    point = state.point
    x, cut = region.advance(point.x, step.vector)
    trial = squares.linearize(x, region.fixed)
    agreement = _agreement(point, trial, step.reaction)
    length = jnp.linalg.norm(scale * (x - point.x))
    accepted = agreement > 1e-4
    radius = jnp.where(agreement > 0.75, 2 * length, state.radius)
    radius = jnp.where(cut, state.radius, radius)
    # Rounding may have lengthened the step, which must not keep the radius from shrinking.
    shorter = jnp.where(accepted, 0.5, 0.25).astype(x.dtype) * jnp.fmin(length, state.radius)
    record = step.promise < 0.99 * state.least_promise
    onward = accepted & (cut | (step.damped & (agreement > 0.75)))
    idle = state.idle + jnp.where(onward, 1, PATIENCE_ONWARD // PATIENCE).astype(jnp.int32)
    return state.replace(
        point=select(accepted, trial, point),
        scale=jnp.where(accepted, jnp.maximum(state.scale, trial.columns), state.scale),
        radius=jnp.where(agreement < 0.25, shorter, radius),
        least_promise=jnp.where(record, step.promise, state.least_promise),
        idle=jnp.where(record, 0, idle),
        rejections=jnp.where(accepted, 0, state.rejections + 1),
        walled=~trial.finite,
        nit=state.nit + accepted.astype(jnp.int32),
        nfev=state.nfev + 1,
    )


def _agreement(point: Linearization, trial: Linearization, reaction: jax.Array) -> jax.Array:
    """The gain as a share of that predicted, or −1 if there is none to speak of."""
    step = trial.x - point.x
    change = matmul(point.factor, step)
    # Rounding leaves x a little off the constraints, which changes f more than the last steps do.
    stray = matmul(reaction, step)
    predicted = stray - matmul(2 * point.projected + change, change)
    gain = stray + (point.f - trial.f)
    lost = (predicted <= point.noise) & (abs(gain) <= point.noise)
    gain = jnp.where(lost, stray - matmul(point.gradient + trial.gradient, step) / 2, gain)
    return jnp.where(trial.finite & (predicted > 0), gain / predicted, -1)
