"""Running the starts from Python, in chunks: on every core, in bounded memory, with a bar.

A chunk runs in slices of time, so that Python can end it at any moment. Its starts come in groups,
whose lanes run together, and the groups run one after another. So all that a slice leaves
unfinished is one group: with sequential lanes, a single state.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxvm.diagnostics.monitor import BAR_WIDTH
from jaxvm.drivers import loop
from jaxvm.drivers.loop import Run
from jaxvm.drivers.multistart.job import Job, count_starts, padded, solve_starts
from jaxvm.drivers.stepping import Pace, Stepper, Supervisor, drive
from jaxvm.machine.result import Result
from jaxvm.machine.status import Status, has
from jaxvm.staging.control import branch, repeat
from jaxvm.staging.executables import (
    TURNS,
    Executable,
    bounded_jit,
    can_run_now,
    count_cores,
    shared_out,
)
from jaxvm.staging.kernels.call import call_as_kernel
from jaxvm.staging.lanes import Batch, run_together
from jaxvm.staging.packing import Packed
from jaxvm.staging.program import equations, has_callbacks
from jaxvm.staging.records import PyTree, Record

# The most lanes in one device's chunk: a CPU gains nothing by more, an accelerator does.
CPU_LANES, ACCELERATOR_LANES = 1024, 65_536
# The most memory for one device's chunk, if its lanes all run together.
CHUNK_BYTES = 2**30


def solve_in_chunks(
    job: Job, starts: PyTree, workers: int | None, progress: bool, time_limit: float | None
) -> Result:
    """Solve from starts whose values are known."""
    if job.mesh is not None:
        job = jax.device_put(job, NamedSharding(job.mesh, PartitionSpec()))
    starts = jax.tree.map(_on_host, starts)
    devices = _devices(job)
    on_cpu = all(device.platform == "cpu" for device in devices)
    # Collectives that start in different orders on different devices would wait for ever.
    if job.mesh is not None or len(devices) > 1:
        workers = 1
    elif workers is None:
        # The Python behind a callback may not expect to be called from two threads.
        workers = count_cores() if on_cpu and not has_callbacks(job) else 1
    total = count_starts(starts)
    share = -(-total // (workers * (1 if job.mesh is None else job.mesh.size)))
    together = _run_together(job, starts, share, on_cpu)
    turns = BAR_WIDTH if progress else 1 if together or workers == 1 else TURNS
    size = _chunk_size(job, starts, -(-share // turns), together, on_cpu)

    def chunk_at(first: int) -> tuple[PyTree, int]:
        chunk = jax.tree.map(lambda leaf: leaf[first : first + size], starts)
        return padded(chunk, size, np), count_starts(chunk)

    # JAX's settings belong to a thread, so the workers must not compile.
    example = chunk_at(0)[0]
    sliced = job.mesh is None and can_run_now(job)
    solver = _Sliced(job, example, together) if sliced else _Wholes(job, example, time_limit)
    answers = jax.tree.map(lambda v: np.empty((total, *v.shape[1:]), v.dtype), solver.answers)

    def work(supervisor: Supervisor, first: int) -> slice:
        chunk, count = chunk_at(first)
        result, place = solver.solve(chunk, count, supervisor), slice(first, first + count)
        for answer, leaf in zip(jax.tree.leaves(answers), jax.tree.leaves(result), strict=True):
            answer[place] = _on_host(leaf)[:count]
        return place

    bar, firsts = _Bar(total) if progress else None, range(0, total, size)
    with (
        Supervisor(time_limit) as supervisor,
        shared_out(functools.partial(work, supervisor), firsts, workers) as places,
    ):
        for place in places:
            if bar is not None:
                bar.add(answers.fun[place], answers.success[place])
    return supervisor.release(jax.device_put(answers))


class _Sliced:
    """It solves chunks like the example, and may serve several threads."""

    def __init__(self, job: Job, example: PyTree, together: bool) -> None:
        self.job, self.together, self.pace = job, together, Pace()
        self.blank = _blank.trace(job, example, together).out_info
        orders = np.zeros(5, np.int32)
        self.slice = Executable(_SLICE[together], job, example, orders, donated=self.blank)
        self.answers = self.blank[1]
        self.slice.wait()

    def solve(self, starts: PyTree, count: int, supervisor: Supervisor) -> Result:
        """Those past the first `count` are padding."""
        chunk, verdict = _Chunk(self, starts, count), supervisor.verdict
        return chunk.end(drive(chunk, supervisor) if verdict == Status.RUNNING else verdict)


class _Chunk(Stepper):
    def __init__(self, sliced: _Sliced, starts: PyTree, count: int) -> None:
        self._sliced, self._starts, self._count, self.pace = sliced, starts, count, sliced.pace
        self._carried = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), sliced.blank)
        self._group, self._fresh, self.goes_on = 0, True, True

    def take(self, count: int, verdict: Status = Status.RUNNING) -> int:
        """Any other verdict ends all the runs that are left."""
        sliced = self._sliced
        orders = np.array([self._group, self._fresh, count, self._count, verdict], np.int32)
        self._carried, report = sliced.slice(sliced.job, self._starts, orders, self._carried)
        self._group, self._fresh, left = report.block_until_ready().tolist()
        self.goes_on = self._group < (1 if sliced.together else self._count)
        return count - left

    def end(self, verdict: Status) -> Result:
        if self.goes_on:
            self.take(0, verdict)
        return self._carried[1]


class _Place(Record):
    group: jax.Array
    fresh: jax.Array  # whether that group is yet to begin
    left: jax.Array  # of the slice's evaluations
    run: Run
    answers: Result


def _slice(
    together: bool, job: Job, starts: PyTree, orders: jax.Array, carried: tuple[Packed, Result]
) -> tuple[tuple[Packed, Result], jax.Array]:
    group, fresh, allowed, count, verdict = orders
    size = count_starts(starts)

    def work(place: _Place) -> _Place:
        go_on = functools.partial(
            call_as_kernel, _go_on, job, place.fresh, place.left, verdict, batching="vectorized"
        )
        if together:
            wanted = jnp.arange(size, dtype=jnp.int32) < count
            run, answers, used = jax.vmap(go_on)(starts, wanted, place.run)
        else:
            x0 = jax.tree.map(lambda leaf: leaf[place.group], starts)
            run, answer, used = go_on(x0, np.True_, place.run)
            write = functools.partial(
                jax.lax.dynamic_update_index_in_dim, index=place.group, axis=0
            )
            answers = jax.tree.map(write, place.answers, answer)
        done = jnp.all(run.state.done)
        return _Place(
            place.group + done.astype(jnp.int32), done, place.left - used.max(), run, answers
        )

    def goes_on(place: _Place) -> jax.Array:
        may = (place.left > 0) | ~has(verdict, Status.RUNNING)
        return may & (place.group < (1 if together else count))

    last = repeat(
        goes_on, work, _Place(group, fresh > 0, allowed, carried[0].unpacked(), carried[1])
    )
    report = jnp.stack([last.group, last.fresh.astype(jnp.int32), last.left])
    return (Packed.of(last.run), last.answers), report


_SLICE = {together: functools.partial(_slice, together) for together in (False, True)}


@jax.jit
def _go_on(
    job: Job,
    fresh: jax.Array,
    count: jax.Array,
    verdict: jax.Array,
    x0: PyTree,
    wanted: jax.Array,
    run: Run,
) -> tuple[Run, Result, jax.Array]:
    """One lane, for up to `count` evaluations. Also gives its result, and how many it used."""
    problem = job.problem(x0, wanted)
    first = branch(fresh, lambda _: loop.begin(problem), run)
    run = loop.halted(loop.iterate(problem, first, count), verdict)
    return run, job.finished(loop.end(problem, run)), run.state.nfev - first.state.nfev


@functools.partial(bounded_jit, static_argnums=2)
def _blank(job: Job, starts: PyTree, together: bool) -> tuple[Packed, Result]:
    """Only its shapes are used."""

    def lane(x0: PyTree) -> tuple[Run, Result]:
        run = loop.begin(problem := job.problem(x0))
        return run, job.finished(loop.end(problem, run))

    runs, answers = jax.vmap(lane)(starts)
    return Packed.of(runs if together else jax.tree.map(lambda leaf: leaf[0], runs)), answers


class _Wholes:
    """As `_Sliced`, for several devices. A chunk that has begun runs to its end."""

    def __init__(self, job: Job, example: PyTree, time_limit: float | None) -> None:
        if time_limit is not None:
            raise ValueError(
                "multistart keeps a time_limit only on one device, with no debugging option of "
                "JAX's. Limit the solver's max_evals instead."
            )
        self._job, self._solve = (
            job,
            solve_starts.trace(job, example, np.int32(0)).lower().compile(),
        )
        self.answers = self._solve.out_info

    def solve(self, starts: PyTree, count: int, supervisor: Supervisor) -> Result:
        if (verdict := supervisor.verdict) == Status.RUNNING:
            return self._solve(self._job, starts, np.int32(count))
        result = jax.tree.map(_on_host, self._solve(self._job, starts, np.int32(0)))
        cut_short = result.status == Status.MAX_EVALS
        return result.replace(status=np.where(cut_short, verdict.value, result.status))


def _on_host(leaf: jax.Array) -> np.ndarray:
    if not leaf.is_fully_addressable and isinstance(leaf.sharding, NamedSharding):
        leaf = jax.device_put(leaf, NamedSharding(leaf.sharding.mesh, PartitionSpec()))
    return np.asarray(leaf)


def _devices(job: Job) -> set[jax.Device]:
    arrays = [leaf for leaf in jax.tree.leaves(job) if isinstance(leaf, jax.Array)]
    committed = {device for leaf in arrays if leaf.committed for device in leaf.devices()}
    return committed or jax.device_put(0).devices()


def _run_together(job: Job, starts: PyTree, lanes: int, on_cpu: bool) -> bool:
    program = job.value_and_grad
    covers = (False,) * len(program.constants) + (True,) * len(jax.tree.leaves(starts))
    return run_together(program.code.jaxpr, Batch(lanes, covers, None), job.batching, on_cpu)


def _chunk_size(job: Job, starts: PyTree, wanted: int, together: bool, on_cpu: bool) -> int:
    """A power of two for each device, so that few sizes are ever compiled."""
    limit = CPU_LANES if on_cpu else ACCELERATOR_LANES
    if together or job.keep_state:
        limit = min(limit, CHUNK_BYTES // _bytes_per_lane(job, starts))
    lanes = min(1 << (wanted - 1).bit_length(), 1 << (max(limit, 1).bit_length() - 1))
    return lanes * (1 if job.mesh is None else job.mesh.size)


def _bytes_per_lane(job: Job, starts: PyTree) -> int:
    """A rough guess: two states, and a few of the objective's largest arrays."""
    state = _first_state.eval_shape(job, jax.tree.map(lambda leaf: leaf[0], starts))
    arrays = [v.aval for each in equations(job.value_and_grad.code.jaxpr) for v in each.outvars]
    largest = max((getattr(array, "size", 0) for array in arrays), default=0)
    return 8 * (2 * sum(leaf.size for leaf in jax.tree.leaves(state)) + 4 * largest)


_first_state = jax.jit(lambda job, x0: loop.first_state(job.problem(x0)))


class _Bar:
    """One line on the standard error stream, redrawn after each chunk."""

    def __init__(self, total: int) -> None:
        self.total, self.done, self.failed, self.lowest = total, 0, 0, np.nan
        self._draw()

    def add(self, values: np.ndarray, success: np.ndarray) -> None:
        self.done += len(values)
        self.failed += int(np.count_nonzero(~success))
        self.lowest = np.fmin.reduce(values[success], initial=self.lowest)
        self._draw()

    def _draw(self) -> None:
        bar = "#" * (BAR_WIDTH * self.done // self.total)
        print(
            f"\r[{bar:.<{BAR_WIDTH}}] {self.done}/{self.total} starts  {self.failed} failed  "
            f"best f {self.lowest: .6e}",
            end="\n" if self.done == self.total else "",
            file=sys.stderr,
            flush=True,
        )
