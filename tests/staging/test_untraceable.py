"""A function that is written with NumPy is named in the error, wherever it is given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvm

START = np.array([3.0, 2.0])


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def logarithm(x):
    return np.log(x[0])


def solve(solver):
    return jaxvm.minimize(bowl, START, solver=solver)


def fit():
    return jaxvm.fit(bowl, START, errordef=1)


def large_fit():
    return jaxvm.least_squares(lambda x: x - 1, START, absolute_sigma=True, matrix_free=True)


CALLS = [
    ("diagonal", lambda: solve(jaxvm.LBFGS(diagonal=lambda x: np.exp(x)))),
    ("preconditioner", lambda: solve(jaxvm.LBFGS(preconditioner=lambda v: np.cumsum(np.array(v))))),
    ("constraints", lambda: solve(jaxvm.BFGS(constraints=lambda x: np.dot(x, START)))),
    ("by", lambda: jaxvm.multistart(bowl, START[None]).minima(by=logarithm)),
    ("the function given to interval", lambda: fit().interval(logarithm)),
    ("the function given to propagate", lambda: fit().propagate(logarithm)),
    ("the function given to propagate", lambda: large_fit().propagate(logarithm)),
]


@pytest.mark.exhaustive(after=3)
@pytest.mark.parametrize(("name", "call"), CALLS)
def test_the_error_names_the_function(name, call):
    with pytest.raises(jax.errors.JAXTypeError, match=f"jaxvm traces {name}, so it must be"):
        call()
