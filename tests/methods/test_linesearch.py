import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvm import Status
from jaxvm.methods import linesearch
from jaxvm.methods.linesearch import Rules, Sample

TABLES = json.loads((Path(__file__).parents[1] / "data/more_thuente.json").read_text())["tables"]


def rational(a, beta):
    return -a / (a**2 + beta)


def quintic(a, beta):
    return (a + beta) ** 5 - 2 * (a + beta) ** 4


def wiggly(a, beta, l):  # noqa: E741, the paper's name
    valley = jnp.where(abs(a - 1) >= beta, abs(a - 1), (a - 1) ** 2 / (2 * beta) + beta / 2)
    return valley + 2 * (1 - beta) / (l * jnp.pi) * jnp.sin(l * jnp.pi * a / 2)


def yanai(a, beta1, beta2):
    first, second = (np.hypot(1, beta) - beta for beta in (beta1, beta2))
    return first * jnp.sqrt((1 - a) ** 2 + beta2**2) + second * jnp.sqrt(a**2 + beta1**2)


FUNCTIONS = {1: rational, 2: quintic, 3: wiggly, 4: yanai, 5: yanai, 6: yanai}


def search(phi, rules, first_steps, noise=0.0):
    """For each first step: the last step tried, the evaluations and the status."""

    def one(first_step):
        value, slope = jax.value_and_grad(phi)(jnp.zeros_like(first_step))

        def evaluate(carry):
            state, _, evaluations, _ = carry
            new_value, new_slope = jax.value_and_grad(phi)(state.step)
            trial = Sample(state.step, new_value - value, new_slope)
            refined = linesearch.refine(state, rules, trial, noise)
            failure = linesearch.failure(state, refined, rules, trial)
            accepted = linesearch.accepts(state, rules, trial, noise)
            return refined, trial.step, evaluations + 1, jnp.where(accepted, 0, failure)

        start = linesearch.begin(first_step, slope), first_step, 0, jnp.int32(-1)
        return jax.lax.while_loop(lambda carry: carry[3] < 0, evaluate, start)[1:]

    return jax.jit(jax.vmap(one))(jnp.asarray(first_steps))


@pytest.mark.parametrize("table", TABLES, ids=lambda table: f"table {table['table']}")
def test_reproduces_the_published_tables(table):
    rules = Rules(table["curvature"], table["decrease"], exact_va35=True)
    rows = table["rows"]
    steps, evaluations, status = search(
        lambda a: FUNCTIONS[table["table"]](a, **table["params"]),
        rules,
        [row["first_step"] for row in rows],
    )
    assert not status.any()
    assert evaluations.tolist() == [row["evaluations"] for row in rows]
    np.testing.assert_allclose(steps, [row["step"] for row in rows], rtol=1e-7)


def test_crosses_many_orders_of_magnitude_in_few_steps(dtype):
    firsts = np.array([1e-12, 1e-6, 1e4, 1e8], dtype)
    steps, evaluations, status = search(lambda a: a**4 - 4 * a, Rules(0.9), firsts)
    assert not status.any() and evaluations.max() <= 8
    assert np.all(steps**4 - 4 * steps < 0)


def test_judges_by_the_slope_where_values_are_lost(dtype):
    offset = 100 / float(np.finfo(dtype).eps)
    firsts = np.array([0.01, 1, 5], dtype)
    steps, _, status = search(lambda a: offset + (a - 1) ** 2, Rules(0.1), firsts, noise=800.0)
    assert not status.any()
    np.testing.assert_allclose(steps, 1, atol=0.1)


@pytest.mark.parametrize("published", [True, False])
def test_backs_off_from_nan(published):
    rules = Rules(0.9, exact_va35=published)
    steps, _, status = search(lambda a: -2 * a - jnp.log(1 - a), rules, [1.0, 2.0, 1e6])
    assert not status.any() and np.all((steps > 0) & (steps < 1))


def lying(value, slope):
    """A function with these values and, falsely, this slope."""
    return lambda a: jax.lax.stop_gradient(value(a) - slope * a) + slope * a


@pytest.mark.parametrize(
    ("phi", "first_step", "expected"),
    [
        (lambda a: -a, 1e19, Status.SEARCH_STEP_TOO_LARGE),
        (lambda a: -a, 1.0, Status.SEARCH_TOO_LONG),
        (lying(lambda a: a, -1.0), 1e-18, Status.SEARCH_STEP_TOO_SMALL),
    ],
)
def test_names_the_cause_of_a_failure(phi, first_step, expected):
    _, evaluations, status = search(phi, Rules(0.9, exact_va35=True), [first_step])
    assert Status(int(status[0])) == expected and evaluations[0] <= 20


@pytest.mark.parametrize(
    ("step", "rise", "expected"),
    [(1 + 2**-52, 0, Status.SEARCH_BRACKET_TOO_NARROW), (1 + 2**-40, 1e30, Status.SEARCH_ROUNDING)],
)
def test_fails_when_no_step_is_left_to_try(step, rise, expected):
    low = Sample(*jnp.array([1.0, -1, -1]))
    state = linesearch.begin(jnp.array(step), low.slope)
    state = state.replace(low_step=low.step, low_rise=low.rise)
    trial = Sample(*jnp.array([step, rise, 1 if rise == 0 else -1.0]))
    if rise:  # A cliff, whose foot is nearer to the low end than rounding can tell.
        trial = trial.replace(slope=trial.rise * 2.0**41)
    rules = Rules(0.9, exact_va35=True)
    refined = linesearch.refine(state, rules, trial, 0.0)
    assert linesearch.failure(state, refined, rules, trial) == expected
