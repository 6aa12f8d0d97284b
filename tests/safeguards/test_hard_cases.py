"""A seeded share of the random hard problems; `python -m benchmarks.hard_cases` runs many more."""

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
