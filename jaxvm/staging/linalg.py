"""Products in full precision, and QR, singular and eigenvalue decompositions.

A call to LAPACK costs more than all the arithmetic on a small matrix, and keeps the loop around it
from becoming one native function. So small matrices are decomposed here, by plain operations.
On a GPU their loops would wait for the host at each pass, so the library serves at every size.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxvm.staging.control import by_platform, repeat
from jaxvm.staging.kernels.eligibility import SMALL_ARRAY
from jaxvm.staging.sharding import on_current_mesh


def in_full_precision(product: Callable[..., jax.Array], *factors: jax.Array) -> jax.Array:
    """`product(*factors, precision=...)`, with no factor rounded.

    An accelerator's default rounds those of a float32 product to 11 bits or fewer. A CPU's rounds
    none, and if asked for more, XLA may multiply a matrix by a vector in a loop ten times as slow.
    """
    return jax.lax.platform_dependent(
        *on_current_mesh(factors),
        cpu=functools.partial(product, precision=jax.lax.Precision.DEFAULT),
        default=functools.partial(product, precision=jax.lax.Precision.HIGHEST),
    )


@functools.partial(jax.jit, inline=True)  # so that each pair of shapes is traced once
def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    return in_full_precision(jnp.matmul, a, b)


FEW_COLUMNS = 10
MAX_SWEEPS = 30


def triangle(columns: jax.Array, *, alone: bool = False) -> jax.Array:
    """The square factor R of a matrix QR, whose columns are given as rows.

    `alone` says that no loop is compiled around it. LAPACK, which needs no compiling, then wins.
    """
    if alone or len(columns) > FEW_COLUMNS + 1 or columns.size > SMALL_ARRAY:
        return _library_triangle(columns)
    return by_platform(_gram_schmidt, _library_triangle, columns)


def singular(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The singular values of a square or tall matrix, in any order, and V."""
    if matrix.shape[1] > FEW_COLUMNS:
        return _library_singular(matrix)
    return by_platform(_jacobi, _library_singular, matrix)


def eigen(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvalues of a symmetric matrix, in any order, and its eigenvectors as columns."""
    if len(matrix) > FEW_COLUMNS:
        return jnp.linalg.eigh(matrix)
    # Shifted to be non-negative, it has its eigenvectors for singular vectors.
    _, vectors = singular(
        matrix + jnp.linalg.norm(matrix) * jnp.eye(len(matrix), dtype=matrix.dtype)
    )
    return jnp.sum(vectors * matmul(matrix, vectors), axis=0), vectors


def _library_triangle(columns: jax.Array) -> jax.Array:
    factor = jnp.linalg.qr(columns.T, mode="r")
    return jnp.pad(factor, ((0, len(columns) - len(factor)), (0, 0)))


def _library_singular(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    _, values, rows = jnp.linalg.svd(matrix, full_matrices=False)
    return values, rows.T


def _gram_schmidt(columns: jax.Array) -> jax.Array:
    """In the modified form, whose R is as accurate as Householder's (Björck and Paige, 1992)."""
    count = len(columns)

    def eliminate(columns: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        column = jax.lax.dynamic_index_in_dim(columns, index, keepdims=False)
        length = jnp.sqrt(matmul(column, column))
        unit = column / jnp.where(length > 0, length, 1)
        row = jnp.where(jnp.arange(count) >= index, matmul(columns, unit), 0)
        return columns - jnp.outer(row, unit), row

    return jax.lax.scan(eliminate, columns, jnp.arange(count))[1]


def _jacobi(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    height, width = matrix.shape
    rows = _orthogonalize(jnp.hstack([matrix.T, jnp.eye(width, dtype=matrix.dtype)]), height)
    return jnp.linalg.norm(rows[:, :height], axis=1), rows[:, height:].T


def _orthogonalize(rows: jax.Array, length: int) -> jax.Array:
    """Rotate pairs of rows until their first `length` entries are orthogonal (Hestenes, 1958)."""
    count, eps = len(rows), float(jnp.finfo(rows.dtype).eps)
    negligible = (eps / 16) ** 2 * jnp.sum(rows[:, :length] ** 2)

    def rotate(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        rows, i, j, quiet, visits = carry
        a, b = (jax.lax.dynamic_index_in_dim(rows, k, keepdims=False) for k in (i, j))
        aa, bb, ab = (jnp.sum((u * v)[:length]) for u, v in ((a, a), (b, b), (a, b)))
        oblique = (abs(ab) > eps * jnp.sqrt(aa * bb)) & (jnp.minimum(aa, bb) > negligible)
        gap = (bb - aa) / 2
        root = jnp.sqrt(gap**2 + ab**2)
        tangent = jnp.where(oblique, ab / (gap + jnp.where(gap < 0, -root, root)), 0)
        cosine = 1 / jnp.sqrt(1 + tangent**2)
        rows = jax.lax.dynamic_update_index_in_dim(rows, cosine * (a - tangent * b), i, 0)
        rows = jax.lax.dynamic_update_index_in_dim(rows, cosine * (b + tangent * a), j, 0)
        i = jnp.where(j < count - 1, i, (i + 1) % (count - 1))
        j = jnp.where(j < count - 1, j + 1, i + 1)
        return rows, i, j, jnp.where(oblique, 0, quiet + 1), visits + 1

    pairs, zero = count * (count - 1) // 2, jnp.int32(0)
    if not pairs:
        return rows
    return repeat(
        lambda carry: (carry[3] < pairs) & (carry[4] < MAX_SWEEPS * pairs),
        rotate,
        (rows, zero, zero + 1, zero, zero),
    )[0]
