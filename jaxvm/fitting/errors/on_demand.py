"""The errors of a fit that formed no Jacobian. One linear solve gives one row of the covariance.

Where the data do not determine a quantity, the system has no solution. Conjugate gradients then
grow along a direction in which J vanishes, and that is taken for an infinite variance.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp

from jaxvm.fitting.errors.profiles import Minimum
from jaxvm.fitting.problems import LargeCurve
from jaxvm.methods.least_squares.linearization import rank_threshold
from jaxvm.methods.least_squares.matrix_free import Conjugate, Jacobian, conjugate_gradients
from jaxvm.objective.tracing import with_changes
from jaxvm.space.layout import Layout, as_parameters
from jaxvm.space.vectors import norm
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.program import Program, trace
from jaxvm.staging.records import PyTree, Record

NOT_FORMED = (
    "This fit formed no Jacobian, so it has no table of errors and no covariance. Ask for what you "
    "need by name: fit.error_of(name), fit.covariance_of(a, b), fit.propagate(function) or "
    "fit.interval(name). Or fit again with matrix_free=False."
)


class NotFormed(Record):
    """It stands for the errors and the covariance, and says what to use in their place."""

    def __getitem__(self, _: Any) -> NoReturn:
        raise ValueError(NOT_FORMED)

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(NOT_FORMED)

    def __getattr__(self, _: str) -> NoReturn:
        raise AttributeError(NOT_FORMED)

    def __repr__(self) -> str:
        return "<not formed: use fit.error_of(name)>"


class Answer(Record):
    """What the errors depend on."""

    problem: LargeCurve
    x: jax.Array
    errordef: jax.Array

    def multiplier(self) -> Callable[[jax.Array], tuple[jax.Array, jax.Array]]:
        """v ↦ Cv and v·Cv. The first is NaN unless the second is finite."""
        squares, region, x = self.problem.squares, self.problem.region, self.x
        r, jacobian = squares.plain_residuals(x, region.fixed)
        point = squares.replace(loss=None).linearize(x, region.fixed)
        scale, least = region.complete(point.columns), rank_threshold(point) ** 2
        plane = region.holding(region.on_bound(x)).steps(x, scale)
        eps, factor = float(jnp.finfo(x.dtype).eps), self.errordef
        if squares.loss is not None:
            factor /= jnp.mean(squares.loss.at(r).stiffness, where=squares.data.counted())

        def is_flat(it: Conjugate) -> jax.Array:
            return (it.gain < least * it.products[0]) | jnp.isinf(it.gain)

        def times(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
            rhs = plane.tangent(plane.tangent(vector / scale))
            # What the constraints determine has no variance, but for rounding.
            unit = norm(rhs)
            moving = ~(unit <= 16 * eps * norm(region.without_fixed(vector / scale)))
            # The variance is off by the square of the residual, over the least curvature.
            enough = min(eps, 1e-10)
            found = conjugate_gradients(
                jacobian.within(plane.tangent, scale),
                jnp.where(moving, rhs / unit, 0),
                jnp.inf,
                lambda it: (it.size > enough) & ~is_flat(it),
            )
            solved = (found.size <= enough) & ~is_flat(found) & point.finite
            variance = jnp.where(solved, factor * unit**2 * found.gain, jnp.nan)
            row = jnp.where(solved, factor * unit * found.step / scale, jnp.nan)
            return row, jnp.where(is_flat(found), jnp.inf, variance)

        return times


@bounded_jit
def covariance_rows(answer: Answer, indices: jax.Array) -> jax.Array:
    times, places = answer.multiplier(), jnp.arange(answer.x.size, dtype=indices.dtype)

    def row(index: jax.Array) -> jax.Array:
        entries, variance = times((places == index).astype(answer.x.dtype))
        return jnp.where(places == index, variance, entries)

    return jax.lax.map(row, indices)


def propagate(
    function: Callable[[PyTree], PyTree], x: PyTree, answer: Answer
) -> tuple[PyTree, jax.Array]:
    """As for a known covariance, with one solve for each of the function's values."""
    value = as_parameters(function(x), "function(x)")
    layout, output = Layout.of(x, flat=True), Layout.of(value, flat=True)
    program = trace(lambda v: output.pack(function(layout.unpack(v))).astype(v.dtype), answer.x)
    matrix = _transform(*jax.lax.stop_gradient((answer, with_changes(program, answer.x))))
    scalar = output.size == 1 and getattr(value, "shape", None) == ()
    return value, matrix[0, 0] if scalar else matrix


@bounded_jit
def _transform(answer: Answer, linearized: Program) -> jax.Array:
    value, change = linearized(answer.x)
    slopes, times = Jacobian.of(change, answer.x), answer.multiplier()
    places = jnp.arange(value.size)

    def row(index: jax.Array) -> tuple[jax.Array, jax.Array]:
        entries, variance = times(slopes.transposed_times((places == index).astype(value.dtype)))
        return slopes.times(entries), variance

    matrix, variances = jax.lax.map(row, places)
    return jnp.where(places[None] == places[:, None], variances[None], (matrix + matrix.T) / 2)


class LargeMinimum(Minimum):
    """Its `covariance` has only the rows of the parameters that are to be held."""

    indices: Any = None

    @property
    def steps(self) -> jax.Array:
        variances = jnp.take_along_axis(self.covariance, self.indices[:, None], axis=1)[:, 0]
        errors = jnp.zeros_like(self.x).at[self.indices].set(jnp.sqrt(variances))
        return self._steps(errors, self.problem.region.is_fixed(self.x))

    def valley(self, index: jax.Array) -> jax.Array:
        row = self.covariance[jnp.argmax(self.indices == index)] / self.steps[index] / self.steps
        return jnp.where(self.marks(index), 1, jnp.where(jnp.isfinite(row), row, 0))
