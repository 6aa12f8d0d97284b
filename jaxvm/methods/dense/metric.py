"""H, the estimate of the inverse Hessian that a dense solver learns."""

import jax
import jax.numpy as jnp

from jaxvm.machine.progress import relative_size
from jaxvm.machine.state import State
from jaxvm.methods.dense.factor import Factor
from jaxvm.space import vectors
from jaxvm.space.feasible.plane import Plane
from jaxvm.space.vectors import is_positive
from jaxvm.staging.control import branch, select
from jaxvm.staging.linalg import matmul
from jaxvm.staging.records import Record


class Keepsake(Record):
    """The metric as it was before a restart, or before steps that may be only rounding.

    The solver needs both of those, but at a minimum they would spoil the user's error matrix.
    """

    matrix: jax.Array
    log_det: jax.Array | None
    credit: jax.Array  # how many more real steps it takes to outdate this


class Metric(Record):
    """H, on the directions that constraints, fixed variables and active bounds leave free."""

    matrix: jax.Array  # the rows of `held` variables are swept; see `active_set`
    log_det: jax.Array | None  # over the free directions; only Davidon's method keeps it
    plane: Plane
    freedom: jax.Array  # the plane's dimension
    held: jax.Array | None  # the variables that rest on a bound; `None` without bounds
    scales: jax.Array  # the first metric's errors, to start again with
    guessed: jax.Array  # H began as our own guess, so its overall size is open to change
    updates: jax.Array  # since the last restart
    keepsake: Keepsake
    # With both bounds and constraints: the part of the plane that `held` leaves.
    face: Plane | None = None

    @property
    def dimension(self) -> jax.Array:
        return self.freedom - (0 if self.held is None else jnp.sum(self.held, dtype=jnp.int32))

    def tangent(self, vector: jax.Array) -> jax.Array:
        """The projection onto the plane, which must not leave rounding where that is one point."""
        vector = self.plane.tangent(vector)
        return jnp.where(self.freedom > 0, vector, 0) if self.plane.offsets.size else vector

    def free(self, vector: jax.Array) -> jax.Array:
        """The part of a vector, or of a matrix's rows, that H acts on."""
        if self.face is not None:
            # A variable on its bound may have an infinite gradient, even if others hold it there.
            vector = self.face.tangent(jnp.where(jnp.isinf(vector), 0, vector))
            return jnp.where(self.dimension > 0, vector, 0)
        return self.tangent(vector if self.held is None else jnp.where(self.held, 0, vector))

    def holding(self, held: jax.Array, x: jax.Array) -> "Metric":
        """With other variables held. The matrix is the caller's to sweep."""
        return self.replace(held=held, face=self.face and self.plane.face(held, x))

    def times(self, vector: jax.Array) -> jax.Array:
        """H times a free vector."""
        return self.free(matmul(self.matrix, vector))

    def plus(self, *terms: tuple[jax.Array | float, jax.Array]) -> "Metric":
        """H + Σ weight · vvᵀ, which stays symmetric to the last bit."""
        matrix = self.matrix
        for weight, vector in terms:
            matrix = matrix + weight * jnp.outer(vector, vector)
        return self.replace(matrix=matrix)

    def with_determinant_times(self, ratio: jax.Array, power: jax.Array | int = 1) -> "Metric":
        if self.log_det is None:
            return self
        return self.replace(log_det=self.log_det + jnp.asarray(power, ratio.dtype) * jnp.log(ratio))

    def scaled(self, factor: jax.Array) -> "Metric":
        """factor · H. Between held variables the matrix holds an inverse."""
        weights = factor
        if self.held is not None:
            alike = self.held[None] == self.held[:, None]
            weights = jnp.where(alike, jnp.where(self.held, 1 / factor, factor), 1)
        scaled = self.replace(matrix=weights * self.matrix)
        return scaled.with_determinant_times(factor, self.dimension)

    def first_size(self, shortfall: jax.Array) -> jax.Array:
        """What to scale a guess by, when its first step shows it `shortfall` times too small.

        That step sees mostly the steepest curvature, and updates mend a metric that is too large
        far sooner than one that is too small. So the guess is shrunk only reluctantly.
        """
        size = jnp.clip(1, shortfall, 100 * shortfall)
        return jnp.where(self.guessed & (self.updates == 0) & is_positive(size), size, 1)

    def restarted(self, scales: jax.Array, x: jax.Array) -> "Metric":
        """The diagonal metric with these errors, on the same plane."""
        matrix, log_det, _ = Factor(scales).restrict(self.plane, x)
        released = self if self.held is None else self.holding(jnp.zeros_like(self.held), x)
        return released.replace(
            matrix=matrix,
            log_det=None if self.log_det is None else log_det,
            updates=jnp.int32(0),
            keepsake=self.kept(),
        )

    def kept(self) -> Keepsake:
        """The better of the present metric and the keepsake."""
        matrix = self.matrix
        if self.held is not None:
            matrix = jnp.where(self.held[None] | self.held[:, None], 0, matrix)
        # A metric that rounding has made indefinite is not worth keeping.
        diagonal = diagonal_of(matrix)
        sound = jnp.min(diagonal) >= -1e-3 * jnp.max(diagonal)
        credit = jnp.where(sound, jnp.clip(self.updates, 1, self.dimension), 0)
        present = Keepsake(matrix, self.log_det, credit)
        return select(self.keepsake.credit > 0, self.keepsake, present)

    def counted(self) -> "Metric":
        return self.replace(updates=self.updates + 1)

    def guarded(self, state: State, step: jax.Array, learning: jax.Array | bool = True) -> "Metric":
        """See to the keepsake, before learning from a step away from the iterate."""
        # Reading the state's own copy of H would keep XLA from updating this one in place.
        state = state.replace(method=state.method.replace(metric=self))
        eps, size = state.layout.eps, relative_size(state, step)
        gain = abs(vectors.dot(self.free(state.current.g), step))
        noise = jnp.maximum(state.noise, eps**1.4 * state.method.outlook.scale)
        real = gain > noise
        rounding = ~real & ((size <= eps**0.7) | (gain <= eps**0.6 * noise))
        keepsake = branch(
            learning & rounding & (self.keepsake.credit <= 0),
            lambda keepsake: self.replace(keepsake=keepsake).kept(),
            self.keepsake,
        )
        spent = jnp.where(size > eps**0.25, 0, jnp.maximum(keepsake.credit - 1, 0))
        credit = jnp.where(learning & real, spent, keepsake.credit)
        # XLA copies H unless it knows that the keepsake is made before the update.
        matrix, credit = jax.lax.optimization_barrier((self.matrix, credit))
        return self.replace(matrix=matrix, keepsake=keepsake.replace(credit=credit))


def diagonal_of(matrix: jax.Array) -> jax.Array:
    """`jnp.diag`, in operations that one kernel can hold."""
    return jax.lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])
