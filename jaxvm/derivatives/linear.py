"""The linear system whose solution is the derivative of a minimum, and three ways to solve it.

Its matrix K is the Hessian of the Lagrangian in x and λ together. Over the free variables,

    [  H  −Aᵀ ] [u]
    [ −A   0  ] [μ] = rhs

Where A is at hand as a matrix, H is projected on its null space, and solved by Cholesky's method or
conjugate gradients. Where it would be too large, MINRES takes products with all of K.
Each gives zero for a zero right side whatever H is, and NaN if it cannot be trusted.

A symmetry makes H singular. In reverse mode the right side is the gradient of some quantity, and
the system has a solution just if that quantity is constant along the flat directions. Any solution
then gives its derivative. Forward mode cannot know the quantity, so it needs a regular H.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve

from jaxvm.derivatives.hessian import as_matrix
from jaxvm.derivatives.options import Implicit
from jaxvm.derivatives.preconditioner import PROBES, Preconditioner, nonzero
from jaxvm.derivatives.undefined import link
from jaxvm.space import vectors
from jaxvm.space.feasible.projector import Projector, evening_scale
from jaxvm.space.feasible.region import Region
from jaxvm.space.layout import Layout
from jaxvm.space.vectors import Vector, dot, fused_dot, noise, norm
from jaxvm.staging.control import repeat, select, when
from jaxvm.staging.linalg import matmul
from jaxvm.staging.program import Program, equations
from jaxvm.staging.records import Record, static

# A curvature within this many rounding errors of zero may be zero.
ROUNDING_UNITS = 4
ITERATIONS_PER_VARIABLE, MOST_ITERATIONS = 50, 20_000
# The chance that a random right side has too small a part in H's null space to be noticed.
CHANCE_OF_MISSING = 1e-3
# With a singular H, a residual may be so many times what the error in H explains, up to this share
# of the right side.
RESIDUAL_MARGIN, LARGEST_RESIDUAL = 10, 1e-2

# A right side, or (u, μ). The second part is `None` if the system has no matrix A.
Pair = tuple[Vector, Any]


class System(Record):
    """The matrix of the system, and what is known that helps to solve with it.

    For `Minres`, x has the multipliers after the variables, so that H is all of K.
    """

    solver: "type[Cholesky | Krylov]" = static()
    hessian_at: Program  # x ↦ (v ↦ Hv)
    x: Vector
    g: Vector
    face: Region  # on which the minimum lies: the variables on a bound count as fixed
    metric: Preconditioner | None  # for a Krylov method
    options: Implicit
    layout: Layout = static()
    eps: float = static()  # the relative rounding error in Hv

    @property
    def matrix(self) -> jax.Array | None:
        """A."""
        return None if self.face.constraints is None else self.face.constraints[0]


def solve(system: System, rhs: Pair) -> Pair:
    """Solve, in a way that is linear in `rhs`, and differentiable in everything."""
    if any(each.primitive.name == "new_ref" for each in equations(system.hessian_at.code.jaxpr)):
        return _solve_by_matrices(system, rhs)
    # Only `_multiply` is ever differentiated, so the solver may come from jit's cache.
    still = jax.lax.stop_gradient(system)
    solution = jax.lax.custom_linear_solve(
        lambda unknowns: _tied(_multiply(system, unknowns)),
        _tied(rhs),
        solve=lambda _, rhs: _solve(still, rhs, forward=True),
        transpose_solve=lambda _, rhs: _solve(still, rhs, forward=False),
        symmetric=True,
    )
    return _tied(solution)


def _solve_by_matrices(system: System, rhs: Pair) -> Pair:
    """JAX cannot compile a `custom_linear_solve` that holds a mutable array, so form both maps."""
    flat, unravel = ravel_pytree(rhs)

    def matrix_of(linear: Callable[[Pair], Pair]) -> jax.Array:
        column = jax.vmap(lambda unit: ravel_pytree(linear(unravel(unit)))[0], out_axes=1)
        return column(jnp.eye(flat.size, dtype=flat.dtype))

    matrix = matrix_of(functools.partial(_multiply, system))
    inverse = matrix_of(functools.partial(_solve, jax.lax.stop_gradient(system), forward=True))
    solution = jax.lax.custom_linear_solve(
        functools.partial(matmul, matrix),
        flat,
        solve=lambda _, v: jnp.where(jnp.all(v == 0), 0, matmul(inverse, v)),
        symmetric=True,
    )
    return unravel(solution)


def _tied(pair: Pair) -> Pair:
    """The same arrays, each of which seems to depend on all. This compiles to nothing.

    `custom_linear_solve` fails if it is differentiated in only some of its arrays.
    """
    if len(jax.tree.leaves(pair)) == 1:
        return pair
    nothing = jnp.where(False, link(pair), 0)
    return jax.tree.map(lambda v: v + nothing.astype(v.dtype), pair)


def _multiply(system: System, unknowns: Pair) -> Pair:
    step, multipliers = system.face.without_fixed(unknowns[0]), unknowns[1]
    top, bottom = system.hessian_at(system.x)(step), None
    if system.matrix is not None:
        top, bottom = top - matmul(multipliers, system.matrix), -matmul(system.matrix, step)
    return system.face.without_fixed(top), bottom


@functools.partial(jax.jit, static_argnames="forward")
def _solve(system: System, rhs: Pair, forward: bool) -> Pair:
    top, bottom = system.face.without_fixed(rhs[0]), rhs[1]
    solver = system.solver(system)
    projector = solver.projector
    if projector.inverse is None:
        (step, trusted), multipliers = solver.solve(top, check_rank=forward), None
    else:
        normal = -matmul(projector.inverse, bottom)
        tangent, trusted = solver.solve(top - solver.product(normal), check_rank=forward)
        step = normal + tangent
        multipliers = projector.multipliers(solver.product(step) - top)

    idle = (vectors.max_norm(top) == 0) & (bottom is None or jnp.all(bottom == 0))
    step, multipliers = jax.tree.map(
        lambda v: jnp.where(idle, 0, jnp.where(trusted, v, jnp.nan)), (step, multipliers)
    )
    return system.face.without_fixed(step), multipliers


def _is_consistent(residual: jax.Array, drift: jax.Array, eps: float) -> jax.Array:
    """Whether a singular system has a solution, as far as H is known.

    x is not quite the minimum, so the flat directions are slightly askew. `drift` is how much one
    more Newton step would change the residual. Both are lengths, over that of the right side.
    """
    return residual <= jnp.minimum(RESIDUAL_MARGIN * drift + eps**0.5, LARGEST_RESIDUAL)


class Cholesky:
    """The Hessian within the subspace, factored. A unit diagonal keeps units out of it."""

    def __init__(self, system: System) -> None:
        self.system, layout = system, system.layout
        self.free = layout.to_flat(~system.face.is_fixed(system.x))
        self.hessian = self._hessian_at(system.x)
        self.scale = _natural_scale(self.hessian, self.free, system.matrix)
        self.projector = Projector.onto(system.face, self.scale)

        # In these units the projector P is orthogonal. PHP + (I − P) is then regular if H is
        # regular within the subspace.
        self.projection = jnp.diag(self.free.astype(layout.dtype))
        if self.projector.inverse is not None:
            across = matmul(self.projector.inverse, self.projector.matrix)
            self.projection -= across * self.scale[None] / self.scale[:, None]
        self.reduced = self._reduce(self.hessian)

    def product(self, step: jax.Array) -> jax.Array:
        return matmul(self.hessian, step)

    def solve(self, rhs: Vector, check_rank: bool) -> tuple[Vector, jax.Array]:
        """The step within the subspace, and whether to trust it."""
        system, layout = self.system, self.system.layout
        if system.options.best_effort:
            inverse = jnp.linalg.pinv(self.reduced, hermitian=True)
            return self._unscaled(matmul(inverse, self._scaled(rhs))), jnp.bool(True)

        factor = jnp.linalg.cholesky(self.reduced), True
        newton = self._unscaled(cho_solve(factor, self._scaled(system.g)))
        # x is not quite the minimum, so H can be regular here and singular there, as in a curved
        # valley of minima. Then Newton's step takes away more than half of some curvature.
        ahead = self._reduce(self._hessian_at(system.x - newton))
        size = jnp.linalg.norm(self.hessian * self.scale[None] * self.scale[:, None], 1)
        rounding = jnp.asarray(ROUNDING_UNITS * system.eps, layout.dtype) * size
        margin = jnp.linalg.cholesky(ahead - self.reduced / 2 - rounding * self.projection)
        regular = jnp.all(jnp.isfinite(margin))
        # This makes the step wait its turn. In JAX 0.10, batched calls to LAPACK that run at the
        # same time can take all of XLA's threads, and deadlock.
        step = self._unscaled(cho_solve(factor, jnp.where(regular, self._scaled(rhs), 0)))
        if check_rank:
            return step, regular

        def singular(carry: tuple[Vector, jax.Array]) -> tuple[Vector, jax.Array]:
            # Unless it seems to depend on the carry, XLA moves the decomposition out of the loop.
            _, reduced = jax.lax.optimization_barrier((carry, self.reduced))
            return self._solve_singular(rhs, *jnp.linalg.eigh(reduced))

        return when(~regular, singular, (step, regular))

    def _solve_singular(
        self, rhs: Vector, curvatures: jax.Array, axes: jax.Array
    ) -> tuple[Vector, jax.Array]:
        """The step with no part along H's flat eigenvectors, and whether it solves the system."""
        system = self.system

        def divided(v: jax.Array, kept: jax.Array) -> jax.Array:
            return matmul(axes, jnp.where(kept, matmul(v, axes) / curvatures, 0))

        flat = abs(curvatures) <= system.eps ** (2 / 3) * curvatures[-1]
        newton = self._unscaled(divided(self._scaled(system.g), ~flat))
        # A curvature that is only what rounding leaves of the forces changes with x's last digits.
        x = system.layout.to_flat(system.x)
        blur = jnp.where(self.free, 16 * jnp.finfo(x.dtype).eps * noise(x, 0) * x, 0)
        beside = system.x - newton + system.layout.from_flat(blur)
        change = self._reduce(self._hessian_at(beside)) - self.reduced
        flat |= abs(jnp.sum(axes * matmul(change, axes), axis=0)) > abs(curvatures) / 2

        rhs = self._scaled(rhs)
        length = nonzero(norm(rhs))
        step = divided(rhs / length, ~flat)
        residual = norm(jnp.where(flat, matmul(rhs / length, axes), 0))
        consistent = _is_consistent(residual, norm(matmul(change, step)), system.eps)
        return self._unscaled(length * step), consistent & jnp.all(flat | (curvatures > 0))

    def _hessian_at(self, x: Vector) -> jax.Array:
        hessian = as_matrix(self.system.hessian_at, x, self.system.layout)
        return jnp.where(self.free[None] & self.free[:, None], hessian, 0)

    def _reduce(self, hessian: jax.Array) -> jax.Array:
        scaled = hessian * self.scale[None] * self.scale[:, None]
        if self.projector.inverse is not None:
            scaled = matmul(self.projection, matmul(scaled, self.projection))
        return scaled + (jnp.eye(len(scaled), dtype=scaled.dtype) - self.projection)

    def _scaled(self, rhs: Vector) -> jax.Array:
        return self.scale * self.system.layout.to_flat(self.projector.project_gradient(rhs))

    def _unscaled(self, step: jax.Array) -> Vector:
        return self.projector.project(self.system.layout.from_flat(self.scale * step))


def _natural_scale(hessian: jax.Array, free: jax.Array, matrix: jax.Array | None) -> jax.Array:
    """1/√Hᵢᵢ. A variable with no curvature of its own takes its scale from the constraints."""
    curvature = abs(jnp.diag(hessian))
    scale = jnp.where(curvature > 0, jax.lax.rsqrt(curvature), 0)
    otherwise = 1 if matrix is None else evening_scale(jnp.where(free, abs(matrix), 0), scale)
    return jnp.where(curvature > 0, scale, otherwise)


class Krylov(abc.ABC):
    """What the two iterative methods share: their limits, and their tests of a solution."""

    projector: Projector

    def __init__(self, system: System) -> None:
        self.system, self.product = system, system.hessian_at(system.x)
        limit = system.options.max_iter
        default = min(ITERATIONS_PER_VARIABLE * system.layout.size, MOST_ITERATIONS)
        self.max_iter = jnp.asarray(default if limit is None else limit, jnp.int32)

    @abc.abstractmethod
    def iterate(self, rhs: Vector, rtol: jax.Array, regular: bool) -> tuple[Vector, jax.Array]:
        """The solution, and whether its residual has fallen by `rtol`.

        Unless H must be `regular`, conjugate gradients also accept the least that a singular H
        allows. MINRES needs no such allowance, as no sign of a curvature stops it.
        """

    @abc.abstractmethod
    def random_rhs(self) -> Vector: ...

    def solve(self, rhs: Vector, check_rank: bool) -> tuple[Vector, jax.Array]:
        """The step within the subspace, and whether to trust it."""
        options, layout, eps = self.system.options, self.system.layout, self.system.eps
        default = 1e-10 if eps < 1e-10 else max(1e-5, eps)
        rtol = default if options.rtol is None else options.rtol
        step, trusted = self.iterate(rhs, jnp.asarray(rtol, layout.dtype), check_rank)
        if options.best_effort:
            return step, jnp.bool(True)
        if check_rank:
            # A singular system has no solution for a random right side.
            enough = max(CHANCE_OF_MISSING / math.sqrt(layout.size), default)
            trusted &= self.iterate(self.random_rhs(), jnp.asarray(enough, layout.dtype), True)[1]
        return step, trusted

    def attainable(self, rtol: jax.Array) -> jax.Array:
        """A limit for the true residual. The recurrence's own goes on falling below rounding."""
        return jnp.maximum(2 * rtol, self.system.eps ** (1 / 3))

    def free_product(self, step: Vector) -> Vector:
        face = self.system.face
        return face.without_fixed(self.product(face.without_fixed(step)))


class _Conjugate(Record):
    """The loop's carry. Sizes are squares of the residual r in the metric M: rᵀMr."""

    step: Vector
    residual: Vector
    direction: Vector
    size: jax.Array
    count: jax.Array
    sound: jax.Array  # nothing has shown H to be singular or indefinite
    best: tuple[Vector, jax.Array] | None  # the best step and its size, where H may be singular


class ConjugateGradients(Krylov):
    """Within the subspace, preconditioned by the solver's own metric."""

    def __init__(self, system: System) -> None:
        assert system.metric is not None
        super().__init__(system)
        self.metric = system.metric.checked_against(self.free_product)
        self.projector = Projector.onto(system.face, self.metric.scale)

    def random_rhs(self) -> Vector:
        return self.metric.random_rhs(0)

    def iterate(self, rhs: Vector, rtol: jax.Array, regular: bool) -> tuple[Vector, jax.Array]:
        best_effort, eps = self.system.options.best_effort, self.system.eps
        rhs, direction, length = self._normalized(rhs)
        zero, size = vectors.full_like(rhs, 0), dot(rhs, direction)
        best = (zero, size) if best_effort or not regular else None
        last = repeat(
            lambda it: it.sound & (it.size > rtol**2) & (it.count < self.max_iter),
            self._advance,
            _Conjugate(zero, rhs, direction, size, jnp.int32(0), jnp.bool(True), best),
        )
        # With a singular H the residual falls to its part along the flat directions, then grows.
        step = last.step if last.best is None else last.best[0]
        if best_effort:
            return length * select(last.sound, last.step, step), last.sound

        here, ahead = self._within(self.product(step)), self._within(self._ahead(step))
        residual = self._length(rhs - here)
        solved = last.sound & (abs(last.size) <= rtol**2) & (residual <= self.attainable(rtol))
        if not regular:
            solved |= _is_consistent(residual, self._length(ahead - here), eps)
        # x is not quite the minimum, so H can be regular here and singular there. Then a step
        # toward it takes away more than half of the curvature.
        return length * step, solved & (dot(step, ahead) >= dot(step, rhs) / 2)

    def _advance(self, it: _Conjugate) -> _Conjugate:
        change = self._within(self.product(it.direction))
        curvature = fused_dot(it.direction, change)
        distance = it.size / curvature
        step, residual = it.step + distance * it.direction, it.residual - distance * change
        descent = self._precondition(residual)
        size = fused_dot(residual, descent)
        # The size starts at 1, and can grow by no more than the condition number.
        sound, best = size < self.system.eps**-2, it.best
        if not self.system.options.best_effort:
            sound &= curvature > 0
        if best is not None:
            best = select(sound & (size < best[1]), (step, size), best)
        direction = descent + size / it.size * it.direction
        return _Conjugate(step, residual, direction, size, it.count + 1, sound, best)

    def _within(self, rhs: Vector) -> Vector:
        return self.projector.project_gradient(rhs)

    def _precondition(self, rhs: Vector) -> Vector:
        return self.projector.project(self.metric(rhs))

    def _length(self, rhs: Vector) -> jax.Array:
        return jnp.sqrt(abs(dot(rhs, self._precondition(rhs))))

    def _normalized(self, rhs: Vector) -> tuple[Vector, Vector, jax.Array]:
        """r and Mr, divided by the length that makes rᵀMr = 1 so that nothing overflows."""
        rhs = self._within(rhs)
        largest = nonzero(vectors.max_norm(rhs))
        rhs = rhs / largest
        descent = self._precondition(rhs)
        length = nonzero(jnp.sqrt(dot(rhs, descent)))
        return rhs / length, descent / length, largest * length

    @functools.cached_property
    def _ahead(self) -> Program:
        """v ↦ Hv, after the multiple of −Mg that comes nearest to Newton's step."""
        _, direction, length = self._normalized(self.system.g)
        curvature = dot(direction, self.product(direction))
        step = jnp.where(curvature > 0, length / curvature, 0) * direction
        return self.system.hessian_at(self.system.x - step)


class Minres(Krylov):
    """For all of K, which is indefinite, in units that give its rows like lengths."""

    def __init__(self, system: System) -> None:
        assert system.metric is not None
        super().__init__(system)
        self.projector, self.variables = Projector.onto(system.face), system.metric.diagonal.size
        self.scale = system.face.without_fixed(self._units(system.metric))

    def solve(self, rhs: jax.Array, check_rank: bool) -> tuple[jax.Array, jax.Array]:
        step, trusted = super().solve(self.scale * rhs, check_rank)
        return self.scale * step, trusted

    def random_rhs(self) -> jax.Array:
        # Redundant constraints make K singular too, but leave x determined.
        is_variable = jnp.arange(self.scale.size) < self.variables
        return self.system.face.without_fixed(jnp.where(is_variable, noise(self.scale, 0), 0))

    def iterate(self, rhs: jax.Array, rtol: jax.Array, regular: bool) -> tuple[Vector, jax.Array]:
        def scaled(v: jax.Array) -> jax.Array:
            return self.scale * self.free_product(self.scale * v)

        length = nonzero(norm(rhs))
        step, converged = _minres(scaled, rhs / length, rtol, self.max_iter)
        return length * step, converged & (
            norm(rhs / length - scaled(step)) <= self.attainable(rtol)
        )

    def _units(self, metric: Preconditioner) -> jax.Array:
        """Those in which H's rows have about length 1, and then so have A's."""
        size, count = self.variables, self.system.layout.size - self.variables

        def columns(v: jax.Array) -> jax.Array:
            return self.free_product(jnp.pad(v, (0, count)))

        def add_probe(seed: jax.Array, rows: jax.Array) -> jax.Array:
            return jnp.hypot(rows, columns(units * jnp.sign(noise(units, seed))))

        units = metric.checked_against(lambda v: columns(v)[:size]).scale
        rows = jax.lax.fori_loop(0, PROBES, add_probe, jnp.pad(0 * units, (0, count))) / PROBES**0.5
        typical = jnp.sqrt(nonzero(norm(units * rows[:size]) / math.sqrt(size)))
        return jnp.concatenate([units / typical, typical / nonzero(rows[size:])])


class _Lanczos(Record):
    """The loop's carry. Each pair has the newer last."""

    vectors: tuple[jax.Array, jax.Array]  # of the Krylov basis
    coupling: jax.Array  # between those two
    cosines: tuple[jax.Array, jax.Array]  # of the rotations that make its matrix triangular
    sines: tuple[jax.Array, jax.Array]
    directions: tuple[jax.Array, jax.Array]
    step: jax.Array
    residual: jax.Array  # its length, with a sign
    count: jax.Array


def _minres(
    product: Callable[[jax.Array], jax.Array], rhs: jax.Array, rtol: jax.Array, limit: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Paige and Saunders's method (1975), for a right side of length 1 or 0."""

    def advance(now: _Lanczos) -> _Lanczos:
        (older, vector), (c0, c1), (s0, s1) = now.vectors, now.cosines, now.sines
        image = product(vector) - now.coupling * older
        diagonal = dot(vector, image)
        image -= diagonal * vector
        coupling = jnp.sqrt(dot(image, image))
        # The new column, after the two earlier rotations.
        top, middle = s0 * now.coupling, s1 * diagonal + c0 * c1 * now.coupling
        bottom = c1 * diagonal - c0 * s1 * now.coupling
        pivot = jnp.hypot(bottom, coupling)
        cosine, sine = bottom / nonzero(pivot), jnp.where(pivot > 0, coupling / pivot, 1)
        direction = (vector - top * now.directions[0] - middle * now.directions[1]) / nonzero(pivot)
        return _Lanczos(
            vectors=(vector, image / nonzero(coupling)),
            coupling=coupling,
            cosines=(c1, cosine),
            sines=(s1, sine),
            directions=(now.directions[1], direction),
            step=now.step + cosine * now.residual * direction,
            residual=-sine * now.residual,
            count=now.count + 1,
        )

    zeros, zero = jnp.zeros_like(rhs), jnp.zeros_like(rtol)
    pairs = (zero + 1, zero + 1), (zero, zero), (zeros, zeros)
    last = repeat(
        lambda now: (abs(now.residual) > rtol) & (now.count < limit),
        advance,
        _Lanczos((zeros, rhs), zero, *pairs, zeros, norm(rhs), jnp.int32(0)),
    )
    return last.step, abs(last.residual) <= rtol
