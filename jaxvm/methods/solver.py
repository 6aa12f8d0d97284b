"""The public protocol of every solver: init, ask, tell, result."""

from typing import Any, TypeVar

import jax
import numpy as np

from jaxvm.machine import step
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Method
from jaxvm.machine.result import Result, with_state
from jaxvm.machine.state import State
from jaxvm.safeguards import wrapper
from jaxvm.space import vectors
from jaxvm.space.checks import (
    NO_LIMIT,
    Number,
    as_limit,
    as_switch,
    as_tolerance,
    check_fixed,
    check_objective_value,
)
from jaxvm.space.feasible.box import Bounds
from jaxvm.space.feasible.reading import read_bounds
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout, as_parameters
from jaxvm.space.models import warn_unless_filtered
from jaxvm.space.names import warn_of_order
from jaxvm.space.vectors import Vector
from jaxvm.staging.control import select
from jaxvm.staging.debugging import suspends_debugging
from jaxvm.staging.kernels.call import call_as_kernel
from jaxvm.staging.records import PyTree, is_traced

DEFAULT_MAX_EVALS = 15_000

_SHARED = "ftol", "xtol", "safeguards", "fixed", "max_iter", "max_evals"

Kind = TypeVar("Kind", bound="Solver")


class Solver:
    """An immutable configuration, and a state machine that asks for one evaluation at a time.

    A solver is a pytree whose leaves are its numbers, so they may be traced, and changing one
    compiles nothing.

    >>> import numpy as np, jaxvm
    >>> solver = jaxvm.LBFGS()
    >>> state = solver.init(np.zeros(2))
    >>> while not state.done:
    ...     x = np.asarray(solver.ask(state))
    ...     state = solver.tell(state, np.sum((x - 3) ** 2), 2 * (x - 3))
    >>> print(np.asarray(solver.result(state).x).round(3))
    [3. 3.]
    """

    _method: Method

    def __init__(
        self,
        method: Method,
        fixed: PyTree,
        max_iter: Number | None,
        max_evals: Number | None,
        ftol: Number | None,
        xtol: Number | None,
        safeguards: bool,
    ) -> None:
        check_fixed(fixed)
        vars(self)["_method"] = method.replace(
            ftol=as_tolerance("ftol", ftol),
            xtol=as_tolerance("xtol", xtol),
            safeguards=as_switch("safeguards", safeguards),
            fixed=fixed,
            max_iter=as_limit("max_iter", max_iter, 0),
            max_evals=as_limit("max_evals", max_evals, 1),
        )

    @suspends_debugging
    def init(self, x0: PyTree, *, bounds: Bounds | None = None) -> State:
        """The state before any evaluation. A start outside the bounds is moved inside."""
        warn_unless_filtered(x0, "x0")
        warn_of_order(x0, "x0", vars(self._method))
        x0 = as_parameters(x0)
        layout = Layout.of(x0, flat=self._method.flat)
        return _init(*self._method.prepare(layout, x0, read_bounds(layout, bounds)), x0)

    def ask(self, state: State) -> PyTree:
        """The point to evaluate next or, once the solve is done, its answer."""
        self._method.check_state(state)
        return _ask(state)

    @suspends_debugging
    def tell(self, state: State, value: Any, grad: PyTree, *, x: PyTree = None) -> State:
        """Take in the value and gradient at the point asked for. A finished state is unchanged.

        `grad` is as `jax.grad` gives it. Pass `x` if the evaluation was not exactly where asked.
        If it failed, pass NaN and `None`.
        """
        self._method.check_state(state)
        if isinstance(value, int | float):
            value = np.asarray(value, state.layout.dtype)
        check_objective_value("value", value)
        if grad is None or isinstance(grad, float):
            grad = _of_failed_evaluation(state.layout, value, grad)
        grad = state.layout.check(grad, "grad")
        x = None if x is None else state.layout.check(x, "x")
        return _tell(self._method.for_state(state), state, value, grad, x)

    @suspends_debugging
    def result(self, state: State) -> Result:
        """The outcome so far. Before the solve is done, that is the best point seen."""
        self._method.check_state(state)
        return with_state(_summarize(state), state, self._method.for_state(state).operator)

    @suspends_debugging
    def resume(self, state: State) -> State:
        """Reopen a state that stopped at a limit or tolerance which this solver does not share.

        Counts carry on, so `max_iter` and `max_evals` limit the whole run.
        """
        self._method.check_state(state)
        return _resume(self._method.for_state(state), state)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls, lambda solver: ([solver._method], None), lambda _, methods: _wrap(cls, *methods)
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._method.settings:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return self._method.settings[name]

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A solver is immutable: make a new one to change {name}.")

    def __repr__(self) -> str:
        settings = self._method.settings
        shared = {name: settings.pop(name) for name in _SHARED}
        shared["safeguards"] = None if shared["safeguards"] else False
        shown = [
            f"{name}={value!r}"
            for name, value in (settings | shared).items()
            if value is not None and not (isinstance(value, int) and value == NO_LIMIT)
        ]
        return f"{self._method.name}({', '.join(shown)})"


def method_of(solver: Solver) -> Method:
    return solver._method


def with_settings(solver: Kind, **settings: Any) -> Kind:
    return _wrap(type(solver), solver._method.replace(**settings))


def checked_method(solver: Any) -> Method:
    """The method of a solver that needs nothing from its driver but evaluations."""
    if not isinstance(solver, Solver):
        is_class = isinstance(solver, type) and issubclass(solver, Solver)
        example = solver.__name__ if is_class else "LBFGS"
        raise TypeError(f"solver must be a solver, such as jaxvm.{example}(), but is {solver!r}.")
    if solver._method.asks_for_diagonal:
        raise ValueError(
            'solver has diagonal="ask", which only a loop of ask, tell and tell_diagonal can '
            "answer. Here, give the diagonal as a pytree or as a function of x."
        )
    return solver._method


def _wrap(kind: type[Kind], method: Method) -> Kind:
    solver = object.__new__(kind)
    vars(solver)["_method"] = method
    return solver


def _of_failed_evaluation(layout: Layout, value: Any, grad: float | None) -> PyTree:
    """A whole gradient of NaN, if the value is known not to be finite."""
    if is_traced(value) or np.isfinite(value):
        return grad
    return jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan, leaf.dtype), layout.example())


_summarize = jax.jit(step.summarize)
_resume = jax.jit(wrapper.resume)


@jax.jit
def _init(method: Method, region: Region, x0: PyTree) -> State:
    layout = Layout.of(x0, flat=method.flat)
    return wrapper.start(method, layout, layout.pack(x0), region)


@jax.jit
def _ask(state: State) -> PyTree:
    x: Vector = select(state.done, step.answer(state).x, state.trial)
    return state.layout.unpack(x)


@jax.jit
def _tell(method: Method, state: State, value: jax.Array, grad: PyTree, x: PyTree) -> State:
    return call_as_kernel(_advance_unless_done, method, state, value, grad, x)


@jax.jit
def _advance_unless_done(
    method: Method, state: State, value: jax.Array, grad: PyTree, x: PyTree
) -> State:
    where = (
        state.trial if x is None else vectors.where(state.done, state.trial, state.layout.pack(x))
    )
    found = Evaluation(where, value, state.layout.pack_gradient(grad))
    return wrapper.advance(method, state, found, ~state.done)
