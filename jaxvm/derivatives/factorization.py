"""Solving with a small Hessian, by Cholesky's method."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from jaxvm.derivatives.hessian import as_matrix
from jaxvm.derivatives.system import System
from jaxvm.space.feasible.projector import Projector, evening_scale
from jaxvm.space.vectors import Vector
from jaxvm.staging.products import matmul

# A curvature within this many rounding errors of zero may be zero.
ROUNDING_UNITS = 4


class Factors:
    """The Hessian within the subspace, scaled to a unit diagonal so that units play no part."""

    def __init__(self, system: System) -> None:
        self.system, layout = system, system.layout
        self.free = layout.to_flat(~system.face.is_fixed(system.x))
        self.hessian = self._hessian_at(system.x)
        self.scale = _natural_scale(self.hessian, self.free, system.matrix)
        self.projector = Projector.onto(system.face, self.scale)

        # In these units the projector P is orthogonal. PHP + (I − P) is then regular if H is
        # regular within the subspace.
        self.projection = jnp.diag(self.free.astype(layout.dtype))
        if self.projector.inverse is not None:
            across = matmul(self.projector.inverse, self.projector.matrix)
            self.projection -= across * self.scale[None] / self.scale[:, None]
        self.reduced = self._reduce(self.hessian)

    def product(self, step: jax.Array) -> jax.Array:
        return matmul(self.hessian, step)

    def solve(self, force: Vector) -> tuple[Vector, jax.Array]:
        """The step within the subspace that balances `force`, and whether to trust it."""
        system, layout = self.system, self.system.layout
        if system.options.best_effort:
            inverse = jnp.linalg.pinv(self.reduced, hermitian=True)
            return self._unscaled(matmul(inverse, self._scaled(force))), jnp.bool(True)

        factor = jnp.linalg.cholesky(self.reduced), True
        step, newton = (
            self._unscaled(cho_solve(factor, self._scaled(v))) for v in (force, system.g)
        )
        # x is not quite the minimum, so H can be regular here and singular there, as in a curved
        # valley of minima. Then Newton's step takes away more than half of some curvature.
        ahead = self._reduce(self._hessian_at(system.x - newton))
        size = jnp.linalg.norm(self.hessian * self.scale[None] * self.scale[:, None], 1)
        noise = jnp.asarray(ROUNDING_UNITS * system.eps, layout.dtype) * size
        margin = jnp.linalg.cholesky(ahead - self.reduced / 2 - noise * self.projection)
        return step, jnp.all(jnp.isfinite(margin))

    def _hessian_at(self, x: Vector) -> jax.Array:
        hessian = as_matrix(self.system.hessian_at, x, self.system.layout)
        return jnp.where(self.free[None] & self.free[:, None], hessian, 0)

    def _reduce(self, hessian: jax.Array) -> jax.Array:
        scaled = hessian * self.scale[None] * self.scale[:, None]
        if self.projector.inverse is not None:
            scaled = matmul(self.projection, matmul(scaled, self.projection))
        return scaled + (jnp.eye(len(scaled), dtype=scaled.dtype) - self.projection)

    def _scaled(self, force: Vector) -> jax.Array:
        return self.scale * self.system.layout.to_flat(self.projector.project_gradient(force))

    def _unscaled(self, step: jax.Array) -> Vector:
        return self.projector.project(self.system.layout.from_flat(self.scale * step))


def _natural_scale(hessian: jax.Array, free: jax.Array, matrix: jax.Array | None) -> jax.Array:
    """1/√Hᵢᵢ. A variable with no curvature of its own takes its scale from the constraints."""
    curvature = abs(jnp.diag(hessian))
    scale = jnp.where(curvature > 0, jax.lax.rsqrt(curvature), 0)
    otherwise = 1 if matrix is None else evening_scale(jnp.where(free, abs(matrix), 0), scale)
    return jnp.where(curvature > 0, scale, otherwise)
