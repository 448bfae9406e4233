"""Newton's steps from a sparse factor of J.

A factorisation costs far more than an evaluation, so a step that is too long is only shortened.
Levenberg-Marquardt's is taken where that does not help.
"""

import dataclasses
import math
from typing import ClassVar

from jax import Array

from jaxqn._core.arithmetic import norm
from jaxqn._core.control import rarely
from jaxqn._core.engine import xp
from jaxqn._equations.dense import Dense, Model
from jaxqn._equations.search import Tactic
from jaxqn._equations.state import RootState
from jaxqn._objectives.system import System
from jaxqn._sparse import Coloured

# Newton's step is not worth shortening to under this share, as where J is singular.
_SHORTEST = 1e-3


@dataclasses.dataclass(frozen=True)
class Sparse(Dense):
    has_descent: ClassVar[bool] = True
    shortens: ClassVar[bool] = True
    decisive: ClassVar[float] = 0.1
    iterates_to: ClassVar[float] = -math.inf

    def jacobian(self, system: System, x: Array) -> Coloured:
        return system.model.coloured(x)

    def newton(self, model: Model) -> Array:
        return -model.A.inverse()[0](model.b)

    def is_damped(self, state: RootState) -> Array:
        return state.search.is_in(Tactic.DESCENT)

    def damped(self, state: RootState, model: Model, newton: Array, inside: Array) -> Array:
        (A, b, free, radius), share = model, model.radius / norm(newton)
        assert isinstance(A, Coloured)

        def levenberg_marquardt() -> Array:
            # As ‖b‖ = 1, no step is longer than 1 / (2√λ).
            damping = xp.where(free, xp.maximum(1 / (2 * radius) ** 2, A.ridge), xp.ones_like(b))
            moving = A.scaled(xp.ones_like(b), free.astype(b.dtype))
            return -moving.normal(damping)(moving.combination(b))

        hopeless = self.is_damped(state) | ~inside | ~(share > _SHORTEST)
        return rarely(hopeless, levenberg_marquardt, share * newton)
