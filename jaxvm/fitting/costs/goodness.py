"""The distribution of a deviance at its minimum, which for small counts is not that of χ².

Its first three cumulants are taken given the fitted parameters, after McCullagh (1986), and a
shifted and scaled χ² is matched to them. For a count n with mean μ, let z = (n − μ) / √μ, and write
its deviance as e + γz + w, where w has mean zero and no correlation with z. The fit determines the
part of Σ γz that lies along the model's derivatives, so only the rest of it scatters.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.fitting.costs.cost import Term
from jaxvm.fitting.costs.counts import Binned, Counted
from jaxvm.objective.tracing import value_and_slopes
from jaxvm.space.layout import Layout
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.linalg import matmul
from jaxvm.staging.program import trace

# The means for which e, γ and the moments of w², w³, w²z and wz² are tabulated.
MEANS = np.geomspace(1e-8, 100, 2000)
# Their limits for a large mean, which are those of a normal measurement.
LIMITS = np.array([1, 0, 2, 8, 0, 2])
# χ² serves if its mean and standard deviation are right to this share of the latter.
NEAR_ENOUGH = 0.1
# A χ² with so many degrees of freedom is as good as normal.
MOST_DOF = 1e4


@functools.partial(bounded_jit, static_argnums=1)
def as_chi_square(
    terms: tuple[Term, ...],
    layout: Layout,
    x: jax.Array,
    root: jax.Array,
    fun: jax.Array,
    dof: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """A χ² and its degrees of freedom, with the same chance of being exceeded as `fun`.

    The columns of `root` span the directions in which the parameters are free.
    """
    means, basis = jax.lax.stop_gradient(_tangent_plane(terms, layout, x, root))
    e, gamma, ww, www, wwz, wzz = _moments(means)
    leverage, loose = jnp.sum(basis**2, axis=1), gamma - matmul(basis, matmul(gamma, basis))
    zzz = jnp.maximum(means, float(MEANS[0])) ** -0.5
    mean = jnp.sum(e - leverage * wzz / 2)
    variance = jnp.sum((1 - leverage) * ww + loose**2)
    third = jnp.sum((1 - leverage) * www + loose * (3 * wwz + loose * (3 * wzz + loose * zzz)))

    nu = jnp.minimum(8 * variance * (variance / jnp.maximum(third, 0)) ** 2, MOST_DOF)
    matched = jnp.maximum(nu + (fun.astype(x.dtype) - mean) * jnp.sqrt(2 * nu / variance), 0)
    # A parameter on a bound is counted in dof, but spans no direction.
    plain = means.size - jnp.sum(leverage)
    spread = jnp.sqrt(2 * plain)
    miss = jnp.maximum(abs(mean - plain), abs(jnp.sqrt(variance) - spread))
    differs = (miss > NEAR_ENOUGH * spread) & (nu > 0)
    return (
        jnp.where(differs, matched.astype(fun.dtype), fun),
        jnp.where(differs, nu.astype(fun.dtype), dof.astype(fun.dtype)),
    )


def _tangent_plane(
    terms: tuple[Term, ...], layout: Layout, x: jax.Array, root: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The mean of each measurement, and orthonormal columns along which the fit determines z."""
    params, means, images, totals = layout.unpack(x), [], [], []
    moving = jnp.any(root != 0, axis=1)[:, None]
    for term in terms:
        program = trace(lambda x, term=term: term.standardized(layout.unpack(x)), x)
        values, slopes = value_and_slopes(program, x)
        images.append(matmul(jnp.where(moving, slopes.astype(x.dtype), 0).T, root))
        mean = (
            term.expected(params) if isinstance(term, Counted) else jnp.full_like(values, jnp.inf)
        )
        means.append(jnp.maximum(mean.ravel().astype(x.dtype), 0))
        # A histogram without a total is fitted as if that were one more parameter.
        is_normalized = isinstance(term, Binned) and term.total is None
        shares = means[-1] / jnp.sum(means[-1]) if is_normalized else jnp.zeros_like(means[-1])
        totals.append(jnp.sqrt(shares)[:, None])
    columns = jnp.hstack([jnp.vstack(images), jax.scipy.linalg.block_diag(*totals)])
    values, vectors = jnp.linalg.eigh(matmul(columns.T, columns))
    lengths = jnp.where(values > 1e-5 * values[-1], jnp.sqrt(values), jnp.inf)
    return jnp.concatenate(means), matmul(columns, vectors / lengths[None])


def _moments(means: jax.Array) -> jax.Array:
    """Beyond the table, they are taken to near their limits as 1/μ, as e does."""
    grid, table, limits = (jnp.asarray(a, means.dtype) for a in (np.log(MEANS), _table(), LIMITS))
    places = jnp.log(jnp.clip(means, float(MEANS[0]), float(MEANS[-1])))
    found = jax.vmap(lambda row: jnp.interp(places, grid, row))(table)
    beyond = limits[:, None] + (found - limits[:, None]) * (float(MEANS[-1]) / means)[None]
    return jnp.where(means > float(MEANS[-1]), beyond, found)


@functools.cache
def _table() -> np.ndarray:
    import scipy.special  # At the top it would be a quarter of the time to import jaxvm.

    n = np.arange(2 * MEANS[-1])[:, None]
    chances = np.exp(n * np.log(MEANS) - MEANS - scipy.special.gammaln(n + 1))
    deviance, z = 2 * scipy.special.kl_div(n, MEANS), (n - MEANS) / np.sqrt(MEANS)
    e, gamma = np.sum(chances * deviance, axis=0), np.sum(chances * deviance * z, axis=0)
    w = deviance - e - gamma * z
    products = w * w, w * w * w, w * w * z, w * z * z
    return np.array([e, gamma, *(np.sum(chances * each, axis=0) for each in products)])
