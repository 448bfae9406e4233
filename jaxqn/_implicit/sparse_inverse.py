"""(JᵀJ)⁻¹ from a sparse factor, which serves if J is far from singular."""

from jax import Array

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, epsilon, matmul, norm
from jaxqn._core.engine import xp
from jaxqn._sparse import Coloured

# Passes of the power method. The weakest direction needs few, if it is weak enough to matter.
_PASSES = 3


def of(J: Coloured, used: Array, error: float) -> tuple[Array, Array]:
    """In the `used` columns, which have norm 1. With whether it keeps a third of the digits.

    Its error is largest along the weakest direction of J, so that is the known answer to recover.
    J itself may have a relative `error`.
    """
    ones = used.astype(J.dtype)
    inverse = J.normal(xp.where(used, J.ridge, 1 - ones))(xp.diag(ones))
    v = ones * arbitrary(ones, 0)
    for _ in range(_PASSES):
        v = divide(w := matmul(inverse, v), largest := norm(w))
    miss = norm(matmul(inverse, J.combination(J.times(v))) - v)
    return inverse, miss + error * xp.sqrt(largest) <= max(epsilon(v), error) ** (1 / 3)
