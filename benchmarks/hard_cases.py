"""Every solver, with its default settings, on random badly scaled problems with known minima.

    python -m benchmarks.hard_cases
    python -m benchmarks.hard_cases --cases 2000 --seed 7

The cases are shared equally among the five solvers and the two precisions. tests/hard_cases.py
describes them. A success is false if f is further above its minimum than rounding can excuse.
"""

import argparse
from collections.abc import Iterator

import jax
import numpy as np

from benchmarks.harness import environment, print_table
from tests import hard_cases
from tests.problems import SOLVERS


def rows(count: int, seed: int) -> Iterator[tuple]:
    for dtype in (np.float32, np.float64):
        cases = hard_cases.draw_many(seed, count, dtype)
        walled = cases.shape == hard_cases.SHAPES.index("walled")
        for solver in SOLVERS:
            with jax.enable_x64(dtype is np.float64):
                verdicts = hard_cases.judge(solver, cases)
            solved = verdicts.success & ~verdicts.false_success
            yield (
                type(solver).__name__,
                dtype.__name__,
                f"{solved[~walled].mean():.2%}",
                f"{solved[walled].mean():.2%}",
                verdicts.false_success.sum(),
                verdicts.worse.sum(),
                np.sum(verdicts.nfev >= solver.max_evals),
                int(np.median(verdicts.nfev)),
            )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    count = max(options.cases // (2 * len(SOLVERS)), 50)
    print(f"{environment()}; {count:,} cases in each row")
    outcomes = ("Solved, no wall", "Solved, with a wall", "False successes", "Worse than the start")
    header = ("Solver", "Precision", *outcomes, "Ran to max_evals", "Median evaluations")
    print_table(header, rows(count, options.seed))


if __name__ == "__main__":
    main()
