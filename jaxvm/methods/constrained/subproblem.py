"""SQP's quadratic model: the step that minimizes it, and the update of its Hessian.

With H = JJᵀ for the Lagrangian's inverse Hessian, and d = Jz, the model g·d + ½ d·H⁻¹d becomes
(Jᵀg)·z + ½ z·z. Its constraints are the linearized ones, which are elastic, and the bounds.

J takes the BFGS update in product form (Brodlie, Gourlay and Greenstadt, 1973), in which rounding
cannot make H indefinite. In J's own coordinates the old Hessian is the identity, so no system has
to be solved.
"""

import jax
import jax.numpy as jnp

from jaxvm.methods.constrained.method import LinearizedPoint
from jaxvm.methods.constrained.optimality import ROUNDING_UNITS, Tolerances, positive_or_one
from jaxvm.space.feasible import elimination, quadratic
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.general import Rows
from jaxvm.staging.kernels.eligibility import LIBRARY_REDUCTION
from jaxvm.staging.linalg import matmul
from jaxvm.staging.records import Record

# Powell's damping: the curvature along a step may fall to this share of the model's, and no lower.
DAMPING = 0.2
# The most by which all of H is rescaled after the first step, and enlarged after a later one.
FIRST_RESCALING, RESCALING = 1e3, 10


class Step(Record):
    """A solution of the subproblem, at which g + H⁻¹d = Aᵀλ + ν."""

    direction: jax.Array  # d
    whitened: jax.Array  # z
    multipliers: jax.Array  # λ
    bound_multipliers: jax.Array  # ν: positive at a lower bound, negative at an upper
    relaxed: jax.Array  # the constraints whose multipliers are at their caps, and so are not met
    active: jax.Array  # over the constraints, and then any bounds

    @classmethod
    def none(cls, x: jax.Array, rows: Rows, box: Box | None) -> "Step":
        zeros, none = jnp.zeros_like(x), jnp.zeros(rows.count, x.dtype)
        active = jnp.zeros(rows.count + (0 if box is None else x.size), bool)
        return cls(zeros, zeros, none, zeros, jnp.zeros(rows.count, bool), active)


def solve(
    point: LinearizedPoint,
    rows: Rows,
    box: Box | None,
    factor: jax.Array,
    caps: jax.Array,
    tilts: jax.Array,
    likely: jax.Array,
    vectors: jax.Array,
) -> tuple[Step, jax.Array]:
    """The step from a point, given J and the most that each multiplier may be.

    Also projects the rows of `vectors`, each a z, onto the tangent plane of the active constraints.
    """
    x, count, limits = point.x, rows.count, Tolerances.of(point.x)
    matrix, lower = _product(point.jacobian, factor), -point.values
    upper = jnp.where(rows.is_equality, lower, jnp.inf)
    terms = matmul(abs(point.jacobian), abs(x))
    if box is not None:
        bounds = (
            factor,
            box.lower - x,
            box.upper - x,
            jnp.full_like(x, jnp.inf),
            abs(x),
            jnp.zeros_like(x),
        )
        pairs = zip((matrix, lower, upper, caps, terms, tilts), bounds, strict=True)
        matrix, lower, upper, caps, terms, tilts = map(jnp.concatenate, pairs)

    lengths = positive_or_one(jnp.linalg.norm(matrix, axis=1))
    program = quadratic.Quadratic(
        gradient=matmul(point.g, factor),
        rows=matrix / lengths[:, None],
        lower=lower / lengths,
        upper=upper / lengths,
        cap=caps * lengths,
        slack=min(ROUNDING_UNITS * limits.eps, limits.feasible) / 2 * terms / lengths,
        tilt=tilts,
        likely=likely,
    )
    found, projected = elimination.solve(program, rows.linear + rows.equalities, vectors)
    multipliers = found.multipliers / lengths
    step = Step(
        direction=matmul(factor, found.step),
        whitened=found.step,
        multipliers=multipliers[:count],
        bound_multipliers=jnp.zeros_like(x) if box is None else multipliers[count:],
        relaxed=found.relaxed[:count],
        active=found.active,
    )
    return step, projected


def _product(a: jax.Array, b: jax.Array) -> jax.Array:
    """A small product is taken row by row, which XLA does not hand to a library."""
    if 0 < a.size < LIBRARY_REDUCTION:
        return jax.lax.map(lambda row: matmul(row, b), a)
    return matmul(a, b)


def updated(
    factor: jax.Array,
    whole: jax.Array,
    length: jax.Array,
    change: jax.Array,
    first: jax.Array,
    cut: jax.Array,
) -> jax.Array:
    """J after a step of `length` times J·`whole`, over which ∇L changed by `change`.

    A step that had to be `cut` is no reason to take longer ones, whatever its curvature: it may
    have run into a constraint that L does not hold yet.
    """
    s, y = length * whole, matmul(change, factor)
    ss, sy, yy = matmul(s, s), matmul(s, y), matmul(y, y)
    # BFGS is slow to mend an H that is too small, as huge early multipliers leave it (Al-Baali).
    scale = jnp.where(
        first,
        jnp.clip(jnp.sqrt(ss / yy), jnp.minimum(length, 1 / FIRST_RESCALING), FIRST_RESCALING),
        jnp.clip(ss / sy, 1, RESCALING),
    )
    scale = jnp.where(sy > 0, scale, jnp.where(yy == 0, RESCALING, 1))
    root = jnp.sqrt(jnp.where(cut, jnp.minimum(scale, 1), scale))
    rescaled, s, y, ss = factor * root, s / root, y * root, ss / root**2

    least = jnp.where(cut & (sy < DAMPING * ss), ss, DAMPING * ss)
    share = jnp.where(sy < least, (ss - least) / (ss - sy), 1)
    y, sy = share * y + (1 - share) * s, jnp.maximum(sy, least)
    turn = s / (jnp.sqrt(ss) * jnp.sqrt(sy)) - y / sy
    usable = jnp.isfinite(matmul(turn, turn))
    return jnp.where(usable, rescaled + jnp.outer(matmul(rescaled, s), turn), factor)
