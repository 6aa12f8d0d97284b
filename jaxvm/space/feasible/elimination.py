"""A `quadratic` program with many equalities, solved in the few directions that they leave.

One LU factorization of the equalities' rows gives a basis Z of their null space, and the shortest
step u that meets them (Nocedal and Wright, sections 15.3 and 16.2). The active-set method then
works on z = Zw + αu. There the equalities are a single elastic row, α = 1: if they cannot all be
met, each is approached by the same share.
"""

import jax
import jax.numpy as jnp

from jaxvm.space.feasible import quadratic
from jaxvm.space.feasible.quadratic import Quadratic, Solution
from jaxvm.staging.control import when
from jaxvm.staging.linalg import matmul

# With fewer equalities than this, their pivots take less time than a factorization.
MANY = 64
# So many of them may repeat the others. Each leaves one more direction.
SPARE = 16
# Up to this many variables, it is affordable to relax the equalities one by one.
SMALL = 500
# A pivot, or a row within the null space, is zero if it is below ε to this power.
NEGLIGIBLE = 0.75


def solve(program: Quadratic, count: int, vectors: jax.Array) -> tuple[Solution, jax.Array]:
    """For a program whose first `count` rows are equalities.

    Also projects the rows of `vectors` onto the null space of the active rows.
    """

    def by_pivots(_: object = None) -> tuple[Solution, jax.Array]:
        found = quadratic.solve(program)
        return found.replace(null=None), _projected(vectors, found.null)

    size = program.gradient.size
    if not MANY <= count < size:
        return by_pivots()
    found, repeats = _by_elimination(program, count)
    unfit = (repeats > SPARE) | (jnp.any(found.relaxed[:count]) & (size <= SMALL))
    return when(unfit, by_pivots, (found.replace(null=None), _projected(vectors, found.null)))


def _projected(vectors: jax.Array, null: jax.Array) -> jax.Array:
    # Row by row, which XLA does not hand to a library.
    return jax.lax.map(lambda vector: matmul(matmul(null, vector), null), vectors)


def _by_elimination(program: Quadratic, count: int) -> tuple[Solution, jax.Array]:
    """The solution, and the number of equalities that repeat others."""
    eps = float(jnp.finfo(program.gradient.dtype).eps)
    equalities = jax.tree.map(lambda rows: rows[:count], program.replace(gradient=None))
    others = jax.tree.map(lambda rows: rows[count:], program.replace(gradient=None))
    factors, _, order = jax.lax.linalg.lu(equalities.rows.T)
    # With 1 in place of its pivot, a repeated row becomes one whose value may be anything.
    repeated = abs(jnp.diagonal(factors)) <= eps**NEGLIGIBLE
    square = jnp.where(jnp.diag(repeated), 1, factors[:count])
    basis, distance = _basis(square, factors[count:], order, repeated, equalities.lower)

    rows = matmul(others.rows, basis)
    lengths = jnp.linalg.norm(rows, axis=1)
    constant = lengths <= eps**NEGLIGIBLE
    lengths = jnp.where(constant, 1, lengths)
    cap = matmul(equalities.cap, abs(equalities.lower)) / distance
    last = (jnp.arange(basis.shape[1]) == basis.shape[1] - 1).astype(basis.dtype)
    reduced = quadratic.solve(
        Quadratic(
            gradient=matmul(program.gradient, basis),
            rows=jnp.vstack([jnp.where(constant[:, None], 0, rows / lengths[:, None]), last]),
            lower=jnp.append(others.lower / lengths, distance),
            upper=jnp.append(others.upper / lengths, distance),
            cap=jnp.append(others.cap * lengths, jnp.where(distance > 0, cap, jnp.inf)),
            slack=jnp.append(others.slack / lengths, 0 * distance),
            tilt=jnp.append(others.tilt, 0 * distance),
            likely=jnp.append(others.likely, True),
        )
    )

    step, known = matmul(basis, reduced.step), reduced.multipliers[:-1] / lengths
    normal = (step + program.gradient - matmul(known, others.rows))[order[:count], None]
    multipliers = _solved(square, _solved(square, normal, lower=True), lower=False)[:, 0]
    missed = abs(matmul(equalities.rows, step) - equalities.lower)
    contradicted = repeated & (missed > equalities.slack + eps**0.5 * jnp.linalg.norm(step))
    found = Solution(
        step=step,
        multipliers=jnp.concatenate([jnp.where(repeated, 0, multipliers), known]),
        active=jnp.concatenate([~repeated, reduced.active[:-1]]),
        relaxed=jnp.concatenate([contradicted | reduced.relaxed[-1], reduced.relaxed[:-1]]),
        null=matmul(reduced.null, basis.T),
    )
    return found, jnp.sum(repeated)


def _basis(
    square: jax.Array, rest: jax.Array, order: jax.Array, repeated: jax.Array, values: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The columns of Z, with zeros for the spare ones that are unused, and then u/|u|. Also |u|.

    The rows' transpose, permuted to this `order`, is LU. `square` holds U and the top of L.
    """
    free, dtype = len(rest), rest.dtype
    places = jnp.where(repeated, jnp.cumsum(repeated) - 1, -1)
    spare = places[:, None] == jnp.arange(SPARE, dtype=places.dtype)[None]
    sides = jnp.column_stack([spare.astype(dtype), jnp.where(repeated, 0, values)])
    sides = jnp.hstack([-rest.T, _solved(square, sides, lower=False, transpose=True)])
    top = _solved(square, sides, lower=True, transpose=True)
    columns = jnp.vstack([top, jnp.eye(free, free + SPARE + 1, dtype=dtype)])[jnp.argsort(order)]

    used = jnp.concatenate([jnp.ones(free, bool), jnp.any(spare, axis=0)])
    null = jnp.linalg.qr(columns[:, :-1])[0]
    null = jnp.where(used[None, : null.shape[1]], null, 0)
    shortest = columns[:, -1]
    for _ in range(2):  # Once leaves the rounding of a step that may be far longer.
        shortest -= matmul(null, matmul(shortest, null))
    distance = jnp.linalg.norm(shortest)
    return jnp.column_stack([null, shortest / jnp.where(distance > 0, distance, 1)]), distance


def _solved(square: jax.Array, sides: jax.Array, lower: bool, transpose: bool = False) -> jax.Array:
    """A solve with L, or with U."""
    return jax.lax.linalg.triangular_solve(
        square, sides, left_side=True, lower=lower, transpose_a=transpose, unit_diagonal=lower
    )
