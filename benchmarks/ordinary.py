"""L-BFGS on ordinary objectives, beside optax and SciPy: the time to run, and to compile.

    python -m benchmarks.ordinary
    python -m benchmarks.ordinary --only compile --problems kinetics glm

Everything runs in float64 with memory 10, to max|g| ≤ 1e-6. A speed-up is the time of the fastest
peer that got there, divided by jaxvm's. The time to trace and compile is given as a multiple of
optax's, with JAX's caches empty.
"""

import argparse
import functools
import statistics
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

import jaxvm
from benchmarks import peers
from benchmarks.harness import duration, environment, print_table, time_in_turns
from benchmarks.lbfgs import build, jaxvm_lbfgs
from benchmarks.problems import Problem

GTOL = 1e-6
SOLVERS = ("jaxvm", "optax", "scipy")

COMPILED: dict[str, Callable[[peers.Objective], peers.Solve]] = {
    "LBFGS()": jaxvm_lbfgs,
    "LBFGS(safeguards=False)": functools.partial(jaxvm_lbfgs, safeguards=False),
    "jaxvm.optax.lbfgs()": functools.partial(peers.optax_lbfgs, lbfgs=jaxvm.optax.lbfgs),
}


def _problem(fun: peers.Objective, x0: np.ndarray, *args: np.ndarray) -> Problem:
    return Problem(fun, jnp.asarray(x0, float), tuple(jnp.asarray(arg, float) for arg in args))


def gaussian_process(rng: np.random.Generator) -> Problem:
    """The marginal likelihood of 100 points: three length scales, an amplitude and the noise."""

    def fun(x: jax.Array, inputs: jax.Array, y: jax.Array) -> jax.Array:
        scaled = inputs * jnp.exp(-x[:3])
        kernel = jnp.exp(x[3] - jnp.sum((scaled[:, None] - scaled) ** 2, -1) / 2)
        root = jnp.linalg.cholesky(kernel + (jnp.exp(x[4]) + 1e-6) * jnp.eye(y.size))
        white = jax.scipy.linalg.solve_triangular(root, y, lower=True)
        return (white @ white / 2 + jnp.sum(jnp.log(jnp.diag(root)))) / y.size

    inputs = rng.uniform(-2, 2, (100, 3))
    y = np.sin(inputs * [2, 1, 0.5]).sum(1) + 0.1 * rng.normal(size=100)
    return _problem(fun, np.zeros(5), inputs, y)


def kinetics(rng: np.random.Generator) -> Problem:
    """The logs of four rates in A ⇌ B, 2B → C → nothing, through 100 midpoint steps."""

    def concentrations(x: jax.Array) -> jax.Array:
        k = jnp.exp(x)

        def slope(y: jax.Array) -> jax.Array:
            forward, pairing = k[0] * y[0] - k[1] * y[1], k[2] * y[1] ** 2
            return jnp.stack([-forward, forward - 2 * pairing, pairing - k[3] * y[2]])

        def step(y: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            return y + 0.05 * slope(y + 0.025 * slope(y)), y

        return jax.lax.scan(step, jnp.array([1.0, 0.0, 0.0]), length=100)[1]

    def fun(x: jax.Array, measured: jax.Array) -> jax.Array:
        return jnp.sum((concentrations(x) - measured) ** 2)

    measured = concentrations(jnp.log(jnp.array([2, 0.5, 1.5, 0.3])))
    return _problem(fun, np.zeros(4), measured + 0.01 * rng.normal(size=(100, 3)))


def control(rng: np.random.Generator) -> Problem:
    """The 60 torques that swing a pendulum upright."""

    def step(state: tuple, torque: jax.Array) -> tuple[tuple, None]:
        angle, speed = state
        speed += 0.1 * (torque - jnp.sin(angle) - 0.1 * speed)
        return (angle + 0.1 * speed, speed), None

    def fun(torques: jax.Array) -> jax.Array:
        (angle, speed), _ = jax.lax.scan(step, (jnp.zeros(()), jnp.zeros(())), torques)
        return 10 * ((angle - jnp.pi) ** 2 + speed**2) + 0.05 * (torques @ torques)

    return _problem(fun, 0.1 * rng.normal(size=60))


def atoms(rng: np.random.Generator) -> Problem:
    """A Lennard-Jones cluster of 38 atoms, from a shaken piece of a crystal."""
    sites = np.indices((6, 6, 6)).reshape(3, -1).T - 3
    sites = sites[(sites.sum(1) % 2 == 1) & ((sites**2).sum(1) <= 5)]
    i, j = np.triu_indices(len(sites), 1)

    def fun(x: jax.Array) -> jax.Array:
        positions = x.reshape(-1, 3)
        attraction = jnp.sum((positions[i] - positions[j]) ** 2, 1) ** -3
        return 4 * jnp.sum(attraction**2 - attraction)

    return _problem(fun, 0.8 * sites.ravel() + 0.05 * rng.normal(size=sites.size))


def deblurring(rng: np.random.Generator) -> Problem:
    """A 64 × 64 image under a Gaussian blur, with smoothed total variation."""

    def fun(x: jax.Array, blur: jax.Array, seen: jax.Array) -> jax.Array:
        image = x.reshape(seen.shape)
        jumps = jnp.diff(image, axis=0)[:, 1:] ** 2 + jnp.diff(image, axis=1)[1:] ** 2
        return jnp.sum((blur @ image @ blur.T - seen) ** 2) + 0.02 * jnp.sum(jnp.sqrt(jumps + 1e-2))

    rows, columns = np.indices((64, 64))
    blur = np.exp(-((rows - columns) ** 2) / 4.5)
    blur /= blur.sum(1, keepdims=True)
    image = np.kron(rng.random((8, 8)), np.ones((8, 8)))
    seen = blur @ image @ blur.T + 0.02 * rng.normal(size=image.shape)
    return _problem(fun, seen.ravel(), blur, seen)


def glm(rng: np.random.Generator) -> Problem:
    """Negative binomial regression of 2,000 counts on 30 correlated features."""

    def fun(x: jax.Array, features: jax.Array, counts: jax.Array) -> jax.Array:
        log_mean = features @ x
        return jnp.mean((counts + 5) * jnp.log(5 + jnp.exp(log_mean)) - counts * log_mean)

    features = rng.normal(size=(2000, 30)) + rng.normal(size=(2000, 1))
    features[:, 0] = 1
    mean = np.exp(1 + features @ rng.normal(size=30) / 8)
    return _problem(fun, np.zeros(30), features, rng.negative_binomial(5, 5 / (5 + mean)))


def mixture(rng: np.random.Generator) -> Problem:
    """The weights, means and widths of three overlapping Gaussians, from 1,000 points."""

    def fun(x: jax.Array, points: jax.Array) -> jax.Array:
        logits, means, log_widths = x.reshape(3, -1)
        pulls = (points[:, None] - means) * jnp.exp(-log_widths)
        terms = jax.nn.log_softmax(logits) - log_widths - pulls**2 / 2
        return -jnp.mean(jax.nn.logsumexp(terms, axis=1))

    points = rng.normal(np.repeat([-2, 0.5, 3], [300, 500, 200]), 0.8)
    return _problem(fun, np.array([0, 0, 0, -1, 0, 1, 0, 0, 0]), points)


def network(rng: np.random.Generator) -> Problem:
    """Twelve tanh units with weight decay, on 200 points in a plane."""

    def fun(x: jax.Array, inputs: jax.Array, y: jax.Array) -> jax.Array:
        weights = x.reshape(4, -1)
        predictions = jnp.tanh(inputs @ weights[:2] + weights[2]) @ weights[3]
        return jnp.mean((predictions - y) ** 2) + 1e-3 * (x @ x)

    inputs = rng.uniform(-2, 2, (200, 2))
    y = np.sin(inputs[:, 0]) * np.cos(inputs[:, 1]) + 0.05 * rng.normal(size=200)
    return _problem(fun, 0.5 * rng.normal(size=48), inputs, y)


PROBLEMS = {
    make.__name__: make
    for make in (gaussian_process, kinetics, control, atoms, deblurring, glm, mixture, network)
}


def run_rows(names: Sequence[str]) -> Iterator[tuple]:
    speedups = []
    for name in names:
        problem = PROBLEMS[name](np.random.default_rng(0))
        runs = {
            solver: functools.partial(
                build(solver, problem.fun, gtol=GTOL), problem.x0, *problem.args
            )
            for solver in SOLVERS
        }
        seconds, solutions = time_in_turns(runs, seconds=3.0)
        reached = {s: seconds[s] for s in SOLVERS if problem.gradient(solutions[s].x) <= GTOL}
        cells = [
            f"{duration(seconds[s])}, {int(solutions[s].evaluations)} evaluations"
            + ("" if s in reached else " (not reached)")
            for s in SOLVERS
        ]
        ours = reached.pop("jaxvm", None)
        if ours and reached:
            speedups.append(min(reached.values()) / ours)
        yield name, problem.x0.size, *cells, f"{speedups[-1]:.2f}×" if ours and reached else ""
    if speedups:
        blank = [""] * (1 + len(SOLVERS))
        mean = statistics.geometric_mean(speedups)
        yield f"Geometric mean of {len(speedups)}", *blank, f"{mean:.2f}×"
        yield "Worst", *blank, f"{min(speedups):.2f}×"


def compile_afresh(builder: Callable[[peers.Objective], peers.Solve], problem: Problem) -> None:
    jax.clear_caches()
    builder(problem.fun).lower(problem.x0, *problem.args).compile()


def compile_rows(names: Sequence[str]) -> Iterator[tuple]:
    builders = {"optax": peers.optax_lbfgs} | COMPILED
    ratios = []
    for name in names:
        problem = PROBLEMS[name](np.random.default_rng(0))
        runs = {key: functools.partial(compile_afresh, builders[key], problem) for key in builders}
        seconds, _ = time_in_turns(runs, seconds=0)
        ratios.append([seconds[key] / seconds["optax"] for key in COMPILED])
        yield name, duration(seconds["optax"]), *(f"{ratio:.2f}×" for ratio in ratios[-1])
    for title, summary in ("Geometric mean", statistics.geometric_mean), ("Worst", max):
        yield title, "", *(f"{summary(column):.2f}×" for column in zip(*ratios, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--only", nargs="+", choices=("run", "compile"), default=["run"], help="default: run"
    )
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    options = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    # A cache on disk would turn the time to compile into the time to load.
    jax.config.update("jax_enable_compilation_cache", False)
    print(environment("optax", "scipy"))
    if "run" in options.only:
        print_table(("Problem", "n", *SOLVERS, "Speed-up"), run_rows(options.problems))
    if "compile" in options.only:
        header = ("Trace and compile", "optax", *COMPILED)
        print_table(header, compile_rows(options.problems))


if __name__ == "__main__":
    main()
