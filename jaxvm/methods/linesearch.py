"""The line search of Moré and Thuente (ACM TOMS 20, 1994), one evaluation at a time.

It seeks a step t with sufficient decrease, φ(t) ≤ decrease · t φ′(0), and strong curvature,
|φ′(t)| ≤ curvature · |φ′(0)|, where φ(t) = f(x + tp) − f(x). Bounds bend that ray where it meets
them. The search itself knows only φ; the last four functions relate it to the variables.
"""

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Report
from jaxvm.machine.state import State
from jaxvm.machine.status import Status, first_status
from jaxvm.space import vectors
from jaxvm.space.checks import Number
from jaxvm.space.vectors import Vector
from jaxvm.staging.control import branch, computed_once, select
from jaxvm.staging.records import Flag, Numbers, Record, static

MIN_STEP, MAX_STEP = 1e-20, 1e20
EXTRAPOLATION = 4
# A step may go at most this far across the bracket, which must shrink by as much every two steps.
SHRINKAGE = 0.66
# δ of Hager and Zhang's approximate Wolfe test (SIAM J. Optim. 16, 2005).
APPROXIMATE_DECREASE = 0.1


class Rules(Record):
    """What makes a step acceptable.

    `exact_va35` keeps to the paper and to VA35's limits. Otherwise the search also judges by the
    slope where values are lost in rounding, moves faster across many orders of magnitude, and
    settles for less where strong curvature cannot be had.
    """

    curvature: Number
    decrease: Number = 1e-4
    exact_va35: bool = static(default=False)

    @property
    def max_evals(self) -> int:
        return 20 if self.exact_va35 else 30


class Sample(Record):
    """φ(t) and its derivative, at one step t."""

    step: jax.Array
    rise: jax.Array
    slope: jax.Array

    @property
    def finite(self) -> jax.Array:
        return jnp.isfinite(self.rise) & jnp.isfinite(self.slope)

    def tilted(self, slope: jax.Array) -> "Sample":
        """The sample of φ(t) − slope · t."""
        return Sample(self.step, self.rise - slope * self.step, self.slope - slope)


class Search(Numbers):
    """A search in progress. Once it is `closed`, a minimum lies between its two ends."""

    low_step: jax.Array
    low_rise: jax.Array
    low_slope: jax.Array
    high_step: jax.Array
    high_rise: jax.Array
    high_slope: jax.Array
    closed: Flag
    tilted: Flag  # the first stage, which works on φ(t) − decrease · t φ′(0)
    step: jax.Array  # the step to try next or, when the search is over, the last one tried
    first_slope: jax.Array
    width: jax.Array  # the bracket's width now, and one step ago
    last_width: jax.Array
    evals: jax.Array

    @property
    def low(self) -> Sample:
        """The end with the best step so far."""
        return Sample(self.low_step, self.low_rise, self.low_slope)

    @property
    def high(self) -> Sample:
        return Sample(self.high_step, self.high_rise, self.high_slope)


def begin(step: jax.Array | float, slope: jax.Array) -> Search:
    """A search that tries `step` first, along a direction with φ′(0) = `slope`."""
    return Search.zeros(slope.dtype).replace(
        low_slope=slope,
        high_slope=slope,
        tilted=True,
        step=step if isinstance(step, float) else jnp.clip(step, MIN_STEP, MAX_STEP),
        first_slope=slope,
        width=MAX_STEP,
        last_width=2 * MAX_STEP,
    )


def accepts(
    search: Search, rules: Rules, trial: Sample, noise: jax.Array, bent: jax.Array | bool = False
) -> jax.Array:
    """Whether `trial` ends the search.

    `noise` is the rise that may be only rounding. `bent` says that a bound has turned the path.
    """
    descent = -search.first_slope
    decreased = trial.rise <= -rules.decrease * descent * trial.step
    levelled = abs(trial.slope) <= rules.curvature * descent
    if rules.exact_va35:
        return trial.finite & decreased & levelled

    approximate = (trial.rise <= noise) & (trial.slope <= (1 - 2 * APPROXIMATE_DECREASE) * descent)
    # A kink has no level point, but any step across it gives a sound update.
    crossed = (search.evals >= 3) & (trial.slope > 0)
    # Nor need there be one before a bound, or before the edge of the objective's domain.
    cut_short = bent | ~search.high.finite | (trial.step >= MAX_STEP)
    lost = (abs(trial.rise) <= noise) & (trial.slope <= 0)
    return trial.finite & (
        (decreased & (levelled | crossed | cut_short))
        | (approximate & levelled & (trial.rise >= -noise))
        | (lost & bent)
    )


@jax.jit
def refine(search: Search, rules: Rules, trial: Sample, noise: jax.Array) -> Search:
    """Narrow the bracket after a refused trial, and choose the next step."""
    low, high = search.low, search.high
    if not rules.exact_va35:
        trial = _smoothed(low, trial, noise)

    required = rules.decrease * search.first_slope
    decreased = trial.rise <= required * trial.step
    shallow = trial.slope >= jnp.minimum(rules.decrease, rules.curvature) * search.first_slope
    tilted = search.tilted & ~(decreased & shallow)
    tilt = jnp.where(tilted & ~decreased & (trial.rise <= low.rise), required, 0)
    level, seen = low.tilted(tilt), trial.tilted(tilt)
    higher = ~trial.finite | (seen.rise > level.rise)
    turned = ~higher & (seen.slope * jnp.sign(level.slope) < 0)
    case = computed_once(
        _Case(rise=trial.rise, tilt=tilt, higher=higher, turned=turned, tilted=tilted)
    )

    trial, higher, turned = trial.replace(rise=case.rise), case.higher, case.turned
    samples = tuple(each.tilted(case.tilt) for each in (low, high, trial))
    step = _next_step(samples, higher, turned, search.closed, _farthest(search, rules))
    if not rules.exact_va35:
        step = jnp.where(higher, _after_overshoot(low, trial, step), step)
    step = computed_once(jnp.where(trial.finite, step, _backed_off(search)))

    low, high = select(higher, (low, trial), (trial, select(turned, low, high)))
    closed, width = search.closed | higher | turned, abs(high.step - low.step)
    bisect = closed & ((width >= SHRINKAGE * search.last_width) | ~jnp.isfinite(step))
    step = jnp.where(bisect, low.step + (high.step - low.step) / 2, step)
    return Search(
        low_step=low.step,
        low_rise=low.rise,
        low_slope=low.slope,
        high_step=high.step,
        high_rise=high.rise,
        high_slope=high.slope,
        closed=closed,
        tilted=case.tilted,
        step=jnp.clip(step, MIN_STEP, MAX_STEP),
        first_slope=search.first_slope,
        width=jnp.where(closed, width, search.width),
        last_width=jnp.where(closed, search.width, search.last_width),
        evals=search.evals + 1,
    )


def failure(before: Search, search: Search, rules: Rules, trial: Sample) -> jax.Array:
    """Why a search that has just been refined cannot go on, or `RUNNING`."""
    ends, closed, step = (search.low_step, search.high_step), search.closed, search.step
    left, right = jnp.minimum(*ends), jnp.maximum(*ends)
    narrow = search.width <= jnp.finfo(step.dtype).eps * right
    unmoved = (trial.rise == before.low_rise) & (trial.slope == before.low_slope)
    return first_status(
        ((trial.step >= MAX_STEP) & ~closed, Status.SEARCH_STEP_TOO_LARGE),
        ((trial.step <= MIN_STEP) & closed, Status.SEARCH_STEP_TOO_SMALL),
        (closed & narrow, Status.SEARCH_BRACKET_TOO_NARROW),
        (search.evals >= rules.max_evals, Status.SEARCH_TOO_LONG),
        (closed & ~((left < step) & (step < right)), Status.SEARCH_ROUNDING),
        (not rules.exact_va35 and before.closed & unmoved, Status.SEARCH_ROUNDING),
    )


class _Case(Numbers):
    """How a trial compares with the low end, when both are tilted as the stage requires."""

    rise: jax.Array
    tilt: jax.Array
    tilted: Flag
    higher: Flag
    turned: Flag


def _next_step(
    samples: tuple[Sample, ...],
    higher: jax.Array,
    turned: jax.Array,
    closed: jax.Array,
    farthest: jax.Array,
) -> jax.Array:
    """The four cases of the paper's section 4. An open bracket allows steps up to `farthest`."""
    low, high, trial = samples
    flatter = abs(trial.slope) < abs(low.slope)
    # Every case uses one cubic, measured from the end that its minimum is likely to be near.
    base, other = select(higher, (low, trial), (trial, select(turned | flatter, low, high)))
    fraction, has_minimum = _cubic_fraction(base, other)
    cubic = base.step + fraction * (other.step - base.step)
    span = trial.step - low.step
    secant = trial.step - trial.slope / (trial.slope - low.slope) * span

    def when_higher() -> jax.Array:
        quadratic = low.step + low.slope / ((low.rise - trial.rise) / span + low.slope) / 2 * span
        closer = abs(cubic - low.step) < abs(quadratic - low.step)
        return _held_back(jnp.where(closer, cubic, cubic + (quadratic - cubic) / 2), low, trial)

    def when_turned() -> jax.Array:
        return jnp.where(abs(cubic - trial.step) > abs(secant - trial.step), cubic, secant)

    def when_flatter() -> jax.Array:
        end = jnp.where(closed, high.step, farthest)
        beyond = jnp.where(has_minimum & (fraction < 0), cubic, end)
        nearer = abs(beyond - trial.step) < abs(secant - trial.step)
        cautious = _held_back(jnp.where(nearer, beyond, secant), trial, high)
        bold = jnp.minimum(jnp.where(nearer, secant, beyond), farthest)
        return jnp.where(closed, cautious, bold)

    def when_steeper() -> jax.Array:
        return jnp.where(closed, cubic, farthest)

    lower = jnp.where(turned, when_turned(), jnp.where(flatter, when_flatter(), when_steeper()))
    return jnp.where(higher, when_higher(), lower)


def _cubic_fraction(base: Sample, other: Sample) -> tuple[jax.Array, jax.Array]:
    """How far from `base` toward `other` their cubic has its minimum, and whether it has one."""
    span = other.step - base.step
    theta = 3 * (base.rise - other.rise) / span + base.slope + other.slope
    scale = jnp.maximum(abs(theta), jnp.maximum(abs(base.slope), abs(other.slope)))
    theta, here, there = theta / scale, base.slope / scale, other.slope / scale
    discriminant = theta**2 - here * there
    gamma = jnp.sign(span) * jnp.sqrt(jnp.maximum(discriminant, 0))
    return ((gamma - here) + theta) / (((gamma - here) + gamma) + there), discriminant > 0


def _held_back(step: jax.Array, near: Sample, far: Sample) -> jax.Array:
    limit = near.step + SHRINKAGE * (far.step - near.step)
    return jnp.where(far.step > near.step, jnp.minimum(step, limit), jnp.maximum(step, limit))


def _smoothed(low: Sample, trial: Sample, noise: jax.Array) -> Sample:
    """Where the rise is lost in rounding, take it from the slopes instead."""
    integral = low.rise + (trial.step - low.step) * (low.slope + trial.slope) / 2
    return trial.replace(rise=jnp.where(abs(trial.rise) <= noise, integral, trial.rise))


def _power_of_two(exponent: jax.Array) -> jax.Array:
    return (1 << exponent.astype(jnp.int32)).astype(exponent.dtype)


def _farthest(search: Search, rules: Rules) -> jax.Array:
    """The limit of an extrapolation. Ours grows, to cross orders of magnitude in a few steps."""
    growth = 1 if rules.exact_va35 else _power_of_two(jnp.minimum(2 * search.evals, 12))
    return search.step + EXTRAPOLATION * growth * (search.step - search.low_step)


def _backed_off(search: Search) -> jax.Array:
    """The step after one that was not finite: halfway back at first, then ever further."""
    low = search.low_step
    halvings = jnp.where(low > 0, 1, jnp.minimum(1 + search.evals, 10))
    return low + (search.step - low) / _power_of_two(halvings)


def _after_overshoot(low: Sample, trial: Sample, step: jax.Array) -> jax.Array:
    """Where φ grows faster than a cubic, model it by a power: a cubic only divides t by three."""
    span = trial.step - low.step
    power = (trial.slope - low.slope) / ((trial.rise - low.rise) / span - low.slope)
    fraction = (low.slope / (low.slope - trial.slope)) ** (1 / (power - 1))
    modelled = low.step + jnp.maximum(fraction, 1e-6) * span
    return jnp.where(
        (power > 2) & (abs(modelled - low.step) < abs(step - low.step)), modelled, step
    )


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


def noise_at(state: State, point: Evaluation, search: Search) -> jax.Array:
    """The rise that may be only rounding, so that slopes judge the step. Negative if there is none.

    Rounding leaves a slope along directions in which f is constant. So slopes cannot excuse a step
    that doubles x, if they promise a gain that the values would show.
    """
    leap = point.x_max > 2 * jnp.maximum(state.current.x_max, 1)
    return jnp.where(leap & (-search.first_slope * search.step > state.doubt), -1, state.doubt)


def judge(
    state: State, point: Evaluation, direction: Vector, search: Search, rules: Rules
) -> tuple[Search, Report]:
    """Accept `point`, or refine the search."""
    trial, bent = sample(state, point, direction, search)
    noise = noise_at(state, point, search)
    accepted = computed_once(accepts(search, rules, trial, noise, bent))
    after = branch(~accepted, lambda _: refine(search, rules, trial, noise), search)
    ending = first_status((~accepted, failure(search, after, rules, trial)))
    return after, Report(moved=accepted, iterated=accepted, ending=ending)


def secant_pair(state: State, point: Evaluation) -> tuple[Vector, Vector]:
    """The step s from the iterate to `point`, and the change y of the gradient.

    y leaves out the variables that stayed on a bound. Once the same ones stay there, the pairs are
    exactly those of the smaller problem in the others.
    """
    s, y = point.x - state.current.x, point.g - state.current.g
    if state.box is not None:
        y = vectors.where(state.box.touches(point.x) & (abs(s) <= 0), 0, y)
    return s, y
