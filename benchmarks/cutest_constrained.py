"""How many constrained CUTEst problems jaxvm and SciPy's SLSQP solve, and at what cost.

    python -m benchmarks.cutest_constrained
    python -m benchmarks.cutest_constrained --seeds 0 1 2
    python -m benchmarks.cutest_constrained --solvers jaxvm --problems HS71 HS114 --minimize

A problem is solved if the point returned is feasible to 1e-6, and stationary to 1e-5 · max(1, |g|)
with least-squares multipliers of the right signs. A success at any other point is false.

Two of SQP's successes count as false although they are minima: HS13 has no multipliers, and the
minimum of HS87 lies on a jump. SQP wrongly calls the truss TRO6X2 infeasible, and TRO3X3 unbounded.
Most of the problems that neither library solves are unbounded or infeasible as shipped.

Compiling a solve for each problem takes far longer than running them all. So by default SQP runs by
ask and tell, on problems padded to three shapes with fixed variables and constraints that always
hold. Runs are stored in benchmarks/results/, so one solver can be run again beside the others.
"""

import argparse
import collections
import dataclasses
import functools
import json
import statistics
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxvm
from benchmarks import constrained_problems, cutest_problems
from benchmarks.constrained_problems import FEASIBLE, STATIONARY, Problem, slsqp
from benchmarks.harness import RESULTS, environment, print_table

# Variables, equalities and inequalities.
SHAPES = (8, 8, 16), (20, 20, 50), (50, 60, 200)

# x, the number of evaluations, whether the solver claims success, and its word for the ending.
Outcome = tuple[Any, int, bool, str]


@dataclasses.dataclass(frozen=True)
class Run:
    """How one solver ended on one problem."""

    evaluations: int
    success: bool
    status: str
    value: float
    violation: float
    stationarity: float

    @property
    def solved(self) -> bool:
        return self.violation <= FEASIBLE and self.stationarity <= STATIONARY


def _outcome(result: jaxvm.Result, size: int) -> Outcome:
    status = jaxvm.Status(int(result.status)).name
    return np.asarray(result.x)[:size], int(result.nfev), bool(result.success), status


def by_minimize(problem: Problem, x0: np.ndarray) -> Outcome:
    constraints = {"equalities": problem.equalities, "inequalities": problem.inequalities}
    return _outcome(jaxvm.minimize(problem.fun, x0, bounds=problem.bounds, **constraints), x0.size)


@jax.jit
def _exchange(state: Any, objective: tuple, equalities: tuple, inequalities: tuple) -> tuple:
    solver = jaxvm.SQP()
    state = solver.tell(state, *objective, equalities=equalities, inequalities=inequalities)
    return state, solver.ask(state), state.done


def by_ask_and_tell(problem: Problem, x0: np.ndarray) -> Outcome:
    def padded(array: np.ndarray, *shape: int, filler: float = 0) -> np.ndarray:
        whole = np.full(shape, filler, float)
        whole[tuple(map(slice, array.shape))] = array
        return whole

    sizes = [np.size(x0), *(len(values) for values, _ in problem.linearize(x0)[1:])]
    n, k, m = next((shape for shape in SHAPES if np.less_equal(sizes, shape).all()), sizes)
    solver, bounds = jaxvm.SQP(), (padded(problem.lower, n), padded(problem.upper, n))
    like = {"equalities": np.zeros(k), "inequalities": np.zeros(m)}
    state = solver.init(padded(x0, n), bounds=bounds, **like)
    x, done = solver.ask(state), False
    while not done:
        (f, g), (h, h_rows), (c, c_rows) = problem.linearize(np.asarray(x)[: x0.size])
        equalities = padded(h, k), padded(h_rows, k, n)
        inequalities = padded(c, m, filler=np.inf), padded(c_rows, m, n)
        state, x, done = _exchange(state, (f, padded(g, n)), equalities, inequalities)
    return _outcome(solver.result(state), x0.size)


def by_slsqp(problem: Problem, x0: np.ndarray, **options: float) -> Outcome:
    result, evaluations = slsqp(problem.linearize, x0, problem.lower, problem.upper, **options)
    return result.x, evaluations, bool(result.success), result.message


SOLVERS = {
    "jaxvm": by_ask_and_tell,
    "slsqp": by_slsqp,
    "slsqp-tight": functools.partial(by_slsqp, ftol=1e-12, maxiter=3000),
}


def _path(solver: str, name: str, seed: int | None) -> Path:
    return RESULTS / "cutest" / "constrained" / solver / f"{name}.{seed}.json"


def measure(solver: str, solve: Callable, problem: Problem, seed: int | None) -> None:
    x, *ending = solve(problem, problem.start(seed))
    run, path = Run(*ending, *problem.assess(x)), _path(solver, problem.name, seed)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(dataclasses.asdict(run)) + "\n")
    print(problem.name, solver, "solved" if run.solved else "FAILED", run, file=sys.stderr)


def report(names: list[str], seeds: list[int | None]) -> None:
    runs: dict[str, dict[str, Run]] = collections.defaultdict(dict)
    for solver in SOLVERS:
        for name, seed in ((name, seed) for name in names for seed in seeds):
            if (path := _path(solver, name, seed)).exists():
                label = name if seed is None else f"{name}.{seed}"
                runs[solver][label] = Run(**json.loads(path.read_text()))
    costs = {
        solver: {label: run.evaluations for label, run in own.items() if run.solved}
        for solver, own in runs.items()
    }
    rows: list[tuple] = []
    for solver, own in costs.items():
        false = sum(run.success and not run.solved for run in runs[solver].values())
        ratios = [
            cost / own[label] for label, cost in costs.get("jaxvm", {}).items() if label in own
        ]
        mean = f"{statistics.geometric_mean(ratios):.2f} (on {len(ratios)})" if ratios else ""
        rows.append((solver, f"{len(own)} of {len(runs[solver])}", false, mean))
    rows.append(("any of them", len(set().union(*costs.values())), "", ""))
    print_table(("Solver", "Solved", "False successes", "jaxvm's evaluations, as a multiple"), rows)

    header = "Unsolved by jaxvm", "Status", "Evaluations", "f", "Violation", "∇L", "Solved by"
    rows = []
    for label, run in runs["jaxvm"].items():
        if not run.solved:
            errors = f"{run.value:.6g}", f"{run.violation:.1e}", f"{run.stationarity:.1e}"
            others = ", ".join(solver for solver, own in costs.items() if label in own)
            rows.append((label, run.status, run.evaluations, *errors, others))
    print_table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--solvers", nargs="*", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--problems", nargs="+", help="default: all")
    parser.add_argument("--seeds", nargs="+", type=int, default=[None], help="of moved starts")
    parser.add_argument("--minimize", action="store_true", help="compile a solve for each problem")
    options = parser.parse_args()

    cutest_problems.configure_jax()
    problems = constrained_problems.load_all()
    names = options.problems or sorted(problems)
    if unknown := [name for name in names if name not in problems]:
        parser.error(f"--problems: there is no {', '.join(unknown)}")
    solvers = SOLVERS | ({"jaxvm": by_minimize} if options.minimize else {})
    for name in names:
        for solver in options.solvers:
            for seed in options.seeds:
                measure(solver, solvers[solver], problems[name], seed)
    print(environment("scipy", "sif2jax"))
    report(names, options.seeds)


if __name__ == "__main__":
    main()
