"""The elastic quadratic program, against its optimality conditions."""

import jax
import numpy as np
import pytest

from jaxvm.space.feasible import elimination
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


@pytest.mark.exhaustive
def test_eliminating_the_equalities_changes_nothing():
    random, size, count = np.random.default_rng(1), 90, 70
    rows = random.normal(size=(4, 130, size))
    rows[:, 9], rows[:, 40] = rows[:, 2] - rows[:, 5], rows[:, 0]
    rows[1, 50:68] = rows[1, :18]  # More repeats than it has room for.
    rows[:, 75] = rows[:, 1]  # This inequality is constant where the equalities hold.
    rows /= np.linalg.norm(rows, axis=2, keepdims=True)
    rows[:, 20] = 0
    lower = np.einsum("kij,kj->ki", rows, random.normal(size=(4, size)))
    upper = np.where(np.arange(130) < count, lower, np.inf)
    lower[:, count:] -= random.random((4, 60))
    cap = np.full(lower.shape, 1e4)
    cap[2, :count] = 1e-2  # The equalities cannot be met.
    slack, likely = np.full(lower.shape, 1e-14), np.zeros(lower.shape, bool)
    gradient, vectors = random.normal(size=(4, size)), random.normal(size=(1, size))
    program = Quadratic(gradient, rows, lower, upper, cap, slack, 0 * slack, likely)

    wanted = jax.jit(jax.vmap(solve))(program)
    found, tangent = jax.jit(jax.vmap(lambda p: elimination.solve(p, count, vectors)))(program)
    np.testing.assert_allclose(found.step, wanted.step, atol=1e-9)
    combined = np.einsum("ki,kij->kj", found.multipliers, rows)
    np.testing.assert_allclose(found.step + gradient, combined, atol=1e-9)
    projected = np.einsum("kij,kil,ml->kmj", wanted.null, wanted.null, vectors)
    np.testing.assert_allclose(tangent, projected, atol=1e-9)
    assert found.relaxed.any(axis=1).tolist() == [False, False, True, False]
