"""The speed of constrained solves beside SciPy's SLSQP and slsqp-jax, and the cost of large ones.

    python -m benchmarks.constrained
    python -m benchmarks.constrained --parts large

SLSQP gets all its values and derivatives from one jitted call at each point. Both peers are asked
for about the accuracy that jaxvm gives by default. A solve counts as right if it is feasible to
1e-6, and f is within 1e-6 of the least that any library found from that start.
"""

import argparse
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import slsqp_jax

import jaxvm
from benchmarks.constrained_problems import slsqp
from benchmarks.harness import duration, environment, print_table, time_in_turns, workspace

# The peers would take many minutes over the whole batch, so they get its first few starts.
BATCH, SAMPLE = 1000, 20


@dataclasses.dataclass
class Problem:
    fun: Callable
    equalities: Callable
    inequalities: Callable
    x0: np.ndarray
    lower: float | np.ndarray = -np.inf
    upper: float | np.ndarray = np.inf

    def linearize(self, x: jax.Array) -> tuple:
        kinds = self.equalities, self.inequalities
        return jax.value_and_grad(self.fun)(x), *((c(x), jax.jacfwd(c)(x)) for c in kinds)

    def assess(self, x: jax.Array) -> jax.Array:
        """Return f, or infinity if x is not feasible."""
        violation = jnp.max(jnp.concatenate([abs(self.equalities(x)), -self.inequalities(x)]))
        return jnp.where(violation <= 1e-6, self.fun(x), jnp.inf)


def hs71() -> Problem:
    return Problem(
        lambda x: x[0] * x[3] * jnp.sum(x[:3]) + x[2],
        lambda x: jnp.sum(x**2, keepdims=True) - 40,
        lambda x: jnp.prod(x, keepdims=True) - 25,
        np.array([1.0, 5, 5, 1]),
        1,
        5,
    )


def portfolio(size: int = 10) -> Problem:
    """The greatest return within a limit on risk, with no short sales."""
    rng = np.random.default_rng(0)
    exposures, returns = rng.normal(size=(size, 3)) / 8, rng.uniform(0.02, 0.12, size)
    risk = exposures @ exposures.T + np.diag(rng.uniform(0.01, 0.05, size))
    return Problem(
        lambda x: -returns @ x,
        lambda x: jnp.sum(x, keepdims=True) - 1,
        lambda x: jnp.array([0.01 - x @ risk @ x]),
        np.full(size, 1 / size),
        0,
        1,
    )


def chain(links: int = 16) -> Problem:
    """A chain of length 3 between (−1, 0) and (1, 0), which hangs onto a disc."""

    def lengths(x: jax.Array) -> jax.Array:
        joints = jnp.vstack([jnp.array([-1, 0]), x.reshape(-1, 2), jnp.array([1, 0])])
        return jnp.sum(jnp.diff(joints, axis=0) ** 2, axis=1) - (3 / links) ** 2

    across = np.linspace(-1, 1, links + 1)[1:-1]
    return Problem(
        lambda x: jnp.mean(x[1::2]),
        lengths,
        lambda x: (x[::2] - 0.3) ** 2 + (x[1::2] + 1.2) ** 2 - 0.6**2,
        np.column_stack([across, (across**2 - 1) / 2]).ravel(),
    )


def spheres(count: int) -> Problem:
    """A smooth path near noisy points in ten dimensions, alternately on and in the unit sphere."""
    points = np.random.default_rng(0).normal(size=(count, 10))

    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum((x - points) ** 2) + 3 * jnp.sum(jnp.diff(x, axis=0) ** 2)

    def room(x: jax.Array) -> jax.Array:
        return 1 - jnp.sum(x**2, axis=1)

    return Problem(fun, lambda x: room(x[::2]), lambda x: room(x[1::2]), points / 4, -0.8, 0.8)


def cart_pole(steps: int) -> Problem:
    """The least effort that swings a pole up in 2 s, by the trapezoid rule (Kelly, 2017)."""
    cart, pole, length, gravity, duration = 1.0, 0.3, 0.5, 9.81, 2.0
    end, h = np.array([1, np.pi, 0, 0]), duration / steps

    def defects(x: jax.Array) -> jax.Array:
        states, force = x.reshape(-1, 5)[:, :4], x[4::5]
        _, angle, speed, spin = states.T
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        mass, push = cart + pole * sin**2, force + pole * length * sin * spin**2
        swing = -(push * cos + (cart + pole) * gravity * sin) / (length * mass)
        rates = jnp.column_stack([speed, spin, (push + pole * gravity * cos * sin) / mass, swing])
        gaps = jnp.diff(states, axis=0) - h / 2 * (rates[1:] + rates[:-1])
        return jnp.concatenate([gaps.ravel(), states[0], states[-1] - end])

    def effort(x: jax.Array) -> jax.Array:
        return jnp.trapezoid(x[4::5] ** 2, dx=h)

    x0 = np.linspace(0, 1, steps + 1)[:, None] * np.append(end, 0)
    limits = np.tile([2, np.inf, np.inf, np.inf, 20], steps + 1)
    return Problem(effort, defects, lambda x: x[:0], x0.ravel(), -limits, limits)


def by_jaxvm(problem: Problem, x0: jax.Array, **options: Any) -> jaxvm.Result:
    bounds = (problem.lower, problem.upper) if np.isfinite(problem.lower).any() else None
    constraints = {"equalities": problem.equalities, "inequalities": problem.inequalities}
    return jaxvm.minimize(problem.fun, x0, bounds=bounds, **constraints, **options)


def by_slsqp_jax(problem: Problem, x0: jax.Array) -> jax.Array:
    sides = np.tile([problem.lower, problem.upper], (x0.size, 1)).astype(float)
    solver = slsqp_jax.SLSQP(
        eq_constraint_fn=lambda x, _: problem.equalities(x),
        n_eq_constraints=jax.eval_shape(problem.equalities, x0).size,
        ineq_constraint_fn=lambda x, _: problem.inequalities(x),
        n_ineq_constraints=jax.eval_shape(problem.inequalities, x0).size,
        bounds=sides if np.isfinite(problem.lower) else None,
        config=slsqp_jax.SLSQPConfig(slsqp_jax.ToleranceConfig(1e-8, 1e-8, max_steps=300)),
    )
    options = {"has_aux": True, "max_steps": 300, "throw": False}
    return optimistix.minimise(lambda x, _: (problem.fun(x), None), solver, x0, **options).value


def compiled(solve: Callable, x0: np.ndarray) -> tuple[Callable, float]:
    """Return a call of the jitted solve, and the seconds to trace and compile it afresh."""
    jax.clear_caches()
    start = time.perf_counter()
    program = jax.jit(solve).lower(x0).compile()
    return functools.partial(program, jnp.asarray(x0)), time.perf_counter() - start


def compare(name: str, problem: Problem, batched: bool) -> Iterator[tuple]:
    noise = np.random.default_rng(0).normal(size=(BATCH, problem.x0.size))
    starts = problem.x0 * (1 + 0.05 * noise) if batched else problem.x0[None]
    starts = np.clip(starts, problem.lower, problem.upper)
    solves = {
        "jaxvm": lambda x0: by_jaxvm(problem, x0).x,
        "slsqp-jax": functools.partial(by_slsqp_jax, problem),
    }
    runs, compiling = {}, {}
    for library, solve in solves.items():
        own = starts if library == "jaxvm" else starts[:SAMPLE]
        arguments = (jax.vmap(solve), own) if batched else (solve, starts[0])
        runs[library], compiling[library] = compiled(*arguments)
    linearize, sample = jax.jit(problem.linearize), starts[:SAMPLE]
    sides = problem.lower, problem.upper
    runs["SLSQP"] = lambda: [
        slsqp(linearize, x0, *sides, ftol=1e-12, maxiter=300)[0].x for x0 in sample
    ]

    seconds, ends = time_in_turns(runs, seconds=3.0, min_rounds=1 if batched else 3)
    ends = {library: np.reshape(x, (-1, problem.x0.size)) for library, x in ends.items()}
    seconds = {library: time / len(ends[library]) for library, time in seconds.items()}
    values = {library: jax.vmap(problem.assess)(x[: len(sample)]) for library, x in ends.items()}
    least = np.min(list(values.values()), axis=0)
    for library, each in seconds.items():
        right = np.sum(values[library] - least <= 1e-6 * np.maximum(1, abs(least)))
        cost = duration(compiling[library]) if library in compiling else ""
        timing = duration(each), f"{each / seconds['jaxvm']:.3g}×", cost
        yield name, len(ends[library]), library, *timing, f"{right} of {len(sample)}"


def large(count: int) -> tuple:
    problem = spheres(count)
    solve = jax.jit(lambda x0: by_jaxvm(problem, x0).replace(state=None))
    seconds, results = time_in_turns({"": lambda: solve(problem.x0)}, seconds=1.0, min_rounds=1)
    result, memory = results[""], workspace(solve, problem.x0)

    def lagrangian(x: jax.Array) -> jax.Array:
        borne = result.multipliers.equalities @ problem.equalities(x)
        return problem.fun(x) - borne - result.multipliers.inequalities @ problem.inequalities(x)

    moved = jnp.clip(result.x - jax.grad(lagrangian)(result.x), problem.lower, problem.upper)
    errors = f"{result.violation:.0e}", f"{jnp.max(abs(moved - result.x)):.0e}"
    ending = jaxvm.Status(int(result.status)).name, result.nfev, duration(seconds[""])
    return problem.x0.size, count, *ending, *errors, f"{memory / 1e6:.3g} MB"


def swing_up(steps: int) -> Iterator[tuple]:
    """One run of each, since the longest takes a minute. SLSQP is spared that one."""
    problem = cart_pole(steps)
    solvers = {"default": {}, "LBFGS()": {"solver": jaxvm.LBFGS()}}
    for name, options in [*solvers.items()][: 2 if steps <= 40 else 1]:
        run, compiling = compiled(functools.partial(by_jaxvm, problem, **options), problem.x0)
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        timing = duration(time.perf_counter() - start), duration(compiling)
        ending = jaxvm.Status(int(result.status)).name, result.nfev, f"{result.fun:.6f}"
        yield problem.x0.size, name, *ending, f"{result.violation:.0e}", *timing
    if steps <= 120:
        linearize = jax.jit(problem.linearize)
        jax.block_until_ready(linearize(problem.x0))
        start = time.perf_counter()
        sides = problem.lower, problem.upper
        found, count = slsqp(linearize, problem.x0, *sides, ftol=1e-8, maxiter=500)
        timing = duration(time.perf_counter() - start), ""
        violation = f"{np.max(abs(problem.equalities(found.x))):.0e}"
        yield problem.x0.size, "SLSQP", found.success, count, f"{found.fun:.6f}", violation, *timing


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = ["single", "batched", "large", "chains"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parts = parser.parse_args().parts
    jax.config.update("jax_enable_x64", True)
    print(environment("scipy", "slsqp-jax"))

    problems = {"HS71, n = 4": hs71(), "Portfolio, n = 10": portfolio(), "Chain, n = 30": chain()}
    header = "Problem", "Solves", "Library", "Each", "Against jaxvm", "Compiling", "Right"
    for part in (part for part in parts if part in ("single", "batched")):
        tables = (compare(*item, part == "batched") for item in problems.items())
        print_table(header, (row for table in tables for row in table))
    if "large" in parts:
        header = "Variables", "Constraints", "Status", "Evaluations", "Time", "Violation", "∇L"
        print_table((*header, "Memory"), map(large, (100, 1000, 10_000)))
    if "chains" in parts:
        header = "Variables", "Solver", "Status", "Evaluations", "f", "Violation", "Time"
        rows = (row for steps in (10, 20, 120, 400) for row in swing_up(steps))
        print_table((*header, "Compiling"), rows)


if __name__ == "__main__":
    main()
