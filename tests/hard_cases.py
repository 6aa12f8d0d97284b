"""Random problems with a known minimum, disguised by scales, offsets and forbidden regions.

Each is f(x) = scale · (shape(z) + offset) with z = (x − centre) / sizes. Every shape has its only
minimum, 0, at z = 0, so a result is judged by shape(z), worked out in float64.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxvm

SIZE = 6
SHAPES = ("quadratic", "hyperbola", "barrier", "walled", "rosenbrock")


class Case(NamedTuple):
    shape: np.ndarray
    root: np.ndarray  # the Hessian at the minimum is about rootᵀ root
    centre: np.ndarray
    sizes: np.ndarray
    scale: np.ndarray
    offset: np.ndarray
    wall: np.ndarray  # wall · z > 1 is forbidden
    beyond: np.ndarray  # the value there
    x0: np.ndarray


def shape_of(z, case, xp=jnp):
    u = case.root @ z
    inside = xp.where(case.shape == 2, u, 0)
    odd, even = z[::2] + 1, z[1::2] + 1
    values = [
        u @ u / 2,
        u @ u / (xp.sqrt(1 + u @ u) + 1),
        xp.sum(inside - xp.log1p(inside)),
        xp.where(case.wall @ z > 1, case.beyond, u @ u / 2),
        xp.sum(100 * (even - odd**2) ** 2 + (1 - odd) ** 2),
    ]
    return sum(xp.where(case.shape == i, value, 0) for i, value in enumerate(values))


def objective(x, case):
    return case.scale * (shape_of((x - case.centre) / case.sizes, case) + case.offset)


def draw(rng, dtype):
    def sometimes(value, otherwise):
        return value if rng.random() < 0.5 else otherwise

    def magnitude(decades, size=None):
        return 10 ** rng.uniform(-decades, decades, size)

    single = dtype == np.float32
    shape = rng.integers(len(SHAPES))
    condition = 10 ** rng.uniform(0, 3 if single else 6)
    rotation = sometimes(np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0], np.eye(SIZE))
    root = np.geomspace(1, condition**-0.5, SIZE)[:, None] * rotation
    sizes = sometimes(magnitude(6, SIZE), sometimes(magnitude(6), 1) * np.ones(SIZE))
    z0 = rng.normal(size=SIZE)
    if SHAPES[shape] == "barrier":
        z0 = np.linalg.solve(root, np.expm1(z0))
    elif SHAPES[shape] != "rosenbrock":
        z0 *= sometimes(10 ** rng.uniform(0, 3 if single else 6), 1)
    # The start, or else the minimum, may be at the origin, where x gives no hint of its own scale.
    centre = sizes * sometimes(rng.normal(size=SIZE), sometimes(-z0, 0))
    wall = rng.normal(size=SIZE) * 10 ** rng.uniform(0, 2)
    scale, offset = (
        sometimes(magnitude(12), 1),
        sometimes(10 ** rng.uniform(0, 3 if single else 9), 0),
    )
    numbers = (root, centre, sizes, scale, offset, -wall * np.sign(wall @ z0))
    numbers += (sometimes(np.nan, np.inf), centre + sizes * z0)
    return Case(np.int32(shape), *(np.asarray(number, dtype) for number in numbers))


def draw_many(seed, count, dtype):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(draw(rng, dtype) for _ in range(count)))


@jax.jit
def solve_many(solver, cases):
    def solve(case):
        result = jaxvm.minimize(objective, case.x0, (case,), solver=solver)
        return result.replace(state=None), result.state.progress.first_f

    return jax.lax.map(solve, cases)


class Verdicts(NamedTuple):
    status: np.ndarray
    nfev: np.ndarray
    height: np.ndarray  # shape(z) at the answer, over the most that rounding can excuse
    success: np.ndarray
    worse: np.ndarray  # than the start

    @property
    def false_success(self):
        return self.success & ~(self.height <= 1)


def judge(solver, cases):
    result, first_f = jax.device_get(solve_many(solver, cases))
    eps, heights = np.finfo(cases.x0.dtype).eps, []
    for i, x in enumerate(result.x):
        case = Case(*(np.asarray(leaf[i], float) for leaf in cases))
        # Ten units in the last place of f, or a hundred in that of x.
        slack = 100 * eps * np.linalg.norm(1 + case.centre / case.sizes)
        excusable = 10 * eps * (1 + case.offset) + slack**2
        with np.errstate(invalid="ignore", over="ignore"):
            heights.append(shape_of((x - case.centre) / case.sizes, case, np) / excusable)
    worse = ~(result.fun <= first_f)
    return Verdicts(result.status, result.nfev, np.array(heights), result.success, worse)
