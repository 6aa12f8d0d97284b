"""Posing a problem with general constraints: which method takes it, and what that is told."""

import abc
from typing import Any

from jaxvm.drivers.loop import Objective
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Method
from jaxvm.machine.state import State
from jaxvm.methods.constrained.augmented import AugmentedLagrangian
from jaxvm.methods.constrained.method import ConstrainedMethod
from jaxvm.methods.constrained.outer import PenalizedPoint
from jaxvm.methods.constrained.point import LinearizedPoint
from jaxvm.methods.constrained.sequential import SequentialQuadratic
from jaxvm.methods.constrained.solver import SQP
from jaxvm.methods.solver import method_of
from jaxvm.objective.constraints import (
    Function,
    General,
    trace_constraints,
    with_jacobian,
    with_products,
)
from jaxvm.space.layout import Layout
from jaxvm.staging.program import Program
from jaxvm.staging.records import PyTree, Record

# With no solver given, SQP takes up to so many variables and constraints.
DENSE_VARIABLES, DENSE_CONSTRAINTS = 500, 5_000


def pose(
    method: Method,
    equalities: Function | None,
    inequalities: Function | None,
    x0: PyTree,
    args: Any,
    chosen: bool,
) -> tuple[Method, General | None]:
    """The method for a problem, given the one that the user has `chosen` or else the default.

    Also gives the traced constraints, if there are any or the method expects them.
    """
    if equalities is None and inequalities is None and not isinstance(method, ConstrainedMethod):
        return method, None
    layout = Layout.of(x0, flat=True)
    general = trace_constraints(equalities, inequalities, layout, args)
    if not chosen and layout.size <= DENSE_VARIABLES and general.rows.count <= DENSE_CONSTRAINTS:
        method = method_of(SQP())
    if not isinstance(method, ConstrainedMethod):
        method = AugmentedLagrangian.around(method)
    return method.replace(rows=general.rows), general


class Evaluator(Record, abc.ABC):
    """It adds to an evaluation of the objective what a method needs to know of the constraints."""

    program: Program

    @abc.abstractmethod
    def extend(self, state: State, found: Evaluation) -> Evaluation: ...


class WithJacobian(Evaluator):
    """Its program is x ↦ (values, Jacobian)."""

    def extend(self, state: State, found: Evaluation) -> LinearizedPoint:
        return LinearizedPoint(found.x, found.f, found.g, *self.program(found.x))


class WithProducts(Evaluator):
    """Its program is that of `General`."""

    pull: Program  # (x, w) ↦ Aᵀw
    push: Program  # (x, v) ↦ Av

    def extend(self, state: State, found: Evaluation) -> PenalizedPoint:
        values = self.program(found.x)[1]
        borne = self.pull(found.x, state.method.estimates(values))
        spans = state.method.spans_from(state, lambda step: self.push(found.x, step))
        return PenalizedPoint(found.x, found.f, found.g, values, borne, spans)


def evaluator_for(method: Method, general: General | None, layout: Layout) -> Evaluator | None:
    if general is None:
        return None
    general = general.replace(recovers=method.safeguards)
    if isinstance(method, SequentialQuadratic):
        return WithJacobian(with_jacobian(general, layout))
    return WithProducts(general.program, *with_products(general, layout))


class Constrained(Record):
    """An objective together with its constraints."""

    objective: Objective
    evaluator: Evaluator

    def evaluate(self, state: State) -> Evaluation:
        return self.evaluator.extend(state, self.objective.evaluate(state))


def constrained(objective: Objective, evaluator: Evaluator | None) -> Objective:
    return objective if evaluator is None else Constrained(objective, evaluator)
