"""The L-BFGS solver, with its default settings and as VA35."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxvm.machine.state import State
from jaxvm.machine.status import Status
from jaxvm.methods.lbfgs.memory import kind_of
from jaxvm.methods.lbfgs.method import LimitedMemory
from jaxvm.methods.solver import DEFAULT_MAX_EVALS, Solver, method_of, with_settings
from jaxvm.safeguards import wrapper
from jaxvm.space.checks import Number, as_size, as_tolerance, check_number, explains_keywords
from jaxvm.space.vectors import Vector
from jaxvm.staging.control import branch
from jaxvm.staging.debugging import suspends_debugging
from jaxvm.staging.records import PyTree, is_traced


class LBFGS(Solver):
    """Limited-memory BFGS, for any number of variables.

    Args:
        memory: How many past steps to keep, each paired with its change of gradient. Storage is
            about 2 · memory + 8 vectors.
        gtol: Stop at max|g| ≤ gtol. `None` goes on until more steps would change neither x nor f,
            whatever their scale, and then confirms the minimum by a few evaluations nearby.
        curvature: The line search ends when the slope is this fraction of its first value. Use
            0.1 or 0.01 for a more exact search, if evaluations are cheap.
        diagonal: H0, the diagonal estimate of the inverse Hessian that the pairs correct. `None`
            learns one, and "scalar" learns a multiple of the identity. Or give a positive pytree
            like x, a function of x that returns one, or "ask" to supply it by `tell_diagonal`.
        fixed: A pytree of booleans like x, true for variables that keep their starting values.
        max_iter: The limit on iterations.
        max_evals: The limit on evaluations.
        history_dtype: A narrower float, such as "float32" or "bfloat16", in which to keep the
            pairs. It saves memory and time in a large solve, and the answer keeps all its digits.
        ftol: Also stop once f has fallen by at most this fraction of |f|, in each of three
            successive iterations.
        xtol: The same for the steps, as a fraction of each variable's size.
        safeguards: `False` compiles faster. The solver then does not confirm its minimum, cross
            regions where f is NaN, or recover a NaN derivative, and its success means only that
            the stopping test held.
        preconditioner: H0 as an operator, in the place of `diagonal`: a function that takes a
            pytree like x, and applies a symmetric positive estimate of the inverse Hessian to it.
            Its overall scale does not matter. It is traced, and applied twice in each iteration.

    >>> import jax.numpy as jnp, jaxvm
    >>> solver = jaxvm.LBFGS(memory=5, gtol=1e-5)
    >>> result = jaxvm.minimize(lambda x: jnp.sum(jnp.cosh(x - 2)), jnp.zeros(3), solver=solver)
    >>> print(result.x.round(3))
    [2. 2. 2.]
    """

    memory: int
    gtol: Number | None
    curvature: Number
    diagonal: Any
    history_dtype: Any
    preconditioner: Callable[[PyTree], PyTree] | None

    @explains_keywords
    def __init__(
        self,
        memory: int = 10,
        *,
        gtol: Number | None = None,
        curvature: Number = 0.9,
        diagonal: Any = None,
        fixed: PyTree = None,
        max_iter: Number | None = None,
        max_evals: Number | None = DEFAULT_MAX_EVALS,
        history_dtype: Any = None,
        ftol: Number | None = None,
        xtol: Number | None = None,
        safeguards: bool = True,
        preconditioner: Callable[[PyTree], PyTree] | None = None,
    ) -> None:
        _check_preconditioner(preconditioner, diagonal)
        method = LimitedMemory(
            name="LBFGS",
            memory=as_size("memory", memory),
            gtol=as_tolerance("gtol", gtol),
            curvature=_as_curvature(curvature),
            diagonal=diagonal,
            history_dtype=_as_history_dtype(history_dtype),
            preconditioner=preconditioner,
            scaling=kind_of(diagonal),
        )
        super().__init__(method, fixed, max_iter, max_evals, ftol, xtol, safeguards)

    @classmethod
    def va35(
        cls,
        memory: int = 5,
        *,
        eps: Number = 1e-5,
        curvature: Number = 0.9,
        diagonal: Any = None,
        fixed: PyTree = None,
        max_iter: Number | None = None,
        max_evals: Number | None = DEFAULT_MAX_EVALS,
        ftol: Number | None = None,
        xtol: Number | None = None,
        safeguards: bool = True,
    ) -> Self:
        """Nocedal's method exactly as published, in HSL's VA35.

        It stops at ‖g‖ < eps · max(1, ‖x‖). H0 is (s·y / y·y) I unless `diagonal` is given, and the
        first failed line search ends the solve, with a status that names its cause. Its one
        safeguard is the recovery of NaN derivatives.
        """
        check_number("eps", eps, lambda v: v >= 0, "zero or more")
        solver = cls(
            memory,
            curvature=curvature,
            diagonal="scalar" if diagonal is None else diagonal,
            fixed=fixed,
            max_iter=max_iter,
            max_evals=max_evals,
            ftol=ftol,
            xtol=xtol,
            safeguards=safeguards,
        )
        return with_settings(
            solver, name="LBFGS.va35", eps=as_tolerance("eps", eps), exact_va35=True
        )

    def tell(self, state: State, value: Any, grad: PyTree, *, x: PyTree = None) -> State:
        if (method := method_of(self)).asks_for_diagonal:
            method.check_state(state)
            if not is_traced(state) and state.needs_diagonal:
                raise ValueError(Status.MISSING_DIAGONAL.message)
        return super().tell(state, value, grad, x=x)

    @suspends_debugging
    def tell_diagonal(self, state: State, diagonal: PyTree) -> State:
        """Supply H0 at the point that `ask` gives, whenever `state.needs_diagonal`.

        That is once an iteration. At any other time the state comes back unchanged.
        """
        method = method_of(self)
        method.check_state(state)
        if not method.asks_for_diagonal:
            raise ValueError('tell_diagonal needs a solver made with diagonal="ask".')
        return _tell_diagonal(method, state, state.layout.spread(diagonal, "diagonal"))


@jax.jit
def _tell_diagonal(method: LimitedMemory, state: State, diagonal: Vector) -> State:
    def supply(state: State) -> State:
        state = method.aim(state, diagonal)
        return wrapper.proceed(method, state, method.ending(state))

    return branch(state.needs_diagonal, supply, wrapper.suited(method, state))


def _check_preconditioner(preconditioner: Any, diagonal: Any) -> None:
    if preconditioner is None:
        return
    if not callable(preconditioner):
        raise TypeError(
            f"preconditioner must be a function of a pytree like x, but is "
            f"{type(preconditioner).__name__}. For a matrix, pass lambda v: matrix @ v. For its "
            "diagonal alone, use diagonal."
        )
    if diagonal is not None:
        raise ValueError("diagonal and preconditioner are both given, and each is H0. Give one.")


def _as_history_dtype(given: Any) -> jnp.dtype | None:
    choices = "float64", "float32", "bfloat16", "float16"
    with contextlib.suppress(TypeError):
        if given is None or jnp.dtype(given).name in choices:
            return None if given is None else jnp.dtype(given)
    raise ValueError(f"history_dtype must be None or one of {choices}, but is {given!r}.")


def _as_curvature(curvature: Number) -> Number:
    """VA35's rule: no step need exist for a constant below that of sufficient decrease."""
    least, replacement = 1e-4, 0.01
    check_number("curvature", curvature, lambda v: v < 1, "less than 1")
    if is_traced(curvature):
        return jnp.where(curvature < least, replacement, curvature)
    if curvature < least:
        warnings.warn(
            f"curvature={curvature} is below {least}, and has been reset to {replacement}.",
            stacklevel=4,
        )
        return replacement
    return float(curvature)
