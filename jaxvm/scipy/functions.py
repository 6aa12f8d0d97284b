"""A user's function of a vector, with its Jacobian from wherever that can be had."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from jaxvm.objective.constraints import General, trace_constraints, with_jacobian
from jaxvm.objective.differences import SCHEMES, Array, Differences
from jaxvm.scipy.rehearsal import rehearse
from jaxvm.space.arguments import with_arguments
from jaxvm.space.layout import Layout
from jaxvm.staging.executables import call_jitted, is_under_trace

EXACT, GIVEN, DIFFERENCED = "exact", "jac", "finite differences"


class Arithmetic(NamedTuple):
    """JAX's precision and device. The user's code runs under the caller's, and not ours."""

    double: bool
    device: Any

    @classmethod
    def current(cls) -> "Arithmetic":
        config: Any = jax.config
        return cls(config.jax_enable_x64, config.jax_default_device)

    @classmethod
    def own(cls) -> "Arithmetic":
        try:
            return cls(True, jax.local_devices(backend="cpu")[0])
        except RuntimeError:  # JAX_PLATFORMS leaves it out.
            return cls(True, None)

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with jax.enable_x64(self.double), jax.default_device(self.device):
            yield


class Function:
    """x ↦ (values, Jacobian), as a NumPy vector and matrix. Making one evaluates it at x0.

    Every value is the function's own. A trace gives the Jacobian for as long as its values agree.

    Attributes:
        source: Where the Jacobian comes from: `EXACT`, `GIVEN` or `DIFFERENCED`.
        dtype: The precision of the values, as far as they have shown it.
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
        self.differences = dataclasses.replace(differences)  # It remembers its points.
        self._jac = jac if callable(jac) else None
        self._paired = isinstance(jac, bool | np.bool_ | int) and bool(jac)
        self.source = GIVEN if self._jac or self._paired else DIFFERENCED
        self.calls, self.jacobians = 1, 0
        self.dtype: Any = np.float64
        self._double, self._callers = False, Arithmetic.current()

        output, traceable = self._first_call(x0)
        self.first = self._read(output)
        self._x0, self._x, self._output = x0, x0, output
        self._found: Array | None = None
        self._tracing = self._callers if isinstance(output, jax.Array) else Arithmetic.own()
        if traceable and self._trace():
            self.source = EXACT

    def __call__(self, x: Array) -> tuple[Array, Array]:
        values = self.values(x)
        if self._found is None:
            self.jacobians += 1
            with self._callers.applied():
                self._found = self._jacobian(x, values)
        return values, self._found

    def values(self, x: Array) -> Array:
        if not np.array_equal(x, self._x):
            with self._callers.applied():
                self._x, self._output, self._found = x, self._call(x), None
        return self._checked(self._output)

    def aside(self, x: Array) -> Array:
        """The values at a point where no Jacobian will be asked for."""
        with self._callers.applied():
            return self._values(x)

    @property
    def regime(self) -> Any:
        """If this changes, what a solver has learned may be wrong."""
        return self.source, self.dtype

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def _first_call(self, x0: Array) -> tuple[Any, bool]:
        def call(form: Callable[[Any], Any]) -> tuple[Any, bool]:
            self._form = form
            if self.source == GIVEN or self.differences.scheme or self.differences.given:
                return self._fun(form(x0), *self._args), False
            return rehearse(self._fun, form(x0), self._args)

        try:
            return call(np.array)
        except (AttributeError, jax.errors.JAXTypeError) as error:
            # Only JAX's arrays have `at`, or take an index from within one of its loops.
            if isinstance(error, AttributeError) and error.name != "at":
                raise
        return call(jnp.array)

    def _trace(self) -> bool:
        """Whether JAX can trace it, and then gets what Python gets at x0 and beside it."""

        def traced(args: tuple[Any, ...]) -> General:
            # A trace that ends in an error keeps JAX's copies of the user's arrays, and JAX would
            # use them later in another precision. So the error is put off.
            failed = []

            def flat(x: jax.Array) -> jax.Array:
                try:
                    return jnp.asarray(self._fun(x, *args), float).ravel()
                except Exception:
                    failed.append(True)
                    return x

            general = trace_constraints(flat, None, layout, ())
            if failed:
                raise jax.errors.JAXTypeError("The function cannot be traced.")
            return general

        try:
            with self._tracing.applied():
                layout = Layout.of(jnp.asarray(self._x0), flat=True)
                general = with_arguments(traced, self._args)
                self._program = jax.tree.map(jnp.asarray, with_jacobian(general, layout))
            jacobian = self._traced_jacobian(self._x0, self.first)
        except Exception:  # It has just run on numbers, so whatever this is, the tracer caused it.
            return False
        if jacobian is None or not np.isfinite(jacobian).all():
            return False
        # A wrong slope at x0 alone could end the solve there.
        beside = self._nudged(self._x0, np.where(self._x0 == 0, 1, abs(self._x0)))
        return self._traced_jacobian(beside, self._values(beside)) is not None

    def _traced_jacobian(self, x: Array, values: Array) -> Array | None:
        """`None` if the trace has other values, by more than rounding explains."""

        def run(x: Array) -> list[Array]:
            with self._tracing.applied():
                return [np.array(each, float) for each in call_jitted(self._program, x)]

        (traced, jacobian), share = run(x), self.eps**0.5
        if traced.shape != values.shape:
            return None
        if np.allclose(traced, values, share, 0, equal_nan=True):
            return jacobian
        # A small value may be a sum of large terms. A nudge shows their size, even at a minimum.
        moved, _ = run(self._nudged(x, np.maximum(abs(x), np.minimum(abs(self._x0), 1))))
        terms = np.max(abs(moved - traced), initial=0, where=np.isfinite(traced))
        return jacobian if np.allclose(traced, values, share, terms, equal_nan=True) else None

    def _nudged(self, x: Array, sizes: Array) -> Array:
        """Within the bounds, in a direction that no symmetry hides."""
        lower, upper = self.differences.lower, self.differences.upper
        step = self.eps**0.4 * sizes * np.random.default_rng(0).uniform(0.5, 1.5, x.size)
        return np.clip(np.where(x + step <= upper, x + step, x - step), lower, upper)

    def _jacobian(self, x: Array, values: Array) -> Array:
        shape = values.size, x.size
        if np.isnan(values).any() or np.isinf(values).all():
            return np.full(shape, np.nan)
        if self.source == EXACT:
            if (jacobian := self._traced_jacobian(x, values)) is None:
                self.source = DIFFERENCED
            elif np.isfinite(jacobian).all():
                return jacobian
        if self.source != GIVEN:
            return self.differences.jacobian(self._values, x, values, self.eps)
        given = self._output[1] if self._jac is None else self._jac(self._form(x), *self._args)
        jacobian = np.array(given.toarray() if scipy.sparse.issparse(given) else given, float)
        if jacobian.squeeze().shape != tuple(size for size in shape if size != 1):
            raise ValueError(
                f"The jac of {self._name} must have shape {shape[1:] if shape[0] == 1 else shape}, "
                f"but has shape {jacobian.shape}."
            )
        return jacobian.reshape(shape)

    def _call(self, x: NDArray[Any]) -> Any:
        self.calls += 1
        return self._fun(self._form(x), *self._args)

    def _values(self, x: NDArray[Any]) -> NDArray[Any]:
        output = self._call(x)
        return np.ravel(output) if np.iscomplexobj(x) else self._checked(output)

    def _checked(self, output: Any) -> Array:
        if (values := self._read(output)).size == self.first.size:
            return values
        if values.size == 1:  # As when a model returns one large number for bad parameters.
            return np.full_like(self.first, values[0])
        raise ValueError(
            f"{self._name} returned {self.first.size} values at the start, but {values.size} now."
        )

    def _read(self, output: Any) -> Array:
        if self._paired:
            if not (isinstance(output, tuple | list) and len(output) >= 2):
                raise TypeError(f"With jac=True, {self._name} must return (value, gradient).")
            output = output[0]
        values = np.asarray(output).ravel()
        if output is None or values.dtype.kind not in "biufO":
            raise TypeError(f"{self._name} must return real numbers, but returned {output!r}.")
        self.dtype = np.float32 if values.dtype == np.float32 else self.dtype
        values = values.astype(float)
        if not self._double:
            # Even after `float`, a float32 shows by its last 29 bits being zero. A round number,
            # with more zeros than that, shows nothing.
            bits = values[np.isfinite(values)].view(np.uint64)
            self._double = bool(np.any(bits % 2**29))
            single = self.dtype == np.float32 or np.any(bits % 2**37)
            self.dtype = np.float32 if single and not self._double else np.float64
        return values


def check_untraced(name: str) -> None:
    if is_under_trace():
        raise TypeError(
            f"jaxvm.scipy.{name} returns NumPy's arrays, so it cannot run under jit, vmap or grad. "
            f"Use jaxvm.{name} there."
        )
