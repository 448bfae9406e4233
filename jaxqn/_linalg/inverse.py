"""What the direct and the iterative solve have in common."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import norm
from jaxqn._core.engine import xp

Map = Callable[[Array], Array]

# A known answer has a part of about 1 along each direction, and less than this once in 4,000.
RECOVERED = 3e-4


class Inverse(NamedTuple):
    """The inverse of the Hessian on the variables in use. All vectors are in the user's units."""

    solve: Callable[[Array, Array], Array]  # of b, and of whether to leave out the weak directions
    relax: Map  # a rough solve in the strong directions alone
    weak: Array  # a combination of the weak directions; 0 if there are none
    ill_conditioned: Array  # not every direction is strong
    found: Array  # the search for them came to an end


def weak_curvature(eps: float, uncertainty: Array) -> Array:
    """Where there is no curvature, rounding leaves a few eps, and so does the error of x.

    `uncertainty` is how much the Hessian changes within that error. Half precision has no room.
    """
    return xp.minimum(8 * eps + 2 * uncertainty, strong_curvature(eps) / 4)


def strong_curvature(eps: float) -> float:
    """Above this, a Newton step cannot turn noise in the gradient into a long step."""
    return eps**0.5


def is_recovered(left: Array) -> Array:
    """From what is `left` of a known answer."""
    return norm(left) <= RECOVERED


def iteration_budget(n: int) -> int:
    return min(500 * n, 50_000)
