"""Objectives and helpers that many tests share."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxvm

SOLVERS = [
    jaxvm.LBFGS(),
    jaxvm.BFGS(),
    jaxvm.SelfScaledBroyden(),
    jaxvm.Davidon(),
    jaxvm.DavidonRankOne(),
]


def rosenbrock(x):
    """The extended Rosenbrock function, whose minimum is 0 at all ones."""
    return jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


def rosenbrock_start(n, dtype=np.float64):
    return np.tile(np.array([-1.2, 1], dtype), n // 2)


def quadratic(x, hessian, centre):
    return (x - centre) @ hessian @ (x - centre) / 2


def random_hessian(rng, n, condition):
    """A rotated positive definite matrix, with eigenvalues from 1 to `condition`."""
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return rotation * np.geomspace(1, condition, n) @ rotation.T


def naive_bfgs(h0, pairs):
    matrix = np.diag(h0)
    for s, y, stiffening in pairs:
        projector = np.eye(len(s)) - np.outer(y, s) / (s @ y)
        matrix = projector.T @ matrix @ projector + np.outer(s, s) / (s @ y) / stiffening
    return matrix


def with_gradient(fun, wrong):
    """`fun`, with its gradient g replaced by `wrong(g)`."""

    def lying(x):
        still = jax.lax.stop_gradient(x)
        return fun(still) + wrong(jax.grad(fun)(still)) @ (x - still)

    return lying


def status_of(result):
    return jaxvm.Status(int(result.status))


@functools.cache
def _evaluator(fun):
    return jax.jit(jax.value_and_grad(fun))


def drive(solver, fun, x0, bounds=None):
    """Solve through ask and tell. Returns the result, and every point and value on the way."""
    evaluate = _evaluator(fun)
    state, points, values = solver.init(x0, bounds=bounds), [], []
    while not state.done:
        points.append(solver.ask(state))
        value, grad = evaluate(points[-1])
        values.append(value)
        state = solver.tell(state, value, grad)
    return solver.result(state), np.array(points), np.array(values)
