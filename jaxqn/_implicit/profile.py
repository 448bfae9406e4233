"""The ends of profile-likelihood intervals.

The profile of a variable is the least f with that variable held at t. Its *depth* is
√((profile − f at the answer) / rise), which is linear in t if f is quadratic. An interval ends
where the depth is 1. That point is bracketed, and then found by regula falsi.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, select, sqrt
from jaxqn._core.control import while_loop
from jaxqn._core.engine import xp
from jaxqn._core.status import Status, succeeded
from jaxqn._solver.state import QNState

# An end that this many solves have not found is NaN.
_MOST_SOLVES = 120

# A step outwards is at most this many times as long as the last.
_GROWTH = 10.0

# A fall of f by this share of the rise would move the ends by half as much of their distance.
_LOWER = 1e-3

# A profile has levelled out once a step closes less than this share of its gap to a depth of 1.
_LEVEL = 0.01


class Ray(NamedTuple):
    """One variable, going one way from the answer."""

    start: Array  # of the first solve
    room: Array  # the distance to its bound
    guess: Array  # at the distance to the end
    size: Array  # its magnitude, or a typical one


class End(NamedTuple):
    distance: Array
    lowest: Array  # the least f that was met, if that is clearly below the answer's; else inf
    x: Array  # the last solution that was inside the interval


class _Search(NamedTuple):
    """Distances are along the ray."""

    inner: Array
    inner_gap: Array  # depth − 1
    outer: Array  # inf without a bracket
    outer_gap: Array
    wall: Array  # the nearest trial whose solve said nothing, as outside the domain of f
    was_inside: Array  # the last trial
    trial: Array
    solves: Array
    done: Array
    end: End


def end_of(solve: Callable[[Array, Array], QNState], answer: QNState, rise: Array, ray: Ray) -> End:
    """`solve(x, distance)` minimises from x, with the variable held that far along the ray."""
    f, eps = answer.point.f, answer.setup.eps
    noise = 8 * eps * xp.abs(f)
    tolerance = xp.clip(divide(noise, rise), eps**0.5, 0.01)
    # Further out, rounding the variable itself would move f.
    far = xp.maximum(ray.size, ray.guess) / eps**0.5

    def advance(old: _Search) -> _Search:
        held, t = solve(old.end.x, old.trial), old.trial
        gap = sqrt((held.point.f - f) / rise) - 1
        reached, settled = _is_feasible(held), succeeded(held.status)
        settled |= held.status == Status.DIVERGED.value  # f is then at its limit
        inside, outside = reached & (gap < 0), reached & settled & (gap >= 0)
        new = _bracketed(old, held.point.x, gap, inside, outside)

        least = tolerance * t / 16 + 4 * eps * ray.size
        closed = new.outer - new.inner <= least
        # A depth that is tiny may still be growing by multiples.
        climb = xp.minimum(-_LEVEL * gap, (1 + old.inner_gap) / 2 + sqrt(noise / rise))
        level = (t > far) & (gap - old.inner_gap <= climb)
        edge = ~reached & (t - old.inner <= least)  # of the domain of f, or of the constraints
        lower = reached & (held.point.f < f - _LOWER * rise - noise) & (t > 1e3 * eps * ray.size)
        ends = [
            (lower | (held.status == Status.UNBOUNDED.value), xp.nan),
            (reached & settled & (xp.abs(gap) <= tolerance), t / (1 + gap)),
            (inside & ((t >= ray.room) | level), ray.room),
            (edge | (closed & outside & (t - old.inner <= least)), new.inner),
            (old.solves >= _MOST_SOLVES, xp.nan),
        ]
        cases, distances = zip(*ends, strict=True)
        distance = xp.select(cases, distances, xp.nan)
        end = End(
            xp.minimum(distance, ray.room), xp.where(cases[0], held.point.f, xp.inf), new.end.x
        )

        wall = xp.where(inside | outside, xp.where(t < old.wall, old.wall, xp.inf), t)
        trial = xp.where(inside | outside, _next(old, new), (old.inner + t) / 2)
        # A jump of the depth may come from a solve that began too far away, so that is repeated.
        again = closed & inside
        trial = xp.minimum(xp.where(again, new.outer, trial), xp.minimum(wall, ray.room))
        new = new._replace(outer=xp.where(again, xp.inf, new.outer), wall=wall)
        done = xp.any(xp.stack(cases))
        return new._replace(trial=trial, solves=old.solves + 1, done=done, end=end)

    zero, valid = xp.zeros_like(f), succeeded(answer.status) & (rise >= 0)
    end = End(xp.where(valid, xp.where(rise > 0, ray.room, 0), xp.nan), zero + xp.inf, ray.start)
    done = ~(valid & (rise > 0) & (rise < xp.inf) & (ray.room > 0))
    bracket = zero, zero - 1, zero + xp.inf, zero, zero + xp.inf, xp.bool_(True)
    first = _Search(*bracket, xp.minimum(ray.guess, ray.room), xp.int32(0), done, end)
    return while_loop(lambda search: ~search.done, advance, first).end


def _is_feasible(state: QNState) -> Array:
    finite = xp.isfinite(state.point.f) & xp.all(xp.isfinite(state.point.x))
    if not (duals := state.duals):
        return finite
    return finite & (succeeded(state.status) | xp.all(xp.abs(duals.rows.excess) <= duals.tolerance))


def _bracketed(old: _Search, x: Array, gap: Array, inside: Array, outside: Array) -> _Search:
    """The end of the bracket that stays twice counts half, which is the Illinois rule."""
    stayed = lambda gap, twice: xp.where(twice & (old.outer < xp.inf), gap / 2, gap)
    outer_gap = stayed(old.outer_gap, old.was_inside)
    inner_gap = stayed(old.inner_gap, ~old.was_inside)
    within = old._replace(
        end=old.end._replace(x=x), inner=old.trial, inner_gap=gap, outer_gap=outer_gap
    )
    beyond = old._replace(outer=old.trial, outer_gap=gap, inner_gap=inner_gap)
    return select(inside, within, select(outside, beyond, old))._replace(was_inside=inside)


def _next(old: _Search, new: _Search) -> Array:
    """The next trial, by a secant."""
    width, step = new.outer - new.inner, new.inner - old.inner
    # One huge depth must not hold all later trials beside the inner end.
    share = xp.clip(divide(new.inner_gap, new.inner_gap - new.outer_gap), 1e-3, 1)
    climb = new.inner_gap - old.inner_gap
    onward = xp.where(climb > 0, xp.minimum(-new.inner_gap / climb, _GROWTH), _GROWTH)
    return new.inner + xp.where(new.outer < xp.inf, share * width, onward * step)
