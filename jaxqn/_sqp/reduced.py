"""The check of the curvature, on the Lagrangian and along the constraints.

In the coordinates u of a `Basis` the limits are bounds, which the check knows how to treat. So it
probes only the null space of the active rows, and the rows whose multipliers are about 0.
"""

from typing import NamedTuple, cast

from jax import Array

from jaxqn._bounds import Unconstrained
from jaxqn._check import Base, Check, CornerSearch, DenseModel, Probe
from jaxqn._core.arithmetic import divide, epsilon, largest, select, total
from jaxqn._core.engine import xp
from jaxqn._linalg.matrices import combination, row_norms, row_products, times
from jaxqn._sqp.basis import Basis
from jaxqn._sqp.local import Local


class ReducedCheck(NamedTuple):
    check: Check
    basis: Basis
    normals: Array  # in u, of the rows that are at a limit; 0 for the others
    pending: Array  # the probe, in u
    barred: Array  # the coordinates held at their limits, since a row blocked descent along them
    barring: Array  # and the next to be held, if this check's descent step is blocked too
    moved: Array  # whether x has moved since the check began

    @classmethod
    def unused(cls, x: Array, rows: Array) -> "ReducedCheck":
        dense = DenseModel.blank(x), CornerSearch.blank(x, dense=True)
        check = Check.unused(x, flat=True)._replace(model=dense[0], corner=dense[1])
        none = xp.zeros(x.shape, bool)
        basis = Basis.plain(x, Unconstrained(), none)
        zeros = xp.zeros_like(x)
        return cls(check, basis, xp.outer(rows, zeros), zeros, none, none, moved=xp.bool_(True))

    def forgotten(self) -> "ReducedCheck":
        return self._replace(check=self.check.forgotten())

    def rebased(self, value: Array) -> "ReducedCheck":
        """New multipliers change the Lagrangian, but while x stays, the check stands."""
        return self._replace(check=self.check._replace(f=xp.where(self.moved, self.check.f, value)))

    def after_step(self, fall: Array) -> "ReducedCheck":
        """After a `fall` off a saddle, a return to the same value is accurate only to √eps·fall."""
        tolerance = xp.maximum(self.check.tolerance, epsilon(fall) ** 0.5 * fall)
        return self._replace(check=self.check._replace(tolerance=tolerance), moved=xp.bool_(True))

    def _stands(self, value: Array) -> Array:
        """Unlike f, the Lagrangian may rise on the way."""
        return self.check.stands(value) & self.check.stands(2 * self.check.f - value)

    def verdict(self, value: Array) -> tuple[Array, Array]:
        """Whether a check was made at this value of the Lagrangian, and whether it is final."""
        stands = self._stands(value)
        return stands, stands & self.check.is_final(value) & ~xp.any(self.barring)

    def begun(self, basis: Basis, normals: Array, value: Array) -> "ReducedCheck":
        stands = self._stands(value)
        barred = stands & (self.barred | self.barring)
        lower, upper = (xp.where(barred, basis.u, limit) for limit in (basis.lower, basis.upper))
        last = select(stands & ~xp.any(self.barring), self, self.forgotten())
        basis = basis._replace(lower=lower, upper=upper)
        return last._replace(basis=basis, normals=normals, barred=barred, moved=xp.bool_(False))

    def with_way_down(self, s: Array, here: Local, sides: tuple, found: Array) -> "ReducedCheck":
        """More rows may be at their limits than there are coordinates, and s may cross one.

        If the solve returns here, the coordinate that adds most to the crossing is held fixed.
        """
        cut, s = (self.allowed(s) == 0) & (s != 0), self.allowed(s)
        parts = row_products(here.A, self.basis.E) * s[None]
        shares = divide(parts, times(xp.abs(here.A), xp.abs(self.in_x(s)))[:, None])
        moved = total(shares, axis=1)
        crossed = xp.where(moved < 0, sides[0], sides[1]) & (abs(moved) > epsilon(s) ** 0.5)
        blame = combination(xp.where(crossed, xp.sign(moved), 0), shares)
        blame = xp.maximum(xp.where(self.basis.free, 0, blame), cut.astype(s.dtype))
        blame = xp.where(self.basis.lower == self.basis.upper, 0, blame)
        return self._replace(barring=found & (blame > 0) & (blame == largest(blame)))

    def base(self, here: Local, multipliers: Array, units: Array, zero: Array, eps: float) -> Base:
        basis, terms = self.basis, xp.abs(here.g)
        terms = terms + combination(xp.abs(here.pulls), xp.abs(here.A))
        g = xp.where(basis.lower == basis.upper, 0, basis.gradient(here.g, terms))
        value, bounds = here.lagrangian(multipliers), (basis.lower, basis.upper)
        base = Base(basis.u, value, g, bounds, units, zero, eps, eps, terms=here.terms(multipliers))
        return base._replace(normals=self.normals)

    def advance(self, base: Base, here: Local, there: Local, multipliers: Array) -> "ReducedCheck":
        """After the probe that led `there`. With no check under way, one begins."""
        basis, (change, y) = self.basis, here.change(there, multipliers)
        s = xp.where(basis.free, times(basis.T, there.x - here.x), self.pending)
        s = xp.where(self.pending == 0, 0, s)
        y = times(basis.E, y)
        # The check's function also has the slopes of the rows that the probe leaves.
        change += total(xp.where(basis.free, 0, base.g * s))
        probe = Probe(
            xp.zeros_like(s), s, xp.zeros_like(y), y, change, total(s * y), total(s * base.g)
        )
        check, s = self.check.advance(base, probe)
        return self._replace(check=check, pending=self.allowed(s))

    def allowed(self, s: Array) -> Array:
        basis = self.basis
        return xp.clip(s, basis.lower - basis.u, basis.upper - basis.u)

    def turned(self, s: Array, sizes: Array) -> Array:
        """Of ±s, the one that the limits cut less."""
        kept = lambda s: total(xp.abs(self.allowed(s)) / sizes)
        return xp.where(kept(-s) > kept(s), -s, s)

    def in_x(self, s: Array) -> Array:
        return combination(s, self.basis.E)

    def measured_factor(self, F: Array) -> Array:
        """F with the curvature that the check has found. Elsewhere H keeps its diagonal in u."""
        model = cast(DenseModel, self.check.model)
        scales = row_norms(row_products(self.basis.T, F))  # the roots of H's diagonal in u
        measured = model.factor(scales)
        # A probe that a bound has bent may lack its own coordinate, and F would be singular.
        own = xp.abs(xp.diag(measured)) / scales
        whole = own > epsilon(F) ** 0.75 * row_norms(measured / scales[None])
        measured = xp.where(whole[:, None], measured, xp.diag(scales))
        return row_products(measured, self.basis.E.T)
