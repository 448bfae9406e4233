"""The subproblem of SQP, by Goldfarb and Idnani's dual method:

    minimise ‖z‖²/2 + wᵀz  subject to  lower ≤ Nz ≤ upper.

At the solution z = Nᵀλ − w. Each |λᵢ| has a cap, which is the same as an ℓ1 penalty on its row. So
there is a solution even where the rows contradict each other. The active rows stay independent,
and their pseudo-inverse D changes by Greville's rank-one formulas.
"""

from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, dot, epsilon, first_largest, largest, max_norm, total
from jaxqn._core.control import branch, while_loop
from jaxqn._core.engine import xp
from jaxqn._linalg.matrices import combination, row_norms, times

# A few operations lose this many rounding units.
_FEW = 8.0

# The caps grow tenfold until the step leaves at most this share of the violation (Byrd's steering).
_LEFT = 0.9


class Solution(NamedTuple):
    z: Array
    multipliers: Array
    D: Array  # z + Dᵀb moves the active rows by b
    stuck: Array  # not even the highest caps lower the violation


class _Pivoting(NamedTuple):
    z: Array
    multipliers: Array
    D: Array  # DᵢᵀNⱼ = δᵢⱼ among the active rows; 0 for the others
    side: Array  # the sign that each active multiplier must keep; 0 for an equality
    active: Array
    redundant: Array  # rows that the active ones imply
    growth: Array  # of the caps
    passes: Array
    done: Array


class Subproblem(NamedTuple):
    N: Array
    w: Array
    lower: Array
    upper: Array
    rounding: Array  # of the limits
    cap: Array

    def solve(self) -> Solution:
        norms = row_norms(self.N)
        norms = xp.where(norms > 0, norms, 1)
        lower, upper, rounding = (a / norms for a in (self.lower, self.upper, self.rounding))
        unit = Subproblem(self.N / norms[:, None], self.w, lower, upper, rounding, self.cap * norms)
        found = unit._solve()
        return found._replace(multipliers=found.multipliers / norms, D=found.D / norms[:, None])

    def _solve(self) -> Solution:
        zeros, none = xp.zeros_like(self.lower), xp.zeros(self.lower.shape, bool)
        start = -self.w, zeros, xp.zeros_like(self.N), zeros, none, none, xp.ones_like(zeros[0])
        first = _Pivoting(*start, xp.int32(0), xp.bool_(False))
        last = while_loop(lambda now: ~now.done, self._pass, first)
        residual = last.z + self.w - combination(last.multipliers, self.N)
        multipliers = last.multipliers + times(last.D, residual)
        multipliers = xp.where(last.active & (multipliers * last.side < 0), 0, multipliers)
        return Solution(last.z, multipliers, last.D, self._falls_short(last))

    def _falls_short(self, now: _Pivoting) -> Array:
        weights = xp.where(self.cap < xp.inf, self.cap, 0)
        off = lambda r: xp.abs(r - xp.clip(r, self.lower, self.upper))
        left = off(times(self.N, now.z)) - _LEFT * off(xp.zeros_like(weights))
        elastic = xp.any(xp.abs(now.multipliers) >= now.growth * self.cap)
        return elastic & (dot(weights, left) > 0)

    def _pass(self, now: _Pivoting) -> _Pivoting:
        lam, cap, eps = now.multipliers, now.growth * self.cap, epsilon(self.w)
        # The active rows are met again at each pass, since z may be far smaller than w.
        drift = xp.where(now.side < 0, self.upper, self.lower) - times(self.N, now.z)
        z = now.z + combination(xp.where(now.active, drift, 0), now.D)
        now, r = now._replace(z=z, passes=now.passes + 1), times(self.N, z)
        noise = self.rounding + _FEW * eps * times(
            xp.abs(self.N), xp.abs(z) + eps * max_norm(self.w)
        )
        up = xp.where(lam < cap, xp.where(lam < 0, self.upper, self.lower) - r, 0)
        down = xp.where(lam > -cap, r - xp.where(lam > 0, self.lower, self.upper), 0)
        gap = xp.where(up > down, up, -down)
        wanted = (xp.maximum(up, down) > noise) & ~now.active & ~now.redundant
        wanted &= now.passes < 5 * lam.size + 20  # only rounding can make it cycle
        # A row whose multiplier has begun to move goes on first.
        begun = wanted & (lam != 0) & (xp.abs(lam) < cap)
        entering = first_largest(xp.where(begun, xp.inf, xp.where(wanted, xp.abs(gap), 0)))

        def steer() -> _Pivoting:
            more = self._falls_short(now) & (now.growth < eps**-0.35)
            return now._replace(growth=xp.where(more, 10, 1) * now.growth, done=~more)

        return branch(xp.any(wanted), lambda: self._pivot(now, entering, gap, noise), steer)

    def _pivot(self, now: _Pivoting, entering: Array, gaps: Array, noise: Array) -> _Pivoting:
        """Move the entering row's multiplier until the row is met, or a multiplier is blocked."""
        lam, D, eps = now.multipliers, now.D, epsilon(self.w)
        pick = lambda v: total(xp.where(entering, v, 0))
        gap, sign = xp.abs(pick(gaps)), xp.where(entering, xp.sign(gaps), 0)
        rates, q = sign, combination(sign, self.N)
        for _ in range(2):  # twice is enough, as in Gram and Schmidt's process
            shares = times(D, q)
            rates, q = rates - shares, q - combination(shares, self.N)
        square, error = dot(q, q), _FEW * eps * total(xp.abs(rates))
        dependent = square <= error**2

        own = xp.where(self.lower == self.upper, 0, xp.where(lam == 0, sign, xp.sign(lam)))
        side, cap = xp.where(entering, own, now.side), now.growth * self.cap
        end = xp.where(rates * side < 0, 0, xp.where(rates > 0, cap, -cap))
        room = xp.where(xp.abs(rates) > error, divide(end - lam, rates), xp.inf)
        blocked, t = first_largest(-room), xp.maximum(-largest(-room), 0)
        met = ~dependent & (gap <= t * square)
        # Two forms of one constraint differ to second order, so by less than their violation.
        off = pick(xp.maximum(xp.maximum(self.lower, -self.upper), 0))
        rounding = dot(xp.abs(rates), noise) + error * max_norm(now.z)
        implied = (
            (square <= eps) & (pick(lam) == 0) & (gap <= xp.where(dependent, off / 2, 0) + rounding)
        )
        met &= ~implied
        implied |= ~met & (t == xp.inf)
        t = xp.where(implied, 0, xp.where(met, divide(gap, square), t))
        blocked &= ~met & ~implied

        leaving = combination(blocked.astype(D.dtype), D)
        column = xp.where(met, rates, -times(D, leaving))
        row = xp.where(met, q, leaving)
        return now._replace(
            z=now.z + xp.where(dependent, 0, t * q),
            multipliers=xp.where(blocked, end, lam + t * rates),
            D=xp.where(blocked[:, None], 0, D + xp.outer(column, divide(row, dot(row, row)))),
            side=side,
            active=(now.active | (entering & met)) & ~blocked,
            redundant=(now.redundant & (met | implied)) | (entering & implied),
        )
