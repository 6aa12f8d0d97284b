"""The interval of a function of the parameters, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxvm
from tests.fitting.models import SIGMA, START, X, Y, decay, linear

QUANTITIES = {
    "ratio": lambda p: p[0] / p[1],
    "square": lambda p: p[0] ** 2,
    "product": lambda p: p[0] * p[1],
    "radius": lambda p: jnp.hypot(p[0], p[1]),
    "growth": lambda p: jnp.exp(3 * p[0]),
    "root": lambda p: jnp.sqrt(p[0]),
    "difference": lambda p: p[0] - p[1],
}


def fieller(mean, covariance, z):
    """The ratios r for which mean[0] − r · mean[1] is z standard deviations from zero."""
    form = np.outer(mean, mean) - z**2 * np.asarray(covariance)
    return np.sort(np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]]))


# The quantity, the means of two measurements with unit errors, a bound on the first, and the ends.
CASES = [
    ("ratio", (3, 10), -np.inf, fieller((3, 10), np.eye(2), 1)),
    ("ratio", (3, 1.2), -np.inf, fieller((3, 1.2), np.eye(2), 1)),
    ("ratio", (1.5, 0.5), -np.inf, (fieller((1.5, 0.5), np.eye(2), 1)[1], np.inf)),
    ("ratio", (0.2, 0.5), -np.inf, (-np.inf, np.inf)),
    ("square", (0.3, 1), -np.inf, (0, 1.69)),
    ("square", (0, 1), -np.inf, (0, 1)),
    ("product", (0, 0), -np.inf, (-0.5, 0.5)),
    ("radius", (0.3, 0.4), -np.inf, (0, 1.5)),
    ("growth", (0, 1), -np.inf, np.exp([-3, 3])),
    ("root", (0.5, 1), 0, (0, 1.5**0.5)),
    ("root", (-1, 1), 0, (0, (2**0.5 - 1) ** 0.5)),
    ("difference", (0.1, 0), 0, (-(0.99**0.5), 0.1 + 2**0.5)),
]


@pytest.mark.exhaustive
@jax.enable_x64(False)
def test_closed_forms_in_float32():
    dtype = np.float32
    for name, mean, bound, wanted in CASES:
        mean, bounds = np.array(mean, dtype), (np.array([bound, -np.inf], dtype), None)
        fit = jaxvm.fit(
            lambda p, mean: jnp.sum((p - mean) ** 2),
            abs(mean) + 1,
            (mean,),
            errordef=1,
            bounds=bounds,
        )
        index = jnp.int32([*QUANTITIES].index(name))
        ends = fit.interval(lambda p, i=index: jax.lax.switch(i, [*QUANTITIES.values()], p))
        tolerance = 10 * np.finfo(dtype).eps ** 0.45
        np.testing.assert_allclose(ends, wanted, tolerance, tolerance / 4, err_msg=f"{name} {mean}")


def test_the_function_must_return_one_real_number():
    fit = jaxvm.curve_fit(decay, X, Y, START, sigma=SIGMA, absolute_sigma=True)
    for function in lambda p: p, lambda p: 1j, lambda p: p["rate"] > 0, lambda p: p["rate"] * X:
        with pytest.raises(TypeError, match="one real number"):
            fit.interval(function)


@pytest.mark.exhaustive
def test_a_batch_honours_students_t_and_every_kind_of_constraint():
    """The parameters are a line's two, one that is fixed, and two that follow from equations."""
    design = np.column_stack([np.ones_like(X), X, X**2, 0 * X, 0 * X])

    def fitted(y):
        return jaxvm.curve_fit(
            linear,
            design,
            y,
            np.array([1.0, -1, 0, 1, -1]),
            fixed={"x[2]": True},
            constraints=lambda p: p[3] - p[0],
            equalities=lambda p: p[4] - p[1] ** 3,
        ).interval(lambda p: p[2] + p[3] / jnp.cbrt(p[4]), confidence=0.95)

    data, t = np.stack([Y, Y - X]), scipy.stats.t.ppf(0.975, X.size - 2)
    for y, *ends in zip(data, *jax.jit(jax.vmap(fitted))(data), strict=True):
        line, covariance = np.polyfit(X, y, 1, cov=True)
        np.testing.assert_allclose(ends, fieller(line[::-1], covariance[::-1, ::-1], t), 1e-5)
