"""What a few roundings of x do to each row, measured without the Jacobian."""

from collections.abc import Callable

from jax import Array

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide
from jaxqn._core.control import while_loop
from jaxqn._core.engine import xp
from jaxqn._objectives.rows import ROW_ROUNDINGS

# With this many, the estimate is within a factor of 2 for 49 rows in 50.
_SAMPLES = 40


def measured(rows: Callable[[Array], Array], c: Array, sizes: Array, eps: float) -> Array:
    """`ROW_ROUNDINGS` roundings of c and of Σⱼ|Aᵢⱼ|·sizeⱼ, given the `rows` after any step.

    A sum of terms times Cauchy's numbers is their 1-norm times another, whose geometric mean is 1.
    A row that does not change at all hides terms that cancel, as exp(x) − 1 does near 0. For it
    the steps grow, up to √eps, until one shows its last digit.
    """

    def length(k: Array) -> Array:  # halved, since two samples make a difference
        return ROW_ROUNDINGS / 2 * eps * 4 ** xp.maximum(k - _SAMPLES, 0).astype(c.dtype)

    def sample(carry: tuple) -> tuple:
        k, last, logs, counts = carry
        signs, growing = arbitrary(sizes, k), k > _SAMPLES
        new = rows(length(k) * sizes * xp.where(growing, signs, xp.tan(1000 * signs)))
        change = xp.abs(new - last)
        felt = (change > 0) & (change < xp.inf) & ~(growing & (counts > 0))
        return k + 1, new, logs + xp.log(xp.where(felt, change, 1)), counts + felt.astype(c.dtype)

    def unfinished(carry: tuple) -> Array:
        k, *_, counts = carry
        return (k <= _SAMPLES) | (xp.any(counts == 0) & (length(k) <= eps**0.5))

    first = xp.int32(0), c, xp.zeros_like(c), xp.zeros_like(c)
    *_, logs, counts = while_loop(unfinished, sample, first)
    return xp.where(counts > 0, xp.exp(divide(logs, counts)), 0) + ROW_ROUNDINGS * eps * abs(c)
