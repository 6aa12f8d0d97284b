"""Fits beside SciPy and iminuit: `python -m benchmarks.fitting [nist] [spectra]`.

nist     digits right in NIST's certified regressions, from both starts, at default settings
spectra  the time to fit many spectra, with errors
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from iminuit import Minuit

import jaxvm
from benchmarks.harness import duration, environment, print_table, time_in_turns
from tests import nist

SPECTRA, PEER_SPECTRA, CHANNELS = 2_000, 100, 50
TRUTH, START, NOISE = np.array([10, 0.3, 0.8, 2]), np.array([8.0, 0, 1, 1]), 0.5


def _nist_by_jaxvm(model, data, start):
    fit = jaxvm.curve_fit(model, data.x, data.y, start)
    return fit.x, fit.errors


def _nist_by_scipy(model, data, start):
    try:
        x, covariance = scipy.optimize.curve_fit(
            lambda x, *b: model(np.array(b), x), data.x, data.y, start
        )
    except RuntimeError:
        return np.nan, np.nan
    return x, np.sqrt(np.diag(covariance))


def _nist_by_iminuit(model, data, start):
    minuit = Minuit(lambda b: np.sum((np.asarray(model(b, data.x)) - data.y) ** 2), start)
    minuit.migrad().hesse()
    return minuit.values, np.array(minuit.errors) * np.sqrt(
        minuit.fval / (data.y.size - start.size)
    )


def nist_table():
    fitters = {"jaxvm": _nist_by_jaxvm, "SciPy": _nist_by_scipy, "iminuit": _nist_by_iminuit}
    digits = {name: [] for name in fitters}

    def rows():
        for name in nist.NAMES:
            data, model = nist.load(name), jax.jit(nist.MODELS[name])
            for number, start in enumerate(data.starts, 1):
                for fitter, run in fitters.items():
                    with warnings.catch_warnings(action="ignore"):
                        x, errors = run(model, data, start)
                    found = nist.digits(x, data.certified), nist.digits(errors, data.deviations)
                    digits[fitter].append(found)
                yield name, number, *("{:.1f} / {:.1f}".format(*d[-1]) for d in digits.values())
        counts = [np.sum(np.array(found) >= (6, 4), axis=0) for found in digits.values()]
        yield "Runs with 6 / 4 digits", "", *("{} / {}".format(*count) for count in counts)

    print("\nDigits right in the worst parameter / the worst standard deviation")
    print_table(["Data set", "Start", *fitters], rows())


def peak(p, x, xp=jnp):
    return p[0] * xp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]


def spectra_table():
    x = np.linspace(-5, 5, CHANNELS)
    spectra = peak(TRUTH, x, np) + NOISE * np.random.default_rng(0).normal(size=(SPECTRA, CHANNELS))
    on_device = jnp.asarray(spectra)

    def chi2(p, y, xp=jnp):
        return xp.sum(((peak(p, x, xp) - y) / NOISE) ** 2)

    def by_iminuit(y):
        minuit = Minuit(lambda p: chi2(p, y, np), START)
        minuit.migrad().hesse()
        return minuit.values, minuit.errors

    def by_scipy(y):
        p, covariance = scipy.optimize.curve_fit(
            lambda x, *p: peak(p, x, np), x, y, START, np.full(CHANNELS, NOISE), True
        )
        return p, np.sqrt(np.diag(covariance))

    fit = jax.jit(jax.vmap(lambda y: jaxvm.fit(chi2, START, (y,), errordef=1)))
    curve_fit = jax.jit(
        jax.vmap(lambda y: jaxvm.curve_fit(peak, x, y, START, sigma=NOISE, absolute_sigma=True))
    )
    peer = "iminuit, MIGRAD and HESSE"
    seconds, outputs = time_in_turns(
        {
            "jaxvm, vmap(fit)": lambda: fit(on_device),
            "jaxvm, vmap(curve_fit)": lambda: curve_fit(on_device),
            peer: lambda: np.array([by_iminuit(y) for y in spectra[:PEER_SPECTRA]]),
            "SciPy, curve_fit": lambda: np.array([by_scipy(y) for y in spectra[:PEER_SPECTRA]]),
        },
        seconds=4,
    )

    def row(name):
        output, count, valid = outputs[name], PEER_SPECTRA, ""
        if isinstance(output, jaxvm.Fit):
            count, valid = SPECTRA, int(output.valid.sum())
            output = np.stack([output.x, output.errors], axis=1)[:PEER_SPECTRA]
        each = seconds[name] / count
        gap = np.max(abs(output[:, 1] / outputs[peer][:, 1] - 1))
        ratio = seconds[peer] / PEER_SPECTRA / each
        return name, count, valid, duration(each), f"{ratio:.3g}×", f"{gap:.2%}"

    print(f"\nA peak on a flat background: 4 parameters, {CHANNELS} points")
    header = ["", "Fits", "Valid", "Each", "Against iminuit", "Errors differ from HESSE's by"]
    print_table(header, map(row, seconds))


def main():
    tables = {"nist": nist_table, "spectra": spectra_table}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="*", metavar="TABLE", help="by default, both")
    chosen = parser.parse_args().tables or tables
    if unknown := set(chosen) - set(tables):
        parser.error(f"choose among {list(tables)}, not {sorted(unknown)}")
    jax.config.update("jax_enable_x64", True)
    print(environment("scipy", "iminuit"))
    for name in chosen:
        tables[name]()


if __name__ == "__main__":
    main()
