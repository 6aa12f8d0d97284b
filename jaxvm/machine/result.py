"""What a solve returns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxvm.machine.state import State
from jaxvm.machine.status import Status, for_dtype
from jaxvm.space.feasible.general import PerConstraint, describe_worst
from jaxvm.space.models import like_parameters
from jaxvm.staging.records import PyTree, Record, is_traced

MOST_NAMES = 10
ONLY_THE_GRADIENT = (
    "The objective is finite at the start, and only its derivative is NaN or infinite, first for "
    "{name}. Start elsewhere, and look for an overflow, a custom derivative, or a root at zero."
)


def _from_state(read: Callable[[Any], Any]) -> Any:
    """A field that is computed from the state when it is read, unless it has been replaced."""

    @functools.wraps(read)
    def field(result: "Result") -> Any:
        given = result._replaced or {}
        return given[read.__name__] if read.__name__ in given else read(result)

    return property(field)


class Result(Record):
    """The outcome of a solve: a pytree with SciPy's field names.

    Attributes:
        x: The minimum or, after a failure, the best finite point seen. It is shaped like `x0`.
        fun: The objective at `x`.
        jac: Its gradient there, as `jax.grad` gives it.
        success: Whether the stopping test holds at `x`, or only rounding keeps it from holding.
        status: A `Status`, as an integer array.
        nit: The number of iterations.
        nfev: The number of evaluations of value and gradient, the first included.
        aux: The objective's second output at `x`, with `has_aux=True`.
        history: A `History`, if one was asked for.
        state: The solver's state, to resume from, to start warm from, or to save.
        multipliers: With general constraints, `.equalities` and `.inequalities`, shaped like their
            values. Away from the bounds, ∇f = Σ λ∇h + Σ μ∇c, and μ ≥ 0. Otherwise `None`.
        constraint_values: In the same form, h and c at `x`.
        violation: The largest of |h| and −c at `x`, or zero.
    """

    x: PyTree
    fun: jax.Array
    jac: PyTree
    success: jax.Array
    status: jax.Array
    nit: jax.Array
    nfev: jax.Array
    aux: PyTree
    history: Any
    state: State | None
    _: dataclasses.KW_ONLY
    multipliers: PerConstraint | None = None
    constraint_values: PerConstraint | None = None
    violation: jax.Array | None = None
    _replaced: dict[str, Any] | None = None  # what stands in for fields of the state
    _operator: Any = None  # the part of H that the state does not hold

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. To save memory, pass `state=None`."""
        names = ("hess_inv", "log_det", "bad_index")
        if given := {name: changes.pop(name) for name in names if name in changes}:
            changes["_replaced"] = (self._replaced or {}) | given
        if changes.get("state", ()) is None:
            changes["_operator"] = None
        return Record.replace(self, **changes)

    @_from_state
    def hess_inv(self) -> Any:
        """The learned inverse Hessian, in the order of `ravel_pytree`.

        A matrix from the dense solvers; an operator with `@` and `todense()` from L-BFGS.
        """
        if self.state is None:
            raise ValueError(
                "hess_inv is read from the solver's state, which this result lacks. Pass "
                "keep_state=True to multistart, or the solver to jaxvm.optax.result."
            )
        estimate = self.state.method.inverse_hessian(self.state)
        return estimate if self._operator is None else estimate.replace(operator=self._operator)

    @_from_state
    def log_det(self) -> jax.Array | None:
        """From `Davidon`, the log of the product of the non-zero eigenvalues of `hess_inv`.

        It is `None` from other solvers, or if the state was dropped.
        """
        return None if self.state is None else self.state.method.log_determinant()

    @_from_state
    def bad_index(self) -> jax.Array | None:
        """After `Status.BAD_DIAGONAL`, the flat index of the first bad element; otherwise −1.

        It is `None` where the solver takes no diagonal, or the state was dropped.
        """
        return None if self.state is None else self.state.method.first_bad_index()

    @property
    def message(self) -> Any:
        """Why the solve stopped, and what to do about it. A batch gives nested lists."""
        if is_traced(self.status):
            raise TypeError(
                "message is text, so it cannot be read under jit, vmap or grad. Return the result "
                "and read it outside, or use status."
            )
        index = -1 if self.bad_index is None else np.asarray(self.bad_index)
        texts = np.frompyfunc(self._describe, 5, 1)(
            np.asarray(self.status), index, self._lost(), self._running_away(), self._worst()
        )
        return texts if isinstance(texts, str) else texts.tolist()

    def _lost(self) -> np.ndarray:
        """Where a start failed by its gradient alone, the first variable at fault; else None."""
        names = np.full(np.shape(self.status), None, object)
        failed = np.asarray(self.status) == Status.NONFINITE_START
        for lane in map(tuple, np.argwhere(failed & np.isfinite(np.asarray(self.fun)))):
            both = like_parameters(self.x, self.jac), self.jac
            x, jac = jax.tree.map(lambda v, lane=lane: np.asarray(v)[lane], both)
            if _first_nonfinite(x) is None:
                names[lane] = _first_nonfinite(jac)
        return names

    def _running_away(self) -> np.ndarray:
        """Where there is no finite minimum, the variables that run away; else None."""
        names = np.full(np.shape(self.status), None, object)
        if self.state is None:
            return names
        for lane in map(tuple, np.argwhere(np.asarray(self.status) == Status.NO_FINITE_MINIMUM)):
            state = jax.tree.map(lambda leaf, lane=lane: leaf[lane], self.state)
            found = np.flatnonzero(state.runaways()).tolist()
            listed = ", ".join(f"x{state.layout.locate(index)}" for index in found[:MOST_NAMES])
            more = len(found) - MOST_NAMES
            names[lane] = f"{listed} and {more} more" if more > 0 else listed
        return names

    def _worst(self) -> np.ndarray:
        """Where a solve failed with a constraint violated, words for the worst one; else ""."""
        words = np.full(np.shape(self.status), "", object)
        if self.constraint_values is None:
            return words
        violated = ~np.asarray(self.success) & (np.asarray(self.violation) != 0)
        for lane in map(tuple, np.argwhere(violated)):
            values = jax.tree.map(lambda v, lane=lane: np.asarray(v)[lane], self.constraint_values)
            words[lane] = describe_worst(values)
        return words

    def _describe(
        self, status: int, index: int, lost: str | None, away: str | None, worst: str
    ) -> str:
        if lost is not None:
            return ONLY_THE_GRADIENT.format(name=f"x{lost}")
        ending = Status(status)
        advice = "" if self.state is None else self.state.method.advice(ending)
        usual = for_dtype(ending.message, np.asarray(self.fun).dtype)
        message = " ".join(filter(None, (usual, worst, advice)))
        if away:
            return f"{message} Running away: {away}."
        if index < 0 or self.state is None:
            return message
        return f"{message} The first is element {index}, for x{self.state.layout.locate(index)}."

    def __repr__(self) -> str:
        names = ["success", "status", "fun", "x", "nit", "nfev"]
        if self.violation is not None:
            names.insert(3, "violation")
        fields = {name: getattr(self, name) for name in names}
        if isinstance(self.status, jax.Array) and not is_traced(self) and not self.status.ndim:
            fields = {"message": self.message, **fields, "status": Status(int(self.status)).name}
        lines = [
            f"{name:>8}: {value}".replace("\n", "\n" + " " * 10) for name, value in fields.items()
        ]
        return "\n".join(lines)


def with_state(result: Result, state: State, operator: Any) -> Result:
    """With all that `hess_inv` is read from."""
    return result.replace(state=state, _operator=operator)


def _first_nonfinite(tree: PyTree) -> str | None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        for place in np.argwhere(~np.isfinite(leaf))[:1].tolist():
            return jax.tree_util.keystr(path) + (str(place) if place else "")
    return None
