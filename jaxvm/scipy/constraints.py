"""Bounds and constraints, in each of the forms that SciPy's `minimize` takes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import BFGS, Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from jaxvm.objective.differences import Array, Differences
from jaxvm.scipy.functions import Function
from jaxvm.space.checks import warn

KINDS = (dict, LinearConstraint, NonlinearConstraint)
Pair = tuple[Array, Array]


def read_bounds(bounds: Any, size: int) -> Pair:
    """The two sides, from a `Bounds` or from a pair for each variable."""
    if bounds is None:
        return read_sides(-np.inf, np.inf, size)
    if isinstance(bounds, Bounds):
        return read_sides(bounds.lb, bounds.ub, size)
    try:
        pairs = [(_side(low, -np.inf), _side(high, np.inf)) for low, high in bounds]
    except (TypeError, ValueError) as error:
        raise ValueError(
            "bounds must be a scipy.optimize.Bounds, or have a pair (min, max) for each variable."
        ) from error
    lower, upper = np.reshape(pairs, (-1, 2)).T
    return read_sides(lower, upper, size) if pairs else read_bounds(None, size)


def _side(value: Any, missing: float) -> float:
    return missing if value is None else float(np.asarray(value).item())


def read_sides(lower: Any, upper: Any, size: int, name: str = "bounds") -> Pair:
    try:
        lower, upper = (np.broadcast_to(np.asarray(v, float), size) for v in (lower, upper))
    except ValueError as error:
        raise ValueError(
            f"Each side of {name} must have 1 or {size} numbers, but their shapes are "
            f"{np.shape(lower)} and {np.shape(upper)}."
        ) from error
    for index in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError(
            f"{name} leave no room for entry {index}, which must lie from {lower[index]} to "
            f"{upper[index]}. For no limit, use ±np.inf."
        )
    return lower, upper


@dataclasses.dataclass(frozen=True)
class Constraint:
    """lower ≤ function(x) ≤ upper."""

    function: Callable[[Array], Pair]
    lower: Array
    upper: Array

    def rows(self, x: Array) -> list[Pair]:
        """The values and Jacobians of the equalities, the lower limits and the upper limits."""
        (values, jacobian), equal = self.function(x), self.lower == self.upper
        above, below = ~equal & np.isfinite(self.lower), ~equal & np.isfinite(self.upper)
        return [
            (values[equal] - self.lower[equal], jacobian[equal]),
            (values[above] - self.lower[above], jacobian[above]),
            (self.upper[below] - values[below], -jacobian[below]),
        ]


def evaluate(constraints: list[Constraint], x: Array) -> dict[str, Pair]:
    """The values and the Jacobian of each kind, with all its constraints together."""
    none = np.zeros(0), np.zeros((0, x.size))
    rows = [constraint.rows(x) for constraint in constraints]

    def joined(pairs: list[Pair]) -> Pair:
        values, jacobians = zip(none, *pairs, strict=True)
        return np.concatenate(values), np.concatenate(jacobians)

    # As in SciPy, the inequalities of a constraint that also has equalities come last.
    ordered = sorted(rows, key=lambda each: each[0][0].size > 0)
    return {
        "equalities": joined([each[0] for each in rows]),
        "inequalities": joined([pair for each in ordered for pair in each[1:]]),
    }


def as_list(constraints: Any) -> list[Any]:
    if constraints is None or (isinstance(constraints, dict) and not constraints):
        return []
    return (
        [constraints] if isinstance(constraints, KINDS) or callable(constraints) else [*constraints]
    )


def read_constraint(name: str, given: Any, x0: Array, differences: Differences) -> Constraint:
    if not isinstance(given, KINDS):
        raise TypeError(
            f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, but is {given!r}."
        )
    if isinstance(given, dict):
        return _from_dict(name, given, x0, differences)
    if np.any(given.keep_feasible):
        warn(f"{name} has keep_feasible, but only bounds hold at every point.", OptimizeWarning)
    if isinstance(given, LinearConstraint):
        matrix = np.asarray(given.A.toarray() if scipy.sparse.issparse(given.A) else given.A, float)
        if matrix.shape[1] != x0.size:
            raise ValueError(f"{name} has {matrix.shape[1]} columns, but x0 has {x0.size} entries.")
        sides = read_sides(given.lb, given.ub, len(matrix), f"the limits of {name}")
        return Constraint(lambda x: (matrix @ x, matrix), *sides)
    if given.finite_diff_jac_sparsity is not None or not isinstance(given.hess, BFGS | None):
        warn(f"The hess and finite_diff_jac_sparsity of {name} are not used.", OptimizeWarning)
    if given.finite_diff_rel_step is not None:
        differences = dataclasses.replace(differences, relative_step=given.finite_diff_rel_step)
    # "2-point" is what it holds when the user has said nothing.
    jac = None if isinstance(given.jac, str) and given.jac == "2-point" else given.jac
    function = Function(name, given.fun, jac, (), x0, differences)
    sides = read_sides(given.lb, given.ub, function.first.size, f"the limits of {name}")
    return Constraint(function, *sides)


def _from_dict(name: str, given: dict[str, Any], x0: Array, differences: Differences) -> Constraint:
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq") or "fun" not in given:
        raise ValueError(
            f"{name} must have a 'fun', and the 'type' 'eq' or 'ineq', but is {given}."
        )
    if unknown := sorted(map(str, given.keys() - {"type", "fun", "jac", "args"})):
        warn(f"Unknown keys in {name}: {', '.join(unknown)}", OptimizeWarning)
    args = tuple(given.get("args", ()))
    function = Function(name, given["fun"], given.get("jac"), args, x0, differences)
    return Constraint(function, *read_sides(0, 0 if kind == "eq" else np.inf, function.first.size))
