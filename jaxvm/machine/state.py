"""The state that every solver carries between evaluations."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxvm.machine.evaluation import Evaluation
from jaxvm.machine.status import Status, has
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector, where
from jaxvm.staging.records import Flag, Numbers, Record, static

# The phases. In the first three the method waits for an evaluation: to start there having learned
# nothing, to start there with all that it has learned, or to go on. In the rest it has paused.
STARTING, RESUMING, SEARCHING, AT_REST, STUCK, AT_HORIZON = range(6)

# A computed f is taken to be wrong by up to this many units in its last place.
ROUNDING_UNITS = 8


class Progress(Numbers):
    """What a run has gained, and how long ago."""

    record_f: jax.Array  # f and max |gᵢ|, when each last fell by a worthwhile amount
    record_g: jax.Array
    idle: jax.Array  # the share of its patience that the run has spent since either record
    fruitless: jax.Array  # restarts since either record
    settled: Flag  # a minimum was found, and f has not fallen since
    scatter: jax.Array  # the noise in f, if any has been measured
    restarts: jax.Array
    age: jax.Array  # iterations since the last of them
    finite_streak: jax.Array  # evaluations since the last that was not finite
    bottomless: Flag  # f has been −∞
    size: jax.Array  # the largest max |xᵢ| so far
    first_f: jax.Array
    horizon: jax.Array  # the size at which x has run away
    small_falls: jax.Array  # iterations in a row that met `ftol`
    small_steps: jax.Array  # and `xtol`


class Precision(Record):
    """The relative errors of f, which may come in a coarser dtype than the solver's."""

    rounding: jax.Array  # that assumed
    doubt: jax.Array  # that possible, if f is a small sum of large terms

    @classmethod
    def of(cls, value: jax.typing.DTypeLike, own: jax.typing.DTypeLike) -> "Precision":
        eps = max(float(jnp.finfo(dtype).eps) for dtype in (value, own))
        rounding = ROUNDING_UNITS * eps
        return cls(jnp.asarray(rounding, own), jnp.asarray(max(rounding, eps**0.6), own))


class Outlook(Numbers):
    """What a method expects of its step p from the iterate."""

    gain: jax.Array  # −g·p
    relative: jax.Array  # the largest change of a variable, as a share of its size
    scale: jax.Array  # how much f would change if every variable changed by its own size


class MethodState:
    """What anyone may ask of a method's own record, which is `state.method`."""

    # Whether it holds an H that a method can be `starting_with`.
    has_metric: ClassVar[bool] = False

    def region(self, state: "State") -> Region:
        """The feasible region that the run began with. Equal bounds may stand for `fixed`."""
        return Region(state.box)

    def pressed(self, state: "State", point: Evaluation) -> Vector:
        """The variables that the gradient holds on their bounds."""
        return False if state.box is None else state.box.blocks(point.x, -point.g)

    def confined(self, state: "State", x: Vector) -> Vector:
        """The nearest point within the bounds, for one that meets any linear constraints."""
        return x if state.box is None else state.box.clip(x)

    def inverse_hessian(self, state: "State") -> Any:
        """The estimate of H that users get as `hess_inv`."""
        raise NotImplementedError

    def inverse_curvatures(self) -> Vector:
        """A rough diagonal of H, from which the stopping test takes its scales."""
        raise NotImplementedError

    def latest_outlook(self) -> Outlook | None:
        """That of its step, if the method leaves its stopping test to `progress`."""
        return None

    def log_determinant(self) -> jax.Array | None:
        """That of H, if the method keeps it."""
        return None

    def needs_diagonal(self) -> jax.Array | bool:
        """Whether the method waits to be told H's diagonal."""
        return False

    def first_bad_index(self) -> jax.Array | None:
        """If the method takes a diagonal, the first element that it refused, or −1."""
        return None

    def answer(self, state: "State", usual: Evaluation) -> Evaluation:
        """The point to return, given the machine's choice."""
        return usual

    def advice(self, status: Status) -> str:
        """What to try after this ending, beyond what its own message says."""
        return ""

    def result_fields(self, answer: Any) -> dict[str, Any]:
        """Those of a `Result` that only some methods fill."""
        return {}


class State(Record):
    """All that a solver knows: an immutable pytree whose shapes and dtypes never change.

    `done`, `needs_diagonal`, `status`, `nit` and `nfev` are public. Read the rest through
    `solver.result(state)`.
    """

    trial: Vector  # where the next evaluation is wanted
    current: Evaluation  # the iterate
    best: Evaluation  # the lowest finite point seen, which need not have been an iterate
    box: Box | None
    method: Any  # the method's own record, a `MethodState`
    progress: Progress
    precision: Precision
    checks: Any  # the safeguards' own record, or None without them
    phase: jax.Array
    status: jax.Array
    nit: jax.Array
    nfev: jax.Array
    layout: Layout = static()
    solver_name: str = static()

    @property
    def done(self) -> jax.Array:
        """Whether the solve has ended, for any reason."""
        return ~has(self.status, Status.RUNNING)

    @property
    def needs_diagonal(self) -> jax.Array:
        """Whether `tell_diagonal` must come next. Only for `LBFGS(diagonal="ask")`."""
        return ~self.done & self.method.needs_diagonal()

    @property
    def starting(self) -> jax.Array:
        return self.phase < SEARCHING

    @property
    def paused(self) -> jax.Array:
        return self.phase > SEARCHING

    @property
    def region(self) -> Region:
        return self.method.region(self)

    @property
    def noise(self) -> jax.Array:
        """The change of f that is probably only rounding."""
        return jnp.maximum(self.precision.rounding * abs(self.current.f), self.progress.scatter)

    @property
    def doubt(self) -> jax.Array:
        """The change of f that may be only rounding, if f is a small sum of large terms."""
        return jnp.maximum(self.precision.doubt * abs(self.current.f), self.progress.scatter)

    def free_gradient(self, point: Evaluation | None = None) -> Vector:
        """The gradient at the iterate, or at `point`, less what presses against a bound."""
        point = point or self.current
        return point.g if self.box is None else where(self.method.pressed(self, point), 0, point.g)

    def asking(self, x: Vector) -> "State":
        """With x as the trial: within the bounds, and rounded to the parameters' dtypes."""
        return self.replace(trial=self.layout.round(self.method.confined(self, x)))

    def runaways(self) -> jax.Array:
        """Which variables made the status `NO_FINITE_MINIMUM`: those that the last trial moves."""
        moved = self.layout.to_flat(abs(self.trial - self.current.x) > 0)
        return moved & has(self.status, Status.NO_FINITE_MINIMUM)

    def __repr__(self) -> str:
        return f"<{self.solver_name} state of {self.layout.size} variables>"
