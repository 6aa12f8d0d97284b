"""A fit that formed no Jacobian, and finds each error when it is asked for."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.derivatives.formulas import not_differentiable
from jaxvm.fitting.errors import on_demand
from jaxvm.fitting.errors.covariance import correlations
from jaxvm.fitting.errors.on_demand import NOT_FORMED, Answer, LargeMinimum
from jaxvm.fitting.problems import LargeCurve
from jaxvm.fitting.result import Fit, Name
from jaxvm.fitting.saved import Saved
from jaxvm.space.models import of_parameters
from jaxvm.space.names import index_of
from jaxvm.staging.debugging import suspends_debugging
from jaxvm.staging.program import explains_tracing
from jaxvm.staging.records import PyTree, without_derivatives


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise ValueError(NOT_FORMED)


class LargeFit(Fit):
    """Each parameter that a method names, and each value that is propagated, costs one solve."""

    def covariance_of(self, first: Name, second: Name) -> jax.Array:
        return self._block("An error", first, second)[..., 0, -1]

    def correlation_of(self, first: Name, second: Name) -> jax.Array:
        return correlations(self._block("A correlation", first, second))[..., 0, -1]

    @suspends_debugging
    def propagate(self, function: Callable[[PyTree], PyTree]) -> tuple[PyTree, jax.Array]:
        self._require_objective("propagate")
        if not callable(function):
            raise TypeError(f"propagate needs a function of the parameters, but got {function!r}.")
        with explains_tracing("the function given to propagate"):
            value, matrix = self._each(
                lambda fit: on_demand.propagate(
                    of_parameters(function, fit.x), fit._varied, _answer(fit)
                )
            )
        return value, not_differentiable(matrix, self._sources)

    correlation = axes = hess_inv = property(_refuse)
    check = plot = _refuse

    def _interval_of(self, *_: Any) -> NoReturn:
        raise ValueError(
            "This fit formed no Jacobian, so interval takes only a parameter's name. Use "
            "fit.propagate(function), or make the quantity a parameter."
        )

    @suspends_debugging
    def _block(self, what: str, *names: Name) -> jax.Array:
        """The covariance of the distinct ones among these parameters."""
        self._require_objective(what)
        indices = np.array([*dict.fromkeys(index_of(name, self.names) for name in names)], np.int32)
        rows = self._each(lambda fit: on_demand.covariance_rows(_answer(fit), indices))
        block = rows[..., indices]
        return not_differentiable((block + jnp.swapaxes(block, -1, -2)) / 2, self._sources)

    def _require_objective(self, what: str) -> None:
        if isinstance(self._problem, Saved):
            raise ValueError(
                f"{what} needs the residuals, since this fit formed no Jacobian. They were left "
                "behind when it was saved. Ask for errors before that, or fit again from fit.x."
            )

    def _minimum_for(self, held: Any) -> LargeMinimum:
        if len(indices := np.array(held, np.int32)) > 2:
            _refuse()
        rows = on_demand.covariance_rows(_answer(self), indices)
        fields: dict[str, Any] = vars(self._minimum) | {"covariance": rows}
        return LargeMinimum(**fields, indices=indices)


def _answer(fit: Fit) -> Answer:
    assert isinstance(fit._problem, LargeCurve)
    return without_derivatives(Answer(fit._problem, fit._flat, fit.errordef))
