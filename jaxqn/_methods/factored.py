"""Self-scaled BFGS on a factor of H."""

import dataclasses

from jax import Array

from jaxqn._core.arithmetic import divide, dot, matmul, sqrt
from jaxqn._core.engine import xp
from jaxqn._methods.base import Pair
from jaxqn._methods.broyden import SSBFGS


@dataclasses.dataclass(frozen=True, kw_only=True)
class FactoredSSBFGS(SSBFGS):
    """`"ssbfgs-factored"`: `SSBFGS`, with its estimate H of the inverse Hessian held as JJᵀ.

        z = −Jᵀg / ‖Jᵀg‖,   K = (I − syᵀ / yᵀs) J / √τ,   J₊ = K + (s / √(yᵀs) − Kz) zᵀ

    s is the step, g the gradient before it, y the change of the gradient, and τ the scale of
    `SSBFGS`. J is a square matrix, and no Jacobian. The term Kz is zero if s is parallel to Hg.
    It is there so that H₊y = s also holds for a step that a bound has bent.

    Rounding makes a stored H indefinite once its condition number nears 1/eps, which in float32
    is an everyday problem. JJᵀ cannot be indefinite, and can hold a condition number of 1/eps².
    It costs two more matrix-vector products an iteration.

    Source: the update is that of Al-Baali, *Numerical Experience with a Class of Self-Scaling
    Quasi-Newton Algorithms* (1998), rewritten for J.
    """

    def start(self, x: Array, H0: Array) -> Array:
        return xp.linalg.cholesky(H0) if H0.ndim == 2 else super().start(x, sqrt(H0))

    def apply(self, memory: Array, v: Array) -> Array:
        return matmul(memory, matmul(v, memory))

    def adopt(self, memory: Array, diagonal: Array, factor: Array | None) -> Array:
        return self.restart(memory, diagonal) if factor is None else factor.T

    def update(self, memory: Array, pair: Pair) -> Array:
        factor = self.secant_factor(pair)
        s, y, sy = pair.s, factor * pair.y, factor * pair.sy
        Jg = matmul(pair.g, memory)
        gHg = dot(Jg, Jg)
        z = -divide(Jg, sqrt(gHg))
        b = divide(pair.sg, gHg) * divide(pair.sg, sy)
        K = sqrt(xp.maximum(1, b)) * (memory - xp.outer(s, divide(matmul(y, memory), sy)))
        return K + xp.outer(divide(s, sqrt(sy)) - matmul(K, z), z)
