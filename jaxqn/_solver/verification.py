"""Whether the pattern or the Jacobian that a solve relies on is that of its function."""

from jax import Array

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import finite, max_norm
from jaxqn._core.control import rarely
from jaxqn._core.engine import xp
from jaxqn._core.status import Status, succeeded
from jaxqn._objectives.model import Model
from jaxqn._solver.state import QNState, replace

# The test is made this share of each variable away from x, where no slope is 0 or at a kink.
_BESIDE = 1e-2

# A row may be off by this share, as one from an integrator's sensitivities is, and by a third of
# its digits.
_SHARE = 1e-4

# An entry that is 0 because its terms cancel may hold this many roundings of the largest row.
_CANCELLED = 100.0

# Differences are trusted to this share, and to so many times the error that they have measured.
_DIFFERENCED, _ERRORS = 1e-3, 30.0


def verified(state: QNState, model: Model, first: Array) -> QNState:
    """It is tested after the `first` evaluation, and again before any success."""
    due = (first & ~state.done) | succeeded(state.status)
    wrong = rarely(due, lambda: _is_wrong(state, model), xp.bool_(False))
    return replace(state, status=xp.where(wrong, Status.INVALID_JACOBIAN.value, state.status))


def _is_wrong(state: QNState, model: Model) -> Array:
    """By one exact product, row by row."""
    x, eps = state.point.x, state.setup.eps
    size = xp.abs(x) + xp.where(x == 0, state.progress.typical, 0)
    inward = state.feasible.active(x)
    away = xp.where(inward != 0, -inward, arbitrary(x, 5))
    x = state.trial(_BESIDE * size * away)
    v = model.inwards(x, size * xp.abs(arbitrary(x, 6)))
    J = model.stored(x)[0]
    misfit, terms = xp.abs(J.times(v) - model.slope(x, v)), finite(J.absolute().times(xp.abs(v)))
    share, floor = max(eps ** (1 / 3), _SHARE), _CANCELLED * eps
    if not model.has_forward:  # so the slope is a difference
        error = _ERRORS * max(model.error, eps**0.5)
        share, floor = _DIFFERENCED + error, _DIFFERENCED**2 + error
    return xp.any(misfit > share * terms + floor * max_norm(terms))
