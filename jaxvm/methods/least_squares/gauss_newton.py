"""Least squares by Gauss–Newton steps in a trust region (Levenberg; Marquardt; Moré, 1978).

Lengths are measured in units of the Jacobian's columns, so a run does not depend on the units of
the parameters. Once changes in f = |r|² are lost in rounding, steps are judged by the slopes, which
gains the last digits. A step comes from the singular values of the scaled Jacobian, never from
JᵀJ, and ends at the first bound that it meets.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Proposal, Report, Setup, StagedMethod
from jaxvm.machine.state import MethodState, State
from jaxvm.machine.status import Status, code, first_status, has
from jaxvm.methods.least_squares.linearization import Linearization, Misfit, rank_threshold
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.polytope import binding, enter
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.staging.control import repeat, repeat_briefly, select
from jaxvm.staging.linalg import matmul, singular
from jaxvm.staging.records import Record

# The first radius, as a share of the start. A bold first step tends to carry a rate or a width to
# where the model no longer depends on it.
FIRST_RADIUS = 0.1
# Evaluations that may fail to shorten the Gauss–Newton step, once its gain is lost in rounding.
# Steps that the radius or a bound held back get more, but not without limit: rounding can cycle.
PATIENCE, PATIENCE_ONWARD = 4, 32
MAX_REJECTIONS, MAX_RESCALINGS = 60, 8


class Move(Record):
    """A step, as any linear solve gives it."""

    vector: jax.Array
    promise: jax.Array  # the square root of the gain that the undamped step would bring
    damped: jax.Array
    reaction: jax.Array  # the part of the gradient that constraints and bounds balance

    def wider(self, radius: jax.Array, length: jax.Array, agreement: jax.Array) -> jax.Array:
        """The radius that is to follow, if the step has agreed well with its forecast."""
        return 2 * length


class Step(Move):
    """With what the singular values show."""

    undamped: jax.Array  # the step if there were no radius
    flat: jax.Array  # each variable's share in the Jacobian's null space; the sum is its dimension
    errors: jax.Array  # for residuals of unit variance, with what curvature rounding could hide

    @classmethod
    def none(cls, x: jax.Array) -> "Step":
        zero = jnp.zeros_like(x)
        return cls(zero, jnp.zeros((), x.dtype), jnp.bool(False), zero, zero, zero, zero)


def feasible_step(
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

    first = binding(region, point.x, point.g, scale), Step.none(point.x), jnp.bool(True)
    return repeat(lambda carry: carry[2], solve, first)[1]


def _step(point: Linearization, region: Region, scale: jax.Array, radius: jax.Array) -> Step:
    """The least of the linearized squares within the radius, whatever the bounds."""
    plane = region.steps(point.x, scale)
    factor = plane.tangent(point.factor / scale[None])
    values, vectors = singular(factor)
    kept = values > rank_threshold(point)
    axes = plane.tangent(vectors.T)
    errors = jnp.linalg.norm(axes / jnp.maximum(values, rank_threshold(point))[:, None], axis=0)
    values = jnp.where(kept, values, 1)
    slopes = jnp.where(kept, matmul(matmul(point.projected, factor), vectors), 0)
    damping = _damping(slopes, values**2, radius)
    scaled = plane.nearest(plane.tangent(-matmul(vectors, slopes / (values**2 + damping))))
    gradient = point.g / scale
    return Step(
        vector=scaled / scale,
        undamped=-matmul(vectors, slopes / values**2) / scale,
        promise=jnp.linalg.norm(slopes / values),
        damped=damping > 0,
        reaction=(gradient - plane.tangent(gradient)) * scale,
        flat=jnp.sum(jnp.where(kept[:, None], 0, axes**2), axis=0),
        errors=jnp.where(point.columns > 0, errors / scale, jnp.inf),
    )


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
    return repeat_briefly(
        lambda carry: (carry[1] > 1.1) & (carry[2] < 30),
        improve,
        (least, jnp.linalg.norm(relative_step(least)), jnp.int32(0)),
    )[0]


class Descent(Record, MethodState):
    """The method's own part of the state."""

    feasible: Region
    step: Any  # the `Move` to the trial
    cut: jax.Array  # a bound has shortened it
    fresh: jax.Array  # there is no step: the scale and the radius are to be set at the trial
    stranded: jax.Array  # the start could not be brought onto the constraints
    scale: jax.Array  # the longest that each column has been
    radius: jax.Array  # while `fresh`, as a share of the trial's size
    least_promise: jax.Array
    idle: jax.Array  # patience spent since that fell
    rejections: jax.Array  # in a row
    walled: jax.Array  # the last trial was not finite
    rescalings: jax.Array

    @classmethod
    def at(cls, x: jax.Array, region: Region, radius: jax.Array | float) -> "Descent":
        """One that has yet to evaluate its start."""
        zero, no = jnp.int32(0), jnp.bool(False)
        return cls(
            feasible=region,
            step=Step.none(x),
            cut=no,
            fresh=~no,
            stranded=~region.satisfies(x),
            scale=jnp.zeros_like(x),
            radius=jnp.asarray(radius, x.dtype),
            least_promise=jnp.full((), jnp.inf, x.dtype),
            idle=zero,
            rejections=zero,
            walled=no,
            rescalings=zero,
        )

    def region(self, state: State) -> Region:
        return self.feasible


class GaussNewton(StagedMethod):
    """One descent. Its own tests end it: with the curvature known, no probe is needed."""

    flat = True
    evaluation: ClassVar[type[Evaluation]] = Linearization

    name: str = "GaussNewton"

    @property
    def persistent(self) -> bool:
        return False

    def tangent(self, state: State, vector: jax.Array) -> jax.Array:
        return state.region.plane(state.trial).tangent(vector)

    def set_up(self, layout: Layout, x: jax.Array, region: Region) -> Setup:
        if region.box is not None and region.fixed is not None:
            # A fixed variable keeps its value, whatever bounds it was given.
            sides = (
                jnp.where(region.fixed, x, side) for side in (region.box.lower, region.box.upper)
            )
            region = region.replace(box=Box(*sides))
        x = enter(region, x)
        descent = Descent.at(x, region, FIRST_RADIUS)
        return Setup(
            x, region.box, descent, first_status((descent.stranded, Status.BAD_CONSTRAINTS))
        )

    def begin(self, state: State) -> Descent:
        return _begin(state.method, _misfit(state.current))

    def observe(self, state: State, point: Evaluation) -> tuple[Descent, Report]:
        fresh, here, point = state.method.fresh, _misfit(state.current), _misfit(point)
        forecast = self.forecast(state.method, here, point.x - here.x)
        weighed, accepted = _weigh(state.method, here, point, forecast)
        report = Report(fresh | accepted, ~fresh & accepted, code(Status.RUNNING))
        return select(fresh, _begin(state.method, point), weighed), report

    def propose(self, state: State) -> tuple[Descent, Proposal]:
        point = _misfit(state.current)
        descent, trial = self.aim(state.method, point)
        verdict = self.verdict(descent, point, descent.step)
        # A column that has shrunk far below its scale may hide a direction that is still downhill.
        stale = jnp.any((descent.scale > 100 * point.columns) & (point.columns > 0))
        rescale = ~has(verdict, Status.RUNNING) & stale & (descent.rescalings < MAX_RESCALINGS)
        ending = first_status(
            (descent.stranded, Status.BAD_CONSTRAINTS),
            (~point.finite, Status.NONFINITE_START),
            (~rescale, verdict),
        )
        descent = descent.replace(
            fresh=rescale,
            radius=jnp.where(rescale, FIRST_RADIUS, descent.radius),
            rescalings=descent.rescalings + rescale.astype(jnp.int32),
        )
        return descent, Proposal(jnp.where(rescale, point.x, trial), ending)

    def aim(self, descent: Descent, point: Any) -> tuple[Descent, jax.Array]:
        """The descent with its next step, and the trial to which that leads."""
        region = descent.feasible
        step = feasible_step(point, region, region.complete(descent.scale), descent.radius)
        trial, cut = region.advance(point.x, step.vector)
        return descent.replace(step=step, cut=cut), trial

    def forecast(self, descent: Descent, point: Any, step: jax.Array) -> jax.Array:
        """How far the linearized squares fall on the way to the trial."""
        change = matmul(point.factor, step)
        return -matmul(2 * point.projected + change, change)

    def verdict(self, descent: Descent, point: Any, step: Any) -> jax.Array:
        """`RUNNING`, or why the descent is over."""
        return _verdict(descent, point, step)


def iterate_of(state: State) -> Linearization:
    assert isinstance(state.current, Linearization)
    return state.current


def _misfit(point: Evaluation) -> Misfit:
    assert isinstance(point, Misfit)
    return point


def negligible_gain(point: Misfit) -> jax.Array:
    """Only a promise of less can end a descent with success.

    A model may be noisier than its dtype, as one that integrates adaptively is.
    """
    return jnp.maximum(point.noise, (1e-3 * point.scatter) ** 2)


def _begin(descent: Descent, point: Misfit) -> Descent:
    size = jnp.linalg.norm(point.columns * point.x)
    size = jnp.where(size > 0, jnp.maximum(size, point.rounding), 0.01 * jnp.sqrt(point.f))
    return descent.replace(
        scale=point.columns,
        radius=descent.radius * size,
        least_promise=jnp.full_like(size, jnp.inf),
        idle=jnp.int32(0),
        rejections=jnp.int32(0),
        walled=jnp.bool(False),
    )


def _verdict(descent: Descent, point: Misfit, step: Move) -> jax.Array:
    eps = float(jnp.finfo(step.vector.dtype).eps)
    resolution = jnp.maximum(eps**0.7 * point.scatter, point.rounding / jnp.sqrt(point.count) / 4)
    lost = step.promise**2 <= point.noise
    vanished = (descent.rejections > 0) & ~jnp.any(abs(step.vector) > eps * abs(point.x))
    stuck = vanished | (descent.rejections >= MAX_REJECTIONS)
    close = step.promise**2 <= negligible_gain(point)
    return first_status(
        (step.promise <= resolution, Status.CONVERGED),
        ((lost & (descent.idle >= PATIENCE_ONWARD)) | (stuck & close), Status.ROUNDING_LIMIT),
        (stuck & descent.walled, Status.NONFINITE_NEARBY),
        (stuck, Status.NO_PROGRESS),
    )


def _weigh(
    descent: Descent, point: Misfit, trial: Misfit, forecast: jax.Array
) -> tuple[Descent, jax.Array]:
    """Adjust the radius, and say whether to move to the end of the step."""
    step, cut = descent.step, descent.cut
    agreement = _agreement(point, trial, step.reaction, forecast)
    length = jnp.linalg.norm(descent.feasible.complete(descent.scale) * (trial.x - point.x))
    accepted = agreement > 1e-4
    wider = step.wider(descent.radius, length, agreement)
    radius = jnp.where(agreement > 0.75, wider, descent.radius)
    radius = jnp.where(cut, descent.radius, radius)
    # Rounding may have lengthened the step, which must not keep the radius from shrinking.
    shorter = jnp.where(accepted, 0.5, 0.25).astype(length.dtype) * jnp.fmin(length, descent.radius)
    record = step.promise < 0.99 * descent.least_promise
    onward = accepted & (cut | (step.damped & (agreement > 0.75)))
    idle = descent.idle + jnp.where(onward, 1, PATIENCE_ONWARD // PATIENCE).astype(jnp.int32)
    descent = descent.replace(
        scale=jnp.where(accepted, jnp.maximum(descent.scale, trial.columns), descent.scale),
        radius=jnp.where(agreement < 0.25, shorter, radius),
        least_promise=jnp.where(record, step.promise, descent.least_promise),
        idle=jnp.where(record, 0, idle),
        rejections=jnp.where(accepted, 0, descent.rejections + 1),
        walled=~trial.finite,
    )
    return descent, accepted


def _agreement(point: Misfit, trial: Misfit, reaction: jax.Array, forecast: jax.Array) -> jax.Array:
    """The gain as a share of that predicted, or −1 if there is none to speak of."""
    step = trial.x - point.x
    # Rounding leaves x a little off the constraints, which changes f more than the last steps do.
    stray = matmul(reaction, step)
    predicted = stray + forecast
    gain = stray + (point.f - trial.f)
    lost = (predicted <= point.noise) & (abs(gain) <= point.noise)
    gain = jnp.where(lost, stray - matmul(point.g + trial.g, step) / 2, gain)
    return jnp.where(trial.finite & (predicted > 0), gain / predicted, -1)
