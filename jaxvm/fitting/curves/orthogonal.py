"""Errors in x, by orthogonal distance regression (Boggs, Byrd and Schnabel, 1987).

Each point may move its x by u errors, which leaves it the weighted residuals e(u) and costs it
|e|² + |u|². No point affects another, so each finds its own best u, its foot on the curve, and only
the parameters are left for the fit. With G = de/du at the foot, that cost is |r|² for

    r = W (e − G u),  where WᵀW = (I + G Gᵀ)⁻¹.

W de/dp serves as the Jacobian. It gives the exact gradient, and ODRPACK's covariance.

The last axis of every array here runs over the points. Each has k coordinates that are uncertain,
and m real measurements, so u is (k, n), e is (m, n), and G is kept as its columns, (k, m, n).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.fitting.curves.data import Data
from jaxvm.fitting.curves.losses import Loss, shrunk
from jaxvm.fitting.curves.squares import Squares, Weighed
from jaxvm.fitting.curves.x_errors import Points, points_of
from jaxvm.objective.tracing import value_and_slopes, with_slopes
from jaxvm.staging.control import repeat
from jaxvm.staging.executables import bounded_jit, call_jitted
from jaxvm.staging.linalg import matmul
from jaxvm.staging.program import Program, derive, trace
from jaxvm.staging.records import PyTree, at_trace_time, is_traced, without_derivatives

MAX_STEPS = 40
# A model is pointwise if moving some points changes the others by less than this share as much.
# One that integrates adaptively does change them a little.
CROSSTALK = 0.01

# u ↦ (e, G)
Local = Callable[[jax.Array], tuple[jax.Array, jax.Array]]


def with_x_errors(squares: Squares, predict: Program, x0: jax.Array) -> Squares:
    """The squares of the distances from the curve that `predict` draws."""
    data = squares.data
    if data.correlated:
        raise ValueError(
            "With x_sigma, each point is judged alone, so sigma cannot be a covariance matrix. "
            "Give an error for each point, or make the true x parameters of least_squares."
        )
    points = points_of(data.x_sigma, data.y.shape)
    if squares.loss is not None and (data.y.size > points.size or jnp.iscomplexobj(data.y)):
        raise ValueError(
            f"With x_sigma, loss={squares.loss.name!r} needs one real measurement at each x. Fit "
            "the curves one by one, or make the true x parameters of least_squares."
        )
    data = _checked(predict, x0, data)
    return squares.replace(data=data, distances=derive(_linearize, predict, x0, data))


def feet_at(predict: Program, x: jax.Array, data: Data) -> jax.Array | None:
    """u, without derivatives. It is `None` where x has no errors."""
    if data.x_sigma is None:
        return None
    predict, x, data = without_derivatives((predict, x, data))
    return call_jitted(derive(_feet, predict, x, data), x, data)


def following(
    predict: Program, x: jax.Array, data: Data, feet: jax.Array | None
) -> jax.Array | None:
    """The feet that belong to x, with the derivatives that a Hessian needs."""
    return None if feet is None else _root(_local(predict, x, data), feet, lambda u: u)


def total_loss(
    predict: Program, x: jax.Array, data: Data, loss: Loss | None, feet: jax.Array | None
) -> jax.Array:
    """χ², or its robust form."""
    if feet is None:
        residuals = shrunk(loss, data.weigh(predict(x, data.x) - data.y))
        return matmul(residuals, residuals)
    costs = _squares(_misses(predict, x, data, feet)) + _squares(feet)
    return jnp.sum(costs if loss is None else costs * loss.at_squares(costs).share)


def _feet(predict: Program, x: jax.Array, data: Data) -> jax.Array:
    return _descend(_local(predict, x, data), _origin(data, x))


def _linearize(predict: Program, x: jax.Array, data: Data) -> Weighed:
    points, local = points_of(data.x_sigma, data.y.shape), _local(predict, x, data)
    u = _root(local, _origin(data, x), functools.partial(_descend, local))
    e, g = local(u)
    slopes = value_and_slopes(predict, x, _moved(data, points, u))[1]

    def by_point(deviations: jax.Array) -> jax.Array:
        return _by_point(data.weigh(deviations), points, data.y.shape)

    rows = [(e - _along(g, u))[None], jax.vmap(by_point)(slopes), by_point(data.y)[None]]
    r, columns, y = (_by_measurement(_whiten(g, each), points, data.y.shape) for each in rows)
    return r[0], columns, y[0]


def _origin(data: Data, x: jax.Array) -> jax.Array:
    points = points_of(data.x_sigma, data.y.shape)
    return jnp.zeros((points.coordinates, points.size), x.dtype)


def _misses(predict: Program, x: jax.Array, data: Data, u: jax.Array) -> jax.Array:
    """e(u)"""
    points = points_of(data.x_sigma, data.y.shape)
    return _by_point(data.weigh(predict(x, _moved(data, points, u)) - data.y), points, data.y.shape)


def _local(predict: Program, x: jax.Array, data: Data) -> Local:
    """Shifting all the points at once gives the slopes of each."""
    origin = _origin(data, x)
    shift = origin[:, 0]
    shifted = trace(lambda shift, u: _misses(predict, x, data, u + shift[:, None]), shift, origin)
    return functools.partial(with_slopes(shifted, shift, origin), shift)


def _root(local: Local, start: jax.Array, find: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """`find(start)`, with the derivatives that the feet have."""
    slopes = functools.partial(_slopes, local)
    return jax.lax.custom_root(slopes, start, lambda _, u: find(u), _solve_blocks)


class _Foot(NamedTuple):
    u: jax.Array
    cost: jax.Array
    step: jax.Array  # Gauss–Newton's
    promise: jax.Array  # the gain that it predicts


def _descend(local: Local, origin: jax.Array) -> jax.Array:
    """Gauss–Newton steps for every point at once. A secant corrects their length for curvature."""
    eps = float(jnp.finfo(origin.dtype).eps)

    def read(u: jax.Array) -> _Foot:
        e, g = local(u)
        step = -jnp.sum(_whiten(g, g) * _whiten(g, (e - _along(g, u))[None]), axis=1) - u
        return _Foot(u, _squares(e) + _squares(u), step, _squares(step) + _squares(_along(g, step)))

    def improve(carry: tuple[_Foot, jax.Array, jax.Array, jax.Array]) -> PyTree:
        foot, length, active, count = carry
        trial = read(foot.u + length[None] * foot.step)
        # Near the foot the cost is lost in rounding, and the promise is not.
        near = (trial.promise < foot.promise / 2) & (foot.promise < eps**0.25 * foot.cost)
        accepted = active & ((trial.cost < foot.cost) | near | (count == 0))
        closed = jnp.sum(foot.step * (foot.step - trial.step), axis=0) / _squares(foot.step)
        secant = length / jnp.where(closed > 0.25, closed, 0.25)
        length = jnp.where(count == 0, 1, jnp.where(accepted, secant, length / 4))
        foot = jax.tree.map(
            lambda new, old: jnp.where(jnp.broadcast_to(accepted, new.shape), new, old), trial, foot
        )
        # A step that fails when it is this short has met the model's rounding.
        floor = jnp.where(accepted, eps**0.7, eps**0.5).astype(length.dtype) * foot.cost
        active &= jnp.minimum(length, 1) * foot.promise > floor
        return foot, length, active, count + 1

    zero = jnp.zeros_like(origin[0])
    first = _Foot(origin, zero, origin, zero), zero, zero == 0, jnp.int32(0)
    foot, length, *_ = repeat(lambda now: jnp.any(now[2]) & (now[3] < MAX_STEPS), improve, first)
    # The last step needs no trial if it is tiny, and gains the last digits.
    last = jnp.where(foot.promise <= eps**0.5 * foot.cost, jnp.minimum(length, 2), 0)
    return foot.u + last[None] * foot.step


def _slopes(local: Local, u: jax.Array) -> jax.Array:
    """Of half the cost. They vanish at the feet."""
    e, g = local(u)
    return jnp.sum(g * e[None], axis=1) + u


def _solve_blocks(hessian: Callable[[jax.Array], jax.Array], rhs: jax.Array) -> jax.Array:
    if len(rhs) == 1:
        return rhs / hessian(jnp.ones_like(rhs))
    units = jnp.eye(len(rhs), dtype=rhs.dtype)[:, :, None] * jnp.ones_like(rhs)[None]
    return jnp.linalg.solve(jax.vmap(hessian)(units).T, rhs.T[..., None])[..., 0].T


def _whiten(g: jax.Array, vectors: jax.Array) -> jax.Array:
    """W times each vector. W is a product of factors (I + c cᵀ)^(−1/2), one for each column c."""
    if g.shape[1] == 1:
        return vectors * jax.lax.rsqrt(1 + jnp.sum(g**2, axis=0))[None]
    rest = jnp.concatenate([g, vectors])
    for _ in range(len(g)):
        column, rest = rest[:1], rest[1:]
        root = jnp.sqrt(1 + jnp.sum(column**2, axis=1, keepdims=True))
        rest -= column * jnp.sum(column * rest, axis=1, keepdims=True) / (root * (root + 1))
    return rest


def _along(g: jax.Array, u: jax.Array) -> jax.Array:
    return jnp.sum(g * u[:, None], axis=0)


def _squares(rows: jax.Array) -> jax.Array:
    return jnp.sum(rows**2, axis=0)


def _moved(data: Data, points: Points, u: jax.Array) -> PyTree:
    leaves, structure = jax.tree.flatten(data.x)
    assert data.x_sigma is not None
    for index, leads in points.arrays.items():
        rows, u = jnp.split(u, [leaves[index].size // points.size])
        leaves[index] += data.x_sigma[index] * (rows.T if leads else rows).reshape(
            leaves[index].shape
        )
    return jax.tree.unflatten(structure, leaves)


def _by_point(vector: jax.Array, points: Points, shape: tuple[int, ...]) -> jax.Array:
    """A weighed vector as (m, n)."""
    if points.leads:
        vector = vector.reshape(-1, points.size, math.prod(shape) // points.size).swapaxes(1, 2)
    return vector.reshape(-1, points.size)


def _by_measurement(rows: jax.Array, points: Points, shape: tuple[int, ...]) -> jax.Array:
    """A stack of (m, n) as weighed vectors."""
    size = len(rows)
    if points.leads:
        rows = rows.reshape(-1, math.prod(shape) // points.size, points.size).swapaxes(1, 2)
    return rows.reshape(size, -1)


def _checked(predict: Program, x0: jax.Array, data: Data) -> Data:
    """If one point's x affects another's prediction, raise or, if that is traced, give NaN."""
    with at_trace_time():
        blank = data.replace(y=np.zeros(data.y.shape, data.y.dtype), sigma=None, kept=None)
        sound = _is_pointwise(*without_derivatives((predict, x0, blank.replace(order=None))))
        if is_traced(sound):
            return data.replace(y=jnp.where(sound, data.y, jnp.nan))
        if not sound:
            raise ValueError(
                "x_sigma needs a model whose value at each point depends on that point's x alone, "
                "but moving some points changed others. Take means, sums or ranges of xdata "
                "outside the model. If each point has several coordinates and several values, "
                "give the coordinates as a dict of columns."
            )
    return data


@bounded_jit
def _is_pointwise(predict: Program, x0: jax.Array, data: Data) -> jax.Array:
    points = points_of(data.x_sigma, data.y.shape)
    # A slope or a height of zero would hide what the model does with x.
    x = jnp.where(x0 == 0, 1, x0)
    half = np.random.RandomState(0).permutation(points.size) % 2
    masks = np.array([0 * half, half, 1 - half], x.dtype)[:, None]

    def values(mask: jax.Array) -> jax.Array:
        moved = _moved(data, points, jnp.repeat(mask, points.coordinates, axis=0))
        return _by_point(data.weigh(predict(x, moved)), points, data.y.shape)

    found = jax.lax.map(values, masks)
    changes = jnp.nan_to_num(abs(found[1:] - found[:1]), posinf=0)
    return jnp.max(changes * (1 - masks[1:])) <= CROSSTALK * jnp.max(changes)
