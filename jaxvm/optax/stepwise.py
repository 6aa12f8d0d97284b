"""`from_solver`: any solver in a training loop, at one evaluation for each update."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxvm.machine import step
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Method
from jaxvm.machine.result import Result
from jaxvm.machine.state import State
from jaxvm.machine.status import Status, has, is_success
from jaxvm.machine.step import summarize
from jaxvm.methods.solver import Solver, checked_method
from jaxvm.optax.containers import Pattern, is_empty, require, unwrapped
from jaxvm.optax.steps import as_meant, step_towards, step_up_to
from jaxvm.safeguards import wrapper
from jaxvm.space import vectors
from jaxvm.space.checks import check_objective_value
from jaxvm.space.feasible.box import Bounds, Box
from jaxvm.space.layout import Layout, as_parameters
from jaxvm.staging.control import select
from jaxvm.staging.debugging import suspends_debugging
from jaxvm.staging.kernels.call import call_as_kernel
from jaxvm.staging.records import PyTree

_CALL = "update(grad, state, params, value=loss)"


class SolverState(NamedTuple):
    """The state of `from_solver`. Read it with `best_params`, `result` and `is_done`."""

    best_params: PyTree
    best_value: Any
    best_grad: PyTree
    infeasible: Any  # the parameters break a constraint, so their evaluation is of no use
    machine: Any


def from_solver(
    solver: Solver, *, bounds: Bounds | None = None
) -> optax.GradientTransformationExtraArgs:
    """Any solver as an optax optimizer, for a loss that is the same function at every update.

    `update(grad, state, params, value=loss)` takes in one evaluation, and moves the parameters to
    the next point to try, which may be worse. Once the solver is done they move to its answer, and
    stay there. As everywhere in optax, a complex gradient must be conjugated first.

    `bounds` are as for `minimize`. No update leaves them, and the first brings a start inside.

    >>> import jax, jax.numpy as jnp, jaxvm, optax
    >>> optimizer, params = jaxvm.optax.from_solver(jaxvm.LBFGS()), jnp.zeros(3)
    >>> state = optimizer.init(params)
    >>> while not jaxvm.optax.is_done(state):
    ...     loss, grad = jax.value_and_grad(lambda x: jnp.sum(jnp.cosh(x - 2)))(params)
    ...     updates, state = optimizer.update(grad, state, params, value=loss)
    ...     params = optax.apply_updates(params, updates)
    >>> print(params.round(3), jaxvm.optax.result(state).success)
    [2. 2. 2.] True
    """
    method = checked_method(solver)
    if method.takes_constraints:
        raise TypeError(
            "from_solver cannot tell SQP the values of constraints. Use its ask and tell, or "
            "jaxvm.minimize. For bounds and linear constraints, use a solver such as jaxvm.BFGS."
        )
    bounded = bounds is not None
    pattern_for = functools.cache(functools.partial(_pattern, solver, bounded=bounded))

    @suspends_debugging
    def init(params: PyTree) -> SolverState:
        if is_empty(params):
            return SolverState(params, jnp.zeros(()), params, jnp.bool(False), jnp.zeros(()))
        state, params = _first_state(solver, params, bounds), as_parameters(params, "params")
        return _first_summary(state, params)._replace(machine=Pattern.of(state).to_arrays(state))

    @suspends_debugging
    def update(
        updates: PyTree, state: SolverState, params: PyTree = None, *, value: Any = None, **_: Any
    ) -> tuple[PyTree, SolverState]:
        if is_empty(updates):
            return updates, state
        require("params", params, _CALL)
        require("value", value, _CALL)
        params = as_parameters(params, "params")
        layout = Layout.of(params, flat=method.flat)
        layout.check(state.best_params, "What state was made for")
        value = jnp.asarray(value, layout.dtype) if isinstance(value, int | float) else value
        check_objective_value("value", value)
        pattern = pattern_for(layout)
        inner = pattern.to_record(state.machine)
        method.check_state(inner)
        told = params, value, layout.check(updates, "updates"), state.infeasible
        box = inner.box if bounded else None
        updates, summary, inner = _update(method.for_state(inner), inner, box, *told)
        return updates, summary._replace(machine=pattern.to_arrays(inner))

    return optax.GradientTransformationExtraArgs(init, update)


def best_params(state: optax.OptState, params: PyTree = None) -> PyTree:
    """The best parameters so far. `state` is that of `from_solver`, or of anything that holds it.

    Pass the present `params` to get exactly their structure, with any masked leaves filled in.
    """
    best = _find(state).best_params
    if params is None:
        return best
    found = jax.tree.leaves(best, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
    leaves, structure = jax.tree.flatten(params)
    if len(found) != len(leaves):
        raise ValueError(
            f"params has {len(leaves)} leaves, but state is for {len(found)}. Pass the parameters "
            "that the optimizer updates."
        )
    pairs = zip(found, leaves, strict=True)
    filled = [given if isinstance(leaf, optax.MaskedNode) else leaf for leaf, given in pairs]
    return jax.tree.unflatten(structure, filled)


def is_done(state: optax.OptState) -> jax.Array:
    """Whether the solver has stopped, for any reason."""
    return ~has(unwrapped(_find(state).machine["status"]), Status.RUNNING)


def result(state: optax.OptState, solver: Solver | None = None) -> Result:
    """The `Result` so far. Give the solver too, if `hess_inv` or `state` is wanted."""
    own = _find(state)
    status, nit, nfev = (unwrapped(own.machine[name]) for name in ("status", "nit", "nfev"))
    inner = None
    if solver is not None:
        flat = checked_method(solver).flat
        one_run = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[status.ndim :], leaf.dtype),
            own.best_params,
        )
        pattern = _pattern(solver, layout := Layout.of(one_run, flat=flat), bounded=False)
        if not pattern.fits(own.machine):
            pattern = _pattern(solver, layout, bounded=True)
        inner = pattern.to_record(own.machine, status.shape)
    return Result(
        x=own.best_params,
        fun=unwrapped(own.best_value),
        jac=own.best_grad,
        success=is_success(status),
        status=status,
        nit=nit,
        nfev=nfev,
        aux=None,
        history=None,
        state=inner,
    )


def _first_state(solver: Solver, params: PyTree, bounds: Bounds | None) -> State:
    """Bounds are kept for each variable, so that the state's structure is the same for any."""
    state = solver.init(params, bounds=bounds)
    if bounds is None or state.box is None:
        return state
    zero = vectors.full_like(state.trial, 0)
    return state.replace(box=Box(zero + state.box.lower, zero + state.box.upper))


def _pattern(solver: Solver, layout: Layout, bounded: bool) -> Pattern:
    first = functools.partial(_first_state, solver, bounds=(None, None) if bounded else None)
    return Pattern.of(jax.eval_shape(first, layout.example()))


def _find(state: optax.OptState) -> SolverState:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, SolverState))
    found = [n for n in nodes if isinstance(n, SolverState) and not is_empty(n.best_params)]
    if len(found) != 1:
        raise ValueError(
            f"state must hold the state of one from_solver, but holds {len(found)}. Pass the "
            "optimizer's state, or the part of it that belongs to the solver."
        )
    return found[0]


@jax.jit
def _first_summary(state: State, params: PyTree) -> SolverState:
    best = summarize(state)
    feasible = vectors.every(vectors.equal(state.trial, state.layout.pack(params)))
    return SolverState(best.x, best.fun, best.jac, ~feasible, None)


@jax.jit
def _update(*arguments: PyTree) -> tuple[PyTree, SolverState, State]:
    return call_as_kernel(_advance, *arguments)


@jax.jit
def _advance(
    method: Method,
    state: State,
    box: Box | None,
    params: PyTree,
    value: jax.Array,
    ascent: PyTree,
    skip: jax.Array,
) -> tuple[PyTree, SolverState, State]:
    layout, x = state.layout, state.layout.pack(params)
    if box is not None:
        x = as_meant(state, box, x)
        skip |= ~vectors.every(~((x < box.lower) | (x > box.upper)))
    due = ~state.done & ~skip
    found = Evaluation(select(due, x, state.trial), value, layout.pack(ascent))
    state = wrapper.advance(method, state, found, due)
    target = select(state.done, step.answer(state).x, state.trial)
    best = summarize(state)
    updates = jax.tree.map(
        step_towards if box is None else step_up_to, layout.unpack(target), params
    )
    return updates, SolverState(best.x, best.fun, best.jac, jnp.bool(False), None), state
