"""The solver's metric as a preconditioner M, which also says when a residual is small."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxvm.machine.result import Result
from jaxvm.space import vectors
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector
from jaxvm.staging.control import repeat
from jaxvm.staging.linalg import matmul
from jaxvm.staging.records import Record

# So many random products measure the rows of HM to within a factor of about `ROW_NOISE`.
PROBES = 6
ROW_NOISE = 5

# A learned metric is left alone if its rows differ by no more than this.
ROW_SPREAD = 300
# Each sweep at least halves the logarithm of the spread.
MOST_SWEEPS = 10


class Preconditioner(Record):
    """A positive estimate of H⁻¹."""

    diagonal: Vector
    matrix: jax.Array | None
    doubtful: jax.Array

    @classmethod
    def of(cls, result: Result, layout: Layout) -> "Preconditioner":
        if result.state is None:
            return cls(vectors.full_like(layout.pack(result.x), 1), None, jnp.bool(False))
        learned = result.hess_inv
        if not isinstance(learned, jax.Array):
            # L-BFGS's H0 has learned from every step. Its m pairs change that by a matrix of rank
            # 2m, so they could save only 2m iterations, and would add to the cost of the others.
            # But a restart, which is common at the very end, puts a rough guess in its place.
            return cls(
                result.state.method.inverse_curvatures(), None, result.state.progress.restarts > 0
            )
        # A residual would go unseen in a direction that the metric has closed.
        diagonal = jnp.diag(learned)
        floor = jnp.where(diagonal > 0, layout.eps**0.5 * diagonal, nonzero(jnp.max(diagonal)))
        return cls(diagonal + floor, learned + jnp.diag(floor), jnp.bool(False))

    def __call__(self, residual: Vector) -> Vector:
        return self.diagonal * residual if self.matrix is None else matmul(self.matrix, residual)

    @property
    def scale(self) -> Vector:
        return vectors.blockwise(jnp.sqrt, self.diagonal)

    def random_rhs(self, seed: int | jax.Array) -> Vector:
        """A right side with a like share in every variable, as the metric measures them."""
        blocks, structure = jax.tree.flatten(self.scale)
        seeds = jnp.asarray(seed, jnp.uint32) * len(blocks)
        parts = [vectors.noise(scale, seeds + i) / scale for i, scale in enumerate(blocks)]
        return jax.tree.unflatten(structure, parts)

    def checked_against(self, product: Callable[[Vector], Vector]) -> "Preconditioner":
        """The metric, rescaled by Ruiz's iteration if it has missed the variables' scales.

        A solve that starts at its minimum learns nothing. Residuals in some variables could then
        look negligible only because of their units.

        A metric that one gentle sweep does not mend has nothing worth keeping, and is evened out
        fully. Less would not do: in a coupled problem, a row shows only the root of its error.
        """

        def sweep(carry: tuple) -> tuple:
            metric, _, count = carry
            rows = metric._row_sizes(product)
            largest = vectors.max_norm(rows)
            smallest = 1 / vectors.max_norm(vectors.where(rows > 0, 1 / rows, 0))
            allowed = jnp.where(metric.doubtful, ROW_NOISE, ROW_SPREAD)
            uneven = (largest > allowed * smallest) & (largest < jnp.inf)
            doubtful = metric.doubtful | (count > 0)
            middle = jnp.sqrt(largest) * jnp.sqrt(smallest)
            gentle = vectors.blockwise(jnp.clip, rows, middle / ROW_NOISE, middle * ROW_NOISE)
            wanted = vectors.where(doubtful, middle, gentle)
            factors = vectors.where(uneven & (rows > 0), wanted / rows, 1)
            return metric._times(factors).replace(doubtful=doubtful), uneven, count + 1

        return repeat(lambda carry: carry[1] & (carry[2] < MOST_SWEEPS), sweep, (self, True, 0))[0]

    def _row_sizes(self, product: Callable[[Vector], Vector]) -> Vector:
        """Estimates of the lengths of HM's rows, in the metric's units, up to a common factor."""

        def add_probe(seed: jax.Array, sizes: Vector) -> Vector:
            return sizes + abs(self.scale * product(self(self.random_rhs(seed))))

        return jax.lax.fori_loop(0, PROBES, add_probe, vectors.full_like(self.diagonal, 0))

    def _times(self, factors: Vector) -> "Preconditioner":
        """The metric with its diagonal multiplied by `factors`, and the same correlations."""
        matrix = self.matrix
        if matrix is not None:
            matrix = matrix * jnp.outer(jnp.sqrt(factors), jnp.sqrt(factors))
        return self.replace(diagonal=self.diagonal * factors, matrix=matrix)


def nonzero(value: jax.Array) -> jax.Array:
    return jnp.where(value == 0, 1, value)
