"""The linear system of a step, in z = (dx, −dλ):

    [ W + Σ + δ   Aᵀ ]
    [     A      −D  ] z = b.

z leads to a minimum along the rows only if there is one negative eigenvalue for each of them.
"""

from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, dot, epsilon, finite, indices, max_norm, norm, two_norm
from jaxqn._core.control import rarely, while_loop
from jaxqn._core.engine import xp
from jaxqn._interior.state import InteriorState
from jaxqn._linalg import Map, gmres
from jaxqn._sparse import Symmetric

# A variable is scaled as if it had at least this share of the curvature that forces suggest.
_STRAIGHT = 1e-3

# The variables' scale is cut by this, as Björck's is, so that the factor's shift of the rows stays
# small beside AW⁻¹Aᵀ, whose least eigenvalue falls with the square of a horizon.
_LIGHT = 0.3

# Conjugate gradients stop at this many iterations for each variable, or at the second number.
_PER_VARIABLE, _MOST = 2, 500


class System(NamedTuple):
    """Equilibrated, with the identity in the entries that are not used, whose scale is 0."""

    K: Symmetric
    scale: Array
    signs: Array  # of the diagonal blocks
    rough: Map  # the inverse of a nearby matrix, of columns
    is_minimum: Array  # by the inertia

    @classmethod
    def of(cls, state: InteriorState, added: Array, used: Array) -> "System":
        """With (Σ + δ, −D) `added` to the diagonal of the state's K."""
        n, units, K = state.n, state.scales.units, state.K.with_diagonal(state.K.diagonal + added)
        is_x, sizes = indices(used.size) < n, xp.abs(K.diagonal)
        pulls, lengths = finite(state.residuals.pulls), units + xp.abs(state.iterate.v)
        typical = xp.maximum(max_norm(pulls * units[:n]), state.scales.force) / units
        own = xp.pad(pulls, (0, used.size - n)) + epsilon(units) ** 0.5 * typical
        straight = _STRAIGHT * xp.where(sizes > 0, own, typical) / lengths
        scale = xp.where(used & is_x, 1 / xp.sqrt(sizes + straight), 0)
        scale = scale / xp.sqrt(xp.maximum(scale * K.largest(scale), 1))
        scale = scale * _LIGHT
        rows = xp.maximum(K.largest(scale), xp.sqrt(sizes))
        used &= is_x | (rows > 0)
        scale, signs = xp.where(used & ~is_x, 1 / rows, scale), xp.where(is_x, 1.0, -1.0)
        K, signs = K.scaled(scale), signs.astype(scale.dtype)
        K = K.with_diagonal(xp.where(used, K.diagonal, signs))
        factor = K.structure.plan.factor(K.diagonal, K.below, signs)
        return cls(K, scale, signs, factor.solve, factor.surplus <= 0)

    def solve(self, b: Array, rtol: float, noise: Array | float = 0.0) -> Array:
        return self.scale * self._refined(self._scaled(b), rtol, two_norm(self._scaled(noise)))

    def solve_with(self, rest: Map, b: Array, rtol: float) -> tuple[Array, Array]:
        """With the `rest` of W added, and whether no negative curvature was met.

        After a first solve the rows hold, and every direction of conjugate gradients keeps them so.
        """
        eps = epsilon(b)
        M = lambda r: self._refined(r, eps**0.5, 0.0)
        b, size = divide(b := self._scaled(b), size := two_norm(b)), size

        def improve(carry: tuple) -> tuple:
            z, r, p, last, first, k, _ = carry
            rMr = dot(r, u := M(r))
            p = u + divide(rMr, last) * p
            Kp = self.K.times(p) + (more := self.scale * rest(self.scale * p))
            curvature, first = dot(p, Kp), xp.where(k == 1, rMr, first)
            own = dot(p * xp.maximum(self.signs, 0), p)
            alpha = xp.where(k == 0, 1, divide(rMr, xp.maximum(curvature, eps**0.5 * own)))
            ended = (k > 0) & (rMr <= xp.maximum(rtol**2 * first, 100 * eps * norm(r) * norm(u)))
            ended |= (k == 0) & (norm(more) <= eps**0.5)  # steps would only chase the error of M
            negative = (k > 0) & ~ended & ~(curvature >= -(eps**0.5) * own)
            # The last u holds what is left of the multipliers.
            z = z + xp.where(ended, u, alpha * p)
            flag = xp.where(negative, -1, xp.where(ended, 1, 0)).astype(k.dtype)
            return z, r - alpha * Kp, p, xp.where(k == 0, 0, rMr), first, k + 1, flag

        most, zero, none = min(_PER_VARIABLE * b.size, _MOST), 0 * size, xp.int32(0)
        going = lambda carry: (carry[-1] == 0) & (carry[-2] < most)
        z, *_, flag = while_loop(going, improve, (0 * b, b, 0 * b, zero, zero, none, none))
        return self.scale * size * z, flag >= 0

    def _scaled(self, b: Array | float) -> Array:
        return xp.where(self.scale > 0, self.scale * b, 0)

    def _refined(self, b: Array, rtol: float, noise: Array | float) -> Array:
        """By GMRES, unless K is singular: then it would only blow z up."""
        M = lambda r: self.rough(r[:, None])[:, 0]
        size = two_norm(left := b - self.K.times(z := M(b)))

        def refined() -> Array:
            A, target = lambda r: self.K.times(M(r)), xp.minimum(rtol * two_norm(b) / size, 0.1)
            found = gmres.cycle(A, left / size, gmres.Recycled.none(b), target, gmres.WIDTH)
            more = M(found.z)
            solved = norm(left / size - self.K.times(more)) <= 0.5
            return xp.where(solved & (norm(more) * epsilon(b) < 0.1), z + size * more, z)

        return rarely(size > rtol * two_norm(b) + noise, refined, z)
