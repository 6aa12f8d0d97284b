"""The SQP solver."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxvm.machine.state import State
from jaxvm.methods.constrained.method import LinearizedPoint
from jaxvm.methods.constrained.sequential import SequentialQuadratic
from jaxvm.methods.solver import DEFAULT_MAX_EVALS, Solver, method_of, with_settings
from jaxvm.safeguards import wrapper
from jaxvm.space.checks import (
    Number,
    as_size,
    as_tolerance,
    check_objective_value,
    explains_keywords,
)
from jaxvm.space.feasible.box import Bounds
from jaxvm.space.feasible.general import KINDS, PerConstraint, Rows, as_jacobian, as_values
from jaxvm.staging.debugging import suspends_debugging
from jaxvm.staging.kernels.call import call_as_kernel
from jaxvm.staging.records import PyTree, is_traced

DEFAULT_MAX_SIZE = 2_000


class SQP(Solver):
    """Sequential quadratic programming, for constraints that leave a few hundred directions.

    Args:
        gtol: Require max|∇L| ≤ gtol. `None` requires that ∇L and the next step be negligible,
            whatever the scales of x and f.
        ctol: Require that no constraint be violated by more, nor have more room if it has a
            multiplier. `None` requires that each be met to rounding, whatever its scale.
        errors: Rough uncertainties, a pytree like x, which set the scale of the first steps.
        constraints: Linear equalities, in either form that `BFGS` takes. They get no multipliers.
        fixed: A pytree of booleans like x, true for variables that keep their starting values.
        max_iter: The limit on iterations.
        max_evals: The limit on evaluations.
        max_size: Refuse more variables than this, since time grows as their cube.
        ftol, xtol: As for `LBFGS`. They end a solve only where the constraints are met.
        safeguards: `False` recovers no NaN derivative, makes no jumps to find a feasible point,
            and does not look for a saddle.

    >>> import numpy as np, jaxvm
    >>> solver = jaxvm.SQP()
    >>> state = solver.init(np.array([1.0, 0.0]), equalities=0.0)
    >>> while not state.done:
    ...     x = np.asarray(solver.ask(state))
    ...     state = solver.tell(state, x.sum(), np.ones(2), equalities=(x @ x - 2, 2 * x))
    >>> print(np.asarray(solver.result(state).x).round(3))
    [-1. -1.]
    """

    gtol: Number | None
    ctol: Number | None

    @explains_keywords
    def __init__(
        self,
        *,
        gtol: Number | None = None,
        ctol: Number | None = None,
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
        method = SequentialQuadratic(
            gtol=as_tolerance("gtol", gtol),
            ctol=as_tolerance("ctol", ctol),
            errors=errors,
            constraints=constraints,
            max_size=as_size("max_size", max_size),
        )
        super().__init__(method, fixed, max_iter, max_evals, ftol, xtol, safeguards)

    @suspends_debugging
    def init(
        self,
        x0: PyTree,
        *,
        bounds: Bounds | None = None,
        equalities: PyTree = None,
        inequalities: PyTree = None,
    ) -> State:
        """The state before any evaluation. A start outside the bounds is moved inside.

        `equalities` and `inequalities` are any values of the constraints, and give only the shapes.
        """
        like = dict(zip(KINDS, (equalities, inequalities), strict=True))
        for kind, values in like.items():
            if callable(values):
                raise TypeError(
                    f"init takes an example of the values of {kind}, not a function. Pass "
                    f"{kind}(x0) here, or give the function to jaxvm.minimize."
                )
        rows = Rows.of(PerConstraint(*map(as_values, like, like.values())))
        return Solver.init(with_settings(self, rows=rows), x0, bounds=bounds)

    @suspends_debugging
    def tell(
        self,
        state: State,
        value: Any,
        grad: PyTree,
        *,
        x: PyTree = None,
        equalities: tuple[PyTree, PyTree] | None = None,
        inequalities: tuple[PyTree, PyTree] | None = None,
    ) -> State:
        """Take in an evaluation at the point asked for. A finished state is unchanged.

        `equalities` and `inequalities` are each a pair (values, Jacobian). A Jacobian is as
        `jax.jacobian` gives it, or one matrix in the order of `ravel_pytree`. If the evaluation
        failed, pass NaN and `None`, and leave them out.
        """
        method = method_of(self)
        method.check_state(state)
        method, layout, rows = method.for_state(state), state.layout, state.method.rows
        value = jnp.asarray(value, layout.dtype) if isinstance(value, int | float) else value
        check_objective_value("value", value)
        x = None if x is None else layout.check(x, "x")
        if grad is None and not is_traced(value) and not jnp.isfinite(value):
            return _tell(method, state, _as_point(method, state, value, None, x))
        pairs = list(map(_as_pair, KINDS, (equalities, inequalities)))
        values = PerConstraint(pairs[0][0], pairs[1][0])
        if (told := Rows.of(values)) != rows.with_linear(0):
            raise ValueError(
                f"init was given {rows.outline()}, but tell has {told.outline()}. Give both the "
                "same shapes."
            )
        derivatives = layout.check(grad, "grad"), values, [jacobian for _, jacobian in pairs]
        return _tell(method, state, _as_point(method, state, value, derivatives, x))


def _as_pair(kind: str, pair: Any) -> tuple[PyTree, PyTree]:
    if pair is None:
        return None, None
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"{kind} must be a pair (values, Jacobian), but is {type(pair).__name__}.")
    return as_values(kind, pair[0]), pair[1]


@jax.jit
def _as_point(
    method: SequentialQuadratic, state: State, value: jax.Array, rest: Any, x: PyTree
) -> LinearizedPoint:
    """This is compiled apart from the step, which then serves every form of the arguments."""
    layout, rows = state.layout, state.method.rows.with_linear(0)
    where, value = state.trial if x is None else layout.pack(x), value.astype(layout.dtype)
    if rest is None:
        blank = method.replace(rows=rows).blank(where, layout.dtype)
        return LinearizedPoint(where, value, blank.g, blank.values, blank.jacobian)
    grad, values, jacobians = rest
    kinds = zip(KINDS, jacobians, (values.equalities, values.inequalities), strict=True)
    matrix = jnp.concatenate([as_jacobian(*kind, layout) for kind in kinds])
    gradient = layout.pack_gradient(grad)
    return LinearizedPoint(where, value, gradient, rows.pack(values, layout.dtype), matrix)


@jax.jit
def _tell(method: SequentialQuadratic, state: State, found: LinearizedPoint) -> State:
    return call_as_kernel(_advance_unless_done, method, state, found)


@jax.jit
def _advance_unless_done(
    method: SequentialQuadratic, state: State, found: LinearizedPoint
) -> State:
    found = found.replace(x=jnp.where(state.done, state.trial, found.x))
    return wrapper.advance(method, state, found, ~state.done)
