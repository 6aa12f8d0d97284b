"""Telling a minimum from a slope that levels off for ever, like that of exp(−x).

Far enough down such a slope every local test passes. So variables that seem to have no effect on f
are moved along the ray from zero: to twice their size, to near zero, and then by bisection toward
the place where the slope dies out. There is no finite minimum if f is no higher far out, is higher
near zero and nowhere lower between, and has a slope that fades. On the edge of a plateau, where the
minimum is attained, the slope ends at once.

If f tends to zero no gain is ever lost in rounding, and a method would halve f until it underflows.
So a long descent of that kind is hurried: x is doubled for as long as that lowers f.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Arrival
from jaxvm.machine.progress import MAX_RESTARTS, restarted
from jaxvm.machine.state import State
from jaxvm.machine.status import Status
from jaxvm.safeguards.checks import (
    END,
    FOLLOW,
    RESTART,
    RESUME,
    STOPS,
    Inquiry,
    Stop,
    greatest,
    with_row,
)
from jaxvm.space import vectors
from jaxvm.space.vectors import Vector
from jaxvm.staging.control import after, computed_once, first_of

# The first two stops.
FAR, NEAR = 0, 1
# The least ratio of two stops. An exponential that is lost in rounding at one of them has already
# faded to ε^¾ at the other.
STRIDE = 4 / 3
# No stop is nearer to x than this share of it, since even a parabola's slope fades there.
NEAREST = 0.875
# A slope that fades falls by this factor.
FADING = 4
# The variables that are tried are those that seem to have no effect, and then all. If f rises, the
# two tries after each of these leave out the ones that objected. A success is spared the last two,
# and the try of all if the probes have confirmed a parabola.
LOOSE, ALL, LAST_TRY = 0, 3, 5

Projection = Callable[[Vector], Vector]


def part(state: State, chosen: Vector, tangent: Projection) -> Vector:
    """The ray of the chosen variables, less those that a bound would stop."""
    x = state.current.x
    if state.box is not None:
        chosen &= ~vectors.isfinite(vectors.where(x > 0, state.box.upper, state.box.lower))
    return tangent(vectors.where(chosen, x, 0))


def is_fading(state: State) -> jax.Array | bool:
    """Whether f has all but vanished, while x still grows by long steps. This proves nothing."""
    if (outlook := state.method.latest_outlook()) is None:
        return False
    here, record, eps = state.current, state.progress, state.layout.eps
    growing = (here.x_max >= record.size) & (outlook.relative > eps**0.5)
    vanishing = (here.f > 0) & (here.f < eps**2 * record.first_f)
    return growing & vanishing & ~state.checks.inquiry.overshot


def follow(state: State, arrival: Arrival, tangent: Projection) -> State:
    """Take in a stop, and choose the next or end the check."""
    point = arrival.at(state)
    here, inquiry = state.current, state.checks.inquiry
    stop, share = inquiry.count, inquiry.share

    def slopes(point: Evaluation, g: Vector) -> tuple[Vector, Vector]:
        ray = (point.x - here.x) / (share - 1)
        # A variable that is wholly on the ray must be able to come very near to zero.
        ray = vectors.where(abs(ray - here.x) <= 64 * state.layout.eps * abs(here.x), here.x, ray)
        return ray, vectors.where(abs(ray) > 0, g * ray, 0)

    ray, there = slopes(point, point.g)
    own = slopes(point, here.g)[1]
    slope, own_slope, steepness, willing, length = vectors.measure(
        [there, own, abs(own)], [vectors.where(there <= 0, ray, 0), ray]
    )
    rise = point.f - here.f
    stops = with_row(state.checks.ray, stop, Stop(rise=rise, pull=-slope * share))
    endless, pulling, height = judge(state, stops, own_slope, length)

    flat = (rise <= state.noise) & ((slope <= state.noise) | (rise <= 0)) & (length > 0)
    hurrying = _is(inquiry, Status.RUNNING)
    onward = jnp.where(stop == FAR, flat & ~hurrying, (stop > NEAR) | ~(rise <= state.doubt))
    onward, endless = onward & (stop < STOPS - 1), endless & (stop >= STOPS - 1)
    tries = _next_try(inquiry, objected=(stop == FAR) & ~flat & (willing > 0) & (slope > 0))
    # A lower value far out that was doubted is judged again, now that the ray has shown f's scale.
    doubted = (stop == STOPS - 1) & (stops.rise[FAR] < state.best.f - here.f)
    again = ~onward & ~doubted & ~endless & (tries <= LAST_TRY)

    # Far out, f may have lost all of its digits. It cannot fall by more than its slopes suggest.
    # Those may be all rounding, so their signs do not count, and a trace of f's scale is allowed.
    fall = abs(here.f) / 8 + 2 * jnp.maximum(steepness, -slope)
    scale = jnp.maximum(inquiry.scale, height)
    credible = (share < 1) | (-rise <= fall + state.layout.eps**0.5 * scale)
    credible |= _is(inquiry, Status.GRADIENT_MISMATCH)
    state = arrival.replace(real=credible).kept(state, moved=False)
    refuted = (state.best.f < state.progress.record_f - state.doubt) & ~endless
    refuted &= ~_is(inquiry, Status.UNBOUNDED) & (state.progress.restarts < MAX_RESTARTS)
    # At the end the trial is the far stop again, which marks the variables that have run away.
    following, leap = _next_share(inquiry, pulling, length)
    inquiry = computed_once(
        inquiry.replace(
            task=first_of(
                (again | onward | doubted, FOLLOW),
                (refuted, RESTART),
                (hurrying, RESUME),
                otherwise=END,
            ),
            overshot=inquiry.overshot | (hurrying & ~again & ~refuted),
            count=jnp.where(again, FAR, stop + 1),
            verdict=jnp.where(endless, Status.NO_FINITE_MINIMUM.value, inquiry.verdict),
            tries=jnp.where(again, tries, inquiry.tries),
            share=jnp.where(onward, following, 2),
            leap=leap,
        )
    )

    point = after((inquiry, state.best), point)
    ray, there = slopes(point, point.g)
    chosen = vectors.where(inquiry.tries == ALL, True, (there <= 0) & (abs(ray) > 0))
    ray = vectors.where(inquiry.count == FAR, part(state, chosen, tangent), ray)
    checks = state.checks.replace(inquiry=inquiry, ray=stops)
    record = restarted(state.progress, inquiry.task == RESTART)
    return state.replace(trial=(here.x - ray) + inquiry.share * ray, checks=checks, progress=record)


def judge(
    state: State, stops: Stop, own_slope: jax.Array, length: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Whether the slope levels off, whether f falls at the last stop, and the highest rise."""
    eps, inquiry, index = state.layout.eps, state.checks.inquiry, jnp.arange(STOPS)
    pull, rise = (jnp.where(jnp.isfinite(each), each, 0) for each in (stops.pull, stops.rise))
    inner = index > NEAR
    # A slope that rises further in, or is left far out, shows the noise in the slopes.
    noise = jnp.maximum(
        jnp.where(index == FAR, abs(pull), jnp.where(inner, -pull, 0)), abs(own_slope)
    )
    # If f depends only on the direction of x, the slope is a difference of terms that matter.
    noise = jnp.maximum(noise, jnp.where(inquiry.tries == ALL, eps**0.5 * inquiry.cost, 0))
    height, noise = greatest(rise, noise)
    pulls = inner & (pull > FADING * noise)
    last = index.astype(pull.dtype) == inquiry.count
    faded = pulls & (pull <= eps**0.5 * height)
    signs = faded, pulls, inner & ~(pull > noise), inner & (rise < -state.doubt), pulls & last
    faded, strong, broken, dips, pulling = greatest(*signs)
    # Far out the slope may be a difference of terms as large as the slope near zero.
    terms = jnp.maximum(height, pull[NEAR] * _first_leap(length))
    exponential = faded & (pull[FAR] >= -8 * eps * terms)
    # A power of x is falling at every stop, and still is far out.
    power = strong & ~broken & (pull[FAR] > 0)
    return (exponential | power) & ~dips, pulling, height


def _next_try(inquiry: Inquiry, objected: jax.Array) -> jax.Array:
    """After a try that has found nothing. Beyond `LAST_TRY` there is none."""
    succeeded = _is(inquiry, Status.CONVERGED) | _is(inquiry, Status.ROUNDING_LIMIT)
    loose = inquiry.tries < ALL
    narrower = objected & (loose | ~succeeded)
    following = jnp.where(narrower, inquiry.tries + 1, jnp.where(loose, ALL, jnp.inf))
    return jnp.where((following == ALL) & succeeded & inquiry.plain, jnp.inf, following)


def _next_share(
    inquiry: Inquiry, pulling: jax.Array, length: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The next stop, and the leap to it.

    After the near stop, logarithms are bisected.
    """
    stop, share = inquiry.count, inquiry.share
    leap = jnp.maximum(jnp.sqrt(inquiry.leap), STRIDE)
    leap = jnp.where(stop == FAR, _first_leap(length), leap)
    outward = (stop == NEAR) | (pulling & (share < NEAREST))
    onward = jnp.minimum(share * leap, NEAREST)
    return jnp.where(outward, onward, jnp.minimum(share, 1) / leap), leap


def _first_leap(length: jax.Array) -> jax.Array:
    """The near stop is at a thirtieth of x or of 1, whichever is less."""
    return 30 * jnp.maximum(length, 1)


def _is(inquiry: Inquiry, verdict: Status) -> jax.Array:
    return inquiry.verdict == verdict.value
