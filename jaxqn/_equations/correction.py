"""Newton's correction d = −J⁻¹r, at a point whose residuals rounding could explain.

Small residuals are no proof of a root: rounding x alone moves r by eps·|J||x|, which hides an error
of κ(J) roundings. So such a point is judged by d, as in iterative refinement. A step is kept if the
next correction is shorter, which is Deuflhard's natural monotonicity test.
"""

from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, two_norm
from jaxqn._core.engine import xp

# A correction of up to this many roundings of x is not worth an evaluation.
NEGLIGIBLE = 16.0

# Noise explains this many times what its samples show, since a few may all be small by chance.
EXPLAINED = 16.0

# Corrections must shrink to this share, since at a double root they only halve.
_CONTRACTION = 0.75

# A change of x is long above this share of its size.
LONG = 1 / 64


def in_roundings(v: Array, rounding: Array) -> Array:
    """The typical entry of one or more changes of x. No variable's units hide another's."""
    return two_norm(divide(v, rounding).ravel()) / v.size**0.5


class Correction(NamedTuple):
    d: Array
    errors: Array  # the corrections that samples of the noise call for
    rounding: Array  # of each variable
    resolved: Array  # the linear solve has succeeded
    singular: Array  # J is singular, and noise explains r along its null space
    vague: Array  # noise could move x as if J were singular
    unfinished: Array  # the solve was cut short, which proves nothing

    def length(self, v: Array) -> Array:
        return in_roundings(v, self.rounding)

    @property
    def is_known(self) -> Array:
        return self.resolved | self.singular

    @property
    def is_negligible(self) -> Array:
        return self.resolved & (self.length(self.d) <= NEGLIGIBLE)

    @property
    def is_noise(self) -> Array:
        explained = self.length(self.d) <= EXPLAINED * self.length(self.errors)
        return self.singular | (self.resolved & explained)

    @property
    def is_vague(self) -> Array:
        """The samples may overrate the noise. A negligible d shows that, unless r is just 0."""
        return self.vague & ~(self.is_negligible & xp.any(self.d != 0))

    def is_arbitrary(self, x: Array) -> Array:
        """Whether J is singular to rounding, and d is as long as x.

        The rounding of J itself then explains r, though no sample need show it. At a stationary
        distribution, such a d leads to 0.
        """
        return self.vague & (self.length(self.d) > self.length(x) / 2)

    def wanders(self, x: Array) -> Array:
        """Whether d would only carry x far along the null space, to another root."""
        return self.singular & (self.length(self.d) > LONG * self.length(x))

    def improves_on(self, step: Array) -> Array:
        """Whether to keep the `step` that has led here."""
        return self.is_known & (self.length(self.d) < _CONTRACTION * self.length(step))
