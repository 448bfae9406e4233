"""How far (x, λ) is from the KKT conditions, beyond what rounding explains.

Variables and rows are alike here. Each has a value, xⱼ or cᵢ, within its limits, and a push on it,
(∇f − Aᵀλ)ⱼ or λᵢ. A push must be 0, unless it holds the value against a limit.
"""

from typing import NamedTuple

from jax import Array

from jaxqn._core import rounding
from jaxqn._core.arithmetic import max_norm
from jaxqn._core.engine import xp
from jaxqn._interior.iterate import Limits
from jaxqn._interior.scales import Scales
from jaxqn._objectives.rows import ROW_ROUNDINGS
from jaxqn._sparse import Symmetric

# Noise is measured from one sample, and seldom exceeds this multiple of it.
_NOISE_RANGE = 4.0


class Residuals(NamedTuple):
    values: Array
    pushes: Array
    room: Array  # a value this near a limit is at it
    slack: Array  # a push this small is 0
    pulls: Array  # |∇f| + |A|ᵀ|λ|
    noise: Array  # in (∇f − Aᵀλ, c), as far as it has been measured

    @classmethod
    def blank(cls, v: Array, n: int) -> "Residuals":
        zeros = xp.zeros_like(v)
        return cls(zeros, zeros, zeros, zeros, zeros[:n], zeros)

    @classmethod
    def of(
        cls, w: Array, g: Array, c: Array, K: Symmetric, scales: Scales, noise: Array, eps: float
    ) -> "Residuals":
        """w is (x, λ). Rounding is taken to act on at least eps^(1/3) of a typical size."""
        n, share, sizes = g.size, eps ** (1 / 3), K.absolute()
        x, of_rows = xp.abs(w[:n]) + share * scales.seen * scales.units[:n], _rows_of(w, n)
        terms = sizes.times(xp.append(x, xp.zeros_like(c)))
        pulls = xp.abs(g) + sizes.times(xp.abs(of_rows))[:n]
        least = eps**0.5 * scales.zoom * scales.force / scales.units
        slack = xp.pad(pulls + terms[:n], (0, c.size)) + least
        return cls(
            values=xp.append(w[:n], c),
            pushes=xp.append(g - K.times(of_rows)[:n], w[n:]),
            room=ROW_ROUNDINGS * eps * xp.append(x, terms[n:] + xp.abs(c)) + _rows_of(noise, n),
            slack=rounding.ROUNDINGS * eps * slack + noise - _rows_of(noise, n),
            pulls=pulls,
            noise=noise,
        )

    @property
    def equations(self) -> Array:
        """(∇f − Aᵀλ, c)."""
        return xp.append(self.pushes[: self.pulls.size], self.values[self.pulls.size :])

    def with_noise(self, surprise: Array, K: Symmetric, scales: Scales, eps: float) -> "Residuals":
        """Terms may cancel inside a function. A tiny step then misses its linear model."""
        n, typical = self.pulls.size, scales.seen * scales.units
        terms = K.absolute().times(typical - _rows_of(typical, n))
        most = _NOISE_RANGE * eps**0.5 * (terms + xp.pad(self.pulls, (0, terms.size - n)))
        more = xp.maximum(xp.minimum(_NOISE_RANGE * xp.abs(surprise), most) - self.noise, 0)
        return self._replace(
            room=self.room + _rows_of(more, n),
            slack=self.slack + (more - _rows_of(more, n)),
            noise=self.noise + more,
        )

    def are_pressed(self, limits: Limits) -> Array:
        """Whether each value is at the limit that its push would take it through."""
        below, above = limits.gaps(self.values)
        return xp.where(self.pushes > 0, below, above) <= self.room

    def error(self, limits: Limits, scales: Scales) -> Array:
        """In units. It is 0 at a KKT point."""
        (below, above), units = limits.gaps(self.values), scales.units
        outside = (-xp.minimum(below, above) - self.room) / units
        away = (xp.where(self.pushes > 0, below, above) - self.room) / units
        push = (xp.abs(self.pushes) - self.slack) * units / scales.force
        return max_norm(xp.maximum(xp.maximum(outside, xp.minimum(away, push)), 0))


def _rows_of(v: Array, n: int) -> Array:
    return xp.pad(v[n:], (n, 0))
