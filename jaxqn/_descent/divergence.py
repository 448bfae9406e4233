"""Whether x has diverged while f approached a limit.

A check cannot tell that from a minimum: it finds no gain in either. But it does find which
variables f no longer determines, and the path from the start shows whether they grew. Neither
is enough alone, since a model may have a symmetry, and an answer may lie far from the start.
The constants lie between the runs of the audits `rough_starts` and `disguised`.
"""

from typing import NamedTuple, cast

import numpy as np
from jax import Array

from jaxqn._check import Check, DenseModel
from jaxqn._core.arithmetic import epsilon, indices, stop_gradient
from jaxqn._core.engine import xp
from jaxqn._core.reduction import sums
from jaxqn._core.sharding import stacked
from jaxqn._objectives.objective import Point
from jaxqn._solver.progress import Progress

# f counts as level since it last fell by this share of f₀ − f. x counts as still growing if max|x|
# has grown by that factor since then.
_LEVEL, _RUN_ON = 1e-4, 3.0

# A variable is far out at this multiple of its start, or of 1. For one on a plateau less will do.
_FAR, _FAR_ON_PLATEAU = 1e3, 10.0

# g₀ᵀ(x₀ − x) is 2(f₀ − f) at the minimum of a quadratic. This many times f₀ − f shows that f has
# flattened since the start.
_FLATTENED = 30.0

# x has diverged if |g₀ᵀ(x₀ − x)| is this many times f₀ − f, and f₀ − f < _FAR·|f|. The scale
# of a likelihood can come near the first figure, but it does not change its sign on the way.
_LOST, _LOST_PAST_ZERO = 1e20, 1e6

# f ignores a variable if Aᵢᵢxᵢ² is under this share of it. With float32's own eps here, any small
# coefficient of a regression would count.
_IGNORED = 1e-13

# It has lost its hold on f if changing it by its size costs under this many tolerances, or that
# many where f is concave in it. More would catch coefficients that are near 0 by chance.
_UNFELT, _UNFELT_IF_CONCAVE = 1e-6, 300.0

# It had a hold if gᵢ² at the start was this many times 2Aᵢᵢ(f₀ − f), the most for a quadratic.
_STEEPER = 1e3

# In a crawl f falls by less than this share of itself, or in float32 by less than eps^0.4.
_CRAWL = 1e-5

# A variable runs off if it grows by this factor in a long crawl, or by that one in a short crawl.
_ONWARDS, _LEAP = 2.0, 10.0

# No answer lies this many times as far out as an earlier check, with f lower by only that share.
_EXPLODED, _LITTLE = 1e9, 0.01

# A run is slow after this many evaluations. A check then adds a quarter to its cost at most.
_SLOW, _SLOW_PER_VARIABLE = 60, 5


def slow_run(n: int) -> int:
    return _SLOW + _SLOW_PER_VARIABLE * min(n, 100)


def has_died_away(f: Array) -> Array:
    """Whether |f| is nearer underflow than any choice of units would explain."""
    return xp.abs(f) < float(xp.finfo(f.dtype).tiny) ** 0.6


def is_ignored(x: Array, f: Array, check: Check) -> Array:
    """The variables with Aᵢᵢxᵢ² negligible beside |f|, unless f is 0 to rounding."""
    unfelt = (check.model.root_diagonal * x) ** 2 <= _IGNORED * xp.abs(f)
    return unfelt & (xp.abs(f) > check.tolerance)


def _indices(x: Array) -> Array:
    return indices(x.size).reshape(x.shape)


class Path(NamedTuple):
    nfev: Array
    concave: Array  # a step has met negative curvature


class DivergenceMonitor(NamedTuple):
    """What a solve remembers of its path, to detect divergence."""

    origin: Array | None  # with a dense check: x and g at the start, and x where the crawl began
    level: Array  # f and max|x| when f last fell by much; f and `nfev` where the crawl began
    checks: Array  # f and max|x| at the first that found f concave, and max|x| at the last
    runaways: Array  # at the last check: a mask, or to spare memory their count and the last one
    may_level: Array  # f has an operation that can approach a limit, unlike a polynomial or a hinge

    @classmethod
    def start(cls, x: Array, check: Check, may_level: Array | bool) -> "DivergenceMonitor":
        level = xp.asarray(np.array([np.inf, 0, np.inf, 0], x.dtype))
        never = xp.full(3, xp.inf, x.dtype)
        if not check.is_dense:
            return cls(None, level, never, xp.zeros(2, xp.int32), xp.asarray(may_level))
        origin = xp.zeros((3, x.size), x.dtype)
        return cls(origin, level, never, xp.zeros(x.size, bool), xp.asarray(may_level))

    @property
    def diverged(self) -> Array:
        return xp.any(self.runaways.astype(bool))

    def known_runaways(self, x: Array) -> tuple[Array, Array]:
        """A mask of those that can be named, and the number of all."""
        if self.origin is not None:
            return self.runaways, xp.sum(self.runaways)
        return _indices(x) == self.runaways[1], self.runaways[0]

    @property
    def x_norm_level(self) -> Array:
        return self.level[1]

    def extended(
        self, point: Point, progress: Progress, nfev: Array, starting: Array
    ) -> "DivergenceMonitor":
        x, f, g = stop_gradient(point[:3])
        fall = progress.f_start - f
        anew = starting | (self.level[0] - f > _LEVEL * fall) | (self.x_norm_level == 0)
        crawl = max(_CRAWL, epsilon(x) ** 0.4) * xp.minimum(xp.abs(f), fall)
        brisk = starting | (self.level[2] - f > crawl)
        now = stacked([f, progress.x_norm, f, nfev.astype(f.dtype)])
        level = xp.where(stacked([anew, anew, brisk, brisk]), now, self.level)
        monitor = self._replace(level=level)
        if self.origin is None:
            return monitor
        here = stacked([x, xp.where(xp.isfinite(g), g, 0), x])
        renewed = stacked([starting, starting, brisk])[:, None]
        return monitor._replace(origin=xp.where(renewed, here, self.origin))

    def has_left_check(self, progress: Progress) -> Array:
        """Whether x has grown so much since the last check that its verdict is of another place."""
        return progress.x_norm > _FAR_ON_PLATEAU * xp.maximum(self.checks[2], 1)

    def is_crawling(self, x: Array, nfev: Array) -> Array:
        """Whether f has stayed level for as long as a slow run takes."""
        slow = nfev.astype(x.dtype) - self.level[3] > slow_run(x.size)
        return self.may_level & slow & (self.origin is not None)

    def chord(self, x: Array) -> Array | None:
        """The straight way back to where the crawl began."""
        return None if self.origin is None else self.origin[2] - x

    def crawled_off(self, point: Point, check: Check, nfev: Array) -> Array:
        """The variables that have kept growing in a crawl along a curved valley.

        It is curved if f would rise along the chord by far more than it has fallen on the way.
        """
        if self.origin is None:
            return xp.bool_(False)
        (x, f, *_), (start, _, before) = point, xp.abs(self.origin)
        growth = xp.where(self.is_crawling(x, nfev), _ONWARDS, _LEAP)
        grown = xp.abs(x) > xp.maximum(growth * before, _FAR_ON_PLATEAU * start)
        fall = xp.maximum(self.level[2] - f, 0) + check.tolerance
        model = cast(DenseModel, check.model)
        curved = model.on_chord > _FLATTENED * fall
        return self.may_level & grown & curved & (xp.abs(f) > check.tolerance)

    def is_suspect(self, point: Point, progress: Progress) -> Array:
        """Whether the path alone suggests divergence, so that a success needs a check."""
        if self.origin is None:
            return xp.bool_(False)
        (promise,) = sums(self._promises(point.x))
        flattened = abs(promise) > _FLATTENED * (progress.f_start - point.f)
        return (self._ran_on(progress) & flattened) | self.has_left_check(progress)

    def checked(
        self, point: Point, progress: Progress, check: Check, path: Path, inside: Array
    ) -> "DivergenceMonitor":
        """With those of the variables `inside` the bounds that have run off, by this check."""
        mask = self._runaways(point, progress, check)
        if self.origin is not None:
            # With an amplitude held at 0, it is in order that f ignores the rate.
            mask = mask | (xp.all(inside) & self._lost_hold(point, progress, check))
            mask = mask | (path.concave & self._saturated(point, check))
            mask = mask | (self.crawled_off(point, check, path.nfev))
        mask = (mask | self._exploded(point)) & inside
        first = check.negative & (self.checks[0] == xp.inf)
        now = stacked([point.f, progress.x_norm, progress.x_norm])
        monitor = self._replace(checks=xp.where(first | (indices(3) == 2), now, self.checks))
        if self.origin is not None:
            return monitor._replace(runaways=mask)
        last = xp.max(xp.where(mask, _indices(point.x), 0))
        return monitor._replace(runaways=xp.stack([xp.sum(mask, dtype=xp.int32), last]))

    def _runaways(self, point: Point, progress: Progress, check: Check) -> Array:
        x, f, *_ = point
        start = progress.x_norm_start if self.origin is None else xp.abs(self.origin[0])
        growth = xp.abs(x) / xp.maximum(start, 1)
        beyond = self._ran_on(progress) & (xp.abs(x) > self.x_norm_level)
        # An f that is 0 to rounding is as a rule the least there is, however far x has gone.
        nonzero = xp.abs(f) > check.tolerance
        ignored = self.may_level & is_ignored(x, f, check)
        # An exact fit has f = 0 too, but there the check passes, and finds some curvature.
        died_away = self.may_level & has_died_away(xp.where(check.passed, check.tolerance, f))
        died_away &= ~(check.passed & nonzero)
        on_plateau = (ignored & (growth > _FAR_ON_PLATEAU)) | (died_away & beyond)
        if self.origin is None:
            return on_plateau
        far = beyond | (nonzero & (growth > _FAR))
        return on_plateau | (far & self._in_valley(point, progress, check))

    def _exploded(self, point: Point) -> Array:
        """As the height of a peak outside the data, whose tail is fitted to the last point.

        So does the coefficient of a tiny column in a regression, but that f is convex.
        """
        (x, f, *_), (f_checked, x_norm, _) = point, self.checks
        grown = xp.abs(x) > _EXPLODED * xp.maximum(x_norm, 1)
        return self.may_level & grown & (f_checked - f < _LITTLE * xp.abs(f))

    def _lost_hold(self, point: Point, progress: Progress, check: Check) -> Array:
        """The variables that f felt at the start, and no longer does."""
        (x, f, *_), root_diagonal = point, check.model.root_diagonal
        few = xp.where(cast(DenseModel, check.model).signs < 0, _UNFELT_IF_CONCAVE, _UNFELT)
        unfelt = (root_diagonal * xp.maximum(xp.abs(x), 1)) ** 2 <= few * check.tolerance
        most = root_diagonal * (2 * _STEEPER) ** 0.5 * xp.sqrt(progress.f_start - f)
        x0, g0, _ = xp.abs(cast(Array, self.origin))
        # Where x has gone to 0, its probe may have been too short to change g.
        probed = xp.abs(x) + progress.typical > epsilon(x) ** 0.5 * x0
        return self.may_level & unfelt & (g0 > most) & probed & (xp.abs(f) > check.tolerance)

    def _saturated(self, point: Point, check: Check) -> Array:
        """A variable that has grown until the others can make up for it, as a sigmoid's slope."""
        (x, f, *_), start = point, xp.maximum(xp.abs(cast(Array, self.origin)[0]), 1)
        free = cast(DenseModel, check.model).compensated(xp.maximum(xp.abs(x), 1), f)
        grown = xp.abs(x) > _FAR_ON_PLATEAU * start
        return self.may_level & free & grown & (xp.abs(f) > check.tolerance)

    def _in_valley(self, point: Point, progress: Progress, check: Check) -> Array:
        """The variables along which f had a slope at the start, and is now flat."""
        promises, fall = self._promises(point.x), progress.f_start - point.f
        start, g_start, _ = cast(Array, self.origin)
        free = cast(DenseModel, check.model).levelled(g_start)
        whole, of_free, of_all = sums(promises, xp.where(free, abs(promises), 0), abs(promises))
        not_convex = whole < fall
        # A row that was probed alone does not show which others go with it.
        far = xp.any(free & (xp.abs(point.x) > _FAR * xp.maximum(abs(start), 1)))
        of_free = xp.where(far, of_all, of_free)
        flattened = (of_free > _FLATTENED * fall) & (not_convex | (whole > _FLATTENED * fall))
        most = xp.where(point.x * cast(Array, self.origin)[0] < 0, _LOST_PAST_ZERO, _LOST)
        lost = xp.minimum(abs(whole), abs(promises)) > most * fall
        return (free & flattened) | (lost & (fall < _FAR * abs(point.f)))

    def _ran_on(self, progress: Progress) -> Array:
        return progress.x_norm > _RUN_ON * self.x_norm_level

    def _promises(self, x: Array) -> Array:
        """g₀ᵢ(x₀ᵢ − xᵢ): each variable's part of the decrease that g₀ predicts."""
        x0, g0, _ = cast(Array, self.origin)
        return g0 * (x0 - x)
