"""A metric as a square root, in which form constraints can be imposed without spoiling it."""

import jax
import jax.numpy as jnp

from jaxvm.space import vectors
from jaxvm.space.feasible.plane import Plane
from jaxvm.staging.kernels.eligibility import SMALL_ARRAY
from jaxvm.staging.linalg import matmul
from jaxvm.staging.records import Record


class Spectrum(Record):
    """A non-negative matrix as S V diag(values) Vᵀ S, where S scales its diagonal to one.

    The scaling makes the rank independent of the variables' units. Zeros of S and of the values
    are marked and replaced by ones, so that the factors can be inverted.
    """

    scales: jax.Array
    axes: jax.Array
    values: jax.Array
    empty: jax.Array  # the variables whose rows are zero
    null: jax.Array  # the axes whose values are zero
    finite: jax.Array
    symmetric: jax.Array
    non_negative: jax.Array

    @property
    def factor(self) -> "Factor":
        root = self.axes * jnp.sqrt(self.values)[None]
        return Factor(self.scales, root, jnp.sum(jnp.log(self.values)))


@jax.jit
def decompose(matrix: jax.Array) -> Spectrum:
    eps, diagonal = float(jnp.finfo(matrix.dtype).eps), jnp.diagonal(matrix)
    empty = diagonal == 0
    scales = jnp.where(empty, 1, jnp.sqrt(abs(diagonal)))
    unit = matrix / scales[None] / scales[:, None] + jnp.diag(empty.astype(matrix.dtype))
    values, axes = jnp.linalg.eigh(jnp.where(jnp.isfinite(unit), unit, 0))
    null = values <= 8 * eps * values[-1]
    # A computed inverse or projection misses symmetry and sign by far more than one rounding.
    slack = eps**0.5
    stray = jnp.any(empty[None] & (abs(unit) > slack) & ~jnp.eye(len(unit), dtype=bool))
    return Spectrum(
        scales=scales,
        axes=axes,
        values=jnp.where(null, 1, values),
        empty=empty,
        null=null,
        finite=jnp.all(jnp.isfinite(matrix)),
        symmetric=jnp.all(abs(unit - unit.T) <= 8 * slack),
        non_negative=(values[0] >= -slack * values[-1]) & ~stray,
    )


class Factor(Record):
    """A positive metric G Gᵀ, with G = diag(scales) · root. Without a root it is diagonal."""

    scales: jax.Array
    root: jax.Array | None = None
    root_log_det: jax.Array | None = None  # of root · rootᵀ

    def restrict(self, plane: Plane, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """H − HAᵀ(AHAᵀ)⁻¹AH, the log of its non-zero eigenvalues' product, and a feasible x.

        x moves to the point of the plane that is nearest in the metric.
        """
        scales, normals, offsets = self.scales, plane.normals, plane.offsets
        fixed = jnp.zeros(x.shape, bool) if plane.fixed is None else plane.fixed
        if self.root is None or self.root_log_det is None:
            log_det = 2 * jnp.sum(jnp.where(fixed, 0, jnp.log(scales)))
            root = jnp.diag(jnp.where(fixed, 0, scales))
            if not offsets.size:
                return root * root, log_det, x
        else:
            log_det = 2 * jnp.sum(jnp.log(scales)) + self.root_log_det
            root = scales[:, None] * self.root
            if plane.fixed is not None:
                normals = jnp.concatenate([jnp.diag(fixed.astype(x.dtype)), normals])
                offsets = jnp.concatenate([jnp.where(fixed, x, 0), offsets])

        (root, log_det, moved), _ = jax.lax.scan(_impose, (root, log_det, x), (normals, offsets))
        matrix = _square(jnp.where(fixed[:, None], 0, root))
        return (matrix + matrix.T) / 2, log_det, plane.nearest(jnp.where(fixed, x, moved))


def _square(root: jax.Array) -> jax.Array:
    if root.size > SMALL_ARRAY:
        return matmul(root, root.T)
    # A product of two matrices would keep a small solve from becoming one native function.
    return jax.lax.map(lambda row: matmul(root, row), root)


def _impose(
    carry: tuple[jax.Array, jax.Array, jax.Array], constraint: tuple[jax.Array, jax.Array]
) -> tuple[tuple[jax.Array, jax.Array, jax.Array], None]:
    """Take one unit normal, orthogonal to the earlier ones, out of the root's range."""
    (root, log_det, x), (normal, offset) = carry, constraint
    image = matmul(normal, root)
    size = vectors.norm(image)
    size = jnp.where(size > 0, size, 1)
    column = matmul(root, image / size)
    return (
        root - jnp.outer(column, image / size),
        log_det - 2 * jnp.log(size),
        x - column / size * (vectors.dot(normal, x) - offset),
    ), None
