"""The driver's phase CHECK, which stands between a stall and a success.

x stays where it is while the check takes its probes. The stepper then tries the step that the
check has found. If the run stalls again with f no lower, the check's verdict stands.
"""

from dataclasses import replace
from typing import Any, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._bounds import Box
from jaxqn._check import Base, Check, Probe
from jaxqn._core.arithmetic import epsilon, largest
from jaxqn._core.lockstep import branch
from jaxqn._core.sharding import on_mesh
from jaxqn._core.status import Status
from jaxqn._solver import rounding, termination
from jaxqn._solver.divergence import Path, Trail, has_died_away
from jaxqn._solver.rows import ROW_ROUNDINGS
from jaxqn._solver.state import Phase, QNState


def is_due(state: QNState, stalled: Array, moved: Array) -> Array:
    """Whether this pass begins a check, or goes on with one.

    A run may be slow from a poor H, which a check corrects, or because x is running off.
    """
    slow = state.criteria.gtol is None and moved & (state.nfev >= state.next_check)
    if not state.setup.stepper.may_crawl:
        slow &= cast(Trail, state.trail).is_crawling(state.point.x, state.nfev)
    return state.is_in(Phase.CHECK) | ((stalled | slow) & ~state.done)


def advance(state: QNState, trial: Any, stalled: Array) -> QNState:
    """The state with its next probe as the trial, or with the check's step, or ended."""
    last = cast(Check, state.check)
    base, (x, f, *_) = _base(state), state.point
    g_next = state.feasible.finite_gradient(trial.x, trial.g)
    probe = Probe.of(*lax.stop_gradient((x, trial.x, base.g, g_next, trial.f - f)))
    check, s = last.advance(base, probe)
    bracket = state.search.bracket
    progress = on_mesh(state.progress.after_stall(stalled & bracket.failed, bracket.hi.change))
    state = replace(
        state, progress=progress, next_check=jnp.maximum(state.next_check, 2 * state.nfev)
    )

    def go_on() -> tuple[QNState, Array]:
        probing = replace(state, check=check, search=state.search.aimed_at(s))
        return replace(probing, phase=jnp.int32(Phase.CHECK)), jnp.bool_(False)

    def conclude() -> tuple[QNState, Array]:
        made, s = check.conclude(base)
        trail, point = cast(Trail, state.trail), lax.stop_gradient(state.point)
        path, inside = Path(state.nfev, state.nskip > 0), state.feasible.active(x) == 0
        trail = trail.checked(point, state.progress, made, path, inside)
        descending = replace(state, check=made, trail=trail, phase=jnp.int32(Phase.DESCEND))
        no_step = largest(jnp.abs(s) - state.setup.eps * jnp.abs(x)) <= 0
        # A crawl would go on for thousands of steps that gain next to nothing.
        futile = jnp.any(trail.crawled_off(point, made, state.nfev)) & made.promises_little(base)
        after = state.setup.stepper.follow(descending, s)
        perfect = cast(Check, after.check).passed & no_step
        return after, perfect | (trail.diverged & (has_died_away(f) | futile))

    state, perfect = branch(check.measured, conclude, go_on)
    final = stalled & last.is_final(f)
    status = termination.after_stall(state, jnp.where(final, last.passed, perfect))
    diverged = cast(Trail, state.trail).diverged & (status != Status.UNBOUNDED.value)
    status = jnp.where(diverged, Status.DIVERGED.value, status)
    return replace(state, status=jnp.where(final | perfect, status, state.status))


def _base(state: QNState) -> Base:
    (x, f, g, (value, _)), progress, box = state.point, state.progress, state.feasible
    eps = max(epsilon(x), epsilon(value))
    zero = rounding.size_of_zero(f, progress.f_start, progress.typical, eps)
    bounds = (box.lower, box.upper) if isinstance(box, Box) else None
    arrays = lax.stop_gradient((x, f, box.finite_gradient(x, g), bounds, progress.typical, zero))
    vanished = jnp.abs(f) < eps**1.5 * jnp.abs(progress.f_start)
    chord = cast(Trail, state.trail).chord(arrays[0])
    terms = state.duals.rounding / (ROW_ROUNDINGS * eps) if state.duals else None
    return Base(
        *arrays, state.setup.layout.precisions, eps, terms=terms, chord=chord, vanished=vanished
    )
