"""A quadratic program with elastic constraints, by a dual active-set method.

    minimize  ½ z·z + q·z + Σ capᵢ · distance(aᵢ·z, [lowerᵢ, upperᵢ])

This is Goldfarb and Idnani's method (Math. Programming 27, 1983), with each multiplier confined to
±cap. A row that would need more is left violated, so there is always a solution.

From the unconstrained minimum, the multiplier of one violated row grows until the row is met and
joins the active set, or until some multiplier reaches a limit, and its row leaves. Each such pivot
changes one square matrix by products of vectors. So there is no triangular solve or LAPACK call,
and a small program compiles into the loop around it.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxvm.staging.control import repeat
from jaxvm.staging.linalg import matmul
from jaxvm.staging.records import Record

# A row within this many rounding errors of the active rows' span lies in it.
ROUNDING_UNITS = 16
# Only rounding can make the pivots cycle. It is cut short after so many for each row and variable.
MOST_PIVOTS = 4


class Quadratic(Record):
    """The program. Each row has unit length, or is zero."""

    gradient: jax.Array  # q
    rows: jax.Array
    lower: jax.Array
    upper: jax.Array
    cap: jax.Array
    slack: jax.Array  # a violation this small is rounding
    tilt: jax.Array  # the angle by which a row that repeats others may be off their span
    likely: jax.Array  # the rows to try first


class Solution(Record):
    """z + q = Σ multiplierᵢ aᵢ. A multiplier is positive at a lower side, negative at an upper."""

    step: jax.Array  # z
    multipliers: jax.Array
    active: jax.Array
    relaxed: jax.Array  # the rows that are left violated
    null: Any  # orthonormal rows along which the active ones are constant, and zero rows


class ActiveSet(Record):
    """The active rows, each in one of n slots, and the minimum on which they all hold.

    In a taken slot, `basis` has that row of the active rows' pseudo-inverse. In the empty slots it
    has an orthonormal basis of their null space.
    """

    basis: jax.Array
    row_in: jax.Array  # for each slot, or −1
    slot_of: jax.Array  # for each row, or −1
    on_lower: jax.Array  # for each row, the side to which its multiplier belongs
    multipliers: jax.Array
    waived: jax.Array  # rows that repeat the active ones, but for rounding or tilt
    step: jax.Array
    wanted: jax.Array  # the change in each row's value that is still called for
    pivots: jax.Array


def solve(program: Quadratic) -> Solution:
    count, size = program.rows.shape
    zeros, nowhere = jnp.zeros_like(program.lower), jnp.zeros(count, bool)
    step = -program.gradient
    empty = ActiveSet(
        basis=jnp.eye(size, dtype=step.dtype),
        row_in=jnp.full(size, -1, jnp.int32),
        slot_of=jnp.full(count, -1, jnp.int32),
        on_lower=nowhere,
        multipliers=zeros,
        waived=nowhere,
        step=step,
        wanted=zeros,
        pivots=jnp.int32(0),
    )
    if not count:
        return Solution(step, zeros, nowhere, nowhere, empty.basis)
    last = repeat(
        lambda now: jnp.any(now.wanted != 0) & (now.pivots < MOST_PIVOTS * (count + size)),
        lambda now: _with_wants(program, _with_minimum(program, _pivot(program, now))),
        _with_wants(program, empty),
    )
    null = jnp.where(last.row_in[:, None] < 0, last.basis, 0)
    relaxed = abs(last.multipliers) >= program.cap
    return Solution(last.step, last.multipliers, last.slot_of >= 0, relaxed, null)


def _with_wants(program: Quadratic, now: ActiveSet) -> ActiveSet:
    """Find the inactive rows whose multipliers should change, and can."""
    values, multipliers = matmul(program.rows, now.step), now.multipliers
    side = jnp.where(now.on_lower, program.lower, program.upper)
    goal = jnp.where(multipliers == 0, jnp.clip(values, program.lower, program.upper), side)
    wanted = goal - values
    spent = jnp.sign(wanted) * multipliers >= program.cap
    # An equality joins even if it holds by chance, so that the null space is the true one.
    idle = (program.lower == program.upper) & (multipliers == 0)
    token = jnp.where(idle, jnp.finfo(wanted.dtype).tiny, 0)
    wanted = jnp.where(abs(wanted) > program.slack, wanted, token)
    return now.replace(wanted=jnp.where((now.slot_of < 0) & ~now.waived & ~spent, wanted, 0))


def _with_minimum(program: Quadratic, now: ActiveSet) -> ActiveSet:
    """Find z and the active multipliers afresh, so that the pivots' errors do not add up."""
    taken, active = now.row_in >= 0, now.slot_of >= 0
    gradient = program.gradient - matmul(jnp.where(active, 0, now.multipliers), program.rows)
    sides = _take(jnp.where(now.on_lower, program.lower, program.upper), now.row_in)
    step = matmul(jnp.where(taken, sides, -matmul(now.basis, gradient)), now.basis)
    missed = sides - _take(matmul(program.rows, step), now.row_in)
    step += matmul(jnp.where(taken, missed, 0), now.basis)
    solved = jnp.clip(
        _take(matmul(now.basis, gradient + step), now.slot_of), *_limits(program, now)
    )
    return now.replace(step=step, multipliers=jnp.where(active, solved, now.multipliers))


def _limits(program: Quadratic, now: ActiveSet) -> tuple[jax.Array, jax.Array]:
    """The range of each multiplier, on the side that it has."""
    equality = program.lower == program.upper
    return (
        jnp.where(equality | ~now.on_lower, -program.cap, 0),
        jnp.where(equality | now.on_lower, program.cap, 0),
    )


def _pivot(program: Quadratic, now: ActiveSet) -> ActiveSet:
    """Change one inactive row's multiplier as far as it can go."""
    eps = float(jnp.finfo(now.step.dtype).eps)
    unfinished = (now.multipliers != 0) & (abs(now.multipliers) < program.cap)
    urgency = abs(now.wanted) * jnp.where(
        unfinished, eps**-2, jnp.where(program.likely, 1 / eps, 1)
    )
    row = jax.lax.argmax(urgency, 0, jnp.int32)
    chosen, wanted = jnp.arange(urgency.size, dtype=row.dtype) == row, _take(now.wanted, row)
    now = now.replace(
        on_lower=jnp.where(chosen & (now.multipliers == 0), wanted > 0, now.on_lower),
        pivots=now.pivots + 1,
    )

    parts = matmul(now.basis, _take(program.rows, row))
    free = jnp.where(now.row_in < 0, parts, 0)
    square = matmul(free, free)
    independent = square > (ROUNDING_UNITS * eps) ** 2 * matmul(parts, parts)
    to_meet = jnp.where(independent, abs(wanted) / square, jnp.inf)

    # The active multipliers give way as the chosen one grows.
    active = now.slot_of >= 0
    rates = jnp.sign(wanted) * jnp.where(
        chosen, 1, jnp.where(active, -_take(parts, now.slot_of), 0)
    )
    least, most = _limits(program, now)
    limits = jnp.where(rates > 0, most, least)
    moving = chosen | (rates**2 > (ROUNDING_UNITS * eps) ** 2 * matmul(parts, parts))
    room = jnp.where(moving, (limits - now.multipliers) / rates, jnp.inf)
    blocker, to_limit = jax.lax.argmin(room, 0, jnp.int32), jnp.min(room)

    rounding = matmul(abs(rates), program.slack) + jnp.finfo(wanted.dtype).tiny
    repeats = ~independent & (abs(wanted) <= rounding)
    tilt = _take(program.tilt, row) ** 2
    repeats |= (square < tilt) & (wanted**2 < tilt * matmul(now.step, now.step))
    waiving = repeats | ~(jnp.minimum(to_meet, to_limit) < jnp.inf)
    joining = ~waiving & (to_meet <= to_limit)
    blocked = ~waiving & ~joining & (jnp.arange(room.size, dtype=row.dtype) == blocker)
    leaving = ~waiving & ~joining & (blocker != row)
    grown = now.multipliers + jnp.where(chosen & leaving, to_limit * rates, 0)

    slot = jnp.where(joining, jax.lax.argmax(abs(free), 0, jnp.int32), _take(now.slot_of, blocker))
    here = (jnp.arange(free.size, dtype=row.dtype) == slot) & (joining | leaving)
    joined = _joined(now.basis, parts, free, here, slot)
    left = _left(now.basis, now.row_in >= 0, here, slot)
    return now.replace(
        basis=jnp.where(joining, joined, jnp.where(leaving, left, now.basis)),
        row_in=jnp.where(here, jnp.where(joining, row, -1), now.row_in),
        slot_of=jnp.where(chosen & joining, slot, jnp.where(blocked, -1, now.slot_of)),
        multipliers=jnp.where(blocked, limits, grown),
        waived=(now.waived & ~leaving) | (chosen & waiving),
    )


def _joined(
    basis: jax.Array, parts: jax.Array, free: jax.Array, here: jax.Array, slot: jax.Array
) -> jax.Array:
    """The basis with a new row in `slot`. A reflection turns the other empty slots away from it."""
    square, pivot = matmul(free, free), _take(free, slot)
    length = jnp.sign(pivot) * jnp.sqrt(square)
    direction = matmul(free, basis)
    mirror = (direction + length * _take(basis, slot)) / (square + length * pivot)
    dual = direction / square
    return jnp.where(
        here[:, None], dual, basis - jnp.outer(free, mirror) - jnp.outer(parts - free, dual)
    )


def _left(basis: jax.Array, taken: jax.Array, here: jax.Array, slot: jax.Array) -> jax.Array:
    """The basis without the row in `slot`, whose dual vector joins the null space."""
    dual = _take(basis, slot)
    unit = dual / jnp.sqrt(matmul(dual, dual))
    overlaps = jnp.where(taken, matmul(basis, unit), 0)
    return jnp.where(here[:, None], unit, basis - jnp.outer(overlaps, unit))


def _take(array: jax.Array, index: jax.Array) -> jax.Array:
    """The entries at some indices. At −1 they mean nothing."""
    if not index.ndim:
        return jax.lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)
    return array.at[index].get(mode="clip", wrap_negative_indices=False)
