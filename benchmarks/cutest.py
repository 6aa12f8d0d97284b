"""How many CUTEst problems each library's L-BFGS solves, and with how many evaluations.

    python -m benchmarks.cutest unconstrained
    python -m benchmarks.cutest moved --seeds 0 1 2
    python -m benchmarks.cutest bounded --solvers jaxvm --problems HS1 HS25

A problem is solved if the point returned has a finite value and max|projected gradient| ≤ 1e-6,
after at most 3,000 evaluations. What the solver says of its own success plays no part. Runs are
stored in benchmarks/results/, so one solver can be run again and compared with the stored others.

A few problems are solved or missed by rounding alone. sif2jax's 10FOLDTRLS has no lower bound, and
jaxvm says so. MGH10LS has a valley that is too long for 3,000 evaluations. That of HATFLDFL leads
to infinity, and `gtol` can be met on its floor.
"""

import argparse
import dataclasses
import functools
import itertools
import json
import statistics
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks import cutest_problems, peers
from benchmarks.cutest_problems import MAX_VARIABLES, Problem
from benchmarks.harness import RESULTS, environment, print_table

GTOL = 1e-6
MAX_EVALS = 3000
SOLVERS = {
    "unconstrained": ("jaxvm", "optax", "optimistix", "scipy"),
    "moved": ("jaxvm", "optax", "scipy"),
    "bounded": ("jaxvm", "scipy"),
}


@dataclasses.dataclass(frozen=True)
class Run:
    """How one solver ended on one problem. `seconds` includes compilation."""

    problem: str
    n: int
    evaluations: int
    value: float
    gradient: float
    status: str
    seconds: float

    @property
    def solved(self) -> bool:
        return self.gradient <= GTOL and self.evaluations <= MAX_EVALS


# Runs by solver, then by problem.
Runs = dict[str, dict[str, Run]]


@jax.jit
def _exchange(solver: Any, state: Any, value: jax.Array, grad: jax.Array) -> tuple:
    state = solver.tell(state, value, grad)
    return state, solver.ask(state), state.done


def solve_with_jaxvm(problem: Problem, x0: np.ndarray) -> tuple[peers.Solution, str]:
    """Use ask and tell, so that the solver compiles once for each size, not for each problem."""
    import jaxvm

    solver = jaxvm.LBFGS(peers.MEMORY, gtol=GTOL, max_evals=MAX_EVALS)
    state, evaluations = solver.init(x0, bounds=problem.bounds), 0
    x, done = solver.ask(state), state.done
    while not done:
        state, x, done = _exchange(solver, state, *problem.value_and_grad(x))
        evaluations += 1
    result = solver.result(state)
    return peers.Solution(result.x, evaluations), jaxvm.Status(int(result.status)).name


@functools.lru_cache(len(SOLVERS["unconstrained"]))
def peer_solver(peer: str, problem: Problem) -> peers.Solve:
    if peer == "optax":
        return peers.optax_lbfgs(problem.fun, gtol=GTOL, max_evals=MAX_EVALS)
    if peer == "optimistix":
        return peers.optimistix_lbfgs(problem.fun, tolerance=1e-12, max_evals=MAX_EVALS)
    return peers.scipy_lbfgs(problem.fun, gtol=GTOL, max_evals=MAX_EVALS, bounds=problem.bounds)


def label(name: str, seed: int | None) -> str:
    return name if seed is None else f"{name}.{seed}"


def measure(solver: str, problem: Problem, seed: int | None) -> Run:
    start, x0 = time.perf_counter(), problem.start(seed)
    if solver == "jaxvm":
        solution, status = solve_with_jaxvm(problem, x0)
    else:
        solution, status = peer_solver(solver, problem)(x0), ""
    value, gradient = problem.assess(solution.x)
    seconds = time.perf_counter() - start
    evaluations = int(solution.evaluations)
    return Run(label(problem.name, seed), x0.size, evaluations, value, gradient, status, seconds)


def _path(suite: str, solver: str, name: str) -> Path:
    return RESULTS / "cutest" / suite / solver / f"{name}.json"


def store(suite: str, solver: str, run: Run) -> None:
    path = _path(suite, solver, run.problem)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(dataclasses.asdict(run)) + "\n")


def stored(suite: str, names: list[str]) -> Runs:
    """Return the latest runs on the named problems, of each solver that has any."""
    runs: Runs = {}
    for solver in SOLVERS[suite]:
        for name in names:
            if (path := _path(suite, solver, name)).exists():
                runs.setdefault(solver, {})[name] = Run(**json.loads(path.read_text()))
    return runs


def _costs(runs: Runs) -> dict[str, dict[str, int]]:
    """Return each solver's evaluations on the problems that it solved."""
    return {
        solver: {name: run.evaluations for name, run in own.items() if run.solved}
        for solver, own in runs.items()
    }


def print_summary(runs: Runs) -> None:
    costs = _costs(runs)
    reference = costs.get("scipy", {})
    rows = []
    for solver, own in costs.items():
        ratios = [own[name] / reference[name] for name in own if name in reference]
        mean = f"{statistics.geometric_mean(ratios):.3f} (on {len(ratios)})" if ratios else ""
        rows.append((solver, f"{len(own)} of {len(runs[solver])}", mean))
    rows.append(("any of them", len(set().union(*costs.values())), ""))
    print_table(("Solver", "Solved", "Evaluations against SciPy's, where both solve"), rows)


def print_failures(runs: Runs) -> None:
    costs = _costs(runs)
    rows = []
    for name, run in runs.get("jaxvm", {}).items():
        if not run.solved:
            others = ", ".join(
                f"{peer} ({own[name]})" for peer, own in costs.items() if name in own
            )
            ending = (run.status, run.evaluations, f"{run.value:.6g}", f"{run.gradient:.1e}")
            rows.append((name, run.n, *ending, others))
    if rows:
        header = ("Unsolved by jaxvm", "n", "Status", "Evaluations", "f", "Gradient", "Solved by")
        print_table(header, rows)


def plot_profile(runs: Runs, names: list[str], title: str, path: Path) -> None:
    """Draw Dolan and Moré's performance profile, with evaluations as the cost."""
    from matplotlib.figure import Figure

    costs = np.array([[own.get(name, np.inf) for name in names] for own in _costs(runs).values()])
    factors = np.geomspace(1, 32, 500)
    within = np.isfinite(costs) & (costs <= factors[:, None, None] * costs.min(axis=0))
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.step(factors, within.mean(axis=2), where="post", label=list(runs))
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(title=title, xlim=(1, factors[-1]), ylim=(0, 1), ylabel="Share of problems solved")
    axes.set_xlabel("Evaluations, as a multiple of the fewest that any solver needed")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=150)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("suite", choices=SOLVERS)
    parser.add_argument("--solvers", nargs="*", help="default: all; none: report the stored runs")
    parser.add_argument("--problems", nargs="+", help="default: all up to the suite's size limit")
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5), help="of moved starts")
    parser.add_argument("--resume", action="store_true", help="do only the runs not yet stored")
    options = parser.parse_args()
    suite = options.suite
    solvers = SOLVERS[suite] if options.solvers is None else options.solvers
    if not set(solvers) <= set(SOLVERS[suite]):
        parser.error(f"--solvers: choose from {', '.join(SOLVERS[suite])}")

    cutest_problems.configure_jax()
    sizes = cutest_problems.sizes(suite)
    names = options.problems or [name for name, n in sizes.items() if n <= MAX_VARIABLES[suite]]
    if unknown := [name for name in names if name not in sizes]:
        parser.error(f"--problems: the {suite} suite has no {', '.join(unknown)}")

    seeds = options.seeds if suite == "moved" else [None]
    labels = [label(name, seed) for name in names for seed in seeds]
    for name in names if solvers else ():
        problem = cutest_problems.load(suite, name)
        for solver, seed in itertools.product(solvers, seeds):
            if options.resume and _path(suite, solver, label(name, seed)).exists():
                continue
            run = measure(solver, problem, seed)
            store(suite, solver, run)
            print(
                f"{run.problem:14} n={run.n:<5} {solver:10} {'solved' if run.solved else 'FAILED'}"
                f" {run.evaluations:5} evaluations, gradient {run.gradient:.1e},"
                f" {run.seconds:.1f} s {run.status}",
                file=sys.stderr,
            )

    runs = stored(suite, labels)
    if not runs:
        parser.error("no runs are stored yet: name some --solvers")
    print(environment("optax", "optimistix", "scipy", "sif2jax"))
    print_summary(runs)
    print_failures(runs)
    if not options.problems:
        skipped = ", ".join(name for name in sizes if name not in names)
        print(f"\nLeft out, with n > {MAX_VARIABLES[suite]}: {skipped}")
        path = RESULTS / f"cutest_{suite}.png"
        plot_profile(runs, labels, f"CUTEst, {len(labels)} {suite} problems", path)
        print(f"\nPerformance profile: {path}")


if __name__ == "__main__":
    main()
