"""The rank-one method from the appendix of Davidon's report: one evaluation, one update."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Report
from jaxvm.machine.state import State
from jaxvm.machine.status import Status, first_status
from jaxvm.methods.dense.active_set import Heading
from jaxvm.methods.dense.method import DEFAULT_MAX_SIZE, DenseMethod, Iteration, free_gradient
from jaxvm.methods.dense.metric import Metric
from jaxvm.methods.solver import DEFAULT_MAX_EVALS, Solver
from jaxvm.space import vectors
from jaxvm.space.checks import (
    Number,
    as_size,
    as_switch,
    as_tolerance,
    check_number,
    explains_keywords,
)
from jaxvm.space.vectors import is_positive
from jaxvm.staging.control import branch, select
from jaxvm.staging.linalg import matmul
from jaxvm.staging.records import PyTree, Record, is_traced, static

MAX_REFUSALS = 30
# A step that raises f by more than this many times its promised fall has gone so far that its
# gradient tells of the curvature somewhere else.
OVERSHOOT = 4
# Within this of M/N = ½ the table's a is nearly zero, although the step was only half long enough.
BLIND_SPOT = 0.1


class Stride(Record):
    """The guard that the appendix lacks: steps are shortened for as long as they fail."""

    step: jax.Array  # as a share of the full step
    refusals: jax.Array  # in a row


class Correction(Record):
    """weight · vvᵀ."""

    usable: jax.Array
    weight: jax.Array
    vector: jax.Array

    def applied(self, metric: Metric) -> Metric:
        return metric.plus(
            (jnp.where(self.usable, self.weight, 0), jnp.where(self.usable, self.vector, 0))
        )


def determinant_ratio(m: jax.Array, max_ratio: jax.Array) -> jax.Array:
    """1 + aN for the a of least misfit, by the appendix's five ranges of m = M/N."""
    secant = m / (m - 1)  # a = 1/(M − N), which makes Hy = s
    return jnp.select(
        [
            m < -1 / (max_ratio - 1),
            m < 1 / (max_ratio + 1),
            m < max_ratio / (max_ratio + 1),
            m < max_ratio / (max_ratio - 1),
        ],
        [secant, 1 / max_ratio, -secant, max_ratio],
        secant,
    )


class RankOne(DenseMethod):
    """The method of `DavidonRankOne`, whose arguments these are."""

    eps: Number | None
    max_ratio: Number
    quadratic: bool = static()

    def _is_unguarded(self, metric: Metric) -> bool:
        """Whether H may be indefinite, and steps uphill."""
        return self.quadratic and metric.held is None

    @property
    def has_tolerance(self) -> bool:
        return self.eps is not None

    def meets_tolerance(self, state: State) -> jax.Array:
        metric, gain = state.method.metric, state.method.heading.gain
        if self._is_unguarded(metric):
            # An indefinite H can make g·Hg vanish by cancellation, but not |g|·|H||g|.
            g = abs(metric.free(state.current.g))
            gain = vectors.dot(g, matmul(abs(metric.matrix), g))
        return (gain >= 0) & (gain <= jnp.asarray(self.eps, gain.dtype)) & self.is_tried(state)

    def is_usable(self, method: Iteration) -> jax.Array:
        if self._is_unguarded(method.metric):
            return jnp.isfinite(method.heading.slope)
        return super().is_usable(method)

    def fresh_search(self, heading: Heading) -> Stride:
        return Stride(jnp.ones_like(heading.slope), jnp.int32(0))

    def open_search(self, state: State, heading: Heading, search: Stride) -> Stride:
        return search

    def displacement(self, heading: Heading, search: Stride) -> jax.Array:
        return search.step * heading.step

    def follow(self, state: State, point: Evaluation) -> tuple[Iteration, Report]:
        metric, heading, stride = state.method.metric, state.method.heading, state.method.search
        unguarded = self._is_unguarded(metric)
        s, slope = stride.step * heading.step, stride.step * heading.slope
        y = free_gradient(metric, point) - metric.free(state.current.g)
        sy, rise = vectors.dot(s, y), point.f - state.current.f
        # Where the rise is lost in rounding, the slopes tell it.
        rise = jnp.where(abs(rise) <= state.doubt, slope + sy / 2, rise)
        # An uphill step is never taken. On a quadratic that loses nothing: the corrected model is
        # the same from either end, so the next trial is the one that would have followed it.
        moved = point.finite & (rise < 0)
        relevant = point.finite & (self.quadratic or rise <= -OVERSHOOT * slope)
        metric = branch(
            relevant,
            lambda metric: self._update(state, metric, s, y, -stride.step * heading.dual),
            metric,
        )

        # Where the corrected metric is trusted to shorten the next step, the stride need not.
        trusted = relevant & (unguarded or stride.refusals < 3)
        parabolic = jnp.where(trusted, 1, jnp.clip(slope / (slope - rise) / 2, 1e-3, 0.5))
        backed_off = 0.5 ** jnp.minimum(1 + stride.refusals, 10).astype(slope.dtype)
        change = jnp.where(moved, 4, jnp.where(point.finite, parabolic, backed_off))
        lost = (stride.step < 1) & jnp.all(point.x == state.current.x)
        stride = Stride(
            jnp.minimum(1, change * stride.step), jnp.where(moved, 0, stride.refusals + 1)
        )
        trouble = first_status(
            (lost, Status.SEARCH_ROUNDING),
            (stride.refusals >= MAX_REFUSALS + unguarded * s.size, Status.SEARCH_TOO_LONG),
        )
        report = Report(moved, point.finite if unguarded else moved, trouble)
        return state.method.replace(
            metric=metric, search=stride, needs_heading=jnp.bool(True)
        ), report

    def _update(
        self, state: State, metric: Metric, s: jax.Array, y: jax.Array, g: jax.Array
    ) -> Metric:
        """H ← H + a (Hg⁺)(Hg⁺)ᵀ. Here g is the gradient for which s = −Hg, and g⁺ = g + y."""
        u, sy, length = metric.times(g + y), vectors.dot(s, y), -vectors.dot(s, g)
        n, m = vectors.dot(g + y, u), vectors.dot(g, u)
        # M − N, without the cancellation. Where it is lost in rounding no finite a makes Hy = s.
        gap = -vectors.dot(y, u)
        distinct = abs(gap) > state.layout.eps**0.5 * jnp.sum(abs(y * u))
        exact = Correction(distinct, jnp.sign(gap), u / jnp.sqrt(abs(gap)))
        if self._is_unguarded(metric):
            return exact.applied(metric.guarded(state, s).counted())

        limit = jnp.asarray(self.max_ratio, n.dtype)
        correction = Correction(
            is_positive(n), determinant_ratio(m / n, limit) - 1, u / jnp.sqrt(n)
        )
        # The method can circle in the blind spot for ever. Dress's rank-one update leads out.
        along_step = Correction(
            is_positive(sy), jnp.clip(length / sy, 1 / limit, limit) - 1, s / jnp.sqrt(length)
        )
        correction = select(abs(m / n - 0.5) < BLIND_SPOT, along_step, correction)
        if self.quadratic:
            stays_positive = distinct & (m / gap > state.layout.eps**0.5)
            correction = select(stays_positive, exact, correction)
            return correction.applied(metric.guarded(state, s).counted())
        size = metric.first_size(length / sy)
        correction = correction.replace(usable=correction.usable & (size == 1))
        return correction.applied(metric.guarded(state, s).counted().scaled(size))


class DavidonRankOne(Solver):
    """Davidon's rank-one method, which needs no line search.

    Below, H is its estimate of the inverse Hessian, and g is the gradient.

    Args:
        eps: Stop when g·Hg, twice the expected gain, is at most this. `None` goes on until more
            steps would change neither x nor f, and then confirms the minimum by a few
            evaluations nearby.
        max_ratio: No update changes H's determinant by more than this factor, up or down.
        quadratic: Promise that the objective is quadratic. The limit is dropped and no step is
            shortened, so H is exact after n steps and the next lands on the minimum. With bounds
            H must stay positive, so the limit is dropped only where it does.
        metric, errors, fixed, constraints, max_iter, max_evals, max_size: As for `BFGS`.
        ftol, xtol, safeguards: As for `LBFGS`.

    >>> import jax.numpy as jnp, jaxvm
    >>> solver = jaxvm.DavidonRankOne(quadratic=True)
    >>> fun = lambda x: (x[0] - 1) ** 2 + 5 * (x[0] + x[1]) ** 2
    >>> result = jaxvm.minimize(fun, jnp.array([2.0, 1.0]), solver=solver)
    >>> print(f"{result.x[0]:.3f} {result.x[1]:.3f}")
    1.000 -1.000
    """

    @explains_keywords
    def __init__(
        self,
        *,
        eps: Number | None = None,
        max_ratio: Number = 10.0,
        quadratic: bool = False,
        metric: Any = None,
        errors: PyTree = None,
        fixed: PyTree = None,
        constraints: Any = None,
        max_iter: Number | None = None,
        max_evals: Number | None = DEFAULT_MAX_EVALS,
        max_size: int = DEFAULT_MAX_SIZE,
        ftol: Number | None = None,
        xtol: Number | None = None,
        safeguards: bool = True,
    ) -> None:
        check_number("max_ratio", max_ratio, lambda v: 1 < v < jnp.inf, "finite and more than 1")
        method = RankOne(
            name=type(self).__name__,
            eps=as_tolerance("eps", eps),
            max_ratio=max_ratio if is_traced(max_ratio) else float(max_ratio),
            quadratic=as_switch("quadratic", quadratic),
            metric=metric,
            errors=errors,
            constraints=constraints,
            max_size=as_size("max_size", max_size),
        )
        super().__init__(method, fixed, max_iter, max_evals, ftol, xtol, safeguards)
