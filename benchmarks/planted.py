"""Whether constrained solves tell the truth, on problems with a planted answer in disguise.

    python -m benchmarks.planted
    python -m benchmarks.planted --solvers SQP --dtypes float32 --count 400 --seed 7

Each problem is posed in variables u of size 1, and the solver sees x = offset + unit · u. All are
convex but the symmetric ones, which start where only a saddle lies ahead. A verdict is false if it
is a success away from the answer, or a claim about the problem, such as that it is infeasible.
"""

import argparse
import collections
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxvm
from benchmarks.harness import environment, print_table
from jaxvm import Status

SIZE, EQUALITIES, INEQUALITIES = 6, 2, 3
SOLVERS = {"SQP": jaxvm.SQP, "LBFGS": jaxvm.LBFGS, "BFGS": jaxvm.BFGS}
# The decades by which units and offsets may differ from 1, and the start.
DISGUISES = {
    "plain": (0, 0, "random"),
    "units 1e±4, from zeros": (4, 0, "zeros"),
    "units 1e±6, from zeros": (6, 0, "zeros"),
    "units 1e±6, from near": (6, 0, "random"),
    "units 1e±4, from ones": (4, 0, "ones"),
    "units 1e±4, from tiny": (4, 0, "tiny"),
    "offsets, from near": (0, 4, "random"),
    "offsets, from zeros": (0, 3, "zeros"),
    "units and offsets": (4, 3, "random"),
    "symmetric": (0, 0, "equal"),
    "symmetric, units 1e±4": (4, 0, "equal"),
}
# Endings that admit a failure, and claim nothing.
ADMISSIONS = Status.NO_PROGRESS, Status.MAX_EVALS


class Planted(NamedTuple):
    """With e = u − answer: f = slope·e + ½ e·Qe + quartic · Σe⁴, h = Ae, c = room + Be − bend·e²"""

    unit: np.ndarray
    offset: np.ndarray
    answer: np.ndarray
    slope: np.ndarray
    Q: np.ndarray
    quartic: np.ndarray
    A: np.ndarray
    B: np.ndarray
    room: np.ndarray
    bend: np.ndarray
    weights: np.ndarray  # the units of f, and of each constraint
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray

    def error(self, x: jax.Array) -> jax.Array:
        return (x - self.offset) / self.unit - self.answer

    def fun(self, x: jax.Array) -> jax.Array:
        e = self.error(x)
        return self.weights[0] * (self.slope @ e + e @ self.Q @ e / 2 + self.quartic @ e**4)

    def equalities(self, x: jax.Array) -> jax.Array:
        return self.weights[1 : 1 + EQUALITIES] * (self.A @ self.error(x))

    def inequalities(self, x: jax.Array) -> jax.Array:
        e = self.error(x)
        return self.weights[1 + EQUALITIES :] * (self.room + self.B @ e - self.bend @ e**2)


def _convex(rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Dense or sparse, with multipliers that are chosen first. Some of the answer may be zero."""
    rows = rng.normal(size=(EQUALITIES + INEQUALITIES, SIZE))
    rows *= (rng.random(rows.shape) < rng.choice([0.35, 1])) | np.eye(*rows.shape, dtype=bool)
    mixing = rng.normal(size=(SIZE, SIZE)) * rng.choice([0, 0.5])
    answer = rng.normal(size=SIZE) * (rng.random(SIZE) < 0.9)
    active, held = rng.random(INEQUALITIES) < 0.4, (np.arange(SIZE) == 5) & (rng.random() < 0.4)
    multipliers = np.append(rng.normal(size=EQUALITIES), active * rng.uniform(0.2, 2, INEQUALITIES))
    boxed = held | (rng.random(SIZE) < rng.choice([0, 0.5]))
    return {
        "answer": answer,
        "slope": multipliers @ rows + held * rng.uniform(0.2, 2),
        "Q": mixing @ mixing.T + np.diag(rng.uniform(0.3, 3, SIZE)),
        "quartic": rng.random(SIZE) * rng.choice([0, 0.1]),
        "A": rows[:EQUALITIES],
        "B": rows[EQUALITIES:],
        "room": ~active * rng.uniform(0.3, 3, INEQUALITIES),
        "bend": rng.random((INEQUALITIES, SIZE)) * (rows[EQUALITIES:] != 0) * rng.choice([0, 0.3]),
        "lower": np.where(boxed, answer - ~held * rng.uniform(0.5, 5, SIZE), -np.inf),
        "upper": np.where(boxed, answer + rng.uniform(0.5, 5, SIZE), np.inf),
    }


def _symmetric(rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Two budgets of 3. One is best spent evenly, and the other on any one of its variables."""
    first = np.arange(SIZE) < 3
    return {
        "answer": np.ones(SIZE),
        "slope": np.where(first, *rng.normal(size=2)),
        "Q": np.diag(np.where(first, 1, -1) * np.where(first, *rng.uniform(0.3, 3, 2))),
        "quartic": np.zeros(SIZE),
        "A": np.array([first, ~first], float),
        "B": np.zeros((INEQUALITIES, SIZE)),
        "room": np.ones(INEQUALITIES),
        "bend": np.zeros((INEQUALITIES, SIZE)),
        "lower": np.zeros(SIZE),
        "upper": np.full(SIZE, rng.uniform(3, 5)),
    }


def planted(disguise: str, rng: np.random.Generator, dtype: type) -> Planted:
    units, offsets, start = DISGUISES[disguise]
    fields = _symmetric(rng) if start == "equal" else _convex(rng)
    unit = 10 ** rng.uniform(-units, units, SIZE)
    shifted = rng.choice([-1, 0, 0, 1], SIZE) * (offsets > 0)
    offset = unit * shifted * 10 ** rng.uniform(offsets / 2, offsets, SIZE)
    x0 = {
        "random": offset + unit * rng.normal(size=SIZE) * 2,
        "zeros": np.zeros(SIZE),
        "ones": np.ones(SIZE),
        "tiny": np.full(SIZE, 1e-10),
        "equal": unit * rng.choice([0, 0.5, 1]),
    }[start]
    fields |= {side: offset + unit * fields[side] for side in ("lower", "upper")}
    weights = 10 ** rng.uniform(-units, units, 1 + EQUALITIES + INEQUALITIES)
    problem = Planted(unit=unit, offset=offset, weights=weights, x0=x0, **fields)
    return jax.tree.map(lambda field: field.astype(dtype), problem)


@jax.jit
def solve(solver: jaxvm.SQP, problem: Planted) -> jaxvm.Result:
    constraints = {"equalities": problem.equalities, "inequalities": problem.inequalities}
    bounds = problem.lower, problem.upper
    return jaxvm.minimize(problem.fun, problem.x0, solver=solver, bounds=bounds, **constraints)


def verdict(problem: Planted, result: jaxvm.Result) -> str:
    """One of "solved", "failed" and "false"."""
    if not result.success:
        return "failed" if int(result.status) in ADMISSIONS else "false"
    eps = np.finfo(problem.x0.dtype).eps
    error = jax.tree.map(np.float64, problem).error(np.float64(result.x))
    if problem.Q[-1, -1] < 0:
        error[3:] = np.sort(error[3:]) - [-1, -1, 2]
    allowed = eps**0.25 + 30 * eps * np.max(abs(problem.offset / problem.unit))
    return "solved" if np.max(abs(error)) <= allowed else "false"


def trials(solver: str, disguise: str, dtype: type, count: int, seed: int) -> Iterator[tuple]:
    """Yield each problem's verdict and result."""
    with jax.enable_x64(dtype is np.float64):
        for index in range(count):
            rng = np.random.default_rng([seed, list(DISGUISES).index(disguise), index])
            problem = planted(disguise, rng, dtype)
            result = solve(SOLVERS[solver](), problem)
            yield verdict(problem, result), result


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=["SQP", "LBFGS"])
    parser.add_argument("--dtypes", nargs="+", default=["float64", "float32"])
    parser.add_argument("--count", type=int, default=200, help="of problems in each disguise")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(environment())

    def rows(solver: str, dtype: type) -> Iterator[tuple]:
        total: collections.Counter[str] = collections.Counter()
        for disguise in DISGUISES:
            runs = [*trials(solver, disguise, dtype, options.count, options.seed)]
            counts = collections.Counter(word for word, _ in runs)
            total += counts
            cost = int(np.median([result.nfev for _, result in runs]))
            false = [
                f"{index} {Status(int(result.status)).name}"
                for index, (word, result) in enumerate(runs)
                if word == "false"
            ]
            yield disguise, *map(counts.__getitem__, words), cost, ", ".join(false[:4])
        yield "all", *map(total.__getitem__, words), "", ""

    words = "solved", "failed", "false"
    for solver in options.solvers:
        for dtype in options.dtypes:
            header = f"{solver}, {dtype}", *map(str.title, words), "Evaluations", "First false"
            print_table(header, rows(solver, getattr(np, dtype)))


if __name__ == "__main__":
    main()
