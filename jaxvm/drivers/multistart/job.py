"""The solves of a batch of starts, on one device or over a mesh."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh, PartitionSpec

from jaxvm.drivers.loop import Problem, ValueAndGradient, solve
from jaxvm.drivers.posing import Posed, constrained
from jaxvm.machine.method import Evaluator, Method
from jaxvm.machine.result import Result
from jaxvm.space.feasible.region import Region
from jaxvm.staging.control import or_zeros
from jaxvm.staging.executables import bounded_jit
from jaxvm.staging.kernels.call import call_as_kernel
from jaxvm.staging.lanes import Batching
from jaxvm.staging.program import Program, trace
from jaxvm.staging.records import PyTree, Record, static
from jaxvm.staging.sharding import replicated


class Job(Record):
    """All that the runs have in common."""

    # x0 ↦ the prepared method, and its region less the box. A singular metric ties that to x0.
    prepare: Program
    value_and_grad: Program
    objective: Program | None  # only if it has an aux
    bounded: Region
    keep_state: bool = static()
    batching: Batching = static()
    mesh: Mesh | None = static()
    apart: bool = static()  # whether each device runs by itself, or all in step
    evaluator: Evaluator | None = None  # of general constraints
    stop: Program | None = None

    @classmethod
    def of(
        cls,
        posed: Posed,
        has_aux: bool,
        keep_state: bool,
        batching: Batching,
        mesh: Mesh | None,
        apart: bool,
    ) -> "Job":
        def prepare(x0: PyTree) -> tuple[Method, Region]:
            method, region = posed.method.prepare(posed.layout, x0, posed.bounded)
            return method, region.replace(box=None)

        return cls(
            prepare=trace(prepare, posed.layout.example()),
            value_and_grad=posed.gradient,
            objective=posed.function if has_aux else None,
            bounded=posed.bounded,
            keep_state=keep_state,
            batching=batching,
            mesh=mesh,
            apart=apart,
            evaluator=posed.evaluator,
            stop=posed.stop,
        )

    def problem(self, x0: PyTree, wanted: Any = None) -> Problem:
        """One that is not `wanted` is padding, and stops at once."""
        method, region = self.prepare(x0)
        if wanted is not None:
            method = method.replace(max_evals=jnp.where(wanted, method.max_evals, 1))
        gradient = constrained(ValueAndGradient(self.value_and_grad), self.evaluator)
        return Problem(method, region.replace(box=self.bounded.box), gradient, x0, stop=self.stop)

    def finished(self, result: Result) -> Result:
        """With its aux, which is zero if it never began, and with no state unless that is kept."""
        objective = self.objective
        aux = objective and or_zeros(result.nfev > 0, lambda: objective(result.x)[1])
        return result.replace(aux=aux, state=result.state if self.keep_state else None)


@bounded_jit
def solve_starts(job: Job, starts: PyTree, count: Any) -> Result:
    """Solve from each start. Those past the first `count` are padding, and stop at once."""
    wanted = jnp.arange(count_starts(starts), dtype=jnp.int32) < count
    if job.mesh is None:
        return _solve_here(job, starts, wanted)

    # Every device gets every answer, since their number need not divide among the devices.
    whole, axes = PartitionSpec(), job.mesh.axis_names
    if not job.apart:
        with tracing_for(job.mesh, apart=False):
            lanes = jax.reshard((starts, wanted), PartitionSpec(job.mesh.explicit_axes))
            return replicated(_solve_here(job, *lanes))

    @functools.partial(
        jax.shard_map, mesh=job.mesh, in_specs=whole, out_specs=whole, check_vma=False
    )
    def on_each_device(job: Job, lanes: PyTree) -> Result:
        share = len(lanes[1]) // jax.lax.axis_size(axes)
        first = jax.lax.axis_index(axes) * share
        own = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, first, share), lanes)
        return jax.lax.all_gather(_solve_here(job, *own), axes, tiled=True)

    return on_each_device(*replicated((job, (starts, wanted))))


def tracing_for(mesh: Mesh | None, apart: bool) -> contextlib.AbstractContextManager[Any]:
    """The context in which to trace the programs of a job."""
    if mesh is None:
        return contextlib.nullcontext()
    manual = dict.fromkeys(mesh.axis_names if apart else (), AxisType.Manual)
    return jax.sharding.use_abstract_mesh(mesh.abstract_mesh.update_axis_types(manual))


def count_starts(starts: PyTree) -> int:
    return jax.tree.leaves(starts)[0].shape[0]


def padded(starts: PyTree, size: int, numpy: Any) -> PyTree:
    """The starts, with the last repeated until there are `size`. `numpy` is NumPy or JAX's."""

    def pad(leaf: Any) -> Any:
        repeats = numpy.broadcast_to(leaf[-1:], (size - len(leaf), *leaf.shape[1:]))
        return numpy.concatenate([leaf, repeats])

    return starts if count_starts(starts) == size else jax.tree.map(pad, starts)


def _solve_here(job: Job, starts: PyTree, wanted: jax.Array) -> Result:
    lane = functools.partial(call_as_kernel, _solve_one, job, batching=job.batching)
    return jax.vmap(lane)(starts, wanted)


@jax.jit
def _solve_one(job: Job, x0: PyTree, wanted: jax.Array) -> Result:
    return job.finished(solve(job.problem(x0, wanted)))
