"""What the dense methods share: their settings, restarts, and the choice of a direction."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from jaxvm.machine import progress
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Proposal, Report, Setup, StagedMethod, first_scale
from jaxvm.machine.progress import is_negligible, relative_size
from jaxvm.machine.state import MethodState, Outlook, State
from jaxvm.machine.status import Status, first_status, has
from jaxvm.methods.dense import active_set
from jaxvm.methods.dense.active_set import Heading
from jaxvm.methods.dense.factor import Factor, Spectrum
from jaxvm.methods.dense.first_metric import FirstMetric, read_metric
from jaxvm.methods.dense.metric import Keepsake, Metric, diagonal_of
from jaxvm.space.feasible import polytope
from jaxvm.space.feasible.reading import check_consistent, read_region
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import max_norm, norm
from jaxvm.staging.control import branch, select
from jaxvm.staging.linalg import matmul
from jaxvm.staging.records import PyTree, Record, at_trace_time, is_traced, static

# Along a kink or the edge of a domain, tiny steps can go on lowering f for ever. A run creeps if
# in so many evaluations, and so many more for each variable, its gradient has not halved and no
# variable has changed by this share.
PATIENCE, PATIENCE_PER_VARIABLE, SHARE = 60, 10, 1e-3


class Headway(Record):
    """The last sign of headway, and how many headings in a row have been negligible."""

    x: jax.Array
    g_max: jax.Array
    nfev: jax.Array
    calm: jax.Array

    def noting(self, state: State, outlook: Outlook) -> "Headway":
        """Account for a new heading from the iterate."""
        point = state.current
        advanced = (point.g_max < self.g_max / 2) | (relative_size(state, point.x - self.x) > SHARE)
        mark = select(advanced, Headway(point.x, point.g_max, state.nfev, self.calm), self)
        negligible = is_negligible(state, outlook)
        return mark.replace(calm=jnp.where(negligible, self.calm + 1, 0))

    def is_creeping(self, state: State) -> jax.Array:
        return state.nfev - self.nfev > PATIENCE + PATIENCE_PER_VARIABLE * self.x.size


def fresh_headway(x: jax.Array) -> Headway:
    return Headway(x, jnp.full((), jnp.inf, x.dtype), jnp.int32(0), jnp.int32(0))


DEFAULT_MAX_SIZE = 2_000


class Iteration(Record, MethodState):
    """A dense solver's own part of the state."""

    has_metric = True

    metric: Metric
    heading: Heading
    search: Any  # how the solver is getting on along the heading
    needs_heading: jax.Array
    headway: Headway
    outlook: Outlook

    def latest_outlook(self) -> Outlook:
        return self.outlook

    def inverse_curvatures(self) -> jax.Array:
        return diagonal_of(self.metric.matrix)

    def region(self, state: State) -> Region:
        return Region.of(None if self.metric.held is None else state.box, self.metric.plane)

    def pressed(self, state: State, point: Evaluation) -> jax.Array:
        if self.metric.face is None:
            return MethodState.pressed(self, state, point)
        assert self.metric.face.fixed is not None
        return self.metric.face.fixed

    def confined(self, state: State, x: jax.Array) -> jax.Array:
        if self.metric.face is None or state.box is None:
            return MethodState.confined(self, state, x)
        return polytope.nearest(self.metric.plane, state.box, x)

    def inverse_hessian(self, state: State) -> jax.Array:
        return _error_matrix(self.metric)

    def log_determinant(self) -> jax.Array | None:
        keepsake = self.metric.keepsake
        return select(keepsake.credit > 0, keepsake.log_det, self.metric.log_det)


@jax.jit
def _error_matrix(metric: Metric) -> jax.Array:
    if metric.freedom.ndim:
        return jax.vmap(_error_matrix)(metric)
    project = metric.tangent if metric.face is None else metric.free
    matrix = project(project(metric.kept().matrix).T)
    return (matrix + matrix.T) / 2


class DenseMethod(StagedMethod):
    """A method that keeps H as a matrix. A subclass says how to search along −Hg, and to learn."""

    flat = dense = True
    keeps_determinant: ClassVar[bool] = False
    # How many negligible headings the default rule searches along before it believes them.
    last_searches: ClassVar[int] = 1

    metric: Any
    errors: PyTree
    constraints: Any
    max_size: int = static()
    # What `prepare` makes of the metric and the errors.
    first: FirstMetric | None = dataclasses.field(default=None, repr=False)

    @abc.abstractmethod
    def fresh_search(self, heading: Heading) -> Any:
        """The search's record at a start or restart. Only the heading's shapes mean anything."""

    @abc.abstractmethod
    def open_search(self, state: State, heading: Heading, search: Any) -> Any:
        """Begin a search along a new heading."""

    @abc.abstractmethod
    def displacement(self, heading: Heading, search: Any) -> jax.Array:
        """The step from the iterate to the search's next trial."""

    @abc.abstractmethod
    def follow(self, state: State, point: Evaluation) -> tuple[Iteration, Report]:
        """Carry the search on from its trial point, and update the metric."""

    def is_usable(self, method: Iteration) -> jax.Array:
        """False if rounding has spoiled the metric, so that the heading is not downhill."""
        return (method.heading.slope < 0) & (method.heading.slope > -jnp.inf)

    def prepare(self, layout: Layout, x0: PyTree, bounded: Region) -> tuple[Self, Region]:
        """The region also leaves out all that zero errors and a singular metric forbid."""
        self._check_size(layout)
        region, first = read_region(layout, bounded, self.fixed, self.constraints), None
        if self.metric is not None or self.errors is not None:
            # Known settings stay known under jit, so that bad ones can raise.
            with at_trace_time():
                first = read_metric(layout, self.metric, self.errors, region)
                if is_traced(first.empty) or first.empty.any():
                    region = region.holding(first.empty)
        check_consistent(region, layout, x0)
        if first is not None and first.null_rows.size:
            region = region.requiring(first.null_rows, matmul(first.null_rows, layout.pack(x0)))
        return self._with_first(first), region

    def for_state(self, state: State) -> Self:
        return self._with_first(None)

    def starting_with(self, metric: Spectrum) -> Self:
        """The prepared method that starts with a learned metric, in a region that suits it."""
        no_rows = metric.axes[:0]
        return self._with_first(FirstMetric(metric.factor, metric.empty, no_rows, metric.finite))

    def _with_first(self, first: FirstMetric | None) -> Self:
        return self.replace(metric=None, errors=None, fixed=None, constraints=None, first=first)

    def _check_size(self, layout: Layout) -> None:
        if layout.size > self.max_size:
            megabytes = layout.size**2 * layout.dtype.itemsize / 1e6
            raise ValueError(
                f"x0 has {layout.size} variables, but {self.name} takes at most "
                f"max_size={self.max_size}: it would keep matrices of {megabytes:,.0f} MB each. "
                "Use jaxvm.LBFGS, or raise max_size."
            )

    def set_up(self, layout: Layout, x: jax.Array, region: Region) -> Setup:
        first, box = self.first, region.box
        if first is not None and region.constraints is not None and (k := len(first.null_rows)):
            # These pass through the start, which need not be the one that `prepare` saw.
            matrix, target = region.constraints
            target = jnp.concatenate([target[:-k], matmul(first.null_rows, x)])
            region = region.replace(constraints=(matrix, target))
        plane = region.plane(x)
        factor = Factor(jnp.ones_like(x)) if first is None else first.factor
        matrix, log_det, start = factor.restrict(plane, x)
        consistent = region.constraints is None or plane.meets(region.constraints, x)
        face = None
        if box is not None and region.constraints is not None:
            face = plane.face(jnp.zeros(x.shape, bool), x)
            start = polytope.project(plane, box, start)
            consistent &= region.satisfies(start)
        status = first_status(
            (first is not None and ~first.valid, Status.BAD_METRIC),
            (jnp.all(jnp.isfinite(x)) & ~jnp.asarray(consistent), Status.BAD_CONSTRAINTS),
        )
        start = jnp.where((status == Status.RUNNING.value) & jnp.isfinite(start).all(), start, x)
        kept_det = log_det if self.keeps_determinant else None
        metric = Metric(
            matrix=matrix,
            log_det=kept_det,
            plane=plane,
            freedom=plane.dimension,
            held=None if box is None else jnp.zeros(x.shape, bool),
            scales=factor.scales,
            guessed=jnp.bool(first is None),
            updates=jnp.int32(0),
            keepsake=Keepsake(matrix, kept_det, jnp.int32(0)),
            face=face,
        )
        zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        heading = Heading(zeros, zeros, zero, zero, zero, zero + jnp.inf)
        search = self.fresh_search(heading)
        method = Iteration(
            metric, heading, search, jnp.bool(True), fresh_headway(x), Outlook.zeros(x.dtype)
        )
        return Setup(start, region.pinned(x), method, status)

    def inherit(self, state: State, earlier: State) -> tuple[Iteration, jax.Array]:
        """H on the new plane. Its overall size is open to change, as that of a guess is."""
        metric, old = state.method.metric, earlier.method.metric
        matrix = active_set.released(old)
        diagonal, eye = diagonal_of(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
        typical = jnp.sum(diagonal) / jnp.maximum(old.freedom, 1).astype(eye.dtype)
        # The directions that were forbidden then get a typical size.
        matrix += typical * metric.tangent(eye - old.plane.projector())
        matrix = metric.tangent(metric.tangent(matrix).T)
        matrix, log_det = (matrix + matrix.T) / 2, None
        if self.keeps_determinant:
            forbidden = (len(matrix) - metric.freedom).astype(eye.dtype)
            whole = matrix + typical * (eye - metric.plane.projector())
            log_det = active_set.log_determinant(whole) - forbidden * jnp.log(typical)
        metric = metric.replace(matrix=matrix, log_det=log_det, guessed=jnp.bool(True))
        sound = (typical > 0) & jnp.all(diagonal >= 0) & jnp.isfinite(matrix).all()
        return state.method.replace(metric=metric), sound

    def step_length(self, state: State) -> jax.Array:
        return state.method.search.step

    def tangent(self, state: State, vector: jax.Array) -> jax.Array:
        metric = state.method.metric
        return metric.tangent(vector) if metric.face is None else metric.free(vector)

    def measured(self, state: State, found: Evaluation) -> Evaluation:
        point, metric = super().measured(state, found), state.method.metric
        if metric.face is None or state.box is None:
            return point
        # The bounds that bind at the iterate need not bind here.
        downhill, _ = polytope.descent(metric.plane, state.box, found.x, found.g)
        return point.replace(g_max=max_norm(downhill))

    def begin(self, state: State) -> Iteration:
        point, metric = state.current, state.method.metric
        restarted = metric.restarted(metric.scales, point.x).replace(guessed=jnp.bool(True))
        metric = select(state.nfev > 1, restarted, metric)
        g = metric.tangent(state.free_gradient())
        size = first_scale(max_norm(point.x / metric.scales), norm(g * metric.scales))
        metric = metric.scaled(jnp.where(metric.guessed, size, 1))
        return self._started(state, metric)

    def rescale(self, state: State, diagonal: jax.Array, misled: jax.Array) -> Iteration:
        metric = state.method.metric.restarted(jnp.sqrt(diagonal), state.current.x)
        return state.method.replace(metric=metric.replace(guessed=jnp.bool(False)))

    def carry_on(self, state: State) -> Iteration:
        return self._started(state, state.method.metric)

    def _started(self, state: State, metric: Metric) -> Iteration:
        heading, headway = state.method.heading, fresh_headway(state.current.x)
        search = self.fresh_search(heading)
        return Iteration(metric, heading, search, jnp.bool(True), headway, state.method.outlook)

    def observe(self, state: State, point: Evaluation) -> tuple[Iteration, Report]:
        method, report = self.follow(state, point)
        if self.has_tolerance:
            return method, report
        # A search that fails along a negligible heading has only confirmed it.
        confirmed = (method.headway.calm > 0) & ~has(report.ending, Status.RUNNING)
        calm = jnp.where(confirmed, self.last_searches, method.headway.calm)
        method = method.replace(
            needs_heading=method.needs_heading | confirmed,
            heading=method.heading.replace(gain=jnp.where(confirmed, jnp.inf, method.heading.gain)),
            headway=method.headway.replace(calm=calm),
        )
        return method, report.replace(ending=first_status((~confirmed, report.ending)))

    def propose(self, state: State) -> tuple[Iteration, Proposal]:
        method, settled = branch(
            state.method.needs_heading,
            lambda carry: self._head_out(state.replace(method=carry[0])),
            (state.method, jnp.bool(False)),
        )
        trial = state.current.x + self.displacement(method.heading, method.search)
        ending = first_status(
            (settled, Status.CONVERGED),
            (~self.is_usable(method), Status.SEARCH_UPHILL),
            (method.headway.is_creeping(state), Status.NO_PROGRESS),
        )
        # Returning to the plane at every step keeps rounding from adding up to a drift.
        plane = method.metric.face or method.metric.plane
        return method, Proposal(plane.nearest(trial), ending)

    def _head_out(self, state: State) -> tuple[Iteration, jax.Array]:
        metric, point = state.method.metric, state.current
        box = None if metric.held is None else state.box
        if box is not None:
            metric = active_set.hold_binding(metric, box, point)
        heading = active_set.newton_heading(metric, point.g)
        outlook = progress.outlook(state, metric.free(point.g), heading.step)
        headway = state.method.headway.noting(state, outlook)
        # A heading may be negligible only because H is too small. A search then makes it grow.
        shrunk = abs(heading.gain) <= abs(state.method.heading.gain)
        settled = (headway.calm > self.last_searches) & shrunk & (not self.has_tolerance)
        if box is not None:
            heading = active_set.bend(metric, box, point.x, heading)
        state = state.replace(method=state.method.replace(metric=metric))
        search = self.open_search(state, heading, state.method.search)
        return Iteration(metric, heading, search, jnp.bool(False), headway, outlook), settled


def free_gradient(metric: Metric, point: Evaluation) -> jax.Array:
    """The gradient that H acts on. It may be infinite where a variable has just met its bound."""
    return metric.free(
        point.g if metric.held is None else jnp.where(jnp.isinf(point.g), 0, point.g)
    )
