"""The solvers of Broyden's family: BFGS, and its self-scaled relative."""

from typing import Any, ClassVar

from jaxvm.methods.dense.broyden import BroydenFamily, PlainUpdate, SelfScaledUpdate
from jaxvm.methods.dense.method import DEFAULT_MAX_SIZE
from jaxvm.methods.solver import DEFAULT_MAX_EVALS, Solver
from jaxvm.space.checks import Number, as_size, as_tolerance, check_number
from jaxvm.space.keywords import explains_keywords
from jaxvm.staging.records import PyTree, is_traced


class BroydenSolver(Solver):
    """The arguments that the family shares."""

    _family_member: ClassVar[type[BroydenFamily]]

    @explains_keywords
    def __init__(
        self,
        *,
        gtol: Number | None = None,
        curvature: Number = 0.9,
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
        check_number("curvature", curvature, lambda v: 1e-4 <= v < 1, "from 1e-4 to less than 1")
        method = self._family_member(
            name=type(self).__name__,
            gtol=as_tolerance("gtol", gtol),
            curvature=curvature if is_traced(curvature) else float(curvature),
            metric=metric,
            errors=errors,
            constraints=constraints,
            max_size=as_size("max_size", max_size),
        )
        super().__init__(method, fixed, max_iter, max_evals, ftol, xtol, safeguards)


class BFGS(BroydenSolver):
    """The BFGS method, for up to a few hundred variables.

    Args:
        gtol: Stop at max|g| ≤ gtol, over the directions that are free. `None` goes on until more
            steps would change neither x nor f, and then confirms the minimum by a probe.
        curvature: The line search ends when the slope is this fraction of its first value.
        metric: A first estimate of the inverse Hessian, in the order of `ravel_pytree`: symmetric
            and non-negative. If it is singular, x moves only within its range.
        errors: Rough uncertainties, a pytree like x. Their squares make a diagonal first metric,
            or they scale the rows and columns of `metric`. A zero fixes its variable.
        fixed: A pytree of booleans like x, true for variables that keep their starting values.
        constraints: An affine function of x that must be zero, or `(A, b)` for
            `A @ ravel(x) == b`. The start is projected onto them.
        max_iter: The limit on iterations.
        max_evals: The limit on evaluations.
        max_size: Refuse more variables than this, since time and memory grow as their square.
        ftol, xtol, safeguards: As for `LBFGS`.

    >>> import jax.numpy as jnp, jaxvm
    >>> solver = jaxvm.BFGS(constraints=lambda x: jnp.sum(x) - 3)
    >>> result = jaxvm.minimize(lambda x: jnp.sum(jnp.cosh(x)), jnp.arange(3), solver=solver)
    >>> print(result.x.round(3))
    [1. 1. 1.]
    """

    _family_member = PlainUpdate


class SelfScaledBroyden(BroydenSolver):
    """Al-Baali's self-scaled Broyden method, which resizes H at every step.

    It suits hard problems whose curvature keeps falling. The arguments are those of `BFGS`.

    >>> import jax.numpy as jnp, jaxvm
    >>> solver = jaxvm.SelfScaledBroyden()
    >>> result = jaxvm.minimize(lambda x: jnp.sum(jnp.cosh(x - 2)), jnp.zeros(2), solver=solver)
    >>> print(result.x.round(3))
    [2. 2.]
    """

    _family_member = SelfScaledUpdate
