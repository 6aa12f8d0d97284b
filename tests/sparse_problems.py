"""Sparse least-squares problems of any size. Each is written for NumPy and JAX alike."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.spatial


class Sparse(NamedTuple):
    formula: Callable[..., Any]  # (numpy or jax.numpy, x, *args) ↦ a vector
    x0: np.ndarray
    args: tuple[np.ndarray, ...]
    reads: list[np.ndarray]  # for each block of residuals, a row of the variables that each reads
    options: dict[str, Any]  # that jaxvm and SciPy share

    @property
    def residuals(self):
        return functools.partial(self.formula, jnp)

    @property
    def sparsity(self):
        def block(reads):
            rows = np.repeat(np.arange(len(reads)), reads.shape[1])
            entries = np.ones(reads.size), (rows, reads.ravel())
            return scipy.sparse.csr_array(entries, shape=(len(reads), self.x0.size))

        return scipy.sparse.vstack([*map(block, self.reads)]).tocsr()

    def by_scipy(self, **options):
        options = {"jac_sparsity": self.sparsity} | self.options | options
        numpy = functools.partial(self.formula, np)
        return scipy.optimize.least_squares(numpy, self.x0, args=self.args, **options)


def _relative(xp, poses, i, j):
    a, b = poses[i], poses[j]
    cos, sin, step = xp.cos(a[:, 2]), xp.sin(a[:, 2]), b - a
    along, across = cos * step[:, 0] + sin * step[:, 1], cos * step[:, 1] - sin * step[:, 0]
    return xp.stack([along, across, step[:, 2]], axis=1)


def _poses(xp, x, i, j, measured, anchor):
    misses = (_relative(xp, x.reshape(-1, 3), i, j) - measured) / xp.asarray([[5, 5, 1]], x.dtype)
    return xp.concatenate([100 * misses.ravel(), 100 * (x[: anchor.size] - anchor)])


def pose_graph(size, seed=0, closures="near", anchored=True, outliers=False):
    """A robot's walk in a square, from dead reckoning. Loops close between near or any poses."""
    rng, count = np.random.default_rng(seed), size // 3
    truth, side = np.zeros((count, 3)), count**0.5 / 2
    for k in range(1, count):
        x, y, angle = truth[k - 1]
        leaving = max(abs(x + 2 * np.cos(angle)), abs(y + 2 * np.sin(angle))) > side
        turn = 1.0 if leaving else rng.normal(0, 0.3)
        truth[k] = x + np.cos(angle), y + np.sin(angle), angle + turn
    if closures == "near":
        pairs = scipy.spatial.KDTree(truth[:, :2]).query_pairs(1.0, output_type="ndarray")
    else:
        pairs = np.sort(rng.integers(count, size=(2 * count, 2)))
    pairs = rng.permutation(pairs[pairs[:, 1] - pairs[:, 0] > 5])[: count // 3]
    i, j = np.r_[: count - 1, pairs[:, 0]], np.r_[1:count, pairs[:, 1]]
    measured = _relative(np, truth, i, j) + rng.normal(size=(i.size, 3)) * [0.05, 0.05, 0.01]
    if outliers:
        measured[count::20, :2] += rng.normal(0, 3, measured[count::20, :2].shape)
    start = np.zeros_like(truth)
    for k, (along, across, turn) in enumerate(measured[: count - 1]):
        cos, sin = np.cos(start[k, 2]), np.sin(start[k, 2])
        start[k + 1] = start[k] + [cos * along - sin * across, sin * along + cos * across, turn]
    anchor = np.zeros(3 * anchored)
    reads = np.hstack([3 * i[:, None] + np.arange(3), 3 * j[:, None] + np.arange(3)])
    reads = [np.repeat(reads, 3, axis=0), np.arange(anchor.size)[:, None]]
    options = {"loss": "soft_l1"} if outliers else {}
    return Sparse(_poses, start.ravel(), (i, j, measured, anchor), reads, options)


CAMERAS = 30


def _bundle(xp, x, camera, point, seen):
    own = x[: 7 * CAMERAS].reshape(-1, 7)[camera]
    place, axis = x[7 * CAMERAS :].reshape(-1, 3)[point], own[:, :3]
    twist = xp.cross(axis, place)  # Cayley's form of a rotation
    turned = place + 2 * (twist + xp.cross(axis, twist)) / (1 + xp.sum(axis**2, 1, keepdims=True))
    local = turned + own[:, 3:6]
    return (own[:, 6:] * local[:, :2] / local[:, 2:] - seen).ravel()


def bundle_adjustment(size, seed=0):
    """Each point is seen by four cameras. Nothing fixes the origin, the axes or the scale."""
    rng, count = np.random.default_rng(seed), (size - 7 * CAMERAS) // 3
    cameras = rng.normal([0, 0, 0, 0, 0, 10, 800], [0.3] * 3 + [1, 1, 1, 50], (CAMERAS, 7))
    truth = np.r_[cameras.ravel(), rng.uniform(-2, 2, 3 * count)]
    camera = np.argsort(rng.random((count, CAMERAS)))[:, :4].ravel()
    point = np.repeat(np.arange(count), 4)
    seen = _bundle(np, truth, camera, point, 0).reshape(-1, 2) + rng.normal(0, 0.5, (4 * count, 2))
    errors = np.r_[np.tile([0.01] * 3 + [0.1] * 3 + [10], CAMERAS), np.full(3 * count, 0.1)]
    reads = [7 * camera[:, None] + np.arange(7), 7 * CAMERAS + 3 * point[:, None] + np.arange(3)]
    reads = [np.repeat(np.hstack(reads), 2, axis=0)]
    return Sparse(_bundle, rng.normal(truth, errors), (camera, point, seen), reads, {})


def _smooth(xp, x, y):
    return xp.concatenate([x + 0.1 * x**3 - y, 30 * xp.diff(x, 2)])


def smoothing(size, seed=0, positive=False):
    """A signal behind a cubic sensor, with a penalty on its second differences."""
    rng, k = np.random.default_rng(seed), np.arange(size)
    signal = np.sin(k / 40) + 0.5 * np.sin(k / 17)
    y = signal + 0.1 * signal**3 + rng.normal(0, 0.2, size)
    options = {"bounds": (0, np.inf)} if positive else {}
    reads = [k[:, None], k[:-2, None] + np.arange(3)]
    return Sparse(_smooth, np.full(size, 0.5), (y,), reads, options)


def _bratu(xp, x, source):
    u = xp.pad(x.reshape(source.shape), 1)
    middle, around = u[1:-1, 1:-1], u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]
    return (around - 4 * middle + source * xp.exp(middle) / (len(source) + 1) ** 2).ravel()


def bratu(size, seed=0):
    """Δu + λ exp(u) = 0 on a square grid, where λ varies from place to place."""
    side = round(size**0.5)
    k = np.pad(np.arange(side**2).reshape(side, side), 1, mode="edge")
    reads = np.stack([k[1:-1, 1:-1], k[2:, 1:-1], k[:-2, 1:-1], k[1:-1, 2:], k[1:-1, :-2]], -1)
    source = np.random.default_rng(seed).uniform(3, 7, (side, side))
    return Sparse(_bratu, np.zeros(side**2), (source,), [reads.reshape(-1, 5)], {})


PROBLEMS = {
    "Pose graph": pose_graph,
    "Pose graph, free gauge": functools.partial(pose_graph, anchored=False),
    "Pose graph, far closures": functools.partial(pose_graph, closures="any"),
    "Pose graph, outliers": functools.partial(pose_graph, outliers=True),
    "Bundle adjustment": bundle_adjustment,
    "Smoothing": smoothing,
    "Smoothing, bounded": functools.partial(smoothing, positive=True),
    "Bratu's equation": bratu,
}
