"""NIST's certified nonlinear regressions: `MODELS[name](b, x)` fits `load(name).y`."""

import dataclasses
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from jaxvm._nist import MISRA1A, read

CERTIFIED_DIGITS = 11


def _saturation(b, x):
    return b[0] * (1 - jnp.exp(-b[1] * x))


def _three_cycles(b, x):
    def cycle(period, cosine, sine):
        angle = 2 * jnp.pi * x / period
        return cosine * jnp.cos(angle) + sine * jnp.sin(angle)

    return b[0] + cycle(12, b[1], b[2]) + cycle(b[3], b[4], b[5]) + cycle(b[6], b[7], b[8])


def _two_peaks(b, x):
    def peak(height, centre, width):
        return height * jnp.exp(-(((x - centre) / width) ** 2))

    return b[0] * jnp.exp(-b[1] * x) + peak(b[2], b[3], b[4]) + peak(b[5], b[6], b[7])


def _ratio_of_cubics(b, x):
    return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


def _three_decays(b, x):
    return b[0] * jnp.exp(-b[1] * x) + b[2] * jnp.exp(-b[3] * x) + b[4] * jnp.exp(-b[5] * x)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut2": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _three_cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _two_peaks,
    "Gauss2": _two_peaks,
    "Hahn1": _ratio_of_cubics,
    "Lanczos1": _three_decays,
    "Lanczos3": _three_decays,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * jnp.exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
}
NAMES = tuple(MODELS)


def load(name):
    """Return the named data set, with `y` as its model predicts it: for Nelson, the logarithm."""
    path = MISRA1A if name == "Misra1a" else Path(__file__).parent / "data" / "nist" / f"{name}.dat"
    data = read(path)
    return dataclasses.replace(data, y=np.log(data.y)) if name == "Nelson" else data


def digits(found, certified):
    """Return how many digits of the worst entry are right (its log relative error), 0 to 11."""
    error = np.max(np.abs(np.asarray(found, np.float64) / certified - 1))
    return float(-np.log10(max(error, 10.0**-CERTIFIED_DIGITS))) if error < 1 else 0.0
