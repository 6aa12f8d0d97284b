"""Calls from Python, which share one compiled step."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm
from jaxvm.drivers import posing, stepping
from jaxvm.staging.packing import Packed
from tests.counts import distinct_kernels
from tests.problems import rosenbrock, rosenbrock_start

START = rosenbrock_start(2)


def test_a_new_objective_compiles_only_itself(compilations):
    jaxvm.minimize(rosenbrock, START)
    with compilations() as compiled:
        result = jaxvm.minimize(lambda x: jnp.sum(jnp.cosh(x - 0.4321)), START)
    assert len(compiled) == 1
    np.testing.assert_allclose(result.x, 0.4321)


@pytest.mark.parametrize("kind", ["fit", "curve_fit"])
def test_data_of_a_new_length_compile_no_solver(kind, compilations):
    def model(p, t):
        return p[0] * jnp.exp(-p[1] * t)

    def fit(length):
        t = np.linspace(0, 4, length)
        y = 3 * np.exp(-t / 2) + 0.01 * (-1) ** np.arange(length)
        if kind == "curve_fit":
            found = jaxvm.curve_fit(model, t, y, np.ones(2))
        else:
            found = jaxvm.fit(lambda p: jnp.sum((model(p, t) - y) ** 2), np.ones(2), errordef=1e-4)
        return found

    fit(31)
    with compilations() as compiled:
        found = fit(37)
    # The objective and its Hessian; or the data's conversion, their outline and the residuals.
    assert len(compiled) <= {"fit": 2, "curve_fit": 3}[kind] and found.valid
    np.testing.assert_allclose(found.x, [3, 0.5], rtol=0.01)


@pytest.mark.exhaustive
def test_the_answer_does_not_depend_on_the_clock(monkeypatch):
    def solve():
        alone, many = jaxvm.minimize(rosenbrock, START), jaxvm.multistart(rosenbrock, starts)
        return alone.x, alone.nfev, many.x, many.nfev

    starts = START + np.linspace(0, 0.3, 3)[:, None]
    usual = solve()
    monkeypatch.setattr(stepping.Pace, "note", lambda *_: None)  # One evaluation at a time.
    jax.tree.map(np.testing.assert_array_equal, solve(), usual)


@pytest.mark.exhaustive
def test_a_long_run_goes_on_in_the_fused_loop(monkeypatch):
    usual = jaxvm.minimize(rosenbrock, START)
    monkeypatch.setattr(stepping, "LONG_RUN", 10)
    moved = jaxvm.minimize(rosenbrock, START)
    assert moved.success and abs(moved.nit - usual.nit) <= 2
    np.testing.assert_allclose(moved.x, 1)


def test_resuming_leaves_the_users_large_arrays_whole():
    x0 = jnp.asarray(rosenbrock_start(5000))
    first = jaxvm.minimize(rosenbrock, x0, solver=jaxvm.LBFGS(max_iter=3))
    once, again = (jaxvm.minimize(rosenbrock, x0, state=first.state) for _ in range(2))
    assert once.success and first.fun == pytest.approx(rosenbrock(first.x)) and x0[0] == -1.2
    np.testing.assert_array_equal(once.x, again.x)


CACHED = """
import jax, jax.numpy as jnp, jaxvm, numpy as np
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
assert jaxvm.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), np.zeros(2)).success
print(*(events.count("/jax/compilation_cache/cache_" + kind) for kind in ("hits", "misses")))
"""


@pytest.mark.exhaustive
def test_a_second_process_finds_every_program_in_the_persistent_cache(tmp_path):
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def run():
        root, command = Path(jaxvm.__file__).parents[1], [sys.executable, "-c", CACHED]
        return list(map(int, subprocess.check_output(command, cwd=root, env=environment).split()))

    (_, stored), (hits, misses) = run(), run()
    assert stored >= 4 and (hits, misses) == (stored, 0)


def test_arrays_of_one_shape_share_the_kernel_that_unpacks_them():
    packed = Packed.of([jnp.full(k % 2 + 1, float(k)) for k in range(20)])
    assert distinct_kernels(Packed.unpacked, packed) <= 3


@pytest.mark.exhaustive
def test_a_history_changes_neither_how_the_step_is_compiled_nor_its_answer(monkeypatch):
    accepted, compile_ = [], jax.stages.Lowered.compile

    def noting(lowered, options=None):
        compiled = compile_(lowered, options)
        accepted.append(options)
        return compiled

    monkeypatch.setattr(jax.stages.Lowered, "compile", noting)
    solver = jaxvm.LBFGS(3, gtol=1e-4)
    plain, watched = (
        jaxvm.minimize(rosenbrock, START, solver=solver, history=h) for h in (False, 999)
    )
    np.testing.assert_array_equal(plain.x, watched.x)
    # The start, the step and the end, twice. The objective is always optimized.
    assert accepted.count({"xla_backend_optimization_level": 0}) == 6 and None in accepted


@pytest.mark.exhaustive
def test_lanes_recover_a_derivative_and_are_checked_as_lone_solves_are():
    def fun(x):
        return jnp.linalg.norm(x) ** 2 + jnp.sum((x - 2) ** 2)  # JAX gives NaN at zero.

    def problem(x0):
        settings = dict.fromkeys(("bounds", "equalities", "inequalities", "stop"))
        return posing.pose(fun, x0, (), jaxvm.BFGS(), has_aux=False, **settings).problem()[0]

    starts = jnp.array([[3.0, -1], [0, 0], [5, 5]])
    batch = jax.vmap(lambda x0: problem(x0).replace(objective=None))(starts)
    found = stepping.run_each(batch, problem(starts[0]).objective, jnp.array([True, True, False]))
    alone = [jaxvm.minimize(fun, x0, solver=jaxvm.BFGS()) for x0 in starts[:2]]
    assert found.nfev.tolist() == [*(each.nfev for each in alone), 0] and found.success[:2].all()
    np.testing.assert_allclose(found.x[:2], 1)


@pytest.mark.exhaustive
def test_a_matrix_that_cannot_be_allocated_raises():
    x0 = np.zeros(10**7, np.float32)  # H would be larger than any address space.
    with pytest.raises(jax.errors.JaxRuntimeError, match="RESOURCE_EXHAUSTED"):
        jaxvm.minimize(lambda x: jnp.sum((x - 1) ** 2), x0, solver=jaxvm.BFGS(max_size=x0.size))
