"""The spectral BFGS paper: its two methods and its baseline. γ = yᵀs / yᵀy."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, sqrt
from jaxqn._core.engine import xp
from jaxqn._methods.base import DenseMethod, FirstTrial, Pair, times
from jaxqn._methods.broyden import bfgs


def _gamma(pair: Pair) -> Array:
    return divide(pair.sy, pair.yy)


class SpectralMemory(NamedTuple):
    H: Array
    factor: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class _ScaledDirection(DenseMethod):
    """The BFGS matrix, with the direction −factor·Hg."""

    first_trial: FirstTrial = "length"
    scale_initial: bool = False

    c2: ClassVar[float] = 0.4

    @abc.abstractmethod
    def factor(self, gamma: Array) -> Array: ...

    def start(self, x: Array, H0: Array) -> SpectralMemory:
        return SpectralMemory(super().start(x, H0), xp.ones((), x.dtype))

    def update(self, memory: SpectralMemory, pair: Pair) -> SpectralMemory:
        return SpectralMemory(bfgs(memory.H, pair.s, pair.y), self.factor(_gamma(pair)))

    def apply(self, memory: SpectralMemory, v: Array) -> Array:
        return times(memory.H, v)

    def direction(self, memory: SpectralMemory, g: Array) -> Array:
        return -memory.factor * self.apply(memory, g)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SQNEI(_ScaledDirection):
    """`"sqn-ei"`: BFGS with a rescaled direction.

        γ = yᵀs / yᵀy,   d = −γ·Hg

    s is the last step, y the change of the gradient g over it, H the estimate of the inverse
    Hessian that `BFGS` builds, and d the next search direction.

    Source: a paper on two spectral BFGS methods, where this is SQN EI. The available text
    has no title, authors or year; docs/papers.md quotes its opening words.
    """

    def factor(self, gamma: Array) -> Array:
        return gamma


@dataclasses.dataclass(frozen=True, kw_only=True)
class SQNEvIv(_ScaledDirection):
    """`"sqn-ev-iv"`: BFGS with a direction rescaled by the root of a spectral factor.

        γ = yᵀs / yᵀy,   d = −√(γ/2)·Hg

    s is the last step, y the change of the gradient g over it, H the estimate of the inverse
    Hessian that `BFGS` builds, and d the next search direction.

    Source: a paper on two spectral BFGS methods, where this is SQN Ev-Iv. The available text
    has no title, authors or year; docs/papers.md quotes its opening words.

    Args:
        step_6: Apply the sixth step of the paper's algorithm, which gives up unless yᵀs > yᵀy.
            The status is then METHOD_STOPPED. Most problems fail that test, so it is off.
    """

    step_6: bool = False

    def factor(self, gamma: Array) -> Array:
        return sqrt(gamma / 2)

    def wants_stop(self, pair: Pair) -> Array | bool:
        return self.step_6 and _gamma(pair) <= 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class SQNLC(DenseMethod):
    """`"sqn-lc"`: Cheng and Li's spectral scaling of BFGS.

        γ = yᵀs / yᵀy,   H₊ = the BFGS update of H, with γy in place of y

    s is the step, y the change of the gradient g, and −Hg the search direction.

    Source: a paper on two spectral BFGS methods, where this is a baseline. The available text
    has no title, authors or year; docs/papers.md quotes its opening words.
    """

    first_trial: FirstTrial = "length"
    scale_initial: bool = False

    c2: ClassVar[float] = 0.4

    def update(self, memory: Array, pair: Pair) -> Array:
        return bfgs(memory, pair.s, _gamma(pair) * pair.y)
