"""The check that stands between a stall and a success: what would a Newton step still gain?

Its probes are passes of the one loop, during which x stays where it is. A search along the
Newton step follows. If that gains something, the run goes on with the curvature just measured.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arbitrary import random_signs
from jaxqn._core.arithmetic import divide, select
from jaxqn._curvature import Model, Probe, Site, blank_model

if TYPE_CHECKING:
    from jaxqn._solver.state import QNState

# Probes of the noise in f. The range of four samples is about two standard deviations.
_NOISE_PROBES = 4

# They lie this many rounding units apart: enough to change how f rounds, and nothing else.
_NOISE_SPACING = 16.0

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
    sensitivity: Array  # Σ|gᵢxᵢ|
    next_due: Array  # the count of evaluations at which a slow run is checked again
    noise_probes: Array  # still to come
    misfits: tuple[Array, Array]  # the least and the greatest of theirs

    @classmethod
    def none(cls, x: Array, flat: bool) -> "Check":
        zero, count, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.bool_(False)
        due = jnp.int32(_SLOW + _SLOW_PER_VARIABLE * min(x.size, 100))
        return cls(blank_model(x, flat), no, no, no, count, zero, zero, zero, due, count, (zero, zero))

    def stands(self, f: Array) -> Array:
        """Whether f is still, to rounding, where the check was made."""
        return self.made & (self.f - f <= self.tolerance)

    def noise(self, f: Array) -> Array:
        """The noise measured in f. It says nothing of an f that has fallen far since."""
        noise = self.misfits[1] - self.misfits[0]
        return jnp.where(self.made & (noise > 0) & (self.f - f <= 1000 * noise), noise, 0)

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
    sampling = check.active & (check.noise_probes > 0)
    sampled = sampling & jnp.isfinite(probe.misfit)
    low, high = check.misfits
    misfits = jnp.minimum(low, probe.misfit), jnp.maximum(high, probe.misfit)
    check = check._replace(
        made=jnp.bool_(True),
        f=f,
        next_due=jnp.maximum(check.next_due, 2 * state.nfev),
        fruitless=jnp.where(
            beginning, jnp.where(check.stands(f), check.fruitless + 1, 0), check.fruitless
        ),
        noise_probes=jnp.where(
            beginning,
            _NOISE_PROBES * (check.made & ~check.passed).astype(jnp.int32),
            check.noise_probes - sampling.astype(jnp.int32),
        ),
        misfits=select(
            beginning,
            (jnp.full_like(f, jnp.inf), jnp.full_like(f, -jnp.inf)),
            select(sampled, misfits, check.misfits),
        ),
    )

    site = _site(state, check.noise(f))
    model, s = check.model.advance(site, probe, fresh=beginning | sampling)
    active = (check.noise_probes > 0) | ~model.finished
    tolerance = site.tolerance(model.x_rounding(site))
    passed = model.gain <= jnp.where(check.fruitless > 0, site.lenient(tolerance), tolerance)

    # All on one ray, so that a jump of f beside x is not taken for noise.
    spacing = _NOISE_SPACING * site.eps * site.x * random_signs(site.x, 0)
    s = jnp.where(check.noise_probes > 0, check.noise_probes.astype(f.dtype) * spacing, s)
    s = jnp.where(active, s, jnp.where((model.gain > 0) | model.negative, model.step, 0))
    sensitivity = jnp.sum(jnp.abs(site.g * site.x))
    return check._replace(model=model, active=active, passed=passed, tolerance=tolerance, sensitivity=sensitivity), s


def _site(state: "QNState", noise: Array) -> Site:
    x, f, g, _ = state.point
    eps, typical = state.setup.eps, state.convergence.typical
    # Where f and x tend to 0 together, no rounding ever ends the descent.
    vanished = jnp.abs(f) <= eps**2 * jnp.abs(state.convergence.f_start)
    resolution = eps * (jnp.abs(x) + jnp.where(vanished, typical, 0))
    room, g = state.feasible.room(x), state.feasible.finite_gradient(x, g)
    arrays = x, f, g, room, jnp.abs(x) + typical, resolution, noise
    return Site(*lax.stop_gradient(arrays), eps)
