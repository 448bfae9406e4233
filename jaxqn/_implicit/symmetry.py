"""Whether f ignores a direction v in which it has no curvature to speak of.

If it does, the minima form a valley, straight as for softmax's offset or curved as for a rotation.
So go along v until the slope is well above rounding, and minimise across v by Newton
steps. No slope may be left there, and none may arise when the parameters change.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._bounds import FeasibleSet
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import barrier, divide, dot
from jaxqn._core.reduction import sums
from jaxqn._core.sharding import on_mesh
from jaxqn._linalg import Map

# Each step out is this much longer than the last. Doubling would repeat the same roundings.
_GROWTH = 2.1

# A steadily growing slope is real once it exceeds _CLEAR·eps^(−1/4) times its noise. That is 300
# times in float32, and more in float64, which has the digits to show a weaker slope.
_CLEAR = 5.6

# The steps across v, and the last ones of them, whose slopes differ only by noise.
_STEPS, _SAMPLES = 9, 5

# A slope that is left counts if it is this many times the range of that noise.
_SIGNIFICANT = 4.0

# Noise makes steps of up to √eps. If the last is this much longer, they have not converged.
_ARRIVED = 4.0


class Minimum(NamedTuple):
    """The problem near its minimum x. The gradient is 0 in variables that a bound holds."""

    x: Array
    feasible: FeasibleSet
    gradient: Map
    # Of (x, dx, t): the gradient, and its change under dx and t times a fixed, arbitrary dθ.
    response: Callable[[Array, Array, Array], tuple[Array, Array]]
    eps: float


class Valley(NamedTuple):
    """What is known across the valley."""

    relax: Map  # a Newton step in the strong directions, from a gradient
    root_diagonal: Array
    size: Array  # of each variable
    uncertainty: Array  # the angle by which rounding may have turned v
    impurity: Array  # the root of the scaled curvature that v owes to other directions


class _Return(NamedTuple):
    """The Newton iteration across v. Each pair holds a quantity, and its change with θ."""

    point: Array
    step: Array  # the last
    slopes: Array  # along v, at the last few points
    rounding: Array  # of the slope's change
    left: Array  # the squared size of the gradient's change
    taken: Array


def ignores(minimum: Minimum, valley: Valley, v: Array, shortest: Array, longest: Array) -> Array:
    """Whether f ignores v, judged between these two multiples of it. It does ignore v = 0."""
    x, feasible, eps, scaling = minimum.x, minimum.feasible, minimum.eps, valley.root_diagonal
    ahead, behind = (jnp.minimum(longest, feasible.max_alpha(x, d) / 2) for d in (v, -v))
    v, wanted = jnp.where(ahead >= behind, v, -v), jnp.any(v != 0)
    length, noise = _go_out(minimum, v, shortest, jnp.maximum(ahead, behind), wanted)

    def go_back(last: _Return) -> _Return:
        # The last bits and t vary, so that each step rounds in its own way.
        k = last.taken
        point = (last.point - last.step) * (
            1 + jnp.where(last.step != 0, 2 * eps * arbitrary(x, k)[None], 0)
        )
        y, t = feasible.project(point[0]), 1 + k.astype(x.dtype) / 7
        g, dg = barrier(minimum.response(y, t * point[1], t))
        both = jnp.stack([g, dg / t])
        *slopes, rounding, square = sums(
            v * both[0], v * both[1], eps * t * jnp.abs(v * both[1]), divide(both[1], scaling) ** 2
        )
        return _Return(
            jnp.stack([y, point[1]]),
            lax.map(valley.relax, both),
            jnp.concatenate([last.slopes[1:], jnp.stack(slopes)[None]]),
            jnp.maximum(last.rounding, rounding),
            square,
            k + 1,
        )

    def unsettled(last: _Return) -> Array:
        return jnp.where(last.taken == 0, wanted, (last.taken < _STEPS) & jnp.any(last.slopes != 0))

    start, zero = jnp.stack([x + length * v, jnp.zeros_like(x)]), jnp.zeros_like(noise)
    samples = jnp.zeros((_SAMPLES, 2), x.dtype)
    first = _Return(start, jnp.zeros_like(start), samples, zero, zero, jnp.int32(0))
    point, step, slopes, rounding, left, _ = lax.while_loop(unsettled, go_back, on_mesh(first))
    vectors = step[0], jnp.abs(point[0]) + valley.size, v
    last, extent, scaled = map(jnp.sqrt, sums(*((scaling * a) ** 2 for a in vectors)))
    arrived = last <= _ARRIVED * eps**0.5 * extent
    # The steps leave the soft directions alone, and v may have a small component in those.
    owed = length * (valley.impurity**2 + eps**2) * scaled**2
    explained = noise + owed, rounding + valley.uncertainty * scaled * jnp.sqrt(left)
    noise = jnp.ptp(slopes, axis=0) + jnp.stack(explained)
    return arrived & jnp.all(jnp.min(jnp.abs(slopes), axis=0) <= _SIGNIFICANT * noise)


def _go_out(
    minimum: Minimum, v: Array, shortest: Array, longest: Array, wanted: Array
) -> tuple[Array, Array]:
    """The multiple of v at which the slope is real, or else the longest; and the slope's noise."""

    def further(carry: tuple) -> tuple:
        length, reached, last, noise, _ = carry
        slope = dot(v, minimum.gradient(minimum.x + length * v))
        finite = jnp.isfinite(slope)
        growing = slope * jnp.sign(last) > 1.5 * jnp.abs(last)
        noise = jnp.where(growing | ~finite, noise, jnp.maximum(noise, jnp.abs(slope)))
        going = (
            finite & (jnp.abs(slope) <= _CLEAR * minimum.eps**-0.25 * noise) & (length < longest)
        )
        following = jnp.minimum(jnp.maximum(_GROWTH * length, shortest), longest)
        reached = jnp.where(finite, length, reached / _GROWTH)
        return following, reached, slope, noise, going

    zero = jnp.zeros_like(shortest)
    first = on_mesh((zero, zero, zero, zero, wanted & (shortest > 0)))
    _, length, _, noise, _ = lax.while_loop(lambda carry: carry[-1], further, first)
    return length, noise
