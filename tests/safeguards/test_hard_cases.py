"""A seeded share of the random hard problems; `python -m benchmarks.hard_cases` runs many more."""

import jax
import numpy as np
import pytest

import jaxvm
from tests import hard_cases
from tests.marks import EACH_SOLVER


@EACH_SOLVER
def test_no_false_success_no_hang_and_never_worse_than_the_start(solver, dtype):
    cases = hard_cases.draw_many(0, 200, dtype)
    verdicts = hard_cases.judge(solver, cases)
    assert not verdicts.false_success.any()
    assert not verdicts.worse.any()
    walled = cases.shape == hard_cases.SHAPES.index("walled")
    assert verdicts.success[~walled].mean() >= 0.99
    assert verdicts.success[walled].mean() >= 0.95
    assert verdicts.nfev.max() < solver.max_evals


@pytest.mark.exhaustive
def test_probes_too_narrow_for_the_objective_to_see_do_not_blame_its_gradient():
    # In x/size + 1, an x near zero is lost in rounding, and f is a staircase.
    cases = hard_cases.draw_many(0, 1000, np.float32)
    centre, sizes = np.zeros_like(cases.x0), np.full_like(cases.x0, 2e4)
    cases = cases._replace(
        shape=np.full_like(cases.shape, hard_cases.SHAPES.index("rosenbrock")),
        centre=centre,
        sizes=sizes,
        offset=centre[:, 0],
        x0=sizes * np.random.default_rng(0).normal(size=sizes.shape).astype(np.float32),
    )
    with jax.enable_x64(False):
        assert hard_cases.judge(jaxvm.LBFGS(), cases).success.mean() >= 0.98
