"""The point whose curvature is wanted, and one probe from it."""

from typing import Any, NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide
from jaxqn._core.engine import xp
from jaxqn._core.reduction import sums
from jaxqn._core.rounding import ROUNDINGS

# A probe is this many times as long as anything that rounding can do.
CLEARANCE = 30.0

# A gradient from an adaptive integrator agrees with f to about this many digits, and no more.
_CONSISTENCY = 1e-8


class Base(NamedTuple):
    """The base point of the probes, and what rounding can do there."""

    x: Array
    f: Array
    g: Array
    bounds: tuple[Array, Array] | None
    typical: Array  # the size that stands in for a component of x near zero
    zero: Array  # rounding is taken to act on components of at least this size
    precisions: Array | float  # the rounding unit of each variable
    eps: float
    noise: Any = None  # in f, if it has been measured
    repeated: Array | bool = False  # the last check was made here too, and led nowhere
    terms: Array | None = None  # the size of any that are known to cancel in f
    normals: Array | None = None  # inward, of all limits that x is at, if some are no bounds
    chord: Array | None = None  # a vector along which a dense model measures the curvature too
    vanished: Array | bool = False  # f is a tiny share of what it was at the start
    coarseness: Any = None  # the relative noise in f, if g comes from differences

    @property
    def magnitude(self) -> Array:
        """Rounding changes f by eps times this."""
        return xp.abs(self.f) if self.terms is None else xp.abs(self.f) + self.terms

    # Computed where used, so that XLA need not store them.
    @property
    def size(self) -> Array:
        """A guess at each variable's unit, which only a first probe relies on."""
        return xp.abs(self.x) + self.typical

    @property
    def resolution(self) -> Array:
        """The least change of each variable that counts."""
        return self.precisions * (xp.abs(self.x) + self.zero)

    @property
    def room(self) -> tuple[Array, Array] | None:
        """The distances to the lower and the upper bounds."""
        return self.bounds and (self.x - self.bounds[0], self.bounds[1] - self.x)

    @property
    def first_length(self) -> Any:
        """A relative step that is usually well above rounding, and still local."""
        return (self.eps if self.coarseness is None else self.eps + self.coarseness) ** 0.4

    @property
    def slope_noise(self) -> Array:
        """The error of sᵀg where Σ Aᵢᵢsᵢ² = 1. A difference bends f by noise / ∛coarseness."""
        of_differences = 0 if self.coarseness is None else self.noise * self.coarseness ** (1 / 3)
        return xp.sqrt(self.eps * (self.eps * self.magnitude) + of_differences)

    @property
    def shortest(self) -> Array:
        """The least probe of each variable. In half precision, CLEARANCE would make it too long."""
        return xp.minimum(CLEARANCE * self.resolution, 2 * self.resolution + self.size / 100)

    def escape(self, probe: "Probe", x_rounding: Array) -> Array:
        """The multiple of a probe of negative curvature that should gain two tolerances."""
        far = 2 * xp.sqrt(divide(self.tolerance(x_rounding), xp.abs(probe.sy)))
        return xp.where(probe.sg > 0, -1, 1) * xp.maximum(far, 1)

    def tolerance(self, x_rounding: Array) -> Array:
        """The gain that rounding explains, if rounding x costs f `x_rounding`."""
        return ROUNDINGS * (self.eps * self.magnitude + x_rounding) + 2 * (
            0 if self.noise is None else self.noise
        )

    def lenient(self, x_rounding: Array) -> Array:
        """The larger tolerance that holds once line searches have failed to achieve the gain."""
        return xp.maximum(self.tolerance(4 * x_rounding), _CONSISTENCY * xp.abs(self.f))


class Probe(NamedTuple):
    """A step s from x, with the change y of the gradient and the `change` of f."""

    x: Array
    x_next: Array
    g: Array
    g_next: Array
    change: Array
    sy: Array
    sg: Array

    @classmethod
    def of(cls, x: Array, x_next: Array, g: Array, g_next: Array, change: Array) -> "Probe":
        s = x_next - x
        return cls(x, x_next, g, g_next, change, *sums(s * (g_next - g), s * g))

    @property
    def s(self) -> Array:
        return self.x_next - self.x

    @property
    def y(self) -> Array:
        return self.g_next - self.g

    @property
    def misfit(self) -> Array:
        """How much of the change of f a quadratic does not explain."""
        return self.change - self.sg - self.sy / 2
