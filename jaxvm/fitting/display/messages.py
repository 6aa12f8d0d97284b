"""Why a fit cannot be trusted, and what to do about it."""

from jaxvm.fitting.errors.covariance import Flaw
from jaxvm.machine.status import USE_FLOAT64, Status

TOO_COARSE = (
    "float32 is too coarse for this fit: rounding may have spoiled its values or errors. "
    "Subtract any large offset from the data, or "
    'turn on float64 with jax.config.update("jax_enable_x64", True) at the start of the program, '
    "and give the starting values as Python floats or float64 arrays."
)

NO_HESSIAN = (
    "JAX cannot take the second derivatives of fun, so the errors come from its gradient, as with "
    'covariance="metric". Pass that to silence this warning.'
)

UNLIKELY = 1e-3
POOR_FIT = (
    f"Poor fit: p_value is below {UNLIKELY}. The model misses the data, or sigma is too small."
)
PATTERN = (
    "The residuals follow a plain pattern, so the errors mean little. This may be a false minimum: "
    "plot the fit, and try another p0. Or the model misses the data, or their noise is correlated."
)

POOR_COST = f"Poor fit: p_value is below {UNLIKELY}. The model misses the data."
NEGATIVE_COUNTS = (
    "The model expects a negative count where none was seen, so this is no likelihood. Keep it "
    "positive, as with bounds on a background."
)

FLAWS = {
    Flaw.NOT_FINITE: (
        "The curvature is NaN or infinite at x, so there are no errors. Look for sqrt, abs, norm "
        "or a power at zero."
    ),
    Flaw.INDEFINITE: (
        "The Hessian is not positive definite: x is no minimum along {names}, which the data do "
        "not determine here. Start elsewhere, or fix or remove a parameter."
    ),
    Flaw.SINGULAR: (
        "The Hessian is not positive definite: the data do not determine {names}. Fix, constrain "
        "or remove a parameter, or start nearer the answer. If they are only strongly correlated, "
        "centre the inputs." + USE_FLOAT64
    ),
    Flaw.NO_SCATTER: (
        "There are as many free parameters as points, so no scatter is left to estimate errors "
        "from. Give sigma with absolute_sigma=True, or fit more points."
    ),
    Flaw.FAR: (
        "The solver stopped more than a tenth of an error from the minimum (see edm). Tighten its "
        "tolerance, or leave that at the default."
    ),
    Flaw.BAD_ERRORDEF: "errordef is not a positive number.",
    Flaw.NARROW_LOSS: (
        "Too few residuals lie within loss_scale to estimate the errors from. Raise loss_scale to "
        "about the scatter of the good points, in units of sigma, or improve p0."
    ),
    Flaw.CLAMPED: (
        "Some counts lie where the model expects none, or too few to compute, so the fit has "
        "ignored them. Give the model a background or a heavier tail, or leave those bins out."
        + USE_FLOAT64
    ),
    Flaw.UNCONFIRMED: (
        "Random steps did not confirm the learned metric: fun did not curve as predicted, or did "
        'not lead back to the same point. covariance="hessian" may name the cause.'
    ),
}

FAILURES = {
    Status.NO_FINITE_MINIMUM: Status.NO_FINITE_MINIMUM.message + " Running away: {names}.",
}

COST_FAILURES = FAILURES | {
    Status.NONFINITE_START: (
        "The cost or its gradient is NaN or infinite at the start. Look for a sample at which the "
        "density is zero, a negative count, expectation or total, a cdf with no limit at an "
        "infinite edge, or a gap in the data."
    ),
}

# A curve fit has no tolerance and no state to resume from, and its user wrote a model.
CURVE_FLAWS = FLAWS | {
    Flaw.FAR: (
        "Rounding stopped the fit more than a tenth of an error from the minimum (see edm). "
        "Centre the inputs, or fix a parameter." + USE_FLOAT64
    ),
}
CURVE_FAILURES = {
    Status.MAX_EVALS: "Stopped at the limit on evaluations. Raise max_evals, or improve p0.",
    Status.NONFINITE_START: (
        "The model, its derivatives or the data are NaN or infinite at p0, or sigma is not "
        "positive. Check them, and look for overflow, or for log, sqrt or division at zero."
    ),
    Status.NO_PROGRESS: (
        "No step lowers chi2, though the model's derivatives say that one should. Look for a jump, "
        "a kink, noise or a wrong custom derivative in the model. Or improve p0." + USE_FLOAT64
    ),
    Status.NO_FINITE_MINIMUM: (
        "No finite minimum was found: chi2 levels off with {names} running away. The data may "
        "follow a limit of the model, as a line is of a slow exponential. Fit that simpler model, "
        "fix or bound a parameter, or improve p0."
    ),
    Status.BAD_BOUNDS: "A lower bound exceeds its upper bound, or a bound is NaN. Check bounds.",
}
RESIDUAL_FAILURES = CURVE_FAILURES | {
    Status.MAX_EVALS: "Stopped at the limit on evaluations. Raise max_evals, or improve x0.",
    Status.NONFINITE_START: (
        "The residuals or their derivatives are NaN or infinite at x0, or sigma is not positive. "
        "Look for a gap in the data, for overflow, or for log, sqrt or division at zero."
    ),
    Status.NO_PROGRESS: (
        "No step was found that lowers chi2, though it has a slope. Return the residuals, not "
        "their sum of squares, and look for a jump, a kink, noise or a wrong custom derivative in "
        "them. Or improve x0, or with many parameters try matrix_free=False." + USE_FLOAT64
    ),
    Status.NO_FINITE_MINIMUM: (
        "No finite minimum was found: chi2 levels off with {names} running away. Fix or bound a "
        "parameter, or improve x0."
    ),
}
NO_ERRORS = "No Jacobian was formed, so errors are found on request: fit.error_of(name)."
# For a monitor, which reports before the parameters at fault are known.
CURVE_ADVICE = {status: text.format(names="parameters") for status, text in CURVE_FAILURES.items()}
RESIDUAL_ADVICE = {key: text.format(names="parameters") for key, text in RESIDUAL_FAILURES.items()}
ONLY_THE_JACOBIAN = (
    "The model is finite at p0, and only its derivative is NaN or infinite, first for {name} at "
    "the data point ydata{point}. Change p0 or leave out that point, and look for an overflow, a "
    "custom derivative, or a root at zero."
)
