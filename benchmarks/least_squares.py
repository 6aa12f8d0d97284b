"""Sparse least squares beside SciPy, which is given the sparsity: `-m benchmarks.least_squares`.

Each time is of one run, by the clock: processor time would charge SciPy for BLAS's idle threads.
jaxvm's is of a plain call that has been compiled before.
"""

import argparse
import time

import jax
import numpy as np

import jaxvm
from benchmarks.harness import duration, environment, print_table, workspace
from tests.sparse_problems import PROBLEMS

HEADER = [
    "Problem",
    "jaxvm",
    "Evaluations",
    "SciPy",
    'With `x_scale="jac"`',
    "χ²",
    "SciPy's best χ²",
]


def by_jaxvm(problem, patience):
    def solve(**limit):
        start = time.perf_counter()
        options = problem.options | limit | {"time_limit": 4 * patience}
        fit = jaxvm.least_squares(problem.residuals, problem.x0, problem.args, **options)
        return jax.block_until_ready(fit), time.perf_counter() - start

    solve(max_evals=1)
    return solve()


def by_scipy(problem, patience, x_scale):
    """Whether it was cut off, the seconds, and χ²."""
    sparsity, start = problem.sparsity, time.perf_counter()

    def watch(_):
        if time.perf_counter() - start > patience:
            raise StopIteration

    result = problem.by_scipy(jac_sparsity=sparsity, x_scale=x_scale, callback=watch)
    return result.status <= 0, time.perf_counter() - start, 2 * result.cost


def race(name, size, seed, patience):
    problem = PROBLEMS[name](size, seed)
    fit, ours = by_jaxvm(problem, patience)
    runs = [by_scipy(problem, patience, x_scale) for x_scale in (1.0, "jac")]
    peers = [f"{'> ' * cut}{duration(theirs)}, {theirs / ours:.1f}×" for cut, theirs, _ in runs]
    own = "> " * (not fit.success) + duration(ours), int(fit.nfev)
    return name, *own, *peers, f"{fit.fun:.7g}", f"{min(run[2] for run in runs):.7g}"


def memory(name, size, seed):
    problem = PROBLEMS[name](size, seed)

    @jax.jit
    def solve(x0, args):
        return jaxvm.least_squares(problem.residuals, x0, args, **problem.options).x

    return f"{workspace(solve, problem.x0, problem.args) / 1e6:.1f} MB"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=[*PROBLEMS])
    parser.add_argument("--size", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--patience", type=float, default=30, help="seconds for each run")
    parser.add_argument("--float32", action="store_true", help="for jaxvm alone")
    parser.add_argument("--memory", action="store_true", help="at this size and ten times it")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    print(environment("scipy"))
    if options.memory:
        sizes = options.size * np.array([1, 10])
        rows = ([name, *(memory(name, n, options.seed) for n in sizes)] for name in options.only)
        print_table(["Problem", *(f"{n:,} parameters" for n in sizes)], rows)
    else:
        settings = options.size, options.seed, options.patience
        print_table(HEADER, (race(name, *settings) for name in options.only))


if __name__ == "__main__":
    main()
