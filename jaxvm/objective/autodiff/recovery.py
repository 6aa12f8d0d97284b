"""Recovering the entries of a derivative that are not finite, though the value is.

A strong zero gives the exact derivative wherever the singularity stays as x moves: a dose of zero,
an overflow. A singularity at x itself, such as a norm at zero, is gone a few roundings away. So the
derivative is read at x and on both sides, and three rules give each entry:

1. It is the median of the three: a subgradient at a kink, and one-sided at the edge of the domain.
2. If the sides have no slope, as after ∞ − ∞, or rounding may hide one, the variable is moved alone
   by a few steps, until the value falls. The quotients of differences are then its sides' slopes.
3. A side's slope replaces the median if it leads down more than twice as steeply. It also replaces
   a zero if it does not fade towards x, since a cone may lead down in a direction not tried.

One loop takes all the readings into one array, so that the function is compiled only once more.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.objective.autodiff.strong_zero import strong_derivative
from jaxvm.space.layout import Layout
from jaxvm.staging.control import repeat, when
from jaxvm.staging.executables import ahead, bounded_jit, can_run_now
from jaxvm.staging.linalg import matmul
from jaxvm.staging.program import Program
from jaxvm.staging.records import PyTree, Record, is_traced, static
from jaxvm.staging.sharding import varied, varying_axes


class Recovering(Program):
    """Its code is the derivative as JAX gives it, and a call is `recover(that, *arguments)`.

    The recovery takes many times longer to compile than the derivative, and few solves use it. A
    compiled loop must carry it, but Python can leave it out until the first NaN.
    """

    recover: Callable[..., PyTree] = static()

    @classmethod
    def of(cls, derivative: Program, recover: Callable[..., PyTree]) -> "Recovering":
        return cls(derivative.constants, derivative.code, recover)

    @property
    def plain(self) -> Program:
        return Program(self.constants, self.code)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.recover(self.plain, *arguments)


def can_recover(tree: PyTree) -> bool:
    return any(map(_is_recovering, jax.tree.leaves(tree, is_leaf=_is_recovering)))


def without_recovery(tree: PyTree) -> PyTree:
    """It has the same leaves."""
    return jax.tree.map(lambda v: v.plain if _is_recovering(v) else v, tree, is_leaf=_is_recovering)


def recovering_late(jitted: Callable[..., PyTree], *examples: PyTree) -> Callable[..., PyTree]:
    """As `ahead`, and with the recovery compiled only once an output is not finite."""
    if not (can_run_now(examples) and can_recover(examples)):
        return ahead(jitted, *examples)
    plain = ahead(jitted, *without_recovery(examples))

    def call(*arguments: PyTree) -> PyTree:
        outputs = plain(*arguments)
        finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(outputs))
        return outputs if finite else jitted(*arguments)

    return call


def _is_recovering(node: Any) -> bool:
    return isinstance(node, Recovering)


# A near point is this many roundings away, so that its derivative is as good as that at x.
NEAR = 4
# So many variables may be moved alone. Each takes up to eight evaluations, at each step of a solve.
DIFFERENCES_LIMIT = 200

# The readings are numbered from −5: at x, near it and far from it, with all lost variables moved.
# From 0 on, each variable has four steps of its own. Even numbers lie ahead, and odd ones behind.
# All but the first three are taken only if some entry is in doubt.
_TOGETHER, _ALONE, _END = 5, 8, np.iinfo(np.int32).max
_GOLDEN = (5**0.5 - 1) / 2


def recovered(derivative: Program, x: PyTree, *rest: PyTree, order: int = 1) -> tuple[Any, PyTree]:
    """`derivative(x, *rest)`: a value, and its gradient, Hessian, or slopes along a first axis.

    Where the derivative is finite, this costs only the test.
    """
    value, slopes = derivative(x, *rest)
    spoiled = ~jnp.isfinite(_total(slopes)) & jnp.isfinite(_total(value))
    recover = functools.partial(_recover if order == 1 else _hessian, derivative, x, rest, value)
    if is_traced((spoiled, derivative, x, rest)):
        return value, when(spoiled, recover, slopes)
    return value, recover(slopes) if spoiled else slopes


def moved(x: PyTree, roundings: jax.Array | float) -> PyTree:
    """A point near x. A positive distance leads into (0, 1), where most domains are."""

    def move(v: jax.Array, start: jax.Array) -> jax.Array:
        step = (float(jnp.finfo(v.dtype).eps) * _share(_indices(v, start))).astype(v.dtype)
        return v + jnp.asarray(roundings, v.dtype) * step * jnp.where(v == 0, 1, -v)

    return jax.tree.map(move, x, _starts(x))


@bounded_jit
def _hessian(
    derivative: Program, x: jax.Array, rest: PyTree, _: jax.Array, hessian: jax.Array
) -> jax.Array:
    def read(roundings: jax.Array) -> jax.Array:
        return _reading(*strong_derivative(derivative, moved(x, roundings), *rest))

    around = jax.lax.map(read, np.array([0, NEAR, -NEAR], np.float32))
    return jnp.where(jnp.isfinite(hessian), hessian, _median(*around))


@bounded_jit
def _recover(
    derivative: Program, x: PyTree, rest: PyTree, value: jax.Array, slopes: PyTree
) -> PyTree:
    layout, is_gradient = Layout.of(x, flat=value.ndim > 0), not value.ndim
    pack = layout.pack_gradient if is_gradient else _in_reals
    eps = max(layout.eps, float(jnp.finfo(value.dtype).eps))
    vector, tree = jax.tree.flatten(layout.pack(x))
    join = functools.partial(jax.tree.unflatten, tree)
    parts = zip(vector, _starts(vector), jax.tree.leaves(pack(slopes)), strict=True)
    blocks = [_Block(*part, _in_reals(value), eps, layout.eps) for part in parts]

    def read(carry: Any) -> Any:
        counts, point, tables = carry
        # XLA would make a kernel of each expression that it can move out of the loop.
        (number, spent), own = jax.lax.optimization_barrier((counts, blocks))
        there, found = strong_derivative(derivative, layout.unpack(join(point)), *rest)
        pieces = zip(own, tables, point, jax.tree.leaves(pack(found)), strict=True)
        tables = [block.note(number, _in_reals(there), *piece) for block, *piece in pieces]
        due = functools.reduce(jnp.minimum, map(_Block.next_due, own, tables, [number] * len(own)))
        spent += ((number >= 0) & (number & (_ALONE - 1) == 0)).astype(spent.dtype)
        due = jnp.where(spent > DIFFERENCES_LIMIT, _END, due)
        counts = jax.lax.optimization_barrier(jnp.where(np.array([True, False]), due, spent))
        return counts, [block.point(counts[0]) for block in own], tables

    first = np.array([-_TOGETHER, 0], np.int32), vector, [block.blank() for block in blocks]
    first = varied(first, varying_axes((x, value, slopes)))
    tables = repeat(lambda carry: carry[0][0] < _END, read, first)[2]
    found = join(map(_Block.verdict, blocks, tables))
    if is_gradient:
        return layout.unpack_gradient(found)
    return jax.lax.complex(found[..., 0], found[..., 1]) if jnp.iscomplexobj(slopes) else found


class _Block(Record):
    """Some variables, and the rules for their table of slopes.

    Its rows are the slope at x, and then pairs, ahead and behind: near, far, and by differences.
    An entry is NaN where there is no slope, and infinite until it is read.
    """

    x: jax.Array
    start: jax.Array  # the index of the first
    slopes: jax.Array  # as JAX gave them, with the value's axes last
    value: jax.Array
    eps: float = static()  # of the coarser of x and the value
    x_eps: float = static()

    @property
    def index(self) -> jax.Array:
        return _indices(self.x, self.start)

    def blank(self) -> jax.Array:
        return jnp.broadcast_to(jnp.full_like(self.slopes, jnp.inf), (7, *self.slopes.shape))

    def point(self, number: jax.Array) -> jax.Array:
        """Where a reading is taken."""
        # The cube root balances a central difference's truncation against its rounding. Near zero,
        # x does not show its scale, so both longer steps and a shorter one are tried.
        eps, root = self.eps, self.eps ** (1 / 3)
        shares = np.array([0, NEAR * self.x_eps, eps**0.25, root, root, 1 / 32, eps**2])
        least_sizes = np.array([0, 0, 1, root, 1, 1, 1])
        stage = (jnp.where(number < 0, number, number & (_ALONE - 1)) + _TOGETHER + 1) >> 1
        share, least = (
            jax.lax.select_n(stage, *v.astype(self.x.dtype)) for v in (shares, least_sizes)
        )
        size = jnp.maximum(abs(self.x), least)
        length = share * jnp.where(size == 0, 1, size) * _share(self.index).astype(size.dtype)
        moves = jnp.where(number < 0, self._any(~jnp.isfinite(self.slopes)), self._is_alone(number))
        step = jnp.where((self.x > 0) == (number & 1 == 0), -length, length)
        return jnp.where(moves, self.x + step, self.x)

    def note(
        self, number: jax.Array, there: jax.Array, table: jax.Array, at: jax.Array, found: jax.Array
    ) -> jax.Array:
        """The table with one more reading. A further step counts only if it shows something new."""
        change = there - self.value
        change = jnp.where(abs(change) <= 4 * self.eps * abs(self.value), 0, change)
        change = jnp.broadcast_to(change, self.slopes.shape)
        step = self._spread(jnp.where(at == self.x, 1, at - self.x))
        quotient = change.astype(table.dtype) / step.astype(table.dtype)
        reading = _reading(there, jnp.where(number < 0, found, quotient))
        old = jnp.where(number & 1 == 0, table[-2], table[-1])
        new = self._spread(self._is_alone(number)) & (jnp.isinf(old) | (old == 0) | (change < 0))
        reading = jnp.where((number < 0) | new, reading, old)
        row = jnp.minimum(number, number & 1) + _TOGETHER
        return jax.lax.dynamic_update_index_in_dim(
            table, reading, row, 0, allow_negative_indices=False
        )

    def next_due(self, table: jax.Array, number: jax.Array) -> jax.Array:
        """The number of the next reading that these variables need, by the second rule."""
        here, ahead, behind, far_ahead, far_behind, by_ahead, by_behind = table
        near, far = jnp.fmax(abs(ahead), abs(behind)), jnp.fmax(abs(far_ahead), abs(far_behind))
        # A variable that has no slope far away either plays no part in the value.
        flat = ~(abs(here) > 0) & (far != 0) & self._fades(near, far)
        if self.value.ndim:  # Residuals are flat only together, but each may be a cone.
            flat &= self._spread(~self._any(near > 0)) | ((near > 0) & jnp.isinf(far))
        doubtful = ~jnp.isfinite(self.slopes) & (jnp.isnan(near) | flat)
        shown = doubtful & (self._falls(by_ahead, 1) | self._falls(by_behind, -1))
        own = jnp.where(number < -1, number + 1, jnp.maximum(_ALONE * self.index, number + 1))
        due = self._any(doubtful) & ~self._any(shown) & (own < _ALONE * (self.index + 1))
        unfinished = (number == -_TOGETHER) | (number & 1 == 0)
        return jnp.min(jnp.where(unfinished, number + 1, jnp.where(due, own, _END)), initial=_END)

    def verdict(self, table: jax.Array) -> jax.Array:
        """The slopes, by the first rule and the third."""
        here, *sides = jnp.where(jnp.isinf(table), jnp.nan, table)
        near, far, quotients = sides[:2], sides[2:4], sides[4:]
        slopes, far_size = _median(here, *near), jnp.fmax(*map(abs, far))
        slopes = jnp.where(jnp.isnan(slopes), _median(here, *quotients), slopes)
        # A quotient across a kink has few digits, so the far slope is used if they agree in sign.
        confirmed = [jnp.where(a * b > 0, a, b) for a, b in zip(far, quotients, strict=True)]
        for k, side in enumerate(near + confirmed):
            falls = self._falls(side, (-1) ** k)
            taken = (slopes == 0) & (~self._fades(side, far_size) if k < 2 else falls)
            if not self.value.ndim:
                taken |= falls & (abs(side) > 2 * abs(slopes))
            slopes = jnp.where(taken, side, slopes)
        return jnp.where(jnp.isfinite(self.slopes), self.slopes, slopes)

    def _falls(self, slope: jax.Array, side: int) -> jax.Array:
        """Whether it leads down on that side. Any change of a residual may do so."""
        fall = abs(slope) if self.value.ndim else side * jnp.where(self.x > 0, slope, -slope)
        return (fall > 0) & jnp.isfinite(fall)

    def _fades(self, near: jax.Array, far: jax.Array) -> jax.Array:
        """A cone keeps its slope up to the tip. A smooth function's shrinks with the distance."""
        return ~(abs(near) > (NEAR * self.x_eps / self.eps**0.25) ** 0.5 * far)

    def _is_alone(self, number: jax.Array) -> jax.Array:
        return _ALONE * self.index == number & -_ALONE

    def _spread(self, array: jax.Array) -> jax.Array:
        return jnp.expand_dims(array, range(self.x.ndim, self.slopes.ndim))

    def _any(self, flags: jax.Array) -> jax.Array:
        """For each variable, over the entries of the value."""
        if not self.value.ndim:
            return flags
        return _row_sums(flags.reshape(self.x.size, -1).astype(self.x.dtype)) > 0


def _reading(value: jax.Array, slopes: jax.Array) -> jax.Array:
    finite = jnp.broadcast_to(jnp.isfinite(value), slopes.shape) & jnp.isfinite(slopes)
    return jnp.where(finite, slopes, jnp.nan)


def _median(here: jax.Array, ahead: jax.Array, behind: jax.Array) -> jax.Array:
    """NaN if both sides are: with no neighbour to vouch for it, a strong zero may hide a slope."""
    low, high = jnp.fmin(ahead, behind), jnp.fmax(ahead, behind)
    return jnp.where(jnp.isnan(here), low / 2 + high / 2, jnp.clip(here, low, high))


def _starts(tree: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, np.cumsum([0, *map(np.size, leaves[:-1])], dtype=np.int32))


def _indices(array: jax.Array, start: jax.Array) -> jax.Array:
    """Of an array's entries, on the devices that hold them."""
    indices = jax.lax.iota(np.int32, array.size).reshape(array.shape)
    return jnp.zeros_like(array, np.int32) + indices + start


def _share(index: jax.Array) -> jax.Array:
    """Between 1 and 2, and unlike for each variable, so that points which coincide come apart."""
    turns = index.astype(np.float32) * _GOLDEN
    return 1 + (turns - jnp.floor(turns))


def _in_reals(array: jax.Array) -> jax.Array:
    return jnp.stack([array.real, array.imag], -1) if jnp.iscomplexobj(array) else array


def _row_sums(matrix: jax.Array) -> jax.Array:
    # XLA keeps a product with a long matrix, unlike a sum over it, within one kernel.
    return matmul(matrix, jnp.ones(matrix.shape[-1], matrix.dtype))


def _total(tree: PyTree) -> jax.Array:
    """The sum of all real and imaginary parts, which is finite only if they are."""
    rows = (_row_sums(v) if jnp.ndim(v) == 2 else v for v in jax.tree.leaves(tree))
    sums = (jnp.sum(_in_reals(v).astype(jax.dtypes.canonicalize_dtype(float))) for v in rows)
    return functools.reduce(jnp.add, sums)
