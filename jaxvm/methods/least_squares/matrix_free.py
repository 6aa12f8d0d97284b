"""Gauss–Newton for a Jacobian that is too large to form. Only the linear solve differs.

A step comes from conjugate gradients on JᵀJ s = −Jᵀr, in units of the columns' lengths, which a
few random products estimate. They stop at the trust region's edge (Steihaug, 1983; Toint, 1981),
or once the residual has fallen by a fixed factor.

The gain that they have found only rises, so at any time it is a lower bound on the promise of the
exact step. That is enough to show that a descent must go on. To show that it may end, they go
on for as long as the gain is negligible, even past the edge, until the residual has fallen much
further. If it is negligible still, that step is the last.

One step may meet thousands of bounds. So it is projected onto them, and shortened until the
linearized squares fall (Lin and Moré, 1999).
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxvm.machine.method import Setup
from jaxvm.machine.status import Status, first_status, is_success
from jaxvm.methods.least_squares.gauss_newton import Descent, GaussNewton, Move, negligible_gain
from jaxvm.methods.least_squares.linearization import Misfit, Sketch
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import dot, fused_dot, noise, norm
from jaxvm.staging.control import repeat
from jaxvm.staging.program import trace
from jaxvm.staging.records import Record
from jaxvm.staging.short_sums import with_short_sums

# So many random products give each column's length to about an eighth.
PROBES = 32
# The factor by which a solve reduces its residual. The next step makes up for what it leaves.
FORCING = 1e-2
# For one whose gain is negligible, since a small residual can hide a long step along a flat valley.
LAST_FORCING = 1e-4
ITERATIONS_PER_VARIABLE, MOST_ITERATIONS = 20, 50_000
MOST_HALVINGS = 30

Product = Callable[[jax.Array], jax.Array]


class Jacobian(NamedTuple):
    """A matrix that is known by its products."""

    times: Product
    transposed_times: Product

    @classmethod
    def of(cls, times: Product, like: jax.Array) -> "Jacobian":
        forward = trace(times, like)
        backward = trace(lambda w: jax.linear_transpose(forward, like)(w)[0], forward(like))
        return cls(with_short_sums(forward), with_short_sums(backward))

    def within(self, tangent: Product, scale: jax.Array) -> "Jacobian":
        """For steps that `tangent` leaves as they are, measured as scale · step."""
        units = 1 / scale
        return Jacobian(
            lambda z: self.times(units * z),
            lambda w: tangent(units * self.transposed_times(w)),
        )

    def column_lengths(self, r: jax.Array) -> jax.Array:
        """For random signs w, the mean of (Jᵀw)² is the diagonal of JᵀJ."""

        def probe(seed: jax.Array | int) -> jax.Array:
            return self.transposed_times(jnp.sign(noise(r, seed)) + 0 * r) ** 2

        zeros = jnp.zeros_like(jax.eval_shape(probe, 0))
        total = repeat(
            lambda it: it[0] < PROBES,
            lambda it: (it[0] + 1, it[1] + probe(it[0])),
            (jnp.int32(0), zeros),
        )[1]
        return jnp.sqrt(total / PROBES)


class Conjugate(Record):
    """Conjugate gradients on JᵀJ s = b, after `count` iterations."""

    step: jax.Array  # s, or the point where the way to it left the radius
    residual: jax.Array
    direction: jax.Array  # p
    size: jax.Array  # |residual|²
    gain: jax.Array  # b·s, which rises to bᵀ(JᵀJ)⁻¹b
    products: tuple[jax.Array, jax.Array, jax.Array]  # s·s, s·p and p·p
    outside: jax.Array
    count: jax.Array


def conjugate_gradients(
    jacobian: Jacobian,
    rhs: jax.Array,
    radius: jax.Array | float,
    goes_on: Callable[[Conjugate], jax.Array],
) -> Conjugate:
    limit = min(ITERATIONS_PER_VARIABLE * rhs.size, MOST_ITERATIONS)

    def advance(it: Conjugate) -> Conjugate:
        image = jacobian.times(it.direction)
        distance = it.size / fused_dot(image, image)
        residual = it.residual - distance * jacobian.transposed_times(image)
        size = fused_dot(residual, residual)
        turn, (ss, sp, pp) = size / it.size, it.products
        spare = jnp.maximum(radius**2 - ss, 0)
        to_edge = spare / (sp + jnp.sqrt(sp**2 + pp * spare))
        return Conjugate(
            step=it.step + jnp.where(it.outside, 0, jnp.fmin(distance, to_edge)) * it.direction,
            residual=residual,
            direction=residual + turn * it.direction,
            size=size,
            gain=it.gain + distance * it.size,
            products=(
                ss + distance * (2 * sp + distance * pp),
                turn * (sp + distance * pp),
                size + turn**2 * pp,
            ),
            outside=it.outside | (distance > to_edge),
            count=it.count + 1,
        )

    size = dot(rhs, rhs)
    zero = jnp.zeros_like(size)
    first = Conjugate(0 * rhs, rhs, rhs, size, zero, (zero, zero, size), zero > 0, jnp.int32(0))
    return repeat(lambda it: goes_on(it) & (it.count < limit), advance, first)


class Linearizable(Protocol):
    """A pytree."""

    def jacobian(self, x: jax.Array, fixed: jax.Array | None) -> Jacobian: ...


class InexactStep(Move):
    forecast: jax.Array  # of the gain at the trial
    finished: jax.Array  # If the solve is not, the promise is only a lower bound.
    last: jax.Array
    ended: jax.Array  # The step before was the last, so this is none.

    def wider(self, radius: jax.Array, length: jax.Array, agreement: jax.Array) -> jax.Array:
        """The next step may be far longer, since it takes up what this one has left."""
        return jnp.maximum(radius, jnp.where(abs(agreement - 1) < 0.05, 8 * length, 2 * length))


class MatrixFreeGaussNewton(GaussNewton):
    """It takes bounds or linear constraints, but not both."""

    evaluation = Sketch

    squares: Linearizable

    def set_up(self, layout: Layout, x: jax.Array, region: Region) -> Setup:
        setup = super().set_up(layout, x, region)
        assert isinstance(setup.method, Descent)
        zeros, zero, no = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.bool(False)
        step = InexactStep(zeros, zero, no, zeros, zero, no, no, no)
        # Stopping early tempers the first step, so it may be as long as the start.
        return setup.replace(method=setup.method.replace(step=step, radius=zero + 1))

    def aim(self, descent: Descent, point: Misfit) -> tuple[Descent, jax.Array]:
        region, x, ended = descent.feasible, point.x, descent.step.last
        scale, jacobian = region.complete(descent.scale), self.squares.jacobian(x, region.fixed)
        face = region if region.box is None else region.holding(region.box.blocks(x, -point.g))
        plane = face.steps(x, scale)
        downhill = plane.tangent(plane.tangent(-point.g / scale / 2))
        unit = norm(downhill)  # In this unit nothing overflows.
        unit = jnp.where(unit > 0, unit, 1)
        small = _resolution(point) / unit
        # No solve can remove the rounding in Jᵀr, which may lie along a flat direction.
        floor = 2 * float(jnp.finfo(x.dtype).eps) * point.scatter * x.size**0.5 / unit

        def is_solved(it: Conjugate) -> jax.Array:
            forcing = jnp.where(it.gain <= small**2, LAST_FORCING, FORCING + 0 * floor)
            return it.size <= jnp.maximum(forcing, floor) ** 2

        def goes_on(it: Conjugate) -> jax.Array:
            in_doubt = it.gain <= jnp.maximum(small**2, negligible_gain(point) / unit**2)
            return ~ended & ~is_solved(it) & (~it.outside | in_doubt) & jnp.isfinite(it.size)

        found = conjugate_gradients(
            jacobian.within(plane.tangent, scale), downhill / unit, descent.radius / unit, goes_on
        )
        vector = plane.nearest(unit * found.step) / scale
        trial, forecast, cut = _projected_search(jacobian, point, region, vector)
        step = InexactStep(
            vector=vector,
            promise=jnp.where(ended, descent.step.promise, unit * jnp.sqrt(found.gain)),
            damped=found.outside,
            reaction=0 * x if region.constraints is None else point.g + 2 * downhill * scale,
            forecast=forecast,
            finished=is_solved(found),
            last=~ended & is_solved(found) & (found.gain <= small**2),
            ended=ended,
        )
        return descent.replace(step=step, cut=cut), trial

    def forecast(self, descent: Descent, point: Misfit, step: jax.Array) -> jax.Array:
        return descent.step.forecast

    def verdict(self, descent: Descent, point: Misfit, step: InexactStep) -> jax.Array:
        usual = super().verdict(descent, point, step)
        unproven = is_success(usual) & ~step.finished
        return first_status(
            (step.ended, Status.CONVERGED), (unproven, Status.NO_PROGRESS), (True, usual)
        )


def _resolution(point: Misfit) -> jax.Array:
    """The largest promise of a last step: a thousandth of an error, or what rounding would give.

    Rounding spreads over all the residuals, and a step can follow it in x.size directions.
    """
    rounding = point.rounding * jnp.sqrt(jnp.minimum(point.x.size / point.count, 1))
    return jnp.maximum(1e-3 * point.scatter, rounding / 2)


def _projected_search(
    jacobian: Jacobian, point: Misfit, region: Region, step: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The trial, the gain that is forecast there, and whether the step was shortened."""

    def halve(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        count = carry[0]
        trial = jnp.where(step == 0, point.x, point.x + 0.5 ** count.astype(step.dtype) * step)
        trial = trial if region.box is None else region.box.clip(trial)
        image, fall = jacobian.times(trial - point.x), -dot(point.g, trial - point.x)
        gain = fall - dot(image, image)
        return count + 1, trial, gain, (gain < 0.01 * abs(fall)) & (count < MOST_HALVINGS)

    first = jnp.int32(0), point.x, point.f, jnp.bool(True)
    last = halve(first) if region.box is None else repeat(lambda carry: carry[3], halve, first)
    count, trial, gain, _ = last
    return trial, gain, count > 1
