"""Families of laboratory curves, with noisy samples and the starts that people give."""

import dataclasses
import warnings
import zlib
from collections.abc import Callable

import numpy as np
import scipy.optimize

POINTS, NOISE = 60, 0.02


@dataclasses.dataclass(frozen=True)
class Family:
    formula: Callable  # (NumPy or jax.numpy, t, *parameters)
    t: np.ndarray
    typical: tuple[float, ...]

    def predict(self, p, t):
        return self.formula(t.__array_namespace__(), t, *p)

    def chi2(self, p, y):
        with np.errstate(all="ignore"):
            return np.sum((self.predict(np.asarray(p, float), self.t) - y) ** 2)

    def by_scipy(self, y, start):
        """SciPy's answer at default settings, or NaN if it gives up."""
        try:
            with warnings.catch_warnings(action="ignore"):
                x, _ = scipy.optimize.curve_fit(lambda t, *p: self.predict(p, t), self.t, y, start)
        except RuntimeError:
            return np.full_like(start, np.nan)
        return x


def _even(first, last):
    return np.linspace(first, last, POINTS)


def _decades(first, last):
    return np.geomspace(first, last, POINTS)


def _bell(m, t, centre, width):
    return m.exp(-0.5 * ((t - centre) / width) ** 2)


# fmt: off
TUNING = {
    "Decay on a background": Family(
        lambda m, t, a, k, c: a * m.exp(-k * t) + c, _even(0, 20), (150, 0.25, 12)),
    "Recovery": Family(
        lambda m, t, a, b, k: a - b * m.exp(-k * t), _even(0, 5), (20, 7, 3)),
    "Two exponentials": Family(
        lambda m, t, a, k, b, q: a * m.exp(-k * t) + b * m.exp(-q * t),
        _even(0, 10), (6, 2.5, 3, 0.25)),
    "Charging": Family(
        lambda m, t, a, tau: a * (1 - m.exp(-t / tau)), _even(0, 600), (5, 120)),
    "Stretched exponential": Family(
        lambda m, t, a, tau, b: a * m.exp(-((t / tau) ** b)), _even(0.2, 30), (40, 6, 0.7)),
    "Michaelis–Menten": Family(
        lambda m, t, v, k: v * t / (k + t), _decades(0.01, 2), (200, 0.07)),
    "Hill": Family(
        lambda m, t, a, k, n: a * t**n / (k**n + t**n), _decades(0.5, 200), (90, 15, 2.2)),
    "Dose and response": Family(
        lambda m, t, low, high, c, n: low + (high - low) / (1 + (t / c) ** n),
        _decades(0.01, 1000), (8, 100, 5, 1.2)),
    "Logistic growth": Family(
        lambda m, t, a, k, c: a / (1 + m.exp(-k * (t - c))), _even(0, 24), (50, 0.6, 11)),
    "Gompertz": Family(
        lambda m, t, a, b, k: a * m.exp(-b * m.exp(-k * t)), _even(0, 30), (80, 6, 0.25)),
    "Gaussian peak": Family(
        lambda m, t, a, c, w, b: a * _bell(m, t, c, w) + b, _even(0, 10), (12, 5, 0.8, 2)),
    "Lorentzian peak": Family(
        lambda m, t, a, c, w, b: a / (1 + ((t - c) / w) ** 2) + b, _even(0, 20), (30, 9, 1.2, 4)),
    "Two peaks": Family(
        lambda m, t, a, c, w, b, d, v: a * _bell(m, t, c, w) + b * _bell(m, t, d, v),
        _even(0, 10), (5, 2.5, 0.7, 3, 6, 1)),
    "Damped oscillation": Family(
        lambda m, t, a, k, w, phase: a * m.exp(-k * t) * m.cos(w * t + phase),
        _even(0, 8), (4, 0.4, 3, 0.5)),
    "Power law with an offset": Family(
        lambda m, t, a, n, c: a * t**n + c, _even(1, 50), (30, -0.6, 4)),
    "Arrhenius": Family(
        lambda m, t, a, e: a * m.exp(-e / t), _even(280, 400), (2e4, 2500)),
    "Oral dose": Family(
        lambda m, t, a, k, q: a * (m.exp(-k * t) - m.exp(-q * t)), _even(0, 24), (12, 0.15, 1.4)),
    "Substrate inhibition": Family(
        lambda m, t, v, k, i: v * t / (k + t + t**2 / i), _decades(0.2, 300), (60, 4, 50)),
    "Resonance": Family(
        lambda m, t, a, w, g: a / m.sqrt((w**2 - t**2) ** 2 + (g * t) ** 2),
        _even(0.5, 10), (40, 5, 0.9)),
    "Step on a baseline": Family(
        lambda m, t, a, c, w, b: a * m.tanh((t - c) / w) + b, _even(20, 90), (0.4, 55, 5, 1.2)),
}

# These had no part in the choice of the method or its constants.
HELD_OUT = {
    "Growth on a background": Family(
        lambda m, t, a, k, c: a * m.exp(k * t) + c, _even(0, 12), (2, 0.3, 15)),
    "Two lifetimes on a background": Family(
        lambda m, t, a, s, b, u, c: a * m.exp(-t / s) + b * m.exp(-t / u) + c,
        _decades(0.05, 60), (700, 0.8, 300, 8, 20)),
    "Inversion recovery": Family(
        lambda m, t, a, b, tau: a * (1 - b * m.exp(-t / tau)), _even(10, 3000), (500, 1.9, 700)),
    "Weibull growth": Family(
        lambda m, t, a, s, n: a * (1 - m.exp(-((t / s) ** n))), _even(0.5, 40), (95, 14, 2)),
    "Two binding sites": Family(
        lambda m, t, a, k, b, q: a * t / (k + t) + b * t / (q + t),
        _decades(0.01, 1000), (30, 0.2, 60, 40)),
    "Log-normal peak": Family(
        lambda m, t, a, c, w: a * _bell(m, m.log(t), m.log(c), w), _even(1, 60), (25, 15, 0.4)),
    "Peak on a slope": Family(
        lambda m, t, a, c, w, b, s: a * _bell(m, t, c, w) + b + s * t,
        _even(-5, 5), (8, -1.5, 0.6, 3, 0.3)),
    "Sinusoid": Family(
        lambda m, t, a, w, phase, c: a * m.sin(w * t + phase) + c, _even(0, 6), (3, 1.8, 0.6, 5)),
    "Planck": Family(
        lambda m, t, a, b: a / t**5 / (m.exp(b / t) - 1), _even(0.3, 4), (300, 4)),
    "Fluorescence correlation": Family(
        lambda m, t, g, tau, c: g / (1 + t / tau) / m.sqrt(1 + t / (25 * tau)) + c,
        _decades(1e-4, 10), (0.2, 0.03, 1)),
}
# fmt: on

FAMILIES = TUNING | HELD_OUT


def sample(name, count, seed=0):
    """Rows of data, their starts, and the χ² that a fit must reach to count as solved.

    Even rows start from all ones, and odd rows from within a factor of 3 of the truth.
    """
    family, rng = FAMILIES[name], np.random.default_rng([seed, zlib.crc32(name.encode())])
    shape = count, len(family.typical)
    truths = family.typical * 1.3 ** rng.uniform(-1, 1, shape)
    clean = np.array([family.predict(truth, family.t) for truth in truths])
    data = clean + NOISE * np.ptp(clean, axis=1, keepdims=True) * rng.normal(size=clean.shape)
    starts = truths * 3 ** rng.uniform(-1, 1, shape)
    starts[::2] = 1
    least = [family.chi2(family.by_scipy(y, p), y) for y, p in zip(data, truths, strict=True)]
    return data, starts, 1.001 * np.array(least)
