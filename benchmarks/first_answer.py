"""The time from a call in Python to its answer, with compilation, beside other libraries.

    python -m benchmarks.first_answer

The peers get the same function under `jax.jit`, with its gradient if they minimize; optax's whole
loop is jitted. "First" is the first call in a process whose JAX has started. "New" is the median
for further objectives, or for data of further lengths. "Again" repeats the last call, with the
peers' jitted functions kept.
"""

import functools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxvm
from benchmarks import peers
from benchmarks.harness import duration, environment, print_table

START, GUESS, SIGMA = np.array([-1.2, 1.0]), np.ones(3), 0.05
# Each takes the number of a problem, and gives a call that solves it.
Case = Callable[[int], Callable[[], Any]]


def valley(number: int) -> Callable[[jax.Array], jax.Array]:
    return lambda x: (100 + number) * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def decay(p: Any, t: Any) -> jax.Array:
    return p[0] * jnp.exp(-t / p[1]) + p[2]


def data(number: int) -> tuple[np.ndarray, np.ndarray]:
    t = np.linspace(0, 5, 50 + number)
    return t, 3 * np.exp(-t / 1.3) + 0.5 + SIGMA * np.random.default_rng(number).normal(size=t.size)


def chi_square(number: int) -> Callable[[jax.Array], jax.Array]:
    t, y = data(number)
    return lambda p: jnp.sum(((decay(p, t) - y) / SIGMA) ** 2)


def scipy_minimize(fun: Callable[..., Any], x0: np.ndarray, method: str) -> Callable[[], Any]:
    both = jax.jit(jax.value_and_grad(fun))
    return lambda: scipy.optimize.minimize(both, x0, jac=True, method=method).x


def scipy_curve_fit(number: int) -> Callable[[], Any]:
    model = jax.jit(lambda t, *p: decay(p, t))
    return lambda: scipy.optimize.curve_fit(model, *data(number), GUESS)


def minuit(fun: Callable[..., Any], x0: np.ndarray, *steps: str) -> Callable[[], Any]:
    value, gradient = jax.jit(fun), jax.jit(jax.grad(fun))

    def run() -> None:
        minimizer = iminuit.Minuit(value, x0, grad=gradient)
        for step in steps:
            getattr(minimizer, step)()

    return run


def our_fit(number: int) -> jaxvm.Fit:
    return jaxvm.fit(chi_square(number), GUESS, errordef=1)


WORK: dict[str, dict[str, Case]] = {
    "minimize": {
        "jaxvm": lambda k: lambda: jaxvm.minimize(valley(k), START).x,
        "optax": lambda k: functools.partial(peers.optax_lbfgs(valley(k)), START),
        "SciPy": lambda k: scipy_minimize(valley(k), START, "L-BFGS-B"),
        "iminuit": lambda k: minuit(valley(k), START, "migrad"),
    },
    "fit": {
        "jaxvm": lambda k: lambda: our_fit(k).errors,
        "SciPy": lambda k: scipy_minimize(chi_square(k), GUESS, "BFGS"),
        "iminuit": lambda k: minuit(chi_square(k), GUESS, "migrad", "hesse"),
    },
    "fit and intervals": {
        "jaxvm": lambda k: lambda: our_fit(10 + k).interval(),
        "iminuit": lambda k: minuit(chi_square(10 + k), GUESS, "migrad", "hesse", "minos"),
    },
    "curve_fit": {
        "jaxvm": lambda k: lambda: jaxvm.curve_fit(decay, *data(k), GUESS).errors,
        "SciPy": scipy_curve_fit,
    },
}


def seconds(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def rows() -> Iterator[tuple]:
    for work, cases in WORK.items():
        calls = [{name: case(k) for name, case in cases.items()} for k in range(6)]
        first, *new = ({name: seconds(call) for name, call in each.items()} for each in calls)
        for name, call in calls[-1].items():
            again = statistics.median(map(seconds, [call] * 21))
            times = first[name], statistics.median(each[name] for each in new), again
            yield work, name, *map(duration, times)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    seconds(functools.partial(jax.jit(jnp.sin), 1.0))
    print(environment("optax", "scipy", "iminuit"))
    print_table(("Work", "Library", "First", "New", "Again"), rows())


if __name__ == "__main__":
    main()
