"""Whether a solve is getting anywhere.

A run stalls when its line search fails, its steps become negligible, or nothing has improved for
long. That may be the minimum, or a poor H. A probe decides: one search by steepest descent in
relative units, which H cannot mislead. A run that stalls again with nothing gained is stuck.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import once, select
from jaxqn._solver import rounding
from jaxqn._solver.measuring import Measures
from jaxqn._solver.state import Point, QNState, Watch

# Negligible steps in a row that make a stall. One or two happen by chance on the way.
_QUIET_STEPS = 3

# Iterations without progress that make a stall: this many plus a quarter of those so far,
# since the gradient of a problem that takes long also takes long to halve.
_PATIENCE = 20

# A step of up to this many least steps only shuffles the last bits of x.
_LAST_BITS = 8

# Past a smooth minimum the slope keeps growing. Past a kink, or if the gradient is wrong, it
# stays near its old size, and does not reach this multiple.
_STEEP = 10.0

# A step that moved x by fewer rounding units than this is no reason to throw H away.
_RESTART_LENGTH = 1000.0


class Review(NamedTuple):
    """One finished search, reviewed."""

    watch: Watch
    moved: Array  # a step was accepted
    telling: Array  # and it says something about the curvature
    sizable: Array  # it was long enough to justify a restart
    gain: Array
    length: Array  # relative to x
    f: Array
    stalled: Array


def review(state: QNState, trial: Point, measures: Measures) -> Review:
    """Review the search as if it ended with this trial."""
    course, watch, line, eps = state.course, state.watch, state.course.line, state.setup.eps
    moved = state.search.accepted & ~state.search.failed & ~course.opening
    step = jnp.where(moved, state.search.step, 0)
    length = step * course.reach
    f, slope, grad_norm, size = select(
        state.search.accepted,
        (trial.f, measures.slope, measures.grad_norm, measures.size),
        (state.point.f, line.slope, watch.grad_norm, watch.size),
    )
    # Where the values are flat to rounding, the slopes still measure the gain.
    fall = state.point.f - f
    gain = jnp.where(jnp.abs(fall) > line.noise, fall, -step * (line.slope + slope) / 2)

    negligible = last_bits = step <= _LAST_BITS * line.min_step
    if state.limits.gtol is None:
        negligible |= (gain <= eps * jnp.abs(f)) & (length <= eps**0.5)
    moved, gain, negligible = once((moved, gain, negligible))
    quiet = jnp.where(moved & negligible, watch.quiet + 1, 0)

    noise = rounding.value_noise(f, eps)
    lower = course.opening | (f < watch.f_mark - noise)
    progress = lower | (grad_norm < watch.g_mark / 2)
    lower, progress = once((lower, progress))
    idle = jnp.where(progress, 0, watch.idle + 1)
    renewed = course.opening | (progress & ~negligible)
    stalled = (
        state.search.failed
        | (quiet >= _QUIET_STEPS)
        | (idle >= _PATIENCE + state.nit // 4)
        | (course.probing & negligible)
    )

    renewed, stalled = once((renewed, stalled))
    promised = -line.slope * rounding.probe_length(eps)
    smooth = (course.steepest >= -_STEEP * line.slope) | (promised <= 4 * noise * course.reach)
    # A start at zero says nothing of the units of x. The first step does.
    first_hint = (watch.size_start == 0) & (state.nit == 0) & (size > 0)
    watch = Watch(
        f_start=jnp.where(course.opening, f, watch.f_start),
        size_start=watch.size_start,
        typical=jnp.where(first_hint, jnp.minimum(size, 1), watch.typical),
        f_mark=jnp.where(lower, f, watch.f_mark),
        g_mark=jnp.where(progress, grad_norm, watch.g_mark),
        idle=jnp.where(stalled, 0, idle),
        quiet=jnp.where(stalled, 0, quiet),
        probed=(watch.probed | course.probing) & ~renewed,
        smooth=jnp.where(course.probing, smooth, watch.smooth),
        roughness=jnp.where(state.search.failed, state.search.long.rise, watch.roughness),
        grad_norm=grad_norm,
        size=size,
        step=jnp.where(moved, step, watch.step),
    )
    sizable = length > _RESTART_LENGTH * eps
    telling = once(moved & ~last_bits & (~course.probing | (renewed & sizable)))
    return Review(watch, moved, telling, sizable, gain, length, f, stalled)
