"""Plain Gauss-Newton steps, d = −(JᵀJ)⁻¹g, for as long as a fit stays easy.

It is easy while JᵀJ is well conditioned, each step does what the linear model predicts, and the
predicted gain keeps falling. There is no safeguard: if a test fails, Levenberg-Marquardt goes on.
"""

from typing import NamedTuple

from jax import Array

from jaxqn._core import rounding
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import diagonal, divide, epsilon, in_norm, rsqrt
from jaxqn._core.control import switch
from jaxqn._core.engine import xp
from jaxqn._core.reduction import sums_and_max_norms
from jaxqn._descent import termination
from jaxqn._descent.state import DescentState, Phase
from jaxqn._least_squares import stationarity
from jaxqn._least_squares.stationarity import Prospect
from jaxqn._linalg.factors import solve_definite
from jaxqn._objectives.squares import Linearization
from jaxqn._solver.state import replace

# The decrease may differ from the prediction by this share. It is also about the rate at which
# Gauss-Newton converges, so a fit with a large Σrᵢ∇²rᵢ goes to the method that estimates it.
_MISMATCH = 0.25

# Nothing has tested the model before the first step, so it may move a variable by this many sizes.
_FIRST_REACH = 3.0


class NormalEquations(NamedTuple):
    """Those at the last accepted point."""

    A: Array  # JᵀJ
    free: Array  # the variables that are neither fixed nor pressed against a bound
    gain: Array  # what their step should take off f
    x_rounding: Array  # the square of what rounding x does to r
    perturbed: Array  # the last long step was perturbed by more than rounding

    @classmethod
    def start(cls, x: Array) -> "NormalEquations":
        A, zero = xp.zeros((x.size, x.size), x.dtype), xp.zeros((), x.dtype)
        return cls(A, xp.ones(x.size, bool), zero, zero, xp.bool_(False))

    def apply(self, v: Array) -> Array:
        """(JᵀJ)⁻¹v, in the free variables that r depends on. A few roundings keep it finite."""
        squares = xp.where(self.free, diagonal(self.A), 0)
        return _solve(self.A + xp.diag(10 * epsilon(v) * squares), v, squares > 0)[0]


class _Survey(NamedTuple):
    """What one pass over the variables tells of a trial, and of the step from it."""

    equations: NormalEquations
    regular: Array  # JᵀJ is well conditioned
    inside: Array  # the step stays within the bounds
    still: Array  # it would not change x
    grad_norm: Array
    length: Array  # the largest relative change in x, on the way to the trial


def tell(
    state: DescentState, last: NormalEquations, trial: Linearization, free: Array
) -> tuple[DescentState, NormalEquations, Array]:
    """The state and the equations after this trial, and whether the fit is still easy."""
    f, starting = trial.f, state.is_in(Phase.START)
    d, pivots = _solve(trial.matrix, -trial.g, free)
    found = _survey(state, last, trial, free, d, pivots)
    now, fall = found.equations, state.point.f - f
    noise = rounding.value_noise(f, state.setup.eps) + stationarity.value_rounding(
        f, last.x_rounding
    )
    prospect = Prospect(f, now.gain, last.gain, now.x_rounding, found.still, found.regular)
    minimum, step = prospect.proves_minimum(True), d
    if state.setup.check:
        now, norms = now._replace(perturbed=now.perturbed & ~starting), xp.sqrt(diagonal(now.A))
        blocked = stationarity.is_blocked(state.feasible, trial.x, f, free, norms)
        minimum = prospect.proves_minimum(now.perturbed & ~blocked)
        step, now = _perturbed(f, d, xp.where(free, pivots, xp.inf), now)
    easy = found.regular & found.inside & ~prospect.is_spent & (state.max_alpha(step) >= 1)
    arrived = replace(
        state, point=trial.point, progress=state.progress._replace(grad_norm=found.grad_norm)
    )

    def begin() -> tuple[DescentState, NormalEquations, Array]:
        begun = replace(arrived, progress=arrived.progress.started_at(f, starting))
        finite = xp.all(xp.isfinite(trial.x) & xp.isfinite(begun.gradient))
        status = termination.at_start(begun, finite, minimum)
        return _aimed(replace(begun, status=status), step, easy & _is_near(trial, d), now)

    def accept() -> tuple[DescentState, NormalEquations, Array]:
        progress = arrived.progress._replace(alpha=xp.ones_like(f))
        moved = replace(arrived, progress=progress, nit=state.nit + 1)
        decrease = xp.where(fall > noise, fall, last.gain)
        status = termination.after_step(moved, decrease, found.length, minimum)
        return _aimed(replace(moved, status=status), step, easy & (now.gain < last.gain / 2), now)

    reject = lambda: _aimed(state, d, xp.bool_(False), last)
    as_predicted = (xp.abs(fall - last.gain) <= _MISMATCH * last.gain + noise) & (now.gain < xp.inf)
    return switch(xp.where(starting, 2, as_predicted.astype(xp.int32)), reject, accept, begin)


def _aimed(
    state: DescentState, d: Array, easy: Array, equations: NormalEquations
) -> tuple[DescentState, NormalEquations, Array]:
    """If the fit is not `easy`, the method that takes over begins by evaluating x again."""
    phase = xp.where(easy, xp.int32(Phase.DESCEND), Phase.START.value)
    search = state.search._replace(d=xp.where(easy, d, 0))
    return replace(state, phase=phase, search=search), equations, easy | state.done


def _solve(A: Array, b: Array, free: Array) -> tuple[Array, Array]:
    identity = xp.eye(b.size, dtype=A.dtype)
    return solve_definite(xp.where(free[:, None] & free[None], A, identity), xp.where(free, b, 0))


def _survey(
    state: DescentState,
    last: NormalEquations,
    trial: Linearization,
    free: Array,
    d: Array,
    pivots: Array,
) -> _Survey:
    (x, _, g, _, A, *_), eps = trial, state.setup.eps
    squares = diagonal(A)  # of the columns' norms
    # Squaring J costs as many digits as the pivots have lost. Half must be left.
    regular = ~free | (pivots > eps**0.5 * squares + float(xp.finfo(x.dtype).tiny) / eps)
    still = xp.abs(d) <= epsilon(x) * xp.abs(x)
    tests = regular, ~state.feasible.blocks(x, d), still
    terms = (xp.where(free, a, 0) for a in (-g * d / 2, epsilon(x) ** 2 * squares * x * x))
    projected = state.feasible.projected_gradient(x, g)
    change = state.search.d / (xp.abs(state.point.x) + state.progress.typical)
    (gain, x_rounding, *failures), (grad_norm, length) = sums_and_max_norms(
        (*terms, *((~test).astype(x.dtype) for test in tests)), (projected, change)
    )
    x_rounding = stationarity.with_noise(x_rounding, trial)
    regular, inside, still = (count == 0 for count in failures)
    grad_norm = in_norm(projected, grad_norm, state.setup.norm)
    equations = NormalEquations(A, xp.broadcast_to(free, x.shape), gain, x_rounding, last.perturbed)
    return _Survey(equations, regular, inside, still, grad_norm, length)


def _is_near(trial: Linearization, d: Array) -> Array:
    """A variable at 0 has the size at which it alone would change r by ‖r‖."""
    natural = xp.sqrt(divide(2 * trial.f, diagonal(trial.matrix)))
    near = xp.abs(d) <= _FIRST_REACH * xp.where(trial.x == 0, natural, xp.abs(trial.x))
    # To change the sign of an amplitude would turn a peak that is off centre into a dip.
    return xp.all(near & ~(trial.linear & (trial.x * (trial.x + d) < 0)))


def _perturbed(
    f: Array, d: Array, pivots: Array, now: NormalEquations
) -> tuple[Array, NormalEquations]:
    """A long step, changed so that r changes along the weakest direction too."""
    length, perturbed = stationarity.perturbation(f, now.gain, now.x_rounding, now.perturbed)
    return d + length * arbitrary(d, 0) * rsqrt(pivots), now._replace(perturbed=perturbed)
