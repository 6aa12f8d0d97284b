"""Checking a fit that was made in float32 against its objective in float64."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.diagnostics.digits import in_float64, is_blurred, traced_anew, unseen, widened
from jaxvm.fitting.curves.data import Data
from jaxvm.fitting.curves.losses import Loss
from jaxvm.fitting.curves.model import Model, trace_model
from jaxvm.fitting.curves.orthogonal import feet_at, total_loss
from jaxvm.fitting.curves.reading import Inputs
from jaxvm.fitting.curves.residuals import Residuals, trace_residuals
from jaxvm.fitting.display.messages import TOO_COARSE
from jaxvm.fitting.result import Fit
from jaxvm.space.arguments import host_arrays
from jaxvm.space.checks import warn
from jaxvm.space.layout import Layout
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.program import Program, trace
from jaxvm.staging.records import PyTree, is_traced

# What counts as spoiled: values that are off by this share of an error, or errors by that share.
SHIFT, INFLATION = 0.2, 0.1


def checked_fit(
    fit: Fit, fun: Callable[..., Any], args: Any, has_aux: bool, traced: Program
) -> Fit:
    def is_spoiled() -> bool | None:
        found = in_float64(traced_anew(fun, args, has_aux), fit.x)
        return None if found is None else _is_shifted(fit, found[0][1], float(fit.errordef))

    return _checked(fit, args, traced, is_spoiled)


def checked_curve(
    fit: Fit, model: Model, data: Data, inputs: Inputs, traced: Program, loss: Loss | None = None
) -> Fit:
    def chi_square(layout: Layout) -> Program:
        x, y, sigma = jax.tree.map(widened, (inputs.exact, data.y, data.sigma))
        wide = data.replace(x=x, y=y, sigma=sigma, x_sigma=jax.tree.map(widened, data.x_sigma))
        predict = trace_model(model, layout, jax.tree.map(widened, fit.x), wide, inputs)
        return _chi_square(predict, layout, fit, wide, jax.tree.map(widened, loss))

    def is_spoiled() -> bool | None:
        if (found := in_float64(chi_square, fit.x)) is None:
            return None
        rise = float(fit.errordef)
        if not fit._absolute:
            # Data that the model fits exactly have no errors to spoil, if five digits are left.
            rise = max(rise, 1e-10 * float(_variation(data)))
        return _is_spoiled(fit, found[0], int(data.count), rise)

    return _checked(fit, inputs.exact, traced, is_spoiled)


def checked_residuals(
    fit: Fit, residuals: Residuals, args: Any, data: Data, traced: Program, loss: Loss | None
) -> Fit:
    def chi_square(layout: Layout) -> Program:
        x, wide, robust = jax.tree.map(widened, (fit._varied, data, loss))
        flat = trace_residuals(residuals, layout, x, unseen(args))[0]
        return _chi_square(flat, layout, fit, wide, robust)

    def is_spoiled() -> bool | None:
        if (found := in_float64(chi_square, fit.x)) is None:
            return None
        # Residuals that vanish have no errors to spoil, if five digits of x are left.
        terms = widened(fit._curvature.scale) * widened(fit._flat)
        least = 0 if fit._absolute else 1e-10 * float(terms @ terms) / int(data.count)
        return _is_spoiled(fit, found[0], int(data.count), max(float(fit.errordef), least))

    return _checked(fit, args, traced, is_spoiled)


def _is_spoiled(fit: Fit, wide: tuple[np.ndarray, np.ndarray], count: int, rise: float) -> bool:
    """By χ² and its gradient in float64."""
    chi2, gradient = float(wide[0]), wide[1]
    inflated = abs(chi2 - float(fit.fun)) > 2 * INFLATION * max(chi2, count * rise)
    return inflated or _is_shifted(fit, gradient, rise)


def _checked(fit: Fit, data: PyTree, traced: Program, is_spoiled: Callable[[], bool | None]) -> Fit:
    """Judge by the effect on the fit where that can be had, and otherwise by the data alone."""
    if fit.edm.dtype != jnp.float32:
        return fit
    known, spoiled = not is_traced(fit), None
    if known and fit.valid and not fit._coarse and host_arrays((data, traced.constants)):
        spoiled = is_spoiled()
    if is_blurred(data) if spoiled is None else spoiled:
        fit = fit.replace(_coarse=jnp.ones_like(fit._coarse))
    if known and fit._coarse:
        warn(TOO_COARSE, RuntimeWarning)
    return fit


def _is_shifted(fit: Fit, gradient: np.ndarray, rise: float) -> bool:
    """Whether the minimum that this gradient points to is a noticeable share of an error away."""
    root = widened(fit._curvature.root)
    moving = root.any(axis=1)
    return bool(np.sum((gradient[moving] @ root[moving]) ** 2) / 4 > SHIFT**2 * rise)


_variation = bounded_jit(Data.variation)


def _chi_square(
    predict: Program, layout: Layout, fit: Fit, data: Data, loss: Loss | None
) -> Program:
    feet = None if data.x_sigma is None else feet_at(predict, jnp.asarray(widened(fit._flat)), data)
    return trace(
        lambda p: (total_loss(predict, layout.pack(p), data, loss, feet), None), layout.example()
    )
