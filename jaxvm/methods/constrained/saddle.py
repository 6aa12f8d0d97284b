"""SQP's search for a way down from a stationary point, along the active constraints.

From a symmetric start no step leaves the symmetry, so the end may be a saddle or a maximum. Each
step is therefore projected out of an uneven vector. If anything is left of that in the tangent
plane at the end, it is the residual of conjugate gradients on the Lagrangian's Hessian, whose
products come from probes. They either remove it, or meet a direction of negative curvature.

The vectors are in the coordinates z of the `subproblem`, in which H is the preconditioner.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.machine.evaluation import Evaluation
from jaxvm.methods.constrained.optimality import LOCAL_STEP, ROUNDING_UNITS, Sizes, Tolerances
from jaxvm.space.vectors import max_norm
from jaxvm.staging.control import first_of
from jaxvm.staging.linalg import matmul
from jaxvm.staging.records import Record

# The probes go on until so little is left unexplored, or until there have been so many.
UNEXPLORED, MAX_LOOKS = 0.05, 6
SLIGHT = 1e-3


class Survey(Record):
    unexplored: jax.Array
    direction: jax.Array  # of the latest step or probe
    change: jax.Array  # of ∇L along it, if that is yet to be taken in
    looks: jax.Array  # from this iterate
    saddle: jax.Array  # f at the last one that was left

    @classmethod
    def fresh(cls, x: jax.Array, saddle: jax.Array) -> "Survey":
        # Unlike random numbers, no two multiples of the golden ratio have nearly the same fraction.
        uneven = 2 * ((np.arange(x.size) + 1) * (5**0.5 - 1) / 2 % 1) - 1
        zeros = jnp.zeros_like(x)
        return cls(jnp.asarray(uneven, x.dtype), zeros, zeros, jnp.int32(0), saddle)

    def stepped(self, step: jax.Array) -> "Survey":
        """After H's update, the Hessian is the identity along the step."""
        return self.replace(direction=step, change=step, looks=jnp.int32(0))

    def looked(self, change: jax.Array, level: jax.Array) -> "Survey":
        looks = first_of((level, MAX_LOOKS), otherwise=self.looks + 1)
        return self.replace(change=jnp.where(level, 0, change), looks=looks)

    @property
    def vectors(self) -> jax.Array:
        return jnp.stack([self.unexplored, self.direction, self.change])

    def within(self, tangents: jax.Array) -> tuple["Survey", jax.Array]:
        """With the next direction, given the `vectors`' tangent parts. Also whether to look."""
        r, p, y = tangents
        whole_p, whole_y = (each / max_norm(each) for each in (self.direction, self.change))
        p, y = p / max_norm(self.direction), y / max_norm(self.change)
        # A slight tangent part may be only rounding, and so may a slight curvature.
        least = SLIGHT * jnp.sqrt(matmul(whole_p, whole_p) * matmul(whole_y, whole_y))
        curvature = jnp.maximum(abs(matmul(p, y)), least)
        seen = jnp.where(curvature > 0, y * matmul(r, p) / curvature, 0)
        r -= seen
        direction = r - jnp.where(curvature > 0, p * matmul(r, y) / curvature, 0)
        survey = self.replace(unexplored=self.unexplored - seen, direction=direction, change=0 * r)
        return survey, (max_norm(r) > UNEXPLORED) & (self.looks < MAX_LOOKS)

    def probe(
        self, point: Evaluation, sizes: Sizes, factor: jax.Array, unit: jax.Array
    ) -> jax.Array:
        """A step in x that is short, but long enough to show the curvature."""
        z, eps = self.direction, Tolerances.of(point.x).eps
        energy = jnp.where(point.g_max + abs(point.f) > 0, sizes.energy(point), unit)
        length = jnp.sqrt(max(1e-8, 2 * ROUNDING_UNITS * eps) * energy / matmul(z, z))
        step = matmul(factor, z)
        least = eps**0.75 / max_norm(step / sizes.fine(point.x))
        return step * jnp.clip(length, least, LOCAL_STEP / max_norm(step / sizes.coarse(point.x)))


def way_down(point: Evaluation, sizes: Sizes, step: jax.Array, change: jax.Array) -> jax.Array:
    """A probe's step of negative curvature, so long that no test takes its end for a minimum."""
    fall = Tolerances.of(step).eps ** 0.5 * sizes.energy(point)
    longest = 0.1 / max_norm(step / sizes.coarse(point.x))
    return step * jnp.maximum(jnp.minimum(jnp.sqrt(-fall / matmul(change, step)), longest), 1)
