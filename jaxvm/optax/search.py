"""The drop-in's own update: an L-BFGS direction, and a Moré–Thuente search along it.

Between two updates the caller may have changed the parameters or the objective, and the loop may
go on long after convergence. So no outcome is final, and nothing is trusted that can be checked.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxvm.machine.status import Status, has
from jaxvm.methods import linesearch
from jaxvm.methods.linesearch import Rules, Sample, Search
from jaxvm.optax.estimate import Estimate
from jaxvm.space import vectors
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector
from jaxvm.staging.control import branch, computed_once, repeat
from jaxvm.staging.records import Record

RULES = Rules(curvature=0.9)

Evaluate = Callable[[Vector], tuple[jax.Array, Vector]]


class Course(Record):
    """What one update leaves for the next."""

    estimate: Estimate
    landing: Vector  # where the update leads, unless the caller interferes
    f: jax.Array  # the value where it began
    scatter: jax.Array  # the noise in f that a failed search has seen
    failures: jax.Array  # searches in a row

    @classmethod
    def empty(cls, size: int, x: Vector, dtype: jax.typing.DTypeLike) -> "Course":
        zero = jnp.zeros((), dtype)
        return cls(Estimate.empty(size, x), x, zero, zero, jnp.int32(0))


class Trial(Record):
    """The latest evaluation of a search."""

    search: Search
    sample: Sample
    f: jax.Array
    g: Vector
    evals: jax.Array
    scatter: jax.Array
    failed: jax.Array
    over: jax.Array


def was_moved(layout: Layout, course: Course, x: Vector) -> jax.Array:
    """Whether `x` is further from where the last update led than rounding can explain."""
    allowed = 2 * layout.eps * (abs(x) + abs(course.estimate.x))
    return ~vectors.every(abs(x - course.landing) <= allowed)


def absorb(
    course: Course,
    x: Vector,
    f: jax.Array,
    g: Vector,
    moved: jax.Array,
    first: jax.Array,
    scaling: str,
) -> Estimate:
    """Learn from the last step, and forget what has proved misleading.

    As in optax, a pair may span two minibatches. Their difference then shortens the steps, which
    is wanted: the minimum for one minibatch is not the aim.
    """
    estimate = course.estimate.learn(x, g, scaling, ~first)
    # After a projection only the plain gradient is sure to lead downhill.
    thwarted = moved & (f >= course.f)
    estimate = estimate.cleared(thwarted | (course.failures > 0))
    estimate = estimate.rescaled(first | thwarted | (course.failures > 1), g, scaling)
    return estimate.replace(x=x, g=g)


def displacement(layout: Layout, step: jax.Array, direction: Vector) -> Vector:
    return layout.round(step * direction)


def search_along(
    evaluate: Evaluate,
    layout: Layout,
    x: Vector,
    f: jax.Array,
    direction: Vector,
    slope: jax.Array,
    noise: jax.Array,
) -> Trial:
    """Search to the end, whose last evaluation is at the step to take.

    A failed search returns to its lowest point, or to the start. That also renews a value and
    gradient which the caller has kept from another minibatch.
    """

    def advance(trial: Trial) -> Trial:
        search, low = trial.search, trial.search.low
        step = jnp.where(trial.failed, jnp.where(low.rise < 0, low.step, 0), search.step)
        value, g = evaluate(layout.round(x + displacement(layout, step, direction)))
        sample = Sample(step, value - f, vectors.dot(g, direction))
        over = computed_once(trial.failed | linesearch.accepts(search, RULES, sample, noise))
        search = branch(~over, lambda now: linesearch.refine(now, RULES, sample, noise), search)
        trouble = linesearch.failure(trial.search, search, RULES, sample)
        # Over a short step, a rise that neither slope accounts for is noise.
        excess = abs(sample.rise) - step * jnp.maximum(-slope, abs(sample.slope))
        scatter = jnp.where(~over & (excess > 0) & (excess < jnp.inf), excess, trial.scatter)
        failed = trial.failed | (~over & ~has(trouble, Status.RUNNING))
        return Trial(search, sample, value, g, trial.evals + 1, scatter, failed, over)

    zero, downhill = jnp.zeros_like(f), (slope < 0) & (slope > -jnp.inf) & jnp.isfinite(f)
    search = linesearch.begin(1.0, slope)
    start = Trial(search, search.low, f, x, jnp.int32(0), zero, ~downhill, jnp.bool(False))
    return repeat(lambda trial: ~trial.over, advance, start)


def carry_on(course: Course, trial: Trial) -> Course:
    """Note how a search ended. Noise that it saw is allowed for until f falls far beyond it."""
    outdated = trial.sample.rise < -100 * course.scatter
    return course.replace(
        scatter=jnp.where(trial.failed, 4 * trial.scatter, jnp.where(outdated, 0, course.scatter)),
        failures=jnp.where(trial.failed, jnp.minimum(course.failures, 1) + 1, 0),
    )
