"""Fletcher and Leyffer's filter, with Wächter and Biegler's rules for a line search.

A trial must improve on each earlier iterate in its violation θ or in its barrier function φ.
"""

from typing import NamedTuple

from jax import Array

from jaxqn._core.engine import xp

# The constants of Wächter and Biegler (2006). The least gains, as shares of θ and of the slope:
_IN_THETA, _IN_PHI, ARMIJO = 1e-5, 1e-8, 1e-8
# θ is at most the first times its start, and below the second a step may be judged by φ alone,
_CEILING, _SMALL = 1e4, 1e-4
# if α·|slope|^2.3 > θ^1.1.
_OF_SLOPE, _OF_THETA = 2.3, 1.1

# The oldest entry makes room for the next.
_ENTRIES = 32


class Merit(NamedTuple):
    theta: Array
    phi: Array


class Filter(NamedTuple):
    entries: Merit
    ceiling: Array  # on θ
    small: Array

    @classmethod
    def of(cls, theta: Array) -> "Filter":
        none, size = xp.full(_ENTRIES, xp.inf, theta.dtype), xp.maximum(theta, 1)
        return cls(Merit(none, none), _CEILING * size, _SMALL * size)

    def emptied(self) -> "Filter":
        """For another φ."""
        return self._replace(entries=Filter.of(self.small).entries)

    def judge(
        self, here: Merit, trial: Merit, alpha: Array, slope: Array, noise: Array, force: Array
    ) -> tuple[Array, "Filter"]:
        """Whether the trial is acceptable, and the filter if it is taken."""
        corner = Merit((1 - _IN_THETA) * here.theta, here.phi - _IN_PHI * force * here.theta)
        steep = alpha * (xp.maximum(-slope, 0) / force) ** _OF_SLOPE > here.theta**_OF_THETA
        falls = trial.phi <= here.phi + ARMIJO * alpha * slope + noise
        feasible = here.theta == 0
        beats = lambda other: (trial.theta < other.theta) | (trial.phi < other.phi)
        enough = xp.where((steep & (here.theta <= self.small)) | feasible, falls, beats(corner))
        acceptable = enough & xp.all(beats(self.entries)) & (trial.theta < self.ceiling)
        added = lambda old, new: xp.where((steep & falls) | feasible, old, xp.append(new, old[:-1]))
        return acceptable, self._replace(entries=Merit(*map(added, self.entries, corner)))
