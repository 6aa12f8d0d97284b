"""Long runs in few variables: which pair is dropped, and the fresh start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm
from jaxvm.methods.lbfgs import memory as memory_module
from jaxvm.methods.lbfgs.memory import Memory
from tests.problems import naive_bfgs, quadratic, random_hessian

both_forms = pytest.mark.parametrize("folded_size", [0, 99])


@jax.jit
def add(memory, s, y):
    return memory.add(s, y, s @ y, memory.column(memory.weights(y), 1 / (s @ y)))


def memory_of(steps, hessian, dtype):
    memory = Memory.empty(len(steps), jnp.zeros(len(hessian), dtype))
    for s in steps:
        memory = add(memory, s.astype(dtype), (hessian @ s).astype(dtype))
    return memory


def conjugate_steps(hessian):
    return np.linalg.inv(np.linalg.cholesky(hessian))


@both_forms
def test_the_redundant_pair_is_the_one_that_newer_pairs_span(dtype, folded_size, monkeypatch):
    monkeypatch.setattr(memory_module, "FOLDED_SIZE", folded_size)
    hessian = random_hessian(np.random.default_rng(0), 7, 100)
    a, b, c, d = conjugate_steps(hessian)[:4]
    memory = memory_of([1e3 * a, 1e-3 * b, 30 * (c + 2 * d), 1e-2 * c, d], hessian, dtype)
    assert memory.most_redundant() == 2


@both_forms
def test_any_pair_can_give_way(dtype, folded_size, monkeypatch):
    monkeypatch.setattr(memory_module, "FOLDED_SIZE", folded_size)
    rng = np.random.default_rng(1)
    hessian, h0 = random_hessian(rng, 7, 100), rng.uniform(0.1, 1, 7)
    g, tolerance = rng.normal(size=7).astype(dtype), 1000 * np.finfo(dtype).eps
    pairs = dict(enumerate((s, hessian @ s, 1) for s in rng.normal(size=(4, 7))))
    memory = memory_of([s for s, _, _ in pairs.values()], hessian, dtype)

    @jax.jit
    def replace(memory, slot, s, y):
        memory, weights = memory.demoted(slot, memory.weights(g))
        error, memory = weights - memory.weights(g), add(memory, s, y)
        return memory, error, jax.vmap(lambda v: memory.apply(h0.astype(dtype), v))(jnp.eye(7))

    for slot in rng.integers(4, size=20, dtype=np.int32):
        s = rng.normal(size=7)
        del pairs[slot]
        pairs[slot] = s, hessian @ s, 1
        memory, error, matrix = replace(memory, slot, s.astype(dtype), (hessian @ s).astype(dtype))
        np.testing.assert_allclose(error, 0, atol=tolerance)
        np.testing.assert_allclose(matrix @ (hessian @ s), s, atol=10 * tolerance)
        assert np.linalg.eigvalsh(matrix).min() > 0
        if not folded_size:
            np.testing.assert_allclose(matrix, naive_bfgs(h0, pairs.values()), atol=tolerance)


def test_conjugate_pairs_give_the_hessians_diagonal(dtype):
    rng = np.random.default_rng(2)
    sizes = np.geomspace(1e-6, 1e6, 5)
    hessian = random_hessian(rng, 5, 100) / np.outer(sizes, sizes)
    memory = memory_of(conjugate_steps(hessian), hessian, dtype)
    np.testing.assert_allclose(memory.hessian_diagonal(), np.diag(hessian), rtol=1e-5)


def hatfield_fletcher(x):
    """CUTEst's HATFLDFL. From the usual start, a narrow curved valley leads to infinity."""
    fitted = x[0] + x[1] * x[2] ** jnp.arange(1.0, 4)
    return jnp.sum((fitted - jnp.array([0.032, 0.056, 0.099])) ** 2)


def heart_dipole(x):
    """CUTEst's HEART8LS, of Dennis, Gay and Vu: four complex moments of two dipoles."""
    weights, places = jax.lax.complex(x[0:2], x[2:4]), jax.lax.complex(x[4:6], x[6:8])
    moments = jnp.stack([jnp.sum(weights * places**power) for power in range(4)])
    misfit = moments - jnp.array([-0.69 - 0.044j, -1.57 - 1.31j, -2.65 + 2j, -12.6 + 9.48j])
    return jnp.sum(misfit.real**2 + misfit.imag**2)


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize(
    ("fun", "start"),
    [(hatfield_fletcher, [1.2, -1.2, 0.98]), (heart_dipole, [0, 1, 0, 1, 1, 1, 1, 1])],
)
def test_a_curved_valley_does_not_use_up_the_evaluations(fun, start):
    starts = start + 0.01 * np.random.default_rng(3).normal(size=(20, len(start)))
    solver = jaxvm.LBFGS(gtol=1e-6, max_evals=3000)
    ends = jax.lax.map(lambda x0: jaxvm.minimize(fun, x0, solver=solver).x, starts)
    assert np.sum(abs(jax.jit(jax.vmap(jax.grad(fun)))(ends)).max(axis=1) <= 1e-6) >= 17


@pytest.mark.exhaustive
def test_soft_directions_are_remembered(dtype):
    rng = np.random.default_rng(4)
    condition = 1e5 if dtype == np.float32 else 1e8
    hessians = np.stack([random_hessian(rng, 10, condition) for _ in range(8)]).astype(dtype)
    centre = rng.normal(size=10).astype(dtype)
    solve = jax.vmap(lambda hessian: jaxvm.minimize(quadratic, 0 * centre, (hessian, centre)))
    result = jax.jit(solve)(hessians)
    # Dropping the oldest pair takes 150 evaluations or more.
    assert result.success.all() and np.median(result.nfev) < 135
    errors = result.x - centre[None]
    np.testing.assert_allclose(errors, 0, atol=1e-3 if dtype == np.float32 else 1e-8)
