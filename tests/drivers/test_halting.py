"""Ending a solve from outside: `stop`, `time_limit` and Ctrl-C."""

import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm
from jaxvm import Status
from tests.problems import rosenbrock, rosenbrock_start, status_of

START = rosenbrock_start(2)
STARTS = START + np.linspace(0, 0.3, 3)[:, None]
T = np.linspace(0, 4, 20)


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t)


def test_stop_ends_at_the_first_iterate_that_meets_it_and_the_solve_resumes():
    whole = jaxvm.minimize(rosenbrock, START, history=True)
    values = np.asarray(whole.history.trim().fun)
    early = jaxvm.minimize(rosenbrock, START, stop=lambda now: now.fun < 1)
    assert status_of(early) == Status.STOPPED and not early.success
    assert early.nit == int(np.argmax(values < 1)) and early.fun == pytest.approx(values[early.nit])
    resumed = jaxvm.minimize(rosenbrock, START, state=early.state)
    assert resumed.success and resumed.nfev == whole.nfev


@pytest.mark.exhaustive
def test_stop_sees_each_lane_under_jit_and_vmap():
    def solve(limit):
        def stop(now):
            true = jnp.allclose(now.jac, jax.grad(rosenbrock)(now.x)) & (now.nfev > now.nit)
            return true & (now.nit >= limit)

        return jaxvm.minimize(rosenbrock, START, stop=stop)

    results = jax.jit(jax.vmap(solve))(np.int32([1, 7, 1000]))
    assert list(results.nit[:2]) == [1, 7] and list(results.success) == [False, False, True]


def test_no_time_leaves_a_state_that_resumes():
    cut = jaxvm.minimize(rosenbrock, START, time_limit=0)
    assert status_of(cut) == Status.TIME_LIMIT and not cut.success
    assert cut.fun == jax.jit(jax.value_and_grad(rosenbrock))(cut.x)[0]
    resumed = jaxvm.minimize(rosenbrock, START, state=cut.state, time_limit=1e6)
    np.testing.assert_array_equal(resumed.x, jaxvm.minimize(rosenbrock, START).x)


@pytest.mark.exhaustive
def test_fits_that_are_cut_short_are_not_valid():
    y = decay([3, 0.7], T)
    curve = jaxvm.curve_fit(decay, T, y, np.ones(2), stop=lambda now: now.nit == 1)
    assert status_of(curve) == Status.STOPPED and curve.nit == 1 and not curve.valid
    fit = jaxvm.fit(rosenbrock, START, errordef=1, time_limit=0)
    assert status_of(fit) == Status.TIME_LIMIT and not fit.valid


def test_multistart_stops_each_run_and_shares_the_time():
    def solve(**options):
        return jaxvm.multistart(rosenbrock, STARTS, stop=lambda now: now.nit == 3, **options)

    assert np.all(solve().nit == 3) and np.all(solve().status == Status.STOPPED)
    late = solve(time_limit=0)
    assert np.all(late.status == Status.TIME_LIMIT) and np.all(late.nfev == 0)
    np.testing.assert_array_equal(late.x, STARTS)


class Interrupting:
    """An identity function that presses Ctrl-C at its fifth call."""

    def __init__(self):
        self.calls = 0

    def __call__(self, x):
        jax.debug.callback(self.count)
        return x

    def count(self):
        self.calls += 1
        if self.calls == 5:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


CALLS = {
    "minimize": lambda tap: jaxvm.minimize(lambda x: rosenbrock(tap(x)), START),
    "multistart": lambda tap: jaxvm.multistart(lambda x: rosenbrock(tap(x)), 30 * STARTS),
    "fit": lambda tap: jaxvm.fit(lambda x: rosenbrock(tap(x)), START, errordef=1),
    "curve_fit": lambda tap: jaxvm.curve_fit(
        lambda p, t: decay(tap(p), t), T, decay([300, 5], T), np.ones(2)
    ),
}


@pytest.fixture
def handler():
    """Python's own, which a process that was started in the background lacks."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield signal.default_int_handler
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("name", CALLS)
def test_ctrl_c_gives_the_best_so_far_and_leaves_nothing_running(name, handler):
    tap = Interrupting()
    with pytest.raises(KeyboardInterrupt) as caught:
        CALLS[name](tap)
    calls, result = tap.calls, caught.value.result
    jax.effects_barrier()
    assert tap.calls == calls and signal.getsignal(signal.SIGINT) is handler
    best = result.best if name == "multistart" else result
    assert np.any(result.status == Status.STOPPED) and np.isfinite(best.fun)
    if name == "minimize":
        assert best.nfev == 5
        assert jaxvm.minimize(rosenbrock, START, state=best.state).success


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda f: jax.jit(lambda: f(time_limit=1))(), ValueError, "under jit"),
        (lambda f: f(time_limit=-1), ValueError, "zero or more seconds"),
        (lambda f: f(stop=3), TypeError, "function of the iterate"),
        (lambda f: f(stop=lambda now: now.fun), TypeError, "one boolean"),
        (lambda f: f(stop=lambda now: now.fun < 1 or now.nit > 3), TypeError, "traces stop"),
    ],
)
def test_bad_input_is_explained(call, error, message):
    with pytest.raises(error, match=message):
        call(lambda **options: jaxvm.minimize(rosenbrock, START, **options))
