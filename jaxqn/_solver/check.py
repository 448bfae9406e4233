"""The check that stands between a stall and a success: what would a Newton step still gain?

Its probes are passes of the one loop, during which x stays where it is. A search along the
Newton step follows. If that gains something, the run goes on with the curvature just measured.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arithmetic import barrier, divide, epsilon, max_norm, select
from jaxqn._curvature import Model, Probe, Site, blank_model
from jaxqn._solver.noise import NoiseMeter

if TYPE_CHECKING:
    from jaxqn._solver.state import QNState

# After a check has passed, f may still fall by this many tolerances before another is needed.
# Beside negative curvature, a fall of one part in this many shows a saddle.
_POLISH = 8.0

# A component that tends to 0 counts as 0 below this share of a typical size, or below eps of it.
_ZERO = 1e-11

# A run this long may be crawling with a poor H. A check then adds a quarter to its cost at most.
_SLOW, _SLOW_PER_VARIABLE = 60, 5


class Check(NamedTuple):
    """The check under way, or else the last one."""

    model: Model
    active: Array
    made: Array  # there has been one
    passed: Array
    fruitless: Array  # checks in a row before this one, after which f did not fall
    f: Array
    tolerance: Array  # the gain that rounding explains
    sensitivity: Array  # max|gᵢxᵢ|
    next_due: Array  # the count of evaluations at which a slow run is checked again
    meter: NoiseMeter

    @classmethod
    def none(cls, x: Array, flat: bool) -> "Check":
        zero, count, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.bool_(False)
        due = jnp.int32(_SLOW + _SLOW_PER_VARIABLE * min(x.size, 100))
        meter = NoiseMeter.start(no, zero)
        return cls(blank_model(x, flat), no, no, no, count, zero, zero, zero, due, meter)

    def stands(self, f: Array) -> Array:
        """Whether f is still, to rounding, where the check was made."""
        slack = jnp.where(self.model.negative, 1 / _POLISH, jnp.where(self.passed, _POLISH, 1))
        fallen = self.f - f > slack * self.tolerance
        return self.made & ~fallen

    def noise(self, f: Array) -> Array:
        """The noise measured in f. It says nothing of an f that has fallen far since."""
        noise = self.meter.noise
        return jnp.where(self.made & (self.f - f <= 1000 * noise), noise, 0)

    def scales(self) -> Array:
        """1/√Aᵢᵢ. A variable that f did not feel is taken to be like the stiffest."""
        stiffness = self.model.stiffness
        return divide(1.0, jnp.where(stiffness > 0, stiffness, jnp.max(stiffness)))


def advance(state: "QNState", probe: Probe) -> tuple[Check, Array]:
    """Begin a check, or go on with it. Also gives the next probe, or at last the Newton step."""
    assert state.check is not None
    check, probe = lax.stop_gradient((state.check, probe))
    f, beginning = lax.stop_gradient(state.point.f), ~check.active

    # Only a run that has failed a check before pays for measuring the noise.
    sampling = check.active & check.meter.running
    meter = select(sampling, check.meter.observe(probe.misfit), check.meter)
    check = check._replace(
        made=jnp.bool_(True),
        f=f,
        next_due=jnp.maximum(check.next_due, 2 * state.nfev),
        fruitless=jnp.where(
            beginning, jnp.where(check.stands(f), check.fruitless + 1, 0), check.fruitless
        ),
        meter=select(beginning, NoiseMeter.start(check.made & ~check.passed, f), meter),
    )

    site = _site(state, barrier(check.noise(f)), second_look=check.fruitless > 0)
    model, s = check.model.advance(site, probe, fresh=beginning | sampling)
    active = check.meter.running | ~model.finished
    x_rounding = model.x_rounding(site)
    tolerance = site.tolerance(x_rounding)
    allowed = jnp.where(site.second_look, site.lenient(x_rounding), tolerance)
    passed = (model.gain <= allowed) & (allowed < jnp.inf)

    s = jnp.where(check.meter.running, check.meter.probe(site.resolution), s)
    s = jnp.where(active, s, model.proposal(passed))
    sensitivity = max_norm(site.g * site.x)
    return check._replace(
        model=model, active=active, passed=passed, tolerance=tolerance, sensitivity=sensitivity
    ), s


def _site(state: "QNState", noise: Array, second_look: Array) -> Site:
    x, f, g, (value, _) = state.point
    eps, typical = max(epsilon(x), epsilon(value)), state.convergence.typical
    # Where f and x tend to 0 together, no rounding ever ends the descent.
    vanished = jnp.abs(f) < eps**2 * jnp.abs(state.convergence.f_start)
    resolution = state.setup.layout.precisions * (
        jnp.abs(x) + jnp.where(vanished, min(1, _ZERO / eps) * typical, 0)
    )
    room, g = state.feasible.room(x), state.feasible.finite_gradient(x, g)
    arrays = x, f, g, room, jnp.abs(x) + typical, resolution, noise, second_look
    return Site(*lax.stop_gradient(arrays), eps)
