"""Whether x has run off while f levelled out.

A check cannot tell that from a minimum: it finds no gain in either. But it does find which
variables f no longer determines, and the way from the start shows whether they ran there. Neither
is enough alone, since a model may have a symmetry, and an answer may lie far from the start.
`benchmarks.rough_starts` tests the constants from one side, and `benchmarks.disguised` from the
other.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._check import Check, DenseModel
from jaxqn._core.reduction import sums
from jaxqn._solver.objective import Point
from jaxqn._solver.progress import Progress

# f has levelled out since it last fell by this share of its whole fall. x has run on if its norm
# has grown by that factor since then.
_LEVEL, _RUN_ON = 1e-4, 3.0

# A variable is far out at this multiple of its start, or of 1. For one on a plateau less will do.
_FAR, _FAR_ON_PLATEAU = 100.0, 10.0

# The slope at the start, times the way, is twice the fall of a parabola. This many times the fall
# shows that f has flattened on the way, and that many that x has lost all touch with its start.
_FLATTENED, _FLATTENED_ON_PLATEAU, _LOST = 30.0, 5.0, 1e13

# f ignores a variable if Aᵢᵢxᵢ² is under this share of it. With float32's own eps here, any small
# coefficient of a regression would count.
_IGNORED = 1e-13


def has_died_away(f: Array) -> Array:
    """Whether it is far smaller than any units would make it."""
    return jnp.abs(f) < float(jnp.finfo(f.dtype).tiny) ** 0.6


class Trail(NamedTuple):
    """What a solve remembers of its way."""

    origin: Array | None  # x and g at the start, if the check has a dense model
    level: Array  # f and max|x| when f last fell by much

    @classmethod
    def start(cls, x: Array, check: Check) -> "Trail":
        origin = jnp.zeros((2, x.size), x.dtype) if check.is_dense else None
        return cls(origin, jnp.asarray(np.array([np.inf, 0], x.dtype)))

    @property
    def x_norm_level(self) -> Array:
        return self.level[1]

    def extended(self, point: Point, progress: Progress, starting: Array) -> "Trail":
        x, f, g = lax.stop_gradient(point[:3])
        fell = self.level[0] - f > _LEVEL * (progress.f_start - f)
        anew = starting | fell | (self.x_norm_level == 0)
        return Trail(
            None if self.origin is None else jnp.where(starting, jnp.stack([x, g]), self.origin),
            jnp.where(anew, jnp.stack([f, progress.x_norm]), self.level),
        )

    def is_suspect(self, point: Point, progress: Progress) -> Array:
        """Whether the way alone looks like running off, so that only a check can clear it."""
        if self.origin is None:
            return jnp.bool_(False)
        (promise,) = sums(self._promises(point.x))
        return self._ran_on(progress) & (abs(promise) > _FLATTENED * (progress.f_start - point.f))

    def runaways(self, point: Point, progress: Progress, check: Check) -> Array:
        """The variables that have run off, given the check that has just ended at this point."""
        (x, f, *_), fall = point, progress.f_start - point.f
        start = progress.x_norm_start if self.origin is None else jnp.abs(self.origin[0])
        growth = jnp.abs(x) / jnp.maximum(start, 1)
        # An f that is 0 to rounding is as a rule the least there is, however far x has gone.
        ran_on, nonzero = self._ran_on(progress), jnp.abs(f) > check.tolerance
        ignored = nonzero & ((check.model.root_diagonal * x) ** 2 <= _IGNORED * jnp.abs(f))
        on_plateau = ignored & (growth > _FAR_ON_PLATEAU)
        beyond = ran_on & (jnp.abs(x) > self.x_norm_level)
        # An exact fit has f = 0 too, but there the check passes, and finds some curvature.
        on_plateau |= beyond & has_died_away(jnp.where(check.passed, check.tolerance, f))
        if self.origin is None:
            return on_plateau

        promises, free = self._promises(x), cast(DenseModel, check.model).undetermined
        (whole,) = sums(promises)
        not_convex = whole < fall
        free |= ran_on & not_convex & (check.repeats > 0)  # a curved valley defeats a first check
        (of_free,) = sums(jnp.where(free, jnp.abs(promises), 0))
        flattened = (of_free > _FLATTENED * fall) & (not_convex | (whole > _FLATTENED * fall))
        far = (nonzero & (growth > _FAR)) | beyond
        on_plateau |= ignored & (promises > _FLATTENED_ON_PLATEAU * fall)
        lost = jnp.minimum(abs(whole), jnp.abs(promises)) > _LOST * fall
        return on_plateau | (far & ((free & flattened) | lost))

    def _ran_on(self, progress: Progress) -> Array:
        return progress.x_norm > _RUN_ON * self.x_norm_level

    def _promises(self, x: Array) -> Array:
        """What the way of each variable would have taken off f, at its first slope."""
        assert self.origin is not None
        x0, g0 = self.origin
        return jnp.where(jnp.isfinite(g0), g0, 0) * (x0 - x)
