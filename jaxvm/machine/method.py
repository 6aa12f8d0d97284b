"""The interface between a minimization method and whatever runs it."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from jaxvm.machine import warmth
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.result import Result
from jaxvm.machine.state import STARTING, MethodState, State
from jaxvm.machine.status import Status, code, first_status, has
from jaxvm.objective.constraints import General
from jaxvm.space.checks import NO_LIMIT, Number
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.reading import read_region
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector, is_positive, measure
from jaxvm.staging.control import branch, computed_once, select
from jaxvm.staging.program import Program
from jaxvm.staging.records import PyTree, Record, Settings, static


class Setup(Record):
    """A method's part of a new state."""

    x: Vector  # the start, made feasible
    box: Box | None
    method: MethodState
    status: jax.Array  # RUNNING, unless traced settings were bad


class Arrival(Record):
    """An evaluation on its way to the method. Its x is `state.trial`, and is left out here."""

    point: Evaluation  # measured
    due: jax.Array | bool = True  # If not, the state is to stay as it is.
    real: jax.Array | bool = True  # If not, it is of a stand-in for f, and cannot be the answer.

    def at(self, state: State) -> Evaluation:
        """Reading x from a branch's own copy of the state lets XLA overwrite it in place."""
        return self.point.replace(x=state.trial)

    def is_best(self, state: State, moved: jax.Array | bool) -> jax.Array:
        point = self.at(state)
        lower = point.finite & point.improves_on(state.best, moved) & self.real
        return computed_once(lower | (state.nfev == 1))

    def kept(self, state: State, moved: jax.Array | bool, best: jax.Array | None = None) -> State:
        """The state with the point as its iterate if it has `moved`, and as its best if it is."""
        point, best = self.at(state), self.is_best(state, moved) if best is None else best
        return state.replace(
            best=select(best, point, state.best), current=select(moved, point, state.current)
        )


class Report(Record):
    """What a method made of an evaluation."""

    moved: jax.Array  # the point becomes the iterate
    iterated: jax.Array  # an iteration is complete
    ending: jax.Array  # RUNNING; CONVERGED if the method is at rest; or why it cannot go on


class Proposal(Record):
    """Where a method wants to evaluate next."""

    trial: Vector
    ending: jax.Array  # as in a `Report`


class Evaluator(Record, abc.ABC):
    """It adds to an evaluation of the objective what a method needs to know of the constraints."""

    program: Program

    @abc.abstractmethod
    def extend(self, state: State, found: Evaluation) -> Evaluation: ...


def first_scale(x_max: jax.Array, g_norm: jax.Array) -> jax.Array:
    """The multiple of −g to try first: a unit step, unless x is so large that it would not show."""
    scale = jnp.maximum(1, 0.01 * x_max) / g_norm
    return jnp.where(is_positive(scale), scale, 1)


class Method(Settings, abc.ABC):
    """An algorithm with its settings: all that the machine and the drivers may ask of it.

    Each hook is a pure function of the state. Counting, limits, restarts and the final status are
    the machine's business.
    """

    # Whether vectors must be single flat arrays, for use with matrices.
    flat: ClassVar[bool]
    # Whether it learns all of H, as a matrix.
    dense: ClassVar[bool] = False
    # Whether it is told of general constraints. Any other runs within an augmented Lagrangian.
    takes_constraints: ClassVar[bool] = False
    # What it takes in at each point.
    evaluation: ClassVar[type[Evaluation]] = Evaluation

    name: str = dataclasses.field(repr=False)  # Methods of one name can share a state.
    ftol: Number | None = None
    xtol: Number | None = None
    safeguards: bool = static(default=True)
    fixed: PyTree = None
    max_iter: int | jax.Array = NO_LIMIT
    max_evals: int | jax.Array = NO_LIMIT
    # In a solve that may start warm, whether it has. Any other has no code for that.
    warm: jax.Array | None = dataclasses.field(default=None, repr=False)

    # What drivers ask, before anything is compiled.

    @property
    def settings(self) -> dict[str, Any]:
        """The fields that a user can set."""
        return {f.name: vars(self)[f.name] for f in dataclasses.fields(self) if f.repr}

    def prepare(self, layout: Layout, x0: PyTree, bounded: Region) -> tuple[Self, Region]:
        """Check the settings against the parameters, and find the region that they leave.

        Functions among them become arrays, so that the method cannot go stale in `jax.jit`.
        """
        return self.replace(fixed=None), read_region(layout, bounded, self.fixed)

    def constrained(self, general: General, layout: Layout) -> tuple[Self, Evaluator]:
        """If it `takes_constraints`: the method for these, and what is to tell it of them."""
        raise NotImplementedError

    def starting_with(self, metric: Any) -> Self:
        """If it is `dense` and takes no constraints: prepared to start with this factored H."""
        raise NotImplementedError

    def for_state(self, state: State) -> Self:
        """As `prepare`, to go on from a state, which holds all that only the start needed."""
        return self.replace(fixed=None)

    def check_state(self, state: State) -> None:
        """Raise unless this method can go on from `state`."""
        if not isinstance(state, State):
            hint = "result.state" if isinstance(state, Result) else "what init or tell returned"
            raise TypeError(
                f"state must be a solver's state, but is {type(state).__name__}. Pass {hint}."
            )
        if state.solver_name != self.name:
            raise ValueError(
                f"state belongs to {state.solver_name}, but the solver is {self.name}. "
                "Use the solver that made it, or start afresh from its result's x."
            )
        if state.status.ndim:
            raise ValueError(
                f"state is a batch of shape {state.status.shape}. Use it under jax.vmap, or take "
                "one run with jax.tree.map(lambda leaf: leaf[i], state)."
            )

    def suit(self, state: State) -> State:
        """The state, with any inner solver's part as this method would have it."""
        return state

    def handed_out(self, state: State) -> State:
        """The state as a result holds it. `suit` takes it back."""
        return state

    def inherit(self, state: State, earlier: State) -> tuple[Any, jax.Array]:
        """The record of a new `state` with what an earlier solve learned, and whether to use it.

        That solve had another objective, and may have had another region, or have failed. If the
        record is used, the first evaluation finds the method `RESUMING`.
        """
        return state.method, jnp.bool(False)

    def recognizes(self, state: State, found: Evaluation, beside: Evaluation) -> jax.Array:
        """Whether `found` is `state.current` again. `beside` is from some roundings away."""
        return warmth.is_same_evaluation(state, found, beside)

    @property
    def operator(self) -> Any:
        """Once it is prepared, a part of H that its state does not hold."""
        return None

    @property
    def asks_for_diagonal(self) -> bool:
        """Whether it needs more than evaluations, which only a user's own loop can give."""
        return False

    # What the machine asks of every method.

    def blank(self, x: Vector, dtype: jax.typing.DTypeLike) -> Evaluation:
        """A stand-in for its evaluation at x."""
        return self.evaluation.unknown(x, dtype)

    @abc.abstractmethod
    def set_up(self, layout: Layout, x: Vector, region: Region) -> Setup:
        """Allocate the method's record, before any evaluation."""

    @abc.abstractmethod
    def step(self, state: State, arrival: Arrival) -> tuple[State, Report]:
        """Learn from a point, which need not be finite, keep it, and ask for the next."""

    @property
    def has_tolerance(self) -> bool:
        """Whether the user gave a test that replaces the default rule, as `gtol` does."""
        return False

    def meets_tolerance(self, state: State) -> jax.Array:
        """The user's test, at `state.current`. It is called after `step`."""
        return jnp.bool(False)

    def is_tried(self, state: State, steps: int = 1) -> jax.Array | bool:
        """Whether H is this solve's own, or has been tried by so many steps since a warm start."""
        return self.warm is None or ~self.warm | (state.nit >= steps) | (
            state.progress.restarts > 0
        )

    def is_feasible(self, state: State) -> jax.Array | bool:
        """Whether the iterate meets its constraints. If not, `ftol` and `xtol` end nothing."""
        return True

    def tangent(self, state: State, vector: Vector) -> Vector:
        """The orthogonal projection onto the directions that linear constraints allow."""
        return vector

    def step_length(self, state: State) -> jax.Array:
        """For reports: the step to `state.trial`, as a multiple of the search direction."""
        return jnp.ones((), state.layout.dtype)

    def measured(self, state: State, found: Evaluation) -> Evaluation:
        """An evaluation as the machine keeps it."""
        free = state.free_gradient(found)
        g_max, x_max = measure(peaks=[self.tangent(state, free), found.x])
        return found.replace(f=jnp.asarray(found.f, state.layout.dtype), g_max=g_max, x_max=x_max)

    @property
    def persistent(self) -> bool:
        """Whether its ending is only a pause, to be checked or restarted. If not, it is final."""
        return True

    def rescale(self, state: State, diagonal: Vector, misled: jax.Array) -> Any:
        """Its record, with a measured diagonal of H. What it had learned may have `misled` it."""
        return state.method


class StagedMethod(Method):
    """A method whose step is to start or to observe, and then to propose.

    Each of these returns a new `state.method`.
    """

    @abc.abstractmethod
    def begin(self, state: State) -> Any:
        """Start from `state.current`, having learned nothing."""

    def carry_on(self, state: State) -> Any:
        """Drop any search, and go on from `state.current` with all that has been learned."""
        return self.begin(state)

    @abc.abstractmethod
    def observe(self, state: State, point: Evaluation) -> tuple[Any, Report]:
        """Learn from the proposed point."""

    @abc.abstractmethod
    def propose(self, state: State) -> tuple[Any, Proposal]:
        """Choose the next point."""

    def step(self, state: State, arrival: Arrival) -> tuple[State, Report]:
        nothing = Report(jnp.bool(False), jnp.bool(False), code(Status.RUNNING))

        def take(carry: tuple[State, Report]) -> tuple[State, Report]:
            state, report = self._observed(carry[0], arrival, nothing)
            going_on = has(report.ending, Status.RUNNING) & (~state.starting | report.moved)
            state, ending = self._proposed(state, going_on, report.ending)
            return state, report.replace(ending=ending)

        return branch(arrival.due, take, (state, nothing))

    def _observed(self, state: State, arrival: Arrival, nothing: Report) -> tuple[State, Report]:
        point = arrival.at(state)
        learned, report = branch(
            ~state.starting,
            lambda carry: self.observe(state.replace(method=carry[0]), point),
            (state.method, nothing),
        )
        started = is_start(state, point)
        moved = arrival.kept(state, report.moved | started)

        def start(learned: Any) -> Any:
            state = moved.replace(method=learned)
            if not self.persistent:
                return self.begin(state)
            return select(state.phase == STARTING, self.begin(state), self.carry_on(state))

        first = started & (state.nfev == 1)
        ending = first_status(
            (first & ~point.finite, Status.NONFINITE_START),
            (first & point.featureless, Status.ZERO_GRADIENT),
            (True, report.ending),
        )
        report = Report(report.moved | started, report.iterated, ending)
        return moved.replace(method=branch(started, start, learned)), report

    def _proposed(self, state: State, due: jax.Array, ending: jax.Array) -> tuple[State, jax.Array]:
        def propose(carry: tuple[Any, Proposal]) -> tuple[Any, Proposal]:
            learned, proposal = self.propose(state.replace(method=carry[0]))
            asking = state.replace(method=learned).asking(proposal.trial)
            return learned, proposal.replace(trial=asking.trial)

        learned, proposal = branch(due, propose, (state.method, Proposal(state.trial, ending)))
        return state.replace(method=learned, trial=proposal.trial), proposal.ending


def is_start(state: State, point: Evaluation) -> jax.Array:
    """Whether the method is to start at a point. One that has failed replaces no iterate."""
    return state.starting & (point.finite | (state.nfev == 1))
