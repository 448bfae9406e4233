"""The optimality conditions of a constrained minimum, in w = (x, λ):

    G(w) = (∇f − Aᵀλ, limit − c) = 0  in the entries that are free.

Their Jacobian K is symmetric, and singular if active rows are redundant.
"""

from typing import NamedTuple, cast

from jax import Array

from jaxqn._bounds import Box
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, finite, indices, matmul, max_norm, two_norm
from jaxqn._core.control import at_once, fori_loop
from jaxqn._core.engine import xp
from jaxqn._implicit.options import Implicit
from jaxqn._implicit.regularity import RESOLVED
from jaxqn._linalg import Map, Spectrum, iteration_budget
from jaxqn._linalg.equilibration import SAMPLES
from jaxqn._linalg.minres import minres
from jaxqn._linalg.sampling import root_mean_square
from jaxqn._objectives.constrained import Constrained
from jaxqn._objectives.rows import Duals
from jaxqn._solver.state import QNState

# Up to here the factorisation costs less than the thousands of iterations that MINRES may need.
_DIRECT_UP_TO = 600

# Rounds of Ruiz's equilibration: of the Hessian alone, and then of all of K.
_OF_HESSIAN, _OF_ALL = 6, 10

# Redundant rows leave eigenvalues of up to this many rounding units.
REDUNDANT = 64.0

# A slack or multiplier under this share of the others counts as 0. In float32 it is eps^(2/3).
_ACCURACY = 1e-9


def upper_side(duals: Duals) -> Array:
    """The rows whose upper limit is the one that binds, or the nearer one."""
    (c, lower, upper), multipliers, _ = duals
    return (multipliers < 0) | ((multipliers == 0) & (upper - c < c - lower))


def slack(problem: Constrained, side: Array, x: Array) -> Array:
    """limit − c."""
    c, lower, upper = problem.rows(x)
    limit = xp.where(side, upper, lower)
    return xp.where(xp.isfinite(limit), limit, 0) - c


def conditions(problem: Constrained, side: Array, x: Array, multipliers: Array) -> Array:
    return xp.append(problem(x).g - problem.pull(x, multipliers), slack(problem, side, x))


class ActiveSet(NamedTuple):
    """Each field has an entry for each of w."""

    scale: Array  # in w / scale, the rows of K have a norm of about 1
    free: Array  # the variables that no bound holds, and the multipliers of the rows that bind
    weak: Array  # the variables and rows that are at a limit with a multiplier of 0
    is_x: Array

    @classmethod
    def of(cls, state: QNState, force: Array, K: Map, norms: Map | None = None) -> "ActiveSet":
        """`force` is the Lagrangian's gradient. `norms(s)`, of the rows of KS, saves sampling."""
        x, (rows, multipliers, _) = state.point.x, cast(Duals, state.duals)
        moves, binding = moving(state), (multipliers != 0) | (rows.lower == rows.upper)
        inside = moves & (state.feasible.active(x) == 0)
        scale = _equilibrated(K, norms, state, xp.append(moves, binding), inside)
        return cls._sorted(state, K, scale, xp.append(x, rows.c), xp.append(force, multipliers))

    def after(self, state: QNState, force: Array, K: Map, step: Array) -> "ActiveSet":
        """As it would be after this step in w."""
        (rows, multipliers, _), response = cast(Duals, state.duals), K(step)
        values = xp.append(state.point.x, rows.c) + xp.where(self.is_x, step, -response)
        pushes = xp.append(force, multipliers) + xp.where(self.is_x, response, step)
        return self._sorted(state, K, self.scale, values, pushes)

    @classmethod
    def _sorted(
        cls, state: QNState, K: Map, scale: Array, values: Array, pushes: Array
    ) -> "ActiveSet":
        """From x and c, and the multipliers of their bounds and limits."""
        (x, _, g, _), (rows, _, tolerance) = state.point, cast(Duals, state.duals)
        box = state.feasible if isinstance(state.feasible, Box) else Box(x - xp.inf, x + xp.inf)
        n, (lower, upper) = x.size, map(xp.append, box[:2], rows[1:])
        is_x = xp.arange(scale.size) < n
        moves = xp.pad(moving(state), (0, scale.size - n), constant_values=True)
        # A bound's multiplier scales as a row's value does, and a row's multiplier as a variable.
        unit, sizes = xp.where(is_x, scale, 1 / scale), xp.where(is_x & moves, values, 0)
        bending = xp.where(is_x, K(sizes * arbitrary(sizes, 0)), 0)
        accuracy = _accuracy(state.setup.eps)
        forces = max_norm(scale[:n] * finite(g)) + max_norm(scale * finite(bending))
        room = accuracy * max_norm(sizes / scale) * unit + xp.pad(tolerance, (n, 0))
        below, above = values - lower <= room, upper - values <= room
        # Stopping short of a bound leaves a gradient of about that gap, in scaled variables.
        gap = xp.where(is_x, xp.minimum(values - lower, upper - values) / scale, 0)
        pressed = ~(xp.abs(pushes) * unit <= accuracy * forces + 4 * gap)
        held = (pressed & (~is_x | xp.where(pushes > 0, below, above))) | (lower == upper)
        return cls(scale, moves & (held != is_x), moves & ~held & (below | above), is_x)

    def restricted(self, K: Map) -> Map:
        """The identity in the entries that are not free."""
        return lambda v: xp.where(self.free, K(xp.where(self.free, v, 0)), v)

    def matrix(self, K: Map) -> Array:
        return at_once(self.restricted(K), xp.eye(self.free.size, dtype=self.scale.dtype))

    def null_space(self, A: Array, eps: float) -> Array:
        """Columns that span the moves along the rows of A that bind, and columns of 0.

        Each row eliminates the column that changes it most. Only cancellation counts as 0, so
        neither a redundant row nor a variable that the rows determine depends on the units.
        """
        n = A.shape[1]
        binding = xp.argsort(~self.free[n:])
        unless_cancelled = lambda a, terms: xp.where(xp.abs(a) <= _accuracy(eps) * terms, 0, a)

        def eliminate(k: Array, Z: Array) -> Array:
            row = A[binding[k]]
            changes = unless_cancelled(matmul(row, Z), matmul(xp.abs(row), xp.abs(Z)))
            pivot = xp.argmax(xp.abs(changes))
            left = Z - xp.outer(Z[:, pivot], divide(changes, changes[pivot]))
            return unless_cancelled(left, xp.abs(Z))

        first = xp.diag(self.used_scale[:n])
        return fori_loop(0, xp.sum(self.free[n:]), eliminate, first)

    @property
    def used_scale(self) -> Array:
        return xp.where(self.free, self.scale, 0)

    def solver(self, K: Map, eps: float, options: Implicit) -> Map:
        """The solution of least scaled norm, in the free entries."""
        product, scale = self.restricted(K), self.used_scale
        if self.free.size <= _DIRECT_UP_TO if options.direct is None else options.direct:
            spectrum = Spectrum.of(self.matrix(K), scale, REDUNDANT * eps, eps)
            return lambda b: spectrum.solve(xp.where(self.free, b, 0), spectrum.weak)
        limits = options.rtol or eps**0.8, options.max_iter or iteration_budget(scale.size)
        scaled = lambda v: scale * product(scale * v)
        return lambda b: scale * minres(scaled, xp.where(self.free, scale * b, 0), *limits)

    def misses(self, K: Map, z: Array, b: Array, eps: float) -> Array:
        """Whether Kz = b fails, as where b asks for two redundant rows to move apart."""
        scale = self.used_scale
        residual, size = (two_norm(scale * xp.where(self.free, v, 0)) for v in (b - K(z), b))
        # A long z leaves its own rounding. Past that share, it is long because no answer exists.
        rounding = xp.minimum(REDUNDANT * eps * two_norm(divide(z, scale)), RESOLVED * size)
        return ~(residual <= eps ** (1 / 3) * size + rounding)

    def leaves(self, K: Map, z: Array, push: Array, eps: float) -> Array:
        """The weak ones that z takes off their limit or through it, when those move by `push`."""
        drift = xp.where(self.is_x, (z - push) / self.scale, (K(z) + push) * self.scale)
        size = max_norm(z / self.scale)
        return self.weak & ~(xp.abs(drift) <= eps**0.5 * size)


def _accuracy(eps: float) -> float:
    return max(eps ** (2 / 3), _ACCURACY)


def moving(state: QNState) -> Array:
    return ~xp.broadcast_to(state.fixed.entries(state.setup.layout), state.point.x.shape)


def _equilibrated(K: Map, norms: Map | None, state: QNState, used: Array, inside: Array) -> Array:
    """A variable with no curvature begins small, since it then soon grows to the size of its rows.

    A last round fits the rows to the variables that are `inside` their bounds.
    """
    x, n, last = state.point.x, state.point.x.size, _OF_HESSIAN + _OF_ALL
    is_x = indices(used.size) < n

    def improve(k: Array, scale: Array) -> Array:
        mask = xp.where(
            k == last, xp.pad(inside, (0, used.size - n)), used & (is_x | (k > _OF_HESSIAN))
        )
        own = xp.where(mask, scale, 0)
        sample = lambda j: finite(scale * K(own * arbitrary(scale, SAMPLES * k + j)))
        sizes = finite(scale * norms(own)) if norms else root_mean_square(sample, scale, SAMPLES)
        factor = divide(1.0, xp.where(is_x, xp.sqrt(sizes), sizes))
        straight = xp.where(is_x & (k == 0), state.setup.eps**0.25, 1)
        factor = xp.where((k == last) & is_x, 1, xp.where(sizes > 0, factor, straight))
        return scale * factor

    sizes = xp.abs(x) + state.progress.typical
    height = xp.abs(state.point.f) + max_norm(finite(state.point.g) * sizes)
    first = xp.append(
        sizes / xp.sqrt(xp.where(height > 0, height, 1)), xp.ones(used.size - n, x.dtype)
    )
    return fori_loop(0, last + 1, improve, first)
