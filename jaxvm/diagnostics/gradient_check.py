"""`check_gradient`: does the gradient agree with the values?"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.diagnostics.cancellation import rounding_error
from jaxvm.objective.differences import Array, extrapolated, slope
from jaxvm.objective.tracing import trace_objective, with_gradient
from jaxvm.space.any_start import takes_any_start
from jaxvm.space.checks import as_size, check_number, check_objective_value
from jaxvm.space.layout import Layout, as_parameters
from jaxvm.staging.debugging import suspends_debugging
from jaxvm.staging.executables import call_jitted
from jaxvm.staging.program import Program
from jaxvm.staging.records import PyTree, is_traced

RANDOM_DIRECTIONS = 3
ROWS_SHOWN = 5
# Points this far apart differ even in float32, and so are rounded independently.
SAMPLE_SPACING = 2**-20

# In a sequence of steps, each is this many times shorter than the last.
RATIO = 4
# A difference of this many estimated errors is real.
SIGNIFICANCE = 3
# An estimate is sharp if its error is at most this share of it.
SHARP = 0.1


@dataclasses.dataclass(frozen=True)
class Comparison:
    """A derivative, as the gradient has it and as the values have it."""

    name: str
    gradient: float
    estimate: float
    uncertainty: float  # of the estimate
    tolerance: float  # the largest difference that passes
    is_entry: bool = False  # the derivative is by one variable, not along a direction

    @property
    def excess(self) -> float:
        """The difference, in tolerances."""
        if not math.isfinite(self.gradient):
            return math.inf
        difference = abs(self.gradient - self.estimate)
        return difference / max(self.tolerance, math.ulp(0)) if difference > 0 else 0.0

    @property
    def wrong(self) -> bool:
        return self.excess > 1

    @property
    def resolved(self) -> bool:
        """Whether the values could have revealed a sizeable error."""
        return self.wrong or self.uncertainty <= SHARP * max(abs(self.gradient), abs(self.estimate))


@dataclasses.dataclass(frozen=True, repr=False)
class GradientCheck:
    """What `check_gradient` found. It is true if the gradient passed, and prints as a report.

    Attributes:
        comparisons: Every derivative that was checked, worst first. Each has `name`, `gradient`,
            the finite-difference `estimate`, that estimate's `uncertainty`, `wrong` and `resolved`.
    """

    comparisons: tuple[Comparison, ...]

    @property
    def ok(self) -> bool:
        """Whether the gradient is finite, and the values contradict it nowhere."""
        return not any(comparison.wrong for comparison in self.comparisons)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        count, shown = len(self.comparisons), self.comparisons[:ROWS_SHOWN]
        wrong = sum(comparison.wrong for comparison in self.comparisons)
        vague = sum(not comparison.resolved for comparison in self.comparisons)
        if wrong:
            lines = [f"The gradient is wrong in {wrong} of {count} checks."]
        elif vague == count:
            lines = ["The gradient could not be checked here."]
        else:
            lines = [f"The gradient agrees with the values in {count - vague} of {count} checks."]
        width = max(len(comparison.name) for comparison in shown)
        lines.append(f"{'':{width}} {'gradient':>14} {'differences':>14} {'uncertainty':>12}")
        lines += [
            f"{c.name:{width}} {c.gradient:14.6e} {c.estimate:14.6e} {c.uncertainty:12.1e}"
            + ("  wrong" if c.wrong else "" if c.resolved else "  unresolved")
            for c in shown
        ]
        if wrong:
            lines.append("Look for a wrong custom derivative, or stop_gradient.")
        if vague:
            lines.append(
                f"In {vague} checks the derivative is lost in rounding, or fun is not smooth and "
                "finite nearby. Try float64, or a point away from the minimum."
            )
        return "\n".join(lines)


@takes_any_start("x")
@suspends_debugging
def check_gradient(
    fun: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    grad: Callable[..., PyTree] | bool | None = None,
    has_aux: bool = False,
    rtol: float | None = None,
    max_entries: int = 100,
) -> GradientCheck:
    """Compare the gradient of `fun(x, *args)` at `x` with finite differences.

    The steps are chosen from the measured noise in `fun`. They lie on both sides of `x`, without
    regard to bounds, and values that are not finite are skipped. Before the gradient is blamed,
    the cancellation inside `fun` is measured too, so a tiny difference of large terms can pass.
    That is not possible with `grad`, where only the scatter of the values is known.

    Args:
        fun: The objective.
        x: Any pytree of numbers. A point away from the minimum tells most.
        args: Further arguments, as for `minimize`.
        grad: `None` checks `jax.grad(fun)`. For an objective outside JAX, give a function
            `grad(x, *args)`, or `True` if `fun` returns `(value, gradient)`. Both then get NumPy
            arrays, and are never traced.
        has_aux: Whether `fun` returns `(value, aux)`.
        rtol: The relative difference that passes, on top of three times the estimate's uncertainty.
            The default is about 5e-7 in float64 and 2e-3 in float32.
        max_entries: Up to this many variables are checked one by one. Beyond that, each leaf is
            checked along a few directions, and a disagreement is traced to an entry by bisection.
            In float32, that can miss a slight error in one entry among thousands.

    >>> import jax, jax.numpy as jnp, jaxvm
    >>> def fun(p):
    ...     return jnp.sum(p["w"] ** 2) + p["b"] * jax.lax.stop_gradient(p["b"])
    >>> check = jaxvm.check_gradient(fun, {"w": jnp.ones(3), "b": 2.0})
    >>> check.ok, check.comparisons[0].name
    (False, "x['b']")
    """
    if is_traced((x, args)):
        raise TypeError("check_gradient needs the values of x and args: call it outside jit.")
    max_entries = as_size("max_entries", max_entries)
    if rtol is not None:
        check_number("rtol", rtol, lambda v: v >= 0, "zero or more")
    if grad is None:
        objective, (layout, value, f, g) = _inside_jax(fun, x, args, has_aux)
    else:
        objective = None
        layout, value, f, g = _outside_jax(fun, x, args, grad, has_aux)
    check_objective_value("The value of fun", f)
    if not np.isfinite(f):
        raise ValueError(f"fun is {f} at x. Check the gradient at a point where fun is finite.")

    eps = max(layout.eps, float(jnp.finfo(f.dtype).eps))
    gradient = _pack(layout, jax.tree.map(np.conj, g))
    with np.errstate(all="ignore"):
        checker = _Checker(
            value=lambda vector: value(_unpack(layout, vector)),
            representable=lambda vector: _pack(layout, _unpack(layout, vector)),
            x=_pack(layout, _unpack(layout, _pack(layout, x))),
            f=float(f),
            g=np.where(np.isfinite(gradient), gradient, 0),
            eps=eps,
            rtol=eps**0.4 if rtol is None else float(rtol),
        )
        found = list(_comparisons(layout, checker, gradient, max_entries))
        if objective is not None and any(comparison.wrong for comparison in found):
            # The values may be the ones at fault. It takes a compilation to find out.
            points = [_unpack(layout, point) for point in checker.neighbours(SAMPLE_SPACING)]
            if (noise := rounding_error(objective, points, eps)) > checker.noise:
                checker.noise = noise
                found = list(_comparisons(layout, checker, gradient, max_entries))
    # A wrong entry says more than the wrong direction that led to it.
    found.sort(key=lambda c: (not c.wrong, c.wrong and not c.is_entry, -c.excess))
    return GradientCheck(tuple(found))


Objective = tuple[Layout, Callable[[PyTree], float], Any, PyTree]


def _inside_jax(
    fun: Callable[..., Any], x: PyTree, args: Any, has_aux: bool
) -> tuple[Program, Objective]:
    """The program; then the layout, the function of x alone, and its value and gradient at x."""
    x = as_parameters(x, "x")
    layout = Layout.of(x, flat=True)
    try:
        objective = trace_objective(fun, layout, args, has_aux)
    except jax.errors.JAXTypeError as error:
        error.add_note("To check a gradient that is computed outside JAX, pass it as grad.")
        raise
    f, g = call_jitted(with_gradient(objective, layout, recover=False), x)
    return objective, (layout, lambda x: float(call_jitted(objective, x)[0]), f, g)


def _outside_jax(
    fun: Callable[..., Any], x: PyTree, args: Any, grad: Any, has_aux: bool
) -> Objective:
    if not (callable(grad) or grad is True) or (grad is True and has_aux):
        raise TypeError(
            "grad must be None, a function grad(x, *args), or True if fun returns (value, "
            f"gradient) and has_aux is False, but is {grad!r}. For an array g, pass lambda *_: g."
        )
    args = args if isinstance(args, tuple) else (args,)

    def value(x: PyTree) -> Any:
        output = fun(x, *args)
        return output[0] if has_aux or grad is True else output

    def value_or_nan(x: PyTree) -> float:
        try:
            return float(value(x))
        except (ArithmeticError, ValueError):  # A long step has left the domain of math.log, say.
            return math.nan

    # NumPy's float64 must survive, whatever JAX's precision is.
    with jax.enable_x64(True):
        x = jax.tree.map(np.array, as_parameters(x, "x"))
    layout = Layout.of(x, flat=True)
    f, g = fun(x, *args) if grad is True else (value(x), grad(x, *args))
    with jax.enable_x64(True):
        g = jax.tree.map(np.asarray, layout.check(g, "grad"))
    return layout, value_or_nan, np.float64(f) if isinstance(f, int | float) else f, g


class _Checker:
    """Compares the gradient `g` at `x` with finite differences that know their own error."""

    def __init__(
        self,
        value: Callable[[Array], float],
        representable: Callable[[Array], Array],
        x: Array,
        f: float,
        g: Array,
        eps: float,
        rtol: float,
    ) -> None:
        self.value, self.representable = value, representable
        self.x, self.f, self.g, self.eps, self.rtol = x, f, g, eps, rtol
        # Each variable's size as a power of two, so that steps along it are mostly exact.
        self.sizes = np.where(abs(x) > eps**2, np.ldexp(0.5, np.frexp(x)[1]), 1)
        self.noise = self._measure_noise()

    def compare(self, name: str, direction: Array) -> Comparison:
        """The derivative along `direction`, whose entries are about as large as the variables.

        A right gradient usually passes at the first step. Otherwise a sequence of steps is tried.
        """
        claimed = float(self.g @ direction)

        def verdict(estimate: float, error: float) -> Comparison:
            tolerance = self.rtol * max(abs(claimed), abs(estimate)) + SIGNIFICANCE * error
            return Comparison(name, claimed, float(estimate), float(error), float(tolerance))

        gap, _, noise = self._central(direction, 2.0 ** round(math.log2(self.eps) / 3))
        if abs(gap) + noise <= self.rtol * abs(claimed):
            return verdict(claimed + gap, abs(gap) + noise)

        gaps, errors = self._extrapolate(direction)
        estimates = claimed + gaps
        if not np.isfinite(errors).any():
            return verdict(math.nan, math.inf)
        # Steps that leap over a narrow feature give a steady zero, and so do steps too short to
        # change f. A sharp estimate rules out the first kind, and gets a hearing beside the second.
        shares = np.where(abs(estimates) > 0, errors / abs(estimates), np.inf)
        chosen = [np.argmin(errors)]
        if shares[sharpest := np.argmin(shares)] <= SHARP:
            chosen = [sharpest, sharpest + np.argmin(errors[sharpest:])]
        return min((verdict(estimates[k], errors[k]) for k in chosen), key=lambda c: c.excess)

    def neighbours(self, spacing: float) -> list[Array]:
        """Nine points on a line through x, with a spacing relative to the variables' sizes."""
        direction = self.sizes * np.random.default_rng(0).uniform(-1, 1, self.x.size)
        return [self.representable(self.x + k * spacing * direction) for k in range(-4, 5)]

    def _extrapolate(self, direction: Array) -> tuple[Array, Array]:
        """Richardson's extrapolations of the gap, and their errors, from long steps to short."""
        # A tiny variable may be one of ordinary scale that happens to be near zero.
        longest = 0.5 / min(1, 2.0 ** np.frexp(np.max(abs(direction)))[1])
        count = max(3, 1 + int(math.log(longest / self.eps, RATIO)))
        steps = longest / RATIO ** np.arange(count, dtype=float)
        gaps, bends, noises = np.transpose([self._central(direction, step) for step in steps])
        limits = extrapolated((1, RATIO**2), (gaps[1:], gaps[:-1]))
        # Only where Taylor's series holds is the bend in proportion to the step.
        irregular = abs(RATIO * bends[1:] - bends[:-1]) / (RATIO - 1)
        errors = abs(np.diff(limits)) + irregular[:-1] + noises[1:-1]
        return limits[:-1], np.where(np.isfinite(errors), errors, np.inf)

    def _central(self, direction: Array, step: float) -> tuple[float, float, float]:
        """The central difference's gaps to the gradient and to the forward one, and its noise."""
        ahead, behind = (self.representable(self.x + t * direction) for t in (step, -step))
        rise, fall = self.value(ahead) - self.f, self.value(behind) - self.f
        unexplained = rise - self.g @ (ahead - self.x), fall - self.g @ (behind - self.x)
        # Arithmetic errs as if x had been rounded again, which matters where f is steep.
        noise = self.noise + self.eps * (abs(rise) + abs(fall)) * (1 + 1 / step)
        return slope((step, -step), unexplained), (rise + fall) / (2 * step), noise / step

    def _measure_noise(self) -> float:
        """The scatter of f, from fourth differences at points just far enough apart to show it.

        The idea is Moré and Wild's (SIAM J. Sci. Comput. 33, 2011).
        """
        spacing = 4 * self.eps
        while True:
            values = np.array([self.value(point) for point in self.neighbours(spacing)])
            spacing *= 16
            if len(set(values)) >= 7 or spacing > self.eps**0.25:
                break
        # The squares of a fourth difference's weights sum to 70.
        scatter = math.hypot(*np.diff(values, 4)) / math.sqrt(5 * 70)
        return max(self.eps * abs(self.f), 2 * scatter if math.isfinite(scatter) else 0)


def _comparisons(
    layout: Layout, checker: _Checker, gradient: Array, max_entries: int
) -> Iterator[Comparison]:
    for index in np.flatnonzero(~np.isfinite(gradient))[:max_entries]:
        found = _compare_entry(layout, checker, int(index))
        yield dataclasses.replace(found, gradient=float(gradient[index]))
    if not np.isfinite(gradient).all() and layout.size > max_entries:
        return
    ends = itertools.accumulate((leaf.size for leaf in layout.leaves), initial=0)
    for path, (start, stop) in zip(layout.paths(), itertools.pairwise(ends), strict=True):
        if layout.size > max_entries and stop - start > RANDOM_DIRECTIONS + 1:
            yield from _compare_leaf(layout, checker, f"x{path}", start, stop)
        else:
            indices = [index for index in range(start, stop) if np.isfinite(gradient[index])]
            yield from (_compare_entry(layout, checker, index) for index in indices)


def _compare_entry(layout: Layout, checker: _Checker, index: int) -> Comparison:
    size = float(checker.sizes[index])
    direction = np.zeros(layout.size)
    direction[index] = size
    found = checker.compare(f"x{layout.locate(index)}", direction)
    numbers = (found.gradient, found.estimate, found.uncertainty, found.tolerance)
    gradient, estimate, uncertainty, tolerance = (number / size for number in numbers)
    return Comparison(found.name, gradient, estimate, uncertainty, tolerance, is_entry=True)


def _compare_leaf(
    layout: Layout, checker: _Checker, name: str, start: int, stop: int
) -> Iterator[Comparison]:
    """Random directions catch any kind of error. Uphill, the signal is far above the noise."""
    random = np.random.default_rng(start)
    sizes = checker.sizes[start:stop]
    sizes = np.maximum(sizes, np.median(sizes))
    weights = {f"{name} uphill": np.where(checker.g[start:stop] < 0, -1.0, 1.0)}
    for number in range(1, RANDOM_DIRECTIONS + 1):
        weights[f"{name} along random direction {number}"] = random.uniform(-1, 1, stop - start)

    def compare(name: str, weights: Array, first: int, last: int) -> Comparison:
        direction = np.zeros(layout.size)
        direction[first:last] = (sizes * weights)[first - start : last - start]
        return checker.compare(name, direction)

    found = [compare(label, weight, start, stop) for label, weight in weights.items()]
    yield from found
    worst = max(found, key=lambda comparison: comparison.excess)
    weight, first, last = weights[worst.name], start, stop
    while worst.wrong and last - first > 1:
        middle = (first + last) // 2
        worst = compare(name, weight, first, middle)
        if worst.wrong:
            last = middle
        else:
            worst, first = compare(name, weight, middle, last), middle
    if last - first == 1:
        yield _compare_entry(layout, checker, first)


def _pack(layout: Layout, tree: PyTree) -> Array:
    pairs = zip(layout.leaves, layout.structure.flatten_up_to(tree), strict=True)
    wide = [np.asarray(a, complex if leaf.is_complex else float).ravel() for leaf, a in pairs]
    return np.concatenate([array.view(float) for array in wide])


def _unpack(layout: Layout, vector: Array) -> PyTree:
    pieces = np.split(vector, np.cumsum([leaf.size for leaf in layout.leaves])[:-1])
    return layout.structure.unflatten(
        piece.view(complex if leaf.is_complex else float).astype(leaf.dtype).reshape(leaf.shape)
        for leaf, piece in zip(layout.leaves, pieces, strict=True)
    )
