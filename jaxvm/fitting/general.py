"""General constraints in a fit: solving under them, and the surface on which they leave it.

Errors are those of the same fit with the active constraints used to eliminate parameters. To second
order, that is the Lagrangian on the constraints' tangent plane.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxvm.drivers import loop
from jaxvm.drivers.posing import Constrained, Evaluator
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.state import State
from jaxvm.methods.constrained.method import LinearizedPoint, Sizes
from jaxvm.methods.constrained.sequential import SequentialQuadratic
from jaxvm.methods.dense.factor import Factor
from jaxvm.methods.dense.first_metric import FirstMetric
from jaxvm.methods.solver import DEFAULT_MAX_EVALS
from jaxvm.objective.constraints import General, flat_example
from jaxvm.objective.jacobian import with_slopes
from jaxvm.space.feasible.general import PerConstraint, Rows
from jaxvm.space.feasible.plane import orthonormalize, unit_rows
from jaxvm.space.feasible.projector import evening_scale
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import is_positive
from jaxvm.staging.products import matmul
from jaxvm.staging.program import trace
from jaxvm.staging.records import PyTree, static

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
        factor, nobody = Factor(jnp.where(is_positive(scales), scales, 1)), jnp.zeros_like(scales)
        method = SequentialQuadratic(
            rows=self.rows.with_linear(region.constraints[1].size if region.constraints else 0),
            first=FirstMetric(factor, nobody.astype(bool), nobody[None][:0], jnp.bool(True)),
            max_size=scales.size,
            max_evals=max_evals,
        )
        return loop.Problem(method, region, Constrained(objective, self), x0)

    def weights(self, multipliers: PerConstraint | None, dtype: jax.typing.DTypeLike) -> jax.Array:
        assert multipliers is not None
        return self.rows.pack(multipliers, dtype)

    def tangent(self, region: Region, x: jax.Array, weights: jax.Array | int = 0) -> Region:
        """The region, within the tangent plane of the equalities and of all that have weights."""
        return _tangent(self, region, x, weights) if self.rows.count else region


@jax.jit
def _tangent(surface: Surface, region: Region, x: jax.Array, weights: jax.Array) -> Region:
    jacobian, active = surface.program(x)[1].T, surface.rows.active(weights)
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
    size = Sizes.at(x).fine(x)
    terms, eps = abs(matrix) * size[None], float(jnp.finfo(x.dtype).eps)
    counts = terms > eps**ROUNDING * jnp.max(terms, axis=1, keepdims=True)
    scale = evening_scale(jnp.where(counts, abs(matrix), 0), size)
    return jnp.where(jnp.any(counts, axis=0), scale, size)
