"""The errors of a curve fit, from its Jacobian at the answer.

With a robust loss they are Huber's (Robust Statistics, 1981). A residual r has the influence ψ(r).
With the Jacobian J of the plain residuals, the covariance is (JᵀJ)⁻¹ · K² · Σψ²/dof / mean(ψ')²,
where K corrects for a small sample. The loss curves as mean(ψ') · JᵀJ, which sets the rise that
marks one error.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.fitting.curves.squares import Squares
from jaxvm.fitting.errors.covariance import (
    Assessment,
    Curvature,
    Flaw,
    assess,
    first_flaw,
    from_jacobian,
)
from jaxvm.fitting.errors.on_demand import NotFormed
from jaxvm.fitting.problems import Curve, LargeCurve
from jaxvm.machine.result import Result
from jaxvm.machine.step import answer
from jaxvm.methods.least_squares.linearization import Linearization, Misfit, Sketch
from jaxvm.space.feasible.region import Region
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.linalg import matmul
from jaxvm.staging.records import Record, static

# Past this K, the residuals with ψ' > 0 are mostly those that the fit itself has made small.
LARGEST_CORRECTION = 1.5


class Conclusion(Record):
    """It drops a result's state, and makes its `aux` the assessment and the degrees of freedom."""

    region: Region
    count: np.int32
    spread: jax.Array | None  # of the data, if they are known
    absolute: jax.Array
    curve: Curve | None = None  # if the solver keeps no Jacobian of it
    along_x: bool = static(default=False)

    def __call__(self, result: Result) -> Result:
        assert result.state is not None
        point, region = answer(result.state), self.region
        if self.curve is None:
            runaways, freedom = result.state.method.runaways(result.state), region.freedom(point.x)
        else:
            runaways, freedom = result.state.runaways(), self.curve.freedom(point.x)
            point = self.curve.squares.evaluate(result.state.replace(trial=point.x))
            region = self.curve.near(point.x, result.multipliers).region
        assert isinstance(point, Linearization)
        dof = self.count - freedom
        errordef = from_scatter(point.f, dof, self.absolute)
        curvature, no_scatter = from_jacobian(point, region), ~self.absolute & (dof <= 0)
        flaw = first_flaw((curvature.flawed, curvature.flaw), (no_scatter, Flaw.NO_SCATTER))
        curvature = curvature.replace(flaw=flaw, undetermined=curvature.undetermined | runaways)
        found = assess(curvature, point.g, result.success, errordef, point.noise)
        if self.along_x and self.spread is not None:
            found = found.replace(patterned=_is_patterned(point, self.spread))
        coarse = _is_coarse(point, found, self.spread, errordef, self.absolute)
        return result.replace(
            state=None, aux=(found.replace(coarse=coarse, runaways=runaways), dof)
        )


class LargeConclusion(Record):
    """The same where no Jacobian is formed. Of the flaws in it, only a column of zeros shows."""

    region: Region
    count: np.int32
    absolute: jax.Array

    def __call__(self, result: Result) -> Result:
        assert result.state is not None
        point, region, step = answer(result.state), self.region, result.state.method.step
        dof, free = self.count - region.freedom(point.x), ~region.is_fixed(point.x)
        assert isinstance(point, Sketch)
        undetermined = (point.columns == 0) & free & ~region.on_bound(point.x)
        if region.constraints is not None:
            undetermined &= jnp.all(region.constraints[0] == 0, axis=0)
        errordef = from_scatter(point.f, dof, self.absolute)
        edm = jnp.where(result.success, step.promise**2, jnp.nan)
        flaw = first_flaw(
            (~point.finite, Flaw.NOT_FINITE),
            (jnp.any(undetermined), Flaw.SINGULAR),
            (~self.absolute & (dof <= 0), Flaw.NO_SCATTER),
            (~(edm <= jnp.maximum(0.01 * errordef, point.noise)), Flaw.FAR),
        )
        no_root = jnp.zeros((point.x.size, 0), point.x.dtype)
        curvature = Curvature(no_root, region.complete(point.columns), undetermined, flaw)
        exact = ~self.absolute & (point.f <= point.noise)
        coarse = (point.x.dtype == jnp.float32) & _is_drowned(point, errordef) & ~exact
        valid, unformed = result.success & ~curvature.flawed, cast(jax.Array, NotFormed())
        found = Assessment(curvature, unformed, edm, valid, coarse, jnp.zeros_like(free))
        return result.replace(state=None, aux=(found, dof))


@jax.jit
def from_scatter(chi2: jax.Array, dof: jax.Array, absolute: jax.Array) -> jax.Array:
    """The errordef of least squares."""
    scatter = jnp.where(dof > 0, chi2 / jnp.maximum(dof, 1).astype(chi2.dtype), jnp.nan)
    return jnp.where(absolute, 1, scatter)


@bounded_jit
def robust_errors(
    problem: Curve, result: Result, found: Assessment, dof: jax.Array, absolute: jax.Array
) -> tuple[jax.Array, jax.Array, Assessment]:
    """The errordef, χ², and an assessment in place of that of the shrunken residuals."""
    squares, region, x = problem.squares, problem.region, problem.layout.pack(result.x)
    r = squares.plain_residuals(x, region.fixed)[0]
    influence = _Influence.of(squares, r, dof, absolute)
    derived = influence.errordef, matmul(r, r)
    if isinstance(problem, LargeCurve):
        known = found.curvature
        flaw = first_flaw((known.flawed, known.flaw), (~influence.reliable, Flaw.NARROW_LOSS))
        valid = found.valid & influence.reliable
        return *derived, found.replace(curvature=known.replace(flaw=flaw), valid=valid)

    problem, x, influence, multipliers = jax.lax.stop_gradient(
        (problem, x, influence, result.multipliers)
    )
    squares, region = problem.squares, problem.near(x, multipliers).region
    point, curvature = (
        squares.linearize(x, region.fixed),
        _robust_curvature(squares, region, x, influence),
    )
    flaw = first_flaw((~absolute & (dof <= 0), Flaw.NO_SCATTER), (curvature.flawed, curvature.flaw))
    curvature = curvature.replace(flaw=flaw, undetermined=curvature.undetermined | found.runaways)
    anew = assess(curvature, point.g, result.success, influence.errordef, point.noise)
    return *derived, anew.replace(
        coarse=found.coarse, runaways=found.runaways, patterned=found.patterned
    )


def jacobian_form(problem: Curve, x: jax.Array, root: jax.Array) -> jax.Array:
    squares = problem.squares
    r, columns = squares.plain_residuals(x, problem.region.fixed)
    image = matmul(root.T, columns)
    form = matmul(image, image.T)
    if squares.loss is None:
        return form
    return form * jnp.mean(squares.loss.at(r).stiffness, where=squares.data.counted())


class _Influence(Record):
    """What the residuals say of the errors."""

    stiffness: jax.Array  # the mean of ψ'
    errordef: jax.Array
    reliable: jax.Array

    @classmethod
    def of(
        cls, squares: Squares, r: jax.Array, dof: jax.Array, absolute: jax.Array
    ) -> "_Influence":
        """From the plain residuals `r`."""
        assert squares.loss is not None
        shape, counted = squares.loss.at(r), squares.data.counted()
        count, spare = jnp.asarray(squares.data.count, r.dtype), dof.astype(r.dtype)
        mean = jnp.mean(shape.stiffness, where=counted)
        stiffness = jnp.where(mean > 0, mean, 1)
        correction = (
            1 + (1 - spare / count) * jnp.var(shape.stiffness, where=counted) / stiffness**2
        )
        psi_squared = jnp.sum((r * shape.weight) ** 2) / jnp.maximum(spare, 1)
        variance = jnp.where(dof > 0, (correction / stiffness) ** 2 * psi_squared, jnp.nan)
        # If sigma is right for the good points, no loss can do better than least squares would.
        variance = jnp.where(absolute, jnp.fmax(variance, 1), variance)
        return cls(stiffness, variance * stiffness, (mean > 0) & (correction <= LARGEST_CORRECTION))


def _robust_curvature(
    squares: Squares, region: Region, x: jax.Array, influence: _Influence
) -> Curvature:
    plain = from_jacobian(squares.replace(loss=None).linearize(x, region.fixed), region)
    factor = jnp.sqrt(influence.stiffness)
    flaw = first_flaw((plain.flawed, plain.flaw), (~influence.reliable, Flaw.NARROW_LOSS))
    return plain.replace(root=plain.root / factor, scale=plain.scale * factor, flaw=flaw)


def _is_patterned(point: Linearization, spread: jax.Array) -> jax.Array:
    """Whether neighbouring residuals are plainly alike, by Durbin and Watson's statistic.

    Noise gives them a correlation of 0 ± 1/√n, and passes 3.1 times that once in 1,000 fits. Misses
    below a thousandth of the data's spread are not plain, and may be those of an integrator.
    """
    correlation = 1 - point.roughness / point.f
    plain = correlation > jnp.maximum(0.5, 3.1 / jnp.sqrt(point.count))
    return plain & (jnp.sqrt(point.f) > jnp.maximum(1e-3 * spread, 4 * point.rounding))


def _is_drowned(point: Misfit, errordef: jax.Array) -> jax.Array:
    """Whether a residual's rounding is a noticeable share of its error."""
    return point.rounding > 0.02 * jnp.sqrt(errordef * point.count)


def _is_coarse(
    point: Linearization,
    found: Assessment,
    spread: jax.Array | None,
    errordef: jax.Array,
    absolute: jax.Array,
) -> jax.Array:
    """Whether rounding may have moved the values or errors by a noticeable share of an error."""
    if point.x.dtype != jnp.float32:
        return jnp.bool(False)
    numbers, curvature = jnp.finfo(point.x.dtype), found.curvature
    if spread is None:  # Bare residuals are exact if they vanish, whatever they were made from.
        spread = jnp.where(point.f <= point.noise, jnp.inf, point.scatter)

    # Data that the model fits exactly have no errors to spoil, as long as five digits are left.
    amplification = jnp.linalg.norm(curvature.root * curvature.scale[:, None])
    exact = ~absolute & (point.rounding <= 1e-5 * spread) & (numbers.eps * amplification <= 1e-5)
    drowned = _is_drowned(point, errordef) & ~exact
    # A parameter moves in steps of its own spacing, however many points there are.
    variances = jnp.diag(found.covariance)
    moving = jnp.any(curvature.root != 0, axis=1) & ~curvature.undetermined
    stepped = jnp.any(moving & (numbers.eps * abs(point.x) > 0.2 * jnp.sqrt(variances))) & ~exact

    # Columns that are dependent in float32 need not be in float64, unless they are zero.
    dependent = jnp.any(curvature.undetermined & (point.columns > 0))
    ill_conditioned = (numbers.eps * amplification > 1e-3) | dependent

    underflow = (variances == 0) & (errordef > 0) | (point.rounding**2 < numbers.tiny)
    out_of_range = jnp.any(moving & (underflow | jnp.isinf(variances))) & (spread > 0)
    usable = curvature.flaw != Flaw.NOT_FINITE.value
    return usable & (drowned | stepped | ill_conditioned | out_of_range)
