"""Operations that an objective may hold, as functions of three variables `x` and of data `d`.

Each is smooth within 0.08 of `CENTRE`: the knots of `d.grid` and all ties lie further away.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, nn, random
from jax.experimental import ode, sparse
from jax.scipy import integrate, interpolate, linalg, ndimage, signal, special, stats
from jax.scipy.sparse import linalg as iterative
from jax.scipy.spatial.transform import Rotation

from tests.sweep import rules

CENTRE = np.array([0.6, 0.3, 0.9])


class Data(NamedTuple):
    grid: Any  # 6 rising knots
    v: Any  # 6 numbers from 1 to 2
    table: Any  # 6 × 6 of those
    a: Any  # 3 × 3, positive definite, with eigenvalues well apart
    index: Any  # 6 integers below 3
    key: Any

    @classmethod
    def draw(cls, rng):
        grid = np.array([0, 0.15, 0.45, 0.75, 1.05, 1.2]) + rng.uniform(-0.01, 0.01, 6)
        noise = rng.uniform(-0.2, 0.2, (3, 3))
        a = np.diag([2.0, 4, 7]) + noise + noise.T
        arrays = grid, rng.uniform(1, 2, 6), rng.uniform(1, 2, (6, 6)), a, rng.integers(3, size=6)
        return cls(*map(jnp.asarray, arrays), random.key(rng.integers(1000)))


def matrix(x, d):
    return d.a + jnp.outer(x, x)


def wave(x, d):
    return d.v * jnp.tile(x, 2)


def image(x, d):
    return d.table * wave(x, d)


def on_grid(x, d):
    return interpolate.RegularGridInterpolator((d.grid, d.grid), d.table)(jnp.stack([x[:2], x[1:]]))


def eigenvalues(a):
    """Those of `jnp.linalg.eigvals` have no second derivatives."""
    return lax.linalg.eig(a, compute_left_eigenvectors=False, enable_eigvec_derivs=True)[0]


FAMILIES = {
    "searching": {
        "interp": lambda x, d: jnp.interp(x, d.grid, d.v),
        "periodic interp": lambda x, d: jnp.interp(x, d.grid, wave(x, d), period=2.0),
        "searchsorted": lambda x, d: x * d.v[jnp.searchsorted(d.grid, x)],
        "digitize": lambda x, d: x * jnp.digitize(x, d.grid),
        "histogram": lambda x, d: jnp.histogram(x, d.grid, weights=x**2)[0],
        "histogram2d": lambda x, d: jnp.histogram2d(x, x[::-1], [d.grid, d.grid], weights=x)[0],
        "unique": lambda x, d: jnp.unique(x, size=3),
        "nonzero": lambda x, d: x[jnp.nonzero(x > d.grid[2], size=2)],
        "isin": lambda x, d: x * jnp.isin(jnp.arange(3), d.index[:2]),
        "RegularGridInterpolator": on_grid,
        "map_coordinates": lambda x, d: ndimage.map_coordinates(d.table, [x + 1, x / 2], order=1),
    },
    "sorting": {
        "sort": lambda x, d: jnp.sort(x),
        "argsort": lambda x, d: x[jnp.argsort(d.v[:3])],
        "top_k": lambda x, d: lax.top_k(x, 2)[0],
        "median": lambda x, d: jnp.median(x),
        "quantile": lambda x, d: jnp.quantile(x, d.grid[2]),
        "partition": lambda x, d: jnp.partition(x, 1),
        "cummax": lambda x, d: lax.cummax(x),
        "scatter": lambda x, d: d.v.at[d.index[:3]].add(x),
        "bincount": lambda x, d: jnp.bincount(d.index, wave(x, d), length=3),
        "segment_sum": lambda x, d: jax.ops.segment_sum(wave(x, d), d.index, 3),
        "dynamic_slice": lambda x, d: lax.dynamic_slice(wave(x, d), (d.index[0],), (2,)),
        "repeat": lambda x, d: jnp.repeat(x, d.index[:3] + 1, total_repeat_length=5),
    },
    "arrays": {
        "einsum": lambda x, d: jnp.einsum("i,ij,j,k->k", x, d.a, x, x),
        "kron": lambda x, d: jnp.kron(x, d.a @ x),
        "cross": lambda x, d: jnp.cross(x, d.a @ x),
        "polyval": lambda x, d: jnp.polyval(d.v, x),
        "pad": lambda x, d: jnp.pad(x, 2, mode="reflect"),
        "gradient": lambda x, d: jnp.gradient(wave(x, d)),
        "cumprod": lambda x, d: jnp.cumprod(x),
        "corrcoef": lambda x, d: jnp.corrcoef(wave(x, d), d.grid),
        "nanstd": lambda x, d: jnp.nanstd(wave(x, d)),
        "ldexp": lambda x, d: jnp.ldexp(x, d.index[:3]),
        "frexp": lambda x, d: jnp.frexp(x + 2)[0],
        "piecewise": lambda x, d: jnp.piecewise(x, [x < d.grid[2]], [jnp.sin, jnp.exp]),
        "vectorize": lambda x, d: jnp.vectorize(lambda u: jnp.sinc(u * d.v[0]))(x),
        "trapezoid": lambda x, d: integrate.trapezoid(wave(x, d), d.grid),
    },
    "factorizations": {
        "solve": lambda x, d: jnp.linalg.solve(matrix(x, d), x),
        "slogdet": lambda x, d: jnp.linalg.slogdet(matrix(x, d))[1],
        "cho_solve": lambda x, d: linalg.cho_solve(linalg.cho_factor(matrix(x, d)), x),
        "eigh": lambda x, d: jnp.linalg.eigh(matrix(x, d))[1] ** 2,
        "eigvals": lambda x, d: jnp.sum(eigenvalues(matrix(x, d)) ** 2),
        "svd": lambda x, d: jnp.linalg.svd(matrix(x, d), compute_uv=False),
        "qr": lambda x, d: jnp.linalg.qr(matrix(x, d))[1] ** 2,
        "lstsq": lambda x, d: jnp.linalg.lstsq(matrix(x, d), x)[0],
        "pinv": lambda x, d: jnp.linalg.pinv(matrix(x, d)),
    },
    "matrix functions": {
        "expm": lambda x, d: linalg.expm(-matrix(x, d) / 4),
        "matrix_power": lambda x, d: jnp.linalg.matrix_power(matrix(x, d), 3),
        "toeplitz": lambda x, d: linalg.toeplitz(x) @ x,
        "Rotation": lambda x, d: Rotation.from_rotvec(x).apply(d.v[:3]),
        "BCOO": lambda x, d: sparse.BCOO((wave(x, d), d.index[:, None]), shape=(3,)) @ d.a,
    },
    "signals": {
        "fft": lambda x, d: jnp.fft.fft(wave(x, d)),
        "irfft": lambda x, d: jnp.fft.irfft(jnp.fft.rfft(wave(x, d)) ** 2),
        "fft2": lambda x, d: jnp.fft.fft2(image(x, d)),
        "dct": lambda x, d: jax.scipy.fft.dct(wave(x, d)),
        "convolve": lambda x, d: jnp.convolve(d.v, x),
        "convolve2d": lambda x, d: signal.convolve2d(d.table, matrix(x, d), mode="same"),
        "fftconvolve": lambda x, d: signal.fftconvolve(d.v, x),
        "welch": lambda x, d: signal.welch(wave(x, d), nperseg=4)[1],
        "reduce_window": lambda x, d: lax.reduce_window(x, 0.0, lax.add, (2,), (1,), "SAME"),
        "resize": lambda x, d: jax.image.resize(x, (7,), "cubic"),
    },
    "special": {
        "gammaln": lambda x, d: special.gammaln(x) + special.digamma(x),
        "gammainc": lambda x, d: special.gammainc(d.v[:3], x),
        "betainc": lambda x, d: special.betainc(d.v[0], d.v[1], x / 2),
        "erfinv": lambda x, d: special.erfinv(x / 2) + special.erfc(x),
        "ndtri": lambda x, d: special.ndtri(x / 2) + special.log_ndtr(x),
        "i0": lambda x, d: special.i0(x) + special.i1e(x),
        "exp1": lambda x, d: special.exp1(x[0]),
        "zeta": lambda x, d: special.zeta(d.v[0] + 1, x),
        "xlogy": lambda x, d: special.xlogy(d.v[:3], x) + special.entr(x),
        "logsumexp": lambda x, d: special.logsumexp(x, b=d.v[:3]),
        "activations": lambda x, d: nn.softmax(x) + nn.gelu(x) + nn.relu(x) + nn.softplus(x),
    },
    "statistics": {
        "norm": lambda x, d: stats.norm.logcdf(d.v, x[0], x[2]),
        "gamma": lambda x, d: stats.gamma.logpdf(d.v, 1 + x[0], scale=x[2]),
        "poisson": lambda x, d: stats.poisson.logpmf(d.index, x[0]),
        "truncnorm": lambda x, d: stats.truncnorm.logpdf(d.v, -1.0, 4.0, x[0], x[2]),
        "vonmises": lambda x, d: stats.vonmises.logpdf(d.v, x[0]),
        "multivariate": lambda x, d: stats.multivariate_normal.logpdf(d.v[:3], x, matrix(x, d)),
        "gaussian_kde": lambda x, d: stats.gaussian_kde(d.grid)(x),
    },
    "random": {
        "normal": lambda x, d: x * random.normal(d.key, (4, 3), x.dtype),
        "own key": lambda x, d: x * random.uniform(random.key(3), (3,), x.dtype),
        "raw key": lambda x, d: x * random.uniform(random.key_data(d.key), (3,), x.dtype),
        "split": lambda x, d: x * jax.vmap(random.exponential)(random.split(d.key, 3)),
        "permutation": lambda x, d: random.permutation(random.fold_in(d.key, 1), x),
        "choice": lambda x, d: random.choice(d.key, x, (4,), p=d.v[:3]),
        "dropout": lambda x, d: jnp.where(random.bernoulli(d.key, 0.7, (3,)), x, 0),
        "poisson sample": lambda x, d: x * random.poisson(d.key, d.v[:3]),
    },
    "control flow": {
        "scan": lambda x, d: lax.scan(lambda c, v: (jnp.sin(c * v + x), c @ d.a), x, d.v)[1],
        "fori_loop": lambda x, d: lax.fori_loop(0, 3, lambda i, c: jnp.cos(c * d.v[i]), x),
        "map": lambda x, d: lax.map(lambda v: jnp.tanh(v * x), d.v, batch_size=4),
        "associative_scan": lambda x, d: lax.associative_scan(jnp.multiply, wave(x, d)),
        "cond": lambda x, d: lax.cond(x[0] > x[1], lambda: wave(x, d), lambda: d.grid),
        "switch": lambda x, d: lax.switch(d.index[0], [jnp.sin, jnp.exp, lambda x: d.a @ x], x),
        "platform_dependent": rules.by_platform,
        "checkpoint policy": rules.with_policy,
        "grad": lambda x, d: jax.grad(lambda x: jnp.interp(x[0], d.grid, d.v) * (x @ x))(x),
        "hessian": lambda x, d: jax.hessian(lambda x: special.logsumexp(d.a @ x))(x),
    },
    "implicit": {
        "custom_root": rules.cube_root,
        "custom_linear_solve": rules.linear_solve,
        "custom_jvp": rules.with_jvp,
        "cg": lambda x, d: iterative.cg(lambda u: matrix(x, d) @ u, x, tol=1e-12, maxiter=6)[0],
    },
    "reverse only": {
        "custom_vjp": rules.with_vjp,
        "custom_vjp over jit": rules.with_vjp_over_jit,
        "custom_gradient": rules.with_gradient,
        "odeint": lambda x, d: ode.odeint(lambda y, t, k: -k * d.v[:3] * y, x, d.grid[:3], x),
    },
    "effects": {
        "pure_callback": lambda x, d: rules.host_sine(x * d.v[:3]),
        "debug.print": rules.printing,
        "debug.callback": rules.reporting,
    },
    "references": {
        "new_ref": rules.accumulating,
    },
}

# XLA takes seconds over the gradient of a beta function, so these are left out of the solves.
SLOW_TO_COMPILE = {
    "betaln": lambda x, d: special.betaln(x, d.v[:3]),
    "t": lambda x, d: stats.t.logpdf(d.v, 3 + x[0], x[1], x[2]),
    "beta": lambda x, d: stats.beta.logpdf(d.v / 3, x[0], x[1]),
}
OPERATIONS = SLOW_TO_COMPILE | {k: v for family in FAMILIES.values() for k, v in family.items()}
