"""L-BFGS: search along p = −Hg, learn a pair from the step, and aim again.

With few variables a long run has two usual causes, and each has a remedy here. The memory keeps
losing directions that took many steps to find, while it holds others twice over: so the most
redundant pair goes, and not the oldest. Or the steps zigzag along a curved valley, under a
diagonal that was learned somewhere else: so now and then the pairs are forgotten.
With a trivial objective, this makes an iteration 7% slower at n = 10, and 16% at n = 100.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxvm.machine import progress
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Arrival, Method, Report, Setup, first_scale, is_start
from jaxvm.machine.state import STARTING, MethodState, Outlook, State
from jaxvm.machine.status import Status, code, first_status
from jaxvm.methods import linesearch
from jaxvm.methods.lbfgs.memory import (
    Curvature,
    Memory,
    first_bad_index,
    narrower,
    rescaled,
)
from jaxvm.methods.lbfgs.operator import InverseHessian
from jaxvm.methods.lbfgs.preconditioner import Preconditioner
from jaxvm.methods.linesearch import Search
from jaxvm.space import vectors
from jaxvm.space.checks import Number
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector
from jaxvm.staging.control import after, branches, cheap_branches, computed_once, is_small, select
from jaxvm.staging.program import explains_tracing, trace
from jaxvm.staging.records import Flag, Numbers, PyTree, Record, static

# With more variables than this for each pair, steps seldom repeat a direction. They follow the
# recurrence of conjugate gradients, which needs the newest pairs and suffers by a fresh start.
VARIABLES_PER_PAIR = 20
# A run is long once it has filled the memory this many times.
FILLINGS = 5
# Learning H again takes a few iterations for each variable: a small share of this many.
ITERATIONS_PER_VARIABLE = 32
# The pairs hold a fair share of H if they cover a whole run, or so many variables each.
COVERED = 2
# Where the variables share a scale, the logarithms of a learned diagonal scatter by less than this.
DRIFT = 1.0


class LimitedMemoryState(Record, MethodState):
    """L-BFGS's own part of the state."""

    memory: Memory
    alpha: jax.Array  # the weights of the gradient at the iterate
    h0: Vector
    direction: Vector
    search: Search
    outlook: Outlook
    awaits_diagonal: jax.Array
    bad_index: jax.Array

    def forgetting(self, condition: jax.Array | bool = True) -> "LimitedMemoryState":
        """Without the pairs, if the condition holds."""
        alpha = jnp.where(condition, 0, self.alpha)
        return self.replace(memory=self.memory.cleared(condition), alpha=alpha)

    def needs_diagonal(self) -> jax.Array:
        return self.awaits_diagonal

    def first_bad_index(self) -> jax.Array:
        return self.bad_index

    def inverse_curvatures(self) -> Vector:
        return self.h0

    def latest_outlook(self) -> Outlook:
        return self.outlook

    def inverse_hessian(self, state: State) -> InverseHessian:
        return InverseHessian(self.memory, self.h0, state.box, state.layout)


class _Pair(Numbers):
    """What is to be done with a step s, over which the gradient changed by y."""

    usable: Flag
    afresh: Flag  # there was no step: the method starts here
    sy: jax.Array
    rho: jax.Array
    first_scale: jax.Array


class LimitedMemory(Method):
    """The method of `LBFGS`, whose arguments these are."""

    flat = False

    memory: int = static()
    gtol: Number | None
    eps: Number | None = None
    curvature: Number
    diagonal: Any
    history_dtype: Any = static()
    preconditioner: Any = None  # With one, the learned diagonal gives only the variables' scales.
    # How H0 is found. Learned: "diagonal", "scalar"; the user's: "constant", "function", "ask".
    scaling: str = dataclasses.field(repr=False)
    exact_va35: bool = static(default=False, repr=False)

    def step(self, state: State, arrival: Arrival) -> tuple[State, Report]:
        method, point, due = state.method, arrival.at(state), arrival.due
        rules = linesearch.Rules(
            jnp.asarray(self.curvature, point.f.dtype), exact_va35=self.exact_va35
        )
        sample, bent = linesearch.sample(state, point, method.direction, method.search)
        noise = linesearch.noise_at(state, point, method.search)
        accepted = linesearch.accepts(method.search, rules, sample, noise, bent)
        skipped = state.needs_diagonal if self.scaling == "ask" else jnp.bool(False)
        iterated = due & ~skipped & ~state.starting & accepted
        moved = computed_once(iterated | (due & is_start(state, point)))

        best = arrival.is_best(state, moved)

        def refuse(state: State) -> State:
            search = linesearch.refine(state.method.search, rules, sample, noise)
            state = arrival.kept(state, False, best)
            return _at_next_step(state.replace(method=state.method.replace(search=search)))

        def accept(state: State) -> State:
            learned = self._learn(state, arrival.at(state))
            state = after(learned, state.replace(method=None)).replace(method=learned)
            return self.aim(arrival.kept(state, True if is_small(state) else moved, best))

        state = branches([(due & ~moved, refuse), (moved, accept)], state)
        ending = first_status(
            (skipped, Status.MISSING_DIAGONAL),
            (moved, self.ending(state)),
            (True, linesearch.failure(method.search, state.method.search, rules, sample)),
        )
        return state, Report(moved, moved & ~state.starting, ending)

    def _learn(self, state: State, point: Evaluation) -> LimitedMemoryState:
        """Account for the step to `point`, whose pair is stored if its curvature is positive."""
        method, afresh = state.method, state.phase == STARTING
        learning = ~state.starting
        if self.has_tolerance:
            # Steps from a confirmed minimum are rounding, and would push out true pairs.
            learning &= ~state.progress.settled
        if self._chooses_pairs(state):
            method, learning = _change_course(state, learning)

        memory, h0, g = method.memory, method.h0, state.free_gradient(point)
        s, y = linesearch.secant_pair(state, point)
        sums = [g * g, s * g, *Curvature.terms(h0, s, y)]
        gg, sg, sy, yhy, sbs, *peaks = vectors.measure(sums, [s, y] if memory.is_narrow else [])
        curvature, alpha = Curvature(sy, yhy, sbs), memory.weights(g)
        # Without bounds the weights of y are the change in α, which saves a pass over the history.
        y_weights = alpha - method.alpha if state.box is None else memory.weights(y)
        # That the pair depends on the weights also lets XLA overwrite the history in place.
        learning &= curvature.usable & jnp.isfinite(alpha[0] + y_weights[0])
        stiffening = end_stiffening(state.current.f - point.f, sg, sy, state.doubt)
        g_norm = jnp.where(vectors.is_positive(gg), jnp.sqrt(gg), point.g_max)
        if self.preconditioner is not None:
            g_norm = point.g_max  # A finer grid is no reason for a shorter step.
        pair = computed_once(
            _Pair(
                usable=learning,
                afresh=afresh,
                sy=sy / stiffening if self.scaling == "diagonal" else sy,
                rho=1 / sy,
                first_scale=first_scale(point.x_max, g_norm),
            )
        )

        # Formed again, s and y go straight into their slots and need no vectors of their own.
        here, point, h0 = after(pair, (state.current, point, h0))
        s, y = linesearch.secant_pair(state.replace(current=here), point)
        if self.scaling in ("diagonal", "scalar"):
            h0 = vectors.where(pair.usable, rescaled(self.scaling, h0, s, y, curvature), h0)
            h0 = h0 if self.exact_va35 else vectors.where(pair.afresh, pair.first_scale, h0)
        column = computed_once(jnp.where(pair.usable, memory.column(y_weights, pair.rho), 0))
        alpha = memory.reweighted(alpha, column, jnp.where(pair.usable, sg, 0))
        memory = memory.add(s, y, pair.sy, column, peaks, pair.usable)
        method = method.replace(memory=memory, alpha=alpha, h0=h0).forgetting(pair.afresh)
        return method.replace(**computed_once({"alpha": method.alpha, "h0": method.h0}))

    def aim(self, state: State, diagonal: Vector = None) -> State:
        """Begin a search along p = −Hg, over the variables that are free to move.

        A variable on a bound stays there if either g or p points outward. Dropping the second kind
        only steepens the slope. `diagonal` is the H0 that a user was asked for.
        """
        method, x, g = state.method, state.current.x, state.free_gradient()
        if self.scaling == "function":
            diagonal = self.diagonal(state.layout.unpack(x))
        elif self.scaling == "constant":
            diagonal = self.diagonal
        elif self.scaling == "ask" and diagonal is None:
            return state.replace(method=method.replace(awaits_diagonal=jnp.bool(True)), trial=x)
        if diagonal is not None:
            bad_index = first_bad_index(state.layout, diagonal)
            method = method.replace(
                h0=diagonal, bad_index=bad_index, awaits_diagonal=jnp.bool(False)
            )

        direction, positive = self._direction(state.replace(method=method), g)
        if state.box is not None:
            held = state.box.blocks(x, -state.current.g) | state.box.blocks(x, direction)
            direction = vectors.where(held, 0, direction)
        state, direction = state.replace(method=method), computed_once(direction)
        if self.has_tolerance and self.xtol is None:
            outlook, slope = method.outlook, vectors.dot(g, direction)
        else:
            # An operator mixes the variables, so one near zero has the rounding of the others.
            floor = progress.FLOOR if self.preconditioner is None else 1
            outlook = progress.outlook(state, g, direction, floor)
            slope = -outlook.gain
        step: jax.Array | float = 1.0
        if self.exact_va35:
            step = jnp.where(
                (state.nfev == 1) & (method.memory.stored == 0), 1 / vectors.norm(g), 1
            )
        search = linesearch.begin(step, select(positive, slope, jnp.full_like(slope, jnp.inf)))
        method = method.replace(direction=direction, search=search, outlook=outlook)
        return _at_next_step(state.replace(method=method))

    def _direction(self, state: State, g: Vector) -> tuple[Vector, jax.Array | bool]:
        """−Hg, and whether H0 seemed positive. If not, the search gets an infinite slope."""
        memory, h0, alpha = state.method.memory, state.method.h0, state.method.alpha
        if self.preconditioner is None:
            return -memory.apply(h0, g, alpha), True
        first = self.preconditioner.scaled(memory, h0, g)
        product, positive = first.apply(
            memory, g, alpha, state.method.pressed(state, state.current)
        )
        return -product, positive

    def ending(self, state: State) -> jax.Array:
        """`RUNNING`, or why the search that has just been begun is not to be made."""
        method, here, slope = state.method, state.current, state.method.search.first_slope
        level = here.g_max == 0 if state.box is None else here.featureless
        resting = not self.has_tolerance and progress.is_negligible(state, method.outlook)
        return first_status(
            (level & here.finite & (state.nfev == 1), Status.ZERO_GRADIENT),
            (method.awaits_diagonal, Status.RUNNING),
            (method.bad_index >= 0, Status.BAD_DIAGONAL),
            (self.preconditioner is not None and slope == jnp.inf, Status.BAD_PRECONDITIONER),
            (resting, Status.CONVERGED),
            (~((slope < 0) & (slope > -jnp.inf)), Status.SEARCH_UPHILL),
        )

    def rescale(self, state: State, diagonal: Vector, misled: jax.Array) -> LimitedMemoryState:
        method = state.method.forgetting(misled)
        return method.replace(h0=diagonal) if self.scaling == "diagonal" else method

    def inherit(self, state: State, earlier: State) -> tuple[LimitedMemoryState, jax.Array]:
        """The pairs and the diagonal, if either has caught much of H.

        If not, the run will be long and follow the recurrence of conjugate gradients. That never
        recovers from a first step that was not along −g, and would take longer than from cold.
        """
        memory, h0, size = earlier.method.memory, earlier.method.h0, state.layout.size
        logs = vectors.blockwise(jnp.log, h0)
        logs -= vectors.measure([logs])[0] / size
        scatter = jnp.sqrt(vectors.dot(logs, logs) / size)
        covered = (size <= COVERED * self.memory) | (earlier.nit <= self.memory)
        scaled = self.scaling == "diagonal" and scatter > DRIFT
        if self._chooses_pairs(state):
            # A start empties the next slot.
            spare = memory.demoted(memory.most_redundant(), state.method.alpha)[0]
            memory = select(memory.stored >= FILLINGS * self.memory, spare, memory)
        return state.method.replace(memory=memory, h0=h0), jnp.isfinite(scatter) & (
            covered | scaled
        )

    def _chooses_pairs(self, state: State) -> bool:
        return self.scaling == "diagonal" and state.layout.size <= VARIABLES_PER_PAIR * self.memory

    @property
    def operator(self) -> Preconditioner | None:
        return self.preconditioner

    def set_up(self, layout: Layout, x: Vector, region: Region) -> Setup:
        memory = Memory.empty(self.memory, x, self.history_dtype)
        method = LimitedMemoryState(
            memory=memory,
            alpha=jnp.zeros_like(memory.sy),
            h0=vectors.full_like(x, 1),
            direction=vectors.full_like(x, 0),
            search=Search.zeros(layout.dtype),
            outlook=Outlook.zeros(layout.dtype),
            awaits_diagonal=jnp.bool(False),
            bad_index=jnp.int32(-1),
        )
        return Setup(x, region.pinned(x), method, code(Status.RUNNING))

    def prepare(self, layout: Layout, x0: PyTree, bounded: Region) -> tuple[Self, Region]:
        method, region = super().prepare(layout, x0, bounded)
        return method._with_functions_traced(layout), region

    def for_state(self, state: State) -> Self:
        return super().for_state(state)._with_functions_traced(state.layout)

    def _with_functions_traced(self, layout: Layout) -> Self:
        if self.preconditioner is not None:
            return self.replace(preconditioner=Preconditioner.of(self.preconditioner, layout))
        if self.scaling == "function":
            with explains_tracing("diagonal"):
                closed = trace(
                    lambda x: layout.spread(self.diagonal(x), "diagonal(x)"), layout.example()
                )
            return self.replace(diagonal=closed)
        if self.scaling == "constant":
            return self.replace(diagonal=layout.spread(self.diagonal, "diagonal"))
        return self

    def check_state(self, state: State) -> None:
        super().check_state(state)
        if state.method.memory.sy.size != self.memory:
            raise ValueError(
                f"state has a memory of {state.method.memory.sy.size} pairs, but the solver has "
                f"memory={self.memory}. Use the solver that made it."
            )
        kept, asked = jax.tree.leaves(state.method.memory.y)[0].dtype, self.history_dtype
        if asked is not None and kept != narrower(state.layout.dtype, asked):
            raise ValueError(
                f"state keeps its pairs in {kept}, but the solver has "
                f"history_dtype={self.history_dtype}. Use the solver that made it."
            )

    @property
    def asks_for_diagonal(self) -> bool:
        return self.scaling == "ask"

    @property
    def persistent(self) -> bool:
        return not self.exact_va35

    @property
    def has_tolerance(self) -> bool:
        return self.exact_va35 or self.gtol is not None

    def meets_tolerance(self, state: State) -> jax.Array:
        dtype = state.layout.dtype
        if not self.exact_va35:
            return state.current.g_max <= jnp.asarray(self.gtol, dtype)
        size = jnp.maximum(1, vectors.norm(state.current.x))
        return vectors.norm(state.free_gradient()) < jnp.asarray(self.eps, dtype) * size

    def step_length(self, state: State) -> jax.Array:
        return state.method.search.step


def end_stiffening(fall: jax.Array, sg: jax.Array, sy: jax.Array, doubt: jax.Array) -> jax.Array:
    """The curvature toward the end of a step, as a multiple of s·y, which is its mean.

    This is Yuan's (IMA J. Numer. Anal. 11, 1991): the model matches the old value of f in place of
    the old slope. `sg` is s·g at the new point. On a quadratic the result is 1.
    """
    return jnp.where(sy > 10 * doubt, jnp.clip(2 * (fall + sg) / sy, 0.1, 10), 1)


def _at_next_step(state: State) -> State:
    search, _, current, direction = computed_once(
        (state.method.search, state.best, state.current, state.method.direction)
    )
    return state.asking(current.x + search.step * direction)


def _change_course(state: State, learning: jax.Array) -> tuple[LimitedMemoryState, jax.Array]:
    """In a long run, choose the pair to drop or forget them all. Also says whether to learn."""
    method, iteration = state.method, state.nit + 1
    long = learning & (method.memory.stored >= FILLINGS * method.memory.sy.size)
    # At powers of two, so that a run which only needs time is interrupted ever less often.
    late = iteration >= min(ITERATIONS_PER_VARIABLE * state.layout.size, 2**30)
    afresh = long & late & (iteration & (iteration - 1) == 0)

    def make_room(method: LimitedMemoryState) -> LimitedMemoryState:
        memory, alpha = method.memory.demoted(method.memory.most_redundant(), method.alpha)
        return method.replace(memory=memory, alpha=alpha)

    def forget(method: LimitedMemoryState) -> LimitedMemoryState:
        """Keep nothing of the pairs but the scale that they give each variable."""
        h0 = 1 / method.memory.hessian_diagonal()
        h0 = vectors.where((h0 > 0) & (h0 < jnp.inf), h0, method.h0)
        return method.forgetting().replace(h0=h0)

    cases = [(long & ~afresh, make_room), (afresh, forget)]
    return cheap_branches(cases, method), learning & ~afresh
