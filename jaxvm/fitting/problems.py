"""What a fit keeps of its problem, so that it can be solved again with parameters held.

Each kind holds its derivatives already traced, and so is safe to pass through `jax.jit`.

Under general constraints, errors are those of the same fit with the active ones used to eliminate
parameters. To second order, that is the Lagrangian on the constraints' tangent plane.
"""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxvm.drivers import loop
from jaxvm.drivers.posing import Constrained
from jaxvm.fitting.curves.squares import LargeSquares, Squares
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Evaluator, Method
from jaxvm.machine.result import Result
from jaxvm.machine.state import State
from jaxvm.methods.constrained.method import LinearizedPoint
from jaxvm.methods.constrained.sequential import SequentialQuadratic
from jaxvm.methods.dense.broyden import BFGS
from jaxvm.methods.dense.first_metric import FirstMetric
from jaxvm.methods.least_squares.gauss_newton import GaussNewton
from jaxvm.methods.least_squares.matrix_free import MatrixFreeGaussNewton
from jaxvm.methods.solver import DEFAULT_MAX_EVALS, method_of
from jaxvm.objective.constraints import General, flat_example
from jaxvm.objective.tracing import with_slopes
from jaxvm.space.feasible.general import PerConstraint, Rows
from jaxvm.space.feasible.plane import orthonormalize, unit_rows
from jaxvm.space.feasible.projector import evening_scale
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import is_positive
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.linalg import matmul
from jaxvm.staging.program import Program, trace
from jaxvm.staging.records import PyTree, Record, static

# Gradients are taken to repeat others if they are within ε to this power of their span. Those of
# redundant constraints do so only as nearly as the constraints hold.
REDUNDANCY = 0.6
# A term of a constraint is rounding if it is ε to this power of the largest.
ROUNDING = 0.8


class Surface(Evaluator):
    """Equalities and inequalities. Its program is x ↦ (values, the Jacobian's transpose)."""

    rows: Rows = static()

    @classmethod
    def of(cls, general: General | None, layout: Layout) -> "Surface | None":
        x: Any = flat_example(layout)
        return None if general is None else cls(with_slopes(trace(general, x), x), general.rows)

    def extend(self, state: State, found: Evaluation) -> LinearizedPoint:
        values, slopes = self.program(found.x)
        return LinearizedPoint(found.x, found.f, found.g, values, slopes.T)

    def pose(
        self,
        objective: loop.Objective,
        region: Region,
        x0: PyTree,
        scales: jax.Array,
        max_evals: int | jax.Array = DEFAULT_MAX_EVALS,
    ) -> loop.Problem:
        """A solve by SQP. `scales` are rough square roots of the inverse Hessian's diagonal."""
        method = SequentialQuadratic(
            rows=self.rows.with_linear(region.constraints[1].size if region.constraints else 0),
            first=FirstMetric.diagonal(jnp.where(is_positive(scales), scales, 1)),
            max_size=scales.size,
            max_evals=max_evals,
        )
        return loop.Problem(method, region, Constrained(objective, self), x0)

    def pack(self, given: PerConstraint | None, dtype: jax.typing.DTypeLike) -> jax.Array:
        assert given is not None
        return self.rows.pack(given, dtype)

    def tangent(self, region: Region, x: jax.Array, multipliers: jax.Array | int = 0) -> Region:
        """The region, within the tangent plane of the active constraints."""
        return _tangent(self, region, x, multipliers) if self.rows.count else region


@bounded_jit
def _tangent(surface: Surface, region: Region, x: jax.Array, multipliers: jax.Array) -> Region:
    jacobian, active = surface.program(x)[1].T, surface.rows.active(multipliers)
    # A gradient may be infinite in a variable that is held.
    held = region.is_fixed(x)[None] | (region.on_bound(x)[None] & ~jnp.isfinite(jacobian))
    matrix = jnp.where(active[:, None] & ~held, jacobian, 0)
    if region.constraints is not None:
        matrix = jnp.concatenate([region.constraints[0], matrix])
    scale = _even_units(*jax.lax.stop_gradient((matrix, x)))[None]
    tolerance = float(jnp.finfo(x.dtype).eps) ** REDUNDANCY
    normals = orthonormalize(*unit_rows(matrix * scale, matrix[:, 0]), tolerance)[0] / scale
    return region.replace(constraints=(normals, matmul(normals, x)))


def _even_units(matrix: jax.Array, x: jax.Array) -> jax.Array:
    """Units in which each variable counts in some row, unless its entries are only rounding."""
    largest = jnp.minimum(jnp.max(abs(x)), 1)
    size = jnp.maximum(abs(x), 1e-3 * jnp.where(largest > 0, largest, 1))
    terms, eps = abs(matrix) * size[None], float(jnp.finfo(x.dtype).eps)
    counts = terms > eps**ROUNDING * jnp.max(terms, axis=1, keepdims=True)
    scale = evening_scale(jnp.where(counts, abs(matrix), 0), size)
    return jnp.where(jnp.any(counts, axis=0), scale, size)


class Problem(Record, abc.ABC):
    """An objective of the flat vector of parameters, and where they may go."""

    region: Region
    layout: Layout = static()
    _: dataclasses.KW_ONLY
    surface: Surface | None = None

    @abc.abstractmethod
    def value_and_grad(self, x: jax.Array) -> tuple[jax.Array, jax.Array]: ...

    def evaluate(self, state: State) -> Evaluation:
        return Evaluation(state.trial, *self.value_and_grad(state.trial))

    @property
    def bare(self) -> "Problem":
        """Without its functions and data. Code that needs no more serves every fit of its shape."""
        return self.replace(surface=self.surface and self.surface.replace(program=None))

    @property
    def objective(self) -> loop.Objective:
        """What a solve from `pose` evaluates."""
        return self._plain_objective if self.surface is None else Constrained(self, self.surface)

    def pose(self, start: jax.Array, region: Region, scales: jax.Array) -> loop.Problem:
        """A solve within a region, less its objective. Its `fun` is NaN if it ends infeasible.

        `scales` are rough square roots of the inverse Hessian's diagonal.
        """
        x0 = self.layout.unpack(start)
        if self.surface is None:
            posed = loop.Problem(self._plain_method(x0, scales), region, self, x0)
        else:
            posed = self.surface.pose(self, region, x0, scales)
        return posed.replace(objective=None, conclusion=_Lowest(self.surface is not None))

    @property
    def _plain_objective(self) -> loop.Objective:
        return self

    def _plain_method(self, x0: PyTree, scales: jax.Array) -> Method:
        layout = self.layout
        errors = layout.unpack(jnp.where(scales > 0, scales, 1))
        return method_of(BFGS(errors=errors, max_size=layout.size)).prepare(layout, x0, Region())[0]

    def near(self, x: jax.Array, multipliers: PerConstraint | None) -> "Problem":
        """One with no general constraints, and the same shape around the answer."""
        if self.surface is None:
            return self
        packed = self.surface.pack(multipliers, x.dtype)
        return OnTangentPlane(
            self.surface.tangent(self.region, x, packed), self.layout, self, packed
        )

    def freedom(self, x: jax.Array) -> jax.Array:
        """The number of parameters, less those that are fixed or follow from equations."""
        region = self.region if self.surface is None else self.surface.tangent(self.region, x)
        return region.freedom(x)


class OnTangentPlane(Problem):
    """The Lagrangian of a problem, on the tangent plane of its active constraints."""

    whole: Problem
    multipliers: jax.Array

    def value_and_grad(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        surface = self.whole.surface
        assert surface is not None
        pairs = zip(self.whole.value_and_grad(x), surface.program(x), strict=True)
        value, gradient = (surface.rows.lagrangian(f, c, self.multipliers) for f, c in pairs)
        return value, gradient


class Objective(Problem):
    """Any smooth function."""

    program: Program  # parameters ↦ (value, gradient)

    def value_and_grad(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, gradient = self.program(self.layout.unpack(x))
        return value.astype(x.dtype), self.layout.pack_gradient(gradient)

    @property
    def bare(self) -> Problem:
        return super().bare.replace(program=None)

    @property
    def _plain_objective(self) -> loop.Objective:
        return loop.ValueAndGradient(self.program)


class Curve(Problem):
    """The χ² of a model and data."""

    squares: Squares
    max_evals: jax.Array

    def value_and_grad(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.squares.value_and_grad(x, self.region.fixed)

    @property
    def bare(self) -> Problem:
        return super().bare.replace(squares=None)

    @property
    def _plain_objective(self) -> loop.Objective:
        return self.squares

    def _plain_method(self, x0: PyTree, scales: jax.Array) -> Method:
        return GaussNewton(max_evals=self.max_evals)


class LargeCurve(Curve):
    """One whose Jacobian is not formed."""

    squares: LargeSquares  # type: ignore[assignment]

    @property
    def bare(self) -> Problem:
        return self  # Its method multiplies by the Jacobian.

    def _plain_method(self, x0: PyTree, scales: jax.Array) -> Method:
        return MatrixFreeGaussNewton(squares=self.squares, max_evals=self.max_evals)


class _Lowest(Record):
    constrained: bool = static()

    def __call__(self, result: Result) -> Result:
        state: Any = result.state
        feasible = result.success | state.best.feasible if self.constrained else True
        return result.replace(fun=jnp.where(feasible, result.fun, jnp.nan), state=None)
