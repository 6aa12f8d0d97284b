"""Seeded problems of the kinds that users type, from hard starts, and a judge of the answers.

All families have the same shapes of data and one `objective`, so one compiled program solves them
all. Their minima are not known: a point is judged by how much Newton's method in float64 can still
gain from it. Nothing here imports jaxvm, so any revision of it can be put to the test.

| Start | Meaning |
| --- | --- |
| steep | Atoms overlap, or exponents are large: f is many orders above its minimum. |
| flat | Atoms are far apart, exponentials have died out, or tanh is saturated. Easy for cosh. |
| distant | Up to 10⁴ natural lengths from the minimum. For cosh and free atoms, from the origin. |
| scaled | An easy start, but f and each variable have their own units, between 10⁻³ and 10³. |
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

STARTS = ("steep", "flat", "distant", "scaled")
ROWS_PER_VARIABLE = 8
# A gain counts only if it is this many times the scatter that rounding gives to f.
MARGIN = 100


class Case(NamedTuple):
    """f(x) = scale · family((x − origin) / units, features, targets)."""

    family: np.ndarray  # an index into FAMILIES
    start: np.ndarray  # an index into STARTS
    index: np.ndarray  # within the family
    features: np.ndarray
    targets: np.ndarray
    origin: np.ndarray
    units: np.ndarray
    scale: np.ndarray
    x0: np.ndarray


def _distances(z):
    atoms = z.reshape(-1, 3)
    i, j = np.triu_indices(len(atoms), 1)
    return ((atoms[i] - atoms[j]) ** 2).sum(1) ** 0.5


def lennard_jones(z, features, targets):
    r = _distances(z)
    return 4 * jnp.sum(r**-12 - r**-6)


def morse(z, features, targets):
    decay = jnp.exp(targets[0] * (1 - _distances(z)))
    return jnp.sum(decay * (decay - 2))


def ions(z, features, targets):
    """Alternating charges with Born's repulsion, in a harmonic trap."""
    r, (i, j) = _distances(z), np.triu_indices(z.size // 3, 1)
    return jnp.sum(r**-9 / 9 + jnp.where((i + j) % 2 == 1, -1 / r, 1 / r)) + z @ z / 20


def poisson(z, features, targets):
    log_rate = features @ z
    return jnp.sum(jnp.exp(log_rate) - targets * log_rate)


def gaussian(z, features, targets):
    """The first third of the variables give log σ, and the rest the mean."""
    k = z.size // 3
    log_sigma, mean = features[:, :k] @ z[:k], features[:, :-k] @ z[k:]
    return jnp.sum(log_sigma + ((targets - mean) * jnp.exp(-log_sigma)) ** 2 / 2)


def weibull(z, features, targets):
    """The targets are the logs of lifetimes. The last variable is the log of the shape."""
    u = jnp.exp(z[-1]) * (targets - features[:, :-1] @ z[:-1])
    return jnp.sum(jnp.exp(u) - u - z[-1])


def cosh(z, features, targets):
    return jnp.sum(jnp.cosh(features @ z - targets))


def logistic(z, features, targets):
    logits = features @ z
    return jnp.mean(jnp.logaddexp(0, logits) - targets * logits) + 1e-4 * (z @ z)


def network(z, features, targets):
    weights, biases, outputs = z.reshape(3, -1)
    predictions = jnp.tanh(jnp.outer(features[:, 1], weights) + biases[None]) @ outputs
    return jnp.mean((predictions - targets) ** 2) + 1e-3 * (z @ z)


CLUSTERS = (lennard_jones, morse, ions)
FUNCTIONS = (*CLUSTERS, poisson, gaussian, weibull, cosh, logistic, network)
FAMILIES = tuple(function.__name__ for function in FUNCTIONS)


def objective(x, case):
    z = (x - case.origin) / case.units
    return case.scale * jax.lax.switch(case.family, FUNCTIONS, z, case.features, case.targets)


def _data(rng, family, size):
    """The features, whose first column is the intercept's, and the targets."""
    features = rng.normal(size=(ROWS_PER_VARIABLE * size, size))
    features[:, 0] = 1
    noise = rng.normal(size=len(features))
    signal = features[:, : size - size // 3] @ rng.normal(size=size - size // 3) / size**0.5
    if family is morse:
        return features, np.full_like(noise, rng.uniform(3, 14))  # the range of the force
    if family is poisson:
        return features, rng.poisson(np.exp(signal + rng.uniform(0, 5)))
    if family is weibull:
        return features, signal + np.log(rng.weibull(rng.uniform(0.7, 3), len(signal)))
    if family is logistic:
        features[:, 1:] += rng.uniform(0, 5, size - 1)
        features[:, 1:] *= 10 ** rng.uniform(-1, 2, size - 1)
        return features, signal + noise > 0
    if family is network:
        return features, np.sin(rng.uniform(1, 3) * features[:, 1]) + noise / 10
    return features, signal + noise / 2


def _cluster_start(rng, start, size):
    count = size // 3
    if start == "steep":
        atoms = rng.normal(size=(count, 3))
        return (atoms * 10 ** rng.uniform(-1.3, -0.3) / _distances(atoms).min()).ravel()
    side = int(np.ceil(count ** (1 / 3)))
    sites = rng.permutation(np.indices((side,) * 3).reshape(3, -1).T)[:count]
    atoms = sites + rng.uniform(-0.2, 0.2, sites.shape)
    atoms *= (rng.uniform(1.5, 3) if start == "flat" else 1) / _distances(atoms).min()
    if start == "distant":
        atoms += 10 ** rng.uniform(1, 3) * rng.normal(size=3)
    return atoms.ravel()


def _regression_start(rng, family, start, features):
    z = rng.normal(size=features.shape[1])
    if family in (logistic, network):
        decades = {"steep": (1, 3), "flat": (0.5, 1.5), "distant": (2, 4), "scaled": (-2, 0)}
        return z * 10 ** rng.uniform(*decades[start])
    z /= np.abs(features @ z).max()
    # The way in which the intercept makes the exponentials die out. Nothing does so for cosh.
    downhill = {poisson: -1, gaussian: 1, weibull: 1, cosh: 0}[family]
    if start == "steep":
        z *= rng.uniform(2, 10)
        z[0] -= (downhill or 1) * rng.uniform(5, 20)
    elif start == "flat":
        z[0] += downhill * rng.uniform(5, 40)
    elif start == "distant":
        z[0] += downhill * 10 ** rng.uniform(2, 4)
    if family is weibull:
        z[-1] = rng.uniform(-0.5, 0.5)
    return z


def draw(seed, name, index, size=18):
    """One case, in float64. `size` is a multiple of three, and at least six."""
    number, kind = FAMILIES.index(name), index % len(STARTS)
    family, start = FUNCTIONS[number], STARTS[kind]
    rng = np.random.default_rng([seed, number, index])
    features, targets = _data(rng, family, size)
    if family in CLUSTERS:
        z = _cluster_start(rng, start, size)
    else:
        z = _regression_start(rng, family, start, features)
    origin, units, scale = np.zeros(size), np.ones(size), 1.0
    if start == "scaled":
        decades = rng.uniform(1, 3)
        units, scale = 10 ** rng.uniform(-decades, decades, size), 10 ** rng.uniform(-3, 3)
    elif start == "distant" and family is cosh:
        origin = 10 ** rng.uniform(1, 3) * rng.normal(size=size)
    return Case(number, kind, index, features, targets, origin, units, scale, origin + units * z)


def _as_type(case, dtype):
    labels = (np.asarray(field, np.int32) for field in case[:3])
    return Case(*labels, *(np.asarray(field, dtype) for field in case[3:]))


def draw_many(seed, count, dtype, families=FAMILIES, size=18):
    """`count` cases of each family, stacked. A case does not depend on which others are drawn."""
    cases = [draw(seed, name, index, size) for name in families for index in range(count)]
    return _as_type(Case(*map(np.stack, zip(*cases, strict=True))), dtype)


def each(cases):
    return [Case(*fields) for fields in zip(*cases, strict=True)]


@jax.jit
def _values(points, case):
    return jax.vmap(objective, (0, None))(points, case)


@jax.jit
def _derivatives(x, case):
    return jax.grad(objective)(x, case), jax.hessian(objective)(x, case)


# One row for each point of a call to `_values`, so that it compiles once for each dtype.
_DAMPINGS = np.geomspace(1e-16, 1e15, 32)[:, None]


def _evaluate(points, case, dtype=np.float64):
    points = np.broadcast_to(points, (len(_DAMPINGS), case.x0.size)).astype(dtype)
    with jax.enable_x64(True):
        values = np.asarray(_values(points, _as_type(case, dtype)), np.float64)
    return np.where(np.isfinite(values), values, np.inf)


def value(x, case):
    """f in float64, or infinity if it is not finite."""
    return _evaluate(x, case)[0]


def polish(x, case, steps=100):
    """Take Newton's steps in float64, each with the best of many dampings, while f falls."""
    x, lowest, case = np.asarray(x, np.float64), value(x, case), _as_type(case, np.float64)
    for _ in range(steps):
        with jax.enable_x64(True):
            gradient, hessian = map(np.asarray, _derivatives(x, case))
        gradient, hessian = gradient * case.units, hessian * np.outer(case.units, case.units)
        if not np.isfinite(hessian).all() or not gradient.any():
            break
        curvatures, axes = np.linalg.eigh(hessian)
        dampings = _DAMPINGS * np.abs(gradient).max()
        trials = x - (gradient @ axes / (np.abs(curvatures) + dampings)) @ axes.T * case.units
        values = _evaluate(trials, case)
        if not values.min() < lowest:
            break
        x, lowest = trials[values.argmin()], values.min()
    return x


def rounding(x, case):
    """How far f, in the case's dtype, strays from f(x) when x changes in its last digit."""
    dtype, exact = case.x0.dtype, value(x, case)
    eps = np.finfo(dtype).eps
    nudges = np.random.default_rng(0).uniform(-eps, eps, (len(_DAMPINGS), x.size))
    return np.abs(_evaluate(x * (1 + nudges), case, dtype) - exact).max() + eps * abs(exact)


def is_lower(better, x, case):
    """Whether f is lower at `better` than at `x`, by more than rounding can excuse."""
    # The lesser of the two, since a point far up a steep wall would excuse any gain.
    with np.errstate(invalid="ignore"):
        excuse = MARGIN * np.fmin(rounding(x, case), rounding(better, case))
        return bool(value(x, case) - value(better, case) > excuse)


def is_solved(x, case):
    """Whether `x` is a local minimum, as far as the case's dtype can tell."""
    return bool(np.isfinite(value(x, case))) and not is_lower(polish(x, case), x, case)
