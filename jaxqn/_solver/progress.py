"""How far a solve has come."""

from typing import NamedTuple

from jax import Array

from jaxqn._core import rounding
from jaxqn._core.arithmetic import max_norm
from jaxqn._core.engine import xp


class Progress(NamedTuple):
    f_start: Array  # −inf until f has been evaluated at a start
    x_norm_start: Array  # max|x0|
    typical: Array  # the size that stands in for a component of x near zero
    grad_norm: Array
    x_norm: Array  # max|x|
    alpha: Array  # the last accepted step length

    @classmethod
    def start(cls, x: Array) -> "Progress":
        zero = xp.zeros((), x.dtype)
        return cls(zero, max_norm(x), rounding.typical_size(x), zero, zero, zero).anew()

    def anew(self) -> "Progress":
        return self._replace(f_start=xp.full_like(self.f_start, -xp.inf))

    def started_at(self, f: Array, starting: Array) -> "Progress":
        """A start that takes over from an earlier one leaves `f_start` as it is."""
        return self._replace(f_start=xp.where(starting, xp.maximum(self.f_start, f), self.f_start))

    def with_units(self, last_x_norm: Array) -> "Progress":
        """A start at zero says nothing of the units of x. The first step does."""
        first_hint = (self.x_norm_start == 0) & (last_x_norm == 0) & (self.x_norm > 0)
        return self._replace(typical=xp.where(first_hint, xp.minimum(self.x_norm, 1), self.typical))
