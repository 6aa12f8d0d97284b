"""What a fit keeps of its problem, so that it can be solved again with parameters held.

Each kind holds its derivatives already traced, and so is safe to pass through `jax.jit`.
"""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxvm.drivers import loop
from jaxvm.drivers.posing import Constrained
from jaxvm.fitting.curves.squares import Squares
from jaxvm.fitting.general import Surface
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Method
from jaxvm.machine.result import Result
from jaxvm.machine.state import State
from jaxvm.methods.dense.broyden import BFGS
from jaxvm.methods.least_squares.gauss_newton import GaussNewton
from jaxvm.methods.solver import method_of
from jaxvm.space.feasible.general import PerConstraint
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.staging.products import matmul
from jaxvm.staging.program import Program
from jaxvm.staging.records import PyTree, Record, static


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
        return method_of(BFGS(errors=errors, max_size=layout.size)).prepare(layout, x0, None)[0]

    def near(self, x: jax.Array, multipliers: PerConstraint | None) -> "Problem":
        """One with no general constraints, and the same shape around the answer."""
        if self.surface is None:
            return self
        packed = self.surface.weights(multipliers, x.dtype)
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
        r, columns = self.squares.residuals(x, self.region.fixed)
        return matmul(r, r), 2 * matmul(columns, r)

    @property
    def bare(self) -> Problem:
        return super().bare.replace(squares=None)

    @property
    def _plain_objective(self) -> loop.Objective:
        return self.squares

    def _plain_method(self, x0: PyTree, scales: jax.Array) -> Method:
        return GaussNewton(max_evals=self.max_evals)


class _Lowest(Record):
    constrained: bool = static()

    def __call__(self, result: Result) -> Result:
        state: Any = result.state
        feasible = result.success | state.best.feasible if self.constrained else True
        return result.replace(fun=jnp.where(feasible, result.fun, jnp.nan), state=None)
