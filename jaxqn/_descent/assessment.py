"""What an accepted step amounts to: whether it can be learnt from, and whether the run stalled."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxqn._core.arithmetic import epsilon, max_norm
from jaxqn._core.control import cheap_switch
from jaxqn._core.engine import xp
from jaxqn._core.rounding import LAST_DIGITS, ROUNDINGS
from jaxqn._descent.measures import Measures
from jaxqn._descent.state import DescentState, Phase
from jaxqn._methods import Pair
from jaxqn._solver.progress import Progress
from jaxqn._solver.state import replace

# Negligible steps in a row that make a stall. One or two happen by chance on the way.
_SMALL_STEPS = 3

# An α of up to this many times `min_alpha` changes only the last bits of x.
_LAST_BITS = 8


# A gradient of this share of an L1 penalty leaves about that share of the zeros in doubt.
_OF_PENALTY = 1e-6


class Move(NamedTuple):
    """The step with which an iteration ended. At the start it has no length."""

    pair: Pair
    moved: Array
    reliable: Array  # its pair says something about the curvature
    decrease: Array
    length: Array  # the largest relative change in x
    stalled: Array


def assess(
    state: DescentState, f: Array, measures: Measures, accepted: Array
) -> tuple[DescentState, Move]:
    """An ordinary step lowers f by far more than rounding could, and needs no closer look."""
    search, old = state.search, state.progress
    alpha, fall = search.bracket.alpha, measures.pair.decrease
    length = alpha * search.relative
    ordinary = (fall > search.line.noise) & state.stall.is_lowered_by(f, state.setup.eps)
    ordinary &= (alpha > LAST_DIGITS * search.line.min_alpha) & (measures.grad_norm > 0)
    ordinary &= ~(search.restarting | state.is_in(Phase.START)) & (old.x_norm > 0)
    progress = old._replace(grad_norm=measures.grad_norm, x_norm=measures.x_norm)

    def plainly() -> tuple:
        stall = state.stall.improved(f, measures.grad_norm)
        return progress._replace(alpha=alpha), stall, (np.True_, np.True_, fall, np.False_)

    closely = lambda: _assess_closely(state, f, measures, progress)
    searching = lambda: (old, state.stall, (np.False_, np.False_, fall, np.False_))
    case = xp.where(accepted, xp.where(ordinary, xp.int32(1), 2), 0)
    progress, stall, (moved, reliable, decrease, stalled) = cheap_switch(
        case, searching, plainly, closely
    )
    state = replace(state, progress=progress, stall=stall)
    return state, Move(measures.pair, moved, reliable, decrease, length, stalled)


def _assess_closely(state: DescentState, f: Array, measures: Measures, progress: Progress) -> tuple:
    search, check, eps = state.search, state.check, state.setup.eps
    alpha, line, moved = search.bracket.alpha, search.line, ~state.is_in(Phase.START)
    fall, length = measures.pair.decrease, alpha * search.relative
    by_slopes = -alpha * (line.slope + measures.slope) / 2
    decrease = xp.where(xp.abs(fall) > line.noise, fall, by_slopes)

    last_bits = alpha <= _LAST_BITS * line.min_alpha
    passed = check is not None and check.passed & check.stands(f)
    negligible = last_bits | (length == 0)
    least = eps * xp.abs(f)
    if l1 := state.feasible.l1:  # its zeros depend on g, which still falls when f shows no gain
        settled = measures.grad_norm <= _OF_PENALTY * max_norm(l1.weights)
        least = xp.where(passed | settled, least, 0)
    if state.criteria.gtol is None:
        negligible |= (decrease <= least) & (length <= eps**0.5)
        negligible |= search.newton & passed & (length <= eps ** (2 / 3))

    if state.noise is not None:
        negligible |= decrease < state.noise / ROUNDINGS
    # The way off a saddle is as short as rounding allows, whatever the units.
    last_x_norm = xp.where(search.newton, 1, state.progress.x_norm)
    progress = progress.started_at(f, ~moved).with_units(last_x_norm)
    stall = state.stall.counting(f, measures.grad_norm, moved & negligible, eps)
    progress = progress._replace(alpha=xp.where(moved, alpha, progress.alpha))
    stalled = stall.has_stalled(state.nit, xp.where(passed | search.newton, 1, _SMALL_STEPS))
    stalled |= measures.grad_norm == 0
    if check and state.criteria.gtol is None and state.setup.algorithm.may_crawl:
        # The first check need not wait: its Newton step does the work of the last iterations.
        nearly = (decrease <= ROUNDINGS * least) | (alpha <= LAST_DIGITS * line.min_alpha)
        stalled |= moved & nearly & ~check.made
    # Over a step that changes only the last digits of x and none of f, y is mostly rounding.
    unit = epsilon(f)
    rounded = last_bits | ((length <= LAST_DIGITS * unit) & (decrease <= unit * xp.abs(f)))
    misleading = search.newton & (negligible | (check is not None and check.local))
    return progress, stall, (moved, moved & ~rounded & ~misleading, decrease, stalled)
