"""The likelihood of counts, as a ratio to that of a perfect model (Baker and Cousins, 1984).

That ratio, the deviance, tends to a χ², and is a sum of small terms however many events there are.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.fitting.costs.calling import (
    EXACT,
    call,
    call_total,
    check_order,
    read_table,
    real,
    shaped,
)
from jaxvm.fitting.costs.cost import Cost, Function, Term, as_function, as_program, precision_of
from jaxvm.fitting.costs.shares import at_open_edges, rises
from jaxvm.fitting.curves.data import read_measurements
from jaxvm.fitting.curves.reading import as_floats, cast, first_place
from jaxvm.staging.records import PyTree, is_traced, static


def poisson(model: Callable[[PyTree, Any], Any], xdata: Any, counts: Any) -> Cost:
    """The deviance of counts that each follow Poisson's distribution.

    Args:
        model: `model(params, xdata)` gives the expected counts, in the shape of `counts`.
        xdata: As for `curve_fit`.
        counts: An array of any shape. Zeros are fine.

    >>> import jaxvm
    >>> cost = jaxvm.costs.poisson(lambda rate, hours: rate * hours, [1, 2, 1], [3, 13, 0])
    >>> fit = jaxvm.fit(cost, 1.0)
    >>> print(f"{fit.x:.2f} ± {fit.errors:.2f}, dof = {fit.dof}")
    4.00 ± 1.00, dof = 2
    """
    function = as_function(model, "model", "params, xdata")
    check_order(model, "model", "xdata")
    counts = _read_counts(counts)
    return Poisson(counts, function, read_table(xdata, counts.shape[:1], "xdata"))


def binned(
    cdf: Callable[[PyTree, Any], Any],
    edges: Any,
    counts: Any,
    *,
    total: Callable[[PyTree], Any] | None = None,
) -> Cost:
    """The deviance of a histogram: multinomial, or Poisson's if `total` is given.

    Args:
        cdf: `cdf(params, edges)` gives the distribution function at each edge. Without `total`, it
            is normalized over the histogram for you.
        edges: The bins' edges, rising. The first and the last may be infinite.
        counts: One for each bin. Zeros are fine.
        total: For an extended likelihood. A bin expects `total(params)` times the rise of `cdf`.

    >>> import jaxvm
    >>> from jax.scipy.stats import expon
    >>> edges, counts = [0, 1, 2, 3], [40, 20, 10]
    >>> cost = jaxvm.costs.binned(lambda tau, t: expon.cdf(t, scale=tau), edges, counts)
    >>> fit = jaxvm.fit(cost, 1.0)
    >>> print(f"{fit.x:.2f} ± {fit.errors:.2f}, dof = {fit.dof}")
    1.44 ± 0.34, dof = 1
    """
    function = as_function(cdf, "cdf", "params, edges")
    check_order(cdf, "cdf", "edges")
    edges, counts = _read_histogram(edges, counts)
    if total is None and not is_traced(counts) and not counts.any():
        raise ValueError("Every bin is empty, so there is no shape to fit.")
    expected = None if total is None else as_function(total, "total", "params")
    return Binned(
        counts, function, edges, expected, is_traced(edges) or bool(np.isinf(edges).any())
    )


def _read_counts(counts: Any) -> Any:
    counts = read_measurements(counts, EXACT, "counts")
    if jnp.iscomplexobj(counts):
        raise TypeError("counts must be real, but is complex.")
    if not is_traced(counts) and (bad := counts < 0).any():
        raise ValueError(
            f"counts cannot be negative, but {bad.sum()} of its {bad.size} values are, the first "
            f"{first_place('counts', bad)}. Fit the raw counts, with the background in the model."
        )
    return counts


def _read_histogram(edges: Any, counts: Any) -> tuple[Any, Any]:
    shape = jnp.asarray(counts).shape if is_traced(counts) else np.shape(counts)
    if len(shape) != 1:
        raise ValueError(
            f"counts must be a vector, but has shape {shape}. For a histogram in several "
            "dimensions, give its expected counts to costs.poisson."
        )
    edges = as_floats(jnp.asarray(edges)) if is_traced(edges) else np.array(edges, float)
    if edges.shape != (shape[0] + 1,):
        swapped = " np.histogram returns the counts first." * (edges.shape == (shape[0] - 1,))
        raise ValueError(
            f"edges must have one more entry than counts, but has shape {edges.shape}, and counts "
            f"{shape}. The order is binned(cdf, edges, counts).{swapped}"
        )
    if not is_traced(edges) and (bad := ~(edges[1:] > edges[:-1])).any():
        raise ValueError(f"edges must rise, but do not after edges[{np.argmax(bad)}].")
    return edges, _read_counts(counts)


def deviances(counts: jax.Array, expected: jax.Array) -> jax.Array:
    """2 (μ − n + n log(n / μ)) for each count n. It is NaN if n < 0, or if μ < 0 < n."""
    seen = counts != 0
    n, mean = (
        jnp.where(seen, jnp.where(counts < 0, jnp.nan, counts), 1),
        jnp.where(seen, expected, 1),
    )
    # An expectation that has underflowed costs much, but does not end the fit.
    mean = jnp.where(_underflows(mean), _least(mean), mean)
    # Near μ = n the terms cancel, and `log1p` keeps the digits of what is left.
    excess = (mean - n) / n
    near = excess > -0.5
    # In units of itself, a tiny μ leaves no 1/μ² to overflow in the Hessian.
    unit = jax.lax.stop_gradient(1 / jnp.where(near, 1, mean))
    far = jnp.log(mean * unit) - jnp.log(unit) - jnp.log(n)
    logarithm = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0)), far)
    return 2 * jnp.where(seen, n * (excess - logarithm), expected)


def _least(expected: jax.Array) -> float:
    return float(jnp.finfo(expected.dtype).tiny) ** 0.8


def _underflows(expected: jax.Array) -> jax.Array:
    return (expected >= 0) & (expected < _least(expected))


class Counted(Term):
    counts: Any

    @abc.abstractmethod
    def expected(self, params: PyTree) -> jax.Array: ...

    def is_clamped(self, params: PyTree) -> jax.Array:
        """Whether some count has no say in the fit, since too little is expected there."""
        return jnp.any((self.counts > 0) & _underflows(self.expected(params)))

    def __call__(self, params: PyTree) -> jax.Array:
        expected = self.expected(params)
        return jnp.sum(deviances(cast(self.counts, expected.dtype), expected))

    def standardized(self, params: PyTree) -> jax.Array:
        expected = self.expected(params).ravel()
        return 2 * jnp.sqrt(jnp.where(expected > 0, expected, 1))


class Poisson(Counted):
    model: Function
    x: PyTree

    def expected(self, params: PyTree) -> jax.Array:
        value = real(call(self.model, "model", params, self.x), "model")
        return shaped(value, "model", self.counts.shape, "counts")

    @property
    def measurements(self) -> int:
        return self.counts.size

    def traced(self, params: PyTree) -> Self:
        counts, x = cast((self.counts, self.x), precision_of(params))
        return self.replace(counts=counts, model=as_program(self.model, params, x), x=x)

    def __repr__(self) -> str:
        return f"<poisson cost of counts {np.shape(self.counts)}>"


class Binned(Counted):
    cdf: Function
    edges: Any
    total: Function | None
    may_be_open: bool = static()  # whether an outer edge may be infinite

    def below(self, params: PyTree, edges: jax.Array) -> jax.Array:
        below = real(call(self.cdf, "cdf", params, edges), "cdf")
        if below.shape != edges.shape:
            raise ValueError(
                f"cdf must return one number for each of the {edges.size} edges, but its value "
                f"has shape {below.shape}."
            )
        return below

    def expected(self, params: PyTree) -> jax.Array:
        return self._expected(params)[0]

    def is_clamped(self, params: PyTree) -> jax.Array:
        expected, lost = self._expected(params)
        return jnp.any(lost | ((self.counts > 0) & _underflows(expected)))

    def _expected(self, params: PyTree) -> tuple[jax.Array, jax.Array]:
        """The counts, and those that are a stand-in for what was lost to rounding."""
        counts, edges = cast((self.counts, self.edges), precision_of(params))
        cdf = functools.partial(self.below, params)
        edges, below = at_open_edges(cdf, edges) if self.may_be_open else (edges, cdf(edges))
        shares, lost = rises(cdf, edges, below, counts > 0)
        if self.total is None:
            return jnp.sum(counts) * (shares / (below[-1] - below[0])), lost
        return call_total(self.total, params) * shares, lost

    @property
    def measurements(self) -> int:
        """Without a total, the sum of the counts is given."""
        return self.counts.size - (self.total is None)

    def traced(self, params: PyTree) -> Self:
        counts, edges = cast((self.counts, self.edges), precision_of(params))
        cdf, total = as_program(self.cdf, params, edges), as_program(self.total, params)
        return self.replace(counts=counts, cdf=cdf, edges=edges, total=total)

    def __repr__(self) -> str:
        kind = "" if self.total is None else "extended "
        return f"<{kind}binned cost of counts {np.shape(self.counts)}>"
