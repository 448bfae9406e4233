"""The phase CHECK, which stands between a stall and a success.

x stays where it is while the check takes its probes. The algorithm then tries the step that the
check has found. If the run stalls again with f no lower, the check's verdict stands.
"""

from typing import Any, cast

from jax import Array

from jaxqn._bounds import Box
from jaxqn._check import Base, Check, Probe
from jaxqn._core import rounding
from jaxqn._core.arithmetic import epsilon, largest, stop_gradient
from jaxqn._core.control import branch
from jaxqn._core.engine import xp
from jaxqn._core.sharding import on_mesh
from jaxqn._core.status import Status
from jaxqn._descent import termination
from jaxqn._descent.divergence import DivergenceMonitor, Path, has_died_away
from jaxqn._descent.state import DescentState, Phase
from jaxqn._objectives.rows import ROW_ROUNDINGS
from jaxqn._solver.state import replace


def is_due(state: DescentState, stalled: Array, moved: Array) -> Array:
    """Whether this pass begins a check, or goes on with one.

    A run may be slow from a poor H, which a check corrects, or because x is running off.
    """
    slow = state.criteria.gtol is None and moved & (state.nfev >= state.next_check)
    if not state.setup.algorithm.may_crawl:
        slow &= cast(DivergenceMonitor, state.monitor).is_crawling(state.point.x, state.nfev)
    return state.is_in(Phase.CHECK) | ((stalled | slow) & ~state.done)


def advance(state: DescentState, trial: Any, stalled: Array) -> DescentState:
    """The state with its next probe as the trial, or with the check's step, or ended."""
    last = cast(Check, state.check)
    base, (x, f, *_) = _base(state), state.point
    left = cast(DivergenceMonitor, state.monitor).has_left_check(state.progress)
    g_next = state.feasible.finite_gradient(trial.x, trial.g)
    probe = Probe.of(*stop_gradient((x, trial.x, base.g, g_next, trial.f - f)))
    check, s = last.advance(base, probe)
    bracket = state.search.bracket
    stall = on_mesh(state.stall.after_stall(stalled & bracket.failed, bracket.hi.change))
    state = replace(state, stall=stall, next_check=xp.maximum(state.next_check, 2 * state.nfev))

    def go_on() -> tuple[DescentState, Array]:
        probing = replace(state, check=check, search=state.search.aimed_at(s))
        return replace(probing, phase=xp.int32(Phase.CHECK)), xp.bool_(False)

    def conclude() -> tuple[DescentState, Array]:
        made, s = check.conclude(base)
        monitor, point = cast(DivergenceMonitor, state.monitor), stop_gradient(state.point)
        path, inside = Path(state.nfev, state.nskip > 0), state.feasible.active(x) == 0
        monitor = monitor.checked(point, state.progress, made, path, inside)
        descending = replace(state, check=made, monitor=monitor, phase=xp.int32(Phase.DESCEND))
        no_step = largest(xp.abs(s) - state.setup.eps * xp.abs(x)) <= 0
        # A crawl would go on for thousands of steps that gain next to nothing.
        futile = xp.any(monitor.crawled_off(point, made, state.nfev)) & made.promises_little(base)
        after = state.setup.algorithm.follow(descending, s)
        perfect = cast(Check, after.check).passed & no_step
        return after, perfect | (monitor.diverged & (has_died_away(f) | futile))

    state, perfect = branch(check.measured, conclude, go_on)
    final = stalled & last.is_final(f) & ~left
    status = termination.after_stall(state, xp.where(final, last.passed, perfect))
    diverged = cast(DivergenceMonitor, state.monitor).diverged & (status != Status.UNBOUNDED.value)
    status = xp.where(diverged, Status.DIVERGED.value, status)
    return replace(state, status=xp.where(final | perfect, status, state.status))


def _base(state: DescentState) -> Base:
    (x, f, g, _), progress, box = state.point, state.progress, state.feasible
    eps = max(epsilon(x), state.setup.value_eps)
    zero = rounding.size_of_zero(f, progress.f_start, progress.typical, eps)
    bounds = (box.lower, box.upper) if isinstance(box, Box) else None
    arrays = stop_gradient((x, f, box.finite_gradient(x, g), bounds, progress.typical, zero))
    vanished = xp.abs(f) < eps**1.5 * xp.abs(progress.f_start)
    chord = cast(DivergenceMonitor, state.monitor).chord(arrays[0])
    terms = state.duals.rounding / (ROW_ROUNDINGS * eps) if state.duals else None
    return Base(
        *arrays,
        state.setup.layout.precisions,
        eps,
        state.noise,
        terms=terms,
        chord=chord,
        vanished=vanished,
    )
