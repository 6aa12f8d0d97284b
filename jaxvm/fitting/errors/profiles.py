"""Profiles, and where they cross a level: the intervals and contours of Minuit's MINOS.

A profile is the least value of fun with one or two parameters held. An interval's end and a point
of a contour are both found by following a ray from the minimum until the profile has risen enough.

The refits run in many lanes at once. All that does not evaluate the objective is compiled apart
from it, and so serves every fit.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxvm.drivers import loop
from jaxvm.drivers.stepping import run_each
from jaxvm.fitting.errors.covariance import correlations, standard_deviations
from jaxvm.fitting.problems import LargeCurve, Problem
from jaxvm.machine.result import Result
from jaxvm.objective.autodiff.recovery import without_recovery
from jaxvm.space.feasible.polytope import enter
from jaxvm.staging.control import or_zeros, repeat, select
from jaxvm.staging.executables import bounded_jit, can_run_now
from jaxvm.staging.linalg import matmul
from jaxvm.staging.records import PyTree, Record

# Boole's and Simpson's rules, on five even points.
QUADRATURES = np.array([[7, 32, 12, 32, 7], [15, 0, 60, 0, 15]]) / 90
VALUE, GRADIENT = 0, 1

MAX_REFITS = 100
# A profile that is still below the level this many errors away is taken never to reach it.
HORIZON = 1e7

# From Python, refits come in batches of this size, so that one size is ever compiled.
LANES = 32

Work = Callable[["Minimum", PyTree, Any], jax.Array]


class Minimum(Record):
    """A fit, in flat vectors."""

    problem: Problem
    x: jax.Array
    fun: jax.Array
    gradient: jax.Array
    success: jax.Array
    covariance: jax.Array
    errordef: jax.Array
    scale: jax.Array  # √(Hᵢᵢ/2)
    root: jax.Array | None = None  # of 2H⁻¹, if the covariance is not in proportion to that

    def level(self, held: jax.Array, ray: jax.Array) -> jax.Array:
        """The rise of the profile at the end of a ray that is one error long."""
        if self.root is None:
            return self.errordef
        moving = held & jnp.any(self.root != 0, axis=1)
        rows, ray = jnp.where(moving[:, None], self.root, 0), jnp.where(moving, ray, 0)
        lengths = jnp.where(moving, jnp.linalg.norm(rows, axis=1), 1)
        rows, ray = rows / lengths[:, None], ray / lengths
        matrix = matmul(rows, rows.T) + jnp.diag(~moving).astype(ray.dtype)
        rise = matmul(ray, jnp.linalg.solve(matrix, ray))
        return jnp.where(jnp.all(moving == held) & (rise > 0), rise, self.errordef)

    @property
    def bare(self) -> "Minimum":
        return self.replace(problem=self.problem.bare)

    @property
    def steps(self) -> jax.Array:
        """The errors or, where there are none, a guess. They are zero for what cannot move."""
        immobile = self.problem.region.immobile(self.x)
        return self._steps(standard_deviations(self.covariance), immobile)

    def _steps(self, errors: jax.Array, immobile: jax.Array) -> jax.Array:
        region, guess = self.problem.region, jnp.sqrt(self.errordef) / self.scale
        guess = jnp.fmin(
            guess, jnp.where(region.on_bound(self.x), self.errordef / abs(self.gradient), guess)
        )
        steps = jnp.where((errors > 0) & (errors < jnp.inf), errors, guess)
        return jnp.where(immobile, 0, steps)

    def valley(self, index: jax.Array) -> jax.Array:
        """How many steps each parameter is expected to move when this one moves by one."""
        column = correlations(self.covariance)[index]
        return jnp.where(jnp.isfinite(column), column, 0)

    def marks(self, index: jax.Array) -> jax.Array:
        return jnp.arange(self.x.size, dtype=index.dtype) == index


def for_each_lane(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of a minimum and of one lane, for all lanes. It cannot evaluate the objective."""
    compiled = jax.jit(lambda bare, *lanes: jax.vmap(functools.partial(function, bare))(*lanes))
    return lambda minimum, *lanes: compiled(minimum.bare, *lanes)


class Refit(NamedTuple):
    x: jax.Array
    fun: jax.Array
    success: jax.Array


def refit(
    minimum: Minimum, held: jax.Array, guess: jax.Array, fallback: jax.Array, wanted: jax.Array
) -> Refit:
    """For each lane that is wanted, the least point with `held` as in `guess`."""
    starts = _starts(minimum, held, guess, fallback)
    values = _evaluate(minimum.problem, starts, wanted, VALUE)
    results = run_each(_pose(minimum, held, starts, values), minimum.problem.objective, wanted)
    return _read(minimum, held, results)


@for_each_lane
def _starts(minimum: Minimum, held: jax.Array, guess: jax.Array, fallback: jax.Array) -> jax.Array:
    starts = jnp.stack([guess, jnp.where(held, guess, fallback)])
    return jax.lax.map(functools.partial(enter, minimum.problem.region.holding(held)), starts)


@for_each_lane
def _pose(minimum: Minimum, held: jax.Array, starts: jax.Array, values: jax.Array) -> loop.Problem:
    start = jnp.where((values[1] < values[0]) | ~jnp.isfinite(values[0]), starts[1], starts[0])
    problem, scales = minimum.problem, minimum.steps / jnp.sqrt(2 * minimum.errordef)
    return problem.pose(start, problem.region.holding(held), scales)


@for_each_lane
def _read(minimum: Minimum, held: jax.Array, result: Result) -> Refit:
    x = minimum.problem.layout.pack(result.x)
    inside = minimum.problem.region.holding(held).satisfies(x)
    return Refit(x, jnp.where(inside, result.fun, jnp.nan), result.success)


def rise(minimum: Minimum, found: Refit, wanted: jax.Array) -> tuple[jax.Array, jax.Array]:
    """How far each refit lies above the minimum, and how well that is known.

    In float32 a sum over a million samples is rounded by a good part of errordef, but its slope is
    not. So the slope is integrated too, and prevails if it shows the values to be off.
    """
    gradients = None
    if found.x.dtype == found.fun.dtype == jnp.float32:
        gradients = _evaluate(minimum.problem, _way_to(minimum, found.x), wanted, GRADIENT)
    return _rise(minimum, found, gradients)


@for_each_lane
def _way_to(minimum: Minimum, x: jax.Array) -> jax.Array:
    return minimum.x[None] + jnp.outer(jnp.linspace(0, 1, 5, dtype=x.dtype), x - minimum.x)


@for_each_lane
def _rise(
    minimum: Minimum, found: Refit, gradients: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    difference = found.fun - minimum.fun
    rounding = 4 * minimum.problem.layout.eps * abs(minimum.fun)
    if gradients is None:
        return difference, rounding
    step = found.x - minimum.x
    slopes = matmul(jnp.where(step == 0, 0, gradients), step)
    boole, simpson = matmul(jnp.asarray(QUADRATURES, step.dtype), slopes)
    doubt, gap = abs(boole - simpson), abs(boole - difference)
    # A wider gap than rounding could leave is a jump, which slopes do not see.
    better = (gap > 4 * doubt) & (gap < jnp.maximum(4 * rounding, minimum.errordef))
    noise = jnp.fmin(rounding, jnp.maximum(doubt, jnp.where(better, 0, gap)))
    return jnp.where(better, boole, difference), noise


def _evaluate(problem: Problem, points: jax.Array, wanted: jax.Array, part: int) -> jax.Array:
    """The values or the gradients at a few points in each lane."""
    problem = without_recovery(problem)  # A NaN gradient only leaves the values to be believed.
    return _evaluated(problem, points, wanted if can_run_now((problem, points)) else None, part)


@functools.partial(bounded_jit, static_argnums=3)
def _evaluated(
    problem: Problem, points: jax.Array, wanted: jax.Array | None, part: int
) -> jax.Array:
    def lane(points: jax.Array) -> jax.Array:
        return jax.lax.map(lambda x: problem.value_and_grad(x)[part], points)

    if wanted is None:
        return jax.vmap(lane)(points)
    return jax.lax.map(lambda own: or_zeros(own[1], lambda: lane(own[0])), (points, wanted))


class Ray(Record):
    """A path from the minimum. Where one held parameter meets a bound, the other goes on along it.

    So a contour reaches the corners that it makes with a bound, even from a minimum on that bound.
    """

    held: jax.Array
    direction: jax.Array  # in which all the parameters are expected to move, from t = 0 to 1
    level: jax.Array  # the rise that is wanted
    turn: jax.Array  # the t at which it meets a bound
    slide: jax.Array  # the step of the held parameters from there on
    limit: jax.Array  # the t at which it can go no further

    @classmethod
    def of(cls, minimum: Minimum, held: jax.Array, valley: jax.Array, sigmas: jax.Array) -> "Ray":
        """`valley` is in steps, for one standard deviation."""
        level = sigmas**2 * minimum.level(held, valley * minimum.steps)
        direction = sigmas * valley * minimum.steps
        region, step = minimum.problem.region, jnp.where(held, direction, 0)
        room = region.room(minimum.x, step)
        turn = jnp.min(room)
        slide = jnp.where(room > turn, jnp.sign(step) * sigmas * minimum.steps, 0)
        further = jnp.min(region.room(minimum.x + _times(turn, step), slide))
        limit = turn + jnp.where(jnp.any(slide != 0), further, 0)
        return cls(held, direction, level, turn, slide, limit)

    @property
    def step(self) -> jax.Array:
        """Of the held parameters alone."""
        return jnp.where(self.held, self.direction, 0)

    def at(self, minimum: Minimum, t: jax.Array) -> jax.Array:
        region = minimum.problem.region
        x = region.advance(minimum.x, _times(t, self.step))[0]
        return region.advance(x, _times(jnp.maximum(t - self.turn, 0), self.slide))[0]


def _times(t: jax.Array, step: jax.Array) -> jax.Array:
    """For a t that may be infinite."""
    return jnp.where(step == 0, 0, t * step)


class Search(Record):
    """A search for the t at which z, the root of the rise as a share of that wanted, is 1.

    For a parabola z equals t, so secants converge at once.
    """

    t: jax.Array  # to try next or, when done, the answer
    inner: jax.Array  # the farthest t known to have z < 1
    inner_x: jax.Array  # the least point there
    outer: jax.Array  # the nearest t known to have z > 1
    last: tuple[jax.Array, jax.Array]  # the latest finite (t, z)
    stride: jax.Array  # how far past `inner` fun is hoped to be finite
    count: jax.Array
    done: jax.Array


def crossings(minimum: Minimum, rays: Ray, wanted: jax.Array) -> jax.Array:
    """For each ray, the held parameters where the profile has risen to its level, or ends."""

    def refine(searches: Search) -> Search:
        found, going = refit_along(minimum, rays, searches)
        return take_in(minimum, rays, searches, found, *rise(minimum, found, going))

    searches = follow(refine, opened(minimum, rays, wanted), (minimum, rays))
    return _end(minimum, rays, searches.t)


def follow(refine: Callable[[Search], Search], searches: Search, inputs: PyTree) -> Search:
    """Refine until all are done: from Python, unless some of the inputs are traced."""
    if not can_run_now(inputs):
        return repeat(lambda searches: ~searches.done.all(), refine, searches)
    while not np.asarray(searches.done).all():
        searches = refine(searches)
    return searches


def refit_along(minimum: Minimum, rays: Ray, searches: Search) -> tuple[Refit, jax.Array]:
    """The least point at each search's t, and which of them are still going."""
    guess, going = _guess(minimum, rays, searches)
    return refit(minimum, rays.held, guess, searches.inner_x, going), going


@for_each_lane
def opened(minimum: Minimum, ray: Ray, wanted: jax.Array) -> Search:
    zero, infinity = jnp.zeros((), minimum.x.dtype), jnp.asarray(jnp.inf, minimum.x.dtype)
    still = jnp.all(ray.step == 0) | (ray.limit == 0)
    return Search(
        t=jnp.minimum(ray.limit, 1),
        inner=zero,
        inner_x=minimum.x,
        outer=infinity,
        last=(zero, zero),
        stride=infinity,
        count=jnp.int32(0),
        done=still | ~minimum.success | ~wanted,
    )


@for_each_lane
def _guess(minimum: Minimum, ray: Ray, search: Search) -> tuple[jax.Array, jax.Array]:
    onward = search.inner_x + (search.t - search.inner) * ray.direction
    return jnp.where(ray.held, ray.at(minimum, search.t), onward), ~search.done


@for_each_lane
def take_in(
    minimum: Minimum, ray: Ray, before: Search, found: Refit, risen: jax.Array, noise: jax.Array
) -> Search:
    t, eps, share = before.t, minimum.problem.layout.eps, risen / ray.level
    # Neither the rise nor the parameters can be resolved beyond their rounding.
    spacing = eps * jnp.min(jnp.where(ray.step != 0, abs(minimum.x / ray.step), jnp.inf))
    tolerance = jnp.clip(jnp.maximum(noise / ray.level, spacing), eps**0.45, 0.05)
    z = jnp.sqrt(jnp.maximum(share, 0))
    search = select(jnp.isfinite(found.fun), _narrow(before, found.x, z), _back_off(before))
    following = jnp.minimum(search.t, ray.limit)
    # A failed solve can show that a point is inside, but not that it is outside.
    lost = (share < -0.01 - 4 * tolerance) | (~found.success & (z > 1) & (search.count > 8))
    cases = [
        (lost, jnp.nan),
        (abs(z - 1) <= tolerance, jnp.where(found.success, t, jnp.nan)),
        (search.inner >= ray.limit, jnp.inf),
        (search.inner >= HORIZON, jnp.inf),
        (following - search.inner <= tolerance * jnp.maximum(following, eps) / 8, following),
        (search.count >= MAX_REFITS, jnp.nan),
    ]
    conditions = [condition for condition, _ in cases]
    answer = jnp.select(conditions, [jnp.asarray(end, t.dtype) for _, end in cases], following)
    after = search.replace(t=answer, count=search.count + 1, done=jnp.any(jnp.stack(conditions)))
    return select(before.done, before, after)


@for_each_lane
def _end(minimum: Minimum, ray: Ray, t: jax.Array) -> jax.Array:
    endless = jnp.isinf(t) & jnp.isinf(ray.limit)
    onward = jnp.where(jnp.isinf(ray.turn), ray.step, ray.slide)
    last = jnp.where(jnp.isinf(ray.turn), 0, 2 * ray.turn)
    end = ray.at(minimum, jnp.where(endless, last, jnp.minimum(t, 2 * ray.limit)))
    end = jnp.where(endless & (onward != 0), t * onward, end)
    return jnp.where(minimum.success & ~jnp.isnan(t), end, jnp.nan)


def _narrow(search: Search, x: jax.Array, z: jax.Array) -> Search:
    """Take in a finite value, and choose the next t by the secant, within the bracket."""
    t, (last_t, last_z) = search.t, search.last
    inside = z < 1
    inner, outer = jnp.where(inside, t, search.inner), jnp.where(inside, search.outer, t)
    secant = t + (1 - z) * (t - last_t) / (z - last_z)
    slow = (search.count > 6) & (search.count % 2 == 0)
    farthest = jnp.where(jnp.isinf(outer), 4 * t, outer)
    safe = jnp.where(jnp.isinf(outer), farthest, (inner + outer) / 2)
    following = jnp.where((secant > inner) & (secant < farthest) & ~slow, secant, safe)
    return search.replace(
        t=jnp.minimum(following, inner + 2 * search.stride),
        inner=inner,
        inner_x=jnp.where(inside, x, search.inner_x),
        outer=outer,
        last=(t, z),
        stride=2 * search.stride,
    )


def _back_off(search: Search) -> Search:
    """Fun was not finite. That may be the start's fault, so the place is not ruled out for good."""
    stride = (search.t - search.inner) / 4
    return search.replace(t=search.inner + stride, stride=stride)


@functools.partial(jax.jit, static_argnames="points")
def span(minimum: Minimum, index: jax.Array, sigmas: jax.Array, points: int) -> jax.Array:
    """Evenly spaced values of a parameter, about its best one and within its bounds."""
    clip, width = minimum.problem.region.clip, sigmas * minimum.steps
    first, last = clip(minimum.x - width)[index], clip(minimum.x + width)[index]
    return jnp.clip(jnp.linspace(first, last, points), first, last)


def profile(minimum: Minimum, index: ArrayLike, values: jax.Array) -> jax.Array:
    """The profile at each of a vector of values: NaN where it cannot be found."""
    return _in_batches(_profile, minimum, _along_the_valley(minimum.bare, index, values))


@jax.jit
def _along_the_valley(minimum: Minimum, index: jax.Array, values: jax.Array) -> PyTree:
    held, step = minimum.marks(index), minimum.steps[index]
    slope = minimum.valley(index) * minimum.steps / jnp.where(step > 0, step, 1)

    def at(value: jax.Array) -> PyTree:
        guess = jnp.where(held, value, minimum.x + slope * (value - minimum.x[index]))
        return held, guess, minimum.x, minimum.problem.region.clip(guess)[index] == value

    return jax.vmap(at)(values)


def _profile(minimum: Minimum, lanes: PyTree, wanted: jax.Array) -> jax.Array:
    held, guess, fallback, allowed = lanes
    return _value(minimum, refit(minimum, held, guess, fallback, wanted), allowed)


@for_each_lane
def _value(_: Minimum, found: Refit, allowed: jax.Array) -> jax.Array:
    return jnp.where(found.success & allowed, found.fun, jnp.nan)


def intervals(minimum: Minimum, indices: ArrayLike, sigmas: jax.Array) -> jax.Array:
    """The lower ends and the upper ends, with shape (2, len(indices))."""
    return _own_entries(
        _in_batches(crossings, minimum, _both_ways(minimum.bare, indices, sigmas)), indices
    )


@jax.jit
def _both_ways(minimum: Minimum, indices: jax.Array, sigmas: jax.Array) -> Ray:
    def ray(sign: jax.Array, index: jax.Array) -> Ray:
        return Ray.of(minimum, minimum.marks(index), sign * minimum.valley(index), sigmas)

    signs = jnp.repeat(jnp.array([-1, 1], minimum.x.dtype), indices.size)
    return jax.vmap(ray)(signs, jnp.tile(indices, 2))


@jax.jit
def _own_entries(ends: jax.Array, indices: jax.Array) -> jax.Array:
    return jax.vmap(lambda end, index: end[index])(ends, jnp.tile(indices, 2)).reshape(2, -1)


def contour(minimum: Minimum, pair: ArrayLike, sigmas: jax.Array, points: int) -> jax.Array:
    """A closed curve with shape (points, 2), on rays that are evenly spread round the ellipse."""
    return _closed(_in_batches(crossings, minimum, _fan(minimum.bare, pair, sigmas, points)), pair)


@functools.partial(jax.jit, static_argnames="points")
def _fan(minimum: Minimum, pair: jax.Array, sigmas: jax.Array, points: int) -> Ray:
    first, second = minimum.valley(pair[0]), minimum.valley(pair[1])
    correlation = first[pair[1]]
    width = jnp.sqrt(jnp.maximum(1 - correlation**2, jnp.finfo(first.dtype).eps))
    across = ((second - correlation * first) / width).at[pair[0]].set(0)
    held = minimum.marks(pair[0]) | minimum.marks(pair[1])

    def ray(angle: jax.Array) -> Ray:
        return Ray.of(minimum, held, jnp.cos(angle) * first + jnp.sin(angle) * across, sigmas)

    return jax.vmap(ray)(jnp.linspace(0, 2 * jnp.pi, points, dtype=first.dtype)[:-1])


@jax.jit
def _closed(ends: jax.Array, pair: jax.Array) -> jax.Array:
    return jnp.vstack([ends, ends[:1]])[:, pair]


def _in_batches(work: Work, minimum: Minimum, lanes: PyTree) -> jax.Array:
    """`work(minimum, lanes, wanted)`, for any number of lanes."""
    count = len(jax.tree.leaves(lanes)[0])
    # An idle lane would cost a large fit as much as a solve.
    if not count or isinstance(minimum.problem, LargeCurve) or not can_run_now((minimum, lanes)):
        return _at_once(work, minimum, lanes, np.ones(count, bool))
    lanes, answers = jax.device_get(lanes), []
    for first in range(0, count, LANES):
        places = np.arange(first, first + LANES)
        batch = jax.tree.map(functools.partial(np.take, indices=places, axis=0, mode="clip"), lanes)
        answers.append(np.asarray(work(minimum, batch, places < count)))
    return jax.device_put(np.concatenate(answers)[:count])


_at_once = bounded_jit(lambda work, *arguments: work(*arguments), static_argnums=0)
