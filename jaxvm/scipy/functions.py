"""A user's function of a vector, with its Jacobian from wherever that can be had."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from jaxvm.objective.constraints import trace_constraints, with_jacobian
from jaxvm.objective.differences import SCHEMES, Array, Differences
from jaxvm.scipy.rehearsal import rehearse
from jaxvm.space.layout import Layout
from jaxvm.staging.executables import bounded_jit, is_under_trace
from jaxvm.staging.program import Program

EXACT, GIVEN, DIFFERENCED = "exact", "jac", "finite differences"


class Function:
    """x ↦ (values, Jacobian), as a NumPy vector and matrix. Making one evaluates it at x0.

    Attributes:
        source: Where the Jacobian comes from: `EXACT`, `GIVEN` or `DIFFERENCED`.
        first: The values at x0.
        calls, jacobians: How many of each have been asked of it.
    """

    def __init__(
        self,
        name: str,
        fun: Callable[..., Any],
        jac: Any,
        args: tuple[Any, ...],
        x0: Array,
        differences: Differences,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"{name} must be a function, but is {fun!r}.")
        if isinstance(jac, str) and jac in SCHEMES:
            differences = dataclasses.replace(differences, scheme=jac)
        elif not (callable(jac) or jac is None or isinstance(jac, bool | np.bool_ | int)):
            raise ValueError(
                f"The jac of {name} must be a function, True, None or one of {SCHEMES}, but is "
                f"{jac!r}."
            )
        self._name, self._fun, self._args = name, fun, args
        self._differences = dataclasses.replace(differences)  # It remembers its points.
        self._jac = jac if callable(jac) else None
        self._paired = isinstance(jac, bool | np.bool_ | int) and bool(jac)
        self.source = GIVEN if self._jac or self._paired else DIFFERENCED
        self.calls, self.jacobians = 1, 0

        output, traceable = self._first_call(x0)
        values = self._read(output)
        self._eps = float(np.finfo(values.dtype).eps)
        self.first: Array = values.astype(float)
        self._x, self._output = x0, output
        self._found: tuple[Array, Array] | None = None
        if traceable and (program := self._traced(x0)) is not None:
            self._program, self.source = program, EXACT

    def __call__(self, x: Array) -> tuple[Array, Array]:
        if not np.array_equal(x, self._x):
            self._output = None if self.source == EXACT else self._call(x)
            self._x, self._found = x, None
            self.calls += self.source == EXACT
        if self._found is None:
            self.jacobians += 1
            self._found = self._evaluate(x)
        return self._found

    def _first_call(self, x0: Array) -> tuple[Any, bool]:
        def call(form: Callable[[Any], Any]) -> tuple[Any, bool]:
            self._form = form
            if self.source == GIVEN or self._differences.chosen:
                return self._fun(form(x0), *self._args), False
            return rehearse(self._fun, form(x0), self._args)

        try:
            return call(np.array)
        except (AttributeError, jax.errors.JAXTypeError) as error:
            # Only JAX's arrays have `at`, or take an index from within one of its loops.
            if isinstance(error, AttributeError) and error.name != "at":
                raise
        return call(jnp.array)

    def _traced(self, x0: Array) -> Program | None:
        """The function with its Jacobian, if JAX can trace it and gets what Python got."""

        def flat(x: jax.Array, *args: Any) -> jax.Array:
            return jnp.asarray(self._fun(x, *args), float).ravel()

        layout = Layout.of(jnp.asarray(x0), flat=True)
        try:
            general = trace_constraints(flat, None, layout, self._args)
            program = jax.tree.map(jnp.asarray, with_jacobian(general, layout))
            values, jacobian = map(np.asarray, _run(program, x0))
        except Exception:  # It has just run on numbers, so whatever this is, the tracer caused it.
            return None
        if values.shape != self.first.shape or not np.isfinite(jacobian).all():
            return None
        agree = np.allclose(values, self.first, self._eps**0.5, self._eps**0.8, equal_nan=True)
        return program if agree else None

    def _evaluate(self, x: Array) -> tuple[Array, Array]:
        if self.source == EXACT:
            values, jacobian = map(np.asarray, _run(self._program, x))
            return values, jacobian
        values = self._checked(self._output)
        shape = values.size, x.size
        if np.isnan(values).any() or (values.size and np.isinf(values).all()):
            return values, np.full(shape, np.nan)
        if self.source == DIFFERENCED:
            return values, self._differences.jacobian(self._values, x, values, self._eps)
        given = self._output[1] if self._jac is None else self._jac(self._form(x), *self._args)
        jacobian = np.array(given.toarray() if scipy.sparse.issparse(given) else given, float)
        if jacobian.squeeze().shape != tuple(size for size in shape if size != 1):
            raise ValueError(
                f"The jac of {self._name} must have shape {shape[1:] if shape[0] == 1 else shape}, "
                f"but has shape {jacobian.shape}."
            )
        return values, jacobian.reshape(shape)

    def _call(self, x: NDArray[Any]) -> Any:
        self.calls += 1
        return self._fun(self._form(x), *self._args)

    def _values(self, x: NDArray[Any]) -> NDArray[Any]:
        output = self._call(x)
        return np.ravel(output) if np.iscomplexobj(x) else self._checked(output)

    def _checked(self, output: Any) -> Array:
        if (values := self._read(output)).size == self.first.size:
            return values.astype(float)
        if values.size == 1:  # As when a model returns one large number for bad parameters.
            return np.full_like(self.first, values[0])
        raise ValueError(
            f"{self._name} returned {self.first.size} values at the start, but {values.size} now."
        )

    def _read(self, output: Any) -> NDArray[Any]:
        if self._paired:
            if not (isinstance(output, tuple | list) and len(output) == 2):
                raise TypeError(f"With jac=True, {self._name} must return (value, gradient).")
            output = output[0]
        values = np.asarray(output).ravel()
        if output is None or values.dtype.kind not in "biufO":
            raise TypeError(f"{self._name} must return real numbers, but returned {output!r}.")
        return values if values.dtype == np.float32 else values.astype(float)


def check_untraced(name: str) -> None:
    if is_under_trace():
        raise TypeError(
            f"jaxvm.scipy.{name} returns NumPy's arrays, so it cannot run under jit, vmap or grad. "
            f"Use jaxvm.{name} there."
        )


@bounded_jit
def _run(program: Program, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return program(x)
