"""The interval of a function g of the parameters: its range where fun is within a level.

A function cannot be held as a parameter can, but it can be pulled toward a value t by a penalty,
as if by a further measurement. Wherever the least of fun + penalty lies, no point with the same g
has a lower fun. So each pull gives an exact point of g's profile, and it cannot be infeasible. The
search for an end is then that of `profiles`, with t as one more parameter.

t is on the scale asinh((g − g₀) / unit), so that a pull stays as well conditioned near a pole.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.fitting.errors import profiles
from jaxvm.fitting.errors.profiles import Minimum, Ray, Refit, Search, for_each_lane
from jaxvm.fitting.problems import Problem
from jaxvm.objective.tracing import with_gradient
from jaxvm.space.feasible.box import Box
from jaxvm.space.layout import Layout
from jaxvm.staging.control import select
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.linalg import matmul
from jaxvm.staging.program import Program, explains_tracing, trace
from jaxvm.staging.records import PyTree, Record

# The penalty for missing t by one unit, as a multiple of the rise that is wanted.
STIFFNESS = 32
# The first t. It then at most doubles, so as not to step over a ridge into another valley.
FIRST_PULL = 1 / 8
# A profile that is still below the level ε to this power units away is taken never to reach it.
HORIZON = -0.42


def trace_quantity(function: Callable[[PyTree], Any], layout: Layout) -> Program:
    """The flat vector of parameters ↦ (g, its gradient)."""

    def flat(x: jax.Array) -> tuple[jax.Array, None]:
        value = function(layout.unpack(x))
        if not (
            np.shape(value) == () and np.dtype(getattr(value, "dtype", type(value))).kind == "f"
        ):
            raise TypeError(
                "interval needs a function that returns one real number, but this returns "
                f"{jax.tree.map(jax.typeof, value)}. Ask for each entry by itself."
            )
        return jnp.asarray(value, x.dtype), None

    x = jax.eval_shape(layout.pack, layout.example())
    with explains_tracing("the function given to interval"):
        return with_gradient(trace(flat, x), Layout.of(x, flat=True))


class Pulled(Problem):
    """fun plus the penalty, for the parameters followed by t."""

    whole: Problem
    quantity: Program
    origin: jax.Array
    unit: jax.Array  # roughly half the interval's width
    weight: jax.Array

    def place(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """g on the scale of t, and its gradient."""
        value, gradient = self.quantity(x[:-1])
        distance = (value - self.origin) / self.unit
        gradient = self.whole.region.without_fixed(gradient)
        return jnp.arcsinh(distance), gradient / self.unit / jnp.hypot(1, distance)

    def value_and_grad(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        (value, gradient), (place, slopes) = self.whole.value_and_grad(x[:-1]), self.place(x)
        force = 2 * self.weight * (place - x[-1])
        return value + force * (place - x[-1]) / 2, jnp.append(gradient + force * slopes, -force)

    @property
    def bare(self) -> Problem:
        return super().bare.replace(whole=None, quantity=None)


class _IgnoringT(Record):
    """The program of a `Surface`."""

    program: Program

    def __call__(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, slopes = self.program(x[:-1])
        return values, jnp.pad(slopes, ((0, 1), (0, 0)))


def interval(minimum: Minimum, quantity: Program, sigmas: jax.Array) -> jax.Array:
    """The lower end and the upper one."""
    minimum, rays = _pulled(minimum, quantity, sigmas)

    def refine(searches: Search) -> Search:
        found, going = profiles.refit_along(minimum, rays, searches)
        found, spacing = _released(minimum, found)
        risen, noise = profiles.rise(minimum, found, going)
        after = profiles.take_in(minimum, rays, searches, found, risen, noise + spacing)
        return _settle(minimum, searches, after, found)

    first = np.full(2, FIRST_PULL, minimum.x.dtype)
    searches = profiles.opened(minimum, rays, np.ones(2, bool)).replace(t=first, stride=first)
    return _ends(minimum, profiles.follow(refine, searches, (minimum, rays)))


@bounded_jit
def _pulled(minimum: Minimum, quantity: Program, sigmas: jax.Array) -> tuple[Minimum, Ray]:
    whole, origin = minimum.problem, quantity(minimum.x)[0]
    directions, unit, level = _first_steps(minimum, quantity, sigmas)

    def longer(vector: Any, last: Any) -> jax.Array:
        return jnp.pad(jnp.broadcast_to(vector, minimum.x.shape), (0, 1), constant_values=last)

    region, surface = whole.region, whole.surface
    region = region.replace(
        box=region.box and Box(longer(region.box.lower, -np.inf), longer(region.box.upper, np.inf)),
        fixed=None if region.fixed is None else longer(region.fixed, False),
        constraints=region.constraints
        and (jnp.pad(region.constraints[0], ((0, 0), (0, 1))), region.constraints[1]),
    )
    layout = Layout.of((whole.layout.example(), origin), flat=True)
    surface = surface and surface.replace(program=_IgnoringT(surface.program))
    penalty = quantity, origin, unit, STIFFNESS * level
    extended = minimum.replace(
        problem=Pulled(region, layout, whole, *penalty, surface=surface),
        x=longer(minimum.x, 0),
        gradient=longer(minimum.gradient, 0),
        success=minimum.success & jnp.isfinite(origin),
        covariance=jnp.pad(minimum.covariance, (0, 1)),
        scale=longer(minimum.scale, 1),
        root=None,
    )

    def ray(direction: jax.Array) -> Ray:
        never = jnp.full_like(unit, np.inf)
        return Ray(longer(False, True), direction, level, never, 0 * extended.x, never)

    return extended, jax.vmap(ray)(directions)


def _first_steps(
    minimum: Minimum, quantity: Program, sigmas: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Steps of `sigmas` errors that lower and raise g and t, the unit, and the rise of fun."""
    x, (origin, gradient) = minimum.x, quantity(minimum.x)
    steps, signs = sigmas * minimum.steps, jnp.array([[-1], [1]], x.dtype)
    gradient = jnp.where((steps > 0) & jnp.isfinite(gradient), gradient, 0)
    valleys = jax.vmap(minimum.valley)(jnp.arange(x.size, dtype=np.int32)) * steps[None]
    step = matmul(gradient * steps, valleys)
    linear = jnp.sqrt(jnp.maximum(matmul(gradient, step), 0))
    step /= jnp.where(linear > 0, linear, 1)

    def changes_along(step: jax.Array) -> jax.Array:
        changes = jax.lax.map(lambda x: quantity(x)[0], x[None] + signs * step[None]) - origin
        return jnp.where(jnp.isfinite(changes), changes, np.nan)

    # A slope overstates g's range near the zero of a root, and understates it where g is nearly
    # stationary, as p² and pq are at zero. So each parameter is tried, and each pair both ways.
    def bend(trial: jax.Array) -> tuple[jax.Array, jax.Array]:
        changes = changes_along(trial)
        least = jnp.maximum(jnp.nanmin(changes), 0) + jnp.minimum(jnp.nanmax(changes), 0)
        further = jnp.nan_to_num(abs(changes), nan=-1)
        return jnp.nan_to_num(least), jnp.where(further[1] >= further[0], trial, -trial)

    linear = jnp.fmin(linear, jnp.nanmax(abs(changes_along(step))))
    bits = np.arange(x.size) >> np.arange(x.size.bit_length() + 1)[:, None] & 1
    mixtures = jnp.asarray((1 - 2 * bits) / math.sqrt(x.size), x.dtype)
    bends, trials = jax.lax.map(bend, jnp.vstack([valleys, matmul(mixtures, valleys)]))
    bends = signs * bends[None]
    bent = jnp.max(bends, axis=1, keepdims=True) > 4 * linear
    directions = jnp.where(bent, trials[jnp.argmax(bends, axis=1)], signs * step[None])
    unit = jnp.maximum(linear, jnp.max(bends))

    level = sigmas**2 * minimum.errordef
    if minimum.root is not None:
        variance = matmul(gradient, matmul(minimum.covariance, gradient))
        rise = variance / jnp.sum(matmul(gradient, minimum.root) ** 2)
        level = jnp.where(rise > 0, sigmas**2 * rise, level)
    return jnp.hstack([directions, signs]), jnp.where(unit > 0, unit, 1), level


@bounded_jit
def _released(minimum: Minimum, found: Refit) -> tuple[Refit, jax.Array]:
    """With t where g is, which leaves no penalty. Also the part of the rise that is rounding."""
    problem = minimum.problem
    assert isinstance(problem, Pulled)

    def release(found: Refit) -> tuple[Refit, jax.Array]:
        (fun, gradient), x = problem.whole.value_and_grad(found.x[:-1]), found.x
        moves = jnp.where(x == minimum.x, 0, x)[:-1]
        spacing = problem.layout.eps * jnp.nansum(abs(gradient * moves))
        fun = jnp.where(jnp.isfinite(found.fun), fun, jnp.nan)
        return Refit(x.at[-1].set(problem.place(x)[0]), fun, found.success), spacing

    return jax.lax.map(release, found)


@for_each_lane
def _settle(minimum: Minimum, before: Search, after: Search, found: Refit) -> Search:
    """End a search where g has run away, or comes no further. Its answer is g at `inner_x`."""
    eps, place = minimum.problem.layout.eps, after.inner_x[-1]
    harder = (before.inner > 0) & (after.inner >= 2 * before.inner)
    still = harder & (abs(place - before.inner_x[-1]) <= eps**0.6)
    x = jnp.where(after.done & (after.t == before.t), found.x, after.inner_x)
    away = abs(x[-1]) > math.asinh(eps**HORIZON)
    # The pulls leapt from well inside the level to beyond it, so the end was never seen.
    leapt = after.done & jnp.isfinite(after.outer) & (abs(after.last[1] - 1) > 0.1)
    after = after.replace(
        t=jnp.where(leapt, np.nan, after.t),
        inner_x=x.at[-1].multiply(jnp.where(away, np.inf, 1)),
        done=after.done | away | still,
    )
    return select(before.done, before, after)


@bounded_jit
def _ends(minimum: Minimum, searches: Search) -> jax.Array:
    assert isinstance(minimum.problem, Pulled)
    quantity, places = minimum.problem.quantity, searches.inner_x[:, -1]
    ends = jax.lax.map(lambda x: quantity(x[:-1])[0], searches.inner_x)
    ends = jnp.where(jnp.isinf(places), places, ends)
    return jnp.where(minimum.success & ~jnp.isnan(searches.t), ends, jnp.nan)
