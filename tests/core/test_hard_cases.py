"""A seeded share of the random hard problems; `python -m benchmarks.hard_cases` runs many more."""

import numpy as np
import pytest

from tests import hard_cases
from tests.problems import SOLVERS


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: type(solver).__name__)
def test_no_false_success_no_hang_and_never_worse_than_the_start(solver, dtype):
    cases = hard_cases.draw_many(0, 200, dtype)
    verdicts = hard_cases.judge(solver, cases)
    assert not verdicts.false_success.any()
    assert not verdicts.worse.any()
    # A wall that the objective gives no warning of can trap any descent method.
    free = cases.shape != hard_cases.SHAPES.index("walled")
    assert verdicts.success[free].mean() >= 0.98
    assert verdicts.nfev[free].max() < solver.max_evals
    assert np.mean(verdicts.success[~free]) >= 0.5
