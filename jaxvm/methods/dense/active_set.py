"""The quasi-Newton step, and how bounds change it.

Holding variable i on a bound is Davidon's linear constraint: H ← H − Heᵢ(Heᵢ)ᵀ/Hᵢᵢ. Goodnight's
sweep operator does that, and parks what it removed in row and column i, so that a second sweep
releases the variable with its couplings intact. Each costs O(n²).

Linear constraints tie the variables together. Which bounds bind then follows from the gradient's
projection on the feasible directions, and a variable that the others leave no freedom is not swept.
"""

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.methods.dense.metric import Metric, diagonal_of
from jaxvm.space import vectors
from jaxvm.space.feasible import polytope
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.plane import is_immobile
from jaxvm.staging.control import repeat, select
from jaxvm.staging.linalg import matmul
from jaxvm.staging.records import Record


class Heading(Record):
    """The step s to the minimum of the quadratic model. It is −Hg unless a bound is in the way."""

    step: jax.Array
    dual: jax.Array  # H⁻¹s, which is then −g
    slope: jax.Array  # g·s
    length: jax.Array  # ℓ = s·H⁻¹s, the squared length in the metric
    reach: jax.Array  # the multiple of s that meets a bound
    gain: jax.Array  # g·Hg, twice the decrease expected if no bound were in the way


def newton_heading(metric: Metric, g: jax.Array) -> Heading:
    g = metric.free(g)
    step = -metric.times(g)
    slope = vectors.dot(g, step)
    return Heading(step, -g, slope, -slope, jnp.full_like(slope, jnp.inf), -slope)


def hold_binding(metric: Metric, box: Box, point: Evaluation) -> Metric:
    """Hold just those variables that the gradient presses against a bound."""
    assert metric.held is not None
    if metric.face is not None:
        binding = polytope.descent(metric.plane, box, point.x, point.g)[1]
    else:
        binding = box.blocks(point.x, -point.g)
    if metric.plane.fixed is not None:
        binding &= ~metric.plane.fixed

    def toggle(carry: tuple[jax.Array, jax.Array | None, jax.Array]) -> tuple:
        matrix, log_det, held = carry
        changing = held != binding
        if metric.face is not None:
            # Releases come first, since a variable may be unable to move until then.
            changing &= held | ~jnp.any(held & changing)
        index = jnp.argmax(changing)
        chosen = jnp.arange(held.size) == index
        matrix, pivot = sweep(matrix, index, _entry(held, index))
        if log_det is not None:
            log_det -= jnp.log(abs(pivot))
        if log_det is not None and metric.face is not None:
            # The determinant is for unit steps along the plane, which move the variable by less.
            axis = metric.holding(held & ~chosen, point.x).free(chosen.astype(pivot.dtype))
            log_det += jnp.where(_entry(held, index), -2, 2) * jnp.log(vectors.norm(axis))
        return matrix, log_det, held ^ chosen

    matrix, log_det, held = repeat(
        lambda carry: jnp.any(carry[2] != binding),
        toggle,
        (metric.matrix, metric.log_det, metric.held),
    )
    return metric.holding(held, point.x).replace(matrix=matrix, log_det=log_det)


def released(metric: Metric) -> jax.Array:
    """The better of H and its keepsake, with no variable held."""
    matrix, held = metric.kept().matrix, metric.held
    if held is None:
        return matrix

    def release(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        matrix, held = carry
        index = jnp.argmax(held)
        return sweep(matrix, index, True)[0], held & (jnp.arange(held.size) != index)

    # The keepsake has only the free block, and zero rows for what was held in its time.
    unknown = (diagonal_of(matrix) == 0)[None] & jnp.eye(held.size, dtype=bool)
    matrix = jnp.where(held[None] | held[:, None] | unknown, metric.matrix, matrix)
    return repeat(lambda carry: jnp.any(carry[1]), release, (matrix, held))[0]


def log_determinant(matrix: jax.Array) -> jax.Array:
    """That of a positive matrix, from the pivots of a sweep on every variable."""
    pivots = jax.lax.scan(lambda m, i: sweep(m, i, False), matrix, jnp.arange(len(matrix)))[1]
    return jnp.sum(jnp.log(abs(pivots)))


class _Tied(Record):
    """What a path also needs under linear constraints."""

    swept: jax.Array  # the variables that were met, less those that could no longer move
    inward: jax.Array  # a direction that is downhill, and stopped by no bound


class _Path(Record):
    """A step that is being bent."""

    matrix: jax.Array
    met: jax.Array  # the variables that have come to a bound
    done: jax.Array
    left: jax.Array
    tied: _Tied | None


def bend(metric: Metric, box: Box, x: jax.Array, heading: Heading) -> Heading:
    """Follow the step to the first bound, aim again with that variable held, and so on.

    The model falls all the way, so the straight line to the end of this path leads downhill.
    """
    steps, nowhere = Box(box.lower - x, box.upper - x), jnp.zeros(x.shape, bool)
    tied = None if metric.face is None else _Tied(nowhere, heading.dual)
    path = repeat(
        lambda path: jnp.min(steps.room(path.done, path.left)) < 1,
        lambda path: _turn(metric, steps, path),
        _Path(metric.matrix, nowhere, jnp.zeros_like(x), heading.step, tied),
    )
    matrix, met, done, left = path.matrix, path.met, path.done, path.left
    # A step to a bound is made a little too long, so that clipping lands on it exactly.
    beyond = 1 + 4 * jnp.finfo(x.dtype).eps
    step = jnp.where(met, beyond * done, done + left)
    swept = met if path.tied is None else path.tied.swept
    multipliers = -matmul(matrix, jnp.where(swept, step - heading.step, 0))
    dual = heading.dual + jnp.where(swept, multipliers, 0)
    return heading.replace(
        step=step,
        dual=dual if tied is None else metric.free(dual),
        slope=-vectors.dot(heading.dual, step),
        length=vectors.dot(dual, step),
        reach=beyond * jnp.min(box.room(x, step)),
    )


def _turn(metric: Metric, steps: Box, path: _Path) -> _Path:
    """Go on to the next bound, and aim again from there."""
    left, tied = path.left, path.tied
    room = order = steps.room(path.done, left)
    share = jnp.min(room)
    if tied is not None:
        # Bounds that are met at once are taken in the order in which a path from just inside would
        # meet them. In another order they might close every way downhill.
        order = jnp.where(share > 0, room, jnp.where(room > 0, jnp.inf, abs(tied.inward / left)))
    index = jnp.argmin(order)
    chosen = jnp.arange(left.size) == index
    met, bound = path.met | chosen, jnp.where(left > 0, steps.upper, steps.lower)
    done = jnp.where(chosen, bound, path.done + share * left)
    matrix, _ = sweep(path.matrix, index, False)
    left = (1 - share) * (left - _entry(matrix, index) * _entry(left, index))
    if tied is None:
        return _Path(matrix, met, done, metric.free(jnp.where(met, 0, left)), None)

    assert metric.held is not None
    axis = metric.holding(metric.held | tied.swept, done).free(chosen.astype(left.dtype))
    inward = tied.inward + jnp.where(share > 0, 0, jnp.min(order)) * path.left
    matrix, left, tied = select(
        is_immobile(axis),
        (path.matrix, (1 - share) * path.left, tied),
        (matrix, left, _Tied(tied.swept | chosen, inward)),
    )
    left = metric.holding(metric.held | tied.swept, done).free(left)
    return _Path(matrix, met, done, jnp.where(met, 0, left), tied)


def sweep(
    matrix: jax.Array, index: jax.Array, undo: jax.Array | bool
) -> tuple[jax.Array, jax.Array]:
    """The matrix swept on one variable, and the pivot.

    Swept on a set A, with F the rest, H holds H_FF − H_FA H_AA⁻¹ H_AF, H_AA⁻¹ H_AF and −H_AA⁻¹.
    """
    row = _entry(matrix, index)
    pivot = _entry(row, index)
    chosen = jnp.arange(row.size) == index
    unit = row / jnp.sqrt(abs(pivot))
    edge = jnp.where(chosen, -1, jnp.where(undo, -row, row)) / pivot
    inner = matrix - jnp.sign(pivot) * jnp.outer(unit, unit)
    return jnp.where(chosen[:, None], edge, jnp.where(chosen, edge[:, None], inner)), pivot


def _entry(array: jax.Array, index: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False)
