"""Whether f ignores a direction v in which it has no curvature to speak of.

If it does, the minima form a valley, straight as for softmax's offset or curved as for a rotation.
So go along v until the slope stands clear of rounding, and let Newton steps across v find the
floor again. No slope may be left there, and none may arise when the parameters change.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._bounds import FeasibleSet
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, dot, two_norm
from jaxqn._core.sharding import on_mesh
from jaxqn._implicit.inverse import Map

# Each step out is this much longer than the last. Doubling would repeat the same roundings.
_GROWTH = 2.1

# A slope that has grown steadily to this over ⁴√eps times its size as noise is real. That is 300
# times in float32. float64 has digits to go further, where a weak slope stands out.
_CLEAR = 5.6

# The steps back to the floor, and the last ones of them, whose slopes differ only by noise.
_STEPS, _SAMPLES = 9, 5

# A slope that is left counts if it is this many times the range of that noise.
_SIGNIFICANT = 4.0

# Noise makes steps of up to √eps. If the last is this much longer, the floor was not found.
_ARRIVED = 4.0


class Minimum(NamedTuple):
    """The problem near its minimum x. The gradient is 0 in variables that a bound holds."""

    x: Array
    feasible: FeasibleSet
    gradient: Map
    # Of (x, dx, t): the gradient, and its change under dx and t times a fixed, arbitrary dθ.
    response: Callable[[Array, Array, Array], tuple[Array, Array]]
    eps: float


class Floor(NamedTuple):
    """What is known across the valley."""

    relax: Map  # a Newton step towards the floor, from a gradient
    stiffness: Array
    size: Array  # of each variable
    blur: Array  # the angle by which rounding may have turned v


class _Descent(NamedTuple):
    """The way to the floor. Each pair holds a quantity, and its change with the parameters."""

    point: Array
    moved: Array  # the entries that the last step changed
    length: Array  # of that step, in scaled variables
    slopes: Array  # along v, at the last few points
    rounding: Array  # of the slope's change
    left: Array  # the size of the gradient's change
    taken: Array


def ignores(minimum: Minimum, floor: Floor, v: Array, shortest: Array, longest: Array) -> Array:
    """Whether f ignores v, judged between these two multiples of it. It does ignore v = 0."""
    x, feasible, eps, stiffness = minimum.x, minimum.feasible, minimum.eps, floor.stiffness
    ahead, behind = (jnp.minimum(longest, feasible.max_alpha(x, d) / 2) for d in (v, -v))
    v = jnp.where(ahead >= behind, v, -v)
    length, noise = _go_out(minimum, v, shortest, jnp.maximum(ahead, behind))

    def go_back(descent: _Descent) -> _Descent:
        # The last bits and t vary, so that each step rounds in its own way.
        k = descent.taken
        shaken = descent.point * (1 + jnp.where(descent.moved, 2 * eps * arbitrary(x, k)[None], 0))
        y, t = feasible.project(shaken[0]), 1 + k.astype(x.dtype) / 7
        g, dg = minimum.response(y, t * shaken[1], t)
        dg /= t

        def relax(i: Array, now: _Descent) -> _Descent:
            step = floor.relax(jnp.where(i == 0, g, dg))
            return now._replace(
                point=now.point.at[i].add(-step),
                moved=now.moved.at[i].set(step != 0),
                length=now.length.at[i].set(two_norm(stiffness * step)),
            )

        measured = descent._replace(
            point=shaken.at[0].set(y),
            slopes=jnp.concatenate([descent.slopes[1:], jnp.stack([dot(v, g), dot(v, dg)])[None]]),
            rounding=jnp.maximum(descent.rounding, eps * t * dot(jnp.abs(v), jnp.abs(dg))),
            left=two_norm(divide(dg, stiffness)),
            taken=k + 1,
        )
        return lax.fori_loop(jnp.int32(0), jnp.int32(2), relax, measured)

    def unsettled(descent: _Descent) -> Array:
        going = (descent.taken < _STEPS) & jnp.any(descent.slopes != 0)
        return jnp.where(descent.taken == 0, jnp.any(v != 0), going)

    start, zero = jnp.stack([x + length * v, jnp.zeros_like(x)]), jnp.zeros_like(noise)
    still, samples = jnp.zeros_like(start, bool), jnp.zeros((_SAMPLES, 2), x.dtype)
    first = _Descent(start, still, samples[0], samples, zero, zero, jnp.int32(0))
    point, _, last, slopes, rounding, left, _ = lax.while_loop(unsettled, go_back, on_mesh(first))
    extent = two_norm(stiffness * (jnp.abs(point[0]) + floor.size))
    arrived = last[0] <= _ARRIVED * eps**0.5 * extent
    # The steps leave the soft directions alone, and v may lean a little into those.
    lean = floor.blur * two_norm(stiffness * v)
    slope = lean * eps * two_norm(stiffness * length * v)
    change = lean * left
    noise = jnp.ptp(slopes, axis=0) + jnp.stack([noise + slope, rounding + change])
    return arrived & jnp.all(jnp.min(jnp.abs(slopes), axis=0) <= _SIGNIFICANT * noise)


def _go_out(minimum: Minimum, v: Array, shortest: Array, longest: Array) -> tuple[Array, Array]:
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
        return following, jnp.where(finite, length, reached / _GROWTH), slope, noise, going

    zero = jnp.zeros_like(shortest)
    first = on_mesh((zero, zero, zero, zero, jnp.any(v != 0) & (shortest > 0)))
    _, length, _, noise, _ = lax.while_loop(lambda carry: carry[-1], further, first)
    return length, noise
