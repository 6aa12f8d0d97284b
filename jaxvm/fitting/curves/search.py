"""A descent from the user's start and, only if that ends badly, descents from others.

An end is bad if the descent failed or ran away, if the Jacobian is singular there, or if the
residuals are large and follow a pattern. The tries are then, in order: beside that end, which
leaves a saddle; from the user's start with a bold first step; and from guesses, which are scattered
on a logarithmic scale about that start or, as in basin hopping, about the lowest end. They stop at
a good end, or when they keep coming back to the lowest one. Together they are one method, which
asks for one evaluation at a time like any other.

With errors in x, distances can mislead far from the answer, since an upright line or a fast wave
comes near to every point. So every other further try begins with a descent that takes x as exact.

A parameter has run away if it has grown severalfold while χ² all but stood still, if its error has
grown too, and if nothing settles it at the end. A parameter that is merely redundant had a huge
error all along, and one that is only poorly determined does settle.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.fitting.curves.data import Data
from jaxvm.fitting.curves.losses import Loss
from jaxvm.fitting.curves.squares import Squares
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Proposal, Report, Setup
from jaxvm.machine.state import MethodState, State
from jaxvm.machine.status import Status, code, first_status, has, is_success
from jaxvm.methods.least_squares.gauss_newton import (
    FIRST_RADIUS,
    Descent,
    GaussNewton,
    Step,
    iterate_of,
)
from jaxvm.methods.least_squares.linearization import Linearization
from jaxvm.space.checks import NO_LIMIT
from jaxvm.space.feasible.polytope import enter
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.staging.control import select, when
from jaxvm.staging.records import Record, static

# A gain is negligible up to one point's part of χ², plus this share of the data's variation.
NEGLIGIBLE = 1e-3
# More than parameters wander along a flat valley, and less than float32 lets them run.
GROWTH = 3

FIRST, NUDGED, BOLD, SCATTERED = range(4)
# Evaluations for all further tries together.
BUDGET = 2000
# A descent that is still running away after so many evaluations is not just on a long way round.
LONG_RUN = 5000
# A curve that misses less than this share of the data's variation is right, if not perfect.
SLIGHT_MISS = 0.02

# MINPACK's first radius, which can leap a ridge that short steps would follow to infinity.
BOLD_RADIUS = 100
# Evaluations for each parameter, and one more, before a descent is set aside. If it still is the
# lowest when the tries are over, it goes on.
FIRST_SHARE, FURTHER_SHARE = 100, 20

GUESSES = 128
# So many guesses keep the signs of the user's start, and take nothing from the data.
MODEST = 6
# After those, one guess in so many is a hop from the lowest end.
HOP_EVERY = 3
# Where guesses were needed there are many minima, so a good end must survive so many short hops.
LAST_HOPS = 12
# A start other than 0 or 1 tells the parameter's unit, at least to within so many powers of ten.
DECADES = 5


class Milestone(Record):
    """The last step after which χ² was lower by more than a negligible gain."""

    f: jax.Array
    x: jax.Array
    origin: jax.Array  # where the step began
    errors: jax.Array  # there

    @classmethod
    def none(cls, x: jax.Array) -> "Milestone":
        far = jnp.full_like(x, jnp.inf)
        return cls(jnp.full((), jnp.inf, x.dtype), far, far, far)

    def after(
        self, point: Linearization, origin: jax.Array, errors: jax.Array, variation: jax.Array
    ) -> "Milestone":
        """The milestone once the descent has gone from `origin`, which had `errors`, to `point`."""
        # Constant data have no variation. For them the last half of the digits are negligible.
        digits = point.rounding**2 / float(jnp.finfo(point.f.dtype).eps)
        negligible = point.scatter**2 + jnp.maximum(NEGLIGIBLE * variation, digits)
        passed = Milestone(point.f, point.x, origin, errors)
        return select(point.f < self.f - negligible, passed, self)

    def runaways(self, end: Linearization, step: Step, region: Region) -> jax.Array:
        """Which parameters were on their way to infinity at the end, with `step` still to go."""
        x, rounding = end.x, end.rounding
        # One step may carry a rate to where it has no effect, and then it moves no more.
        inert = end.columns * abs(x) <= rounding
        earlier = jnp.where(inert, self.origin, self.x)
        # The last term keeps a parameter that is zero but for rounding from seeming to grow.
        grown = abs(x) > GROWTH * abs(earlier) + rounding * self.errors
        released = step.errors > GROWTH * self.errors
        play = abs(step.undamped) + rounding * step.errors
        unsettled = (step.flat > 0.01) | (play > 0.1 * abs(x))
        return grown & released & unsettled & jnp.isinf(region.room(x, x))


class End(Record):
    """Where a descent stopped, or was set aside."""

    point: Linearization
    status: jax.Array
    milestone: Milestone
    runaways: jax.Array
    isolated: jax.Array  # it is a success, and the Jacobian has full rank
    linear: jax.Array  # every parameter moved and the Jacobian did not, so no other end is lower


class Tally(Record):
    """What the descents so far have come to."""

    best: End
    trusted: jax.Array  # that is an isolated minimum, to which the user's own start led
    lowest: Evaluation  # of all the ends, which may be below a trusted one
    found: jax.Array  # the try that led there
    returns: jax.Array  # scattered guesses that have led to its χ² again
    confirming: jax.Array  # the best end is good, and only the last hops are left
    exploring: jax.Array
    deadline: jax.Array  # the count of evaluations at which exploring stops
    tries: jax.Array

    @classmethod
    def empty(cls, x: jax.Array) -> "Tally":
        zero, no, no_runaways = jnp.int32(0), jnp.bool(False), jnp.zeros(x.shape, bool)
        unknown = Linearization.unknown(x, x.dtype)
        nowhere = End(unknown, code(Status.RUNNING), Milestone.none(x), no_runaways, no, no)
        return cls(nowhere, no, Evaluation.unknown(x, x.dtype), zero, zero, no, ~no, zero, zero)

    @property
    def unfinished(self) -> jax.Array:
        return self.exploring | has(self.best.status, Status.RUNNING)

    @property
    def hopping(self) -> jax.Array:
        index = self.tries - SCATTERED
        due = (index >= MODEST) & (index % HOP_EVERY == 0)
        # From the end of a run to infinity, a hop would start so far out that no growth showed.
        return self.confirming | (due & self.best.isolated)


def compare(tally: Tally, end: End, variation: jax.Array) -> Tally:
    """Keep the lower end or, of two that are level, the one that says more."""
    best, tries = tally.best, tally.tries
    margin = _margin(best.point)
    feasible = ~_is_refused(end.status)
    lower = feasible & (end.point.f < best.point.f - margin)
    level = feasible & (abs(end.point.f - best.point.f) <= margin)
    # The user may have chosen that minimum, as one peak of several. Only a good end displaces it.
    allowed = ~tally.trusted | (tries == NUDGED) | _is_good(end, variation)
    better = (lower & allowed) | (level & (_rank(end) > _rank(best)))
    better |= (tries == FIRST) | ~tally.exploring
    lowest = tally.lowest
    record = (tries == FIRST) | (feasible & (end.point.f < lowest.f - margin))
    returned = feasible & (abs(end.point.f - lowest.f) <= margin)
    returned &= (tries >= SCATTERED) & ~tally.hopping
    return tally.replace(
        # With `select`, XLA would compile the decision anew for each field.
        best=when(better, lambda _: end, best),
        trusted=jnp.where(better, (tries == FIRST) & end.isolated, tally.trusted),
        lowest=select(record, lowest.replace(x=end.point.x, f=end.point.f), lowest),
        found=jnp.where(record, tries, tally.found),
        returns=jnp.where(record, 0, tally.returns + returned.astype(jnp.int32)),
        tries=tries + 1,
    )


def review(tally: Tally, nfev: jax.Array, max_evals: jax.Array, variation: jax.Array) -> Tally:
    """Decide whether to try again."""
    best, point = tally.best, tally.best.point
    # Half of what the first descent leaves is kept for one that was set aside.
    allowance = jnp.minimum(BUDGET, (max_evals - nfev) // 2)
    deadline = jnp.where(tally.tries == FIRST + 1, nfev + allowance, tally.deadline)
    # The more of the data an end misses, the more often it must be found before it is believed.
    needed = 3 + 20 * jnp.fmin(point.f / variation, 1)
    good = _is_good(best, variation)
    confirming = good & (tally.found >= SCATTERED) & (tally.tries <= tally.found + LAST_HOPS)
    over = (
        (good & ~confirming)
        | _is_refused(best.status)
        | (best.linear & is_success(best.status))
        | (point.f <= point.noise)
        | (tally.returns.astype(needed.dtype) >= needed)
        | ((nfev >= deadline) & (tally.tries > BOLD))
        | (tally.tries >= SCATTERED + GUESSES)
    )
    return tally.replace(
        exploring=tally.exploring & ~over, confirming=confirming, deadline=deadline
    )


def _conclude(tally: Tally, nfev: jax.Array) -> jax.Array:
    """The best end's status, or what is to be said if the evaluations ran out."""
    best = tally.best
    cut_short = has(best.status, Status.RUNNING)
    runaways = best.runaways & (~cut_short | (nfev >= LONG_RUN))
    # A singular end may be a saddle, until a try from beside it has come back.
    unchecked = tally.exploring & (tally.tries <= BOLD) & is_success(best.status) & ~best.isolated
    return first_status(
        (jnp.any(runaways), Status.NO_FINITE_MINIMUM),
        (cut_short | unchecked, Status.MAX_EVALS),
        (True, best.status),
    )


def _is_good(end: End, variation: jax.Array) -> jax.Array:
    point = end.point
    patterned = point.roughness < point.f / 2
    return end.isolated & ~(patterned & (point.f > SLIGHT_MISS * variation))


def _margin(point: Linearization) -> jax.Array:
    """Ends whose χ² differ by no more are level."""
    return point.noise + 0.01 * point.scatter**2


def _is_refused(status: jax.Array) -> jax.Array:
    return has(status, Status.NONFINITE_START) | (status >= Status.BAD_BOUNDS.value)


def _rank(end: End) -> jax.Array:
    """An isolated minimum says most; then a run to infinity, any success, and a plain failure."""
    lesser = jnp.where(jnp.any(end.runaways), 2, jnp.where(is_success(end.status), 1, 0))
    return jnp.where(end.isolated, 3, lesser)


class Outline(Record):
    """All that a fit needs of the data besides its evaluations. Their length does not show."""

    variation: jax.Array  # the χ² of the best constant
    spread: jax.Array  # the length of their weighted deviations from the mean
    likely: jax.Array  # values for the parameters

    @classmethod
    def of(cls, data: Data, x0: jax.Array, loss: Loss | None = None) -> "Outline":
        likely = _from_data(data, x0)
        if loss is None:
            spread = jnp.linalg.norm(data.weigh(data.y - jnp.mean(data.y)))
            return cls(data.variation(), spread, likely)
        # Beside the mean, one wild point would make every fit look good.
        middle = jnp.median(data.y.real).astype(data.y.dtype)
        spread = jnp.linalg.norm(loss.shrink(data.weigh(data.y - middle))[0])
        return cls(spread**2, spread, likely)


class Attempt(Record):
    """What is noted of a descent while it goes on."""

    start: jax.Array
    began: jax.Array  # the count of evaluations before it
    share: jax.Array  # how many it may take
    first_factor: jax.Array  # the Jacobian's, at the start
    origin: jax.Array  # the iterate before the last evaluation
    milestone: Milestone
    checked: jax.Array  # χ² when its pace was last judged


class Searching(Record, MethodState):
    """The search's own part of the state."""

    x0: jax.Array
    variation: jax.Array  # of the data
    descent: Descent
    attempt: Attempt
    tally: Tally
    x_is_exact: jax.Array | None  # for this descent, in a fit that has errors in x

    def region(self, state: State) -> Region:
        return self.descent.feasible

    def answer(self, state: State, usual: Evaluation) -> Evaluation:
        between_descents = (self.tally.tries > 0) & (state.nfev == self.attempt.began)
        return select(between_descents, self.tally.best.point, usual)

    def runaways(self, state: State) -> jax.Array:
        """Which parameters made the status `NO_FINITE_MINIMUM`."""
        return self.tally.best.runaways & has(state.status, Status.NO_FINITE_MINIMUM)


class Search(GaussNewton):
    """The best end that can be found within `max_evals`."""

    name: str = "curve_fit"
    outline: Outline
    has_x_errors: bool = static(default=False)

    def set_up(self, layout: Layout, x: jax.Array, region: Region) -> Setup:
        setup = super().set_up(layout, x, region)
        assert isinstance(setup.method, Descent)
        tally = Tally.empty(x)
        attempt = _attempt(tally, setup.x, jnp.int32(0))
        exact = jnp.bool(False) if self.has_x_errors else None
        return setup.replace(
            method=Searching(x, self.outline.variation, setup.method, attempt, tally, exact)
        )

    def begin(self, state: State) -> Any:
        return state.method.replace(descent=super().begin(_of_descent(state)))

    def observe(self, state: State, point: Evaluation) -> tuple[Any, Report]:
        descent, report = super().observe(_of_descent(state), point)
        attempt = state.method.attempt.replace(origin=state.current.x)
        return state.method.replace(descent=descent, attempt=attempt), report

    def propose(self, state: State) -> tuple[Any, Proposal]:
        search, point = state.method, iterate_of(state)
        descent, proposal = super().propose(_of_descent(state))
        attempt, spent = search.attempt, state.nfev - search.attempt.began
        origin, errors = select(
            spent == 1, (point.x, descent.step.errors), (attempt.origin, search.descent.step.errors)
        )
        attempt = attempt.replace(
            first_factor=jnp.where(spent == 1, point.factor, attempt.first_factor),
            milestone=attempt.milestone.after(point, origin, errors, search.variation),
        )
        due = spent % (point.x.size + 1) == 1
        ended = ~has(proposal.ending, Status.RUNNING) | (spent >= attempt.share)
        ended |= due & _is_hopeless(search.tally, attempt.checked, point.f)
        attempt = attempt.replace(checked=jnp.where(due, point.f, attempt.checked))
        carry = search.replace(descent=descent, attempt=attempt), proposal
        if search.x_is_exact is not None:
            carry = select(ended & search.x_is_exact, _with_x_free(state), carry)
            ended &= ~search.x_is_exact
        return when(
            ended | (state.nfev >= self.max_evals),
            lambda carry: self._try_again(state.replace(method=carry[0]), carry[1].ending),
            carry,
        )

    def _try_again(self, state: State, ending: jax.Array) -> tuple[Searching, Proposal]:
        """Close the descent, and open the next unless the search is over."""
        search, limit = state.method, jnp.asarray(self.max_evals, jnp.int32)
        tally = compare(search.tally, _end(state, ending), search.variation)
        tally = review(tally, state.nfev, limit, search.variation)
        going_on = tally.unfinished & (state.nfev < limit)
        status = first_status((~going_on, _conclude(tally, state.nfev)))
        if search.x_is_exact is not None:
            search = search.replace(x_is_exact=tally.exploring & (tally.tries % 2 == 0))

        start, region = self._next_start(tally, search.x0, state.region), state.region
        bold = tally.exploring & (tally.tries % 4 == BOLD)
        descent = Descent.at(start, region, jnp.where(bold, BOLD_RADIUS, FIRST_RADIUS))
        search = search.replace(
            descent=descent, attempt=_attempt(tally, start, state.nfev), tally=tally
        )
        return search, Proposal(start, status)

    def _next_start(self, tally: Tally, x0: jax.Array, region: Region) -> jax.Array:
        tries, best = tally.tries, tally.best.point
        x = jnp.where(tries >= SCATTERED, guess(tally, x0, self.outline.likely, region), x0)
        x = jnp.where(tries == NUDGED, _nudged(best), x)
        x = jnp.where(tally.exploring, x, best.x)
        return enter(region, jnp.where(region.is_fixed(x0), x0, x))


class BriefSearch(Search):
    """It makes no guesses, but only the tries from beside the first end and from the start."""

    def propose(self, state: State) -> tuple[Any, Proposal]:
        search, proposal = super().propose(state)
        return search.replace(tally=search.tally.replace(deadline=jnp.int32(0))), proposal


class Stages(Record):
    """What `Search` evaluates in a fit that has errors in x."""

    squares: Squares

    def evaluate(self, state: State) -> Linearization:
        data, exact = self.squares.data, state.method.x_is_exact
        errors = jax.tree.map(lambda each: jnp.where(exact, 0, each), data.x_sigma)
        return self.squares.replace(data=data.replace(x_sigma=errors)).evaluate(state)


def _with_x_free(state: State) -> tuple[Searching, Proposal]:
    """The second part of a try that began by taking x as exact."""
    search, start = state.method, state.current.x
    search = search.replace(
        descent=Descent.at(start, state.region, FIRST_RADIUS),
        attempt=_attempt(search.tally, start, state.nfev),
        x_is_exact=jnp.bool(False),
    )
    return search, Proposal(start, code(Status.RUNNING))


def _is_hopeless(tally: Tally, earlier: jax.Array, f: jax.Array) -> jax.Array:
    """Whether a further descent, at the pace from `earlier` to `f`, would not catch up in time.

    One that has caught up with an isolated minimum need not find its last digits again.
    """
    best = tally.best
    behind, margin = f - tally.lowest.f, _margin(best.point)
    behind = jnp.where(best.isolated & (abs(behind) <= margin), margin, behind)
    return tally.exploring & (tally.tries >= BOLD) & (FURTHER_SHARE * (earlier - f) < behind)


def _of_descent(state: State) -> State:
    return state.replace(method=state.method.descent)


def _attempt(tally: Tally, start: jax.Array, nfev: jax.Array) -> Attempt:
    share = jnp.where(tally.tries == FIRST, FIRST_SHARE, FURTHER_SHARE).astype(jnp.int32)
    onward = (tally.tries == NUDGED) | ~tally.exploring
    return Attempt(
        start=start,
        began=nfev,
        share=jnp.where(tally.exploring, share * (start.size + 1), NO_LIMIT),
        first_factor=jnp.zeros_like(tally.best.point.factor),
        origin=start,
        milestone=select(onward, tally.best.milestone, Milestone.none(start)),
        checked=jnp.full((), jnp.inf, start.dtype),
    )


def _end(state: State, status: jax.Array) -> End:
    point, step, attempt = iterate_of(state), state.method.descent.step, state.method.attempt
    runaways = attempt.milestone.runaways(point, step, state.region)
    isolated = is_success(status) & (jnp.sum(step.flat) < 0.5) & ~jnp.any(runaways)
    moved = (point.x != attempt.start) | state.region.is_fixed(point.x)
    linear = jnp.all(moved) & jnp.all(point.factor == attempt.first_factor)
    return End(point, status, attempt.milestone, runaways, isolated, linear)


def _nudged(point: Linearization) -> jax.Array:
    """A point near enough to share the basin of a minimum, and far enough to roll off a saddle."""
    reach = jnp.fmin(jnp.sqrt(point.f) / point.columns, _size(point.x))
    shares = np.linspace(0.1, 0.05, point.x.size) * (-1) ** np.arange(point.x.size)
    return point.x + shares.astype(reach.dtype) * reach


def guess(tally: Tally, x0: jax.Array, likely: jax.Array, region: Region) -> jax.Array:
    """The start times random factors, which widen from about 3 to about 100; or else a hop.

    Later guesses also change signs, and every other one takes some of its values from its row
    of `likely`, which is what `_from_data` gives.
    """
    index = jnp.maximum(tally.tries - SCATTERED, 0)
    factor, sign, source, depth = _take(_uniform(x0)[..., :4], index).T
    bold = index >= MODEST
    negative = (x0 < 0) ^ (sign < jnp.where(x0 == 0, 0.5, jnp.where(bold, 0.15, 0)))
    if region.box is not None:
        negative = (negative & (region.box.lower < 0)) | (region.box.upper <= 0)
    centre = jnp.where(negative, -1, 1) * _size(x0)
    centre = jnp.where(tally.hopping & (tally.lowest.x != 0), tally.lowest.x, centre)
    width = jnp.minimum(1 + index.astype(x0.dtype) / 8, 4.5)
    width = jnp.where(tally.confirming, 0.25, jnp.where(tally.hopping, 1, width))
    x = centre * jnp.exp(width * (2 * factor - 1))

    other = _take(likely, index // 2)
    credible = (_size(x0) == 1) | (abs(jnp.log10(_size(other) / _size(x0))) < DECADES)
    x = jnp.where(bold & ~tally.hopping & (index % 2 == 0) & (source < 0.75) & credible, other, x)
    if region.box is None:
        return x
    # A start on a bound tends to stay there, so a guess beyond one is drawn again inside.
    near, edge = region.box.clip(x0), region.box.clip(x)
    inside = jnp.where(near == edge, region.box.clip(2 * edge - x), near)
    return jnp.where(x == edge, x, edge + depth * (inside - edge))


def _from_data(data: Data, x0: jax.Array) -> jax.Array:
    """Most parameters are a height, a place on the x axis, a width along it, or a rate."""
    kind, first, second = np.moveaxis(_uniform(x0)[::2, :, 4:], -1, 0)

    def pick(values: jax.Array, share: np.ndarray) -> jax.Array:
        index = np.minimum((share * values.size).astype(np.int32), values.size - 1)
        return jnp.take(values.real.ravel(), index, mode="clip").astype(share.dtype)

    columns = [
        leaf for leaf in jax.tree.leaves(data.x) if leaf.size > 1 and leaf.dtype != bool
    ] or [data.y]
    place = pick(columns[0], first)
    width = _size(place - pick(columns[0], second)) * second
    along = jnp.where(kind < 0.5, place, jnp.where(kind < 0.75, width, 1 / width))
    return jnp.where(kind < 0.25, pick(data.y, first), along)


def _size(x: jax.Array) -> jax.Array:
    return jnp.where(x == 0, 1, abs(x))


def _uniform(x: jax.Array) -> np.ndarray:
    """Seven numbers in (0, 1) for each guess and parameter. NumPy has frozen this stream."""
    return (
        np.random.RandomState(0).uniform(size=(x.size, GUESSES, 7)).astype(x.dtype).swapaxes(0, 1)
    )


def _take(rows: jax.Array | np.ndarray, index: jax.Array) -> jax.Array:
    # A vmap over devices can gather only from an array that it batches as it does the index.
    return jnp.take(jnp.where(jnp.all(index >= 0), rows, 0), index, axis=0, mode="clip")
