"""The working tree beside git revisions, on random problems: what one solves and another does not.

    python -m benchmarks.revisions 05a119e 00ae30f
    python -m benchmarks.revisions HEAD --solvers BFGS fit --dtypes float32 --families morse

tests/random_problems.py has the problems. Solvers keep their default settings. A case is solved if
Newton's method in float64 gains no more from the answer than rounding can excuse, whatever the
status. A solve is unfinished if a second call from its answer gains more than that, and no limit
ended it. The answers of named revisions are kept in benchmarks/results/.
"""

import argparse
import hashlib
import multiprocessing
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

# jaxvm must not be imported here: each subprocess chooses its own copy.
from benchmarks.harness import RESULTS, environment, print_table
from tests import random_problems
from tests.random_problems import FAMILIES, STARTS, Case

ROOT = Path(__file__).resolve().parents[1]
TREE = "working tree"
SOLVERS = ("LBFGS", "BFGS", "SelfScaledBroyden", "Davidon", "DavidonRankOne", "fit")
DTYPES = ("float32", "float64")
LIMITS = ("MAX_ITER", "MAX_EVALS")


class Answers(NamedTuple):
    """What a revision returned, with a row for each case."""

    x: np.ndarray
    success: np.ndarray
    status: np.ndarray  # names, since the codes may differ between revisions
    evaluations: np.ndarray
    again: np.ndarray  # the x of a second call


class Verdicts(NamedTuple):
    answers: Answers
    values: np.ndarray
    solved: np.ndarray
    unfinished: np.ndarray


def solve_with(folder: Path, solver: str, cases: Case) -> Answers:
    """Solve every case twice with the jaxvm in `folder`. This needs a process of its own."""
    sys.path.insert(0, str(folder))
    import jaxvm

    if not Path(jaxvm.__file__).is_relative_to(folder):
        raise ImportError(f"Wanted the jaxvm in {folder}, but got {jaxvm.__file__}.")
    jax.config.update("jax_enable_x64", cases.x0.dtype == np.float64)

    def solve(case: Case) -> tuple:
        problem = random_problems.objective, case.x0, (case,)
        if solver == "fit":
            result = jaxvm.fit(*problem, errordef=0.5)
        else:
            result = jaxvm.minimize(*problem, solver=getattr(jaxvm, solver)())
        return result.x, result.success, result.status, result.nfev

    solve_all = jax.jit(lambda cases: jax.lax.map(solve, cases))
    x, success, codes, evaluations = jax.device_get(solve_all(cases))
    again, *_ = jax.device_get(solve_all(cases._replace(x0=x)))
    names = np.array([jaxvm.Status(code).name for code in codes.tolist()])
    return Answers(x, success, names, evaluations, again)


def solve_apart(folder: Path, solver: str, cases: Case) -> Answers:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(solve_with, folder, solver, cases).result()


def git(*arguments: str) -> bytes:
    return subprocess.run(["git", *arguments], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout


def answers_of(revision: str, solver: str, cases: Case) -> Answers:
    if revision == TREE:
        return solve_apart(ROOT, solver, cases)
    commit = git("rev-parse", "--verify", f"{revision}^{{commit}}").decode().strip()
    key = hashlib.sha256(environment().encode() + Path(random_problems.__file__).read_bytes())
    for field in cases:
        key.update(field.tobytes())
    cache = RESULTS / "revisions" / f"{commit[:12]}-{solver}-{key.hexdigest()[:16]}.npz"
    if not cache.exists():
        with tempfile.TemporaryDirectory() as folder:
            archive = git("archive", commit, "jaxvm")
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            answers = solve_apart(Path(folder), solver, cases)
        cache.parent.mkdir(parents=True, exist_ok=True)
        np.savez(cache, **answers._asdict())
    with np.load(cache) as arrays:
        return Answers(**arrays)


def judge(answers: Answers, cases: Case) -> Verdicts:
    rows = [
        (
            random_problems.value(x, case),
            random_problems.is_solved(x, case),
            status not in LIMITS and random_problems.is_lower(again, x, case),
        )
        for case, x, _, status, _, again in zip(random_problems.each(cases), *answers, strict=True)
    ]
    return Verdicts(answers, *map(np.array, zip(*rows, strict=True)))


def totals(verdicts: Mapping[str, Verdicts]) -> Iterator[tuple]:
    ours = verdicts[TREE].solved
    for revision, (answers, _, solved, unfinished) in verdicts.items():
        yield (
            revision,
            solved.sum(),
            np.sum(answers.success & ~solved),
            np.sum(~answers.success & solved),
            unfinished.sum(),
            np.isin(answers.status, LIMITS).sum(),
            int(np.median(answers.evaluations)),
            *(("", "") if revision == TREE else (np.sum(solved & ~ours), np.sum(ours & ~solved))),
        )


def describe(verdicts: Verdicts, row: int) -> str:
    answers, values, solved, unfinished = verdicts
    verdict = ("solved" if solved[row] else "UNSOLVED") + (", unfinished" * int(unfinished[row]))
    return f"{verdict}: {answers.status[row]}, {values[row]:.9g}, {answers.evaluations[row]}"


def listed(verdicts: Mapping[str, Verdicts], cases: Case, chosen: np.ndarray) -> Iterator[tuple]:
    for row in np.flatnonzero(chosen):
        case = FAMILIES[cases.family[row]], STARTS[cases.start[row]], cases.index[row]
        yield *case, *(describe(each, row) for each in verdicts.values())


def report(verdicts: Mapping[str, Verdicts], cases: Case, *, faults: bool) -> None:
    outcomes = ("Solved", "False successes", "Failures at a solved point", "Unfinished")
    changes = ("Lost by the working tree", "Gained")
    header = ("Revision", *outcomes, "Ran to a limit", "Median evaluations", *changes)
    print_table(header, totals(verdicts))
    ours, solved = verdicts[TREE], np.array([each.solved for each in verdicts.values()])
    lists = {
        "Lost": solved.any(0) & ~ours.solved,
        "Gained": ours.solved & ~solved.all(0),
        "Faults": faults & ((ours.answers.success != ours.solved) | ours.unfinished),
    }
    for title, chosen in lists.items():
        if chosen.any():
            print(f"\n{title}, with the status, f and the evaluations:")
            print_table(("Family", "Start", "Index", *verdicts), listed(verdicts, cases, chosen))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("revisions", nargs="*")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cases", type=int, default=40, help="of each family")
    parser.add_argument("--size", type=int, default=18, help="variables: 6, 9, 12, …")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=["LBFGS"])
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=DTYPES)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument(
        "--faults",
        action="store_true",
        help="also list the working tree's wrong verdicts and unfinished solves",
    )
    options = parser.parse_args()
    if options.size < 6 or options.size % 3:
        parser.error("--size must be a multiple of 3, and at least 6")

    with jax.enable_x64(True):  # the precision of the judge
        print(environment())
    for solver in options.solvers:
        for dtype in options.dtypes:
            cases = random_problems.draw_many(
                options.seed, options.cases, dtype, options.families, options.size
            )
            print(f"\n## {solver}, {dtype}, {len(cases.x0):,} cases", flush=True)
            verdicts = {
                revision: judge(answers_of(revision, solver, cases), cases)
                for revision in (*options.revisions, TREE)
            }
            report(verdicts, cases, faults=options.faults)


if __name__ == "__main__":
    main()
