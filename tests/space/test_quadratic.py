"""The elastic quadratic program, against its optimality conditions."""

import jax
import numpy as np

from jaxvm.space.feasible.quadratic import Quadratic, solve


def programs(count, size, rows, dtype):
    """With equalities, one and two sides, repeated and zero rows, and caps that bind."""
    random = np.random.default_rng(0)
    matrix = random.normal(size=(count, rows, size))
    matrix[:, 3], matrix[:, 4] = -matrix[:, 0], matrix[:, 1] + matrix[:, 2]
    matrix /= np.linalg.norm(matrix, axis=2, keepdims=True)
    matrix[:, 5] = 0
    inside = np.einsum("kij,kj->ki", matrix, random.normal(size=(count, size)))
    feasible = np.arange(count)[:, None] % 2
    lower = inside - np.where(
        feasible, random.choice([0, 1], inside.shape), random.normal(size=inside.shape)
    )
    upper = lower + np.where(
        feasible & (lower < inside), 2, random.choice([0, 1, np.inf], inside.shape)
    )
    cap = random.choice([0.5, 30], inside.shape)
    fields = 3 * random.normal(size=(count, size)), matrix, lower, upper, cap
    slack = np.full(inside.shape, 8 * np.finfo(dtype).eps)
    return Quadratic(
        *(v.astype(dtype) for v in (*fields, slack, 0 * slack)), random.random(inside.shape) < 0.3
    )


def test_the_optimality_conditions_hold(dtype):
    program = programs(400, 5, 12, dtype)
    found = jax.tree.map(np.asarray, jax.jit(jax.vmap(solve))(program))
    y, tolerance = found.multipliers, 3e4 * np.finfo(dtype).eps
    combined = np.einsum("ki,kij->kj", y, program.rows)
    np.testing.assert_allclose(found.step + program.gradient, combined, atol=tolerance)
    values = np.einsum("kij,kj->ki", program.rows, found.step)
    assert np.all(abs(y) <= program.cap)
    assert np.all((values >= program.lower - tolerance) | (y == program.cap))
    assert np.all((values <= program.upper + tolerance) | (y == -program.cap))
    assert np.all((values <= program.lower + tolerance) | (y <= 0))
    assert np.all((values >= program.upper - tolerance) | (y >= 0))
    assert np.any(abs(y) == program.cap) and np.any(found.active)
