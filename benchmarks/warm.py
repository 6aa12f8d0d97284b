"""Evaluations with and without a warm start, and with and without an operator as preconditioner.

python -m benchmarks.warm [--only sequences useless poisson] [--float32]
"""

import argparse
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxvm
from benchmarks.harness import environment, print_table

STEPS = 60
SOLVERS = jaxvm.LBFGS(), jaxvm.BFGS()


@dataclasses.dataclass(frozen=True)
class Sequence:
    """Problems `cost(x, world, step)`. Each answer gives the next start and the next world."""

    cost: Callable[..., jax.Array]
    size: int
    world: Any = 0.0
    onward: Callable[..., tuple[Any, Any]] = lambda x, world: (x, world)
    bounds: Any = None


def control(horizon: int, limit: float) -> Sequence:
    """A cart on a stiffening spring is to follow a moving target."""

    def move(cart: jax.Array, force: jax.Array) -> jax.Array:
        speed = cart[1] + 0.1 * (force - cart[0] - cart[0] ** 3)
        return jnp.array([cart[0] + 0.1 * speed, speed])

    def cost(forces: jax.Array, cart: jax.Array, step: jax.Array) -> jax.Array:
        places = jax.lax.scan(lambda now, force: (move(now, force), now[0]), cart, forces)[1]
        target = 0.5 * jnp.sin(0.05 * (step + jnp.arange(horizon)))
        return jnp.sum((places - target) ** 2) + 1e-3 * forces @ forces

    def onward(forces: jax.Array, cart: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.append(forces[1:], forces[-1]), move(cart, forces[0])

    return Sequence(cost, horizon, jnp.array([1.0, 0.0]), onward, (-limit, limit))


def regression(size: int) -> Sequence:
    """Poisson regression on unscaled features, whose true weights drift."""
    rng = np.random.default_rng(5)
    units = np.geomspace(0.03, 30, size)
    features = (rng.normal(size=(10 * size, size)) + 0.3 * rng.normal(size=(10 * size, 1))) * units
    first, drift = rng.normal(size=(2, size)) / units / (2 * size**0.5)

    def cost(weights: jax.Array, _: Any, step: jax.Array) -> jax.Array:
        counts, logs = jnp.exp(features @ (first + step / 100 * drift)), features @ weights
        return jnp.sum(jnp.exp(logs) - counts * logs)

    return Sequence(cost, size)


def time_steps(size: int) -> Sequence:
    """Implicit steps of the Allen–Cahn equation, driven at one end."""

    def cost(u: jax.Array, last: jax.Array, step: jax.Array) -> jax.Array:
        energy = 100 * jnp.sum(jnp.diff(u) ** 2) + jnp.sum((u**2 - 1) ** 2) / 10
        return jnp.sum((u - last) ** 2) / 2 + energy - 5 * jnp.cos(step / 8) * u[0]

    return Sequence(cost, size, jnp.cos(jnp.arange(size) / 9), lambda u, _: (u, u))


def mean_evaluations(problem: Sequence, solver: Any) -> str:
    x0 = jnp.zeros(problem.size)
    fresh = solver.init(x0, bounds=problem.bounds)

    @jax.jit
    def run(warm: jax.Array) -> tuple[jax.Array, jax.Array]:
        def advance(carry: tuple[Any, ...], step: jax.Array) -> tuple[Any, Any]:
            x, world, state = carry
            options = {"solver": solver, "bounds": problem.bounds, "warm_start": state}
            result = jaxvm.minimize(problem.cost, x, (world, step), **options)
            state = jax.lax.cond(warm, lambda: result.state, lambda: fresh)
            return (*problem.onward(result.x, world), state), (result.nfev, result.success)

        first = x0, jnp.asarray(problem.world, float), fresh
        return jax.lax.scan(advance, first, jnp.arange(STEPS, dtype=float))[1]

    runs = run(False), run(True)
    failures = sum(int((~success).sum()) for _, success in runs)
    means = ", ".join(f"{nfev[1:].mean():.0f}" for nfev, _ in runs)
    return f"{means} ({failures} failed)" if failures else means


def sequences() -> Iterator[list[object]]:
    for name, problem in {
        "Control, short horizon": control(10, 3.0),
        "Control, long horizon": control(40, 3.0),
        "Poisson regression, unscaled": regression(100),
        "Implicit time steps": time_steps(100),
    }.items():
        yield [name, problem.size, *(mean_evaluations(problem, each) for each in SOLVERS)]


def useless(size: int = 16, count: int = 200) -> Iterator[list[object]]:
    """The evaluations that are lost by starting with the metric of an unrelated problem."""
    rng = np.random.default_rng(7)

    def hessian(condition: float) -> np.ndarray:
        axes = (
            np.linalg.qr(rng.normal(size=(size, size)))[0] if rng.random() < 0.5 else np.eye(size)
        )
        values = condition ** rng.random(size) * 10 ** rng.uniform(-3, 3)
        return axes * values @ axes.T

    def cost(x: jax.Array, hessian: jax.Array, centre: jax.Array) -> jax.Array:
        miss = jnp.sinh((x - centre) / 2)
        return miss @ hessian @ miss

    def draw(condition: float) -> tuple[np.ndarray, np.ndarray]:
        return hessian(condition), rng.normal(size=size)

    pairs, x0 = [(draw(1e4), draw(10)) for _ in range(count)], jnp.zeros(size)
    for solver in SOLVERS:
        fresh = solver.init(x0)
        solve = jax.jit(
            lambda args, state, solver=solver: jaxvm.minimize(
                cost, x0, args, solver=solver, warm_start=state
            )
        )
        cold = np.array([solve(now, fresh).nfev for _, now in pairs])
        warm = np.array([solve(now, solve(then, fresh).state).nfev for then, now in pairs])
        lost = np.percentile(warm - cold, [50, 90, 100], method="higher")
        yield [type(solver).__name__, int(np.median(cold)), *lost]


def poisson(side: int) -> list[object]:
    """−Δu + u + u³ = source, on a periodic square."""
    grid = jnp.arange(side) / side
    source = 200 * jnp.exp(-40 * ((grid[:, None] - 0.3) ** 2 + (grid[None] - 0.6) ** 2)) - 10
    waves = (2 * side * jnp.sin(jnp.pi * grid)) ** 2
    stiffness = 1 + waves[:, None] + waves[None, : side // 2 + 1]

    def energy(u: jax.Array) -> jax.Array:
        slopes = sum((side * (jnp.roll(u, 1, axis) - u)) ** 2 for axis in (0, 1))
        return jnp.mean(slopes / 2 + u**2 / 2 + u**4 / 4 - source * u)

    def smooth(v: jax.Array) -> jax.Array:
        return jnp.fft.irfft2(jnp.fft.rfft2(v) / stiffness)

    u0 = jnp.zeros((side, side))
    best, plain = (
        jaxvm.minimize(energy, u0, solver=jaxvm.LBFGS(preconditioner=each))
        for each in (smooth, None)
    )
    assert best.success and plain.success
    evaluate = jax.jit(jax.value_and_grad(lambda u: energy(u.reshape(side, side))))
    theirs = scipy.optimize.minimize(
        lambda u: [np.asarray(each, float) for each in evaluate(u)],
        np.zeros(side**2),
        jac=True,
        method="L-BFGS-B",
        options={"ftol": 0, "gtol": 0},
    )
    return [f"{side} × {side}", best.nfev, plain.nfev, theirs.nfev]


def main() -> None:
    parts = ["sequences", "useless", "poisson"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    print(environment("scipy"))
    if "sequences" in options.only:
        print_table(["Problems", "n", "LBFGS: cold, warm", "BFGS: cold, warm"], sequences())
    if "useless" in options.only:
        print_table(["Solver", "Cold", "Lost: median", "90%", "Worst"], useless())
    if "poisson" in options.only:
        header = ["Grid", "With the FFT", "Without", "SciPy's L-BFGS-B"]
        print_table(header, map(poisson, (16, 64, 256)))


if __name__ == "__main__":
    main()
