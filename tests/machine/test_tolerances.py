"""`ftol` and `xtol`: good enough, in any units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm
from jaxvm import Status
from tests.problems import SOLVERS, drive, status_of

KINDS = [*map(type, SOLVERS), jaxvm.SQP]
WEIGHTS = np.geomspace(1, 30, 12)


def quartic(x, scale=1, unit=1):
    """It is slow to converge, so that a tolerance has evaluations to save."""
    return scale * (1 + jnp.sum(WEIGHTS.astype(x.dtype) * (x / unit - 2) ** 4))


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("name", "least"), [("ftol", 1e-7), ("xtol", 1e-4)])
def test_a_looser_tolerance_ends_sooner_in_any_units(kind, name, least):
    def solve(tolerance, scale, unit):
        solver = kind(**{name: tolerance})
        return jaxvm.minimize(quartic, np.full(12, unit), (scale, unit), solver=solver)

    for units in (1.0, 1.0), (1e-9, 1.0), (1e6, 1e4):
        loose, tight, endless = (solve(each, *units) for each in (1e-2, least, 0.0))
        assert status_of(loose) == status_of(tight) == Status.CONVERGED and endless.success
        assert loose.nfev < tight.nfev < endless.nfev
        assert tight.fun / units[0] - 1 < 1e-2


@pytest.mark.exhaustive
def test_they_must_hold_in_three_iterations_in_a_row(dtype):
    solve = jax.jit(lambda s: jaxvm.minimize(quartic, jnp.ones(12), solver=s, history=True))
    result = solve(jaxvm.LBFGS(ftol=1e-2, xtol=0))
    values = np.asarray(result.history.fun[: int(result.nit) + 1])
    held = np.convolve(-np.diff(values) <= 1e-2 * values[1:], np.ones(3), "valid") == 3
    assert held[-1] and not held[:-1].any()

    result = solve(jaxvm.LBFGS(ftol=0, xtol=1e-2))
    points = np.asarray(result.history.x[: int(result.nit) + 1])
    small = (abs(np.diff(points, axis=0)) <= 1e-2 * points[:-1]).all(axis=1)
    held = np.convolve(small, np.ones(3), "valid") == 3
    assert held[-1] and not held[:-1].any()


@pytest.mark.exhaustive
def test_the_first_tolerance_that_holds_ends_the_solve():
    def evaluations(**settings):
        return drive(jaxvm.LBFGS(**settings), quartic, np.ones(12))[0].nfev

    assert evaluations(ftol=1e-2, gtol=1e-9) == evaluations(ftol=1e-2) < evaluations(gtol=1e-9)
    assert evaluations(ftol=1e-12, gtol=1.0) == evaluations(gtol=1.0)


@pytest.mark.exhaustive
def test_a_solve_goes_on_from_them_as_if_it_had_not_stopped():
    solve = lambda **options: jaxvm.minimize(quartic, np.ones(12), **options)  # noqa: E731
    rough = solve(solver=jaxvm.LBFGS(ftol=1e-2))
    assert solve(solver=jaxvm.LBFGS(ftol=1e-2), state=rough.state).nfev == rough.nfev
    resumed, straight = solve(state=rough.state), solve()
    assert resumed.success and resumed.nit == straight.nit > rough.nit


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", [jaxvm.SQP, jaxvm.LBFGS])
def test_they_end_no_solve_whose_constraints_are_broken(kind):
    result = jaxvm.minimize(
        lambda x: 1e6 + jnp.sum(x),
        np.array([30.0, -20.0]),
        solver=kind(ftol=0.1),
        equalities=lambda x: x @ x - 2,
    )
    assert result.success and result.violation < 1e-6


def test_a_fit_that_they_end_early_says_so():
    def chi2(x):
        return 1e6 + quartic(x) + jnp.sum((x - 2) ** 2)

    fit = jaxvm.fit(chi2, np.full(12, 6.0), errordef=1, solver=jaxvm.BFGS(ftol=0.1))
    assert not fit.valid and fit.edm > 0.1 and "edm" in fit.message.lower()


@pytest.mark.parametrize("make", [*KINDS, jaxvm.LBFGS.va35])
def test_a_negative_one_is_refused(make):
    assert make(ftol=1e-3, xtol=0).ftol == 1e-3
    with pytest.raises(ValueError, match="xtol"):
        make(xtol=-1)
