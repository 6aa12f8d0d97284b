"""A monitor or a history, looking on at the loop of evaluations.

A monitor's destinations stay on the host. The loop knows them only by a ticket, which is an
ordinary array, so a new monitor or a new file compiles nothing.
"""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.diagnostics.history import MAX_RECORDED_SIZE, History, Recorder, as_length
from jaxvm.diagnostics.monitor import Event, Monitor, Reporter
from jaxvm.machine import step
from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.method import Method
from jaxvm.machine.state import State
from jaxvm.machine.status import Status
from jaxvm.space import vectors
from jaxvm.staging.control import when
from jaxvm.staging.executables import is_under_trace
from jaxvm.staging.records import PyTree, Record, static

_reporters: dict[int, Reporter] = {}
_tickets = itertools.count()


class Watch(Record):
    """What the loop carries for its watchers."""

    length: jax.Array  # of the latest iteration's step
    shown: jax.Array  # the latest iteration to have been reported, or −1
    recorder: Recorder | None


class Watchers(Record):
    """What the loop needs to know of a monitor and a history."""

    ticket: Any  # None without a monitor
    every: Any  # None unless progress is reported
    detail: int = static()
    history_length: int = static()
    lane: Any = np.int32(0)  # under vmap, the number of this run, and how many there are
    lanes: Any = np.int32(1)

    def begin(self, method: Method, state: State, resumed: bool) -> Watch:
        watch = Watch(jnp.zeros((), state.layout.dtype), jnp.int32(-1), None)
        if self.history_length:
            first = _row(method, state, state.current, watch.length, _is_recorded(state))
            watch = watch.replace(recorder=Recorder.begin(first, self.history_length))
        return self._reported(method, watch, state, state.nfev > 0) if resumed else watch

    def note(self, method: Method, watch: Watch, before: State, state: State) -> Watch:
        """Account for one evaluation."""
        iterated = state.nit > before.nit
        length = jnp.where(iterated, method.step_length(before), watch.length)

        def record(recorder: Recorder) -> Recorder:
            return recorder.add(
                _row(method, state, step.iterate(state), length, _is_recorded(state))
            )

        if watch.recorder is not None:
            watch = watch.replace(
                recorder=when(iterated | (state.nfev == 1), record, watch.recorder)
            )
        # Under vmap, a finished lane goes on running this code and discards the outcome.
        return self._reported(method, watch.replace(length=length), state, ~before.done)

    def end(self, method: Method, watch: Watch, state: State) -> History | None:
        if self.ticket is not None:
            _send(_event(self, method, watch, state, state.nit > watch.shown, last=True))
        return None if watch.recorder is None else watch.recorder.rows

    def _reported(self, method: Method, watch: Watch, state: State, live: jax.Array) -> Watch:
        """Report the latest iteration, if it is due."""
        if (every := self.every) is None:
            return watch
        wanted = (watch.shown < 0) | ((every > 0) & (state.nit % jnp.maximum(every, 1) == 0))
        due = live & wanted & (state.nit > watch.shown) & ~state.done
        when(due, lambda _: _send(_event(self, method, watch, state, due, last=False)), None)
        return watch.replace(shown=jnp.where(due, state.nit, watch.shown))


def make_watchers(
    monitor: Monitor | None, history: bool | int, advice: Mapping[Status, str] | None = None
) -> Watchers | None:
    """Check `minimize`'s arguments. Run the solve within `dismissing` of what comes back.

    `advice` replaces the messages of some failures.
    """
    length = as_length(history)
    if monitor is not None and not isinstance(monitor, Monitor):
        raise TypeError(f"monitor must be a jaxvm.Monitor(...) or None, but is {monitor!r}.")
    if monitor is None or not (monitor._shows_progress or monitor.errors is not None):
        return Watchers(None, None, 0, length) if length else None
    ticket = next(_tickets)
    _reporters[ticket] = Reporter(monitor, advice or {})
    if monitor.every is None or monitor.progress is None:
        return Watchers(np.int32(ticket), None, 0, length)
    return Watchers(np.int32(ticket), np.int32(monitor.every), monitor.detail, length)


@contextlib.contextmanager
def dismissing(watchers: Watchers | None) -> Iterator[None]:
    """Wait for the reports. Traced code may run at any later time, so it keeps its ticket."""
    try:
        yield
    finally:
        if watchers is not None and watchers.ticket is not None:
            jax.effects_barrier()
            if not is_under_trace():
                del _reporters[int(watchers.ticket)]


def numbered(watchers: Watchers | None, inputs: PyTree) -> Watchers | None:
    """Tell each run its place in any batch over `inputs`, before the runs can take turns."""
    if watchers is None or watchers.ticket is None:
        return watchers
    lane, lanes = _number(jnp.int32(0), jnp.int32(1), inputs)
    return watchers.replace(lane=lane, lanes=lanes)


def _is_recorded(state: State) -> bool:
    return state.layout.size <= MAX_RECORDED_SIZE


def _row(
    method: Method, state: State, point: Evaluation, length: jax.Array, with_x: bool
) -> History:
    free = state.free_gradient(point)
    return History(
        nit=state.nit,
        nfev=state.nfev,
        fun=point.f,
        grad_norm=vectors.norm(method.tangent(state, free)),
        step=length,
        x=state.layout.unpack(point.x) if with_x else None,
    )


def _event(
    watchers: Watchers, method: Method, watch: Watch, state: State, due: jax.Array, *, last: bool
) -> Event:
    point = step.answer(state) if last else step.iterate(state)
    counts = jnp.stack([state.nit, state.nfev]).astype(jnp.float32)
    limits = jnp.stack([jnp.asarray(n, jnp.float32) for n in (method.max_iter, method.max_evals)])
    bad_index = state.method.first_bad_index()
    return Event(
        ticket=watchers.ticket,
        lane=watchers.lane,
        lanes=watchers.lanes,
        due=due,
        first=watch.shown < 0,
        row=_row(method, state, point, watch.length, with_x=watchers.detail > 0),
        g=state.layout.unpack_gradient(point.g) if watchers.detail else None,
        spent=jnp.max(counts / jnp.maximum(limits, 1)),
        status=state.status,
        bad_index=jnp.int32(-1) if bad_index is None else bad_index,
        last=last,
        layout=state.layout,
    )


def _receive(event: Event) -> None:
    event = jax.tree.map(np.asarray, event)
    if event.ticket.size:
        _reporters[int(event.ticket.flat[0])].report(event)


@jax.custom_batching.custom_vmap
def _number(lane: jax.Array, lanes: jax.Array, inputs: PyTree) -> tuple[jax.Array, jax.Array]:
    return lane, lanes


@_number.def_vmap
def _number_batch(size: int, _: Any, lane: jax.Array, lanes: jax.Array, inputs: PyTree) -> Any:
    """Number the runs as in a flattened batch. This is called for the innermost vmap first."""
    offsets = jnp.arange(size, dtype=jnp.int32).reshape(size, *[1] * lane.ndim) * lanes
    return _number(offsets + lane[None], size * lanes, inputs), (True, False)


@jax.custom_batching.custom_vmap
def _send(event: Event) -> None:
    jax.debug.callback(_receive, event)


@_send.def_vmap
def _send_batch(size: int, batched: list[Event], event: Event) -> tuple[None, None]:
    """Send the whole batch at once. JAX's own rule would compile a callback for each lane."""

    def spread(has_axis: bool, leaf: jax.Array) -> jax.Array:
        return leaf if has_axis else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

    _send(jax.tree.map(spread, batched[0], event))
    return None, None
