import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm
from jaxvm.drivers.multistart.result import group

HIMMELBLAU = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]


def himmelblau(p, constant=11.0):
    return (p[0] ** 2 + p[1] - constant) ** 2 + (p[0] + p[1] ** 2 - 7) ** 2


def uniform(*shape, width=5.0, dtype=np.float64):
    return np.random.default_rng(0).uniform(-width, width, shape).astype(dtype)


def test_himmelblau_has_four_minima(dtype, compilations):
    starts = uniform(101, 2, dtype=dtype)
    starts[7] = np.nan
    result = jaxvm.multistart(himmelblau, starts, 11.0, workers=3)
    assert result.x.dtype == dtype and result.state is None
    assert np.flatnonzero(~result.success).tolist() == [7]
    assert result.best.success and result.best.fun == np.nanmin(result.fun)
    assert "101 starts" in repr(result) and "1 NONFINITE_START" in repr(result)

    minima = result.minima()
    np.testing.assert_allclose(sorted(minima.x.tolist()), HIMMELBLAU, atol=1e-4)
    assert minima.count.sum() == 100 and minima.label[7] == -1
    good = np.asarray(result.success)
    np.testing.assert_allclose(result.x[good], minima.x[minima.label[good]], atol=1e-3)
    np.testing.assert_array_equal(result.x[minima.index], minima.x)
    assert result.minima("fun").count.tolist() == [100]

    with compilations() as compiled:
        moved = jaxvm.multistart(himmelblau, starts[:99], 12.0, workers=3)
    assert not compiled
    assert himmelblau(moved.best.x, 12.0) < 1e-9


@pytest.mark.exhaustive
def test_the_six_hump_camel_with_aux_state_and_progress(capsys):
    def camel(p):
        x, y = p["x"], p["y"]
        return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2, x * y

    starts = dict(zip("xy", uniform(2, 300, width=2), strict=True))
    options = {"has_aux": True, "keep_state": True, "progress": True, "bounds": (-3, 3)}
    result = jaxvm.multistart(camel, starts, solver=jaxvm.BFGS(), **options)
    values = np.repeat([-1.0316285, -0.2154638, 2.1042503], 2)
    np.testing.assert_allclose(result.minima().fun, values, rtol=1e-6)
    assert len(result.minima(lambda p: abs(p["x"]))) == 3
    np.testing.assert_allclose(result.aux, result.x["x"] * result.x["y"])
    assert result.hess_inv.shape == (300, 2, 2) and result.best.hess_inv.shape == (2, 2)
    bars = capsys.readouterr().err.split("\r")
    assert len(bars) > 10
    assert bars[-1] == f"[{'#' * 20}] 300/300 starts  0 failed  best f -1.031628e+00\n"


@pytest.mark.exhaustive
def test_a_lennard_jones_cluster_of_seven_atoms():
    """Hoare and Pal's four isomers, from the pentagonal bipyramid up."""

    def energy(atoms):
        squares = jnp.sum((atoms[:, None] - atoms[None]) ** 2, -1) + jnp.eye(7)
        return 2 * jnp.sum(squares**-6 - squares**-3)

    result = jaxvm.multistart(energy, uniform(200, 7, 3, width=1))
    isomers = [-16.505384, -15.935043, -15.593211, -15.533060]
    np.testing.assert_allclose(result.minima("fun").fun[:4], isomers, rtol=1e-7)


def tilted(x, tilt):
    return (x**2 - 1) ** 2 + tilt * x + 0 * jnp.log(x + 3)


@pytest.mark.exhaustive
def test_best_is_differentiable_beside_failed_starts():
    starts = np.array([2.0, -5.0, np.nan, -2.0, 0.5])

    def best(tilt):
        return jaxvm.multistart(tilted, starts, tilt).best.x

    def check(x, slope, tilt):
        np.testing.assert_allclose(4 * x**3 - 4 * x, -tilt, rtol=1e-6)
        np.testing.assert_allclose(slope, -1 / (12 * x**2 - 4), rtol=1e-6)
        assert np.all(x * tilt < 0)

    tilts = np.array([0.3, -0.2])
    check(*jax.jit(jax.vmap(jax.value_and_grad(best)))(tilts), tilts)
    check(*jax.value_and_grad(best)(0.3), 0.3)


def runs(fun, success):
    fun, none = jnp.array(fun), dict.fromkeys(["jac", "nit", "nfev", "aux", "history", "state"])
    success = jnp.array(success)
    return jaxvm.MultistartResult(
        x=fun, fun=fun, success=success, status=jnp.where(success, 0, 11), **none
    )


def test_best_prefers_a_success_to_a_lower_failure():
    values = [[np.nan, -9.0, 2.0, 1.0]] * 2
    batch = runs(values, [[False, False, True, True], [False] * 4])
    assert batch.best.fun.tolist() == [1, -9]
    assert len(runs(values[0], [False] * 4).minima()) == 0
    with pytest.raises(ValueError, match="one multistart"):
        batch.minima()
    with pytest.raises(TypeError, match="not known under jit"):
        jax.vmap(lambda result: result.minima())(batch)
    for options in ({"by": "y"}, {"rtol": -1}):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
            runs([1.0], [True]).minima(**options)


def test_grouping_agrees_with_comparing_every_pair():
    points = uniform(400, 3, width=1)
    expected, founders = np.full(400, -1), []
    for row, point in enumerate(points):
        if expected[row] < 0:
            close = np.isclose(points, point, rtol=0.2, atol=0.1).all(axis=1)
            expected[close & (expected < 0)] = len(founders)
            founders.append(row)
    labels, found = group(points, 0.2, 0.1)
    assert labels.tolist() == expected.tolist() and found.tolist() == founders


def test_memory_does_not_grow_with_the_states():
    def answers(starts):
        return jaxvm.multistart(himmelblau, starts)

    starts = jax.ShapeDtypeStruct((10**6, 2), float)
    memory = jax.jit(answers).lower(starts).compile().memory_analysis()
    if jax.default_backend() == "cpu":
        assert memory.temp_size_in_bytes < memory.output_size_in_bytes < 60 * 10**6


def test_a_callback_is_never_entered_twice_at_once():
    lock, clashes = threading.Lock(), []

    def visit(_):
        if not lock.acquire(blocking=False):
            return clashes.append(True)
        threading.Event().wait(0.001)
        lock.release()

    def watched(x):
        jax.debug.callback(visit, x)
        return jnp.cosh(x)

    assert jaxvm.multistart(watched, uniform(8), solver=jaxvm.LBFGS.va35()).success.all()
    assert not clashes


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"starts": [[0.0, 0.0], [1.0, 1.0]]}, ValueError, r"starts\[0\]\[0\] has shape \(\)"),
        ({"starts": (np.zeros(3), np.zeros(4))}, ValueError, r"starts\[1\] has shape \(4,\)"),
        ({"starts": np.zeros((0, 2))}, ValueError, "starts holds no numbers"),
        ({"workers": 0}, ValueError, "workers must be"),
        ({"progress": "yes"}, TypeError, "progress must be"),
        ({"mesh": 4}, TypeError, "mesh must be"),
        ({"solver": "BFGS"}, TypeError, "solver must be"),
        ({"bounds": (1, 0)}, ValueError, "no room"),
    ],
)
def test_bad_arguments(changes, error, words):
    with pytest.raises(error, match=words):
        jaxvm.multistart(himmelblau, **{"starts": np.zeros((3, 2))} | changes)


def test_progress_under_jit_is_refused():
    with pytest.raises(ValueError, match="progress needs Python"):
        jax.jit(lambda starts: jaxvm.multistart(himmelblau, starts, progress=True))(uniform(3, 2))
