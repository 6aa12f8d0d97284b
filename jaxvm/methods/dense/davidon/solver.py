"""The solver of Davidon's report."""

from typing import Any

from jaxvm.methods.dense.davidon.method import VariableMetric
from jaxvm.methods.dense.method import DEFAULT_MAX_SIZE
from jaxvm.methods.solver import DEFAULT_MAX_EVALS, Solver
from jaxvm.space.checks import (
    Number,
    as_size,
    as_switch,
    as_tolerance,
    check_number,
    explains_keywords,
)
from jaxvm.staging.records import PyTree, is_traced


class Davidon(Solver):
    """Davidon's variable metric method of 1959, for up to a few hundred variables.

    Its nearly exact line searches make `result.hess_inv` a good error matrix, which `jaxvm.stuff`
    tests and improves. `result.log_det` is the logarithm of that matrix's determinant. Below, H
    is that matrix and g is the gradient. An iteration is one update of H.

    Args:
        eps: Stop when g·Hg, twice the expected gain, is less than this. `None` gets as close to
            the minimum as the dtype allows, and then confirms it by a few evaluations nearby.
        max_decrease: The report's d, the largest fall of f that is plausible in one step. It is
            doubled whenever it proves too small. `None` sets no limit.
        sideways: Whether it may step across a curved valley instead of backing up. Without that,
            a quadratic in n variables takes at most n iterations.
        metric, errors, fixed, constraints, max_iter, max_evals, max_size: As for `BFGS`.
        ftol, xtol, safeguards: As for `LBFGS`.

    >>> import jax.numpy as jnp, jaxvm
    >>> fun = lambda x: jnp.sum(((x - 1) / jnp.array([0.1, 2.0])) ** 2) / 2
    >>> result = jaxvm.minimize(fun, jnp.zeros(2), solver=jaxvm.Davidon(errors=[0.3, 1.0]))
    >>> print(f"{result.x[0]:.2f} ± {result.hess_inv[0, 0] ** 0.5:.2f}")
    1.00 ± 0.10
    """

    @explains_keywords
    def __init__(
        self,
        *,
        eps: Number | None = None,
        max_decrease: Number | None = None,
        sideways: bool = True,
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
        if max_decrease is not None:
            check_number("max_decrease", max_decrease, lambda v: v > 0, "positive (or None)")
            max_decrease = max_decrease if is_traced(max_decrease) else float(max_decrease)
        method = VariableMetric(
            name=type(self).__name__,
            eps=as_tolerance("eps", eps),
            max_decrease=max_decrease,
            sideways=as_switch("sideways", sideways),
            metric=metric,
            errors=errors,
            constraints=constraints,
            max_size=as_size("max_size", max_size),
        )
        super().__init__(method, fixed, max_iter, max_evals, ftol, xtol, safeguards)
