"""`multistart`: check the arguments, trace the objective once, and solve from every start."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, Mesh, NamedSharding

from jaxvm.derivatives.options import DEFAULT_DERIVATIVE, Implicit, check_derivative
from jaxvm.derivatives.rule import Conditions, with_derivatives
from jaxvm.diagnostics.digits import warn_of_lost_digits
from jaxvm.drivers.loop import Stop
from jaxvm.drivers.multistart.chunks import solve_in_chunks
from jaxvm.drivers.multistart.job import Job, count_starts, padded, solve_starts, tracing_for
from jaxvm.drivers.multistart.result import MultistartResult
from jaxvm.drivers.posing import DEFAULT_SOLVER, Posed, check_time_limit, pose
from jaxvm.machine.result import Result
from jaxvm.methods.solver import Solver
from jaxvm.objective.tracing import replay_objective
from jaxvm.space.any_start import amending_result, takes_any_start
from jaxvm.space.checks import as_size, as_switch, explains_keywords
from jaxvm.space.feasible.box import Bounds
from jaxvm.space.layout import as_parameters
from jaxvm.staging.debugging import suspends_debugging, wants_replay
from jaxvm.staging.lanes import Batching, check_batching
from jaxvm.staging.records import PyTree, is_traced, without_derivatives
from jaxvm.staging.sharding import replicated


@explains_keywords
@takes_any_start("starts", batched=True)
@suspends_debugging
def multistart(
    fun: Callable[..., Any],
    starts: PyTree,
    args: Any = (),
    *,
    solver: Solver = DEFAULT_SOLVER,
    bounds: Bounds | None = None,
    has_aux: bool = False,
    keep_state: bool = False,
    progress: bool = False,
    workers: int | None = None,
    mesh: Mesh | None = None,
    derivative: Implicit = DEFAULT_DERIVATIVE,
    batching: Batching = "auto",
    equalities: Callable[..., PyTree] | None = None,
    inequalities: Callable[..., PyTree] | None = None,
    stop: Stop | None = None,
    time_limit: float | None = None,
) -> MultistartResult:
    """Minimize `fun(x, *args)` from each of many starts.

    Args:
        fun, args, solver, bounds, has_aux, derivative, batching, equalities, inequalities, stop: As
            for `minimize`. All the runs share them.
        starts: A pytree like x, with the starts along a first axis of every leaf.
            `spread_starts` makes one.
        keep_state: Keep each run's state, for `hess_inv` or to resume from. It is many times
            larger than the answer.
        progress: Draw a bar on the standard error stream. Only outside `jit` and `vmap`.
        workers: How many threads to use, outside `jit` and `vmap`. The default is one for each
            core, or just one on an accelerator or if `fun` has a callback.
        mesh: The devices over which to divide the starts. The default is the mesh over which
            `starts` is already divided, if any.
        time_limit: Seconds for all the runs together, outside `jit` and `vmap` and on one device.
            A run that had not begun has `nfev` 0 and `fun` NaN.

    Returns:
        Every run, with `best` and `minima()`.

    >>> import jax.numpy as jnp, jaxvm
    >>> result = jaxvm.multistart(lambda x: (x**2 - 1) ** 2 + x / 4, jnp.linspace(-2, 2, 10))
    >>> print(f"{result.best.x:.2f}", len(result.minima()))
    -1.03 2
    """
    check_batching(batching)
    check_derivative(derivative)
    check_time_limit(time_limit)
    workers = None if workers is None else as_size("workers", workers)
    keep_state, progress = as_switch("keep_state", keep_state), as_switch("progress", progress)
    starts = _as_starts(starts)
    mesh = _mesh_of(starts) if mesh is None else mesh
    _check_options(mesh, workers)

    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), starts)
    args = args if mesh is None else replicated(args)

    def trace_job(apart: bool) -> tuple[Job, Posed]:
        with tracing_for(mesh, apart):
            posed = pose(
                fun,
                one,
                args,
                solver,
                bounds=bounds,
                has_aux=has_aux,
                equalities=equalities,
                inequalities=inequalities,
                stop=stop,
            )
            return Job.of(posed, has_aux, keep_state, batching, mesh, apart), posed

    try:
        job, posed = trace_job(apart=mesh is not None)
    except NotImplementedError:
        if mesh is None:
            raise
        # Code for `shard_map` cannot close over arrays on explicit axes.
        job, posed = trace_job(apart=False)
    still = without_derivatives((job, starts))
    if not is_traced(still):
        with amending_result(lambda runs: MultistartResult(**vars(runs))):
            runs = solve_in_chunks(still[0], still[1], workers, progress, time_limit)
        warn_of_lost_digits(fun, args, has_aux, posed.function, starts, runs)
    elif progress or workers not in (None, 1):
        raise ValueError(
            f"{'progress' if progress else 'workers'} needs Python to run the starts, but "
            "multistart is under jit or vmap. Call it outside: it compiles its own work."
        )
    else:
        runs = _solve_at_once(*still)

    if wants_replay() and not job.apart:
        replay_objective(posed.function, posed.layout, MultistartResult(**vars(runs)).best.x)

    def differentiable(run: Result, x0: PyTree) -> Result:
        region = job.problem(x0).region
        conditions = Conditions(posed.function, x0, posed.layout, region, general=posed.general)
        return with_derivatives(run, conditions, derivative)

    if is_traced((job, starts)):
        if job.apart:  # Such a trace holds only inside `shard_map`.
            job, posed = trace_job(apart=False)
        runs = jax.vmap(differentiable)(runs, replicated(starts))
    return MultistartResult(**vars(runs))


def _solve_at_once(job: Job, starts: PyTree) -> Result:
    count = count_starts(starts)
    size = count + -count % (1 if job.mesh is None else job.mesh.size)
    runs = solve_starts(job, padded(replicated(starts), size, jnp), count)
    return jax.tree.map(lambda leaf: leaf[:count], runs)


def _as_starts(starts: PyTree) -> PyTree:
    starts = as_parameters(starts, "starts")
    first = jax.tree.leaves(starts)[0]
    if isinstance(starts, list) and all(getattr(v, "shape", None) == first.shape for v in starts):
        raise ValueError(
            "starts is a list of arrays of one shape, which could be starts or parts of x. If they "
            "are starts, pass np.stack(starts). If they are parts, pass tuple(starts)."
        )
    for path, leaf in jax.tree.leaves_with_path(starts):
        if not leaf.ndim or leaf.shape[:1] != first.shape[:1]:
            raise ValueError(
                f"Every leaf of starts must have one entry for each start along its first axis, "
                f"but starts{jax.tree_util.keystr(path)} has shape {leaf.shape}"
                + ("" if leaf is first else f" and the first leaf has {first.shape}")
                + ". Make a list of starts into an array, or use jaxvm.spread_starts."
            )
    return starts


def _mesh_of(starts: PyTree) -> Any:
    for leaf in jax.tree.leaves(starts):
        sharding = jax.typeof(leaf).sharding if is_traced(leaf) else leaf.sharding
        if isinstance(sharding, NamedSharding) and any(sharding.spec[:1]):
            return sharding.mesh
    return None


def _check_options(mesh: Any, workers: int | None) -> None:
    if mesh is not None and not isinstance(mesh, Mesh | AbstractMesh):
        raise TypeError(f"mesh must be a mesh, as from jax.make_mesh, but is {mesh!r}.")
    if mesh is not None and workers not in (None, 1):
        raise ValueError(
            f"workers={workers} cannot be used with a mesh, whose devices are the workers. Leave "
            "it out."
        )
