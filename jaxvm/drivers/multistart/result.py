"""What `multistart` returns, and the grouping of its runs by the minimum that they reached."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.machine.result import Result
from jaxvm.machine.status import Status
from jaxvm.space.checks import check_number
from jaxvm.space.models import (
    arrays_of,
    each_array,
    like_parameters,
    of_parameters,
    with_parameters,
)
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.program import explains_tracing
from jaxvm.staging.records import PyTree, Record, is_traced


class Minima(Record):
    """The distinct minima of a `multistart`, lowest first. `len` gives their number.

    Attributes:
        x: The minima, along the first axis of each leaf.
        fun: Their values.
        count: How many starts reached each.
        index: For each, the place of its lowest run among the starts.
        label: For each start, the place of its minimum here, or −1 if it failed.
    """

    x: PyTree
    fun: jax.Array
    count: jax.Array
    index: jax.Array
    label: jax.Array

    def __len__(self) -> int:
        return len(self.fun)


def group(points: np.ndarray, rtol: float, atol: float) -> tuple[np.ndarray, np.ndarray]:
    """Label the rows of `points`, and return the labels and the first row of each group.

    The first row without a label founds a group, which takes all the unlabelled rows close to it.
    Close rows have close projections on a line, so only a window of them needs to be compared.
    """
    weights = np.random.default_rng(0).uniform(0.5, 1, points.shape[1])
    shadows = points @ weights
    order = np.argsort(shadows)
    line = shadows[order]
    labels, founders = np.full(len(points), -1), list[int]()
    for row in range(len(points)):
        if labels[row] >= 0:
            continue
        tolerance = atol + rtol * abs(points[row])
        reach = weights @ (tolerance + 1e-12 * abs(points[row]))  # with room for rounding
        first = line.searchsorted(shadows[row] - reach)
        near = order[first : line.searchsorted(shadows[row] + reach, "right")]
        near = near[labels[near] < 0]
        near = near[np.all(abs(points[near] - points[row]) <= tolerance, axis=1)]
        labels[near] = labels[row] = len(founders)
        founders.append(row)
    return labels, np.array(founders, int)


def as_rows(tree: PyTree) -> np.ndarray:
    """One row of real numbers for each entry along the leaves' first axis."""
    columns = []
    for leaf in map(np.asarray, jax.tree.leaves(tree)):
        leaf = leaf.reshape(len(leaf), -1)
        columns += [leaf.real, leaf.imag] if np.iscomplexobj(leaf) else [leaf]
    return np.concatenate([column.astype(np.float64) for column in columns], axis=1)


class MultistartResult(Result):
    """A `Result` with one run for each start along the first axis of every field."""

    @property
    def best(self) -> Result:
        """The lowest run among the successes or, if there are none, among all the runs.

        With general constraints, the best of the failures is the least violation.
        """
        if not self.fun.ndim:
            raise ValueError("best chooses among several runs, but this result holds only one.")
        pick = _pick_best
        for _ in self.fun.shape[:-1]:  # those of a vmap around multistart
            pick = jax.vmap(pick)
        runs = Result(**vars(self))
        return with_parameters(runs, pick(arrays_of(runs)))

    def minima(
        self,
        by: Literal["x", "fun"] | Callable[[PyTree], PyTree] = "x",
        *,
        rtol: float | None = None,
        atol: float | None = None,
    ) -> Minima:
        """The distinct minima among the successes, and how many starts reached each.

        Args:
            by: What tells two minima apart: "x", "fun" (which merges symmetric copies), or a
                function of x, such as the sorted distances between atoms.
            rtol, atol: Two runs agree if |a − b| ≤ atol + rtol · |b| in every entry. Each is 1e-3
                by default; for "fun", 1e-6 or a hundred times the dtype's spacing if that is more.
        """
        if is_traced(self):
            raise TypeError(
                "The number of minima is not known under jit, vmap or grad. Return the result and "
                "call minima outside, or use best."
            )
        if self.fun.ndim != 1:
            raise ValueError(
                f"minima needs the runs of one multistart, but fun has shape {self.fun.shape}. "
                "Take one with jax.tree.map(lambda leaf: leaf[i], result)."
            )
        if callable(by):
            with explains_tracing("by"):
                marks, default = jax.vmap(of_parameters(by, self.x))(arrays_of(self.x)), 1e-3
        elif by == "x":
            varied = self.x if self.jac is None else like_parameters(self.x, self.jac)
            marks, default = varied, 1e-3
        elif by == "fun":
            marks, default = self.fun, max(1e-6, 100 * float(jnp.finfo(self.fun.dtype).eps))
        else:
            raise ValueError(f'by must be "x", "fun" or a function of x, but is {by!r}.')
        rtol, atol = (default if given is None else given for given in (rtol, atol))
        for name, value in (("rtol", rtol), ("atol", atol)):
            check_number(name, value, lambda v: 0 <= v < np.inf, "zero or more, and finite")

        values, successes = np.asarray(self.fun), np.flatnonzero(self.success)
        ranked = successes[np.argsort(values[successes], kind="stable")]
        labels, founders = group(as_rows(marks)[ranked], float(rtol), float(atol))
        label, index = np.full(len(values), -1), ranked[founders]
        label[ranked] = labels
        fields = (values[index], np.bincount(labels), index, label)
        return Minima(each_array(lambda leaf: _rows(leaf, index), self.x), *jax.device_put(fields))

    def __repr__(self) -> str:
        if not isinstance(self.fun, jax.Array) or is_traced(self) or self.fun.ndim != 1:
            return super().__repr__()
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        tally = ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
        return f"{len(self.fun)} starts: {tally}. The best:\n{self.best!r}"


def _rows(leaf: jax.Array, index: np.ndarray) -> jax.Array:
    """NumPy needs no compiling, but cannot hold a model's random keys."""
    is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return leaf[index] if is_key else jax.device_put(np.asarray(leaf)[index])


@bounded_jit
def _pick_best(runs: Result) -> Result:
    eligible = (runs.success | ~jnp.any(runs.success)) & jnp.isfinite(runs.fun)
    if runs.violation is not None:
        least = jnp.min(jnp.where(eligible, runs.violation, jnp.inf))
        eligible &= runs.success | (runs.violation == least)
    index = jnp.argmin(jnp.where(eligible, runs.fun, jnp.inf))
    return jax.tree.map(lambda leaf: leaf[index], runs)
