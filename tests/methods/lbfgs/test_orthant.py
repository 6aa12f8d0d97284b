"""`l1=`, against scikit-learn and the conditions of a minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso, LogisticRegression

import jaxvm
from jaxvm import Status

ROWS, COLUMNS = 40, 60
WEIGHTS = np.array([0.3, 0.1, 0.03, 0.029])


def regression(seed):
    """More features than rows, correlated, and in different units."""
    random = np.random.default_rng(seed)
    features = random.normal(size=(ROWS, COLUMNS)) + random.normal(size=(ROWS, 1))
    target = features[:, :4] @ [2, -1, 1, -2] + 1 + random.normal(size=ROWS)
    return features * random.uniform(0.3, 3, COLUMNS), target


FEATURES, TARGET = regression(0)


def squares(w, features=FEATURES, target=TARGET):
    return jnp.mean((features @ w - target) ** 2) / 2


def lasso(weight, features=FEATURES, target=TARGET, **options):
    options = {"fit_intercept": False, "tol": 1e-14, "max_iter": 10**5} | options
    return Lasso(weight, **options).fit(features, target)


def logistic(weight, features, target):
    options = {"l1_ratio": 1, "fit_intercept": False, "tol": 1e-10, "max_iter": 1000}
    if "alpha" in LogisticRegression().get_params():  # From release 1.10.
        options |= {"alpha": weight * ROWS, "solver": "newton-cd"}
    else:
        options |= {"C": 1 / (weight * ROWS), "solver": "liblinear", "tol": 1e-9, "random_state": 0}
    return LogisticRegression(**options).fit(features, target)


@pytest.mark.exhaustive(after=1)
def test_the_answers_are_scikit_learns(dtype):
    def loss(p, features, target, binary):
        z = features @ p["w"] + jnp.where(binary, 0, p["b"])
        return jnp.mean(jnp.where(binary, jax.nn.softplus(z) - target * z, (z - target) ** 2 / 2))

    @jax.jit
    def solve(start, weights, lower, *data):
        x0 = {"w": start, "b": jnp.zeros((), dtype)}
        options = {"bounds": ({"w": lower}, None)}
        return jax.vmap(lambda w: jaxvm.minimize(loss, x0, data, l1={"w": w}, **options))(weights)

    weights, atol = np.array([100, 0.1, 0.03]), 1e-6 if dtype is np.float64 else 2e-3
    for seed, kind in enumerate(["lasso", "positive", "logistic"] * 2):
        (features, target), binary = regression(seed), kind == "logistic"
        target = (target > 1) * 1.0 if binary else target
        start, lower = np.cos(np.arange(COLUMNS)) * (seed > 2), 0 if kind == "positive" else -np.inf
        inputs = (np.asarray(v, dtype) for v in (start, weights, lower, features, target))
        result = solve(*inputs, binary)
        assert result.success.all() and (result.status != Status.ZERO_GRADIENT.value).all()
        for lane, weight in enumerate(weights):
            if binary:
                theirs = logistic(weight, features, target)
            else:
                theirs = lasso(weight, features, target, fit_intercept=True, positive=lower == 0)
            w, b = theirs.coef_.ravel(), np.squeeze(theirs.intercept_)
            assert_allclose(result.x["w"][lane], w, atol=atol)
            assert_allclose(result.x["b"][lane], b, atol=atol)
            assert_array_equal(result.x["w"][lane] == 0, w == 0)
            z = features @ w + b
            losses = np.logaddexp(0, z) - target * z if binary else (z - target) ** 2 / 2
            assert_allclose(result.fun[lane], losses.mean() + weight * abs(w).sum(), rtol=1e-5)
            assert lower == 0 or abs(result.jac["w"][lane]).max() < atol
    inputs = (np.asarray(v, dtype) for v in (start, [-1, np.nan, np.inf], 0, features, target))
    assert (solve(*inputs, False).status == Status.BAD_PENALTY.value).all()


@pytest.mark.exhaustive
def test_a_warm_path_and_its_derivatives():
    def path(weights, target):
        def step(carry, weight):
            x, state = carry
            result = jaxvm.minimize(squares, x, (FEATURES, target), l1=weight, warm_start=state)
            return (result.x, result.state), result

        x0 = jnp.zeros(COLUMNS)
        results = jax.lax.scan(step, (x0, jaxvm.LBFGS().init(x0)), weights)[1]
        return jnp.sum(results.x) + jnp.sum(results.fun), results.x

    slopes, found = jax.jit(jax.grad(path, (0, 1), has_aux=True))(WEIGHTS, TARGET)
    by_weight, by_target = [], 0
    for weight, x in zip(WEIGHTS, found, strict=True):
        w = lasso(weight).coef_
        assert_allclose(x, w, atol=1e-7)
        # Where it is not zero, w = (XᵀX)⁻¹ (Xᵀy − n · weight · sign w).
        used = FEATURES[:, w != 0]
        adjoint = np.linalg.solve(used.T @ used, np.ones(used.shape[1]))
        by_weight.append(abs(w).sum() - ROWS * adjoint @ np.sign(w[w != 0]))
        by_target += used @ adjoint + (TARGET - FEATURES @ w) / ROWS
    assert_allclose(slopes[0], by_weight, rtol=1e-6)
    assert_allclose(slopes[1], by_target, atol=1e-7)


@pytest.mark.exhaustive
def test_a_saved_state_resumes_with_its_bounds_and_notices_new_weights(tmp_path):
    x0, bounds = jnp.zeros(COLUMNS), (0, None)

    def solve(weight, max_evals=1000, **options):
        solver = jaxvm.LBFGS(max_evals=max_evals)
        return jaxvm.minimize(squares, x0, l1=weight, solver=solver, **options)

    whole = solve(0.1, bounds=bounds)
    jaxvm.save_state(tmp_path / "run", solve(0.1, 7, bounds=bounds).state)
    saved = jaxvm.load_state(tmp_path / "run", jaxvm.LBFGS().init(x0, bounds=bounds))
    resumed = solve(0.1, state=saved)
    assert_array_equal(resumed.x, whole.x)
    assert resumed.nfev == whole.nfev
    # At zero, a new weight changes neither the value nor the gradient of fun.
    changed = solve(0.1, state=solve(100.0, bounds=bounds).state)
    assert_allclose(changed.x, lasso(0.1, positive=True).coef_, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l1": -1.0}, "finite and zero or more, but is -1"),
        ({"l1": [0, np.nan, 1]}, r"is nan for x0\[1\]"),
        ({"l1": np.ones(2)}, r"l1 has shape \(2,\)"),
        ({"l1": "0.1"}, "l1 must be a real weight"),
        ({"l1": True}, "l1 must be a real weight"),
        ({"x0": np.ones(3, complex)}, "l1 needs real parameters"),
        ({"solver": jaxvm.BFGS()}, "l1 needs jaxvm.LBFGS.* is BFGS"),
        ({"solver": jaxvm.LBFGS.va35()}, "l1 needs jaxvm.LBFGS.* is LBFGS.va35"),
        ({"inequalities": jnp.sum}, "not with equalities or inequalities"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxvm.minimize(lambda x: jnp.sum(abs(x) ** 2), **{"x0": np.ones(3), "l1": 1} | options)


def test_the_message_of_a_kink_points_here():
    assert "l1" in Status.NOT_SMOOTH.message
