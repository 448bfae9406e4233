"""The estimate H = FᵀF of the inverse Hessian of the Lagrangian, which is positive definite.

The updates work in the variables z of x = Fᵀz, in which H is the identity.
"""

from jax import Array

from jaxqn._core.arithmetic import divide, dot, sqrt, two_norm
from jaxqn._core.engine import xp
from jaxqn._linalg.matrices import combination, row_norms, times

# Powell's damping: one step lowers the curvature along itself to this share at most.
_DAMPING = 0.2

# SR1 may change H by up to this factor, along its one direction.
_SR1_RANGE = 10.0

# BFGS is slow to correct an H that is too small. So F is scaled up by √(sᵀs / sᵀy) in z, by
# this factor at most (Al-Baali's self-scaling). On CUTEst it solves two more problems.
_MOST_GROWTH = 1.4


def updated(F: Array, s: Array, y: Array, unscaled: Array) -> Array:
    """After the step s in z, over which the gradient in x has changed by y.

    The update is SR1 where that keeps H well inside the definite matrices, and else damped BFGS.
    """
    y = times(F, y)
    ss, sy = dot(s, s), dot(s, y)
    gamma = xp.where(sy > 0, sqrt(divide(ss, sy)), 1)
    gamma = xp.where(unscaled, gamma, xp.where(sy > 0, xp.clip(gamma, 1, _MOST_GROWTH), 1))
    s, y, ss = s / gamma, y * gamma, ss / gamma**2
    theta = xp.where(sy < _DAMPING * ss, divide((1 - _DAMPING) * ss, ss - sy), 1)
    y, sy = theta * y + (1 - theta) * s, theta * sy + (1 - theta) * ss

    u = s - y
    uu, uy = dot(u, u), dot(u, y)
    factor = 1 + divide(uu, uy)
    sr1 = (uy != 0) & (factor > 1 / _SR1_RANGE) & (factor < _SR1_RANGE) & (theta == 1)
    of_sr1 = divide(sqrt(factor) - 1, uu) * u
    of_bfgs = divide(s, sqrt(ss) * sqrt(sy)) - divide(y, sy)
    column, row = xp.where(sr1, of_sr1, of_bfgs), combination(xp.where(sr1, u, s), F)
    return gamma * (F + xp.outer(column, row))


def excess(F: Array, g: Array, sizes: Array, eps: float) -> Array:
    """The factor by which each row of F is too long for the subproblem to keep 1/4 of its digits.

    That is so if the whole of g would move x by eps^−0.75 times its size.
    """
    return row_norms(F / sizes[None]) * xp.sqrt(eps**0.75 * two_norm(g * sizes))
