"""The true curvature at one point, from differences of gradients.

A model asks for probes, short steps from x, and learns from how the gradient changes over each.
It finds the Newton step, what that would gain, and any negative curvature. Every test compares
amounts of f, so the units of the variables do not matter.
"""

from jax import Array

from jaxqn._curvature.dense import DenseModel
from jaxqn._curvature.matrix_free import MatrixFreeModel
from jaxqn._curvature.probe import Probe, Site

__all__ = ["Model", "Probe", "Site", "blank_model"]

Model = DenseModel | MatrixFreeModel

# A dense model misses nothing, but takes n evaluations or more, and n² numbers.
_DENSE_UP_TO = 150


def blank_model(x: Array, flat: bool) -> Model:
    """The kind of model that suits x, with nothing learnt."""
    return (DenseModel if flat and x.size <= _DENSE_UP_TO else MatrixFreeModel).blank(x)
