"""A fit in words."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.fitting.costs.cost import Term
from jaxvm.fitting.costs.counts import Counted
from jaxvm.fitting.costs.goodness import as_chi_square
from jaxvm.fitting.curves.residuals import Zeros
from jaxvm.fitting.display.messages import (
    COST_FAILURES,
    CURVE_FAILURES,
    CURVE_FLAWS,
    FAILURES,
    FLAWS,
    NEGATIVE_COUNTS,
    ONLY_THE_JACOBIAN,
    PATTERN,
    POOR_COST,
    POOR_FIT,
    RESIDUAL_FAILURES,
    TOO_COARSE,
    UNLIKELY,
)
from jaxvm.fitting.errors.covariance import Curvature, Flaw
from jaxvm.fitting.errors.on_demand import NotFormed
from jaxvm.fitting.problems import Curve, LargeCurve, Problem
from jaxvm.fitting.saved import Remark, Saved
from jaxvm.machine.result import MOST_NAMES, ONLY_THE_GRADIENT
from jaxvm.machine.status import Status, for_dtype
from jaxvm.space.feasible.general import PerConstraint, active_names, describe_worst
from jaxvm.space.names import names_of
from jaxvm.staging.control import over_batch
from jaxvm.staging.records import Record


class Findings(Record):
    """A fit, or a batch of them, in flat vectors."""

    problem: Problem
    x: jax.Array
    gradient: jax.Array
    fixed: jax.Array
    at_bound: jax.Array
    curvature: Curvature
    covariance: jax.Array
    fun: jax.Array
    edm: jax.Array
    errordef: jax.Array
    dof: jax.Array | None
    absolute: jax.Array | None  # whether sigma is believed
    nfev: jax.Array
    status: jax.Array
    success: jax.Array
    valid: jax.Array
    coarse: jax.Array  # float32 is not enough
    runaways: jax.Array
    terms: tuple[Term, ...]  # of a cost
    constraint_values: PerConstraint | None
    multipliers: PerConstraint | None
    p_value: jax.Array | None  # where it can no longer be computed
    patterned: jax.Array | None  # the residuals of a curve


@dataclasses.dataclass(frozen=True)
class Summary:
    """What is told of a fit, in NumPy arrays: one row for each fit of a batch."""

    names: tuple[str, ...]
    batch: tuple[int, ...]
    x: np.ndarray
    errors: np.ndarray
    correlation: Any  # None if the covariance was not formed
    fixed: np.ndarray
    at_bound: np.ndarray
    undetermined: np.ndarray
    fun: np.ndarray
    edm: np.ndarray
    dof: np.ndarray | None
    absolute: np.ndarray | None
    p_value: np.ndarray | None
    nfev: np.ndarray
    status: np.ndarray
    success: np.ndarray
    valid: np.ndarray
    flaw: np.ndarray
    coarse: np.ndarray
    runaways: np.ndarray
    lost: dict[int, str]
    patterned: np.ndarray
    negative: np.ndarray  # an expected count is below zero
    is_curve: bool
    is_cost: bool
    has_data: bool  # A curve fit has; bare residuals have none.
    loss: str | None  # of a robust curve fit
    constraint_values: PerConstraint | None
    multipliers: PerConstraint | None
    saved: list[Remark] | None  # for each row, if the objective is gone

    @functools.cached_property
    def poor(self) -> np.ndarray:
        """Whether the minimum is sound, but its χ² too high to be chance."""
        return self.success & (False if self.p_value is None else self.p_value < UNLIKELY)

    @property
    def notable(self) -> list[int]:
        """The rows that have a reason or a caution."""
        if self.saved is not None:
            return [row for row, remark in enumerate(self.saved) if any(remark)]
        inequalities = jax.tree.leaves(self.multipliers and self.multipliers.inequalities)
        masks = [~self.valid, self.poor, self.patterned, self.coarse, self.negative, self.at_bound]
        masks += [each > 0 for each in inequalities]
        rows = [mask.any(axis=tuple(range(1, mask.ndim))) for mask in masks]
        return np.flatnonzero(np.any(rows, axis=0)).tolist()

    def remarks(self) -> tuple[np.ndarray, tuple[Remark, ...]]:
        """An index for each fit, and the distinct remarks."""
        indices, distinct = np.zeros(self.valid.size, np.int32), {Remark(): 0}
        for row in self.notable:
            remark = Remark(tuple(self.reasons(row)), tuple(self.cautions(row)))
            indices[row] = distinct.setdefault(remark, len(distinct))
        return indices.reshape(self.batch), tuple(distinct)

    def is_rescaled(self, row: int) -> bool:
        """Whether the errors are those of sigma, times √(χ² / dof)."""
        return self.loss is None and not (
            self.absolute is None or self.absolute[row] or self.dof is None or self.dof[row] <= 0
        )

    def reasons(self, row: int) -> list[str]:
        """Why a fit is not valid."""
        if self.saved is not None:
            return list(self.saved[row].reasons)
        if row in self.lost:
            return [self.lost[row]]
        status, flaw = Status(int(self.status[row])), Flaw(int(self.flaw[row]))
        general = COST_FAILURES if self.is_cost else FAILURES
        failures, flaws = (CURVE_FAILURES, CURVE_FLAWS) if self.is_curve else (general, FLAWS)
        failures = RESIDUAL_FAILURES if self.is_curve and not self.has_data else failures
        reasons = []
        if not self.success[row]:
            text = failures.get(status, status.message)
            reasons.append(text.format(names=self._listed(self.runaways[row])))
            if worst := describe_worst(_row_of(self.constraint_values, row)):
                reasons[-1] += f" {worst}"
        if self.runaways[row].any():
            return reasons
        causes = Flaw.INDEFINITE, Flaw.SINGULAR, Flaw.CLAMPED
        if flaw != Flaw.NONE and (self.success[row] or flaw in causes):
            reasons.append(flaws[flaw].format(names=self._listed(self.undetermined[row])))
        return [for_dtype(reason, self.x.dtype) for reason in reasons]

    def cautions(self, row: int) -> list[str]:
        if self.saved is not None:
            return list(self.saved[row].cautions)
        cautions = [POOR_FIT if self.is_curve else POOR_COST] if self.poor[row] else []
        if self.patterned[row]:
            cautions.append(PATTERN)
        if self.negative[row]:
            cautions.append(NEGATIVE_COUNTS)
        if self.at_bound[row].any():
            cautions.append(
                f"On a bound: {self._listed(self.at_bound[row])}. The errors treat that as fixed; "
                "interval gives a one-sided range."
            )
        if self.success[row] and (active := active_names(_row_of(self.multipliers, row))):
            cautions.append(
                f"Active: {_joined(active)}. The errors treat that as an equality; "
                "interval does not."
            )
        if self.coarse[row]:
            cautions.append(TOO_COARSE)
        return cautions

    def message(self, row: int) -> str:
        opening = self.reasons(row) or [
            for_dtype(Status(int(self.status[row])).message, self.x.dtype)
        ]
        return " ".join([*opening, *self.cautions(row)])

    def _listed(self, mask: np.ndarray) -> str:
        return _joined([self.names[i] for i in np.flatnonzero(mask)])


def _joined(names: list[str]) -> str:
    if len(names) > MOST_NAMES:
        names = [*names[:MOST_NAMES], f"{len(names) - MOST_NAMES} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _row_of(values: PerConstraint | None, row: int) -> PerConstraint:
    return jax.tree.map(lambda leaf: leaf[row], values or PerConstraint(None, None))


def _has_data(problem: Problem) -> bool:
    return isinstance(problem, Curve) and not isinstance(problem.squares.data, Zeros)


def _has_slopes(problem: Problem) -> bool:
    """Whether it has a derivative for each data point."""
    return _has_data(problem) and not isinstance(problem, LargeCurve)


def summarize(fit: Findings) -> Summary:
    batch, names = np.shape(fit.status), names_of(fit.problem.layout)

    def rows(array: Any) -> np.ndarray:
        return np.reshape(np.asarray(array), (math.prod(batch), *np.shape(array)[len(batch) :]))

    if isinstance(fit.covariance, NotFormed):
        errors, correlation = np.where(rows(fit.fixed) | rows(fit.at_bound), 0, np.nan), None
    else:
        covariance = rows(fit.covariance).astype(np.float64)
        with np.errstate(all="ignore"):
            errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
            correlation = covariance / errors[:, :, None] / errors[:, None, :]
    dof = absolute = p_value = None
    loss = saved = None
    if isinstance(fit.problem, Saved):
        loss, saved = fit.problem.loss, [fit.problem.remarks[i] for i in rows(fit.problem.remark)]
    elif isinstance(fit.problem, Curve) and fit.problem.squares.loss is not None:
        loss = fit.problem.squares.loss.name
    if fit.dof is not None:
        dof, absolute = rows(fit.dof), rows(fit.absolute)
    if fit.p_value is not None:
        p_value = rows(fit.p_value)
    elif dof is not None and absolute is not None:
        import scipy.special  # At the top it would be a quarter of the time to import jaxvm.

        chi2, freedom = (rows(each).astype(np.float64) for each in tested_chi_square(fit))
        chance = scipy.special.chdtrc(freedom, chi2)
        p_value = np.where(absolute & (dof > 0) & (loss is None), chance, np.nan)
    return Summary(
        names=names,
        batch=batch,
        x=rows(fit.x),
        errors=errors,
        correlation=correlation,
        fixed=rows(fit.fixed),
        dof=dof,
        absolute=absolute,
        p_value=p_value,
        flaw=rows(fit.curvature.flaw),
        coarse=rows(fit.coarse),
        patterned=rows(fit.valid) & (fit.patterned is not None and rows(fit.patterned)),
        lost=_lost_derivatives(fit, names) if saved is None else {},
        saved=saved,
        negative=_expects_negative_counts(fit).ravel(),
        is_curve=isinstance(fit.problem, Curve),
        has_data=_has_data(fit.problem),
        is_cost=bool(fit.terms),
        loss=loss,
        constraint_values=jax.tree.map(rows, fit.constraint_values),
        multipliers=jax.tree.map(rows, fit.multipliers),
        runaways=rows(fit.runaways),
        undetermined=rows(fit.curvature.undetermined),
        at_bound=rows(fit.at_bound),
        fun=rows(fit.fun),
        edm=rows(fit.edm),
        nfev=rows(fit.nfev),
        status=rows(fit.status),
        success=rows(fit.success),
        valid=rows(fit.valid),
    )


def tested_chi_square(fit: Findings) -> tuple[jax.Array, jax.Array]:
    """The χ² and the degrees of freedom that give `p_value`."""

    def of_counts(fit: Findings) -> tuple[jax.Array, jax.Array]:
        place = fit.problem.layout, fit.x, fit.curvature.root
        return as_chi_square(fit.terms, *place, fit.fun, fit.dof)

    assert fit.dof is not None
    if not any(isinstance(term, Counted) for term in fit.terms):
        return fit.fun, fit.dof
    return over_batch(of_counts, fit, np.ndim(fit.status))


def _expects_negative_counts(fit: Findings) -> np.ndarray:
    if not any(isinstance(term, Counted) for term in fit.terms):
        return np.zeros(np.shape(fit.status), bool)
    return np.asarray(over_batch(_is_negative, fit, np.ndim(fit.status)))


@jax.jit
def _is_negative(fit: Findings) -> jax.Array:
    """By more than the rounding of a cdf."""
    params, eps = fit.problem.layout.unpack(fit.x), fit.problem.layout.eps
    counts = [term.expected(params) for term in fit.terms if isinstance(term, Counted)]
    return jnp.stack([jnp.min(each) < -8 * eps * jnp.sum(abs(each)) for each in counts]).any()


def _lost_derivatives(fit: Findings, names: tuple[str, ...]) -> dict[int, str]:
    """A message for each row that could not start, though every value was finite."""
    failed = (np.ravel(fit.status) == Status.NONFINITE_START) & np.isfinite(np.ravel(fit.fun))
    if not failed.any():
        return {}
    masks = np.asarray(over_batch(_lost, fit, fit.status.ndim))
    masks = masks.reshape(failed.size, *masks.shape[np.ndim(fit.status) :])
    text = ONLY_THE_JACOBIAN if _has_slopes(fit.problem) else ONLY_THE_GRADIENT
    return {
        row: text.format(name=names[index], point=point)
        for row in np.flatnonzero(failed).tolist()
        for index, *point in np.argwhere(masks[row])[:1].tolist()
    }


def _lost(fit: Findings) -> jax.Array:
    """For each parameter, and each point of a curve, whether that derivative is at fault."""
    problem, x = fit.problem, fit.x
    if isinstance(problem, Curve) and _has_slopes(problem):
        data = problem.squares.data
        slopes = problem.squares.model(x, data.x)[1]
        slopes = slopes if data.kept is None else jnp.where(data.kept, slopes, 0)
    else:
        slopes = fit.gradient
    counted = ~fit.fixed & jnp.all(jnp.isfinite(x))
    return ~jnp.isfinite(slopes) & jnp.expand_dims(counted, range(1, slopes.ndim))
