"""Weights W for the equations and sizes S for the variables, so that GMRES sees no units in WJS."""

from jax import Array

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.control import while_loop
from jaxqn._core.engine import xp
from jaxqn._linalg import Map
from jaxqn._linalg.sampling import root_mean_square, sampled_norms

# The samples of each row's norm. One within this factor of the median counts as equal
# to it, since weights that differ by chance would slow GMRES down.
SAMPLES, _ALIKE = 8, 8.0

# A round evens out the units of neighbours, and along a chain that spreads only by diffusion.
_ROUNDS = 200

# The products for one set of norms. A prime seldom divides the width of a grid.
_COLOURS = 7
MOST_PRODUCTS = 2 * _COLOURS * _ROUNDS

# Exact norms are over-relaxed, which speeds the diffusion up twentyfold. Those whose squares
# scatter by the third number are under-relaxed, or their errors would build up.
_OVER, _UNDER, _NOISY = 1.9, 0.4, 0.15

# A norm above this is no error of sampling, and is removed in one round.
_LEAP = 3.0


def weights_of(push: Map, x: Array) -> Array:
    """Those that give the rows of J a norm of about 1."""
    rows = sampled_norms(push, x, x, SAMPLES)
    middle, strays = _compared(rows)
    return 1 / xp.where(strays, rows, middle)


def balanced(push: Map, pull: Map, weights: Array) -> tuple[Array, Array, Array]:
    """W and S by Sinkhorn's iteration, and the products. A WJ that shows no units is kept."""

    def improve(carry: tuple) -> tuple:
        W, S, uneven, k = carry
        rows = _norms(lambda v: W * push(S * v), W, k)
        W = W / _divisors(rows, k)
        columns = _norms(lambda u: S * pull(W * u), W, k)
        S = S / _divisors(columns, k)
        _, strays = _compared(xp.stack([rows, columns]))
        return W, S, uneven | xp.any(strays), k + 1

    ones = xp.ones_like(weights)
    goes_on = lambda carry: (carry[3] == 0) | (carry[2] & (carry[3] < _ROUNDS))
    first = (weights, ones, xp.bool_(False), xp.int32(0))
    W, S, uneven, rounds = while_loop(goes_on, improve, first)
    uneven &= xp.all(_is_known(W) & _is_known(S))
    return xp.where(uneven, W, weights), xp.where(uneven, S, ones), 2 * _COLOURS * rounds


def _norms(A: Map, like: Array, seed: Array) -> Array:
    """Of the rows. Neighbours go in different products, so a narrow band has no error to add up."""
    colours = xp.arange(like.size, dtype=xp.int32) % _COLOURS
    signs = xp.sign(arbitrary(like, seed))
    return _COLOURS**0.5 * root_mean_square(
        lambda k: A(xp.where(colours == k, signs, 0)), like, _COLOURS
    )


def _divisors(norms: Array, k: Array) -> Array:
    """For norms near 1 these are powers of them, in a form whose sampling errors average out."""
    known = _is_known(norms)
    excess = xp.where(known, xp.minimum(norms, _LEAP) ** 2 - 1, 0)
    doubt = xp.minimum(xp.mean(xp.abs(excess)) / _NOISY, 1)
    power = _OVER + doubt * (_UNDER - _OVER)
    relaxed = xp.minimum(xp.exp(power * excess / 2), _LEAP * xp.maximum(norms, 1))
    return xp.where(known, xp.where(k == 0, norms, relaxed), 1)


def _is_known(norms: Array) -> Array:
    return (norms > 0) & (norms < xp.inf)


def _compared(norms: Array) -> tuple[Array, Array]:
    """The median, and the norms that stray from it."""
    known = _is_known(norms)
    middle = xp.nanmedian(xp.where(known, norms, xp.nan), axis=-1, keepdims=True)
    middle = xp.nan_to_num(middle, nan=1)
    return middle, known & ((norms > _ALIKE * middle) | (norms < middle / _ALIKE))
