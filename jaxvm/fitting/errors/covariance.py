"""The covariance from the curvature at a minimum, and the reasons not to trust it.

Every matrix is scaled to a unit diagonal before it is judged, so that nothing depends on the units
of the parameters. Fixed variables, and those on a bound, are held where they are.
"""

import enum
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxvm.methods.least_squares.linearization import Linearization, rank_threshold
from jaxvm.space.feasible.plane import Plane
from jaxvm.space.feasible.region import Region
from jaxvm.staging.control import first_of
from jaxvm.staging.linalg import eigen, matmul, singular
from jaxvm.staging.records import Record


class Flaw(enum.IntEnum):
    """What is wrong with a covariance."""

    NONE = 0
    NOT_FINITE = 1
    INDEFINITE = 2
    SINGULAR = 3
    NO_SCATTER = 4
    FAR = 5
    UNCONFIRMED = 6
    BAD_ERRORDEF = 7
    NARROW_LOSS = 8
    CLAMPED = 9


def first_flaw(*cases: tuple[jax.Array, Flaw | jax.Array]) -> jax.Array:
    return first_of(*cases, otherwise=Flaw.NONE)


class Curvature(Record):
    """The shape of a minimum. Along each column of `root`, fun rises by one."""

    root: jax.Array  # W, with WWᵀ = 2H⁻¹ in the directions that are free and determined
    scale: jax.Array  # √(Hᵢᵢ/2), or a positive stand-in
    undetermined: jax.Array
    flaw: jax.Array
    spread: jax.Array | None = None  # M, if fun is no likelihood: the covariance is errordef · WMWᵀ

    @property
    def flawed(self) -> jax.Array:
        return self.flaw != Flaw.NONE.value

    def covariance(self, errordef: jax.Array) -> jax.Array:
        left = self.root if self.spread is None else matmul(self.root, self.spread)
        matrix = without(errordef * matmul(left, self.root.T), self.undetermined)
        meaningless = (self.flaw == Flaw.NOT_FINITE.value) | (self.flaw == Flaw.INDEFINITE.value)
        return jnp.where(meaningless, jnp.nan, matrix)

    def error_root(self) -> jax.Array:
        """A root of the covariance, for an errordef of one."""
        if self.spread is None:
            return self.root
        values, vectors = jnp.linalg.eigh(self.spread)
        return matmul(self.root, vectors * jnp.sqrt(jnp.maximum(values, 0))[..., None, :])

    def distance(self, gradient: jax.Array) -> jax.Array:
        """How far fun is expected to lie above its minimum: g·H⁻¹g / 2."""
        moving = jnp.any(self.root != 0, axis=1)
        edm = jnp.sum(matmul(jnp.where(moving, gradient, 0), self.root) ** 2) / 4
        return jnp.where(self.flaw == Flaw.NOT_FINITE.value, jnp.nan, edm)


def without(covariance: jax.Array, undetermined: jax.Array) -> jax.Array:
    """An undetermined parameter has infinite variance, and no covariance with the others."""
    covariance = jnp.where(undetermined[None] | undetermined[:, None], jnp.nan, covariance)
    return jnp.where(jnp.diag(undetermined), jnp.inf, covariance)


class Assessment(Record):
    curvature: Curvature
    covariance: jax.Array
    edm: jax.Array
    valid: jax.Array
    coarse: jax.Array  # float32 is not enough
    runaways: jax.Array  # the parameters that were on their way to infinity
    patterned: jax.Array | None = None  # the residuals, where they have an order


def assess(
    curvature: Curvature,
    gradient: jax.Array,
    success: jax.Array,
    errordef: jax.Array,
    noise: jax.Array,
) -> Assessment:
    """Judge a fit, where `noise` is the largest change of fun that may be only rounding."""
    edm = curvature.distance(gradient)
    flaw = first_flaw(
        (curvature.flawed, curvature.flaw),
        (~((errordef >= 0) & (errordef < jnp.inf)), Flaw.BAD_ERRORDEF),
        (~(edm <= jnp.maximum(0.01 * errordef, noise)), Flaw.FAR),
    )
    curvature = curvature.replace(flaw=flaw)
    valid = success & ~curvature.flawed
    covariance, no_runaways = curvature.covariance(errordef), jnp.zeros(gradient.shape, bool)
    return Assessment(curvature, covariance, edm, valid, jnp.bool(False), no_runaways)


def held_at(region: Region, x: jax.Array) -> Region:
    """The region as the covariance sees it, with every variable that cannot move marked fixed."""
    if region.box is not None:
        region = region.holding(region.on_bound(x))
    return region if region.constraints is None else region.holding(region.immobile(x))


def from_hessian(
    hessian: jax.Array,
    gradient: jax.Array,
    x: jax.Array,
    region: Region,
    errordef: jax.Array,
    eps: float,
    products: Callable[[jax.Array, jax.Array], jax.Array] | None = None,
) -> Curvature:
    """`products(x, rows)` multiplies each row by the Hessian at x, without forming that."""
    diagonal = abs(jnp.diag(hessian)) / 2
    scale = region.complete(jnp.where(jnp.isfinite(diagonal), jnp.sqrt(diagonal), 0))
    plane = held_at(region, x).steps(x, scale)
    if plane.fixed is not None:
        hessian = jnp.where(plane.fixed[None] | plane.fixed[:, None], 0, hessian)
    finite = jnp.all(jnp.isfinite(hessian))
    matrix = jnp.where(finite, hessian / 2 / scale[None] / scale[:, None], 0)
    matrix = plane.tangent(plane.tangent(matrix).T)
    # An entry this large already makes the matrix indefinite; a larger one would drown the rest.
    matrix = jnp.clip(matrix, -4 * x.size, 4 * x.size)
    values, vectors = eigen(matrix + _complement(plane))

    # Beside a curved valley of minima, the curvature along it is in proportion to the gradient.
    reach = jnp.linalg.norm(scale * x) + jnp.sqrt(errordef)
    offset = jnp.linalg.norm(plane.tangent(gradient / scale)) / reach
    threshold, vectors = eps**0.7 + jnp.fmin(10 * offset, 1e-4), plane.tangent(vectors.T).T
    kept = values > threshold
    if products is not None:
        # A product with a flat direction cancels in each term, before a long sum can round it. So
        # a small eigenvalue is no rounding if that second measurement finds it too. It is taken
        # one Newton step on, at the floor of any such valley.
        rows = vectors.T / scale[None]
        slopes = jnp.sum(jnp.where(rows == 0, 0, rows * gradient[None]), axis=1)
        floor = region.clip(x - matmul(jnp.where(kept, slopes / (2 * values), 0), rows))
        again = jnp.sum(jnp.where(rows == 0, 0, rows * products(floor, rows)), axis=1) / 2
        confirmed = (abs(again - values) < again / 4) & (again > 2 * eps * jnp.max(values))
        values, kept = jnp.where(confirmed & ~kept, again, values), kept | confirmed
    curvature = _invert(values, vectors, threshold, scale, kept)
    return curvature.replace(
        undetermined=curvature.undetermined & finite,
        flaw=first_flaw(
            (~finite, Flaw.NOT_FINITE),
            (jnp.any(values < -10 * threshold), Flaw.INDEFINITE),
            (finite, curvature.flaw),
        ),
    )


def from_jacobian(point: Linearization, region: Region) -> Curvature:
    """For a sum of squares, with 2JᵀJ in place of the Hessian."""
    scale = region.complete(jnp.where(point.finite, point.columns, 0))
    plane = held_at(region, point.x).steps(point.x, scale)
    matrix = plane.tangent(jnp.where(point.finite, point.factor / scale[None], 0))
    values, vectors = singular(jnp.vstack([matrix, _complement(plane)]))
    values, threshold = values**2, rank_threshold(point) ** 2
    curvature = _invert(values, plane.tangent(vectors.T).T, threshold, scale, values > threshold)
    return curvature.replace(
        undetermined=curvature.undetermined & point.finite,
        flaw=first_flaw((~point.finite, Flaw.NOT_FINITE), (point.finite, curvature.flaw)),
    )


def _complement(plane: Plane) -> jax.Array:
    """Unit curvature in the forbidden directions, which sets them apart from undetermined ones."""
    projector = plane.projector()
    return jnp.eye(len(projector), dtype=projector.dtype) - projector


def _invert(
    values: jax.Array, vectors: jax.Array, threshold: jax.Array, scale: jax.Array, kept: jax.Array
) -> Curvature:
    root = jnp.where(kept, vectors / jnp.sqrt(values)[None], 0)
    # A parameter is undetermined if the flat directions would dominate its variance, even with all
    # the curvature that rounding could hide.
    share = jnp.sum(jnp.where(kept, 0, vectors**2), axis=1)
    undetermined = share > jnp.minimum(threshold * jnp.sum(root**2, axis=1), 0.1 / len(values))
    flaw = first_flaw((~jnp.all(kept), Flaw.SINGULAR))
    return Curvature(root / scale[:, None], scale, undetermined, flaw)


@jax.jit
def standard_deviations(covariance: jax.Array) -> jax.Array:
    """The roots of the diagonal, with a zero derivative where it is zero, infinite or NaN."""
    variances = jnp.diagonal(covariance, axis1=-2, axis2=-1)
    ordinary = (variances > 0) & (variances < jnp.inf)
    return jnp.where(ordinary, jnp.sqrt(jnp.where(ordinary, variances, 1)), variances)


@jax.jit
def correlations(covariance: jax.Array) -> jax.Array:
    """A parameter with no variance is uncorrelated with the rest."""
    errors = standard_deviations(covariance)
    errors = jnp.where((errors > 0) & (errors < jnp.inf), errors, 1)
    matrix = covariance / errors[..., :, None] / errors[..., None, :]
    return jnp.where(jnp.eye(matrix.shape[-1], dtype=bool), 1, matrix)
