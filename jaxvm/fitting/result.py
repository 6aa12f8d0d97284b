"""What a fit returns."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.derivatives.formulas import not_differentiable
from jaxvm.drivers.minimum_check import Stuffing
from jaxvm.fitting.costs.cost import Term
from jaxvm.fitting.display import plots
from jaxvm.fitting.display.report import as_frame, report
from jaxvm.fitting.display.summary import Findings, summarize, tested_chi_square
from jaxvm.fitting.errors import derived, profiles
from jaxvm.fitting.errors.confidence import as_sigmas
from jaxvm.fitting.errors.covariance import Curvature, correlations, standard_deviations
from jaxvm.fitting.errors.from_metric import take_steps
from jaxvm.fitting.errors.profiles import Minimum
from jaxvm.fitting.errors.propagation import propagate
from jaxvm.fitting.problems import Curve, Problem
from jaxvm.fitting.saved import NO_OBJECTIVE, Saved, region_at
from jaxvm.machine.result import Result
from jaxvm.machine.storage import on_device, on_host
from jaxvm.space.checks import Number, as_size, as_switch
from jaxvm.space.models import (
    arrays_of,
    each_array,
    like_parameters,
    of_parameters,
    with_parameters,
)
from jaxvm.space.names import index_of, names_of
from jaxvm.staging.control import over_batch
from jaxvm.staging.debugging import suspends_debugging
from jaxvm.staging.executables import bounded_jit, is_under_trace
from jaxvm.staging.program import explains_tracing, programs_in
from jaxvm.staging.records import PyTree, is_traced, without_derivatives

Name = str | int

NO_SEQUENCE = (
    "A Fit is not a tuple or a dict. SciPy's popt and pcov are fit.x and fit.covariance. Only a "
    "batch of fits has a length, and fits[i] is one of them."
)


class Fit(Result):
    """A minimum with its errors: a pytree with the fields of `Result`, and more.

    A parameter is given to a method by one of `names`, or by its index there. The methods work
    under `jit` and `vmap`, and on a batch of fits that `vmap` returned. A batch has a length,
    and `fits[i]` is one of its fits. A fit can be pickled, and `save_fit` keeps it for good.

    Attributes:
        errors: The standard deviations, shaped like `x`. They are zero for a parameter that is
            fixed or on a bound, and infinite for one that the data do not determine.
        covariance: Their matrix, in the order of `names`, which is that of `ravel_pytree`:
            a dict's keys are sorted. `covariance_of` goes by name.
        valid: Whether the solve succeeded and the errors can be trusted. `message` says why not.
        edm: The estimated distance to the minimum: how much further `fun` could fall.
        errordef: The rise of `fun` that marks one standard deviation.
        dof: The number of points less that of free parameters, from `curve_fit` or from a cost
            that has a goodness of fit.
    """

    errors: PyTree
    covariance: jax.Array
    valid: jax.Array
    edm: jax.Array
    errordef: jax.Array
    dof: jax.Array | None
    _problem: Problem
    _curvature: Curvature
    _coarse: jax.Array  # float32 is not enough
    _runaways: jax.Array
    _absolute: jax.Array | None = None  # with dof, whether sigma is believed
    _chi2: jax.Array | None = None  # from a robust loss, where it is not fun
    _terms: tuple[Term, ...] = ()  # of a cost
    _p_value: jax.Array | None = None  # where it can no longer be computed
    _patterned: jax.Array | None = None  # the residuals of a curve

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each row of `covariance`, such as `mean`, `peak.width` or `x[0]`."""
        return names_of(self._problem.layout)

    @property
    def chi2(self) -> jax.Array | None:
        """The sum of the squared weighted residuals, and for counts of their deviances.

        It is `fun`, unless the loss is robust, and `None` where there is no `dof`.
        """
        return None if self.dof is None else self.fun if self._chi2 is None else self._chi2

    @property
    def p_value(self) -> jax.Array | None:
        """The chance of so high a χ². It is NaN if `sigma` is relative, or the loss robust.

        For small counts it is taken from the deviance's own distribution, which is not χ²'s.
        """
        if self.dof is None or self._absolute is None or self._p_value is not None:
            return self._p_value
        chi2, dof = tested_chi_square(self._findings) if self._terms else (self.fun, self.dof)
        chance = jax.scipy.special.gammaincc(dof.astype(chi2.dtype) / 2, chi2 / 2)
        return jnp.where(self._absolute & (self.dof > 0) & (self._chi2 is None), chance, jnp.nan)

    @property
    def correlation(self) -> jax.Array:
        return self._precisely(lambda: correlations(self.covariance))

    def error_of(self, name: Name) -> jax.Array:
        """The standard deviation of one parameter."""
        return standard_deviations(self.covariance_of(name, name)[..., None, None])[..., 0]

    def covariance_of(self, first: Name, second: Name) -> jax.Array:
        """The entry of `covariance` for two parameters."""
        return self.covariance[..., index_of(first, self.names), index_of(second, self.names)]

    def correlation_of(self, first: Name, second: Name) -> jax.Array:
        """The entry of `correlation` for two parameters."""
        return self.correlation[..., index_of(first, self.names), index_of(second, self.names)]

    @property
    def at_bound(self) -> jax.Array:
        """For each of `names`, whether that parameter is on a bound."""
        return self._each(lambda fit: fit._problem.region.on_bound(fit._flat))

    @property
    def undetermined(self) -> jax.Array:
        """For each of `names`, whether `fun` fails to curve upward as that parameter moves."""
        return self._curvature.undetermined

    @property
    def axes(self) -> tuple[jax.Array, jax.Array]:
        """The error ellipsoid's semiaxes, shortest first, and their directions as columns."""
        return self._precisely(self._axes)

    def _axes(self) -> tuple[jax.Array, jax.Array]:
        root = self._curvature.error_root() * jnp.sqrt(self.errordef)[..., None, None]
        # The covariance itself would lose the short axes to the rounding of the long ones.
        directions, lengths, _ = jnp.linalg.svd(jax.lax.stop_gradient(root))
        known = jnp.all(jnp.isfinite(self.covariance), axis=(-2, -1))[..., None]
        axes = jnp.where(known, lengths[..., ::-1], jnp.nan), directions[..., ::-1]
        return not_differentiable(axes, self._sources)

    @property
    def hess_inv(self) -> Any:
        """The solver's own inverse Hessian. From `curve_fit`, that is (2JᵀJ)⁻¹."""
        if isinstance(self._problem, Saved):
            raise ValueError("hess_inv is the solver's, and is not saved. Use covariance.")
        if not isinstance(self._problem, Curve):
            return super().hess_inv
        return self._each(lambda fit: fit._curvature.covariance(jnp.full_like(fit.fun, 0.5)))

    @property
    def message(self) -> Any:
        """Why the fit is not valid, or how it converged; then any warnings."""
        self._require_values("message")
        summary = summarize(self._findings)
        texts = [summary.message(row) for row in range(summary.valid.size)]
        return np.array(texts, object).reshape(summary.batch).tolist()

    def to_frame(self) -> Any:
        """A pandas table with a row for each parameter, and in a batch for each fit too.

        Its columns are `value`, `error`, `fixed`, `at_bound`, `undetermined` and the fit's `valid`.
        """
        self._require_values("to_frame")
        return as_frame(summarize(self._findings))

    def propagate(self, function: Callable[[PyTree], PyTree]) -> tuple[PyTree, jax.Array]:
        """The value of a function of the parameters, and its covariance to first order.

        That is a variance for a real scalar, and otherwise a matrix in the order of `ravel_pytree`.
        """
        if not callable(function):
            raise TypeError(f"propagate needs a function of the parameters, but got {function!r}.")
        with explains_tracing("the function given to propagate"):
            return self._each(
                lambda fit: propagate(of_parameters(function, fit.x), fit._varied, fit.covariance)
            )

    @suspends_debugging
    def profile(
        self, name: Name, values: Any = None, *, sigmas: Number = 2.5, points: int = 31
    ) -> tuple[jax.Array, jax.Array]:
        """Values of a parameter, and at each the least `fun` over the others, or NaN.

        Unless they are given, they are `points` that span `sigmas` errors each way, within bounds.
        """
        self._require_objective("profile")
        index, dtype = np.int32(index_of(name, self.names)), self.fun.dtype
        if values is None:
            offsets = as_sigmas(sigmas, None, 1, self.fun.dtype), as_size("points", points)
        elif (values := jnp.asarray(values, dtype)).ndim != 1:
            raise ValueError(f"values must be a vector, but has shape {values.shape}.")

        def trace_out(fit: Fit) -> tuple[jax.Array, jax.Array]:
            minimum = fit._minimum_for([index])
            grid = profiles.span(minimum.bare, index, *offsets) if values is None else values
            return grid, profiles.profile(minimum, index, jax.lax.stop_gradient(grid))

        return not_differentiable(self._each(trace_out), (self._sources, values))

    @suspends_debugging
    def interval(
        self,
        name: Name | Callable[[PyTree], Any] | None = None,
        *,
        sigmas: Number | None = None,
        confidence: Number | None = None,
    ) -> tuple[PyTree, PyTree]:
        """The lower and upper ends of the range where the profile is within sigmas² · errordef.

        These are MINOS's intervals, by default of one standard deviation. Without a name, each is
        shaped like `x`. An end stops at a bound, is infinite if the profile never rises enough,
        and is NaN if a solve failed or a lower minimum came to light. Where the errors are
        estimated from the residuals, `confidence` allows for that by Student's t.

        In place of a name, give a function of the parameters that returns one number, such as
        `lambda p: p["off"] / p["on"]`, for the interval of that quantity.
        """
        self._require_objective("interval")
        if callable(name):
            return self._each(lambda fit: fit._interval_of(name, sigmas, confidence))
        layout = self._problem.layout
        indices = range(layout.size) if name is None else [index_of(name, self.names)]

        def find(fit: Fit) -> tuple[PyTree, PyTree]:
            size = fit._sigmas(sigmas, confidence, 1)
            ends = profiles.intervals(fit._minimum_for(indices), np.array(indices, np.int32), size)
            lower, upper = (layout.unpack(end) if name is None else end[0] for end in ends)
            return lower, upper

        return not_differentiable(self._each(find), (self._sources, sigmas, confidence))

    @suspends_debugging
    def contour(
        self,
        first: Name,
        second: Name,
        *,
        sigmas: Number | None = None,
        confidence: Number | None = None,
        points: int = 65,
    ) -> jax.Array:
        """The closed curve, of shape (points, 2), where two parameters' profile has risen enough.

        The rise is sigmas² · errordef, by default errordef: that curve touches the ends of both
        intervals, and holds the true pair 39% of the time. Or give that share as `confidence`.
        """
        self._require_objective("contour")
        pair = np.array([index_of(first, self.names), index_of(second, self.names)], np.int32)
        if pair[0] == pair[1]:
            raise ValueError(f"A contour needs two parameters, but both are {self.names[pair[0]]}.")
        if as_size("points", points) < 4:
            raise ValueError(f"points must be 4 or more to make a closed curve, but is {points}.")
        curve = self._each(
            lambda fit: profiles.contour(
                fit._minimum_for(pair), pair, fit._sigmas(sigmas, confidence, 2), points
            )
        )
        return not_differentiable(curve, (self._sources, sigmas, confidence))

    @suspends_debugging
    def check(self, key: jax.Array, k: int | None = None) -> Stuffing:
        """Davidon's Stuff: `k` times, step one error in a random direction and minimize again.

        If the covariance describes `fun`, the `rises` are near `errordef`. `success` says that
        every solve came back to `x`. By default `k` is the number of parameters, and at least 5.
        """
        self._require_objective("check")
        k = max(len(self.names), 5) if k is None else as_size("k", k)

        def steps(fit: Fit) -> Stuffing:
            fit = jax.lax.stop_gradient(fit.replace(x=fit._varied))
            hess_inv = fit.covariance / (2 * fit.errordef)
            problem = fit._problem.near(fit._flat, fit.multipliers)
            return take_steps(problem, (fit.x, fit.fun), hess_inv, fit.errordef, key, k, False)

        return not_differentiable(self._each(steps), self._sources)

    @suspends_debugging
    def plot(self, *names: Name, ax: Any = None, triangle: bool = False) -> Any:
        """Draw one parameter's profile, two parameters' contours, or a triangle of both for more.

        With no names, a curve fit or a cost draws its data, the model and the pulls, unless
        `triangle` is true; any other fit draws the triangle. It returns the axes.
        """
        self._require_values("plot")
        self._require_objective("plot")
        if self.status.ndim:
            raise ValueError("plot draws one fit, but this is a batch. Take one with fits[i].")
        indices = [index_of(name, self.names) for name in names]
        return plots.draw(self, self._findings, indices, as_switch("triangle", triangle), ax)

    def __getitem__(self, index: Any) -> "Fit":
        """Part of a batch, chosen as from a NumPy array with the batch's shape."""
        parts = index if isinstance(index, tuple) else (index,)
        if not self.status.ndim or any(isinstance(part, str) for part in parts):
            raise TypeError(NO_SEQUENCE)
        numbers = jnp if is_traced(index) else np  # Only NumPy raises for an index out of range.
        batch = self.status.shape
        places = numbers.arange(math.prod(batch), dtype=np.int32).reshape(batch)[index]
        part = self._precisely(lambda: _take(arrays_of(self), places, len(batch)))
        return with_parameters(self, part)

    def __len__(self) -> int:
        if not self.status.ndim:
            raise TypeError(NO_SEQUENCE)
        return len(self.status)

    def __iter__(self) -> Iterator["Fit"]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        return True  # Python would otherwise ask for the length.

    def __copy__(self) -> "Fit":
        return self.replace()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        return each_array(lambda array: copy.deepcopy(array, memo), self)

    def __reduce__(self) -> tuple[Any, ...]:
        """With a second fit that has no objective, in case this one's does not arrive."""
        self._require_values("pickle")
        whole = on_host(self)
        saved = whole._saved
        # The p_value of counts takes the model's derivatives, whose custom rules stay behind.
        if any(each.code.has_custom_derivatives for each in programs_in(self._terms)):
            whole = whole.replace(_p_value=saved._p_value)
        return _unpickled, (type(self), vars(whole), vars(saved), _has_float64())

    def __repr__(self) -> str:
        return (
            report(summarize(self._findings)).text() if self._has_values else f"<Fit of {self.x}>"
        )

    def _repr_html_(self) -> str | None:
        return report(summarize(self._findings)).html() if self._has_values else None

    @property
    def _has_values(self) -> bool:
        leaves = jax.tree.leaves(self.replace(x=None))
        return (
            not is_traced(leaves)
            and all(isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves)
            and np.shape(self._runaways) == (*np.shape(self.status), len(self.names))
        )

    def _require_values(self, what: str) -> None:
        if is_traced(self):
            raise TypeError(
                f"{what} needs the fit's values, which are not known under jit, vmap or grad. "
                "Return the fit and use it outside, or read valid."
            )

    def _interval_of(
        self, function: Callable[[PyTree], Any], sigmas: Number | None, confidence: Number | None
    ) -> tuple[jax.Array, jax.Array]:
        quantity = derived.trace_quantity(of_parameters(function, self.x), self._problem.layout)
        size = self._sigmas(sigmas, confidence, 1)
        lower, upper = derived.interval(self._minimum, without_derivatives(quantity), size)
        return not_differentiable((lower, upper), (self._sources, quantity, sigmas, confidence))

    def _require_objective(self, what: str) -> None:
        if isinstance(self._problem, Saved):
            raise ValueError(NO_OBJECTIVE.format(what=what))

    @property
    def _saved(self) -> "Fit":
        """The same results, without the objective, the data or the solver's state."""
        if isinstance(self._problem, Saved):
            return self
        with jax.enable_x64(_has_float64() or self._problem.layout.dtype == np.float64):
            summary, p_value = summarize(found := self._findings), on_host(self.p_value)
        region = region_at(*on_host((found.x, found.fixed, found.at_bound)))
        remark: Any
        remark, remarks = summary.remarks()
        problem = Saved(region, self._problem.layout, remark, remarks, summary.loss)
        return self.replace(_problem=problem, _terms=(), _p_value=p_value, state=None)

    def _precisely(self, work: Callable[[], Any]) -> Any:
        """A saved fit keeps its float64 where that is off, and then gives NumPy arrays."""
        is_double = isinstance(self._problem, Saved) and self._problem.layout.dtype == np.float64
        if not is_double or _has_float64() or is_under_trace():
            return work()
        with jax.enable_x64(True):
            return on_host(work())

    def _sigmas(self, sigmas: Number | None, confidence: Number | None, count: int) -> jax.Array:
        dof = None
        if confidence is not None and isinstance(self._problem, Curve):
            assert self.dof is not None and self._absolute is not None
            dof = jnp.where(self._absolute, 0, self.dof)
        return jax.lax.stop_gradient(as_sigmas(sigmas, confidence, count, self.fun.dtype, dof))

    @property
    def _varied(self) -> PyTree:
        """`x`, without the parts of a model that are no parameters."""
        return like_parameters(self.x, self._problem.layout.example())

    @property
    def _flat(self) -> jax.Array:
        return self._problem.layout.pack(self._varied)

    @property
    def _sources(self) -> PyTree:
        """Fields that vary with everything that the fit depends on."""
        return self._varied, self.fun, self.covariance

    def _minimum_for(self, held: Any) -> Minimum:
        """For refits that hold the parameters with these indices."""
        return self._minimum

    @property
    def _minimum(self) -> Minimum:
        gradient = self._problem.layout.pack_gradient(self.jac)
        fields = self._flat, self.fun, gradient, self.success, self.covariance, self.errordef
        curvature = self._curvature
        root = None if curvature.spread is None else curvature.root
        return without_derivatives(Minimum(self._problem, *fields, curvature.scale, root))

    @property
    @suspends_debugging
    def _findings(self) -> Findings:
        def flatten(fit: Fit) -> tuple[jax.Array, ...]:
            layout, region, x = fit._problem.layout, fit._problem.region, fit._flat
            return x, layout.pack_gradient(fit.jac), region.is_fixed(x), region.on_bound(x)

        x, gradient, fixed, at_bound = self._each(flatten)
        errors = self._curvature, self.covariance, self.fun, self.edm, self.errordef
        outcome = self.nfev, self.status, self.success, self.valid, self._coarse, self._runaways
        return Findings(
            self._problem,
            x,
            gradient,
            fixed,
            at_bound,
            *errors,
            self.dof,
            self._absolute,
            *outcome,
            self._terms,
            self.constraint_values,
            self.multipliers,
            self._p_value,
            self._patterned,
        )

    def _each(self, function: Callable[["Fit"], Any]) -> Any:
        """Apply a function of one fit to every fit of a batch."""
        if not self.status.ndim:
            return self._precisely(lambda: function(self))
        function = of_parameters(function, self)
        return self._precisely(lambda: over_batch(function, arrays_of(self), self.status.ndim))


@functools.partial(bounded_jit, static_argnums=2)
def _take(batch: PyTree, places: jax.Array, axes: int) -> PyTree:
    def take(leaf: jax.Array) -> jax.Array:
        return leaf.reshape(math.prod(leaf.shape[:axes]), *leaf.shape[axes:])[places]

    return jax.tree.map(take, batch)


def _has_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def _unpickled(
    kind: type[Fit], whole: dict[str, Any], saved: dict[str, Any], had_float64: bool
) -> Fit:
    arrived = all(program.code is not None for program in programs_in(whole))
    return on_device(kind(**(whole if arrived and _has_float64() >= had_float64 else saved)))


def labelled(fit: Fit, names: tuple[str, ...]) -> Fit:
    """The fit of a real vector, with a name for each entry."""
    layout = fit._problem.layout
    layout = dataclasses.replace(layout, labels=names if len(names) == layout.size else None)
    return fit.replace(_problem=fit._problem.replace(layout=layout))
