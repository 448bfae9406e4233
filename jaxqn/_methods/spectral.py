"""The spectral BFGS paper: its two methods and its baseline. γ = yᵀs / yᵀy."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import divide, sqrt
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
        return SpectralMemory(super().start(x, H0), jnp.ones((), x.dtype))

    def update(self, memory: SpectralMemory, pair: Pair) -> SpectralMemory:
        return SpectralMemory(bfgs(memory.H, pair.s, pair.y), self.factor(_gamma(pair)))

    def apply(self, memory: SpectralMemory, v: Array) -> Array:
        return times(memory.H, v)

    def direction(self, memory: SpectralMemory, g: Array) -> Array:
        return -memory.factor * self.apply(memory, g)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SQNEI(_ScaledDirection):
    """`"sqn-ei"`: the BFGS matrix, with d = −γ·Hg and γ = yᵀs / yᵀy."""

    def factor(self, gamma: Array) -> Array:
        return gamma


@dataclasses.dataclass(frozen=True, kw_only=True)
class SQNEvIv(_ScaledDirection):
    """`"sqn-ev-iv"`: the BFGS matrix, with d = −√(γ/2)·Hg and γ = yᵀs / yᵀy.

    Args:
        step_6: Stop with METHOD_STOPPED unless yᵀs > yᵀy, as the paper's step 6 does. Most
            problems fail that test.
    """

    step_6: bool = False

    def factor(self, gamma: Array) -> Array:
        return sqrt(gamma / 2)

    def wants_stop(self, pair: Pair) -> Array | bool:
        return self.step_6 and _gamma(pair) <= 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class SQNLC(DenseMethod):
    """`"sqn-lc"`: Cheng and Li's spectral scaling, which is BFGS on the pair (s, γy)."""

    first_trial: FirstTrial = "length"
    scale_initial: bool = False

    c2: ClassVar[float] = 0.4

    def update(self, memory: Array, pair: Pair) -> Array:
        return bfgs(memory, pair.s, _gamma(pair) * pair.y)
