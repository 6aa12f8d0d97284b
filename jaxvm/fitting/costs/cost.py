"""What every cost is, and the sum of several."""

import abc
import functools
import operator
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.space.arguments import with_tables
from jaxvm.space.models import of_parameters
from jaxvm.staging.program import Program, trace
from jaxvm.staging.records import PyTree, Record

# The user's function as a pytree: as it was given, or traced.
Function = jax.tree_util.Partial | Program


class Cost(Record, abc.ABC):
    """A function of the parameters that is −2 log L, but for a constant.

    It is a pytree whose leaves are its data. `first + second` is the cost of both data sets.
    """

    @property
    def errordef(self) -> float:
        """The rise that marks one standard deviation."""
        return 1.0

    @abc.abstractmethod
    def __call__(self, params: PyTree) -> jax.Array: ...

    def __add__(self, other: Any) -> "Cost":
        if isinstance(other, int) and other == 0:  # where `sum` begins
            return self
        if not isinstance(other, Cost):
            raise TypeError(
                f"Only another cost can be added to a cost, but this is {type(other).__name__}. "
                "For a term of your own on the scale of -2 log L, fit "
                "lambda p: cost(p) + term(p) with errordef=1."
            )
        return Sum(terms_of(self) + terms_of(other))

    def __radd__(self, other: Any) -> "Cost":
        return self + other


class Term(Cost):
    """The cost of one data set. They keep their digits, until a call rounds them."""

    @property
    @abc.abstractmethod
    def measurements(self) -> int | None:
        """How many independent numbers it compares with the model, if its value is their χ²."""

    @property
    def is_weighted(self) -> bool:
        """Whether it is no true likelihood, so that its curvature does not give the errors."""
        return False

    @abc.abstractmethod
    def standardized(self, params: PyTree) -> jax.Array:
        """A vector whose Jacobian S makes SᵀS the variance of the gradient of log L."""

    @abc.abstractmethod
    def traced(self, params: PyTree) -> Self:
        """The same in the precision of `params`, with programs for the user's functions."""


class Sum(Cost):
    terms: tuple[Term, ...]

    def __call__(self, params: PyTree) -> jax.Array:
        return functools.reduce(operator.add, (term(params) for term in self.terms))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def terms_of(cost: Cost) -> tuple[Term, ...]:
    if isinstance(cost, Sum):
        return cost.terms
    assert isinstance(cost, Term)
    return (cost,)


def as_function(function: Any, name: str, arguments: str) -> jax.tree_util.Partial:
    if not callable(function):
        raise TypeError(
            f"{name} must be a function {name}({arguments}), but is {type(function).__name__}."
        )
    return function if _is_given(function) else jax.tree_util.Partial(function)


def as_program(function: Callable[..., Any] | None, *examples: PyTree) -> Program | None:
    if function is None:
        return None
    return trace(
        lambda params, *data: with_tables(lambda data: function(params, *data), data), *examples
    )


def precision_of(params: PyTree) -> np.dtype:
    """That of the widest parameter, and at least float32."""
    leaves = jax.tree.leaves(params)
    kinds = [leaf.dtype for leaf in leaves if hasattr(leaf, "dtype")]
    sizes = [jnp.finfo(kind).bits for kind in kinds if jnp.issubdtype(kind, jnp.inexact)]
    double = not sizes or max(sizes) == 64 or any(type(leaf) is float for leaf in leaves)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if double else np.float32))


def _is_given(node: Any) -> bool:
    return isinstance(node, jax.tree_util.Partial)


@of_parameters.register
def _of_parameters(cost: Cost, model: PyTree) -> Cost:
    """A cost of a model stays a cost, whose functions each get the whole model."""

    def adapt(node: Any) -> Any:
        return jax.tree_util.Partial(of_parameters(node, model)) if _is_given(node) else node

    return jax.tree.map(adapt, cost, is_leaf=_is_given)
