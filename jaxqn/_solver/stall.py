"""Whether a solve is getting anywhere.

A run stalls when its search fails, its steps become negligible, or nothing has improved for
long. That may be the minimum, or a poor H. A check of the true curvature decides.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import barrier, select
from jaxqn._methods import Pair
from jaxqn._solver import rounding
from jaxqn._solver.measuring import Measures
from jaxqn._solver.state import ConvergenceState, Point, QNState

# Negligible steps in a row that make a stall. One or two happen by chance on the way.
_SMALL_STEPS = 3

# A step that gains this many roundings of f is as a rule followed by negligible ones.
_NEARLY = 16.0

# Iterations without improvement that make a stall: this many plus a quarter of those so far,
# since the gradient of a problem that takes long also takes long to halve.
_PATIENCE = 20

# A step that moved x by fewer rounding units than this is no reason to throw H away.
_RESTART_LENGTH = 1000.0


class StepInfo(NamedTuple):
    """The step with which an iteration ended."""

    pair: Pair
    moved: Array  # a step was accepted
    pair_is_reliable: Array  # and it says something about the curvature
    sizable: Array  # it was long enough to justify a restart
    decrease: Array
    relative_length: Array
    stalled: Array
    retried: Array  # the first trial was turned down


def assess_step(
    state: QNState, trial: Point, measures: Measures
) -> tuple[StepInfo, ConvergenceState]:
    """The step and the record after it, as if the search ended with this trial."""
    search, phase, old, eps = state.search, state.phase, state.convergence, state.setup.eps
    moved = search.accepted & ~search.failed & ~phase.starting
    f, grad_norm, x_norm = select(
        search.accepted,
        (trial.f, measures.grad_norm, measures.x_norm),
        (state.point.f, old.grad_norm, old.x_norm),
    )
    noise = rounding.value_noise(f, eps)
    outcome = state.setup.strategy.outcome(search, measures.slope)
    fall, length = state.point.f - f, outcome.relative_length
    decrease = jnp.where(jnp.abs(fall) > search.noise, fall, outcome.estimated_decrease)

    passed = state.check is not None and state.check.passed & state.check.stands(f)
    negligible = outcome.last_bits | (length == 0)
    if state.criteria.gtol is None:
        negligible |= (decrease <= eps * jnp.abs(f)) & (length <= eps**0.5)
        negligible |= phase.newton & passed & (length <= eps ** (2 / 3))
    moved, decrease, negligible = barrier((moved, decrease, negligible))
    small_steps = jnp.where(moved & negligible, old.small_steps + 1, 0)

    lower = phase.starting | (f < old.f_improved - noise)
    improved = lower | (grad_norm < old.grad_norm_improved / 2)
    lower, improved = barrier((lower, improved))
    without_improvement = jnp.where(improved, 0, old.steps_without_improvement + 1)
    stalled = (
        search.failed
        | (grad_norm == 0)
        | (small_steps >= jnp.where(passed | phase.newton, 1, _SMALL_STEPS))
        | (without_improvement >= _PATIENCE + state.nit // 4)
    )

    if state.check is not None and state.criteria.gtol is None and trial.root is None:
        # The first check need not wait: its Newton step does the work of the last iterations.
        nearly = (decrease <= _NEARLY * eps * jnp.abs(f)) | outcome.last_digits
        stalled |= moved & nearly & ~state.check.made
    stalled = barrier(stalled)
    # A start at zero says nothing of the units of x. The first step does.
    first_hint = (old.x_norm_start == 0) & (state.nit == 0) & (x_norm > 0)
    convergence = ConvergenceState(
        f_start=jnp.where(phase.starting, f, old.f_start),
        x_norm_start=old.x_norm_start,
        typical=jnp.where(first_hint, jnp.minimum(x_norm, 1), old.typical),
        f_improved=jnp.where(lower, f, old.f_improved),
        grad_norm_improved=jnp.where(improved, grad_norm, old.grad_norm_improved),
        steps_without_improvement=jnp.where(stalled, 0, without_improvement),
        small_steps=jnp.where(stalled, 0, small_steps),
        roughness=jnp.where(search.failed, outcome.roughness, old.roughness),
        grad_norm=grad_norm,
        x_norm=x_norm,
        alpha=jnp.where(moved, outcome.alpha, old.alpha),
    )
    sizable = length > _RESTART_LENGTH * eps
    reliable = barrier(moved & ~outcome.last_bits & ~(phase.newton & negligible))
    step = StepInfo(
        measures.pair, moved, reliable, sizable, decrease, length, stalled, outcome.retried
    )
    return step, convergence
