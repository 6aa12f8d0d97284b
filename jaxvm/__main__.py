"""`python -m jaxvm`: VA35's worked example, and a regression with a certified answer."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxvm
from jaxvm import _nist

NAMES = "b1", "b2"


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


def misra(b: dict[str, jax.Array], pressure: jax.Array) -> jax.Array:
    return -b["b1"] * jnp.expm1(-b["b2"] * pressure)


def minimize_worked_example() -> bool:
    print("The extended Rosenbrock function of 100 variables, whose minimum is 0 at x = 1\n")
    print(f"{'solver':14}{'iterations':>11}{'evaluations':>13}{'f':>10}{'max|x - 1|':>12}  status")
    solve = jax.jit(lambda x0, solver: jaxvm.minimize(rosenbrock, x0, solver=solver))
    succeeded = True
    for name, solver in ("LBFGS.va35()", jaxvm.LBFGS.va35()), ("LBFGS()", jaxvm.LBFGS()):
        result = solve(np.tile([-1.2, 1.0], 50), solver)
        error = np.max(abs(np.asarray(result.x) - 1))
        print(
            f"{name:14}{result.nit:11}{result.nfev:13}{result.fun:10.1e}{error:12.1e}  "
            + jaxvm.Status(int(result.status)).name
        )
        succeeded &= bool(result.success)
    return succeeded


def fit_certified_regression() -> bool:
    data = _nist.read(_nist.MISRA1A)
    print(f"\nNIST's {data.name}: y = b1 (1 - exp(-b2 x)), fitted to {data.y.size} measurements\n")
    fit = jaxvm.curve_fit(misra, data.x, data.y, dict(zip(NAMES, data.starts[0], strict=True)))
    print(f"{'':14}{'jaxvm':>18}{'certified':>18}")
    labels = [*NAMES, *(f"error of {name}" for name in NAMES), "sum of squares"]
    ours = [*fit.x.values(), *fit.errors.values(), fit.fun]
    for row in zip(labels, ours, [*data.certified, *data.deviations, data.rss], strict=True):
        print("{:14}{:18.10e}{:18.10e}".format(*row))
    print(f"\n{fit}")
    return bool(fit.valid)


def main() -> int:
    with jax.enable_x64(True):
        return 0 if minimize_worked_example() & fit_certified_regression() else 1


if __name__ == "__main__":
    sys.exit(main())
