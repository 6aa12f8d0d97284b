"""L1 penalties beside scikit-learn and jaxopt: `python -m benchmarks.l1 [logistic] [lasso]`.

Each method gets the loosest power of ten as its tolerance that makes every coefficient right to
1e-6. jaxvm is also timed with its default, which goes on to rounding. No model has an intercept,
since liblinear would penalize it. scikit-learn's time is that of its fastest solver, in release
1.10 or later. Compilation is not timed.
"""

import argparse
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
from sklearn import datasets, linear_model

import jaxvm
from benchmarks.harness import duration, environment, print_table, speedup, time_in_turns

TARGET_ERROR = 1e-6
# A peer that needs more iterations than this is taken not to arrive.
MOST_ITERATIONS = 20_000

Data = tuple[np.ndarray, np.ndarray]
Solve = Callable[[float], np.ndarray]  # of the tolerance


def synthetic(rows: int, columns: int, correlation: float, binary: bool) -> Data:
    """Neighbouring features are correlated, and twenty of them matter."""
    random = np.random.default_rng(0)
    features = random.normal(size=(rows, columns))
    for j in range(1, columns):
        features[:, j] *= np.sqrt(1 - correlation**2)
        features[:, j] += correlation * features[:, j - 1]
    signal = features[:, random.choice(columns, 20, replace=False)] @ random.normal(size=20)
    noisy = signal + random.logistic(size=rows)
    return features, (noisy > 0) * 1.0 if binary else noisy


def standardized(features: np.ndarray, target: np.ndarray) -> Data:
    features = features[:, features.std(axis=0) > 0]
    return (features - features.mean(axis=0)) / features.std(axis=0), target * 1.0


def problems(binary: bool) -> Iterator[tuple[str, Data]]:
    if binary:
        yield "breast cancer", standardized(*datasets.load_breast_cancer(return_X_y=True))
        images, digits = datasets.load_digits(return_X_y=True)
        yield "digits, odd or even", standardized(images, digits % 2)
    for rows, columns, correlation in ((2000, 500, 0), (2000, 500, 0.9), (200, 2000, 0.5)):
        yield f"correlation {correlation}", synthetic(rows, columns, correlation, binary)


def logistic(w: jax.Array, features: jax.Array, target: jax.Array) -> jax.Array:
    z = features @ w
    return jnp.mean(jax.nn.softplus(z) - target * z)


def squares(w: jax.Array, features: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.mean((features @ w - target) ** 2) / 2


@functools.partial(jax.jit, static_argnums=0)
def ours(loss: Callable, data: Data, weight: float, gtol: float | None) -> jax.Array:
    start = jnp.zeros(data[0].shape[1])
    return jaxvm.minimize(loss, start, data, l1=weight, solver=jaxvm.LBFGS(gtol=gtol)).x


@functools.partial(jax.jit, static_argnums=0)
def fista(loss: Callable, data: Data, weight: float, tol: float) -> jax.Array:
    solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, maxiter=MOST_ITERATIONS, tol=tol)
    return solver.run(jnp.zeros(data[0].shape[1]), weight, *data).params


def scikit_learn(binary: bool, data: Data, weight: float) -> dict[str, Solve]:
    """Each of its solvers that can be the fastest, on data in the order that it prefers."""
    (count, size), by_column = data[0].shape, np.asfortranarray(data[0])

    def solve(model: Any, features: np.ndarray, tol: float) -> np.ndarray:
        return model.set_params(tol=tol, fit_intercept=False).fit(features, data[1]).coef_.ravel()

    def regression(solver: str) -> Any:
        return linear_model.LogisticRegression(
            alpha=weight * count, l1_ratio=1, solver=solver, random_state=0
        )

    def lasso(gram: bool) -> Any:
        return linear_model.Lasso(weight, max_iter=MOST_ITERATIONS, copy_X=False, precompute=gram)

    models = {"cd": (lasso(False), by_column), "cd-gram": (lasso(True), by_column)}
    if binary:
        models = {name: (regression(name), by_column) for name in ("newton-cd", "newton-cd-gram")}
        models["liblinear"] = regression("liblinear"), data[0]
    return {
        name: functools.partial(solve, *pair)
        for name, pair in models.items()
        if size <= count or not name.endswith("gram")
    }


def loosest(solve: Solve, truth: np.ndarray) -> Callable[[], np.ndarray] | None:
    for tolerance in 10.0 ** -np.arange(3, 13):
        if np.max(abs(solve(tolerance) - truth)) <= TARGET_ERROR:
            return functools.partial(solve, tolerance)
    return None


def rows(binary: bool) -> Iterator[list[str]]:
    loss = logistic if binary else squares
    for name, data in problems(binary):
        on_device = jax.device_put(data)
        largest = float(abs(jax.grad(loss)(jnp.zeros(data[0].shape[1]), *on_device)).max())
        for share in (0.1, 0.01):
            weight = share * largest
            default = functools.partial(ours, loss, on_device, weight, None)
            truth = np.asarray(default())  # A peer that arrives confirms it.
            theirs = scikit_learn(binary, data, weight)
            solvers = theirs | {
                "jaxvm": functools.partial(ours, loss, on_device, weight),
                "jaxopt": functools.partial(fista, loss, on_device, weight),
            }
            runs = {key: run for key in solvers if (run := loosest(solvers[key], truth))}
            seconds, _ = time_in_turns(runs | {"default": default}, seconds=1.0)
            best = min(theirs, key=lambda key: seconds.get(key, np.inf))
            shown = "default", "jaxvm", best, "jaxopt"
            cells = [duration(seconds[key]) if key in seconds else "—" for key in shown]
            cells[2] += f" ({best})"
            del seconds["default"]
            shape = "{} × {}".format(*data[0].shape)
            yield [name, shape, str(share), str(np.count_nonzero(truth)), *cells, speedup(seconds)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["logistic", "lasso"])
    tables = parser.parse_args().tables
    if unknown := set(tables) - {"logistic", "lasso"}:
        parser.error(f"The tables are logistic and lasso, not {', '.join(unknown)}.")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(environment("scikit-learn", "jaxopt"))
    columns = ["Size", "Weight", "Nonzeros", "Default", "jaxvm", "scikit-learn", "jaxopt", "Lead"]
    for table in tables:
        print_table([table.capitalize(), *columns], rows(table == "logistic"))


if __name__ == "__main__":
    main()
