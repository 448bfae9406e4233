"""Where a model through two samples puts the minimum of φ."""

from jax import Array

from jaxqn._core.arithmetic import divide, sqrt
from jaxqn._core.engine import xp
from jaxqn._line_search.base import Sample


def minimiser(a: Sample, b: Sample, noise: Array) -> Array:
    """The minimiser t, in units where a is at 0 and b at 1; inf if the model has none.

    a's slope is negative. Scaled so that this slope is −1, the model is −t + pt² + qt³.
    """
    unit = -a.slope * (b.alpha - a.alpha)
    bend = 1 - divide(b.slope, a.slope)  # 2p + 3q
    excess = 1 + divide(b.change - a.change, unit)  # p + q
    # Values that differ by rounding say nothing: take the parabola that the slopes give.
    excess = xp.where(xp.abs(b.change - a.change) <= noise, bend / 2, excess)

    p, q = 3 * excess - bend, bend - 2 * excess
    discriminant = p * p + 3 * q
    denominator = p + sqrt(discriminant)
    cubic = xp.where((discriminant >= 0) & (denominator > 0), divide(1.0, denominator), xp.inf)

    # If φ rises faster than a cubic, that model cuts the step only to about a third.
    # −t + ctᵏ fits such a rise, with k = bend / excess.
    steep = (excess > 1) & (bend > 3 * excess)
    power = xp.where(steep, bend, 1) ** -divide(excess, xp.where(steep, bend - excess, 0))
    return xp.where(steep, power, cubic)
