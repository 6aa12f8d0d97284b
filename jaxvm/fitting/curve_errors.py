"""The errors of a curve fit, from its Jacobian at the answer."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.fitting.errors.covariance import Assessment, Flaw, assess, first_flaw, from_jacobian
from jaxvm.fitting.errors.precision import is_coarse
from jaxvm.fitting.errors.robust import Pulls, robust_curvature
from jaxvm.fitting.problems import Curve
from jaxvm.machine.result import Result
from jaxvm.machine.step import answer
from jaxvm.methods.least_squares.linearization import Linearization
from jaxvm.space.feasible.region import Region
from jaxvm.staging.products import matmul
from jaxvm.staging.records import Record


class Conclusion(Record):
    """It drops a result's state, and makes its `aux` the assessment and the degrees of freedom."""

    region: Region
    count: np.int32
    spread: jax.Array
    absolute: jax.Array
    curve: Curve | None = None  # with general constraints, whose solver keeps no Jacobian of it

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
        coarse = is_coarse(point, found, self.spread, errordef, self.absolute)
        return result.replace(
            state=None, aux=(found.replace(coarse=coarse, runaways=runaways), dof)
        )


@jax.jit
def from_scatter(chi2: jax.Array, dof: jax.Array, absolute: jax.Array) -> jax.Array:
    """The errordef of least squares."""
    scatter = jnp.where(dof > 0, chi2 / jnp.maximum(dof, 1).astype(chi2.dtype), jnp.nan)
    return jnp.where(absolute, 1, scatter)


@jax.jit
def robust_errors(
    problem: Curve, result: Result, found: Assessment, dof: jax.Array, absolute: jax.Array
) -> tuple[jax.Array, jax.Array, Assessment]:
    """The errordef, χ², and an assessment in place of that of the shrunken residuals."""
    squares, region, x = problem.squares, problem.region, problem.layout.pack(result.x)
    r = squares.plain_residuals(x, region.fixed)[0]
    pulls = Pulls.of(squares, r, dof, absolute)
    derived = pulls.errordef, matmul(r, r)

    problem, x, pulls, multipliers = jax.lax.stop_gradient((problem, x, pulls, result.multipliers))
    squares, region = problem.squares, problem.near(x, multipliers).region
    point, curvature = (
        squares.linearize(x, region.fixed),
        robust_curvature(squares, region, x, pulls),
    )
    flaw = first_flaw((~absolute & (dof <= 0), Flaw.NO_SCATTER), (curvature.flawed, curvature.flaw))
    curvature = curvature.replace(flaw=flaw, undetermined=curvature.undetermined | found.runaways)
    anew = assess(curvature, point.g, result.success, pulls.errordef, point.noise)
    return *derived, anew.replace(coarse=found.coarse, runaways=found.runaways)


def jacobian_form(problem: Curve, x: jax.Array, root: jax.Array) -> jax.Array:
    squares = problem.squares
    r, columns = squares.plain_residuals(x, problem.region.fixed)
    image = matmul(root.T, columns)
    form = matmul(image, image.T)
    if squares.loss is None:
        return form
    return form * jnp.mean(squares.loss.at(r).stiffness, where=squares.data.counted())
