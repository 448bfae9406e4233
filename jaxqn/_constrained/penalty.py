"""The augmented Lagrangian's penalty, and how it is fitted to the units of a problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._constrained.program import Constrained
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import dot, max_norm, two_norm
from jaxqn._core.lockstep import branch
from jaxqn._solver.objective import Point
from jaxqn._solver.rows import Rows
from jaxqn._solver.state import QNState

# Random differences of the rows that give their sizes to within a half.
_SAMPLES = 4


class Penalty(NamedTuple):
    multipliers: Array
    scales: Array  # of the rows, as they were at the start
    floor: Array  # of their tolerances, for an x that tends to 0
    strength: Array  # ρᵢ = strength / scaleᵢ²; 0 until it has been fitted
    most: Array  # beyond this strength, f is lost in the rounding of the penalty
    residual: Array  # ‖r / scales‖ when λ last moved
    x: Array  # where this subproblem began
    slopes: Array  # what a change of x by its own size did to each row there
    leash: Array  # beyond this residual ρ is too small, and the subproblem restarts from `x`

    @classmethod
    def unfitted(cls, x: Array, m: int) -> "Penalty":
        rows, zero = jnp.zeros(m, x.dtype), jnp.zeros((), x.dtype)
        return cls(rows, rows + 1, rows, zero, zero, zero + jnp.inf, x, rows, zero)

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        """r in the rows' scales, and λ − ρr."""
        pull = self.multipliers * self.scales / self.strength
        shifted = rows.c - pull * self.scales
        limit = jnp.clip(shifted, rows.lower, rows.upper)
        r = jnp.where(limit == shifted, pull, (rows.c - limit) / self.scales)
        return r, jnp.where(limit == shifted, 0, self.multipliers - self.strength * r / self.scales)

    def value(self, r: Array) -> Array:
        return dot(r, self.strength * r / 2 - self.multipliers * self.scales)

    def tolerance(self, x: Array, rows: Rows, eps: float) -> Array:
        """How near its limit each row must be. The penalty's condition costs some digits."""
        growth = max_norm(sizes(x)) / max_norm(sizes(self.x))
        return eps**0.6 * (growth * self.slopes + jnp.abs(rows.c)) + self.floor

    def for_later(self, multipliers: Array, met: Array) -> "Penalty":
        """What `resume` starts from. A solve that did not meet the rows has no use for it."""
        strength, unknown = jnp.where(met, self.strength, 0), jnp.full_like(self.residual, jnp.inf)
        return self._replace(multipliers=multipliers, strength=strength, residual=unknown)

    def begun(self, state: QNState, problem: Constrained, at: Point, rows: Rows) -> "Penalty":
        """At the start of a subproblem."""
        x, eps, size = at.x, state.setup.eps, sizes(at.x)
        h = jnp.minimum(eps**0.25, state.max_alpha(2 * size))

        def beside(seed: Array | int) -> Array:
            s = h * size * arbitrary(x, seed)
            return state.feasible.project(x + jnp.where(state.feasible.blocks(x, s), -s, s))

        differences = lax.map(lambda k: problem.rows(beside(k)).c - rows.c, jnp.arange(_SAMPLES))
        slopes = jax.vmap(two_norm, 1)(_finite(differences)) / (h * _SAMPLES**0.5)

        def fitted() -> Penalty:
            """With more curvature than f, the penalty would let only one bound change at a time."""
            typical = lambda g: jnp.mean(jnp.abs(_finite(g)) * size)
            force, curvature = typical(at.g), typical(problem(beside(0)).g - at.g) / h
            strength = jnp.maximum(curvature, eps ** (1 / 3) * force)
            strength = jnp.where(strength > 0, strength, 1)
            distance = jnp.minimum(jnp.abs(rows.c - rows.lower), jnp.abs(rows.c - rows.upper))
            scales = jnp.maximum(slopes, _finite(distance))
            return self._replace(
                multipliers=jnp.zeros_like(scales),
                scales=jnp.where(scales > 0, scales, 1),
                floor=eps * slopes / jnp.maximum(max_norm(size), 1),
                strength=strength,
                most=jnp.maximum(strength, force) / eps,
            )

        penalty = branch(self.strength == 0, fitted, lambda: self)
        leash = jnp.maximum(two_norm(penalty.shift(rows)[0]), 1) / eps**0.5
        return penalty._replace(x=x, slopes=slopes, leash=leash)


def sizes(x: Array) -> Array:
    mean = jnp.mean(jnp.abs(x))
    return jnp.abs(x) + jnp.where(mean > 0, mean, 1)


def _finite(v: Array) -> Array:
    return jnp.where(jnp.isfinite(v), v, 0)
