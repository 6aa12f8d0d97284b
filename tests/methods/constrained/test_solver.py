"""SQP by ask and tell, on functions outside JAX; and the arguments of a constrained solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm
from jaxvm import SQP, Status

X0 = np.array([2.0, 0.5, 1.0])
LIKE = {"equalities": 0.0, "inequalities": np.zeros(2)}


def tell(solver, state):
    """The least of x + y + z² on the unit circle, with z ≥ ½ and x ≤ 5."""
    x = np.asarray(solver.ask(state))
    return solver.tell(
        state,
        x[0] + x[1] + x[2] ** 2,
        np.array([1, 1, 2 * x[2]]),
        equalities=(x[0] ** 2 + x[1] ** 2 - 1, 2 * x * [1, 1, 0]),
        inequalities=(np.array([x[2] - 0.5, 5 - x[0]]), np.array([[0, 0, 1.0], [-1, 0, 0]])),
    )


def finish(solver, state):
    while not state.done:
        state = tell(solver, state)
    return solver.result(state)


def test_ask_and_tell_with_a_save_on_the_way(tmp_path):
    solver = SQP()
    whole = finish(solver, solver.init(X0, **LIKE))
    assert whole.status == Status.CONVERGED
    np.testing.assert_allclose(whole.x, [-(0.5**0.5), -(0.5**0.5), 0.5], 1e-8)
    np.testing.assert_allclose(whole.multipliers.equalities, -(0.5**0.5), 1e-7)
    np.testing.assert_allclose(whole.multipliers.inequalities, [1, 0], 1e-7)

    early = finish(SQP(max_evals=4), solver.init(X0, **LIKE))
    assert early.status == Status.MAX_EVALS
    jaxvm.save_state(tmp_path / "run.npz", early.state)
    state = jaxvm.load_state(tmp_path / "run.npz", like=solver.init(X0, **LIKE))
    resumed = finish(solver, solver.resume(state))
    assert resumed.nfev == whole.nfev and np.array_equal(resumed.x, whole.x)


def test_a_failed_evaluation_is_backed_away_from():
    solver = SQP()
    state = tell(solver, solver.init(X0, **LIKE))
    far = solver.ask(state)
    state = solver.tell(state, np.nan, None)
    assert np.linalg.norm(solver.ask(state) - X0) < np.linalg.norm(far - X0)
    assert finish(solver, state).success


@pytest.mark.exhaustive
def test_tolerances_of_the_users_stop_sooner_and_can_be_tightened():
    loose = finish(SQP(gtol=1e-2, ctol=1e-2), SQP().init(X0, **LIKE))
    tight = finish(solver := SQP(gtol=1e-9, ctol=1e-12), solver.resume(loose.state))
    assert loose.success and 1e-12 < loose.violation <= 1e-2
    assert tight.success and tight.violation <= 1e-12 and tight.nfev > loose.nfev


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "solver", [SQP(), pytest.param(jaxvm.LBFGS(), marks=pytest.mark.exhaustive)], ids=repr
)
def test_a_watched_solve_is_stopped_and_resumed(solver, capsys):
    def run(**options):
        return jaxvm.minimize(
            lambda x: x[0] + x[1] + x[2] ** 2,
            X0,
            solver=solver,
            equalities=lambda x: x[0] ** 2 + x[1] ** 2 - 1,
            inequalities=lambda x: x[2] - 0.5,
            monitor=jaxvm.Monitor(),
            history=True,
            **options,
        )

    early = run(stop=lambda now: now.nit == 3)
    assert early.status == Status.STOPPED and early.nit == 3 and early.violation > 0
    assert len(early.history.trim().fun) == 4 and "stop" in capsys.readouterr().out.lower()
    resumed = run(state=early.state, stop=lambda now: now.nit == 3)
    assert resumed.success and resumed.history.trim().grad_norm[-1] < 1e-6
    np.testing.assert_allclose(resumed.x, [-(0.5**0.5), -(0.5**0.5), 0.5], 1e-7)


def minimize(**options):
    return jax.eval_shape(lambda: jaxvm.minimize(jnp.sum, X0, **options))


def tell_with(**constraints):
    return SQP().tell(SQP().init(X0, **LIKE), 1.0, X0, **constraints)


PAIR = np.zeros(2), np.zeros((2, 3))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: minimize(equalities=[jnp.sum]), TypeError, "equalities must be one function"),
        (lambda: minimize(inequalities=lambda x: x > 0), TypeError, "a >= b, return a - b"),
        (lambda: minimize(equalities=lambda x: None), TypeError, "equalities returned None"),
        (lambda: minimize(equalities=lambda x: jax.lax.complex(x, x)), TypeError, "imaginary"),
        (lambda: minimize(equalities=lambda x: "x"), TypeError, "real numbers"),
        (lambda: minimize(constraints=jnp.sum), TypeError, "Pass equalities=h"),
        (lambda: minimize(solver=SQP(max_size=2)), ValueError, "max_size=2"),
        (lambda: minimize(solver=SQP(), state=SQP().init(X0, **LIKE)), ValueError, "began with"),
        (lambda: SQP(ctol=-1), ValueError, "ctol must be"),
        (lambda: SQP().init(X0, equalities=jnp.sum), TypeError, "not a function"),
        (lambda: tell_with(inequalities=PAIR), ValueError, "init was given equalities"),
        (lambda: tell_with(equalities=1.0, inequalities=PAIR), TypeError, "a pair"),
        (lambda: tell_with(equalities=(1.0, X0[:2]), inequalities=PAIR), ValueError, r"\(1, 3\)"),
    ],
)
def test_bad_arguments_are_explained(call, error, words):
    with pytest.raises(error, match=words):
        call()
