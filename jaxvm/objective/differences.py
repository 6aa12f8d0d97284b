"""Finite differences: the formula, and a Jacobian on the host for a function outside JAX."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Values = Callable[[NDArray[Any]], NDArray[Any]]

SCHEMES = ("2-point", "3-point", "cs")
# Offsets, in steps. They are uneven, so that coarsely rounded values do not fit a parabola by luck.
FORWARD, CENTRAL = np.array([1, 2.13, 3.31]), np.array([1, -1, 2.13])
# Steps are tried this factor apart: so many longer, up to this share of x, and so many shorter.
RUNG, LONGER, LONGEST, SHORTER = 30, 30, 1e-2, 8
# Values that miss a parabola by more than this share of its bend do not show one.
ROUGH = 0.1
# Below this share, it does not matter whether noise or the cubic term is the cause.
SMOOTH = 2e-5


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


def misfit(offsets: Sequence[float], rises: Sequence[Array]) -> float:
    """How far the last rise lies from the polynomial through x and the others."""
    *known, last = offsets
    weights = [last / a * np.prod([(last - b) / (a - b) for b in known if b != a]) for a in known]
    return float(np.max(abs(rises[-1] - np.dot(weights, rises[:-1]))))


class Parabola(NamedTuple):
    """The function along one axis, as three points beside x show it."""

    step: float
    slope: Array
    curvature: Array
    noise: float
    roughness: float  # how far the points are from a parabola, as a share of its bend
    doubt: float  # the noise, as a share of the rise


@dataclasses.dataclass
class Differences:
    """Jacobians along the path of one solve, by steps that stay within the bounds.

    A forward difference errs by half its step times the curvature, which would keep a solver from
    settling. So as the points close in, each variable gets a step over which the function is found
    to be a parabola, and that parabola's curvature corrects the differences that follow.
    """

    lower: Array
    upper: Array
    scheme: str | None = None
    absolute_step: Any = None
    relative_step: Any = None
    fits: int = dataclasses.field(default=0, init=False)  # At each, the slopes jump by their error.
    _eps: float = dataclasses.field(default=0.0, init=False)

    @property
    def given(self) -> bool:
        """Whether the user has set the step."""
        return self.absolute_step is not None or self.relative_step is not None

    def _begin(self, x: Array, eps: float) -> None:
        # A variable's size is guessed to be at least its floor, until a measurement says otherwise.
        self._eps, self._floors = eps, np.where(x == 0, 1, np.minimum(abs(x), 1))
        self._sizes, self._places = np.zeros((2, x.size))
        self._noisy = np.zeros(x.size, bool)  # where the usual step has proved too short
        self._parabolas: dict[int, Parabola] = {}  # each fitted where its variable had its place
        self._x = self._centre = np.full(x.size, np.inf)  # the centre is where all were last fitted

    def jacobian(self, function: Values, x: Array, values: Array, eps: float) -> Array:
        """`values` are those at x, and `eps` is their precision."""
        if self.scheme == "cs":
            tiny = eps**2 * np.where(x == 0, 1, abs(x))
            return np.transpose(
                [function(_moved(x, i, 1j * h)).imag / h for i, h in enumerate(tiny)]
            )
        if eps != self._eps:
            self._begin(x, eps)
        near = abs(x - self._places) <= self._sizes
        self._parabolas = {i: each for i, each in self._parabolas.items() if near[i]}
        fitted = np.isin(np.arange(x.size), [*self._parabolas])
        self._sizes = np.where(fitted, self._sizes, np.maximum(abs(x), self._floors))

        closing = self._distance(x, self._x) < eps**0.2 * min(self._distance(x, self._centre), 1)
        self._function, self._x, self._values = function, x, values
        self._rounding = eps * np.max(abs(values), initial=0, where=np.isfinite(values))
        self._centre = x if closing else self._centre
        self.fits += closing
        return np.transpose([*map(self._fit if closing else self._difference, range(x.size))])

    def errors(self) -> Array:
        """Of the latest slopes of a scalar function. One that has not been measured is zero."""
        if not self._eps:
            return np.zeros(self.lower.size)
        errors, drift = np.zeros(self._x.size), self._distance(self._x, self._centre)
        smooth = {i: p for i, p in self._parabolas.items() if p.roughness <= ROUGH or self.given}
        # One reading of the noise may be small by chance.
        usual = np.median([each.noise for each in smooth.values()] or [0])
        for index, (step, _, (curvature,), noise, *_) in smooth.items():
            error = 2 * max(noise, usual, self._rounding) / step
            # Nor does a slope count if its gain is lost in the rounding of f, or its step in x's.
            error += 0.1 * (abs(curvature) * self._rounding) ** 0.5
            error += self._eps**0.85 * abs(curvature * self._x[index])
            # A curvature that was measured too far away may be wrong by more than that.
            errors[index] = error if drift < 1 and drift * abs(curvature) * step <= error else 0
        return errors

    def _distance(self, x: Array, other: Array) -> float:
        return float(np.max(abs(x - other) / self._sizes))

    def _difference(self, index: int) -> Array:
        central, known = self.scheme == "3-point", self._parabolas.get(index)
        if self._noisy[index] and not known:
            return self._fit(index)
        step = known.step if known else self._step(index, self._eps ** (1 / 3 if central else 0.5))
        offsets, rises = self._rises(index, step, 1 + central)
        if not offsets:
            return np.zeros_like(self._values)
        if known:
            return slope(offsets, rises) - (0 if central else known.curvature * offsets[0] / 2)
        # Near zero the size is a mere guess, and the step may be longer than x will ever be.
        steep = np.max(np.abs(rises)) * self._eps**0.75 > self._rounding > 0
        if self.given or (self._shows(rises) and not (steep and abs(self._x[index]) < step)):
            return slope(offsets, rises)
        if not steep:
            return self._fit(index)
        self._floors[index] = self._sizes[index] = self._sizes[index] * self._eps**0.25
        return self._difference(index) if step > self._eps**2 else self._fit(index)

    def _fit(self, index: int) -> Array:
        """The slope of the best parabola or, if none shows, the least doubtful."""
        share, level = self._eps ** (1 / 3), np.zeros_like(self._values)
        # The search begins short, since from afar any hyperbola is a line.
        self._sizes[index] = min(self._sizes[index], max(abs(self._x[index]), self._floors[index]))
        first = self._step(index, share)
        tried = self._ladder(index, first) or [Parabola(first, level, level, 0, 0, 0)]
        best = min(tried, key=lambda each: (min(each.roughness, ROUGH), each.doubt))
        best = self._closer(index, best)
        self._parabolas[index], self._noisy[index] = best, best.step > RUNG**0.5 * first
        # A size is a distance over which the curvature may change, which a long step overstates.
        reach = max(self._sizes[index], best.step / max(best.roughness, share))
        self._sizes[index], self._places[index] = min(best.step / share, reach), self._x[index]
        self._floors[index] = min(self._floors[index], self._sizes[index])
        return best.slope

    def _closer(self, index: int, found: Parabola) -> Parabola:
        """The same parabola over a shorter step, if this one dwarfs both x and the values."""
        x, size = abs(self._x[index]), self._rounding / self._eps
        curvature = np.max(abs(found.curvature), initial=0)
        if self.given or not (x < found.step and 0 < size < curvature * found.step**2):
            return found
        closer = self._parabola(index, self._eps ** (1 / 3) * max(x, (size / curvature) ** 0.5))
        same = closer and np.allclose(closer.curvature, found.curvature, 0, 0.01 * curvature)
        return closer if closer and same else found

    def _ladder(self, index: int, first: float) -> list[Parabola]:
        """Parabolas over longer steps and then over shorter ones, until one is good."""
        x, rungs = abs(self._x[index]), RUNG ** np.arange(1.0, LONGER + 1)
        longer = first * rungs[first * rungs <= LONGEST * max(x, 1)]
        shorter = first / rungs[first / rungs > RUNG * self._eps * x][:SHORTER]
        tried = [*filter(None, [self._parabola(index, first)])]
        for steps in () if self.given else (longer, shorter):
            for step in steps:
                least = min((each.roughness for each in tried), default=np.inf)
                if least <= self._eps**0.2:
                    return tried
                try:
                    with np.errstate(all="ignore"):
                        found = self._parabola(index, step)
                except (ArithmeticError, ValueError):  # Its author did not foresee such a step.
                    break
                tried += [found] if found else []
                if found.roughness > least and least < ROUGH if found else step < first:
                    break
        return tried

    def _parabola(self, index: int, step: float) -> Parabola | None:
        """`None` if the step is lost in rounding."""
        offsets, rises = self._rises(index, step, 3)
        if not offsets:
            return None
        a, b, c = offsets
        with np.errstate(all="ignore"):
            cubic = extrapolated([b, c], [slope([a, b], rises[:2]), slope([a, c], rises[::2])])
            curvature, noise = 2 * (rises[0] / a - cubic) / a, misfit(offsets, rises)
            # A line is a parabola too, but must fit more closely.
            bend = np.max(abs(curvature) * c**2 + self._eps**0.25 * abs(rises[2]))
            roughness = np.nan_to_num(max(noise, self._rounding) / bend, nan=np.inf)
        if SMOOTH < roughness < np.inf and noise > 10 * self._rounding:
            # That may be the cubic term, which the slope allows for. One more point tells. Being
            # between the others, it shows a third as much noise.
            inner = _moved(self._x, index, 0.43 * a)
            rises.append(self._rise(inner))
            noise = 3 * misfit([a, b, c, inner[index] - self._x[index]], rises)
        with np.errstate(all="ignore"):
            doubt = np.nan_to_num(max(noise, self._rounding) / np.max(abs(rises[2])), nan=np.inf)
        return Parabola(abs(a), cubic, curvature, noise, roughness, doubt)

    def _rise(self, point: Array) -> Array:
        there = self._function(point)
        changed = there != self._values  # An infinite constraint stays so.
        return np.subtract(there, self._values, np.zeros(there.size), where=changed)

    def _step(self, index: int, share: float) -> float:
        x = abs(self._x[index])
        if self.relative_step is not None:
            return abs(np.broadcast_to(self.relative_step, self._x.shape)[index]) * (x or 1)
        if self.absolute_step is not None:
            step = abs(np.broadcast_to(self.absolute_step, self._x.shape)[index])
            return max(step, 4 * np.spacing(x))
        return share * self._sizes[index]

    def _shows(self, rises: list[Array]) -> bool:
        return not np.max(np.abs(rises), initial=0) * self._eps**0.2 <= self._rounding

    def _rises(self, index: int, step: float, count: int) -> tuple[list[float], list[Array]]:
        """So many offsets, and the change of the values at each. There are none without room.

        A side that is not finite is given up, and so is a parabola whose first points show nothing.
        """
        low, here, high = self.lower[index], self._x[index], self.upper[index]
        step = min(step, max(high - here, here - low) / 4)
        offsets: list[float] = []
        rises: list[Array] = []
        for stencil in (CENTRAL, FORWARD, -FORWARD)[self.scheme != "3-point" :]:
            points = [_moved(self._x, index, k * step) for k in stencil[:count]]
            if not all(low <= p[index] <= high and p[index] != here for p in points):
                continue
            offsets, rises = [p[index] - here for p in points], []
            for point in points:
                rises.append(self._rise(point))
                # One point shows nothing if it is as far beyond a minimum as x is short of it.
                if len(rises) == 2 < count and not (self._shows(rises) or self.given):
                    return [], []
            if np.isfinite(rises).all():
                break
        return offsets, rises


def _moved(x: Array, index: int, step: complex) -> NDArray[Any]:
    moved = x.astype(np.result_type(x, step))
    moved[index] += step
    return moved
