"""The check of the curvature: from a point, to a verdict, a Newton step and a Hessian.

It asks for probes, short steps from x, and learns from how the gradient changes over each. Every
test compares amounts of f, so the units of the variables do not matter.
"""

from jaxqn._check.check import Check
from jaxqn._check.corner import CornerSearch
from jaxqn._check.dense import DenseModel
from jaxqn._check.probe import Base, Probe

__all__ = ["Base", "Check", "CornerSearch", "DenseModel", "Probe"]
