"""Finite differences: the formula, and a Jacobian on the host for a function outside JAX."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Values = Callable[[NDArray[Any]], NDArray[Any]]

SCHEMES = ("2-point", "3-point", "cs")
# A step is lengthened by the first factor until it changes the values by so many roundings.
GROWTH, RESOLVED = 100, 1e4
# A central step is ε to this power. The usual ⅓ is too long for the place of a narrow peak.
CENTRAL = 0.45


def slope(offsets: Sequence[Any], rises: Sequence[Any]) -> Any:
    """The derivative at x, from how much a function rises at one or two offsets from x.

    With two it is that of the parabola, which for opposite offsets is the central difference. The
    arrays may be NumPy's or JAX's.
    """
    quotients = [rise / offset for offset, rise in zip(offsets, rises, strict=True)]
    return quotients[0] if len(quotients) == 1 else extrapolated(offsets, quotients)


def extrapolated(errors: Sequence[Any], estimates: Sequence[Any]) -> Any:
    """Richardson's limit of two estimates, whose errors are in proportion to these two numbers."""
    (a, b), (first, second) = errors, estimates
    return first + (first - second) * (a / (b - a))


@dataclasses.dataclass
class Differences:
    """A Jacobian whose steps suit each variable, and stay within the bounds.

    With no `scheme`, they are forward until the points come close together, and then central.
    Forward ones cost half as much, but their error would keep a solver from settling.
    """

    lower: Array
    upper: Array
    level: float  # the values are taken to round as numbers of at least this size do
    scheme: str | None = None
    absolute_step: Any = None
    relative_step: Any = None
    _last: Array | None = None
    _close: bool = False

    @property
    def chosen(self) -> bool:
        """Whether the user has asked for them."""
        return any(v is not None for v in (self.scheme, self.absolute_step, self.relative_step))

    def jacobian(self, function: Values, x: Array, values: Array, eps: float) -> Array:
        """`values` are those at x, and `eps` is their precision."""
        if self.scheme == "cs":
            tiny = eps**2 * np.where(x == 0, 1, abs(x))
            return np.transpose(
                [function(_moved(x, i, 1j * h)).imag / h for i, h in enumerate(tiny)]
            )
        if self._last is not None:
            self._close |= bool(np.max(abs(x - self._last)) <= eps**0.25 * np.max(abs(x)))
        self._last = x
        central = self.scheme == "3-point" or (self.scheme is None and self._close)
        noise = eps * np.max(abs(values), initial=self.level)
        share = eps ** (1 / 3 if self.scheme == "3-point" else CENTRAL if central else 1 / 2)
        given = self._given_steps(x)

        def column(index: int) -> Array:
            size = abs(x[index]) or 1.0
            while True:
                step = share * size if given is None else given[index]
                found, change = self._slope(function, x, values, index, step, central)
                if given is not None or size >= 1 or not change < RESOLVED * noise:
                    return found
                size = min(1.0, max(GROWTH * size, eps))

        return np.transpose([column(index) for index in range(x.size)])

    def _given_steps(self, x: Array) -> Array | None:
        if self.relative_step is not None:
            return abs(np.asarray(self.relative_step) * np.where(x == 0, 1, x))
        if self.absolute_step is not None:
            return np.maximum(abs(np.asarray(self.absolute_step)), 4 * np.spacing(abs(x)))
        return None

    def _slope(
        self, function: Values, x: Array, values: Array, index: int, step: float, central: bool
    ) -> tuple[Array, float]:
        """Also gives the largest change of a value. A side that is not finite is given up."""
        low, here, high = self.lower[index], x[index], self.upper[index]
        step = min(step, max(high - here, here - low) / 2)
        found, change = np.zeros_like(values), np.inf
        for stencil in ((1, -1), (1, 2), (-1, -2)) if central else ((1,), (-1,)):
            points = [_moved(x, index, k * step) for k in stencil]
            if not all(low <= p[index] <= high and p[index] != here for p in points):
                continue
            there = [function(p) for p in points]
            with np.errstate(invalid="ignore", over="ignore"):
                rises = [np.where(each == values, 0, each - values) for each in there]
                found = slope([p[index] - here for p in points], rises)
                change = np.max(np.abs(rises), initial=0)
            if np.isfinite(change):
                break
        return found, change


def _moved(x: Array, index: int, step: complex) -> NDArray[Any]:
    moved = x.astype(np.result_type(x, step))
    moved[index] += step
    return moved
