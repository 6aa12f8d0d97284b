"""Fitting again with some parameters held, in many lanes at once.

All that does not evaluate the objective is compiled apart from it, and so serves every fit.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.drivers import loop
from jaxvm.drivers.stepping import run_each
from jaxvm.fitting.errors.covariance import correlations, standard_deviations
from jaxvm.fitting.problems import Problem
from jaxvm.machine.result import Result
from jaxvm.objective.autodiff.recovering import without_recovery
from jaxvm.space.feasible.polytope import enter
from jaxvm.staging.control import or_zeros
from jaxvm.staging.executables import can_run_now
from jaxvm.staging.products import matmul
from jaxvm.staging.records import Record

# Boole's and Simpson's rules, on five even points.
QUADRATURES = np.array([[7, 32, 12, 32, 7], [15, 0, 60, 0, 15]]) / 90
VALUE, GRADIENT = 0, 1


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
        region, errors = self.problem.region, standard_deviations(self.covariance)
        guess = jnp.sqrt(self.errordef) / self.scale
        guess = jnp.fmin(
            guess, jnp.where(region.on_bound(self.x), self.errordef / abs(self.gradient), guess)
        )
        steps = jnp.where((errors > 0) & (errors < jnp.inf), errors, guess)
        return jnp.where(region.immobile(self.x), 0, steps)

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


@functools.partial(jax.jit, static_argnums=3)
def _evaluated(
    problem: Problem, points: jax.Array, wanted: jax.Array | None, part: int
) -> jax.Array:
    def lane(points: jax.Array) -> jax.Array:
        return jax.lax.map(lambda x: problem.value_and_grad(x)[part], points)

    if wanted is None:
        return jax.vmap(lane)(points)
    return jax.lax.map(lambda own: or_zeros(own[1], lambda: lane(own[0])), (points, wanted))
