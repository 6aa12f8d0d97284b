"""Calls of a NumPy function with no gradient, in `jaxvm.scipy.minimize` and in SciPy's.

python -m benchmarks.scipy_calls [seed] [method ...]

Both have their default settings. "Same f" counts our calls until a value is as low as SciPy's
answer, to within 1e-12 of its size. "All" goes on to our own verdict.
"""

import sys
import warnings

import numpy as np
import scipy.optimize
import scipy.special
from scipy.integrate import odeint

import jaxvm.scipy


def problems(seed):
    """Names, functions and starts."""
    rng = np.random.default_rng(seed)
    normal, n, t = rng.normal, 10, np.linspace(0.1, 5, 60)
    rotation, centre = np.linalg.qr(normal(size=(n, n)))[0], normal(size=n)
    features = normal(size=(300, n)) * np.geomspace(0.3, 3, n)
    labels = rng.random(300) < scipy.special.expit(features @ centre / 3)
    counts, sample = rng.poisson(np.exp(features @ centre / 10)), rng.gamma(3, 2, 400)
    targets = features @ centre + rng.standard_t(2, 300)
    decay = 3 * np.exp(-2 * t) + np.exp(-0.3 * t) + 0.01 * normal(size=t.size)
    peak = 5 * np.exp(-(((t - 2.4) / 0.5) ** 2)) + 1 + 0.1 * normal(size=t.size)

    def swing(p):
        return odeint(lambda y, _: [y[1], -p[0] * np.sin(y[0]) - p[1] * y[1]], [1, 0], t)[:, 0]

    def quadratic(x, condition):
        return np.geomspace(1, condition, n) @ (rotation @ (x - centre)) ** 2

    def wood(x):
        a, b = x[1] - 1, x[3] - 1
        walls = 100 * (x[1] - x[0] ** 2) ** 2 + 90 * (x[3] - x[2] ** 2) ** 2
        return walls + (1 - x[0]) ** 2 + (1 - x[2]) ** 2 + 10.1 * (a * a + b * b) + 19.8 * a * b

    def powell(x):
        a, b, c, d = x
        return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4

    def gamma(p):
        shape, rate = np.exp(p)
        terms = shape * p[1] + (shape - 1) * np.log(sample) - rate * sample
        return np.sum(scipy.special.gammaln(shape) - terms)

    def chain(y):
        y = np.concatenate([[0], y, [1]])
        return np.sum((y[1:] + y[:-1] + 4) * np.hypot(np.diff(y), 0.1))

    def squares(model, data):
        return lambda p: np.sum((model(*p) - data) ** 2)

    swung, zeros, rosen = (
        swing([2, 0.3]) + 0.02 * normal(size=t.size),
        np.zeros(n),
        scipy.optimize.rosen,
    )
    return {
        "Rosenbrock, 2": (rosen, [-1.2, 1] + 0.2 * normal(size=2)),
        "Rosenbrock, 10": (rosen, 0.2 * normal(size=10)),
        "Rosenbrock, 40": (rosen, np.zeros(40)),
        "Wood": (wood, normal([-3, -1, -3, -1])),
        "Powell's singular": (powell, normal([3, -1, 0, 1])),
        "quadratic, 1e2": (lambda x: quadratic(x, 1e2), zeros),
        "quadratic, 1e4": (lambda x: quadratic(x, 1e4) + 10, zeros),
        "Rastrigin": (lambda x: 50 + np.sum(x**2 - 10 * np.cos(2 * np.pi * x)), 0.05 * centre[:5]),
        "logistic": (lambda w: np.logaddexp(0, (1 - 2 * labels) * (features @ w)).sum(), zeros),
        "Poisson": (lambda w: np.mean(np.exp(features @ w) - counts * (features @ w)), zeros),
        "Huber": (lambda w: scipy.special.huber(1, features @ w - targets).sum(), zeros),
        "gamma": (gamma, [0, 0]),
        "two decays": (
            squares(lambda a, b, c, d: a * np.exp(-b * t) + c * np.exp(-d * t), decay),
            [2, 1, 0.5, 0.1],
        ),
        "peak": (
            squares(lambda a, b, c, d: a * np.exp(-(((t - b) / c) ** 2)) + d, peak),
            [3, 2, 1, 0],
        ),
        "pendulum": (squares(lambda *p: swing(p), swung), [1.5, 0.5]),
        "chain": (chain, np.linspace(0, 1, 22)[1:-1]),
    }


def solve(minimize, fun, x0, method):
    """The result, and every value on the way. The record also keeps jaxvm from tracing."""
    values = []

    def recorded(x):
        values.append(fun(x))
        return values[-1]

    return minimize(recorded, x0, method=method), np.array(values)


def main(seed="0", *methods):
    warnings.simplefilter("ignore")
    for method in methods or ("BFGS", "L-BFGS-B", "SLSQP"):
        print(f"{method:20}{'SciPy':>8}{'Same f':>8}{'All':>8}{'Our f less theirs':>19}  Successes")
        ratios = []
        for name, (fun, x0) in problems(int(seed)).items():
            theirs, _ = solve(scipy.optimize.minimize, fun, x0, method)
            ours, values = solve(jaxvm.scipy.minimize, fun, x0, method)
            reached = np.flatnonzero(values <= theirs.fun + 1e-12 * abs(theirs.fun))
            # SciPy's count includes the gradient at its answer, and so must ours.
            same = reached[0] + 1 + len(x0) if reached.size else np.nan
            ratios.append([same / theirs.nfev, ours.nfev / theirs.nfev])
            print(
                f"{name:20}{theirs.nfev:8}{same:8}{ours.nfev:8}{ours.fun - theirs.fun:19.1e}  "
                f"{'ours' * ours.success:4} {'theirs' * bool(theirs.success)}"
            )
        same, whole = np.exp(np.nanmean(np.log(ratios), axis=0))
        print(f"{'Geometric mean':20}{1:8}{same:8.2f}{whole:8.2f}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
