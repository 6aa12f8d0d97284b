"""`Monitor`: what to report about a run, and the text of the reports, written on the host."""

import dataclasses
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, TextIO

import jax
import numpy as np

from jaxvm.diagnostics.history import History
from jaxvm.machine.status import Status, for_dtype, is_success
from jaxvm.space.layout import Layout
from jaxvm.staging.records import PyTree, Record, static

Destination = Literal["stdout", "stderr"] | TextIO | Callable[[str], object] | None

BAR_WIDTH = 20
SECONDS_BETWEEN_BARS = 0.1

_HEADING = f"{'iteration':>9} {'evaluations':>11} {'f':>15} {'|g|':>10} {'step':>10}"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Monitor:
    """Reports on a run while it goes on, under `jit` and `vmap` too.

    Args:
        every: Report the first iteration, the last, and every `every`-th between them. 0 reports
            only the first and the last, and `None` reports none.
        detail: 0 gives the iteration, evaluations, f, ‖g‖ and step length. 1 adds x and g at the
            start, 2 adds x to every report, and 3 adds g too.
        bar: Draw one line that is updated in place, instead of a table.
        progress: Where those reports go: "stdout", "stderr", an open text file, a function that
            takes a line (such as `logger.info`), or `None` for silence.
        errors: Where the message of a failed run goes, with the same choices.

    >>> import jax.numpy as jnp, jaxvm
    >>> monitor = jaxvm.Monitor(every=None, errors="stdout")
    >>> result = jaxvm.minimize(jnp.cosh, 3.0, solver=jaxvm.LBFGS(max_iter=1), monitor=monitor)
    MAX_ITER: Stopped at the limit on iterations. Raise max_iter, and resume from result.state.
    """

    every: int | None = 1
    detail: int = 0
    bar: bool = False
    progress: Destination = "stdout"
    errors: Destination = "stderr"

    def __post_init__(self) -> None:
        if self.every is not None:
            _check_count("every", self.every, 2**31, "a number of iterations, 0 or None")
        _check_count("detail", self.detail, 4, "0, 1, 2 or 3")
        _check_destination("progress", self.progress)
        _check_destination("errors", self.errors)
        if not isinstance(self.bar, bool):
            raise TypeError(f"bar must be True or False, but is {self.bar!r}.")
        if self.bar and (self.detail or not self.every):
            raise ValueError(
                f"bar=True needs detail=0 and every=1 or more, but they are {self.detail} and "
                f"{self.every}. A bar is one line, which is redrawn as the run goes on."
            )

    @property
    def _shows_progress(self) -> bool:
        return self.every is not None and self.progress is not None


class Event(Record):
    """What the loop tells the host. Under `vmap`, every leaf has the batch's axes first."""

    ticket: Any  # which reporter it is for
    lane: Any  # the run's number in a batch, and the batch's size
    lanes: Any
    due: Any  # whether the row is to be reported
    first: Any
    row: History
    g: PyTree
    spent: Any  # the share that has been used of the limit on iterations or evaluations
    status: Any
    bad_index: Any
    last: bool = static()
    layout: Layout = static()


class Reporter:
    """Writes a monitor's reports."""

    def __init__(self, monitor: Monitor, advice: Mapping[Status, str]) -> None:
        self.monitor, self.advice = monitor, advice
        self._drawn_at, self._width = -np.inf, 0

    def report(self, event: Event) -> None:
        monitor = self.monitor
        if monitor.bar and monitor._shows_progress:
            self._draw_bar(event)
        for index in map(tuple, np.argwhere(event.due | event.last).tolist()):
            lane = jax.tree.map(lambda leaf, index=index: leaf[index], event)
            label = f"[{lane.lane:{len(str(lane.lanes - 1))}}] " if lane.lanes > 1 else ""
            if monitor._shows_progress and not monitor.bar:
                for line in _table_lines(lane, monitor.detail):
                    _write(monitor.progress, label + line)
            if lane.last and not is_success(lane.status):
                _write(monitor.errors, label + _failure(lane, self.advice))

    def _draw_bar(self, event: Event) -> None:
        now = time.monotonic()
        closing = event.last and np.any(event.lane == event.lanes - 1)
        if closing or now >= self._drawn_at + SECONDS_BETWEEN_BARS:
            # Spaces cover the end of a longer line.
            line = _bar(event).ljust(self._width)
            _write(self.monitor.progress, line, "\r", "\n" if closing else "")
            self._drawn_at, self._width = (-np.inf, 0) if closing else (now, len(line))


def _table_lines(event: Event, detail: int) -> Iterator[str]:
    row = event.row
    if event.first:
        yield _HEADING
    if event.due:
        yield f"{row.nit:9d} {row.nfev:11d} {row.fun:15.7e} {row.grad_norm:10.3e} {row.step:10.3e}"
        if detail >= (1 if event.first else 2):
            yield from _array_lines("x", row.x)
        if detail >= (1 if event.first else 3):
            yield from _array_lines("g", event.g)
    if event.last:
        status = Status(int(event.status)).name
        yield f"Ended as {status}, with nit={row.nit}, nfev={row.nfev} and f={row.fun:.7e}."


def _array_lines(name: str, tree: PyTree) -> Iterator[str]:
    """Each leaf by its name, under NumPy's print options."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        lead = f"    {name}{jax.tree_util.keystr(path)} = "
        yield from (lead + np.array2string(np.asarray(leaf), prefix=lead)).splitlines()


def _failure(event: Event, advice: Mapping[Status, str]) -> str:
    status, index = Status(int(event.status)), int(event.bad_index)
    place = "" if index < 0 else f" The first is for x{event.layout.locate(index)}."
    message = for_dtype(advice.get(status, status.message), event.layout.dtype)
    return f"{status.name}: {message}{place}"


def _bar(event: Event) -> str:
    """One bar for a whole batch, with the longest and the lowest of the runs now going on."""
    row, done = event.row, event.status != Status.RUNNING
    earlier, lanes = np.min(event.lane), np.max(event.lanes)
    filled = int(BAR_WIDTH * (earlier + np.sum(np.where(done, 1, event.spent))) / lanes)
    if lanes > 1:
        tail = f"{earlier + np.sum(done)}/{lanes} done"
    else:
        status = f"  {Status(event.status.item()).name}" if event.last else ""
        tail = f"|g| {row.grad_norm.item():.1e}{status}"
    return (
        f"[{'#' * filled:.<{BAR_WIDTH}}] nit {np.max(row.nit)}  nfev {np.max(row.nfev)}  "
        f"f {np.fmin.reduce(row.fun, axis=None): .6e}  {tail}"
    )


def _write(destination: Any, line: str, start: str = "", end: str = "\n") -> None:
    # The standard streams are looked up late, because notebooks and tests replace them.
    stream = getattr(sys, destination) if isinstance(destination, str) else destination
    if hasattr(stream, "write"):
        stream.write(start + line + end)
        if hasattr(stream, "flush"):
            stream.flush()
    elif stream is not None:
        stream(line)


def _check_count(name: str, value: Any, limit: int, wanted: str) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be {wanted}, but is {value!r}.")
    if not 0 <= value < limit:
        raise ValueError(f"{name} must be {wanted}, but is {value}.")


def _check_destination(name: str, value: Any) -> None:
    if value is None or (isinstance(value, str) and value in ("stdout", "stderr")):
        return
    if not (hasattr(value, "write") or callable(value)):
        raise TypeError(
            f'{name} must be "stdout", "stderr", an open text file, a function of a line or None, '
            f'but is {value!r}. For a path, pass open(path, "w").'
        )
    # An error on the way to a file would otherwise surface from inside the compiled loop.
    if hasattr(value, "write"):
        try:
            value.write("")
        except (OSError, TypeError, ValueError) as error:
            raise ValueError(f"{name} must be open for writing text, but is {value!r}.") from error
