"""Probing the objective around a point where a method has paused.

A small quasi-Newton step proves little: the metric may be wrong, or the gradient. So each variable
is moved a little way downhill, by δ, and the objective is evaluated there. At a smooth minimum the
gradient g is small beside its own change y, and ever smaller as δ widens. At a kink the change is a
jump, and does not grow. With a wrong gradient, the change in f disagrees with the slopes.

The widths form a ladder. On its first rung δᵢ is a share of xᵢ. From there each δᵢ is fitted to its
variable's own scale, so that all have the same effect on f and no stiff one hides the others.
If the method was stuck, a probe so narrow that it shows only the noise in f comes first.

Unless a minimum is found, the method gets the next of these, counted from its last gain:

    0. it goes on with the diagonal of H that the probes have measured;
    1. it starts afresh from the best point;
    2. it fails.
"""

import functools

import jax
import jax.numpy as jnp

from jaxvm.machine import progress
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Method
from jaxvm.machine.state import State
from jaxvm.machine.status import Status, first_status
from jaxvm.safeguards import ray
from jaxvm.safeguards.checks import (
    CLIMB,
    END,
    FOLLOW,
    LISTEN,
    MOVE,
    RESTART,
    RESUME,
    RUNGS,
    Rung,
    greatest,
    with_row,
)
from jaxvm.safeguards.ray import Projection
from jaxvm.space import vectors
from jaxvm.space.vectors import Vector
from jaxvm.staging.control import after, branch, computed_once, first_of
from jaxvm.staging.records import Flag, Numbers, Record

# Shares of x, as powers of ε: just enough to change every rounding inside f; enough for y to be
# more than rounding; and the most over which a smooth f is still nearly quadratic.
NOISE_WIDTH, FIRST_WIDTH, LAST_WIDTH = 0.85, 0.6, 0.25
# No δᵢ grows by more than ε to this power at once: a y that is small by chance must not fling it.
LEAP = -0.45
# A gradient is small if it is at most this share of its change. At a kink like |x| it is a half.
SMALL = 1 / 8
# To be believed at once it must be smaller still, since a narrow valley makes it seem so. On fitted
# widths it may instead be tiny on the whole, since the worst of many variables is large by chance.
BALANCED = 1 / 32
# A kink would have to be this lopsided to pass for a minimum on a single rung.
TINY = 1e-3
# Effects are even if none is this many times below the mean. Chance alone spreads them widely.
SPREAD = 1e3
# The values must be able to show an error of this share in the gradient at x's own distance.
ACCURACY = 0.03
# One difference of two values can fall this far short of the noise between others.
NOISE_MARGIN = 4
# Where exp(−z) is lost in rounding, its curvature times z² is still below ε to this power.
LOOSENESS = 0.4
# A variable this small, beside 1 and the largest, has not run away.
NEAR_ZERO = 0.1


class Probe(Record):
    """A point near the iterate x: the step δ to it, the gradient g at x, and its change y."""

    x: Vector
    delta: Vector
    g: Vector
    y: Vector

    @classmethod
    def at(cls, state: State, point: Evaluation, tangent: Projection) -> "Probe":
        here = state.current
        delta = point.x - here.x
        y = tangent(vectors.where(abs(delta) > 0, point.g - here.g, 0))
        return cls(here.x, delta, tangent(state.free_gradient()), y)

    def effects(self, widths: Vector) -> Vector:
        """Roughly, how much each variable would change f if it were moved so far."""
        change = vectors.maximum(abs(self.g), abs(self.y / self.delta) * widths)
        return vectors.where(abs(self.delta) > 0, widths * change, 0)

    @property
    def costs(self) -> Vector:
        """The same, if it were doubled."""
        return self.effects(abs(self.x))

    def unbalanced(self, state: State) -> Vector:
        """Which variables seem a good share of themselves from their minima, as on exp(−z).

        So may one whose slope is all rounding, which shows if a wider rung does not change it.
        """
        far = abs(self.g * self.delta) >= TINY * abs(self.y * self.x)
        rounding = state.precision.rounding * abs(state.current.f)
        lost = (abs(self.y * self.x) < rounding) & _is_above_foot(state)
        return (far | lost) & (abs(self.delta) > 0)


class Survey(Record):
    """What a probe shows of the variables' scales."""

    fitted: jax.Array  # every variable moved far enough to show its own curvature
    effect: jax.Array  # how much δ changes f, variable by variable
    length: jax.Array  # δ·δ
    cost: jax.Array  # the sum of `Probe.costs`
    negligible: jax.Array  # a cost that shows a variable to have next to no effect
    loose: jax.Array  # some large variable has such a cost, and is unbalanced


class Findings(Record):
    """What the rungs that have been read show together."""

    level: jax.Array  # on some rung, the gradient was that of a smooth minimum
    balanced: jax.Array  # on some rung, it was small enough to be believed at once
    turned: jax.Array  # on some early rung, the slope changed sign
    fall: jax.Array  # what f is known to gain downhill
    agreed: jax.Array  # the values bear out the slopes
    mismatch: jax.Array  # they belie them ever more, and by more than noise


class Decision(Numbers):
    task: jax.Array
    verdict: jax.Array
    minimum: Flag
    plain: Flag
    loose: Flag  # on some rung, a large variable had next to no effect
    surveying: Flag  # the climb is only to measure H
    rescaling: Flag  # the method goes on with that H
    scatter: jax.Array
    hurry: jax.Array  # how many times wider δ must be for the values to check the gradient


def first_point(state: State, tangent: Projection) -> Vector:
    """The probe for noise, or the first rung. Whatever wall lies downhill is not met uphill."""
    x, width = state.current.x, _first_widths(state)
    rising = vectors.where(_is_narrow(state), -1, 1).astype(state.layout.dtype)
    step = vectors.where(tangent(state.free_gradient()) > 0, -width, width) * rising
    return x + tangent(_within_bounds(state, step))


def weigh(method: Method, state: State, point: Evaluation) -> State:
    """Take in a probe, and choose the next or end the check."""
    tangent, inquiry = functools.partial(method.tangent, state), state.checks.inquiry
    rung, survey = _read(state, point, Probe.at(state, point, tangent))
    ladder = with_row(state.checks.ladder, inquiry.count, rung)
    then = computed_once(_decide(method, state, point, rung, survey, ladder))

    def rescale(learned: object) -> object:
        probe = Probe.at(state, point, tangent)
        diagonal = _diagonal(state, probe, abs(survey.length / rung.bend))
        return method.rescale(state.replace(method=learned), diagonal, misled=rung.ratio > 1)

    learned = branch(then.rescaling, rescale, state.method)
    point = after((learned, then, state.best), point)
    probe = Probe.at(state, point, tangent)
    suspect = _is_large(state) & (probe.unbalanced(state) | ~survey.loose)
    doubled = ray.part(state, (suspect & (probe.costs <= survey.negligible)) | ~then.loose, tangent)
    wider = tangent(_next_step(state, probe, point.finite, rung, survey, then))
    # The first value that is not finite sends the probe back to the foot of the ladder.
    onward = (inquiry.task == CLIMB) & (then.task == CLIMB) & (point.finite | inquiry.walled)
    inquiry = inquiry.replace(
        task=then.task,
        verdict=then.verdict,
        count=jnp.where(onward, inquiry.count + 1, 0),
        tries=jnp.where(then.loose, ray.LOOSE, ray.ALL),
        share=2,
        cost=jnp.where(inquiry.task == CLIMB, jnp.fmin(inquiry.cost, survey.cost), inquiry.cost),
        plain=then.plain,
        walled=inquiry.walled | (~point.finite & (inquiry.task == CLIMB)),
    )
    restarting = (then.task == MOVE) | (then.task == RESTART) | then.rescaling
    record = progress.restarted(state.progress, restarting)
    return state.replace(
        method=learned,
        trial=state.current.x + vectors.where(then.task == FOLLOW, doubled, wider),
        checks=state.checks.replace(inquiry=inquiry, ladder=ladder),
        progress=record.replace(scatter=then.scatter, settled=then.minimum),
    )


def judge(state: State, ladder: Rung) -> Findings:
    """Rungs that have not been read are NaN, and so fail every comparison."""
    inquiry, ratio, slope, excess = state.checks.inquiry, ladder.ratio, ladder.slope, ladder.excess
    rung = jnp.arange(RUNGS, dtype=ratio.dtype)
    shrinking = (ratio <= SMALL) & (ratio <= _below(ratio) / 2) & (_below(ratio) < jnp.inf)
    level = (shrinking | ((ratio <= TINY) & (slope > 0))) & (ladder.steep <= slope / 2)
    # Beside a wall no restart can go and see, so there a minimum short of δ counts too.
    share = jnp.where(inquiry.walled, jnp.minimum(ratio, 1), 1)
    margin = state.noise + NOISE_MARGIN * ladder.misfit + SMALL**2 * ladder.effect
    fall = share * (slope - share * abs(ladder.bend) / 2) - margin
    # Noise does not grow with the width, but the error of a wrong gradient does.
    belied = excess > state.precision.rounding * abs(state.current.f) + SMALL * slope
    growing = belied & ~(excess < 2 * _below(excess))
    twice = growing & _below(growing)
    last = rung == inquiry.count
    # The bend of a wide rung can hide an error, so no confirmation is needed of three rungs in a
    # row, or of an error that is the same share of the slope as it was on a far narrower rung.
    wider, worse = slope / slope[0], excess / excess[0]
    # If f rose on both where it should have fallen, the shares need agree only roughly.
    opposed = excess > slope
    leeway = jnp.where(opposed & opposed[0], wider / 2, SMALL * wider)
    in_step = belied & belied[0] & (wider > 1 / SMALL) & (abs(worse - wider) < leeway)
    # But a rung on which neither f nor g has changed may be too narrow for f's own arithmetic.
    unseen = (ladder.bend == 0) & (ladder.misfit == slope)
    level, balanced, turned, fall, twice, certain, belied, growing, loud = greatest(
        level,
        jnp.where(rung == 0, ladder.worst <= BALANCED, ladder.worst <= SMALL)
        & (ratio <= jnp.where(rung == 0, 1, TINY)),
        (ratio <= 1) & (slope > 0) & (rung < RUNGS - 2),
        jnp.where(fall > 0, fall, 0),
        twice,
        (in_step | (twice & _below(twice))) & ~unseen,
        last & belied,
        last & growing,
        excess > state.noise,
    )
    mismatch = certain | (twice & belied)
    return Findings(level, balanced, turned, fall, ~mismatch & ~growing, mismatch & loud)


def _decide(
    method: Method, state: State, point: Evaluation, rung: Rung, survey: Survey, ladder: Rung
) -> Decision:
    inquiry, record, f = state.checks.inquiry, state.progress, state.current.f
    eps, listening, found = state.layout.eps, inquiry.task == LISTEN, judge(state, ladder)
    # Noise shows on the two narrowest probes. A gap that rivals f's own scale is a cliff.
    gap = jnp.where(listening, rung.misfit, rung.excess)
    noise = jnp.where((inquiry.count == 0) & (gap <= eps**LAST_WIDTH * inquiry.scale), gap, 0)
    explained = listening & (NOISE_MARGIN * noise > state.doubt)
    # Doubling the allowance keeps down the number of times that the same noise can be news.
    scatter = jnp.maximum(record.scatter, NOISE_MARGIN * jnp.where(explained, 2 * noise, noise))

    # A lower point, known or implied, forbids success, unless rounding f or x could explain it.
    share = 2 * eps ** (1 - FIRST_WIDTH)
    # A rung that has met a cliff says little of x: neither its rounding nor its curvature.
    ceiling = SPREAD * ladder.effect[0]
    cliff = (ceiling > 0) & (rung.effect > ceiling)
    effect = jnp.where(cliff, ceiling, rung.effect)
    resolution = effect * share * (share + jnp.minimum(rung.ratio, 1))
    resolution = jnp.where(resolution < jnp.inf, resolution, 0)
    lower = state.best.f + jnp.maximum(state.doubt, scatter) < f - resolution
    beaten = lower | (found.fall > resolution + (scatter - record.scatter))
    moving = beaten & (state.best.f < f)
    gaining = moving & (state.best.f < record.record_f - state.noise)
    chance = record.fruitless
    last = ((chance >= 2) & ~gaining) | (record.restarts >= progress.MAX_RESTARTS)
    # The first widths come from the method's H, and prove little if that was far out.
    believed = found.balanced & (inquiry.scale <= SPREAD * progress.scale(state, survey.cost))
    judging = last | ((believed | (chance >= 1)) & ~beaten)
    surveying = ~judging & (chance == 0) & ~survey.fitted

    hurry = _blindness(state, rung, survey)
    top = (inquiry.count == RUNGS - 1) & (point.finite | inquiry.walled)
    conclusive = top | (survey.fitted & (hurry <= 1))
    minimum = ~listening & judging & conclusive & found.level & ~beaten & found.agreed
    climbing = listening | (~minimum & ~top & (judging | surveying))
    # A tolerance of the user's is given up only when every chance has failed to reach it.
    success = minimum & (last | (not method.has_tolerance))
    ending = success | (last & ~climbing)
    # At a minimum there is nothing to gain by forgetting, and the user's `hess_inv` to lose.
    rescaling = ~climbing & ~ending & point.finite & ((chance == 0) | minimum)
    rescaling &= ~(cliff & moving)

    # Only rounding stopped x on its way to the horizon, down an ever narrower valley.
    adrift = (state.current.x_max > record.horizon * eps**2) & (f < 0)
    adrift &= resolution > record.first_f - f
    verdict = first_status(
        (success & adrift, Status.UNBOUNDED),
        (success & ~inquiry.stuck & (not method.has_tolerance), Status.CONVERGED),
        (success, Status.ROUNDING_LIMIT),
        (record.bottomless | (point.f == -jnp.inf), Status.UNBOUNDED),
        (found.mismatch, Status.GRADIENT_MISMATCH),
        (found.turned, Status.NOT_SMOOTH),
        (inquiry.walled | ~point.finite, Status.NONFINITE_NEARBY),
        (True, Status.NO_PROGRESS),
    )
    # The ray is spared if every large variable matters, and the values confirm the parabola.
    confirmed = rung.misfit <= state.precision.rounding * abs(f) + rung.bend / 4
    plain = inquiry.plain & (listening | (confirmed & (rung.bend > 0)))
    # On a wide rung the other variables change a loose one's slope, so that it seems balanced.
    loose = survey.loose | (_is_above_foot(state) & (inquiry.tries == ray.LOOSE))
    task = first_of(
        (explained, RESUME),
        (climbing, CLIMB),
        (ending & ((success & plain & ~loose) | (verdict == Status.UNBOUNDED.value)), END),
        (ending, FOLLOW),
        (rescaling & moving, MOVE),
        (rescaling, RESUME),
        otherwise=RESTART,
    )
    return Decision(
        task=task,
        verdict=verdict,
        minimum=minimum,
        plain=plain,
        loose=loose,
        surveying=surveying,
        rescaling=rescaling,
        scatter=scatter,
        hurry=hurry,
    )


def _read(state: State, point: Evaluation, probe: Probe) -> tuple[Rung, Survey]:
    """Compare a probe with the iterate, in one pass."""
    delta, g, y, here, eps = probe.delta, probe.g, probe.y, state.current, state.layout.eps
    moved, costs = abs(delta) > 0, probe.costs
    effects = abs(delta) * vectors.maximum(abs(g), abs(y))
    sums = [
        g * delta,
        y * delta,
        vectors.where(abs(g) > 2 * SMALL * abs(y), g * delta, 0),
        delta * delta,
        effects,
        probe.effects(_first_widths(state)),
        costs,
    ]
    if state.box is not None:
        # Variables that stepped in from a corner count only in the comparison of values.
        stepped_in = _held(state) & moved
        sums[1] = vectors.where(stepped_in, 0, sums[1])
        sums += [vectors.where(stepped_in, v * delta, 0) for v in (here.g, y)]
    peaks = [
        vectors.where(moved & (abs(g) > 0), g / y, 0),
        vectors.where(effects > 0, 1 / effects, 0),
        vectors.where(_is_large(state) & probe.unbalanced(state), 1 / costs, 0),
    ]
    *totals, worst, inverse_effect, cheapness = vectors.measure(sums, peaks)
    slope, bend, steep, length, effect, first_effect, cost, *inward = totals
    inward_slope, inward_bend = inward or (0, 0)

    misfit = abs(point.f - here.f - (slope + inward_slope + (bend + inward_bend) / 2))
    # A monotonic slope keeps within half the bend of the trapezoid rule.
    excess = misfit - 0.6 * abs(bend + inward_bend)
    ratio = jnp.where(slope == 0, 0, abs(slope) / bend)
    rung = Rung(
        slope=abs(slope),
        bend=bend,
        ratio=jnp.where(point.finite & (bend >= 0), ratio, jnp.inf),
        steep=abs(steep),
        worst=worst,
        misfit=misfit,
        excess=jnp.where(point.finite & (excess > 0) & (excess < jnp.inf), excess, 0),
        effect=first_effect,
    )
    even = first_effect * inverse_effect <= SPREAD * state.layout.size
    fitted = point.finite & even & (worst <= 1 / SMALL)
    negligible = eps**LOOSENESS * abs(here.f) + eps * cost
    loose = (cheapness == jnp.inf) | (cheapness * negligible >= 1)
    return computed_once(rung), Survey(fitted, effect, length, cost, negligible, loose)


def _next_step(
    state: State, probe: Probe, finite: jax.Array, rung: Rung, survey: Survey, then: Decision
) -> Vector:
    """δ for the next rung. Each width is fitted to its variable and, but in a survey, grows."""
    eps, width, g, y = state.layout.eps, abs(probe.delta), abs(probe.g), abs(probe.y)
    step, leap = eps ** ((LAST_WIDTH - FIRST_WIDTH) / (RUNGS - 1)), eps**LEAP
    count = jnp.where(then.surveying, 0, state.checks.inquiry.count)
    hurry = jnp.where(then.surveying, 0, jnp.minimum(2 * then.hurry, leap))
    target = rung.effect * step**2
    for height in range(RUNGS - 1):
        target = jnp.where(count > height, target * step**2, target)
    target = jnp.maximum(target, jnp.where(hurry > 1, hurry**2 * survey.effect, 0))

    room = target * (1 / state.layout.size) / width
    growth = vectors.minimum(room / g, vectors.sqrt(room / y))
    growth = vectors.where(growth < jnp.inf, growth, jnp.maximum(hurry, step**2))
    # Whatever its effect, each variable goes at least as far as its own minimum.
    short = (g > growth * y) & (probe.y * probe.delta >= 0)
    growth = vectors.minimum(vectors.where(short, g / y, growth), leap)
    size = _reach(state, probe)
    wider = vectors.minimum(width * vectors.maximum(growth, step), eps**LAST_WIDTH * size)
    wider = vectors.where(then.surveying, width * growth, wider)
    width = vectors.where(finite, wider, width * step**-2)
    width = vectors.maximum(width, eps**NOISE_WIDTH * abs(probe.x))
    # A wall on one side is not on the other. Where g is zero, either may be the downhill one.
    backward = (probe.delta < 0) | ((probe.delta <= 0) & (probe.g > 0))
    ahead = vectors.where(backward, -width, width)
    return _within_bounds(state, vectors.where((state.current.g_max == 0) | ~finite, -ahead, ahead))


def _blindness(state: State, rung: Rung, survey: Survey) -> jax.Array:
    """How many times wider δ must be for the values to check the gradient."""
    bend, rounding = abs(rung.bend), state.precision.rounding * abs(state.current.f)
    typical = jnp.maximum(jnp.sqrt(bend) * jnp.sqrt(jnp.maximum(survey.cost, bend)), rung.slope)
    return jnp.where((rung.misfit < jnp.inf) & (rounding > 0), rounding / (ACCURACY * typical), 0)


def _diagonal(state: State, probe: Probe, typical: jax.Array) -> Vector:
    """A diagonal of H. `typical` is for a variable that did not move, or has no effect."""
    diagonal = abs(probe.delta) / vectors.maximum(abs(probe.y), SMALL * abs(probe.g))
    # A slope that has died out, as on exp(−z), would send its variable as far as the probe went.
    # So where f could not show the gain, the step is no longer than x.
    idle = diagonal * abs(probe.g) * abs(probe.g) <= state.precision.rounding * abs(state.current.f)
    reach = _reach(state, probe) / abs(probe.g)
    diagonal = vectors.where(idle, vectors.minimum(diagonal, reach), diagonal)
    typical = jnp.where(vectors.is_positive(typical), typical, 1)
    return vectors.where((diagonal > 0) & (diagonal < jnp.inf), diagonal, typical)


def _reach(state: State, probe: Probe) -> Vector:
    return vectors.maximum(abs(probe.x), jnp.maximum(state.progress.size, 1))


def _is_above_foot(state: State) -> jax.Array:
    return (state.checks.inquiry.task == CLIMB) & (state.checks.inquiry.count > 0)


def _is_large(state: State) -> Vector:
    return abs(state.current.x) > NEAR_ZERO * jnp.minimum(state.progress.size, 1)


def _is_narrow(state: State) -> jax.Array:
    return (state.checks.inquiry.task == LISTEN) | state.checks.inquiry.walled


def _first_widths(state: State) -> Vector:
    """The first rung's |δ|. Beside the edge of the domain, the ladder starts lower."""
    eps, sizes = state.layout.eps, progress.sizes(state, state.checks.inquiry.scale)
    share = jnp.where(_is_narrow(state), eps**NOISE_WIDTH, eps**FIRST_WIDTH)
    return share.astype(state.layout.dtype) * sizes * vectors.blockwise(_uneven, sizes)


def _uneven(block: jax.Array) -> jax.Array:
    """Factors near 1 with no pattern, so that no symmetry of f can cancel δ's effect."""
    index = jnp.arange(block.size, dtype=jnp.int32).reshape(block.shape)
    return 0.75 + ((index * 633) & 1023).astype(block.dtype) / 2048


def _within_bounds(state: State, step: Vector) -> Vector:
    """Held variables stay. But in a corner they step in, or nothing would check the gradient."""
    if state.box is None:
        return step
    inward = vectors.where(state.current.x <= state.box.lower, abs(step), -abs(step))
    return vectors.where(_held(state), vectors.where(vectors.every(_held(state)), inward, 0), step)


def _held(state: State) -> Vector:
    return state.method.pressed(state, state.current)


def _below(column: jax.Array) -> jax.Array:
    """For each rung, the entry of the one below it."""
    nothing = False if column.dtype == bool else jnp.nan
    return jnp.concatenate([jnp.full(1, nothing, column.dtype), column[:-1]])
