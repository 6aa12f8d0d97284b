"""BFGS and its self-scaled relative: Broyden's updates, over the search of Moré and Thuente."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Report
from jaxvm.machine.state import State
from jaxvm.methods import linesearch
from jaxvm.methods.dense.active_set import Heading
from jaxvm.methods.dense.method import DEFAULT_MAX_SIZE, DenseMethod, Iteration, free_gradient
from jaxvm.methods.dense.metric import Metric
from jaxvm.methods.linesearch import Search
from jaxvm.methods.solver import DEFAULT_MAX_EVALS, Solver
from jaxvm.space import vectors
from jaxvm.space.checks import Number, as_size, as_tolerance, check_number, explains_keywords
from jaxvm.space.vectors import is_positive
from jaxvm.staging.control import branch
from jaxvm.staging.records import PyTree, is_traced

# A metric that the user did not give is enlarged as a whole, whenever a step shows it to be this
# many times too small. Otherwise a narrow valley's long direction is learned late, or never.
TOO_SMALL = 1.5
# The most that H grows along a step which found no curvature.
MAX_STRETCH = 1e4


class BroydenFamily(DenseMethod):
    """With v = s/(y·s) − Hy/(y·Hy), and a member's own φ and τ:

    H ← (H − Hy (Hy)ᵀ/(y·Hy) + φ (y·Hy) vvᵀ)/τ + ssᵀ/(y·s)
    """

    gtol: Number | None
    curvature: Number

    @abc.abstractmethod
    def weights(self, b: jax.Array, h: jax.Array, n: jax.Array) -> tuple[Number, jax.Array | None]:
        """φ and τ (`None` for 1), from b = s·H⁻¹s/(y·s) and h = y·Hy/(y·s) in n dimensions."""

    @property
    def has_tolerance(self) -> bool:
        return self.gtol is not None

    def meets_tolerance(self, state: State) -> jax.Array:
        return state.current.g_max <= jnp.asarray(self.gtol, state.layout.dtype)

    def fresh_search(self, heading: Heading) -> Search:
        return linesearch.begin(jnp.ones_like(heading.slope), heading.slope)

    def open_search(self, state: State, heading: Heading, search: Search) -> Search:
        return self.fresh_search(heading)

    def displacement(self, heading: Heading, search: Search) -> jax.Array:
        return search.step * heading.step

    def follow(self, state: State, point: Evaluation) -> tuple[Iteration, Report]:
        method = state.method
        rules = linesearch.Rules(jnp.asarray(self.curvature, point.f.dtype))
        tied = method.metric.face is not None
        told = point.replace(g=free_gradient(method.metric, point)) if tied else point
        search, report = linesearch.judge(state, told, method.heading.step, method.search, rules)
        if tied:
            # A path that bounds had bent would leave the plane.
            search = search.replace(step=jnp.minimum(search.step, method.heading.reach))
        s = method.metric.free(point.x - state.current.x)
        y = method.metric.free(point.g - state.current.g)
        step, heading = method.search.step, method.heading
        # A long step that met no curvature shows only that H is too small along it. This y says so.
        flat = (vectors.dot(s, y) <= 0) & (step > 1) & (step <= heading.reach)
        y = jnp.where(flat, jnp.maximum(1, step / MAX_STRETCH) * heading.dual, y)
        sy, length = vectors.dot(s, y), step * heading.length * step
        metric = branch(
            report.moved & is_positive(sy),
            lambda metric: self._update(state, metric, s, y, sy, length),
            method.metric,
        )
        return method.replace(metric=metric, search=search, needs_heading=report.moved), report

    def _update(
        self,
        state: State,
        metric: Metric,
        s: jax.Array,
        y: jax.Array,
        sy: jax.Array,
        length: jax.Array,
    ) -> Metric:
        # With s and y in units that make y·s one, no product below can overflow needlessly.
        unit_s, unit_y = s / jnp.sqrt(sy), y / jnp.sqrt(sy)
        u = metric.times(unit_y)
        b, h = length / sy, vectors.dot(unit_y, u)
        size = jnp.where(metric.guessed & (b > TOO_SMALL), b, metric.first_size(b))
        u, b, h = u * size, b / size, h * size
        phi, tau = self.weights(b, h, metric.dimension)
        growth = 1 if tau is None else 1 / tau
        u = u / jnp.sqrt(h)
        metric = metric.guarded(state, s).counted().scaled(size * growth)
        return metric.plus((-growth, u), (growth * phi, jnp.sqrt(h) * unit_s - u), (1, unit_s))


class PlainUpdate(BroydenFamily):
    """That of Broyden, Fletcher, Goldfarb and Shanno."""

    def weights(self, b: jax.Array, h: jax.Array, n: jax.Array) -> tuple[Number, None]:
        return 1.0, None


class SelfScaledUpdate(BroydenFamily):
    """Al-Baali's choice of φ and τ."""

    def weights(self, b: jax.Array, h: jax.Array, n: jax.Array) -> tuple[jax.Array, jax.Array]:
        # a is zero where Hy is parallel to s, and then so is v. Only rounding makes it negative.
        a = jnp.maximum(b * h - 1, jnp.finfo(b.dtype).eps)
        # h (1 − √(a/(1 + a))), without the cancellation.
        rho = jnp.minimum(1, h / (1 + a) / (1 + jnp.sqrt(a / (1 + a))))
        theta = jnp.maximum((rho - 1) / a, jnp.minimum(1 / rho, (1 - b) / b))
        sigma = jnp.maximum(1 + a * theta, rho)
        r, q = jnp.minimum(1, 1 / b), sigma ** (-1 / jnp.maximum(n - 1, 1).astype(b.dtype))
        tau = jnp.where(theta <= 0, jnp.minimum(r * q, sigma), r * jnp.minimum(q, 1 / theta))
        return (1 - theta) / sigma, tau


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
            steps would change neither x nor f, and then confirms the minimum by a few
            evaluations nearby.
        curvature: The line search ends when the slope is this fraction of its first value.
        metric: A first estimate of the inverse Hessian, in the order of `ravel_pytree`: symmetric
            and non-negative. If it is singular, x moves only within its range.
        errors: Roughly how far each variable must move to raise f by ½, as a number or a pytree
            like x. Their squares make a diagonal `metric`, or they scale the rows and columns of
            the one given. A zero fixes its variable.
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
    """Al-Baali's self-scaled Broyden method, which rescales its inverse Hessian at every step.

    It suits hard problems whose curvature keeps falling. The arguments are those of `BFGS`.

    >>> import jax.numpy as jnp, jaxvm
    >>> solver = jaxvm.SelfScaledBroyden()
    >>> result = jaxvm.minimize(lambda x: jnp.sum(jnp.cosh(x - 2)), jnp.zeros(2), solver=solver)
    >>> print(result.x.round(3))
    [2. 2.]
    """

    _family_member = SelfScaledUpdate
