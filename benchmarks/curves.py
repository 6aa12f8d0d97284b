"""Laboratory curves from the starts that people give: `python -m benchmarks.curves`.

Counts the fits that reach the χ² of a fit from the truth, beside SciPy's `curve_fit` in float64.
"""

import argparse

import jax
import numpy as np

import jaxvm
from benchmarks.harness import environment, print_table
from tests import curves

HEADER = ["Fits", "SciPy", "jaxvm", "jaxvm, float32", "Wrong yet valid", "The same, float32"]


def by_jaxvm(family, data, starts, x64):
    def fit(y, start):
        return jaxvm.curve_fit(family.predict, family.t, y, start)

    with jax.enable_x64(x64):
        return jax.device_get(jax.jit(jax.vmap(fit))(data, starts))


def measure(name, count, seed):
    """The counts that `HEADER` names, and the evaluations of each fit in float64."""
    family = curves.FAMILIES[name]
    data, starts, goals = curves.sample(name, count, seed)

    def solved(answers):
        return np.array(list(map(family.chi2, answers, data))) <= goals

    fits = [by_jaxvm(family, data, starts, x64) for x64 in (True, False)]
    columns = [
        np.isfinite(goals),
        solved(map(family.by_scipy, data, starts)),
        *(solved(each.x) for each in fits),
        *(each.valid & ~solved(each.x) for each in fits),
    ]
    return np.sum(columns, axis=1), fits[0].nfev


def rows(families, count, seed):
    def row(name, counts, nfev):
        return name, *counts, f"{np.median(nfev):.0f}, {np.mean(nfev):.0f}"

    found = []
    for name in families:
        found.append(measure(name, count, seed))
        yield row(name, *found[-1])
    counts, nfev = zip(*found, strict=True)
    yield row("All", np.sum(counts, axis=0), nfev)


def main():
    sets = {"tuning": curves.TUNING, "held-out": curves.HELD_OUT}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=sets, help="by default, both sets of families")
    parser.add_argument("--fits", type=int, default=40, help="for each family")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(environment("scipy"))
    for title in [options.only] if options.only else sets:
        header = [f"Family ({title})", *HEADER, "Evaluations: median, mean"]
        print_table(header, rows(sets[title], options.fits, options.seed))


if __name__ == "__main__":
    main()
