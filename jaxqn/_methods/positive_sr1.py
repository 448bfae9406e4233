"""The positive-definite SR1 paper."""

import dataclasses
from typing import ClassVar

from jax import Array

from jaxqn._core.arithmetic import divide, dot, sqrt
from jaxqn._core.engine import xp
from jaxqn._methods.base import DenseMethod, FirstTrial, Pair, times

# H only grows. Beyond this size, which leaves float32 room for yᵀHy, it is scaled back.
_LARGEST = 2.0**32


@dataclasses.dataclass(frozen=True, kw_only=True)
class PDSR1(DenseMethod):
    """`"pd-sr1"`: SR1 on a stretched step, which keeps H positive definite.

        a = factor·yᵀHy / yᵀs,   w = a·s − Hy,   H₊ = H + wwᵀ / wᵀy,   so that H₊y = a·s.

    s is the step, y the change of the gradient g, and −Hg the search direction. Unlike in other
    methods, the scale of H says nothing of the inverse Hessian.

    Source: a paper on a positive-definite SR1 update. The available text has no title, authors or
    year; docs/papers.md quotes its opening words.

    Args:
        factor: Any number above 1. The paper's is 2.
    """

    first_trial: FirstTrial = "length"
    scale_initial: bool = False
    factor: float = 2.0

    c2: ClassVar[float] = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.factor > 1:
            raise ValueError(f"factor must be above 1, but is {self.factor}. The paper's is 2.")

    def update(self, memory: Array, pair: Pair) -> Array:
        Hy = times(memory, pair.y)
        yHy = dot(pair.y, Hy)
        a = self.factor * divide(yHy, pair.sy)
        w = a * pair.s - Hy
        u = divide(w, sqrt((self.factor - 1) * yHy))  # w / √(wᵀy), which does not cancel
        H = memory + xp.outer(u, u)
        # The update is homogeneous in H, so this changes no direction.
        size = xp.trace(H)
        return H / xp.where(size > _LARGEST, size, 1)
