"""From an entry point's arguments to a problem for the loops: checked, traced and prepared."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxvm.derivatives.conditions import Conditions
from jaxvm.drivers import warm
from jaxvm.drivers.loop import Iterate, Objective, Problem, Stop, ValueAndGradient
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Evaluator, Method
from jaxvm.machine.state import State
from jaxvm.machine.status import Status, code
from jaxvm.methods.constrained.augmented import AugmentedLagrangian
from jaxvm.methods.constrained.solver import SQP
from jaxvm.methods.lbfgs.orthant import OrthantWise, Penalized, check_takes_penalty
from jaxvm.methods.lbfgs.solver import LBFGS
from jaxvm.methods.solver import Solver, checked_method, method_of
from jaxvm.objective.constraints import (
    Function,
    General,
    trace_constraints,
)
from jaxvm.objective.penalty import Penalty
from jaxvm.objective.tracing import trace_for_each_device, trace_objective, with_gradient
from jaxvm.space import vectors
from jaxvm.space.checks import check_number
from jaxvm.space.feasible.box import Bounds, Box
from jaxvm.space.feasible.general import Rows
from jaxvm.space.feasible.reading import read_bounds
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.staging.executables import is_under_trace
from jaxvm.staging.program import Program, explains_tracing, trace
from jaxvm.staging.records import PyTree, Record, is_traced

DEFAULT_SOLVER = LBFGS()
# With no solver given, SQP takes up to so many variables and constraints.
DENSE_VARIABLES, DENSE_CONSTRAINTS = 500, 5_000
# It takes so many variables if a third of them follow from equalities, which it eliminates.
CHAIN_VARIABLES = 2_500

_UNBOUNDED = Box(-jnp.inf, jnp.inf)


@dataclasses.dataclass(frozen=True)
class Posed:
    """The user's functions as programs, with the method that is to minimize them."""

    method: Method  # not yet prepared, which may depend on the start
    x0: PyTree
    layout: Layout
    bounded: Region  # the bounds alone
    function: Program  # x ↦ (value, aux)
    gradient: Program  # x ↦ (value, gradient)
    general: General | None
    evaluator: Evaluator | None
    stop: Program | None
    penalty: Penalty | None

    def problem(
        self, state: State | None = None, warm_start: State | None = None
    ) -> tuple[Problem, Conditions]:
        """What the loop is to solve, from x0 or a state, and what its answer depends on."""
        method, region = self.method.prepare(self.layout, self.x0, self.bounded)
        conditions = Conditions(self.function, self.x0, self.layout, region, general=self.general)
        objective = constrained(ValueAndGradient(self.gradient), self.evaluator)
        if self.penalty is not None:
            objective = Penalized(objective, self.penalty)
            conditions = conditions.replace(penalty=self.penalty)
        problem = Problem(method, region, objective, self.x0, stop=self.stop)
        if state is not None and warm_start is not None:
            raise ValueError(
                "state and warm_start are both given. Pass state to go on with the same solve, or "
                "warm_start to begin a new one."
            )
        if warm_start is not None:
            _check_kind("warm_start", warm_start, method, self.layout)
            problem = warm.warm_started(problem, warm_start)
        if state is not None:
            state = _checked_state(state, method, self.layout, region)
            conditions = conditions.resuming(state)
            method = self.method.for_state(state)
            if self.penalty is not None:  # Its method holds the bounds, which need not be repeated.
                problem = problem.replace(method=method)
            problem = warm.resumed(problem, state, method)
        return problem, conditions


def pose(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    solver: Solver,
    *,
    bounds: Bounds | None,
    has_aux: bool,
    equalities: Function | None,
    inequalities: Function | None,
    stop: Stop | None,
    l1: PyTree = None,
    earlier: State | None = None,
) -> Posed:
    """Trace each of the user's functions once. `x0` is the parameters, or only their shapes.

    The default method is that of an `earlier` state, if the solve goes on from one.
    """
    method, general = checked_method(solver), None
    is_constrained = equalities is not None or inequalities is not None
    if l1 is not None:
        check_takes_penalty(method, is_constrained)
    if is_constrained or method.takes_constraints:
        flat = Layout.of(x0, flat=True)
        general = trace_constraints(equalities, inequalities, flat, args)
        if solver is DEFAULT_SOLVER and _suits_sqp(flat.size, general.rows, earlier):
            method = method_of(SQP(max_size=CHAIN_VARIABLES))
        if not method.takes_constraints:
            method = AugmentedLagrangian.around(method)
    function, x0, layout = trace_for_each_device(
        lambda _, layout: trace_objective(fun, layout, args, has_aux),
        x0,
        (method, bounds, general, l1),
        flat=method.flat,
    )
    evaluator, penalty = None, None
    if l1 is not None:
        penalty = Penalty.read(l1, layout)
        method = OrthantWise(**vars(method), penalty=penalty)
    if general is not None:
        method, evaluator = method.constrained(general.replace(recovers=method.safeguards), layout)
    return Posed(
        method=method,
        x0=x0,
        layout=layout,
        bounded=read_bounds(layout, bounds),
        function=function,
        gradient=with_gradient(function, layout, recover=method.safeguards),
        general=general,
        evaluator=evaluator,
        stop=trace_stop(stop, layout),
        penalty=penalty,
    )


def trace_stop(stop: Stop | None, layout: Layout) -> Program | None:
    if stop is None:
        return None
    if not callable(stop):
        raise TypeError(f"stop must be a function of the iterate, or None, but is {stop!r}.")

    def checked(iterate: Iterate) -> jax.Array:
        verdict = stop(iterate)
        if (
            getattr(verdict, "dtype", type(verdict)) not in (bool, jnp.bool_)
            or jnp.size(verdict) != 1
        ):
            raise TypeError(f"stop must return one boolean, but returned {verdict!r}.")
        return jnp.reshape(verdict, ())

    x, count = layout.example(), jax.ShapeDtypeStruct((), jnp.int32)
    fields: list[Any] = [x, jax.ShapeDtypeStruct((), layout.dtype), x, count, count]
    with explains_tracing("stop"):
        return trace(checked, Iterate(*fields))


def check_time_limit(time_limit: float | None) -> None:
    if time_limit is None:
        return
    if is_under_trace():
        raise ValueError(
            "time_limit needs Python to read the clock, but this call is under jit, vmap or grad. "
            "Call it outside, where it compiles its own work, or limit max_evals."
        )
    check_number("time_limit", time_limit, lambda v: v >= 0, "zero or more seconds")


class Constrained(Record):
    """An objective together with its constraints."""

    objective: Objective
    evaluator: Evaluator

    def evaluate(self, state: State) -> Evaluation:
        return self.evaluator.extend(state, self.objective.evaluate(state))


def constrained(objective: Objective, evaluator: Evaluator | None) -> Objective:
    return objective if evaluator is None else Constrained(objective, evaluator)


def _suits_sqp(size: int, rows: Rows, earlier: State | None) -> bool:
    augmented = isinstance(earlier, State) and earlier.solver_name != "SQP"
    chain = size <= min(CHAIN_VARIABLES, 3 * rows.equalities) and not augmented
    return (size <= DENSE_VARIABLES or chain) and rows.count <= DENSE_CONSTRAINTS


def _check_kind(name: str, state: State, method: Method, layout: Layout) -> None:
    """Raise unless the argument of this name is a state of this method, for these parameters."""
    try:
        method.check_state(state)
    except (TypeError, ValueError) as error:
        words = name + str(error).removeprefix("state")
        if name == "warm_start" and method.takes_constraints:
            words += (
                " With general constraints, begin a loop with the state of a first solve or, for "
                "SQP, with solver.init(x0, equalities=h(x0), inequalities=c(x0))."
            )
        raise type(error)(words) from None
    if state.layout != layout:
        raise ValueError(
            f"{name} is for parameters like {_outline(state.layout)}, but x0 is like "
            f"{_outline(layout)}. Pass an x0 of the same structure, shapes and dtypes."
        )


def _checked_state(state: State, method: Method, layout: Layout, region: Region) -> State:
    """Raise unless `state` can be resumed. `method` has been prepared.

    A state carries its bounds, fixed variables and constraints, and all that it has learned
    depends on them. So they may be left out or repeated, but not changed.
    """
    _check_kind("state", state, method, layout)
    if region.box is not None or region.fixed is not None:
        same = _has_same_box(state, region)
        state = _require(state, same, Status.BAD_BOUNDS, "bounds or the solver's fixed variables")
    if region.constraints is not None:
        same = _has_same_plane(method, state, region)
        state = _require(state, same, Status.BAD_CONSTRAINTS, "The solver's constraints")
    return state


def _require(state: State, same: jax.Array, otherwise: Status, subject: str) -> State:
    if is_traced(same):
        return state.replace(status=jnp.where(same, state.status, code(otherwise)))
    if not same:
        raise ValueError(
            f"{subject} differ from those that state began with. Repeat them all or leave them "
            "all out. To change them, pass the state as warm_start."
        )
    return state


@jax.jit
def _has_same_plane(method: Method, state: State, region: Region) -> jax.Array:
    """Whether the two planes share a point, and project an arbitrary vector alike."""
    x, tolerance = state.trial, state.layout.eps**0.5
    asked = method.set_up(state.layout, x, region)
    arbitrary = jnp.cos(jnp.arange(x.size, dtype=x.dtype) ** 2)
    held, wanted = (each.region.plane(x) for each in (state, state.replace(method=asked.method)))
    on_both = vectors.max_norm(held.nearest(x) - wanted.nearest(x)) <= tolerance * vectors.max_norm(
        x
    )
    return on_both & (
        vectors.max_norm(held.tangent(arbitrary) - wanted.tangent(arbitrary)) <= tolerance
    )


@jax.jit
def _has_same_box(state: State, region: Region) -> jax.Array:
    held = state.box or _UNBOUNDED
    if region.box is None:
        return vectors.every(vectors.equal(region.fixed, held.lower >= held.upper))
    asked = region.pinned(state.trial) or _UNBOUNDED
    return vectors.every(
        vectors.equal(asked.lower, held.lower) & vectors.equal(asked.upper, held.upper)
    )


def _outline(layout: Layout) -> object:
    return layout.structure.unflatten(f"{leaf.dtype}{list(leaf.shape)}" for leaf in layout.leaves)
